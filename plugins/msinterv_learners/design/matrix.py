"""A design: a list of terms, each of which gives some columns of the design matrix."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeAlias

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.columns import listed

Variables: TypeAlias = Mapping[str, Any] | pd.DataFrame
"""Covariates or evaluated factors by name, each with the subjects on its last axis."""


def level_codes(column: pd.Series | pd.Categorical, levels: pd.Index) -> Ints:
    """`(subjects,)`: each value's position among the levels, or -1 if it is not one of them."""
    values = getattr(column, "array", column)
    if not isinstance(values, pd.Categorical):
        return levels.get_indexer(values)
    if values.categories is levels or values.categories.equals(levels):
        return values.codes
    return np.append(levels.get_indexer(values.categories), -1)[values.codes]


@attrs.frozen(eq=False)
class Numbers:
    """The columns of a numeric variable, from the `first` on. A spline has several."""

    variable: str
    names: list[str]
    first: int = 0

    def matrix(self, variables: Variables) -> Floats:
        values = variables[self.variable]
        values = values.to_numpy(float) if isinstance(values, pd.Series) else values
        return values[None] if values.ndim == 1 else values[self.first :]


@attrs.frozen(eq=False)
class Category:
    """An indicator column for each level of a categorical variable.

    Attributes
    ----------
    has_reference
        Whether the first level is a reference, which has no column.
    unseen
        `(columns,)`: the values for a subject who has none of the levels. The default is zeros.
    warns
        Whether such a subject brings a warning.
    prefix
        What comes before the level in a column's name.
    """

    variable: str
    levels: pd.Index
    has_reference: bool = False
    unseen: Floats | None = None
    warns: bool = False
    prefix: str = ""

    @property
    def names(self) -> list[str]:
        levels = self.levels[int(self.has_reference) :].tolist()
        return [f"{self.variable}[{self.prefix}{level}]" for level in levels]

    def codes(self, variables: Variables) -> Ints:
        """`(subjects,)`: each subject's position among the levels, or -1."""
        codes = level_codes(variables[self.variable], self.levels)
        if self.warns and (codes < 0).any():
            note = (
                f"A term in C() has only the levels {listed(self.levels.tolist())}. Subjects with "
                "another get the effect of the level whose coefficient is 0."
            )
            warnings.warn(msi.WorkingModelWarning(note), stacklevel=1)
        return codes

    def matrix(self, variables: Variables) -> Floats:
        codes = self.codes(variables)
        matrix = (np.arange(self.has_reference, self.levels.size)[:, None] == codes).astype(float)
        if self.unseen is not None:
            matrix[:, codes < 0] = self.unseen[:, None]
        return matrix

    def effects(self, coefficients: Floats) -> Floats:
        """`(levels + 1,)`: the linear predictor for each code. The last is for the code -1."""
        unseen = 0.0 if self.unseen is None else coefficients @ self.unseen
        return np.concatenate([[0.0] * self.has_reference, coefficients, [unseen]])


@attrs.frozen(eq=False)
class Contrasts:
    """A category that is coded by a table of contrasts, `(columns, levels)`."""

    category: Category
    table: Floats
    names: list[str]

    @property
    def variable(self) -> str:
        return self.category.variable

    def matrix(self, variables: Variables) -> Floats:
        return self.table @ self.category.matrix(variables)


Coding: TypeAlias = Numbers | Category | Contrasts


@attrs.frozen(eq=False)
class Term:
    """A main effect, or the interaction of several coded variables.

    `covariates` names those from which the variables are computed.
    """

    codings: Sequence[Coding]
    covariates: frozenset[str]

    @classmethod
    def main_effect(cls, coding: Coding) -> Self:
        """The term of one covariate, as it stands in the table."""
        return cls([coding], frozenset([coding.variable]))

    @functools.cached_property
    def names(self) -> list[str]:
        names = self.codings[0].names
        for coding in self.codings[1:]:
            names = [f"{left}:{right}" for right in coding.names for left in names]
        return names

    @property
    def category(self) -> Category | None:
        """The term's coding, if the term is the main effect of a category."""
        first, *others = self.codings
        return first if isinstance(first, Category) and not others else None

    def matrix(self, variables: Variables) -> Floats:
        """`(columns, subjects)`."""
        matrix = self.codings[0].matrix(variables)
        for coding in self.codings[1:]:
            crossed = coding.matrix(variables)[:, None] * matrix
            matrix = crossed.reshape(len(crossed) * len(matrix), crossed.shape[2])
        return matrix

    def linear(self, variables: Variables, center: Floats, coefficients: Floats) -> Floats:
        """`(subjects,)`: `coefficients @ (matrix - center)`, with no matrix for a category."""
        if (category := self.category) is None:
            return coefficients.dot(self.matrix(variables) - center[:, None])
        return (category.effects(coefficients) - coefficients @ center)[category.codes(variables)]


@attrs.frozen(eq=False)
class Design:
    """The terms of one fit, and for a formula the function that evaluates each of its factors."""

    terms: Sequence[Term]
    factors: Mapping[str, Callable[[Variables], Any]] = attrs.field(factory=dict)

    @functools.cached_property
    def _plain_numbers(self) -> list[str] | None:
        """The covariates' names, if the design is just those covariates and all are numbers."""
        codings = [coding for term in self.terms for coding in term.codings]
        is_plain = not self.factors and all(isinstance(each, Numbers) for each in codings)
        return [each.variable for each in codings] if is_plain else None

    def variables(self, covariates: Variables) -> Variables:
        """What the terms are made of: the evaluated factors, or else the covariates themselves."""
        if not self.factors:
            return covariates
        used = {coding.variable for term in self.terms for coding in term.codings}
        return {name: self.factors[name](covariates) for name in used}

    def columns(self, variables: Variables, subjects: int) -> Floats:
        """`(columns, subjects)`: the design matrix, from the result of `variables`."""
        blocks = [term.matrix(variables) for term in self.terms]
        return np.concatenate([np.empty((0, subjects)), *blocks])

    def is_just(self, covariates: pd.DataFrame) -> bool:
        """Whether the design matrix is this table as it stands."""
        return bool(covariates.columns.tolist() == self._plain_numbers)

    def matrix(self, covariates: pd.DataFrame) -> Floats:
        """`(columns, subjects)`."""
        if self.is_just(covariates):
            # Taking the columns one by one from pandas would cost nearly as much as a small fit.
            return covariates.to_numpy(float).T
        return self.columns(self.variables(covariates), len(covariates))
