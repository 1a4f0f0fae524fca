"""The influence values of an analysis, from which every estimate and contrast follows."""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from msinterv._util.arrays import Floats, ratio
from msinterv.engine.analysis import Analysis
from msinterv.engine.bootstrap import resampled_estimates
from msinterv.engine.checks.unfollowed import refuse_what_nobody_was_followed_in
from msinterv.engine.evaluation import departures, evaluate
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.history.population import EVERYONE
from msinterv.engine.history.roles import END_OF_DATA
from msinterv.engine.history.scope import refuse_what_is_out_of_scope
from msinterv.engine.other_times import curve_times, fits_for, retimed
from msinterv.engine.strategy import Strategy
from msinterv.engine.subject_values import SubjectValues
from msinterv.errors import DataError, unknown_name
from msinterv.inference.curves import Curve, Linear, Summary
from msinterv.inference.followers import unseen_of
from msinterv.inference.intervals import Scale

SCALES = {"difference": "-", "ratio": "/"}

# Each is as large as the rest, or many times that.
_MADE_ON_DEMAND = ("along_curve", "of_everyone", "of_each_trial", "departures")

Splits: TypeAlias = Callable[["Influence"], Iterable[Linear | Summary]]
"""From influence values to a quantity's curve, for each split into folds."""


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Influence:
    """Each strategy's influence values for each split, and any bootstrap resamples."""

    analysis: Analysis
    fits: Fits
    found: Mapping[str, Sequence[SubjectValues]]
    resamples: Floats | None = None

    @functools.cached_property
    def range(self) -> Scale:
        payoffs = self.analysis.targets.payoffs
        low, high = payoffs.rewards.bounds(payoffs.model, payoffs.times)
        return Scale(low=low, high=high, link="logit")

    def asked_again(self, **changes: Any) -> "Influence":
        """From the same fits, after `changes` to the targets. It has no resamples."""
        analysis = self.analysis.with_targets(**changes)
        refuse_what_nobody_was_followed_in(analysis)
        if changes.get("frailty") is not None:
            refuse_what_is_out_of_scope(analysis.cohort, analysis.targets.strategies, True)
        return Influence(analysis=analysis, fits=self.fits, found=evaluate(analysis, self.fits)[0])

    @functools.cached_property
    def of_everyone(self) -> "Influence":
        """In the whole cohort, where a subject's influence value stands for their own outcome."""
        same = self.analysis.targets.population == EVERYONE
        return self if same else self.asked_again(population=EVERYONE)

    @functools.cached_property
    def of_each_trial(self) -> "Influence":
        """`of_everyone`, where earlier trials do not stand for those that the data cut short."""
        fits = self.fits.without(END_OF_DATA)
        return attrs.evolve(self, fits=fits).asked_again(population=EVERYONE)

    @property
    def times(self) -> Floats:
        return self.analysis.targets.payoffs.times

    @property
    def imputations(self) -> int:
        return 1

    @property
    def is_plain(self) -> bool:
        """Whether each subject's influence value is unbiased for their own outcome."""
        return not self.analysis.targets.payoffs.rewards.while_alive

    @property
    def first(self) -> "Influence":
        """The first of any imputations."""
        return self

    def each(self, change: Callable[["Influence"], "Influence"]) -> "Influence":
        """After a change that any imputations each get."""
        return change(self)

    def at(self, times: Floats, **options: Any) -> "Influence":
        """At other times, from the same fits.

        The options are other `rewards`, some of the `strategies`, a new `grid`, and `resample`,
        which if false leaves out any bootstrap.
        """
        analysis, strategies = self.analysis, options.pop("strategies", None)
        resample = options.pop("resample", True)
        analysis = analysis.with_targets(strategies=strategies or analysis.targets.strategies)
        analysis = retimed(analysis, times, **options)
        refuse_what_nobody_was_followed_in(analysis)
        fits = fits_for(analysis, self.analysis, self.fits)
        new = Influence(analysis=analysis, fits=fits, found=evaluate(analysis, fits)[0])
        if resample and new.needs_resamples(*new.found):
            return attrs.evolve(new, resamples=resampled_estimates(analysis))
        return new

    @functools.cached_property
    def along_curve(self) -> "Influence":
        """At enough times to draw, up to the last report time."""
        return self.at(curve_times(self.analysis, self.fits, self.imputations))

    @functools.cached_property
    def departures(self) -> dict[str, Floats]:
        """For each strategy that has followers, `(subjects,)`: when each leaves it, or infinity."""
        return departures(self.analysis, self.fits)

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name not in _MADE_ON_DEMAND}

    def summarised(self, splits: Splits, *groups: int) -> Curve:
        """The curve of a quantity in these `groups`, over the splits and any imputations."""
        return Curve.of(splits(self))

    def summary(self, name: str, group: int) -> Curve:
        return self.summarised(lambda each: each.summaries(name, group), group)

    def contrast_summary(self, first: str, second: str, scale: str, group: int) -> Curve:
        curve = self.summarised(lambda each: each.contrast(first, second, scale, group), group)
        return attrs.evolve(curve, arms=(self.summary(first, group), self.summary(second, group)))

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
        # A list, so that an unknown name is refused wherever it stands.
        strategies = list(map(self.strategy, names))
        return not all(each.has_influence_function for each in strategies)

    def curve(self, name: str, group: int) -> Iterator[Linear]:
        """One strategy in one group, for each split."""
        return (each for (each,) in self.curves([name], group))

    def curves(self, names: Sequence[str], group: int) -> Iterator[list[Linear]]:
        """Strategies that are to be combined, in one group, for each split."""
        shares, resampled = self.analysis.shares(group), self.needs_resamples(*names)
        for found in zip(*(self.found[name] for name in names), strict=True):
            curves, effect = self._without_scores(names, found, group), np.ones(1)
            if resampled:
                scores = [self._resampled_scores(name, group) for name in names]
            else:
                pairs = zip(found, curves, strict=True)
                scores, effect = self._scores((f.influence - c.one_step for f, c in pairs), shares)
            yield [
                attrs.evolve(each, scores=own, unseen=each.unseen.clustered(effect))
                for each, own in zip(curves, scores, strict=True)
            ]

    def summaries(self, name: str, group: int) -> Iterator[Linear | Summary]:
        """As `curve`. Where subjects are the units, their scores are never needed."""
        if self.needs_resamples(name) or self.analysis.cohort.clusters is not None:
            yield from self.curve(name, group)
            return
        for found in self.found[name]:
            (curve,) = self._without_scores([name], [found], group)
            moments = found.moments_of(group, self.analysis.cohort.weights)
            yield attrs.evolve(Summary.of(curve), covariance=moments.covariance())

    def _without_scores(
        self, names: Sequence[str], found: Sequence[SubjectValues], group: int
    ) -> list[Linear]:
        analysis, low, high = self.analysis, self.range.low, self.range.high
        strategies, total = list(map(self.strategy, names)), analysis.group_weights()[group]
        means = [each.moments_of(group, analysis.cohort.weights).mean for each in found]
        estimates = [mean.clip(low, high) for mean in means]
        supports = [each.support[group] for each in found]
        unseen = unseen_of(analysis, strategies, supports, estimates, group)
        return [
            Linear(
                estimate=estimates[at],
                one_step=mean if strategy.has_influence_function else mean * np.nan,
                # Only rounding error can take a plug-in out of range.
                plug_in=(found[at].plug_in[group] / total).clip(low, high),
                scores=np.empty((0, mean.size)),
                unseen=unseen[at],
            )
            for at, (strategy, mean) in enumerate(zip(strategies, means, strict=True))
        ]

    def _resampled_scores(self, name: str, group: int) -> Floats:
        assert self.resamples is not None
        draws = self.resamples[:, list(self.found).index(name), group]
        return (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)

    def _factor(self, shares: Floats) -> Floats:
        """`(subjects, 1)`: from centred influence values to scores."""
        clusters = self.analysis.cohort.clusters
        units = np.count_nonzero(shares if clusters is None else np.bincount(clusters, shares))
        return np.asarray(shares * (np.sqrt(units / (units - 1)) if units > 1 else np.nan))[:, None]

    def _scores(self, centred: Iterable[Floats], shares: Floats) -> tuple[list[Floats], Floats]:
        """Each strategy's scores, and `(times,)`: the design effect of any clusters."""
        clusters, factor = self.analysis.cohort.clusters, self._factor(shares)
        own = [np.multiply(each, factor, out=each) for each in centred]
        if clusters is None:
            return own, np.ones(1)
        totals = [np.array([np.bincount(clusters, at) for at in each.T], float).T for each in own]
        together, apart = (np.square(each).sum(axis=(0, 1)) for each in (totals, own))
        # With no events the scores are rounding error, and say nothing of the clusters.
        varies = apart > (1e-12 * (self.range.high - self.range.low)) ** 2
        return totals, ratio(together, apart * varies, 1.0).clip(1)

    def contrast(self, first: str, second: str, scale: str, group: int) -> Iterator[Linear]:
        return compared(self.curves([first, second], group), scale)

    def contrast_scale(self, scale: str, differences: int = 1) -> Scale:
        width = differences * (self.range.high - self.range.low)
        arms = self.range if differences == 1 else self.contrast_scale(scale)
        if scale == "difference":
            return Scale(low=-width, high=width, link="identity", null=0.0, arms=arms)
        if (self.range.low < 0).any():
            raise DataError('This estimand can be negative, so use scale="difference".')
        return Scale(
            low=0 * width, high=np.full_like(width, np.inf), link="log", null=1.0, arms=arms
        )


def compared(pairs: Iterable[Sequence[Linear]], scale: str) -> Iterator[Linear]:
    """The first curve minus, or over, the second, split by split."""
    for first, second in pairs:
        yield first - second if scale == "difference" else first / second
