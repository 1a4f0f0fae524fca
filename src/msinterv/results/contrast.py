"""One intervention against another."""

from collections.abc import Hashable, Iterable
from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Floats
from msinterv._util.options import one_of
from msinterv.errors import DataError, SupportWarning, warn
from msinterv.inference.curves import Linear
from msinterv.inference.influence import SCALES, Influence, compared
from msinterv.results.estimates import Estimates, concerning, warning_lines


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Contrast(Estimates):
    """A difference or a ratio of two interventions, from their paired influence values.

    Attributes
    ----------
    first, second
        The interventions' names.
    scale
        "difference" or "ratio".
    """

    first: str
    second: str
    scale: str
    _between_groups: bool = False

    @classmethod
    def of(cls, result: Estimates, first: str, second: str, scale: str) -> Self:
        influence, scale = result.influence, one_of("scale", scale, SCALES)
        name = f"{first} {SCALES[scale]} {second}"
        curves = {
            (name, label): influence.contrast_summary(first, second, scale, group)
            for group, label in enumerate(influence.analysis.labels)
        }
        undefined = np.any([np.isnan(curve.estimate) for curve in curves.values()], axis=0)
        warnings = concerning(result.warnings, first, second)
        warnings += warn_of_missing_ratio(second, result.times[undefined])
        return cls(
            label=f"{result.label} {scale}",
            times=result.times,
            by=result.by,
            level=result.level,
            interval=result.interval,
            warnings=warnings,
            curves=curves,
            range=influence.contrast_scale(scale),
            influence=influence,
            first=first,
            second=second,
            scale=scale,
        )

    def between(self, first: Hashable, second: Hashable) -> "Contrast":
        """This contrast in the subgroup `first`, minus (for a ratio, over) that in `second`."""
        if self.by is None or self._between_groups:
            raise DataError("Only a contrast from an analysis with by= has subgroups to compare.")
        influence, (name, _) = self.influence, next(iter(self._curves))
        groups = influence.group(first), influence.group(second)

        def splits(of: Influence) -> Iterable[Linear]:
            within = (of.contrast(self.first, self.second, self.scale, each) for each in groups)
            return compared(zip(*within, strict=True), self.scale)

        label = f" {SCALES[self.scale]} ".join(
            str(influence.analysis.labels[each]) for each in groups
        )
        curve, warnings = influence.summarised(splits, *groups), self.warnings
        if (zero := np.isnan(curve.estimate)).any() and curve.sides:
            zero &= ~np.isnan(curve.sides[0].estimate + curve.sides[1].estimate)
        if zero.any():
            problem = (
                f"The ratio in the subgroup {second!r} is 0 at time {_listed(self.times[zero])}, "
                "so the ratio between subgroups is missing there."
            )
            warnings += (SupportWarning(problem, interventions=[self.first]),)
            warn(warnings[-1])
        return attrs.evolve(
            self,
            label=f"{self.label}: the {self.scale} between subgroups",
            curves={(name, label): curve},
            warnings=warnings,
            range=influence.contrast_scale(self.scale, differences=2),
            between_groups=True,
        )

    @property
    def _names(self) -> Iterable[str]:
        return self.first, self.second

    def footnotes(self) -> list[str]:
        return [*super().footnotes(), *warning_lines(self.warnings)]


def warn_of_missing_ratio(second: str, times: Floats) -> tuple[SupportWarning, ...]:
    """Issue and return the warning for a ratio to `second` that is missing at any `times`."""
    if not times.size:
        return ()
    problem = f"{second!r} is 0 at time {_listed(times)}, so the ratio is missing there."
    warn(warning := SupportWarning(problem, interventions=[second]))
    return (warning,)


def _listed(times: Floats) -> str:
    return ", ".join(f"{time:g}" for time in times)
