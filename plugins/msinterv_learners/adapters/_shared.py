"""What the adapters have in common."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Self

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Bools, Floats
from msinterv_learners.cox.coefficients import screen
from msinterv_learners.cox.problem import CoxProblem
from msinterv_learners.design import Design
from msinterv_learners.fitted import Fitted

_CHUNK = 256

# Python's warning filters are global, so fits that record warnings must take turns.
_recording = threading.RLock()


@contextlib.contextmanager
def warnings_as_notes(library: str, notes: list[str]) -> Iterator[None]:
    """Add the library's warnings about convergence to `notes`.

    Its others are about its own standard errors or its optimiser's trial steps, neither of which
    reaches an estimate.
    """
    with _recording, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for each in caught:
        if each.category.__name__ == "ConvergenceWarning":
            note = f"{library} warns: {first_sentence(each.message)}."
            notes += [note] * (note not in notes)


def first_sentence(message: object) -> str:
    return " ".join(str(message).split()).partition(". ")[0].removesuffix(".")


def needs_penalty(problem: CoxProblem) -> bool:
    """Whether the events are separated or too few, where other solvers run off or fail."""
    return bool(problem.solve(0.0).penalised.any())


def fallback(problem: CoxProblem, reason: str) -> msi.Hazard:
    """The bundled Cox fit, with a note that says why it stands in."""
    fitted = problem.solve(0.0)
    note = f"{reason} The bundled Cox model is used instead."
    return problem.hazard(attrs.evolve(fitted, notes=[note, *fitted.notes]))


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

    _design: Design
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

    def frame(self, covariates: pd.DataFrame, entry: Floats) -> pd.DataFrame:
        matrix = self._design.matrix(covariates, entry) - self._center[:, None]
        names = [name for name, kept in zip(self._design.names, self.kept, strict=True) if kept]
        return pd.DataFrame(matrix[self.kept].T, columns=names)


@attrs.frozen(eq=False, repr=False)
class Adapted(Fitted):
    """Another library's fit.

    `curves` takes the features, the entries and the times of a few subjects at once, because
    a library may hold every event time for each of them.
    """

    _features: Features
    _curves: Callable[[pd.DataFrame, Floats, Floats], Floats]
    _summary: pd.DataFrame

    def cumulative(self, covariates: pd.DataFrame, entry: Floats, times: Floats) -> Floats:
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
