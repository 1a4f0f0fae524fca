"""Strata: the combinations of values that a fit has seen."""

import math
from typing import Self

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.columns import ENTRY, TIME_TOLERANCE, listed, require
from msinterv_learners.subjects import count_subjects, entry_times, has_entry_time


def _numbers(column: pd.Series) -> Floats:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes.astype(float)
    return column.to_numpy(dtype=float)


@attrs.frozen(eq=False)
class _Split:
    """One variable's division of the strata that the variables before it have made."""

    name: str
    values: Floats
    keys: Ints

    def codes(self, parents: Ints, numbers: Floats) -> Ints:
        slack = TIME_TOLERANCE * np.abs(numbers) if self.name == ENTRY else 0.0
        level = np.minimum(self.values.searchsorted(numbers - slack), self.values.size - 1)
        keys = parents * self.values.size + level
        codes = np.minimum(self.keys.searchsorted(keys), self.keys.size - 1)
        seen = (np.abs(self.values[level] - numbers) <= slack) & (self.keys[codes] == keys)
        return np.where(seen, codes, -1)


@attrs.frozen(eq=False)
class Strata:
    """A coding of subjects as strata from 0, with -1 for a stratum that the fit has not seen."""

    _splits: tuple[_Split, ...] = ()

    @classmethod
    def of(cls, names: tuple[str, ...], stays: msi.Stays) -> Self:
        """The strata among `stays`. The entry time comes last, and is left out where it is 0."""
        require(names, stays, "strata=")
        splits = []
        codes = np.zeros(len(stays), dtype=np.intp)
        for name in sorted(names, key=lambda name: name == ENTRY):
            if name != ENTRY or has_entry_time(stays):
                numbers = entry_times(stays) if name == ENTRY else _numbers(stays.covariates[name])
                values, level = np.unique(numbers, return_inverse=True)
                keys, codes = np.unique(codes * values.size + level, return_inverse=True)
                splits.append(_Split(name, values, keys))
        return cls(tuple(splits))

    @property
    def names(self) -> list[str]:
        return [split.name for split in self._splits]

    @property
    def size(self) -> int:
        return self._splits[-1].keys.size if self._splits else 1

    def coarser(self) -> "Strata":
        """Where an unseen stratum turns: to the strata without entry time, and then to none."""
        return Strata(self._splits[:-1] if ENTRY in self.names else ())

    def by_covariates(self, covariates: pd.DataFrame) -> Ints:
        """`(subjects,)`: the part of the coding that does not depend on the entry time."""
        codes = np.zeros(len(covariates), dtype=np.intp)
        for split in self._splits:
            if split.name != ENTRY:
                codes = split.codes(codes, _numbers(covariates[split.name]))
        return codes

    def with_entry(self, codes: Ints, entry: Floats) -> Ints:
        """`(subjects,)`: the strata, from the result of `by_covariates`."""
        return self._splits[-1].codes(codes, entry) if ENTRY in self.names else codes

    def codes(self, stays: msi.Stays) -> Ints | None:
        """`(stays,)`: the strata, or None if there are no stratifying variables."""
        if not self._splits:
            return None
        return self.with_entry(self.by_covariates(stays.covariates), entry_times(stays))

    def labels(self, stays: msi.Stays) -> list[str]:
        """Each stratum in words."""
        labels = [""]
        for split in self._splits:
            levels = [f"{value:.12g}" for value in split.values]
            dtype = None if split.name == ENTRY else stays.covariates[split.name].dtype
            if isinstance(dtype, pd.CategoricalDtype):
                levels = list(dtype.categories[split.values.astype(int)])
            pairs = (divmod(key, len(levels)) for key in split.keys.tolist())
            labels = [f"{labels[parent]}, {split.name}={levels[level]}" for parent, level in pairs]
        return [label.removeprefix(", ") or "all" for label in labels]

    def have_gaps(self, stays: msi.Stays) -> bool:
        """Whether some combination of the cohort's levels has no stays."""
        splits = [split for split in self._splits if split.name != ENTRY]
        dtypes = [stays.covariates[split.name].dtype for split in splits]
        possible = math.prod(
            len(getattr(dtype, "categories", split.values))
            for dtype, split in zip(dtypes, splits, strict=True)
        )
        if not splits or splits[-1].keys.size < possible:
            return bool(splits)
        return stays.everyone is not None and bool((self.by_covariates(stays.everyone) < 0).any())

    def unseen_rule(self) -> str:
        names = listed([name for name in self.names if name != ENTRY])
        return (
            f"Some strata of {names} have no subjects in this fit. Those in them get the hazard "
            "of all strata pooled."
        )

    def notes(self, stays: msi.Stays) -> list[str]:
        """What the user must be told of these strata."""
        notes = [self.unseen_rule()] if self.have_gaps(stays) else []
        if self.size > 10 and self.size > (subjects := count_subjects(stays)) / 2:
            notes.append(
                f"Stratifying by {listed(self.names)} makes {self.size} strata of {subjects} "
                "subjects, too few in each to estimate a hazard. Group the values first."
            )
        return notes
