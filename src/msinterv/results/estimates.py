"""What a result and a contrast have in common: curves over the report times."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv._util.options import one_of
from msinterv.display.disclosure import Disclosure
from msinterv.display.printable import Illustration, Printable, warning_lines
from msinterv.display.tables import Measure, Quantity
from msinterv.engine.history.population import EVERYONE
from msinterv.errors import DataError, MsintervWarning
from msinterv.inference import intervals
from msinterv.inference.curves import Curve
from msinterv.inference.influence import Influence
from msinterv.inference.intervals import Scale
from msinterv.results.design import population_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_INFLUENCE_FUNCTION = (
    "{name!r} treats at times to which the data give no probability, so it has no influence "
    "function and no one-step estimate. Its estimate is the plug-in, with a bootstrap standard "
    "error from {resamples} resamples, and holds only if the working models are right."
)

_AT_RISK = (
    " Those at risk have followed the strategy so far and are under follow-up, or have an event at "
    "that very time."
)

Interval = Literal["score", "transformed", "wald"]
Curves: TypeAlias = tuple[Mapping[tuple[str, Hashable], Curve], Scale]
"""A curve for each name and subgroup, and their range."""


def summaries(influence: Influence) -> Curves:
    """Each strategy's curve."""
    groups = list(enumerate(influence.analysis.labels))
    curves = {
        (name, label): influence.summary(name, g) for name in influence.found for g, label in groups
    }
    return curves, influence.range


def concerning(warnings: Iterable[MsintervWarning], *names: str) -> tuple[MsintervWarning, ...]:
    """The warnings that bear on any of these interventions."""
    return tuple(w for w in warnings if not w.interventions or set(w.interventions) & set(names))


