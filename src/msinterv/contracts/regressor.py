"""The contract for regressors: what a subject can expect, given what is known of them now."""

import abc
from collections.abc import Sequence

import pandas as pd

from msinterv._util.arrays import Floats, Ints


class Regression(abc.ABC):
    """A fitted regression."""

    @abc.abstractmethod
    def predict(self, covariates: pd.DataFrame) -> Floats:
        """`(subjects, times)`: the expected outcomes, from 0 to 1."""

    @property
    def notes(self) -> Sequence[str]:
        """Problems with this fit, in words. Each distinct note becomes a warning."""
        return ()


class Regressor(abc.ABC):
    """A way to fit the value regressions. An analysis fits hundreds, each on a few columns."""

    @abc.abstractmethod
    def fit(
        self, covariates: pd.DataFrame, outcomes: Floats, weights: Floats, groups: Ints, seed: int
    ) -> Regression:
        """Regress each column of `outcomes` on the covariates, for one subject or more.

        Parameters
        ----------
        covariates
            `(subjects, covariates)`: floats, and categoricals with the whole cohort's levels. After
            treatment they include `entry_time`, and in a rule's grace period `time_left`. Any of
            them may be constant, and there may be none.
        outcomes
            `(subjects, times)`: numbers from 0 to 1, seldom just those two.
        weights
            `(subjects,)`: positive.
        groups
            `(subjects,)`: the subject or cluster, to be kept whole in any split.
        seed
            The source of any randomness.
        """

    def check_covariates(self, names: Sequence[str]) -> None:  # noqa: B027
        """Raise `DataError` if the options name a column that is not among these."""

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        """For a report's methods: what it fits, and which of these covariates it uses."""
        return f"the regressor {type(self).__name__}", covariates

    @property
    def needs_cross_fitting(self) -> bool:
        """Whether the regressor is data-adaptive, so that cross-fitting should be the default."""
        return False
