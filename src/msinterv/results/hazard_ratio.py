"""One strategy's hazard over another's, averaged up to each report time."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv._util.text import listed
from msinterv.errors import DataError, SupportWarning, warn
from msinterv.inference.hazard_ratio import hazard_ratios
from msinterv.inference.influence import Influence
from msinterv.inference.intervals import Scale
from msinterv.results.estimates import Curves, Estimates, Interval

# The curves cross if each is above the other by so many standard errors at some time.
_BEYOND_CHANCE = 2.0


@attrs.frozen(eq=False, repr=False, kw_only=True)
class HazardRatio(Estimates):
    """The marginal hazard ratio from time 0 to each report time, from `Contrast.hazard_ratio`.

    It is what Cox's model would give in the target trial itself, with equal arms and nobody lost.
    With competing events it is the ratio of the outcome's cause-specific hazards. Its table has a
    contrast's columns, and its interval is symmetric on the log scale.

    With S the event-free survival and F the risk under each strategy, it is the θ that solves
    ∫ (S₀ dF₁ - θ S₁ dF₀) / (S₀ + θ S₁) = 0. That needs no proportional hazards.
    """

    _pair: tuple[str, str]

    @classmethod
    def of(cls, contrast: Estimates, pair: tuple[str, str]) -> Self:
        influence = contrast.influence
        if not influence.is_plain and not influence.analysis.targets.payoffs.rewards.while_alive:
            raise DataError("A hazard ratio counts from time 0. Ask the result, not its landmark.")
        curves, scale = _summary(influence.along_curve, pair, influence.times)
        own = [*_crossings(contrast, pair)]
        if (lacking := np.any([np.isnan(c.estimate) for c in curves.values()], axis=0)).any():
            own.append(
                f"By time {listed(contrast.times[lacking])} one strategy has no events, so the "
                "hazard ratio is missing there."
            )
        told = [SupportWarning(contrast.quantity.labels.worded(e), interventions=pair) for e in own]
        for warning in told:
            warn(warning)
        return cls(
            **contrast.shared(warnings=(*contrast.warnings, *told)),
            label="Hazard ratio",
            words="Hazard ratio",
            curves=curves,
            range=scale,
            pair=pair,
        )

    def _summary(self, influence: Influence) -> Curves:
        return _summary(influence, self._pair, influence.times)

    def to_frame(self, *, interval: Interval | None = None, **options: Any) -> pd.DataFrame:
        """As for a contrast. A hazard ratio has no score interval, and takes "transformed"."""
        kind = interval or self.interval
        return super().to_frame(interval="wald" if kind == "wald" else "transformed", **options)

    @property
    def _names(self) -> Iterable[str]:
        return self._pair

    def caveats(self) -> list[str]:
        return [
            "Each ratio is an average from time 0 to its time, as Cox's model would give it in the "
            "target trial. It need not be constant, and it compares those who are left under each "
            "strategy, so the risks say more.",
            *super().caveats(),
        ]


def _summary(curve: Influence, pair: tuple[str, str], times: Floats) -> Curves:
    keys = ((" / ".join(pair), label) for label in curve.analysis.labels)
    scale = Scale(low=0 * times, high=np.full(times.size, np.inf), link="log", null=1.0)
    return dict(zip(keys, hazard_ratios(curve, pair, times), strict=True)), scale


def _crossings(contrast: Estimates, pair: tuple[str, str]) -> Iterator[str]:
    curve, labels = contrast.influence.along_curve, contrast.quantity.labels
    for group, label in enumerate(curve.analysis.labels):
        gap = curve.contrast_summary(*pair, "difference", group)
        side = np.sign(gap.estimate) * (np.abs(gap.estimate) > _BEYOND_CHANCE * gap.se + 1e-9)
        if side.min() < 0 < side.max():
            later = int(np.flatnonzero(side == -side[side != 0][0])[0])
            earlier = int(np.flatnonzero(side[:later])[-1])
            where = "" if contrast.by is None else f" where {labels.group(contrast.by, label)}"
            yield (
                f"The curves of {pair[0]!r} and {pair[1]!r} cross between time "
                f"{curve.times[earlier]:.3g} and time {curve.times[later]:.3g}{where}. One hazard "
                "ratio hides that the effect changes direction, so report the risks over time."
            )
