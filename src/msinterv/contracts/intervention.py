"""The contract for interventions: a map from the observed law of the treatment time to another."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints


class Wording(NamedTuple):
    """How a description speaks of what is intervened on."""

    starts: str
    never_starts: str
    hazard: str
    none: str


OF_TREATMENT = Wording(
    "Treatment starts", "Treatment never starts", "The treatment hazard", "No treatment"
)
OF_A_MOVE = Wording("it happens", "it never happens", "its hazard", "none")


class Intervention(abc.ABC):
    """A change to when treatment starts. Only `transform` has to be written.

    In the paper's symbols it maps G, the probability of not yet being treated, to G̃.

    Add `grid_times` if it changes at certain times, `describe` for its name in reports,
    `has_influence_function` if it treats at an exact time, and `check_data` to refuse unsuitable
    data. The other members are optional, and their defaults are right for any `transform`.
    """

    @abc.abstractmethod
    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        """The probability of not yet being treated, under the intervention.

        Each row of the result is a survival curve that depends smoothly on the same row of
        `untreated`, and that drops only where that row drops.

        Parameters
        ----------
        untreated
            `(subjects, steps)`: `untreated[i, k]` is subject i's probability of not being treated
            by `times[k]`, if nothing else could end the stay.
        times
            `(steps,)`: from entry into the state, at 0, to the end of follow-up.
        covariates
            `(subjects, covariates)`.

        Returns
        -------
        `(subjects, steps)`.
        """

    def grid_times(self) -> Sequence[float]:
        """Times that the grid must contain, such as the ends of a window."""
        return ()

    def describe(self) -> str:
        """The intervention in plain words."""
        return self.phrased(OF_TREATMENT)

    def phrased(self, words: Wording) -> str:
        """A description that also suits a move other than the start of treatment."""
        return type(self).__name__ if type(self).__repr__ is object.__repr__ else repr(self)

    @property
    def has_influence_function(self) -> bool:
        """False if the intervention treats at times to which the data give no probability.

        It then gets a plug-in estimate with a bootstrap interval.
        """
        return True

    def check_data(
        self, treatment_times: Floats, follow_up: float, covariates: pd.DataFrame
    ) -> Sequence[str]:
        """Raise `DataError` if the data cannot speak to this intervention, or return cautions.

        Parameters
        ----------
        treatment_times
            `(subjects,)`: from entry into the state to treatment, and NaN for the untreated.
        follow_up
            The longest time from entry to the end of the cohort's follow-up that is open to
            every subject who matters. In the initial state it is the last follow-up time.
        covariates
            `(subjects, covariates)`.
        """
        return ()

    # No plugin needs what follows. The built-in interventions use it for speed, for diagnostics,
    # and to be combined with each other.

    def derivative(
        self, untreated: Floats, direction: Floats, times: Floats, covariates: pd.DataFrame
    ) -> Floats | None:
        """The derivative of `transform(untreated + ε·direction)` in ε at 0, `(subjects, steps)`.

        This is only a shortcut. With the default, None, the engine differentiates numerically.
        """
        return None

    def for_data(self, treatment_times: Floats, covariates: pd.DataFrame) -> "Intervention":
        """The same intervention, in a form that has an influence function if these data allow it.

        The arguments are those of `check_data`. `TreatAt` uses it where many start at its time.
        """
        return self

    def adherence(
        self, untreated: Floats, times: Floats, covariates: pd.DataFrame
    ) -> Floats | None:
        """`(subjects,)`: the paper's c*(L), the probability of following it without intervention.

        It is used only by the diagnostics. None means that it is not defined.
        """
        return None

    def leaves_alone(self, covariates: pd.DataFrame) -> Bools:
        """`(subjects,)`: who is not intervened on at all, and so needs no frailty correction."""
        return np.zeros(len(covariates), dtype=bool)

    @property
    def is_natural_course(self) -> bool:
        """Whether `transform` changes nothing. The engine then never calls it."""
        return False

    @property
    def never_treats(self) -> bool:
        """Whether `transform` always gives 1. The engine then never calls it."""
        return False

    def split_subjects(self, covariates: pd.DataFrame) -> Sequence[tuple["Intervention", Ints]]:
        """If it chooses among other interventions: each of them, with its subjects' positions."""
        return ()

    @property
    def prevents_stopping(self) -> bool:
        """Whether those who start are also kept on treatment, as under `Sustained`."""
        return False


def described(change: Intervention, words: Wording) -> str:
    """Its description in these words, unless it has a `describe` of its own."""
    own = type(change).describe is not Intervention.describe
    return change.describe() if own else change.phrased(words)
