"""A formula's categories with many levels, which are looked up and never given to formulaic."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, Self

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners import indicators
from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.columns import ENTRY, listed
from msinterv_learners.formula_text import Text
from msinterv_learners.indicators import Indicators, other_rows


def warn_of_new_level(levels: Sequence[object]) -> None:
    note = (
        f"A term in C() has only the levels {listed(levels)}. Subjects with another get "
        "the effect of the level whose coefficient is 0."
    )
    warnings.warn(msi.WorkingModelWarning(note), stacklevel=1)


@attrs.frozen(eq=False)
class Lookup:
    """A term such as `hospital` or `C(hospital)`, with formulaic's coding and names."""

    column: str
    levels: pd.Index
    names: list[str]

    @classmethod
    def among(cls, terms: Mapping[Any, set[str]], text: Text, stays: msi.Stays) -> dict[Any, Self]:
        """Those of the terms, each given with the columns that it reads, that are worth it."""
        everyone = stays.covariates if stays.everyone is None else stays.everyone
        factors = [factor for term in terms for factor in term.factors]
        found = {}
        for term, columns in terms.items():
            factor, name = term.factors[0], min(columns)
            # How an interaction is coded depends on whether formulaic sees its main effects.
            if len(term.factors) > 1 or factors.count(factor) > 1 or name == ENTRY:
                continue
            in_c = re.fullmatch(r"C\((\w+)\)", factor.expr)
            is_category = isinstance(everyone[name].dtype, pd.CategoricalDtype)
            if in_c or (is_category and factor.eval_method.value == "lookup"):
                levels = pd.Categorical(everyone[name]).categories
                if levels.size - 1 > indicators.MANY:
                    label = text.restored(factor.expr)
                    found[term] = cls(name, levels, [f"{label}[T.{each}]" for each in levels[1:]])
        return found

    def codes(self, covariates: pd.DataFrame) -> Ints:
        """`(subjects,)`: each level's position, which is 0 for the reference."""
        codes = self.levels.get_indexer(covariates[self.column])
        if (codes < 0).any():
            warn_of_new_level(self.levels.tolist())
        return np.maximum(codes, 0)


class _Rest(Protocol):
    """The design of the formula's other terms."""

    @property
    def names(self) -> Sequence[str]: ...

    @property
    def notes(self) -> Sequence[str]: ...

    @property
    def is_additive_in_entry(self) -> bool: ...

    def matrix(self, covariates: pd.DataFrame, entry: Floats) -> Floats: ...

    def linear(
        self, covariates: pd.DataFrame, center: Floats, coefficients: Floats
    ) -> Callable[[Floats], Floats]: ...


@attrs.frozen(eq=False)
class WithLookups:
    """A design of lookups and the `rest`, each with its rows among the columns."""

    _rest: _Rest
    _rest_rows: Ints
    _lookups: list[tuple[Lookup, Ints]]
    names: list[str]
    notes: Sequence[str]

    @classmethod
    def of(cls, rest: _Rest, terms: Sequence[Lookup | int]) -> Self:
        """`terms` is in the formula's order, with the number of columns for a term of `rest`."""
        names: list[str] = []
        lookups, others = [], iter(rest.names)
        for term in terms:
            if isinstance(term, Lookup):
                lookups.append((term, len(names) + np.arange(len(term.names))))
                names += term.names
            else:
                names += [next(others) for _ in range(term)]
        rest_rows = other_rows(len(names), [rows for _, rows in lookups])
        return cls(rest, rest_rows, lookups, names, rest.notes)

    @property
    def is_additive_in_entry(self) -> bool:
        return self._rest.is_additive_in_entry

    def _indicators(self, covariates: pd.DataFrame) -> list[Indicators]:
        return [Indicators(rows, lookup.codes(covariates)) for lookup, rows in self._lookups]

    def compact(self, covariates: pd.DataFrame, entry: Floats) -> tuple[Floats, list[Indicators]]:
        return self._rest.matrix(covariates, entry), self._indicators(covariates)

    def matrix(self, covariates: pd.DataFrame, entry: Floats) -> Floats:
        matrix = np.empty((len(self.names), entry.size))
        matrix[self._rest_rows], categories = self.compact(covariates, entry)
        for category in categories:
            matrix[category.rows] = category.matrix()
        return matrix

    def linear(
        self, covariates: pd.DataFrame, center: Floats, coefficients: Floats
    ) -> Callable[[Floats], Floats]:
        rest = self._rest.linear(covariates, center[self._rest_rows], coefficients[self._rest_rows])
        fixed = sum(each.centred(coefficients, center) for each in self._indicators(covariates))
        return lambda entry: rest(entry) + fixed
