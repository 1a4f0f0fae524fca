"""From covariates and entry times to the columns of a regression."""

from collections.abc import Callable, Sequence
from typing import Protocol, Self

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Bools, Floats
from msinterv_learners.columns import ENTRY, listed, require
from msinterv_learners.spelling import advising
from msinterv_learners.subjects import has_entry_time, subject_shares


class Design(Protocol):
    """An encoding that was learnt from some stays."""

    @property
    def names(self) -> Sequence[str]: ...

    @property
    def notes(self) -> Sequence[str]: ...

    @property
    def is_additive_in_entry(self) -> bool:
        """Whether no column depends on both the entry time and a covariate."""

    def matrix(self, covariates: pd.DataFrame, entry: Floats) -> Floats:
        """`(columns, subjects)`."""

    def linear(
        self, covariates: pd.DataFrame, center: Floats, coefficients: Floats
    ) -> Callable[[Floats], Floats]:
        """From the entry times to `coefficients @ (matrix - center)`, `(subjects,)`."""


@attrs.frozen(eq=False)
class _Levels:
    """`table` is `(columns, levels)`: indicators, and their means for a level with no stays."""

    table: Floats
    names: list[str]
    unseen: list[object]

    @classmethod
    def of(cls, name: str, column: pd.Categorical, weights: Floats) -> Self:
        levels = column.categories.tolist()
        shares = np.bincount(column.codes, weights, len(levels)) / weights.sum()
        seen: Bools = shares > 0
        coded = np.flatnonzero(seen)[1:]
        table = np.where(seen, coded[:, None] == np.arange(len(levels)), shares[coded, None])
        names = [f"{name}[{levels[code]}]" for code in coded]
        return cls(table, names, [levels[code] for code in np.flatnonzero(~seen)])


@attrs.frozen(eq=False)
class MainEffects:
    """Every covariate but the `excluded`, and the entry time where there is one."""

    _covariates: dict[str, _Levels | None]
    _with_entry: bool
    names: list[str]
    notes: list[str]
    is_additive_in_entry = True

    @classmethod
    def of(cls, stays: msi.Stays, excluded: Sequence[str] = ()) -> Self:
        covariates: dict[str, _Levels | None] = {}
        names: list[str] = []
        notes = []
        if stays.split and not has_entry_time(stays):
            # Where it is 0 for everyone, nobody expects this term or a note on it.
            excluded = [*excluded, ENTRY]
        for name, column in stays.covariates.items():
            if name in excluded:
                continue
            levels = None
            if isinstance(column.dtype, pd.CategoricalDtype):
                levels = _Levels.of(name, column.array, stays.weights * subject_shares(stays))
                if levels.unseen:
                    notes.append(
                        f"No subject in this fit has {name!r} equal to {listed(levels.unseen)}. "
                        "Such subjects get the average effect of the other levels."
                    )
                elif not levels.names:
                    notes.append(f"Left out as constant: {name!r}.")
            covariates[name] = levels
            names += [name] if levels is None else levels.names
        # Split rows have the entry time among their covariates.
        with_entry = stays.delayed_entry and not stays.split and ENTRY not in excluded
        require([ENTRY] * with_entry, stays, "The design")
        return cls(covariates, with_entry, names + [ENTRY] * with_entry, notes)

    def matrix(self, covariates: pd.DataFrame, entry: Floats) -> Floats:
        matrix = np.empty((len(self.names), entry.size))
        row = 0
        for name, levels in self._covariates.items():
            column = covariates[name]
            rows = (
                column.to_numpy()[None] if levels is None else levels.table[:, column.array.codes]
            )
            matrix[row : row + len(rows)] = rows
            row += len(rows)
        matrix[row:] = entry
        return matrix

    def linear(
        self, covariates: pd.DataFrame, center: Floats, coefficients: Floats
    ) -> Callable[[Floats], Floats]:
        origin, slope = (center[-1], coefficients[-1]) if self._with_entry else (0.0, 0.0)
        matrix = self.matrix(covariates, np.full(len(covariates), origin))
        fixed = coefficients @ (matrix - center[:, None])
        return lambda entry: fixed + slope * (entry - origin) if slope else fixed


def design_of(stays: msi.Stays, formula: str | None, excluded: Sequence[str] = ()) -> Design:
    """The formula's encoding, or without one the main effects."""
    if formula is None:
        return MainEffects.of(stays, excluded)
    from msinterv_learners.formula import Formula

    with advising(formula, stays.covariates):
        return Formula.of(formula, stays)
