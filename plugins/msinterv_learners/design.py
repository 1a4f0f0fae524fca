"""From covariates and entry times to the columns of a regression."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, Self

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners import indicators
from msinterv_learners.arrays import Bools, Floats, Ints
from msinterv_learners.columns import ENTRY, listed, require
from msinterv_learners.indicators import Indicators, other_rows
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

    def compact(self, covariates: pd.DataFrame, entry: Floats) -> tuple[Floats, list[Indicators]]:
        """For the fit's own stays: `matrix` without the many-level categories, and those."""

    def linear(
        self, covariates: pd.DataFrame, center: Floats, coefficients: Floats
    ) -> Callable[[Floats], Floats]:
        """From the entry times to `coefficients @ (matrix - center)`, `(subjects,)`."""


@attrs.frozen(eq=False)
class _Levels:
    """A category's indicators, which take their means for a level with no stays.

    Attributes
    ----------
    codes
        `(levels,)`: each level's indicator from 1, or 0 for the reference and -1 for the unseen.
    means
        `(indicators,)`.
    """

    codes: Ints
    means: Floats
    names: list[str]
    unseen: list[object]

    @classmethod
    def of(cls, name: str, column: pd.Categorical, weights: Floats) -> Self:
        levels = column.categories.tolist()
        shares = np.bincount(column.codes, weights, len(levels)) / weights.sum()
        seen: Bools = shares > 0
        coded = np.flatnonzero(seen)[1:]
        names = [f"{name}[{levels[code]}]" for code in coded]
        unseen = [levels[code] for code in np.flatnonzero(~seen)]
        return cls(np.where(seen, seen.cumsum() - 1, -1), shares[coded], names, unseen)

    def matrix(self, column: pd.Series) -> Floats:
        """`(indicators, subjects)`."""
        codes = self.codes[column.array.codes]
        own = np.arange(1, self.means.size + 1)[:, None] == codes
        return np.where(codes < 0, self.means[:, None], own)

    def centred(self, column: pd.Series, center: Floats, coefficients: Floats) -> Floats:
        """`(subjects,)`: `coefficients @ (matrix - center)`, by lookup."""
        effects = np.concatenate([[0.0], coefficients, [coefficients @ self.means]])
        return (effects - coefficients @ center)[self.codes[column.array.codes]]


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

    def _terms(self) -> Iterator[tuple[str, _Levels | None, Ints]]:
        """Each covariate, with its levels and its rows among the columns."""
        first = 0
        for name, levels in self._covariates.items():
            size = 1 if levels is None else len(levels.names)
            yield name, levels, np.arange(first, first + size)
            first += size

    def _written(self, covariates: pd.DataFrame, entry: Floats, without: list[Ints]) -> Floats:
        """The matrix without the rows of some categories."""
        wanted = other_rows(len(self.names), without)
        matrix, row = np.empty((wanted.size, entry.size)), 0
        for name, levels, rows in self._terms():
            if rows.size and rows[0] in wanted:
                column = covariates[name]
                values = column.to_numpy() if levels is None else levels.matrix(column)
                matrix[row : row + rows.size] = values
                row += rows.size
        matrix[row:] = entry
        return matrix

    def matrix(self, covariates: pd.DataFrame, entry: Floats) -> Floats:
        return self._written(covariates, entry, [])

    def compact(self, covariates: pd.DataFrame, entry: Floats) -> tuple[Floats, list[Indicators]]:
        # Among these stays, only a row that is never at risk can have an unseen level.
        categories = [
            Indicators(rows, np.maximum(levels.codes, 0)[covariates[name].array.codes])
            for name, levels, rows in self._terms()
            if levels is not None and rows.size > indicators.MANY
        ]
        return self._written(covariates, entry, [each.rows for each in categories]), categories

    def linear(
        self, covariates: pd.DataFrame, center: Floats, coefficients: Floats
    ) -> Callable[[Floats], Floats]:
        origin, slope = (center[-1], coefficients[-1]) if self._with_entry else (0.0, 0.0)
        fixed = np.zeros(len(covariates))
        for name, levels, rows in self._terms():
            if levels is None:
                fixed += coefficients[rows[0]] * (covariates[name].to_numpy() - center[rows[0]])
            else:
                fixed += levels.centred(covariates[name], center[rows], coefficients[rows])
        return lambda entry: fixed + slope * (entry - origin) if slope else fixed


def design_of(stays: msi.Stays, formula: str | None, excluded: Sequence[str] = ()) -> Design:
    """The formula's encoding, or without one the main effects."""
    if formula is None:
        return MainEffects.of(stays, excluded)
    from msinterv_learners.formula import Formula

    with advising(formula, stays.covariates):
        return Formula.of(formula, stays)
