"""The table of baseline characteristics."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv.display.disclosure import WITHHELD, Disclosure
from msinterv.display.journal import decimals_for, number

_NOBODY = "–"


@attrs.frozen(eq=False)
class Numbers:
    """A numeric covariate. `missing` is `(columns,)`, with everyone in the first column.

    `summaries` is `(5, columns)`: the mean, the standard deviation and the three quartiles.
    """

    label: str
    missing: Ints
    summaries: Floats


@attrs.frozen(eq=False)
class Categories:
    """A categorical covariate. `counts` and `shares` of the known are `(levels, columns)`."""

    label: str
    missing: Ints
    levels: list[str]
    counts: Ints
    shares: Floats


def table(
    sizes: Mapping[str, int],
    covariates: Iterable[Categories | Numbers],
    disclosure: Disclosure,
    withheld: Collection[int] = (),
    noun: str = "Subjects",
) -> pd.DataFrame:
    """`sizes` has each column's subjects. Those of the columns `withheld` are hidden already."""
    totals = np.array(list(sizes.values()))
    across = [range(totals.size)] * (totals.size > 1)
    hidden = disclosure.withheld(dict(enumerate(totals)), across, withheld, known=[0])
    first = [disclosure.count(count, at in hidden) for at, count in enumerate(totals)]
    rows = [[noun, "n", *first]]
    for each in covariates:
        rows += ([each.label, *row] for row in _rows(each, totals, hidden, disclosure))
    return pd.DataFrame(rows, columns=["Characteristic", "Statistic", *sizes])


def _rows(
    covariate: Categories | Numbers, totals: Ints, secret: Collection[object], rule: Disclosure
) -> Iterator[list[str]]:
    known = totals - covariate.missing
    parts = covariate.counts if isinstance(covariate, Categories) else known[None]
    counts = np.vstack([parts, covariate.missing, totals])
    rows, columns = map(range, counts.shape)
    sums = [[(row, column) for row in rows[::-1]] for column in columns]
    sums += [[(row, column) for column in columns] for row in rows if len(columns) > 1]
    hidden = rule.withheld(
        {at: counts[at] for at in itertools.product(rows, columns)},
        sums,
        [(rows[-1], column) for column in secret],
        known=[(rows[-1], column) for column in columns],
    )
    if isinstance(covariate, Numbers):
        yield from _summaries(covariate.summaries, known, rule)
    else:
        # A share and its count would give away the number that they are a share of.
        bases = [known[at] and not {(r, at) for r in rows[-2:]} & hidden for at in columns]
        for row, level in list(enumerate(covariate.levels))[covariate.levels == ["no", "yes"] :]:
            texts = [rule.count(counts[row, at], (row, at) in hidden) for at in columns]
            for at in (at for at in columns if bases[at] and (row, at) not in hidden):
                texts[at] += f" ({number(100 * covariate.shares[row, at], int(known[0] >= 1000))})"
            yield [f"{level}, n (%)", *texts]
    if covariate.missing.any():
        gaps = enumerate(covariate.missing)
        yield ["missing, n", *(rule.count(n, (rows[-2], at) in hidden) for at, n in gaps)]


def _summaries(summaries: Floats, known: Ints, rule: Disclosure) -> Iterator[list[str]]:
    decimals = max(decimals_for(abs(summaries[0, 0]), 2), decimals_for(summaries[1, 0], 2))
    decimals = min(decimals, decimals_for(summaries[1, 0], 3))
    # With one small column, the means of the others and of everyone would give its mean.
    small = [rule.is_small(count) for count in known]
    small[1:] = [any(small)] * (len(small) - 1)
    means, medians = ["mean (SD)"], ["median (IQR)"]
    for values, count, secret in zip(summaries.T, known, small, strict=True):
        mean, sd, low, median, high = (number(each, decimals) for each in values)
        instead = WITHHELD if secret else "" if count else _NOBODY
        means.append(instead or f"{mean} ({sd})")
        medians.append(instead or f"{median} ({low} to {high})")
    yield from (means, medians)
