"""The design of a hazard model, in which `entry_time` is the time of entry into the state."""

from collections import ChainMap
from collections.abc import Callable, Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners import indicators
from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.columns import ENTRY, listed, require
from msinterv_learners.design.matrix import Category, Design, Numbers, Term, Variables
from msinterv_learners.design.spelling import explaining, ineffective_powers
from msinterv_learners.indicators import Indicators
from msinterv_learners.subjects import count_subjects, entry_times, has_entry_time, subject_shares


@attrs.frozen(eq=False)
class HazardDesign:
    """The columns of a hazard model, for any subjects and any times of entry.

    Attributes
    ----------
    names
        Those of the columns.
    positions
        Each term's columns, as their positions among all the columns.
    entry_is_fixed
        Whether `entry_time` is read from the covariates, as it is for rows that split a stay.
        Otherwise it is the entry time that a prediction asks about.
    """

    _design: Design
    names: list[str]
    notes: Sequence[str]
    _positions: dict[Term, Ints]
    _entry_is_fixed: bool

    @classmethod
    def of(cls, stays: msi.Stays, formula: str | None, strata: Sequence[str] = ()) -> Self:
        """The formula's design, or without one the main effects of all but the `strata`."""
        if formula is None:
            design, notes = _main_effects(stays, strata)
        else:
            with explaining(formula, repr(stays.role), stays.covariates):
                design, notes = _from_formula(stays, formula)
                notes = [*ineffective_powers(formula), *notes]
        names: list[str] = []
        positions = {}
        for term in design.terms:
            positions[term] = len(names) + np.arange(len(term.names))
            names += term.names
        return cls(design, names, notes, positions, stays.split or ENTRY in stays.covariates)

    @property
    def is_additive_in_entry(self) -> bool:
        """Whether no column depends on both the entry time and a covariate."""
        return not any(term.covariates > {ENTRY} for term in self._design.terms)

    def matrix(self, covariates: pd.DataFrame, entry: Floats) -> Floats:
        """`(columns, subjects)`."""
        variables = self._design.variables(self._with_entry(covariates, entry))
        return self._design.columns(variables, entry.size)

    def compact(self, covariates: pd.DataFrame, entry: Floats) -> tuple[Floats, list[Indicators]]:
        """For the rows of the fit: `matrix` without the categories of many levels, and those."""
        variables = self._design.variables(self._with_entry(covariates, entry))
        dense, categories = [], []
        interactions = (term.codings for term in self._design.terms if len(term.codings) > 1)
        interacting = {coding.variable for codings in interactions for coding in codings}
        for term, positions in self._positions.items():
            category = term.category
            is_large = category and category.has_reference and positions.size > indicators.MANY
            if category and is_large and category.variable not in interacting:
                # Only a row that is never at risk can have an unseen level.
                codes = np.maximum(category.codes(variables), 0, dtype=np.intp)
                categories.append(Indicators(positions, codes))
            else:
                dense.append(term)
        return Design(dense).columns(variables, entry.size), categories

    def linear(
        self, covariates: pd.DataFrame, center: Floats, coefficients: Floats
    ) -> Callable[[Floats], Floats]:
        """A function from these subjects' entry times to `coefficients @ (matrix - center)`.

        It is called for many entry times, so the terms without `entry_time` are added up once.
        """
        terms, factors = self._design.terms, self._design.factors
        if self._entry_is_fixed and self._design.is_just(covariates):
            found = coefficients @ (self._design.matrix(covariates) - center[:, None])
            return lambda entry: found

        def total(some: Sequence[Term], table: Variables) -> Any:
            variables = Design(some, factors).variables(table)
            places = ((term, self._positions[term]) for term in some)
            return sum(term.linear(variables, center[at], coefficients[at]) for term, at in places)

        of_entry = [term for term in terms if ENTRY in term.covariates and not self._entry_is_fixed]
        fixed = np.zeros(len(covariates))
        others = [term for term in terms if term not in of_entry]
        fixed += total(others, self._with_entry(covariates, np.zeros(fixed.size)))
        if not of_entry:
            return lambda entry: fixed
        is_additive = self.is_additive_in_entry

        def linear(entry: Floats) -> Floats:
            if factors and is_additive:
                # A spline is slow to evaluate, and the subjects often share one entry time.
                distinct, position = np.unique(entry, return_inverse=True)
                return fixed + total(of_entry, {ENTRY: distinct})[position]
            return fixed + total(of_entry, self._with_entry(covariates, entry))

        return linear

    def _with_entry(self, covariates: pd.DataFrame, entry: Floats) -> Variables:
        if not self._entry_is_fixed:
            return ChainMap({ENTRY: entry}, covariates)
        # Rows in the first state have no such column, and entered it at time 0.
        return ChainMap(covariates, {ENTRY: np.zeros(entry.size)})


