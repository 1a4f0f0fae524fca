"""The estimators of scikit-survival as learners."""

import inspect
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners import estimators
from msinterv_learners.adapters._shared import (
    Adapted,
    Features,
    fallback,
    needs_penalty,
    ranked,
    steps_at,
)
from msinterv_learners.arrays import Floats
from msinterv_learners.columns import nearest, used_by
from msinterv_learners.cox.problem import CoxProblem
from msinterv_learners.library_warnings import Report, first_sentence, reporting

# A tree's survival function takes its increments as step probabilities, as the engine does.
_PREDICT = "predict_survival_function"


def _estimator(choice: Any) -> Any:
    try:
        from sksurv import ensemble, linear_model, tree
    except ImportError as error:
        raise ImportError(
            'The learner "sksurv" needs scikit-survival. Install it with: '
            "pip install scikit-survival"
        ) from error
    from sklearn.base import clone

    if isinstance(choice, str):
        known = {
            name: found
            for module in (ensemble, linear_model, tree)
            for name, found in vars(module).items()
            if inspect.isclass(found) and hasattr(found, _PREDICT)
        }
        if choice not in known:
            raise msi.DataError(
                f"scikit-survival has no estimator {choice!r} that predicts survival. "
                f"{nearest(choice, list(known))}"
            )
        choice = known[choice]()
        # The library's default leaves of three subjects give hazards too rough to weight by.
        if type(choice).__name__ in ("RandomSurvivalForest", "ExtraSurvivalTrees", "SurvivalTree"):
            choice.set_params(min_samples_leaf=15)
    if inspect.isclass(choice) or not hasattr(choice, _PREDICT):
        raise msi.DataError(
            f"estimator must be a scikit-survival estimator with {_PREDICT}, such as "
            f"RandomSurvivalForest(), not {choice!r}."
        )
    choice = clone(choice)
    last = estimators.last_step(choice)[1]
    if "fit_baseline_model" in last.get_params():
        last.set_params(fit_baseline_model=True)
    return choice


@attrs.frozen(eq=False)
class ScikitSurvival(msi.Learner):
    """A scikit-survival estimator or pipeline. The library has no delayed entry.

    Parameters
    ----------
    estimator
        An unfitted estimator that predicts a survival curve, or the name of its class. A tree
        or forest that is given by name has at least 15 subjects in a leaf.
    formula
        As for the bundled Cox learner. The estimator receives the columns, centred.

    Notes
    -----
    Only trees and forests take unequal case weights. The gradient boosting classes are refused with
    them, since they leave the weights out of their risk sets. If the solver fails or no covariate
    is usable, the bundled Cox model stands in, with a warning. A forest keeps every distinct time
    in every node, so it suits cohorts of a few thousand.
    """

    estimator: Any = attrs.field(default="RandomSurvivalForest", converter=_estimator)
    formula: str | None = attrs.field(default=None, kw_only=True)

    @property
    def handles_delayed_entry(self) -> bool:
        return False

    @property
    def needs_cross_fitting(self) -> bool:
        return type(self.estimator).__name__ != "CoxPHSurvivalAnalysis"

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        return f"scikit-survival's {type(self.estimator).__name__}", used_by(
            self.formula, covariates
        )

    def fit(self, stays: msi.Stays, seed: int) -> msi.Hazard:
        last = estimators.last_step(self.estimator)[1]
        name = type(last).__name__
        if stays.delayed_entry:
            raise msi.DataError(f"{name} cannot take the delayed entry of {stays.role!r}.")
        weights = _weights(last, stays)
        problem = CoxProblem.of(stays, self.formula, (), from_entry=False)
        features = Features.of(problem)
        if not features.kept.any():
            return fallback(problem, f"{name} has no covariate to learn from.")
        unpenalised = name == "CoxPHSurvivalAnalysis" and not np.any(last.alpha)
        if unpenalised and needs_penalty(problem):
            return fallback(problem, f"{name} has no finite fit with alpha=0.")
        _, stop, times = ranked(stays)
        outcome = np.empty(len(stays), dtype=[("event", bool), ("time", float)])
        outcome["event"], outcome["time"] = stays.event, stop
        estimator = estimators.seeded(self.estimator, seed % 2**32)
        report = Report([*problem.design.notes, *features.notes])
        frame = features.frame(stays.covariates, stays.entry)
        try:
            with reporting("scikit-survival", report):
                estimators.fit(estimator, frame, outcome, weights)
                curve = getattr(estimator, _PREDICT)(frame.iloc[:1])[0]
        except (ArithmeticError, ValueError, NotImplementedError) as error:
            if not _is_numerical(error):
                raise msi.DataError(
                    f"{name} cannot be fitted for {stays.role!r}. Check its options: {error}"
                ) from error
            reason = f"{name} could not be fitted ({first_sentence(error)})."
            return fallback(problem, reason, converged=False)
        # A preempted exit has an odd rank and no jump, so it can join the time after it.
        steps = times[(curve.x.astype(int) + 1) // 2 - 1]
        summary = pd.DataFrame({"stays": len(stays), "events": stays.event.sum()}, index=[name])
        curves = _Stepped(estimator, steps)
        return Adapted(features, curves, summary, notes=report.notes, converged=report.converged)


def _weights(last: Any, stays: msi.Stays) -> Floats | None:
    """The case weights, if they differ, for an estimator that makes full use of them."""
    from sksurv import ensemble

    if np.ptp(stays.weights) == 0:
        return None
    # These take sample_weight, but leave it out of their risk sets and their baseline hazard.
    boosting = (
        ensemble.GradientBoostingSurvivalAnalysis,
        ensemble.ComponentwiseGradientBoostingSurvivalAnalysis,
    )
    if isinstance(last, boosting) or "sample_weight" not in inspect.signature(last.fit).parameters:
        raise msi.DataError(
            f"{type(last).__name__} cannot take the cohort's case weights. Use a survival forest, "
            'or the learner "boosting" or "cox".'
        )
    return stays.weights / stays.weights.mean()


def _is_numerical(error: Exception) -> bool:
    """Whether the data defeated the solver, as against a mistake in the estimator's options."""
    return isinstance(error, ArithmeticError | np.linalg.LinAlgError) or "NaN" in str(error)


@attrs.frozen(eq=False)
class _Stepped:
    estimator: Any
    steps: Floats

    def __call__(self, features: pd.DataFrame, entry: Floats, times: Floats) -> Floats:
        with np.errstate(all="ignore"):
            survival = getattr(self.estimator, _PREDICT)(features, return_array=True)
            return steps_at(np.fmin(-np.log(survival), msi.CERTAIN), self.steps, entry, times)
