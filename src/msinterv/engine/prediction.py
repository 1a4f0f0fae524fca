"""Asking the fitted hazards about a block of subjects."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv.contracts.learner import Hazard, Stays
from msinterv.contracts.model import MultistateModel, Transition
from msinterv.errors import PluginError

Hazards: TypeAlias = Mapping[Transition, Hazard]


def from_zero(curves: Callable[[Floats, Floats], Floats], entry: Floats, times: Floats) -> Floats:
    """`curves(entry, times)`, and 0 at the negative times, about which no learner is asked."""
    if not times.size or times[0] >= 0:
        return np.asarray(curves(entry, times), dtype=float)
    hazard = np.asarray(curves(entry, times.clip(0)), dtype=float)
    return hazard * (times >= 0) if hazard.shape[-1:] == times.shape else hazard


class Predictor:
    """The working models' cumulative hazards for one set of subjects, checked as they come."""

    def __init__(self, model: MultistateModel, hazards: Hazards, covariates: pd.DataFrame) -> None:
        self._model, self._hazards, self._covariates = model, hazards, covariates
        self._bound: dict[Transition, Callable[[Floats, Floats], Floats]] = {}

    def __call__(self, move: Transition, entry: Floats, times: Floats) -> Floats:
        if not times.size:
            return np.zeros((entry.size, 0))
        if move not in self._bound:
            role = self._model.role(*move)
            self._bound[move] = checked_curves(self._hazards[move], role, self._covariates)
        return self._bound[move](entry, times)


def checked_curves(
    fit: Hazard, role: str, covariates: pd.DataFrame
) -> Callable[[Floats, Floats], Floats]:
    """`fit.for_subjects`, with the shape of each answer checked, and the values of the first."""
    curves, first = fit.for_subjects(covariates), [True]

    def checked(entry: Floats, times: Floats) -> Floats:
        hazard = from_zero(curves, entry, times)
        if hazard.shape != (entry.size, times.size):
            problem = f"has the shape {hazard.shape}, not {(entry.size, times.size)}"
        else:
            problem = _fault(hazard[:16], entry[:16], times) if first and first.pop() else ""
        if problem:
            source = fit
            if isinstance(inner := getattr(source, "fitted", None), Hazard):
                source = inner
            raise PluginError(
                f"The cumulative hazard from {type(source).__name__}, the working model {role!r}, "
                f"{problem}. Test the learner with msinterv.testing.check_learner."
            )
        return hazard

    return checked


def check_ignores_row_start(fit: Hazard, rows: Stays) -> None:
    """Refuse a fit to split rows that takes a row's start for the time of entry into the state."""
    some = np.flatnonzero(rows.event)
    some = some[rows.entry[some].argsort()[:8]]
    entry, last = rows.entry[some], rows.exit[rows.event].max()
    times = np.linspace(entry.max(), last, 5)
    curves = checked_curves(fit, rows.role, rows.covariates.take(some).reset_index(drop=True))
    early, late = (curves(each, times[2:]) for each in (entry, np.full_like(entry, times[1])))
    if not np.allclose(np.diff(early), np.diff(late), rtol=1e-5, atol=1e-9 * early.max()):
        raise PluginError(
            f"The hazard from {type(fit).__name__}, the working model {rows.role!r}, depends on "
            "where a row begins. Where `stays.split`, a learner must take the time of entry into "
            "the state from the covariate `entry_time`, and never from `entry`. Test it with "
            "msinterv.testing.check_learner(learner, split=True)."
        )


def _fault(hazard: Floats, entry: Floats, times: Floats) -> str:
    if not np.isfinite(hazard).all():
        return "is missing or infinite"
    if (np.diff(hazard, prepend=0.0) < -1e-9 * (1 + np.abs(hazard))).any():
        return "decreases"
    if (hazard[times < entry[:, None]] > 1e-12).any():
        return "is above 0 before the subject enters the state"
    return ""
