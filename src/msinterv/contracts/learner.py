"""The contract for learners: stays in, hazards out."""

import abc
import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.collecting import collected_warnings
from msinterv._util.frames import rows_of

CERTAIN = 50.0
"""The jump in a cumulative hazard that stands for a step probability of 1."""


@attrs.frozen(eq=False, kw_only=True)
class Stays:
    """What one working model learns from: the stays in one state, and which end in its event.

    A stay is at risk from `entry` to `exit`, both included, so a subject who is treated and dies
    on one day is an ordinary row. The exception is a `preempted` stay. `start` and `stop` say
    the same in the `(start, stop]` convention of lifelines and R.

    When treatment comes last in a tie, the engine keeps to this by naming each interval for its
    start: an event that closes `(k, k + 1]` has the `exit` k. A learner need do nothing about it.

    Attributes
    ----------
    role
        The working model's name, such as "event_after_treatment".
    covariates
        `(stays, covariates)`: float columns, and categorical columns that carry the whole
        cohort's levels. It may have no columns.
    entry, exit
        `(stays,)`: times since baseline.
    event
        `(stays,)`: whether the stay ends in the transition being modelled.
    preempted
        `(stays,)`: whether the stay ends in an exit that the tie convention puts before this one,
        so that it is not at risk at `exit` itself.
    weights
        `(stays,)`: positive case weights.
    groups
        `(stays,)`: the subject or cluster. A learner that splits the data keeps a group whole.
    delayed_entry
        False if all the cohort's subjects enter the state at 0, as they do the initial state.
    resolution
        The smallest gap between two of the cohort's distinct times: 1 for whole days or months,
        and close to 0 for continuous times.
    split
        True if the stays are cut into rows, over each of which the covariates are constant.
        `entry` is then only where a row begins, and no hazard may depend on it. After treatment,
        the time of entry into the state is the covariate `entry_time`.
    everyone
        The `covariates` of all those about whom the fit will be asked, whether they are among
        these stays or not. None stands for these stays alone. It is there for a learner that takes
        a number as a category, and so needs the cohort's levels. Fit nothing to it.
    """

    role: str
    covariates: pd.DataFrame
    entry: Floats
    exit: Floats
    event: Bools
    preempted: Bools
    weights: Floats
    groups: Ints
    delayed_entry: bool
    resolution: float
    split: bool = False
    everyone: pd.DataFrame | None = attrs.field(default=None, repr=False)

    def __len__(self) -> int:
        return self.entry.size

    @property
    def start(self) -> Floats:
        """`(stays,)`: just before `entry`. It is negative for an entry at time 0."""
        return self.entry - self.resolution / 2

    @property
    def stop(self) -> Floats:
        """`(stays,)`: `exit`, or just before it if preempted. Equal to `start` if never at risk."""
        return self.exit - self.preempted * (self.resolution / 2)

    def take(self, rows: Ints | Bools) -> Self:
        """The stays in `rows`."""
        return attrs.evolve(
            self,
            covariates=self.covariates.iloc[rows].reset_index(drop=True),
            entry=self.entry[rows],
            exit=self.exit[rows],
            event=self.event[rows],
            preempted=self.preempted[rows],
            weights=self.weights[rows],
            groups=self.groups[rows],
        )