def more_is_better(influence: Influence, given: bool | None) -> bool:
    """What the user says, or else the estimand."""
    found = influence.analysis.targets.payoffs.rewards.higher_is_better if given is None else given
    if not isinstance(found, bool | np.bool_):
        raise DataError(
            "Say whether more of this estimand is good, with higher_is_better=True or False."
        )
    return bool(found)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Estimates(Printable):
    """Curves of estimates, one for each intervention or contrast and each subgroup.

    Attributes
    ----------
    label
        The quantity, in plain words.
    times
        `(times,)`: the report times.
    by
        The covariate that defines the subgroups, or None.
    level
        The confidence level.
    warnings
        The warnings that bear on these estimates.
    """

    label: str
    times: Floats
    by: str | None
    level: float
    interval: str
    warnings: tuple[MsintervWarning, ...]
    _curves: Mapping[tuple[str, Hashable], Curve]
    _range: Scale
    influence: Influence
    # 1 for a quantity that cannot fall over time, -1 for one that cannot rise, and otherwise 0.
    trend: int = 0
    # The label in the study's words.
    _words: str
    _measure: Measure = "number"

    def shared(self, **changes: Any) -> dict[str, Any]:
        """The attributes that whatever is made of these estimates starts from."""
        names = "times", "by", "level", "interval", "warnings", "influence"
        return {name: getattr(self, name) for name in names} | changes

    def _summary(self, influence: Influence) -> Curves:
        """Its curves and their range, from the influence values at any times."""
        return summaries(influence)

    def to_frame(
        self,
        *,
        interval: Interval | None = None,
        band: bool = False,
        monotone: bool = False,
        curve: bool = False,
    ) -> pd.DataFrame:
        """The tidy table, with one row for each curve and time.

        The columns are `intervention`, `group` (with subgroups), `time`, `estimate`, `se`,
        `lower`, `upper`, `one_step` and `plug_in`, and for a contrast `p_value`. `one_step` is the
        raw value, and `estimate` is that value inside the estimand's range.

        Parameters
        ----------
        interval
            "score", "transformed" or "wald", in place of the analysis's choice.
        band
            Add `band_lower` and `band_upper`, which hold for all of a curve's times at once.
        monotone
            Project the estimates and their limits onto the nearest monotone curve.
        curve
            In place of the report times, give the many that `plot` draws.
        """
        kind = one_of("interval", interval or self.interval, intervals.INTERVALS)
        if monotone and not self.trend:
            raise DataError(f"{self.label} can rise and fall, so it has no monotone projection.")
        times, curves, scale = self.times, self._curves, self._range
        if curve:
            times = self.influence.along_curve.times
            curves, scale = self._summary(self.influence.along_curve)
        seed = self.influence.analysis.seed
        parts = [intervals.columns(c, scale, self.level, kind, band, seed) for c in curves.values()]
        for part in parts * monotone:
            for name in part.keys() - {"se", "one_step", "plug_in", "df", "missing_share"}:
                part[name] = intervals.projected(part[name], self.trend > 0)
            part["estimate"] = part["estimate"].clip(scale.low, scale.high)
        keys = [key for key in curves for _ in times]
        table: dict[str, object] = {"intervention": [name for name, _ in keys]}
        if self.by is not None:
            table["group"] = [group for _, group in keys]
        table["time"] = np.tile(times, len(parts))
        table |= {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return pd.DataFrame(table)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        band: bool = False,
        monotone: bool = False,
        curve: bool = True,
        at_risk: bool = True,
        min_count: int | None = None,
    ) -> "Axes":
        """Draw the curves, from the start of follow-up to the last report time.

        Parameters
        ----------
        band
            Draw simultaneous bands in place of pointwise intervals.
        monotone
            Draw the monotone projection.
        curve
            If false, draw the report times alone: with one time, as a forest plot.
        at_risk
            Under the strategies' own curves, write how many follow each and are still at risk.
        min_count
            Suppress smaller numbers at risk, and pool the steps that fewer events make.
        """
        from msinterv.display import journal_curves, plots
        from msinterv.results.drawing import drawing

        rule = self.influence.analysis.cohort.disclosure(min_count)
        notes = ["Monotone projection"] * monotone
        if (population := self.influence.analysis.targets.population) != EVERYONE:
            notes.append(f"Population: {population}")
        curve &= bool(self.times[-1] > 0)
        table = self.to_frame(band=band, monotone=monotone, curve=curve)
        if not curve:
            return plots.points(table, self.quantity, ax, notes)
        drawn = drawing(
            self.influence, self.by, table, rule, at_risk and self.shows_followers, notes
        )
        return journal_curves.draw(drawn, self.quantity, ax)

    def for_figure(self, rule: Disclosure) -> Illustration:
        from msinterv.display import journal_curves

        caption = f"{self.quantity.label}, with {self.quantity.confidence}s at each time."
        if self.shows_followers:
            caption += _AT_RISK
        inches = journal_curves.size(len(self._curves), self.shows_followers)
        return lambda ax: self.plot(ax, min_count=rule.min_count), inches, caption

    @property
    def shows_followers(self) -> bool:
        """Whether each curve is one strategy's."""
        return False

    @property
    def quantity(self) -> Quantity:
        labels = self.influence.analysis.cohort.labels
        return Quantity(self._words, self.level, self.by, self._range.null, labels, self._measure)

    @property
    def _names(self) -> Iterable[str]:
        """The interventions that it rests on."""
        return self.influence.found

    def _without_influence(self, names: Iterable[str]) -> list[str]:
        resamples = self.influence.resamples
        return [
            _NO_INFLUENCE_FUNCTION.format(name=name, resamples=len(resamples))
            for name in names
            if resamples is not None and self.influence.needs_resamples(name)
        ]

    def heading(self) -> list[str]:
        """The lines above the table in a print-out."""
        title = f"{self.quantity.title}, with {self.quantity.confidence}s"
        return [title, *population_lines(self.influence.analysis)]

    def caveats(self) -> list[str]:
        return self._without_influence(self._names)

    def footnotes(self) -> list[str]:
        return [*self.remarks(), *warning_lines(self.warnings)]

    def remarks(self) -> list[str]:
        """The `caveats`, and what the full table needs besides."""
        notes = self.caveats()
        width = self._range.high - self._range.low
        tolerance = 1e-9 * np.where(np.isfinite(width), width, 1.0)
        if any((np.abs(c.one_step - c.estimate) > tolerance).any() for c in self._curves.values()):
            notes.append(
                "A one-step value left the estimand's range, and the estimate is at the range's "
                "end. The column one_step has the raw value."
            )
        if any(each.missing_share is not None for each in self._curves.values()):
            notes.append(
                "missing_share is the share of the variance that the missing values cause."
            )
        return notes
