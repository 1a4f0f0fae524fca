"""One subgroup's contrast through the values of a covariate, and where its support is thin."""

import itertools
from collections.abc import Hashable, Iterator, Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from msinterv._util.arrays import Floats
from msinterv._util.text import listed
from msinterv.data.domains import Domain
from msinterv.display.labels import Labels
from msinterv.engine.checks.support import FEW_AT_RISK
from msinterv.errors import DataError, SupportWarning
from msinterv.inference.conditional import bases
from msinterv.inference.conditional.conditions import Bins, in_words
from msinterv.inference.conditional.gaps import gaps_in
from msinterv.inference.conditional.means import Basis, conditional_curve
from msinterv.inference.conditional.outcomes import PseudoOutcomes
from msinterv.inference.conditional.variation import Variation, no_variation
from msinterv.inference.curves import Curve

_LEAST_POINTS = 20
_GAPS_NAMED = 3


@attrs.frozen(eq=False, kw_only=True)
class EffectCurve:
    """One subgroup's curve. `followers` is `(2, points)`, and a category has no `knots`."""

    label: Hashable
    points: Sequence[Hashable]
    knots: Floats | None
    curve: Curve
    followers: Floats
    subjects: Floats | None
    variation: Variation


def effect_curve(
    label: Hashable,
    outcomes: Sequence[PseudoOutcomes],
    domain: Domain,
    count: int,
    at: ArrayLike | None,
    scale: str,
    where: str,
) -> EffectCurve:
    values, knots, subjects = np.concatenate([each.codes[:, 0] for each in outcomes]), None, None
    if domain.levels:
        seen, counts = np.unique(values, return_counts=True)
        points, subjects = [domain.levels[int(code)] for code in seen], counts / len(outcomes)
        columns = [
            Basis.of_levels(e, seen.searchsorted(e.codes[:, 0]), seen.size) for e in outcomes
        ]
        curve = tested = conditional_curve(outcomes, columns, scale)
    else:
        knots, wanted = bases.knots_for(values, count), _points(values, at, domain.name + where)
        # A spline is flat if it has one height at all of its knots.
        columns, at_knots = (
            [Basis.of_spline(each, each.codes[:, 0], knots, some) for each in outcomes]
            for some in (wanted, knots)
        )
        curve, tested = (conditional_curve(outcomes, each, scale) for each in (columns, at_knots))
        points = wanted.tolist()
    followers = [basis.followers(e.weight)[1] for basis, e in zip(columns, outcomes, strict=True)]
    return EffectCurve(
        label=label,
        points=points,
        knots=knots,
        curve=curve,
        followers=np.mean(followers, axis=0),
        subjects=None if subjects is None else subjects.round().astype(int).clip(1),
        variation=no_variation(tested, outcomes[0].units if outcomes[0].clustered else None),
    )


def _points(values: Floats, at: ArrayLike | None, name: str) -> Floats:
    """Those that were asked for, or round numbers across the middle 95% of the subjects."""
    if at is not None:
        try:
            wanted = np.unique(np.asarray(at, dtype=float))
        except (TypeError, ValueError):
            wanted = np.empty(0)
        if not wanted.size or not (values.min() <= wanted[0] and wanted[-1] <= values.max()):
            raise DataError(
                f"at= must be numbers within the range of {name}, which is {values.min():.6g} to "
                f"{values.max():.6g}; not {at!r}."
            )
        return wanted
    low, high = np.quantile(values, [0.025, 0.975])
    low, high = (low, high) if low < high else (values.min(), values.max())
    if low == high:
        return np.array([low])
    most = (high - low) / _LEAST_POINTS
    power = int(np.floor(np.log10(most)))
    step = max(each * 10.0**power for each in (1, 2, 2.5, 5) if each <= most / 10.0**power + 1e-9)
    step = step if (values % 1).any() else max(np.floor(step), 1.0)
    return (np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step).round(1 - power) + 0.0


def thin_support(
    found: EffectCurve,
    outcomes: Sequence[PseudoOutcomes],
    domain: Domain,
    pair: Sequence[str],
    labels: Labels,
    where: str,
) -> Iterator[SupportWarning]:
    every, label = PseudoOutcomes.stacked(outcomes), labels.covariate
    bins = [Bins.of(every.codes, 0, domain)]
    for at, name in enumerate(pair):
        problems = []
        if thin := list(itertools.compress(found.points, found.followers[at] < FEW_AT_RISK)):
            problems.append(
                f"where {label(domain.name)} is {listed(thin)}, it rests in effect on fewer than "
                f"{FEW_AT_RISK} who followed it"
            )
        problems += [
            f"where {in_words(gap.conditions, [domain], label)}, nobody who followed it is still "
            "at risk, and the estimate is the working models' guess"
            for gap in gaps_in(every, bins, at, len(outcomes))
            if gap.structural
        ][:_GAPS_NAMED]
        if problems:
            yield SupportWarning(
                f"Thin support for {name!r}{where}: {'; '.join(problems)}.", interventions=[name]
            )
