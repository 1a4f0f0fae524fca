"""The estimate against the timing of a window, from one set of fits."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msinterv._util.arrays import Floats
from msinterv._util.options import numbers, one_of
from msinterv.analyses.estimation import estimate
from msinterv.data.cohort import Cohort
from msinterv.display.disclosure import Disclosure
from msinterv.display.printable import Illustration, Printable, warning_lines
from msinterv.display.tables import Quantity
from msinterv.engine.strategy import Choice
from msinterv.errors import DataError, MsintervWarning
from msinterv.inference import intervals
from msinterv.inference.curves import Curve, Linear
from msinterv.inference.influence import SCALES, Influence
from msinterv.interventions.windows import TreatFromStart, TreatInWindow
from msinterv.results.contrast import compared_in_words
from msinterv.results.estimates import Interval
from msinterv.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFERENCE = "reference"


def _name(center: float, half_width: float) -> str:
    return f"{center:.12g} ± {half_width:.12g}"


@attrs.frozen(eq=False, repr=False, kw_only=True)
class TimingProfile(Printable):
    """An estimate at one time, for each centre and half-width of the treatment window.

    Attributes
    ----------
    label
        The quantity, in plain words.
    centers, half_widths
        The paper's u* and b.
    result
        The analysis behind it, with one intervention for each window.
    warnings
        Every warning that the analysis gave, and any of the comparison's own.
    """

    label: str
    centers: Floats
    half_widths: Floats
    result: Result
    warnings: tuple[MsintervWarning, ...]
    # "difference" or "ratio" if the windows are compared with a reference.
    _scale: str | None

    @property
    def _along(self) -> str:
        """The column that the curves run along."""
        return "half_width" if self.centers.size == 1 < self.half_widths.size else "center"

    def _through(self, names: list[str], group: int, scale: str | None) -> Curve:
        """One curve through these strategies, or through their contrasts with the reference."""

        def splits(influence: Influence) -> Iterator[Linear]:
            points = [
                influence.curve(name, group)
                if scale is None
                else influence.contrast(name, _REFERENCE, scale, group)
                for name in names
            ]
            return map(Linear.joined, zip(*points, strict=True))

        arms = () if scale is None else (names, [_REFERENCE] * len(names))
        curve = self.result.influence.summarised(splits, group)
        return attrs.evolve(curve, arms=tuple(self._through(arm, group, None) for arm in arms))

    def to_frame(self, *, interval: Interval | None = None, band: bool = False) -> pd.DataFrame:
        """The tidy table: `center`, `half_width`, then the columns of a result or a contrast.

        With `band`, `band_lower` and `band_upper` hold for all the centres at once; with one
        centre, for all the half-widths.
        """
        result, influence = self.result, self.result.influence
        kind = one_of("interval", interval or result.interval, intervals.INTERVALS)
        scale = influence.range if self._scale is None else influence.contrast_scale(self._scale)
        curves = [[(center, width) for center in self.centers] for width in self.half_widths]
        if self._along == "half_width":
            curves = [list(itertools.chain(*curves))]
        parts = []
        for (group, label), windows in itertools.product(
            enumerate(influence.analysis.labels), curves
        ):
            names = [_name(*window) for window in windows]
            curve = self._through(names, group, self._scale)
            found = intervals.columns(
                curve, scale, result.level, kind, band, influence.analysis.seed
            )
            centers, widths = np.transpose(windows)
            keys = {
                "center": centers,
                "half_width": widths,
                "group": label,
                "time": result.times[0],
            }
            parts.append(pd.DataFrame(keys | found))
        table = pd.concat(parts, ignore_index=True)
        return table.drop(columns="group") if result.by is None else table

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        against: Literal["center", "half_width"] | None = None,
        band: bool = False,
    ) -> "Axes":
        """Draw the estimate `against` the centre or the half-width: by default, what varies."""
        from msinterv.display import plots

        along = one_of("axis", against or self._along, ("center", "half_width"))
        if band and along != self._along:
            raise DataError(
                "The band runs over the centres. For one over half-widths, give one centre."
            )
        return plots.profile(self.to_frame(band=band), self.quantity, ax, along, self._reference)

    @property
    def quantity(self) -> Quantity:
        own = self.result.quantity
        own = own if self._scale is None else compared_in_words(own, self._scale)
        return attrs.evolve(own, label=f"{own.label} at {own.labels.time(self.result.times[0])}")

    @property
    def _reference(self) -> list[str]:
        words = self.result.interventions.get(_REFERENCE)
        return [] if words is None else [f"Reference: {self.result.cohort.labels.worded(words)}"]

    def for_figure(self, rule: Disclosure) -> Illustration:
        return self.plot, (6.4, 4.0), f"{self.heading()[0]}."

    def heading(self) -> list[str]:
        window = self.quantity.labels.worded("by the window of treatment")
        return [f"{self.quantity.title}, {window}", *self.result.heading()[1:]]

    def caveats(self) -> list[str]:
        return [*(f"{each}." for each in self._reference), *self.result.caveats()]

    def footnotes(self) -> list[str]:
        notes = [*self.caveats(), *self.result.remarks()]
        return [*dict.fromkeys(notes), *warning_lines(self.warnings)]


def timing_profile(
    cohort: Cohort,
    *,
    centers: ArrayLike,
    half_widths: ArrayLike,
    time: float,
    reference: Choice | None = None,
    scale: Literal["difference", "ratio"] = "difference",
    tau: float | None = None,
    transition: tuple[str, str] | None = None,
    **options: Any,
) -> TimingProfile:
    """Estimate one quantity for a range of treatment windows, from one set of fits.

    Parameters
    ----------
    centers, half_widths
        One or more of each. Every pair gives a `TreatInWindow`, with the cut-off `tau`.
    time
        The report time.
    reference, scale
        An intervention to compare each window with, and how.
    transition
        The transition that the windows act on, if the model has no single treatment.
    **options
        Passed to `estimate`.
    """
    middles, widths = (
        numbers(*each) for each in (("centers", centers), ("half_widths", half_widths))
    )
    if numbers("time", time).size > 1:
        raise DataError("A timing profile is for one report time. Make one for each.")
    one_of("scale", scale, SCALES)
    choices: dict[str, Choice] = {} if reference is None else {_REFERENCE: reference}
    for center, width in itertools.product(middles, widths):
        window = TreatInWindow(center, width, tau)
        if 0 < center < width:
            # The same window. Written the first way, it would be taken for a mistake.
            window = TreatFromStart(center + width, tau)
        choices[_name(center, width)] = window if transition is None else {transition: window}
    result = estimate(cohort, choices, time, **options)
    quantity = result.label if reference is None else f"{result.label} {scale}"
    warnings = result.warnings
    if reference is not None and scale == "ratio":
        # Every window has the same denominator, so one of them tells for all.
        one = result.contrast(_name(middles[0], widths[0]), _REFERENCE, scale)
        warnings += tuple(each for each in one.warnings if each not in result.warnings)
    return TimingProfile(
        label=f"{quantity} at time {result.times[0]:g}",
        centers=middles,
        half_widths=widths,
        result=result,
        warnings=warnings,
        scale=None if reference is None else scale,
    )
