"""A validated cohort."""

from collections.abc import Mapping
from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv._arrays import Floats, Ints
from msinterv.model import MultistateModel


@attrs.frozen(eq=False)
class Visits:
    """The stays in one state, in the order of the subjects. Each array is `(stays,)`.

    `target` is a position in `model.exits(state)`, or -1 for a stay that ends in censoring.
    """

    subject: Ints
    entry: Floats
    exit: Floats
    target: Ints


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Cohort:
    """Subjects' paths through a multistate model, with their baseline covariates.

    Attributes
    ----------
    model
        The states and transitions.
    covariates
        `(subjects, covariates)`: float and categorical columns with text names, indexed from 0.
    ids
        `(subjects,)`: the user's name for each subject.
    weights
        `(subjects,)`: positive case weights, all 1 if none were given.
    clusters
        `(subjects,)`: each subject's cluster as a code from 0, or None.
    notes
        What the user was warned of when the cohort was read.
    """

    model: MultistateModel
    _visits: Mapping[str, Visits]
    covariates: pd.DataFrame
    ids: pd.Index
    weights: Floats
    clusters: Ints | None = None
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.weights.size

    def _take(self, subjects: Ints) -> Self:
        """The cohort of these subjects, who may repeat."""
        visits = {}
        for state, old in self._visits.items():
            rows = np.searchsorted(old.subject, subjects)
            present = rows < old.subject.size
            present[present] = old.subject[rows[present]] == subjects[present]
            rows = rows[present]
            visits[state] = Visits(
                np.flatnonzero(present), old.entry[rows], old.exit[rows], old.target[rows]
            )
        return attrs.evolve(
            self,
            visits=visits,
            covariates=self.covariates.iloc[subjects].reset_index(drop=True),
            ids=self.ids[subjects],
            weights=self.weights[subjects],
            clusters=None if self.clusters is None else self.clusters[subjects],
        )
