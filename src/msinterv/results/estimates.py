"""What a result and a contrast have in common: curves over the report times."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Literal

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv._util.options import one_of
from msinterv.display.tables import Printable, Quantity
from msinterv.errors import DataError, MsintervWarning
from msinterv.inference import intervals
from msinterv.inference.curves import Curve
from msinterv.inference.influence import Influence
from msinterv.inference.intervals import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_INFLUENCE_FUNCTION = (
    "{name!r} treats at times to which the data give no probability, so it has no influence "
    "function and no one-step estimate. Its estimate is the plug-in, with a bootstrap standard "
    "error from {resamples} resamples, and holds only if the working models are right."
)

Interval = Literal["score", "transformed", "wald"]


def concerning(warnings: Iterable[MsintervWarning], *names: str) -> tuple[MsintervWarning, ...]:
    """The warnings that bear on any of these interventions."""
    return tuple(w for w in warnings if not w.interventions or set(w.interventions) & set(names))


def warning_lines(warnings: Iterable[MsintervWarning]) -> list[str]:
    return [f"Warning: {warning}" for warning in warnings]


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
    _trend: int = 0

    def to_frame(
        self, *, interval: Interval | None = None, band: bool = False, monotone: bool = False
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
        """
        kind = one_of("interval", interval or self.interval, intervals.INTERVALS)
        if monotone and not self._trend:
            raise DataError(f"{self.label} can rise and fall, so it has no monotone projection.")
        parts = [
            intervals.columns(
                curve, self._range, self.level, kind, band, self.influence.analysis.seed
            )
            for curve in self._curves.values()
        ]
        for part in parts * monotone:
            for name in part.keys() - {"se", "one_step", "plug_in", "df", "missing_share"}:
                part[name] = intervals.projected(part[name], self._trend > 0)
            part["estimate"] = part["estimate"].clip(self._range.low, self._range.high)
        keys = [key for key in self._curves for _ in self.times]
        table: dict[str, object] = {"intervention": [name for name, _ in keys]}
        if self.by is not None:
            table["group"] = [group for _, group in keys]
        table["time"] = np.tile(self.times, len(parts))
        table |= {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return pd.DataFrame(table)

    def plot(
        self, ax: "Axes | None" = None, *, band: bool = False, monotone: bool = False
    ) -> "Axes":
        """Draw the curves with their intervals, or with `band` their simultaneous bands."""
        from msinterv.display import plots

        table = self.to_frame(band=band, monotone=monotone)
        return plots.curves(table, self.quantity, ax, ["Monotone projection"] * monotone)

    @property
    def quantity(self) -> Quantity:
        return Quantity(self.label, self.level, self.by, self._range.null)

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
        return [f"{self.label}, with {self.level * 100:g}% confidence intervals"]

    def footnotes(self) -> list[str]:
        """The lines below it."""
        notes = self._without_influence(self._names)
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
