"""The time by which a share of the cohort has had the event."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Literal, Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msinterv._util.arrays import Floats
from msinterv._util.options import one_of
from msinterv.display import journal
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import uncapitalised
from msinterv.display.printable import Printable
from msinterv.display.tables import Quantity
from msinterv.engine.checks.support import about_support
from msinterv.errors import DataError, MsintervWarning, SupportWarning, warn
from msinterv.inference.influence import SCALES
from msinterv.inference.intervals import pointwise
from msinterv.inference.quantiles import Comparison, Inverted
from msinterv.results.contrast import compared_in_words
from msinterv.results.design import population_lines
from msinterv.results.estimates import Estimates, concerning

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Quantiles(Printable):
    """Quantiles of the time to the event, or a contrast of them, from `Result.quantile`.

    Attributes
    ----------
    label
        The quantity, in plain words.
    probabilities
        The shares who have had the event.
    warnings
        Those that bear on the strategies at the times of their quantiles.
    """

    label: str
    probabilities: Floats
    warnings: tuple[MsintervWarning, ...]
    _result: Estimates
    _inverted: Inverted
    _table: pd.DataFrame
    _described: Quantity

    @classmethod
    def of(cls, result: Estimates, probability: ArrayLike, event: str) -> Self:
        probabilities, quantity = _probabilities(probability), result.quantity
        if quantity.measure != "probability" or not result.trend:
            raise DataError(
                f"A quantile inverts a risk or a survival curve, and {uncapitalised(result.label)} "
                'is neither. Use result.for_estimand("risk").quantile(...).'
            )
        inverted = Inverted.of(result.influence, probabilities, result.trend > 0, result.interval)
        critical = pointwise(result.level)

        def numbers(name: str, group: int, share: float) -> tuple[float, ...]:
            inverse = inverted.inverses[name, group]
            return inverse.estimate(share), *inverse.limits(share, critical)

        table = _table(result, result.influence.found, probabilities, numbers)
        told = set(map(str, result.warnings))
        own = [
            each.reworded(quantity.labels.worded) for each in _cautions(inverted, table, result.by)
        ]
        for warning in (each for each in own if str(each) not in told):
            warn(warning)
        which = f"{probabilities[0]:g} quantile" if probabilities.size == 1 else "Quantiles"
        which = "Median" if probabilities.tolist() == [0.5] else f"{which} of the"
        label = f"{which} time to {event}"
        return cls(
            label=label,
            described=attrs.evolve(quantity, label=label, measure="time"),
            probabilities=probabilities,
            warnings=(*(each for each in result.warnings if not each.per_estimand), *own),
            result=result,
            inverted=inverted,
            table=table,
        )

    def contrast(
        self, first: str, second: str, scale: Literal["difference", "ratio"] = "difference"
    ) -> "Quantiles":
        """The quantile of `first` minus, or over, that of `second`, with a `p_value`."""
        if self.quantity.null is not None:
            raise DataError("This is a contrast already. Take another from the quantiles.")
        one_of("scale", scale, SCALES)
        result, inverted = self._result, self._inverted
        groups = range(len(result.influence.analysis.labels))
        correlations = [inverted.correlation(first, second, group) for group in groups]

        def numbers(_: str, group: int, share: float) -> tuple[float, ...]:
            pair = inverted.inverses[first, group], inverted.inverses[second, group]
            correlation = correlations[group](*(each.estimate(share) for each in pair))
            found = Comparison(*pair, share, correlation, scale == "ratio")
            return found.estimate, *found.limits(pointwise(result.level)), found.p_value()

        return attrs.evolve(
            self,
            label=compared_in_words(self.quantity, scale).label,
            described=compared_in_words(self.quantity, scale),
            warnings=concerning(self.warnings, first, second),
            table=_table(
                result, [f"{first} {SCALES[scale]} {second}"], self.probabilities, numbers
            ),
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each `intervention`, any `group` and each `probability`.

        It has the `estimate`, `lower`, `upper`, and whether the quantile is `reached`. If it is
        not, the estimate is missing. A limit that is not reached is infinite.
        """
        return self._table.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a row for each estimate, with its interval."""
        from msinterv.display import plots

        return plots.rows(self._table, self.quantity, ax)

    @property
    def quantity(self) -> Quantity:
        return self._described

    def for_journal(self, rule: Disclosure) -> pd.DataFrame:
        table = super().for_journal(rule)
        column = journal.header("Estimate", self.quantity)
        text = table[column].str.replace("NA (", "not reached (", regex=False)
        return table.assign(**{column: text})

    def heading(self) -> list[str]:
        title = f"{self.quantity.title}, with {self.quantity.confidence}s"
        return [title, *population_lines(self._result.influence.analysis)]

    def caveats(self) -> list[str]:
        note = "An infinite limit is one that is not reached while any followers are at risk."
        return [note] * bool(np.isinf(self._table[["lower", "upper"]]).any(axis=None))


def _probabilities(given: ArrayLike) -> Floats:
    try:
        found = np.unique(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        found = np.empty(0)
    if not found.size or not ((found > 0) & (found < 1)).all():
        raise DataError(
            f"A quantile's probability must be between 0 and 1, as 0.5 is; not {given!r}."
        )
    return found


def _table(
    result: Estimates,
    names: Iterable[str],
    probabilities: Floats,
    numbers: Callable[[str, int, float], tuple[float, ...]],
) -> pd.DataFrame:
    groups = enumerate(result.influence.analysis.labels)
    rows = [
        (name, label, share, *numbers(name, group, share))
        for name, (group, label), share in itertools.product(names, groups, probabilities)
    ]
    columns = ["intervention", "group", "probability", "estimate", "lower", "upper", "p_value"]
    table = pd.DataFrame(rows, columns=columns[: len(rows[0])])
    table["reached"] = np.isfinite(table["estimate"])
    table["estimate"] = table["estimate"].where(table["reached"])
    return table.drop(columns="group") if result.by is None else table


def _cautions(inverted: Inverted, table: pd.DataFrame, by: str | None) -> Iterator[MsintervWarning]:
    coarse = inverted.coarse
    for name, rows in table.groupby("intervention", sort=False):
        for row in rows[~rows["reached"]].to_dict("records"):
            group = coarse.group(row.get("group"))
            where = "" if by is None else f" where {by} is {row['group']!r}"
            yield SupportWarning(
                f"The {row['probability']:g} quantile is not reached for {name!r}{where}: the "
                f"risk is below {100 * row['probability']:g}% up to time "
                f"{inverted.inverses[name, group].times[-1]:g}, and no follower is at risk after "
                "that. Report a lower quantile, or a restricted mean.",
                interventions=[name],
            )
        if times := sorted(set(filter(math.isfinite, rows["estimate"]))):
            there = coarse.first.at(
                np.array(times), strategies=[coarse.strategy(name)], resample=False
            )
            for each in about_support(there.analysis, there.fits, there.found):
                yield each.reworded(there.analysis.cohort.labels.renamed)
