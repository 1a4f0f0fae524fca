"""What the adapters have in common."""

import functools
from collections.abc import Callable
from typing import Self

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Bools, Curves, Floats
from msinterv_learners.cox.coefficients import screen
from msinterv_learners.cox.problem import CoxProblem
from msinterv_learners.design.for_hazards import HazardDesign
from msinterv_learners.fitted import Fitted

_CHUNK = 256


def needs_penalty(problem: CoxProblem) -> bool:
    """Whether the events are separated or too few, where other solvers run off or fail."""
    return bool(problem.solve(0.0).penalised.any())


def fallback(problem: CoxProblem, reason: str, *, converged: bool = True) -> msi.Hazard:
    """The bundled Cox fit, with a note that says why it stands in.

    It counts as not `converged` if it stands in for a fit that was tried and failed.
    """
    fitted = problem.solve(0.0)
    note = f"{reason} The bundled Cox model is used instead."
    notes, converged = [note, *fitted.notes], converged and fitted.converged
    return problem.hazard(attrs.evolve(fitted, notes=notes, converged=converged))


def ranked(stays: msi.Stays) -> tuple[Floats, Floats, Floats]:
    """The stays as `(start, stop]` in positive whole numbers, for a fit that uses order alone.

    The third array holds the distinct times. The k-th of them, from 0, has become 2k + 2.
    """
    times, rank = np.unique(np.append(stays.entry, stays.exit), return_inverse=True)
    entry, ended = np.split(2.0 * rank + 2, 2)
    return entry - 1, ended - stays.preempted, times


@attrs.frozen(eq=False)
class Features:
    """The design's useful columns, centred so that a huge covariate cannot overflow."""

    design: HazardDesign
    _center: Floats
    kept: Bools
    notes: list[str]

    @classmethod
    def of(cls, problem: CoxProblem) -> Self:
        return cls(
            problem.design,
            problem.center,
            *screen(problem.likelihood(), problem.design.names, problem.subjects),
        )

    @property
    def names(self) -> list[str]:
        return [name for name, kept in zip(self.design.names, self.kept, strict=True) if kept]

    def frame(self, covariates: pd.DataFrame, entry: Floats) -> pd.DataFrame:
        matrix = self.design.matrix(covariates, entry) - self._center[:, None]
        return pd.DataFrame(matrix[self.kept].T, columns=self.names)


@attrs.frozen(eq=False, repr=False)
class Adapted(Fitted):
    """Another library's fit.

    `curves` takes the features, the entries and the times of a few subjects at once, because
    a library may hold every event time for each of them.
    """

    _features: Features
    _curves: Callable[[pd.DataFrame, Floats, Floats], Floats]
    _summary: pd.DataFrame

    def for_subjects(self, covariates: pd.DataFrame) -> Curves:
        return functools.partial(self._predict, covariates)

    def _predict(self, covariates: pd.DataFrame, entry: Floats, times: Floats) -> Floats:
        found = np.zeros((entry.size, times.size))
        features = self._features.frame(covariates, entry)
        for start in range(0, entry.size if times.size else 0, _CHUNK):
            rows = slice(start, start + _CHUNK)
            found[rows] = self._curves(features.iloc[rows], entry[rows], times)
        return found

    def summary(self) -> pd.DataFrame:
        return self._summary

    def __repr__(self) -> str:
        return f"Adapted hazard\n{self._summary}"


def steps_at(curves: Floats, steps: Floats, entry: Floats, times: Floats) -> Floats:
    """From each entry to each time, of `(subjects, steps)` cumulative hazards that never fall."""
    total = np.maximum.accumulate(np.column_stack([np.zeros(entry.size), curves]), axis=1)
    before = total[np.arange(entry.size), steps.searchsorted(entry)]
    return np.maximum(total[:, steps.searchsorted(times, side="right")] - before[:, None], 0.0)
