"""The regression fitters of lifelines as learners."""

import copy
import inspect
from collections.abc import Mapping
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
from msinterv_learners.columns import as_names, nearest
from msinterv_learners.cox.coefficients import Coefficients
from msinterv_learners.cox.problem import CoxProblem
from msinterv_learners.subjects import count_subjects

_FALLS = (
    "The fitted cumulative hazard falls for some subjects. It is held level until it rises again."
)


def _fitter(choice: Any) -> Any:
    import lifelines
    from lifelines.fitters import ParametricRegressionFitter, RegressionFitter

    if isinstance(choice, str):
        known = {
            name: found
            for name, found in vars(lifelines).items()
            if inspect.isclass(found) and issubclass(found, RegressionFitter)
        }
        if choice not in known:
            raise msi.DataError(
                f"lifelines has no regression fitter {choice!r}. {nearest(choice, list(known))}"
            )
        try:
            choice = known[choice]()
        except (TypeError, AssertionError) as error:
            raise msi.DataError(f"{choice} needs options, so pass an instance: {error}") from None
    if not isinstance(choice, RegressionFitter) or isinstance(
        choice, lifelines.CoxTimeVaryingFitter
    ):
        raise msi.DataError(
            "fitter must be a lifelines regression fitter for baseline covariates, such as "
            f'"CoxPHFitter" or WeibullAFTFitter(), not {choice!r}.'
        )
    if vars(choice).get("strata") and not _is_semiparametric(choice):
        raise msi.DataError(
            "Strata work with CoxPHFitter's default baseline alone. Put the covariate in the "
            'formula, or use the learner "cox".'
        )
    choice = copy.deepcopy(choice)
    if isinstance(choice, ParametricRegressionFitter):
        # The columns come centred, and the generalised gamma has no intercept by default.
        choice.fit_intercept = True
    return choice


def _is_semiparametric(fitter: Any) -> bool:
    return vars(fitter).get("baseline_estimation_method") == "breslow"


