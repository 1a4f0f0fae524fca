"""The table of baseline characteristics."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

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

    def size_texts(self, hidden: Collection[int], rule: Disclosure) -> list[str]:
        return [rule.count(self.sizes[at], at in hidden) for at in range(len(self.names))]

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


class Row(NamedTuple):
    """A row of the table, and whether it withholds anything."""

    texts: list[str]
    secret: bool


def table(
    columns: Columns,
    covariates: Iterable[Categories | Numbers],
    disclosure: Disclosure,
    withheld: Collection[int] = (),
    noun: str = "Subjects",
) -> pd.DataFrame:
    """The sizes of the columns `withheld` are hidden already."""
    hidden = columns.withheld(columns.sizes, disclosure, withheld)
    found = [[noun, "n", *columns.size_texts(hidden, disclosure)]]
    found += (row.texts for each in covariates for row in rows(each, columns, hidden, disclosure))
    return pd.DataFrame(found, columns=["Characteristic", "Statistic", *columns.names])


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
    if covariate.levels in (["no", "yes"], ["False", "True"]):
        return [(1, "yes")]
    return list(enumerate(covariate.levels))


def rows(
    covariate: Categories | Numbers, layout: Columns, secret: Collection[int], rule: Disclosure
) -> Iterator[Row]:
    """A covariate's. The sizes of the `secret` columns are hidden already."""
    totals, seen = layout.sizes, range(len(layout.names))
    known = totals - covariate.missing
    parts = covariate.counts if isinstance(covariate, Categories) else known[None]
    counts = np.vstack([parts, covariate.missing, totals])
    places, columns = map(range, counts.shape)
    sums = [[(row, column) for row in places[::-1]] for column in columns]
    sums += [[(row, column) for column in each] for row in places for each in layout.sums]
    hidden = rule.withheld(
        {at: counts[at] for at in itertools.product(places, columns)},
        sums,
        [(places[-1], column) for column in secret],
        known=[(places[-1], column) for column in columns],
        unseen=set(itertools.product(places, layout.unseen)),
    )
    label, hiding = covariate.label, {r for r in places if any((r, at) in hidden for at in seen)}
    if isinstance(covariate, Numbers):
        # With one small column, the means of the others and of everyone would give its mean.
        few = layout.withheld(known, rule) - {*layout.unseen}
        small = {*columns[not rule.is_small(known[0]) :]} if few else set()
        for texts in _summaries(covariate.summaries[:, seen], small):
            yield Row([label, *texts], bool(few))
    else:
        # A share and its count would give away the number that they are a share of.
        bases = [known[at] and not {(r, at) for r in places[-2:]} & hidden for at in seen]
        for row, level in _levels_shown(covariate):
            texts = [rule.count(counts[row, at], (row, at) in hidden) for at in seen]
            for at in (at for at in seen if bases[at] and (row, at) not in hidden):
                texts[at] += f" ({number(100 * covariate.shares[row, at], int(known[0] >= 1000))})"
            yield Row([label, f"{level}, n (%)", *texts], row in hiding)
    if covariate.missing.any():
        texts = [rule.count(covariate.missing[at], (places[-2], at) in hidden) for at in seen]
        yield Row([label, "missing, n", *texts], places[-2] in hiding)


def _summaries(summaries: Floats, withheld: Collection[int]) -> Iterator[list[str]]:
    centre, spread, lower_quartile = summaries[:3, 0]
    # The mean of a centred score is small by chance, so its spread sets the digits.
    own = decimals_for(abs(centre) if lower_quartile >= 0 else spread / 2, 2)
    decimals = min(max(own, decimals_for(spread, 2)), decimals_for(spread, 3))
    means, medians = ["mean (SD)"], ["median (IQR)"]
    for at, values in enumerate(summaries.T):
        mean, sd, low, median, high = (number(each, decimals) for each in values)
        instead = WITHHELD if at in withheld else _NOBODY * bool(np.isnan(values[0]))
        means.append(instead or f"{mean} ({sd})")
        medians.append(instead or f"{median} ({low} to {high})")
    yield from (means, medians)
