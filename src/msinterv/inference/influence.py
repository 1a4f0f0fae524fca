"""The influence values of an analysis, from which every estimate and contrast follows."""

import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from msinterv._util.arrays import Floats
from msinterv.engine.analysis import Analysis
from msinterv.engine.evaluation import Evaluated, evaluate
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.strategy import Strategy
from msinterv.errors import DataError, unknown_name
from msinterv.inference.intervals import Linear, Scale

SCALES = {"difference": "-", "ratio": "/"}


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Influence:
    """Each strategy's influence values for each split, and any bootstrap resamples."""

    analysis: Analysis
    fits: Fits
    found: Mapping[str, Sequence[Evaluated]]
    resamples: Floats | None = None

    @functools.cached_property
    def range(self) -> Scale:
        payoffs = self.analysis.targets.payoffs
        low, high = payoffs.rewards.bounds(payoffs.model, payoffs.times)
        return Scale(low=low, high=high, link="logit")

    def asked_again(self, **changes: Any) -> "Influence":
        """From the same fits, after `changes` to the targets. It has no resamples."""
        targets = attrs.evolve(self.analysis.targets, **changes)
        analysis = attrs.evolve(self.analysis, targets=targets)
        return Influence(analysis=analysis, fits=self.fits, found=evaluate(analysis, self.fits)[0])

    def strategy(self, name: str) -> Strategy:
        for each in self.analysis.targets.strategies:
            if each.name == name:
                return each
        raise DataError(unknown_name("intervention", name, self.found))

    def group(self, label: Hashable) -> int:
        for position, known in enumerate(self.analysis.labels):
            if label in (known, str(known)):
                return position
        raise DataError(unknown_name("group", label, self.analysis.labels))

    def needs_resamples(self, *names: str) -> bool:
        return not all(self.strategy(name).has_influence_function for name in names)

    def curve(self, name: str, group: int, resampled: bool = False) -> Iterator[Linear]:
        """One strategy in one group, for each split."""
        analysis, low, high = self.analysis, self.range.low, self.range.high
        shares, total = analysis.shares(group), analysis.group_weights()[group]
        regular = self.strategy(name).has_influence_function
        for each in self.found[name]:
            mean = analysis.mean(each.influence, group)
            if resampled or not regular:
                assert self.resamples is not None
                draws = self.resamples[:, list(self.found).index(name), group]
                scores = (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)
            else:
                scores = self._scores(each.influence, mean, shares)
            yield Linear(
                estimate=mean.clip(low, high),
                one_step=mean if regular else np.full_like(mean, np.nan),
                # Only rounding error can take a plug-in out of range.
                plug_in=(each.plug_in[group] / total).clip(low, high),
                scores=scores,
            )

    def _scores(self, influence: Floats, mean: Floats, shares: Floats) -> Floats:
        clusters = self.analysis.cohort.clusters
        units = np.count_nonzero(shares if clusters is None else np.bincount(clusters, shares))
        scores = influence - mean
        scores *= (shares * (np.sqrt(units / (units - 1)) if units > 1 else np.nan))[:, None]
        if clusters is None:
            return scores
        return np.stack([np.bincount(clusters, column) for column in scores.T], axis=1)

    def contrast(self, first: str, second: str, scale: str, group: int) -> Iterator[Linear]:
        resampled = self.needs_resamples(first, second)
        curves = (self.curve(name, group, resampled) for name in (first, second))
        return compared(*curves, scale=scale)

    def contrast_scale(self, scale: str, differences: int = 1) -> Scale:
        width = differences * (self.range.high - self.range.low)
        if scale == "difference":
            return Scale(low=-width, high=width, link="identity", null=0.0)
        if (self.range.low < 0).any():
            raise DataError('This estimand can be negative, so use scale="difference".')
        return Scale(low=0 * width, high=np.full_like(width, np.inf), link="log", null=1.0)


def compared(*curves: Iterator[Linear], scale: str) -> Iterator[Linear]:
    """The first curve minus, or over, the second, split by split."""
    for first, second in zip(*curves, strict=True):
        yield first - second if scale == "difference" else first / second
