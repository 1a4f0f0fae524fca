"""The pooled logistic learner."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Curves, Floats, Ints
from msinterv_learners.baseline import Baseline
from msinterv_learners.cox.coefficients import estimate
from msinterv_learners.cox.learner import HazardRegression
from msinterv_learners.cox.problem import CoxProblem, RegressionHazard
from msinterv_learners.logistic.likelihood import (
    LargeCategoriesProfile,
    PersonPeriods,
    ProfileLikelihood,
)
from msinterv_learners.risk_sets import RiskSets
from msinterv_learners.subjects import entry_column


@attrs.frozen(kw_only=True)
class Logistic(HazardRegression):
    """Pooled logistic regression: a discrete-time hazard, with an intercept for each event time.

    The hazard is 0 at a time with no event, and 1 at a time when everyone at risk has it. With a
    single time, this is ordinary logistic regression. Constant and collinear columns, separation
    and too many coefficients are handled as by `Cox`, with the same notes.

    Parameters
    ----------
    formula
        The right-hand side, as for `Cox`. The intercepts are always there.
    strata
        Covariates, and perhaps "entry_time", whose every combination has its own intercepts.
    penalty
        The ridge penalty for each subject, on standardised columns. It spares the intercepts.
    time_scale
        "baseline" for time since baseline, or "entry" for time since entry into the state.
    """

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        return self._described("pooled logistic models", covariates)

    def fit(self, stays: msi.Stays, seed: int) -> msi.Hazard:
        from_entry = self.time_scale == "entry"
        problem = CoxProblem.of(stays, self.formula, self.strata, from_entry, PersonPeriods)
        names = problem.design.names
        likelihood = problem.likelihood(ProfileLikelihood, LargeCategoriesProfile)
        fitted = estimate(likelihood, names, self.penalty, problem.subjects, problem.unit)
        linear = np.empty(len(stays))
        linear[np.append(problem.risk_sets.rows, problem.never_at_risk)] = problem.linear(
            fitted.values
        )

        def intercepts(periods: RiskSets) -> Floats:
            assert isinstance(periods, PersonPeriods) and isinstance(likelihood, ProfileLikelihood)
            rows, profile = periods.rows, likelihood
            if periods is not problem.risk_sets:
                profile = ProfileLikelihood(
                    periods, np.empty((0, rows.size)), problem.weights(rows)
                )
            found = np.full(periods.uncertain.size, np.inf)
            found[periods.uncertain] = profile.intercepts(linear[rows])
            return found

        return _LogisticHazard.of(problem, fitted, intercepts)


def _jumps(logits: Floats) -> Floats:
    """-log(1 - p), for the probabilities with these logits."""
    found = np.minimum(logits, msi.CERTAIN)
    return np.log1p(np.exp(found, out=found), out=found)


def _accumulated(intercepts: Floats, linear: Floats, first: Ints, stop: Ints) -> Floats:
    """`(subjects, steps)`: each subject's sum of -log(1 - p) over the slots `first` to `stop`."""
    stop = np.maximum(stop, first)
    subjects, steps = stop.shape
    if steps == 1 and (stop - first == 1).all():
        return _jumps(intercepts.take(first) + linear[:, None])
    slot, stop = np.hstack([first, stop])[:, :-1].ravel(), stop.ravel()
    jumps, cells = np.zeros(stop.size), np.flatnonzero(slot < stop)
    slot, stop, linear = slot[cells], stop[cells], linear[cells // max(steps, 1)]
    # Each pass adds one more event time, for only those steps that hold so many.
    while cells.size:
        jumps[cells] += _jumps(intercepts[slot] + linear)
        slot += 1
        more = np.flatnonzero(slot < stop)
        cells, slot, stop, linear = cells[more], slot[more], stop[more], linear[more]
    return jumps.reshape(subjects, steps).cumsum(axis=1)


def _curves(
    baseline: Baseline, linear: Callable[[Floats], Floats], covariates: pd.DataFrame
) -> Curves:
    """`linear` gives the subjects' linear predictors from their times of entry."""
    origin, codes = entry_column(covariates) if baseline.split else None, baseline.codes(covariates)
    pooled = None if baseline.pooled is None else _curves(baseline.pooled, linear, covariates)

    def curves(entry: Floats, times: Floats) -> Floats:
        stratum = baseline.strata.with_entry(codes, entry if origin is None else origin)
        slots = baseline.slots_between(stratum, origin, entry, times)
        found, unseen = _accumulated(baseline.jumps, linear(entry), *slots), stratum < 0
        if pooled is not None and unseen.any():
            found[unseen] = pooled(entry, times)[unseen]
        return found

    return curves


@attrs.frozen(eq=False, repr=False, kw_only=True)
class _LogisticHazard(RegressionHazard):
    name, ratio_name = "Pooled logistic hazard", "odds_ratio"

    def for_subjects(self, covariates: pd.DataFrame) -> Curves:
        return _curves(self._baseline, self._linear(covariates), covariates)

    def at_own_times(self, covariates: pd.DataFrame, times: Floats) -> Floats:
        baseline = self._baseline
        if baseline.from_entry or baseline.pooled is not None:
            return super().at_own_times(covariates, times)
        slot = baseline.slots.times.searchsorted(times)
        logits = baseline.jumps.take(slot, mode="clip") + self._linear(covariates)(times)
        return _jumps(logits) * (baseline.slots.times.take(slot, mode="clip") == times)
