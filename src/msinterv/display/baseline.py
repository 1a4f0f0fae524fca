"""The table of baseline characteristics."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence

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


@attrs.frozen(eq=False)
class Columns:
    """Everyone, and then some groups. Those past the last of the `names` are not shown.

    `sizes` is `(columns,)`. Each of the `sums` lists a column, and those that it is made up of.
    """

    names: Sequence[str]
    sizes: Ints
    sums: Sequence[Sequence[int]]

    @property
    def unseen(self) -> range:
        return range(len(self.names), self.sizes.size)

    def withheld(self, counts: Ints, rule: Disclosure, already: Collection[int] = ()) -> set[int]:
        """Of one count for each column."""
        hidden = rule.withheld(dict(enumerate(counts)), self.sums, already, [0], self.unseen)
        return {at for at in range(counts.size) if at in hidden}


@attrs.frozen(eq=False)
class Line:
    """A row of the table, without any count.

    `means` is `(columns,)`, and `spread` is the first column's standard deviation. It is NaN in a
    row that has no standardised difference.
    """

    name: str
    statistic: str
    texts: list[str]
    means: Floats
    spread: float = np.nan


def table(
    columns: Columns,
    covariates: Iterable[Categories | Numbers],
    disclosure: Disclosure,
    withheld: Collection[int] = (),
    noun: str = "Subjects",
) -> pd.DataFrame:
    """The sizes of the columns `withheld` are hidden already."""
    hidden = columns.withheld(columns.sizes, disclosure, withheld)
    first = [disclosure.count(count, at in hidden) for at, count in enumerate(columns.sizes)]
    rows = [[noun, "n", *first]]
    for each in covariates:
        rows += ([each.label, *row] for row in _rows(each, columns, hidden, disclosure))
    header = ["Characteristic", "Statistic", *columns.names]
    return pd.DataFrame([row[: len(header)] for row in rows], columns=header)


def lines(covariate: Categories | Numbers) -> Iterator[Line]:
    """One for each of the covariate's rows in the `table`."""
    label, nothing = covariate.label, np.full(covariate.missing.size, np.nan)
    if isinstance(covariate, Numbers):
        (mean, *means), (median, *medians) = _summaries(covariate.summaries, set())
        yield Line(label, mean, means, covariate.summaries[0], covariate.summaries[1, 0])
        yield Line(label, median, medians, nothing)
    else:
        for row, level in _levels_shown(covariate):
            shares = covariate.shares[row]
            texts = [_NOBODY if np.isnan(each) else number(100 * each, 1) for each in shares]
            spread = float(np.sqrt(shares[0] * (1 - shares[0])))
            yield Line(f"{label}: {level}", f"{level}, %", texts, shares, spread)
    if covariate.missing[0]:
        yield Line(label, "missing", [], nothing)


def _levels_shown(covariate: Categories) -> list[tuple[int, str]]:
    return list(enumerate(covariate.levels))[covariate.levels == ["no", "yes"] :]


def _rows(
    covariate: Categories | Numbers, layout: Columns, secret: Collection[int], rule: Disclosure
) -> Iterator[list[str]]:
    totals = layout.sizes
    known = totals - covariate.missing
    parts = covariate.counts if isinstance(covariate, Categories) else known[None]
    counts = np.vstack([parts, covariate.missing, totals])
    rows, columns = map(range, counts.shape)
    sums = [[(row, column) for row in rows[::-1]] for column in columns]
    sums += [[(row, column) for column in each] for row in rows for each in layout.sums]
    hidden = rule.withheld(
        {at: counts[at] for at in itertools.product(rows, columns)},
        sums,
        [(rows[-1], column) for column in secret],
        known=[(rows[-1], column) for column in columns],
        unseen=set(itertools.product(rows, layout.unseen)),
    )
    if isinstance(covariate, Numbers):
        # With one small column, the means of the others and of everyone would give its mean.
        few = layout.withheld(known, rule) - {*layout.unseen}
        small = {*columns[not rule.is_small(known[0]) :]} if few else set()
        yield from _summaries(covariate.summaries, small)
    else:
        # A share and its count would give away the number that they are a share of.
        bases = [known[at] and not {(r, at) for r in rows[-2:]} & hidden for at in columns]
        for row, level in _levels_shown(covariate):
            texts = [rule.count(counts[row, at], (row, at) in hidden) for at in columns]
            for at in (at for at in columns if bases[at] and (row, at) not in hidden):
                texts[at] += f" ({number(100 * covariate.shares[row, at], int(known[0] >= 1000))})"
            yield [f"{level}, n (%)", *texts]
    if covariate.missing.any():
        gaps = enumerate(covariate.missing)
        yield ["missing, n", *(rule.count(n, (rows[-2], at) in hidden) for at, n in gaps)]


def _summaries(summaries: Floats, withheld: Collection[int]) -> Iterator[list[str]]:
    decimals = max(decimals_for(abs(summaries[0, 0]), 2), decimals_for(summaries[1, 0], 2))
    decimals = min(decimals, decimals_for(summaries[1, 0], 3))
    means, medians = ["mean (SD)"], ["median (IQR)"]
    for at, values in enumerate(summaries.T):
        mean, sd, low, median, high = (number(each, decimals) for each in values)
        instead = WITHHELD if at in withheld else _NOBODY * bool(np.isnan(values[0]))
        means.append(instead or f"{mean} ({sd})")
        medians.append(instead or f"{median} ({low} to {high})")
    yield from (means, medians)
