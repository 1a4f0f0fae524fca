"""A contrast for outcomes that the treatment should not affect."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

import attrs
import pandas as pd

from msinterv._util import parallel
from msinterv._util.collecting import collected_warnings
from msinterv._util.options import as_names, time_position
from msinterv.display import journal
from msinterv.display.disclosure import Disclosure
from msinterv.display.printable import Illustration, Printable
from msinterv.display.tables import Quantity
from msinterv.errors import DataError, MsintervWarning, SupportWarning, warn
from msinterv.results.design import population_lines
from msinterv.results.other_estimands import of_outcome
from msinterv.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@attrs.frozen(eq=False, repr=False, kw_only=True)
class NegativeControls(Printable):
    """One contrast for each outcome that should show no effect, from `negative_controls`.

    Attributes
    ----------
    warnings
        One that names the outcomes whose own analyses gave any.
    """

    warnings: tuple[MsintervWarning, ...]
    _quantity: Quantity
    _table: pd.DataFrame
    _population: list[str]
    tests_sensitivity = True

    def to_frame(self) -> pd.DataFrame:
        """A row for each `outcome` and subgroup: a contrast's columns, and `excludes_null`."""
        return self._table.copy()

    @property
    def quantity(self) -> Quantity:
        return self._quantity

    @property
    def _verdict(self) -> str:
        from scipy.stats import binom

        known, chance = self._table.dropna(subset=["lower", "upper"]), 1 - self._quantity.level
        count = int(known["excludes_null"].sum())
        beyond = binom.sf(count - 1, len(known), chance) < chance
        return (
            f"{count} of {len(known)} intervals exclude{'s' * (count == 1)} the null, against "
            f"{len(known) * chance:.2g} by chance{': a sign of bias' * bool(beyond)}."
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """A forest plot, which says how many intervals exclude the null and how many should."""
        from msinterv.display import plots

        ax = plots.points(self._named(), self._quantity, ax)
        ax.set_title(self._verdict, loc="left", fontsize="medium")
        return ax

    def _named(self) -> pd.DataFrame:
        """The table with each outcome, in the study's words, in the place of the contrast."""
        names = [self._quantity.labels.events([each]) for each in self._table["outcome"]]
        return self._table.drop(columns=["outcome", "excludes_null"]).assign(intervention=names)

    def for_journal(self, rule: Disclosure) -> pd.DataFrame:
        table = journal.table(self._named(), self._quantity)
        return table.rename(columns={table.columns[0]: "Outcome"})

    def for_figure(self, rule: Disclosure) -> Illustration:
        from msinterv.display import style

        return self.plot, style.rows_size(len(self._table) + 1), self._verdict

    def heading(self) -> list[str]:
        pair = self._table["intervention"].iloc[0]
        return [f"Negative controls: {self._quantity.title}, {pair}", *self._population]

    def caveats(self) -> list[str]:
        return [
            f"{self._verdict} A control can show only the bias that it shares with the outcome."
        ]


def negative_controls(
    result: Result,
    first: str,
    second: str,
    *,
    outcomes: str | Iterable[str],
    time: float | None = None,
    scale: Literal["difference", "ratio"] = "ratio",
) -> NegativeControls:
    """The contrast of two strategies for outcomes on which they should not differ.

    Each uses the result's own working models. An interval that excludes the null more often than
    its level allows points to bias, such as that of a confounder which was left out.

    Parameters
    ----------
    outcomes
        Events that were read with `recurrent=`, or competing causes. A result that is a mean count
        or a rate gives the same for each. Any other gives its risk, or that of a first event.
    time
        One of the report times; by default the last.

    References
    ----------
    Lipsitch, Tchetgen Tchetgen and Cohen (2010), Negative controls: a tool for detecting
    confounding and bias in observational studies, Epidemiology 21.
    """
    if not isinstance(result, Result):
        raise DataError(f"negative_controls needs a Result, not a {type(result).__name__}.")
    names = [result.cohort.model.outcome(each) for each in dict.fromkeys(as_names(outcomes))]
    if not names:
        raise DataError("outcomes= is empty. Name the events that treatment should not affect.")
    at, rows, doubtful = time_position(result.times, time), [], {}
    wanted = [of_outcome(result.influence, result.settings, each) for each in names]
    with collected_warnings(), parallel.single_threaded_blas():
        controls = result.for_each(wanted, [first, second], slice(at, at + 1))
        contrasts = [each.contrast(first, second, scale) for each in controls]
    for name, contrast in zip(names, contrasts, strict=True):
        rows.append(contrast.to_frame().assign(outcome=name))
        if own := [each for each in contrast.warnings if each.per_estimand]:
            doubtful[name] = own[0]
    table, null = pd.concat(rows, ignore_index=True), contrast.quantity.null
    table["excludes_null"] = (table["lower"] > null) | (table["upper"] < null)
    told = []
    if doubtful:
        told.append(
            SupportWarning(
                f"The analyses of {list(doubtful)} gave warnings, which result.for_outcome shows. "
                f"The first is: {next(iter(doubtful.values()))}"
            )
        )
        warn(told[0])
    what = "Risk" if not result.influence.analysis.targets.payoffs.rewards.per_event else "Count"
    return NegativeControls(
        warnings=tuple(told),
        quantity=attrs.evolve(contrast.quantity, label=f"{what} {scale}"),
        table=table[["outcome", *table.columns.drop("outcome")]],
        population=population_lines(result.influence.analysis),
    )