@attrs.frozen(eq=False)
class Lifelines(msi.Learner):
    """A lifelines regression fitter, such as a Cox model with a spline baseline or a Weibull AFT.

    Parameters
    ----------
    fitter
        An unfitted regression fitter, or the name of its class.
    formula
        As for the bundled Cox learner. The fitter receives the columns, centred.
    fit_arguments
        Further arguments of the fitter's `fit`, such as `{"ancillary": True}`.
    """

    fitter: Any = attrs.field(default="CoxPHFitter", converter=_fitter)
    formula: str | None = attrs.field(default=None, kw_only=True)
    fit_arguments: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True)

    @property
    def handles_delayed_entry(self) -> bool:
        return "entry_col" in inspect.signature(self.fitter.fit).parameters

    def fit(self, stays: msi.Stays, seed: int) -> msi.Hazard:
        from lifelines.exceptions import ConvergenceError

        name = type(self.fitter).__name__
        if stays.delayed_entry and not self.handles_delayed_entry:
            raise msi.DataError(f"{name} cannot take the delayed entry of {stays.role!r}.")
        strata = as_names(vars(self.fitter).get("strata"))
        problem = CoxProblem.of(stays, self.formula, strata, from_entry=False)
        features = Features.of(problem)
        if problem.subjects < 2:
            return fallback(problem, f"{name} cannot be fitted to one subject.")
        if not np.any(getattr(self.fitter, "penalizer", 1)) and needs_penalty(problem):
            return fallback(problem, f"{name} has no finite fit without a penalizer.")
        try:
            if _is_semiparametric(self.fitter):
                return self._semiparametric(problem, features)
            if self.handles_delayed_entry:
                return self._parametric(problem, features)
            return self._additive(problem, features)
        except (ConvergenceError, np.linalg.LinAlgError, ZeroDivisionError) as error:
            return fallback(problem, f"{name} could not be fitted ({first_sentence(error)}).")

    def _fitted(
        self, stays: msi.Stays, frame: pd.DataFrame, start: Floats, stop: Floats, notes: list[str]
    ) -> Any:
        """A fitted copy of the fitter. The stays that are never at risk are no part of its data."""
        frame = frame.assign(_stop=stop, _event=stays.event, _weight=stays.weights)
        arguments = {"weights_col": "_weight", **self.fit_arguments}
        if stays.delayed_entry:
            frame["_start"], arguments["entry_col"] = start, "_start"
        fitter = copy.deepcopy(self.fitter)
        if stays.split:
            # lifelines applies its penalty once for each row.
            fitter.penalizer = fitter.penalizer * count_subjects(stays) / (stop > start).sum()
        if _is_semiparametric(fitter):
            fitter.strata = "_stratum" if "_stratum" in frame else None
        with warnings_as_notes("lifelines", notes):
            return fitter.fit(frame[stop > start], "_stop", "_event", **arguments)

    def _semiparametric(self, problem: CoxProblem, features: Features) -> msi.Hazard:
        """lifelines' coefficients with our baseline, because its own ignores delayed entry."""
        stays, kept, notes = problem.stays, features.kept, list(features.notes)
        values, variances = np.zeros(kept.size), np.full(kept.size, np.nan)
        if kept.any():
            frame = features.frame(stays.covariates, stays.entry)
            names = list(frame.columns)
            if problem.strata.names:
                frame["_stratum"] = problem.strata.codes(stays)
            start, stop, _ = ranked(stays)
            fitter = self._fitted(stays, frame, start, stop, notes)
            values[kept] = fitter.params_[names] * problem.scale[kept]
            variances[kept] = (fitter.standard_errors_[names] * problem.scale[kept]) ** 2
        penalised = kept & bool(np.any(self.fitter.penalizer))
        return problem.hazard(Coefficients(values, variances, penalised, notes, True))

    def _parametric(self, problem: CoxProblem, features: Features) -> msi.Hazard:
        """A recorded time stands for the stretch up to the next, with an event in its middle.

        So events at time 0, and on the day of entry, have the positive exposure that they need.
        """
        stays, notes = problem.stays, [*problem.design.notes, *features.notes]
        stop = stays.exit + stays.resolution * (~stays.preempted - stays.event / 2)
        frame = features.frame(stays.covariates, stays.entry)
        fitter = self._fitted(stays, frame, stays.entry, stop, notes)
        curves = _Smooth(fitter, stays.resolution)
        probe = curves.total(frame.iloc[:1000], np.quantile(stop, np.linspace(0.02, 1, 50)))
        if not np.isfinite(probe).all() or (np.diff(probe) < -1e-9).any():
            return fallback(
                problem, f"{type(fitter).__name__} gave an infinite or negative hazard."
            )
        return Adapted(features, curves, _summary(fitter), notes=notes)

    def _additive(self, problem: CoxProblem, features: Features) -> msi.Hazard:
        stays, notes = problem.stays, [*problem.design.notes, *features.notes]
        start, stop, times = ranked(stays)
        # lifelines lets a stay leave the risk set only at an event time, so each is moved back to
        # the last one that it reaches. That leaves the true risk sets as they are.
        event_times = np.append(0.0, np.unique(stop[stays.event]))
        stop = event_times[event_times.searchsorted(stop, side="right") - 1]
        frame = features.frame(stays.covariates, stays.entry)
        fitter = self._fitted(stays, frame, start, stop, notes)
        probe = fitter.predict_cumulative_hazard(frame.iloc[:1000])
        notes += [_FALLS] * bool((np.diff(probe, axis=0, prepend=0) < -1e-9).any())
        steps = times[probe.index.to_numpy(dtype=int) // 2 - 1]
        if not steps.size:
            return fallback(problem, f"{type(fitter).__name__} has too few stays to fit.")
        if steps[-1] < stays.exit[stays.event].max():
            notes.append(f"lifelines stops at time {steps[-1]:g}, so later events have no hazard.")
        return Adapted(features, _Stepped(fitter, steps), _summary(fitter), notes=notes)


def _summary(fitter: Any) -> pd.DataFrame:
    with warnings_as_notes("lifelines", []):
        table = fitter.summary
    names = {"coef": "coefficient", "se(coef)": "se"}
    return table[list(names)].rename(columns=names) if "coef" in table else table


@attrs.frozen(eq=False)
class _Smooth:
    fitter: Any
    resolution: float

    def total(self, features: pd.DataFrame, times: Floats) -> Floats:
        """`(subjects, times)`: the hazard accumulated since baseline."""
        total = np.zeros((len(features), times.size))
        with np.errstate(all="ignore"):
            found = self.fitter.predict_cumulative_hazard(features, times=times[times > 0])
        total[:, times > 0] = found.to_numpy().T
        return total

    def __call__(self, features: pd.DataFrame, entry: Floats, times: Floats) -> Floats:
        entries, position = np.unique(entry, return_inverse=True)
        total = self.total(features, np.append(times + self.resolution, entries))
        total = np.nan_to_num(total, nan=1e300, posinf=1e300)
        before = total[np.arange(entry.size), times.size + position]
        gained = np.maximum(total[:, : times.size] - before[:, None], 0.0)
        return np.maximum.accumulate(gained * (times >= entry[:, None]), axis=1)


@attrs.frozen(eq=False)
class _Stepped:
    fitter: Any
    steps: Floats

    def __call__(self, features: pd.DataFrame, entry: Floats, times: Floats) -> Floats:
        curves = self.fitter.predict_cumulative_hazard(features).to_numpy().T
        # Aalen's increments, like Nelson-Aalen's, are step probabilities.
        chances = np.diff(np.maximum.accumulate(np.maximum(curves, 0.0), axis=1), prepend=0.0)
        with np.errstate(divide="ignore"):
            jumps = np.minimum(-np.log1p(-np.minimum(chances, 1.0)), msi.CERTAIN)
        return steps_at(jumps.cumsum(axis=1), self.steps, entry, times)
