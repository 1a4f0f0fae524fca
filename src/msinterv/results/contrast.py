"""One intervention against another."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from msinterv._util.arrays import Floats
from msinterv._util.options import one_of
from msinterv._util.text import listed
from msinterv.display.labels import Labels, uncapitalised
from msinterv.display.tables import Quantity
from msinterv.errors import DataError, SupportWarning, warn
from msinterv.inference.curves import Linear
from msinterv.inference.influence import SCALES, Influence, compared
from msinterv.results.estimates import Curves, Estimates, concerning

if TYPE_CHECKING:
    from msinterv.results.e_value import EValue
    from msinterv.results.for_whom.effect import CovariateEffect
    from msinterv.results.hazard_ratio import HazardRatio
    from msinterv.results.number_needed import NumberNeeded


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
    _source: Estimates
    # The positions of two subgroups, if it compares them.
    _groups: tuple[int, int] | None = None

    @classmethod
    def of(cls, result: Estimates, first: str, second: str, scale: str) -> Self:
        quantity, scale = result.quantity, one_of("scale", scale, SCALES)
        curves, limits = _within(result.influence, first, second, scale)
        undefined = np.any([np.isnan(curve.estimate) for curve in curves.values()], axis=0)
        warnings = concerning(result.warnings, first, second)
        warnings += warn_of_missing_ratio(second, result.times[undefined], quantity.labels)
        return cls(
            **result.shared(warnings=warnings),
            label=f"{result.label} {scale}",
            words=compared_in_words(quantity, scale).label,
            measure=compared_in_words(quantity, scale).measure,
            curves=curves,
            range=limits,
            first=first,
            second=second,
            scale=scale,
            source=result,
        )

    def _summary(self, influence: Influence) -> Curves:
        if self._groups is None:
            return _within(influence, self.first, self.second, self.scale)
        return self._between(influence, self._groups)

    def _between(self, influence: Influence, groups: tuple[int, int]) -> Curves:
        def splits(of: Influence) -> Iterable[Linear]:
            within = (of.contrast(self.first, self.second, self.scale, each) for each in groups)
            return compared(zip(*within, strict=True), self.scale)

        sign, labels = f" {SCALES[self.scale]} ", influence.analysis.labels
        key = sign.join([self.first, self.second]), sign.join(str(labels[g]) for g in groups)
        arms = (influence.contrast_summary(self.first, self.second, self.scale, g) for g in groups)
        curve = attrs.evolve(influence.summarised(splits, *groups), arms=tuple(arms))
        return {key: curve}, influence.contrast_scale(self.scale, differences=2)

    def between(self, first: Hashable, second: Hashable) -> "Contrast":
        """This contrast in the subgroup `first`, minus (for a ratio, over) that in `second`."""
        if self.by is None or self._groups is not None:
            raise DataError("Only a contrast from an analysis with by= has subgroups to compare.")
        groups = self.influence.group(first), self.influence.group(second)
        curves, limits = self._between(self.influence, groups)
        (curve,), warnings = curves.values(), self.warnings
        if (zero := np.isnan(curve.estimate)).any() and curve.sides:
            zero &= ~np.isnan(curve.sides[0].estimate + curve.sides[1].estimate)
        if zero.any():
            problem = self.quantity.labels.worded(
                f"The ratio in the subgroup {second!r} is 0 at time {listed(self.times[zero])}, "
                "so the ratio between subgroups is missing there."
            )
            warnings += (SupportWarning(problem, interventions=[self.first]),)
            warn(warnings[-1])
        which = f": the {self.scale} between subgroups"
        return attrs.evolve(
            self,
            label=self.label + which,
            words=self._words + which,
            curves=curves,
            warnings=warnings,
            range=limits,
            groups=groups,
        )

    def number_needed(self, *, higher_is_better: bool | None = None) -> "NumberNeeded":
        """How many must follow `first` in place of `second` for one more to benefit, or be harmed.

        Parameters
        ----------
        higher_is_better
            By default the event is taken to be bad. For the risk of a good one, pass True.
        """
        from msinterv.results.number_needed import NumberNeeded

        if self._measure != "probability" or self._groups is not None:
            raise DataError(
                "The number needed to treat is one over a difference in risk or in survival, and "
                f"this is: {self.label}. Take it from a difference of two such estimates."
            )
        return NumberNeeded.of(self, higher_is_better)

    def hazard_ratio(self) -> "HazardRatio":
        """The marginal hazard ratio of `first` against `second`, up to each report time.

        It needs a risk or a survival, and warns if the curves cross.
        """
        from msinterv.results.hazard_ratio import HazardRatio

        return HazardRatio.of(self, self._pair("hazard_ratio"))

    def e_value(self) -> "EValue":
        """How strong unmeasured confounding must be to explain the effect, or its limit, away."""
        from msinterv.results.e_value import EValue

        return EValue.of(self, self._source.quantity, self._pair("e_value"))

    def _pair(self, method: str) -> tuple[str, str]:
        if self.between_subgroups:
            raise DataError(f"Ask {method} of the contrast itself, before between().")
        return self.first, self.second

    @property
    def between_subgroups(self) -> bool:
        return self._groups is not None

    def caveats(self) -> list[str]:
        # Those of a landmark go with it, but not those of strategies that play no part here.
        others = Estimates.caveats(self._source)
        return [
            *(each for each in self._source.caveats() if each not in others),
            *super().caveats(),
        ]

    def by_covariate(
        self,
        covariate: str,
        *,
        time: float | None = None,
        at: ArrayLike | None = None,
        knots: int | None = None,
    ) -> "CovariateEffect":
        """This contrast along a baseline covariate, or across its categories.

        Parameters
        ----------
        covariate
            A number with 10 values or fewer counts as a category, unless `at` or `knots` is given.
            In a sequence of trials, "trial" shows whether the effect drifts over those that the
            data follow to the report time.
        time
            One of the report times; by default the last.
        at
            The values of a number to report. By default, a grid over the middle 95% of subjects.
        knots
            Of the natural cubic spline: 4 by default, and 2 for a straight line.

        Notes
        -----
        The intervals are for the spline that is closest to the true curve. The test is on the
        contrast's own scale, so a difference can vary where the ratio does not. With clusters it
        needs more of them than there are knots or levels.
        """
        from msinterv.results.for_whom.effect import CovariateEffect

        pair = self._pair("by_covariate")
        return CovariateEffect.of(self, pair, self.scale, covariate, time, at, knots)

    @property
    def _names(self) -> Iterable[str]:
        return self.first, self.second


def _within(influence: Influence, first: str, second: str, scale: str) -> Curves:
    curves = {
        (f"{first} {SCALES[scale]} {second}", label): influence.contrast_summary(
            first, second, scale, group
        )
        for group, label in enumerate(influence.analysis.labels)
    }
    return curves, influence.contrast_scale(scale)


def compared_in_words(quantity: Quantity, scale: str) -> Quantity:
    """What a difference or a ratio of this quantity is."""
    label = f"{'Ratio of' if scale == 'ratio' else 'Difference in'} {uncapitalised(quantity.label)}"
    return attrs.evolve(
        quantity,
        label=label if " " in quantity.label else f"{quantity.label} {scale}",
        null=float(scale == "ratio"),
        measure="number" if scale == "ratio" else quantity.measure,
    )


def warn_of_missing_ratio(second: str, times: Floats, labels: Labels) -> tuple[SupportWarning, ...]:
    """Issue and return the warning for a ratio to `second` that is missing at any `times`."""
    if not times.size:
        return ()
    problem = f"{second!r} is 0 at time {listed(times)}, so the ratio is missing there."
    warn(warning := SupportWarning(labels.worded(problem), interventions=[second], gist=""))
    return (warning,)