def _main_effects(stays: msi.Stays, strata: Sequence[str]) -> tuple[Design, Sequence[str]]:
    """Every covariate that is no stratum, and the entry time where there is one; with notes."""
    excluded = [*strata, ENTRY] if stays.split and not has_entry_time(stays) else strata
    codings: list[Numbers | Category] = []
    notes = []
    for name, column in stays.covariates.items():
        if name in excluded:
            continue
        if not isinstance(column.dtype, pd.CategoricalDtype):
            codings.append(Numbers(name, [name]))
            continue
        levels, weights = column.dtype.categories, stays.weights * subject_shares(stays)
        shares = np.bincount(column.array.codes, weights, levels.size) / weights.sum()
        seen = shares > 0
        if not seen.all():
            notes.append(
                f"No subject in this fit has {name!r} equal to {listed(levels[~seen].tolist())}. "
                "Such subjects get the average effect of the other levels."
            )
            levels = levels[seen]
        elif levels.size == 1:
            notes.append(f"Left out as constant: {name!r}.")
        codings.append(Category(name, levels, has_reference=True, unseen=shares[seen][1:]))
    # Split rows have the entry time among their covariates.
    if stays.delayed_entry and not stays.split and ENTRY not in excluded:
        require([ENTRY], stays, "The design")
        codings.append(Numbers(ENTRY, [ENTRY]))
    return Design([Term.main_effect(coding) for coding in codings]), notes


def _from_formula(stays: msi.Stays, formula: str) -> tuple[Design, Sequence[str]]:
    """With notes on the terms that cannot be evaluated wherever a strategy may ask."""
    from msinterv_learners.design.factors import Factor
    from msinterv_learners.design.full_rank import full_rank_terms
    from msinterv_learners.design.parsing import covariates_of, parse

    products = parse(formula, stays.covariates, has_strata=True)
    for product in products:
        require(sorted(covariates_of(product)), stays, "The formula")
    if not has_entry_time(stays):
        products = [p for p in products if all(covariates_of([each]) != {ENTRY} for each in p)]
    expressions = {each.label: each for product in products for each in product}
    stays = _distinct_rows(stays, covariates_of(expressions.values()))
    table = ChainMap({ENTRY: entry_times(stays)}, stays.covariates)
    factors, values, levels, notes = {}, {}, {}, []
    for label, expression in expressions.items():
        factors[label], values[label] = Factor.fit(
            expression, _centred_splines, table, lambda rows: count_subjects(stays.take(rows))
        )
        if ENTRY in covariates_of([expression]):
            if not stays.split:
                at_once = ChainMap({ENTRY: np.zeros(stays.entry.size)}, stays.covariates)
                notes += factors[label].notes_for(at_once, "at an entry_time of 0")
        elif stays.everyone is not None:
            notes += factors[label].notes_for(stays.everyone, "for some subjects outside this fit")
        if (options := factors[label].options) is None:
            continue
        if options.levels is not None:
            levels[label] = pd.Index(options.levels)
        elif stays.everyone is None or ENTRY in covariates_of([expression]):
            levels[label] = pd.Categorical(values[label]).categories
        else:
            # Every state and fold has the whole cohort's levels.
            in_cohort = Factor(expression, _centred_splines)(stays.everyone)
            levels[label] = pd.Categorical(in_cohort).categories
    return Design(list(full_rank_terms(products, factors, levels)), factors), notes


def _centred_splines(name: str, *args: Any, **options: Any) -> Any:
    """A `Transform` that centres natural splines, whose columns would otherwise add up to 1."""
    from msinterv_learners.design.factors import apply_transform

    if name in ("cr", "cs"):
        options.setdefault("constraints", "center")
    return apply_transform(name, *args, **options)


def _distinct_rows(stays: msi.Stays, covariates: frozenset[str]) -> msi.Stays:
    """One row for each subject's distinct values, so that cutting rows does not move the knots."""
    if not stays.split:
        return stays
    keys = pd.util.hash_array(stays.groups)
    for name, column in stays.covariates.items():
        if name in covariates:
            hashes = pd.util.hash_pandas_object(column, index=False).to_numpy()
            keys = pd.util.hash_array(keys) + hashes
    repeats = pd.Series(keys).duplicated().to_numpy()
    return stays.take(~repeats) if repeats.any() else stays
