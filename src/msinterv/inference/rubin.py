"""Rubin's rules: one curve from the curves of several imputations."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from msinterv._util.arrays import Floats, ratio
from msinterv.inference.curves import Curve
from msinterv.inference.influence import Influence, Splits
from msinterv.inference.unseen import Unseen


def combined(curves: Sequence[Curve], complete: float) -> Curve:
    """The mean, with the variance within the imputations plus that between them.

    `complete` is the degrees of freedom had nothing been missing; the curve's are Barnard and
    Rubin's (1999). A ratio is averaged on the log scale, wherever all its values have a log.
    """
    count, (estimates, errors) = (
        len(curves),
        np.swapaxes([(c.estimate, c.se) for c in curves], 0, 1),
    )
    logged = bool(curves[0].sides) & (estimates > 0).all(axis=0)

    def mean(name: str) -> Any:
        values = np.array([getattr(each, name) for each in curves])
        positive = logged & (values > 0).all(axis=0)
        geometric = np.exp(np.log(np.where(positive, values, 1.0)).mean(axis=0))
        return np.where(positive, geometric, values.mean(axis=0))

    estimate, safe = mean("estimate"), np.where(logged, estimates, 1.0)
    # Both kinds of error are taken back to the curve's own scale, to first order.
    slope = np.where(logged, estimate, 1.0)
    apart = np.where(logged, slope * np.log(safe / slope), estimates - estimate)
    errors = errors * slope / safe
    within = np.mean(
        [np.outer(se, se) * each.correlation for se, each in zip(errors, curves, strict=True)], 0
    )
    between = (1 + 1 / count) * apart.T @ apart / (count - 1)
    variance = (errors**2).mean(axis=0) + np.diagonal(between)
    se = np.sqrt(variance)
    # Where a quantity is fixed by construction, both variances are rounding error.
    real = se > 1e-9 * np.nanmax(np.abs([estimate, se]), initial=1e-3)
    share = np.where(np.isnan(se), np.nan, ratio(np.diagonal(between), variance * real, 0.0))
    spread = np.where(se > 0, se, np.inf)
    return Curve(
        estimate=estimate,
        one_step=mean("one_step"),
        plug_in=mean("plug_in"),
        se=se,
        correlation=np.nan_to_num((within + between) / spread / spread[:, None]),
        unseen=Unseen.mean([each.unseen for each in curves]),
        sides=tuple(
            combined(side, complete) for side in zip(*(c.sides for c in curves), strict=True)
        ),
        degrees_of_freedom=barnard_rubin(share, count, complete),
        missing_share=share,
    )


def barnard_rubin(share: Floats, count: int, complete: float) -> Floats:
    """The degrees of freedom, where a `share` of the variance lies between `count` imputations."""
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    # Below 1 the t has no mean, and the limits would be numbers of no use.
    return np.maximum(observed / (1 + observed * share**2 / (count - 1)), 1.0)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Pooled(Influence):
    """The influence values of several imputations. Its own are those of the first."""

    members: Sequence[Influence]

    @classmethod
    def of(cls, members: Sequence[Influence]) -> "Pooled":
        own = {name: getattr(members[0], name) for name in attrs.fields_dict(Influence)}
        return cls(members=members, **own)

    @property
    def imputations(self) -> int:
        return len(self.members)

    @property
    def is_plain(self) -> bool:
        return self.first.is_plain

    @property
    def first(self) -> Influence:
        return self.members[0]

    def each(self, change: Callable[[Influence], Influence]) -> "Pooled":
        return self.of(list(map(change, self.members)))

    def at(self, times: Floats, **options: Any) -> "Pooled":
        return self.each(lambda member: member.at(times, **options))

    def summarised(self, splits: Splits, *groups: int) -> Curve:
        units = np.mean([_units(each, groups) for each in self.members])
        return combined([each.summarised(splits) for each in self.members], max(units - 1, 1))

    def asked_again(self, **changes: Any) -> "Pooled":
        return self.each(lambda member: member.asked_again(**changes))


def _units(influence: Influence, groups: Sequence[int]) -> int:
    """The independent subjects or clusters in these groups."""
    analysis = influence.analysis
    return np.unique(analysis.unit[np.isin(analysis.group, groups)]).size
