"""The estimators of scikit-survival as learners."""

import inspect
from typing import Any

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.adapters._shared import (
    Adapted,
    Features,
    fallback,
    first_sentence,
    needs_penalty,
    ranked,
    steps_at,
    warnings_as_notes,
)
from msinterv_learners.arrays import Floats
from msinterv_learners.columns import nearest
from msinterv_learners.cox.problem import CoxProblem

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
    if "fit_baseline_model" in choice.get_params():
        choice.set_params(fit_baseline_model=True)
    return choice


def _last_step(estimator: Any) -> tuple[str, Any]:
    """The prefix of a pipeline's last step, and that step."""
    if not hasattr(estimator, "steps"):
        return "", estimator
    name, last = estimator.steps[-1]
    return f"{name}__", last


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
    """

    estimator: Any = attrs.field(default="RandomSurvivalForest", converter=_estimator)
    formula: str | None = attrs.field(default=None, kw_only=True)

    @property
    def handles_delayed_entry(self) -> bool:
        return False

    @property
    def needs_cross_fitting(self) -> bool:
        return type(self.estimator).__name__ != "CoxPHSurvivalAnalysis"

    def fit(self, stays: msi.Stays, seed: int) -> msi.Hazard:
        last = _last_step(self.estimator)[1]
        name = type(last).__name__
        if stays.delayed_entry:
            raise msi.DataError(f"{name} cannot take the delayed entry of {stays.role!r}.")
        arguments = self._weight_argument(stays)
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
        estimator, notes = self._seeded(seed), [*problem.design.notes, *features.notes]
        frame = features.frame(stays.covariates, stays.entry)
        try:
            with warnings_as_notes("scikit-survival", notes):
                estimator.fit(frame, outcome, **arguments)
                curve = getattr(estimator, _PREDICT)(frame.iloc[:1])[0]
        except (ArithmeticError, ValueError) as error:
            if not _is_numerical(error):
                raise
            return fallback(problem, f"{name} could not be fitted ({first_sentence(error)}).")
        # A preempted exit has an odd rank and no jump, so it can join the time after it.
        steps = times[(curve.x.astype(int) + 1) // 2 - 1]
        summary = pd.DataFrame({"stays": len(stays), "events": stays.event.sum()}, index=[name])
        return Adapted(features, _Stepped(estimator, steps), summary, notes=notes)

    def _seeded(self, seed: int) -> Any:
        from sklearn.base import clone

        unset = [
            key
            for key, value in self.estimator.get_params().items()
            if key.endswith("random_state") and value is None
        ]
        return clone(self.estimator).set_params(**dict.fromkeys(unset, seed % 2**32))

    def _weight_argument(self, stays: msi.Stays) -> dict[str, Floats]:
        if np.ptp(stays.weights) == 0:
            return {}
        prefix, last = _last_step(self.estimator)
        if "sample_weight" not in inspect.signature(last.fit).parameters:
            raise msi.DataError(
                f"{type(last).__name__} cannot take the cohort's case weights. Use a forest or "
                'gradient boosting, or the learner "cox".'
            )
        return {f"{prefix}sample_weight": stays.weights / stays.weights.mean()}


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