class Hazard(abc.ABC):
    """A fitted working model. It must be picklable, and safe to call from several threads."""

    @abc.abstractmethod
    def cumulative(self, covariates: pd.DataFrame, entry: Floats, times: Floats) -> Floats:
        """The hazard accumulated from `entry` to each time, both included.

        The probability of no event by a time is `exp(-cumulative)`.

        Parameters
        ----------
        covariates
            `(subjects, covariates)`, with the columns and levels seen in fitting.
        entry
            `(subjects,)`: when each subject enters the state, observed or hypothetical.
        times
            `(steps,)`: non-decreasing times since baseline.

        Returns
        -------
        `(subjects, steps)`: finite, non-decreasing along a row, and 0 before the row's entry.
        """

    def for_subjects(self, covariates: pd.DataFrame) -> Callable[[Floats, Floats], Floats]:
        """`cumulative` with the covariates fixed.

        The engine asks about the same subjects at many entry times. Override this to do the
        work that depends on the covariates alone just once.
        """
        return functools.partial(self.cumulative, covariates)

    def at_own_times(self, covariates: pd.DataFrame, times: Floats) -> Floats:
        """`(subjects,)`: `cumulative` from each subject's own time, `(subjects,)`, to the same.

        That is the hazard of one period or visit. Override this to answer for all the times at
        once.
        """
        found = np.empty(times.size)
        for time in pd.unique(times):
            rows = np.flatnonzero(times == time)
            curves = self.for_subjects(rows_of(covariates, rows))
            found[rows] = np.ravel(curves(times[rows], np.array([time])))
        return found

    def proportional(self, covariates: pd.DataFrame) -> tuple[Floats, Ints] | None:
        """If the hazards are proportional: each subject's relative risk, and a code for a stratum.

        Any two subjects of a stratum must have cumulative hazards in the ratio of their risks, from
        the same entry, whatever it is, to any time. This is only a shortcut: the engine then asks
        for the curves of one subject in each stratum.
        """
        return None

    @property
    def notes(self) -> Sequence[str]:
        """Problems with this fit, in words. Each note becomes a warning."""
        return ()

    @property
    def converged(self) -> bool:
        """Whether the fit met its convergence criterion."""
        return True

    def summary(self) -> pd.DataFrame:
        """A small table that describes the fit, such as its coefficients."""
        return pd.DataFrame()


class Learner(abc.ABC):
    """A way to fit a hazard."""

    @abc.abstractmethod
    def fit(self, stays: Stays, seed: int) -> Hazard:
        """Fit one working model, to stays with at least one event.

        The result may depend on nothing but the arguments, and the learner stays unchanged.
        """

    @property
    def handles_delayed_entry(self) -> bool:
        """Whether the learner can fit the states after the first."""
        return True

    @property
    def needs_cross_fitting(self) -> bool:
        """Whether the learner is data-adaptive, so that cross-fitting should be the default."""
        return False

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        """For a report's methods: what it fits, and which of these covariates it uses."""
        return f"the learner {type(self).__name__}", covariates

    @staticmethod
    def collected_warnings() -> contextlib.AbstractContextManager[list[Warning]]:
        """A list that takes this thread's warnings while another library fits, to make notes of.

        Fits run on threads, where `warnings.catch_warnings` would take and mute the others' too.
        """
        return collected_warnings()


@attrs.frozen
class ZeroHazard(Hazard):
    """The fit of a transition that nobody makes."""

    def cumulative(self, covariates: pd.DataFrame, entry: Floats, times: Floats) -> Floats:
        return np.zeros((entry.size, times.size))

    def proportional(self, covariates: pd.DataFrame) -> tuple[Floats, Ints]:
        return np.ones(len(covariates)), np.zeros(len(covariates), dtype=np.intp)


def design_matrix(covariates: pd.DataFrame) -> tuple[Floats, list[str]]:
    """Covariates as numbers, `(subjects, columns)`, with the columns' names.

    A categorical becomes an indicator for each level after the first, whichever levels these rows
    hold, so every fold and every transition gets the same encoding.
    """
    columns: list[Floats] = []
    names: list[str] = []
    for name, column in covariates.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = column.array.codes
            for code, level in enumerate(column.dtype.categories[1:], start=1):
                columns.append(codes == code)
                names.append(f"{name}[{level}]")
        else:
            columns.append(column.to_numpy())
            names.append(str(name))
    matrix = np.array(columns, dtype=float).reshape(len(names), len(covariates))
    return matrix.T, names
