"""The regression fitters of lifelines as learners."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.adapters._lifelines_options import (
    as_fitter,
    check_arguments,
    is_semiparametric,
)
from msinterv_learners.adapters._shared import (
    Adapted,
    Features,
    fallback,
    needs_penalty,
    ranked,
    steps_at,
)
from msinterv_learners.arrays import Floats
from msinterv_learners.columns import as_names, listed, used_by
from msinterv_learners.cox.coefficients import Coefficients
from msinterv_learners.cox.problem import CoxProblem
from msinterv_learners.library_warnings import Report, first_sentence, reporting_lifelines

_FALLS = (
    "The fitted cumulative hazard falls for some subjects. It is held level until it rises again."
)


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
        Further arguments of the fitter's `fit`, such as `{"ancillary": True}`. Among them,
        `formula` and `strata` name the cohort's covariates.

    Notes
    -----
    With the default `CoxPHFitter`, lifelines fits the coefficients and msinterv the baseline
    hazard, because lifelines' own ignores delayed entry. Parametric fitters take no strata, and see
    an event in the middle of its recorded day or month. `AalenAdditiveFitter` takes no delayed
    entry, and its cumulative hazard is held level where it would fall.

    If the fitter fails, gives a negative hazard, or meets separation without a `penalizer`, the
    bundled Cox model stands in for that fit, with a warning. lifelines is far slower than the
    bundled model, and quadratic in the cohort's size with delayed entry.
    """

    fitter: Any = attrs.field(default="CoxPHFitter", converter=as_fitter)
    formula: str | None = attrs.field(default=None, kw_only=True)
    fit_arguments: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True)

    def __attrs_post_init__(self) -> None:
        check_arguments(self.fitter, self.formula, self.fit_arguments)

    @property
    def handles_delayed_entry(self) -> bool:
        return "entry_col" in inspect.signature(self.fitter.fit).parameters

    @property
    def _terms(self) -> tuple[str | None, tuple[str, ...]]:
        """The formula and the strata, wherever they were given."""
        strata = as_names(self.fit_arguments.get("strata") or vars(self.fitter).get("strata"))
        return self.formula or self.fit_arguments.get("formula"), strata

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        formula, strata = self._terms
        return f"lifelines' {type(self.fitter).__name__}", [*used_by(formula, covariates), *strata]

    def fit(self, stays: msi.Stays, seed: int) -> msi.Hazard:
        from formulaic.errors import FormulaicError
        from lifelines.exceptions import ConvergenceError

        name = type(self.fitter).__name__
        if stays.delayed_entry and not self.handles_delayed_entry:
            raise msi.DataError(f"{name} cannot take the delayed entry of {stays.role!r}.")
        problem = CoxProblem.of(stays, *self._terms, from_entry=False)
        features = Features.of(problem)
        if problem.subjects < 2:
            return fallback(problem, f"{name} cannot be fitted to one subject.")
        if not np.any(getattr(self.fitter, "penalizer", 1)) and needs_penalty(problem):
            return fallback(problem, f"{name} has no finite fit without a penalizer.")
        try:
            if is_semiparametric(self.fitter):
                return self._semiparametric(problem, features)
            if self.handles_delayed_entry:
                return self._parametric(problem, features)
            return self._additive(problem, features)
        except (ConvergenceError, np.linalg.LinAlgError, ZeroDivisionError) as error:
            reason = f"{name} could not be fitted ({first_sentence(error)})."
            return fallback(problem, reason, converged=False)
        except msi.DataError:
            raise
        except (ValueError, TypeError, LookupError, AssertionError, FormulaicError) as error:
            raise msi.DataError(
                f"{name} cannot be fitted for {stays.role!r}, whose columns are "
                f"{listed(problem.design.names, 20)}. Check its options and fit_arguments. "
                f"lifelines says: {type(error).__name__}: {error}"
            ) from error

    def _fitted(
        self,
        problem: CoxProblem,
        features: Features,
        start: Floats,
        stop: Floats,
        report: Report,
    ) -> Any:
        """A fitted copy of the fitter. The stays that are never at risk are no part of its data."""
        from lifelines import CRCSplineFitter

        stays, fitter = problem.stays, copy.deepcopy(self.fitter)
        frame = features.frame(stays.covariates, stays.entry)
        arguments = {"weights_col": "_weight", **self.fit_arguments}
        # The design has applied these.
        arguments.pop("strata", None)
        if not self.formula:
            arguments.pop("formula", None)
        if isinstance(fitter, CRCSplineFitter):
            spline = {f"gamma{knot}_": "1" for knot in range(fitter.n_baseline_knots)}
            arguments.setdefault("regressors", {"beta_": list(frame), **spline})
        frame = frame.assign(_stop=stop, _event=stays.event, _weight=stays.weights)
        if stays.delayed_entry:
            frame["_start"], arguments["entry_col"] = start, "_start"
        if is_semiparametric(fitter):
            fitter.strata = "_stratum" if problem.strata.names else None
            if fitter.strata:
                frame["_stratum"] = problem.strata.codes(stays)
            fitter.penalizer = _of_kept(fitter.penalizer, features, stays.role)
        if stays.split:
            # lifelines applies its penalty once for each row.
            fitter.penalizer = fitter.penalizer * problem.subjects / (stop > start).sum()
        with reporting_lifelines(report):
            return fitter.fit(frame[stop > start], "_stop", "_event", **arguments)

    def _semiparametric(self, problem: CoxProblem, features: Features) -> msi.Hazard:
        """lifelines' coefficients with our baseline, because its own ignores delayed entry."""
        kept, report = features.kept, Report(list(features.notes))
        values, variances = np.zeros(kept.size), np.full(kept.size, np.nan)
        penalised = np.zeros_like(kept)
        if kept.any():
            start, stop, _ = ranked(problem.stays)
            fitter = self._fitted(problem, features, start, stop, report)
            values[kept] = fitter.params_[features.names] * problem.scale[kept]
            variances[kept] = (fitter.standard_errors_[features.names] * problem.scale[kept]) ** 2
            penalised[kept] = fitter.penalizer > 0
        fitted = Coefficients(values, variances.copy, penalised, report.notes, report.converged)
        return problem.hazard(fitted)

    def _parametric(self, problem: CoxProblem, features: Features) -> msi.Hazard:
        """A recorded time stands for the stretch up to the next, with an event in its middle.

        So events at time 0, and on the day of entry, have the positive exposure that they need.
        """
        stays, report = problem.stays, Report([*problem.design.notes, *features.notes])
        stop = stays.exit + stays.resolution * (~stays.preempted - stays.event / 2)
        frame = features.frame(stays.covariates, stays.entry)
        fitter = self._fitted(problem, features, stays.entry, stop, report)
        curves = _Smooth(fitter, stays.resolution)
        probe = curves.total(frame.iloc[:1000], np.quantile(stop, np.linspace(0.02, 1, 50)))
        if not np.isfinite(probe).all() or (np.diff(probe) < -1e-9).any():
            reason = f"{type(fitter).__name__} gave an infinite or negative hazard."
            return fallback(problem, reason, converged=report.converged)
        return Adapted(
            features, curves, _summary(fitter), notes=report.notes, converged=report.converged
        )

    def _additive(self, problem: CoxProblem, features: Features) -> msi.Hazard:
        stays, notes = problem.stays, [*problem.design.notes, *features.notes]
        start, stop, times = ranked(stays)
        # lifelines lets a stay leave the risk set only at an event time, so each is moved back to
        # the last one that it reaches. That leaves the true risk sets as they are.
        event_times = np.append(0.0, np.unique(stop[stays.event]))
        stop = event_times[event_times.searchsorted(stop, side="right") - 1]
        frame = features.frame(stays.covariates, stays.entry)
        fitter = self._fitted(problem, features, start, stop, Report(notes))
        probe = fitter.predict_cumulative_hazard(frame.iloc[:1000])
        notes += [_FALLS] * bool((np.diff(probe, axis=0, prepend=0) < -1e-9).any())
        steps = times[probe.index.to_numpy(dtype=int) // 2 - 1]
        if not steps.size:
            return fallback(problem, f"{type(fitter).__name__} has too few subjects to fit.")
        if steps[-1] < stays.exit[stays.event].max():
            notes.append(f"lifelines stops at time {steps[-1]:g}, so later events have no hazard.")
        return Adapted(features, _Stepped(fitter, steps), _summary(fitter), notes=notes)


def _of_kept(penalizer: Any, features: Features, role: str) -> Any:
    """A Cox model's penalty, of which an array loses the entries of the columns left out."""
    if not np.ndim(penalizer) or np.size(penalizer) in (1, features.kept.sum()):
        return np.asarray(penalizer, dtype=float) if np.ndim(penalizer) else penalizer
    if np.size(penalizer) != features.kept.size:
        raise msi.DataError(
            f"The penalizer has {np.size(penalizer)} values, but {role!r} has the columns "
            f"{listed(features.design.names, 20)}. Give one number, or one for each column. "
            "A formula without entry_time gives every working model the same columns."
        )
    return np.asarray(penalizer, dtype=float)[features.kept]


def _summary(fitter: Any) -> pd.DataFrame:
    with reporting_lifelines(Report()):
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
