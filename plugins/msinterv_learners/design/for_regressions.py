"""The design of a regressor. Every level has a column, and the solver copes with collinearity."""

import functools
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Floats
from msinterv_learners.columns import ENTRY, nearest
from msinterv_learners.design.matrix import Category, Design, Numbers, Term
from msinterv_learners.design.spelling import explaining

if TYPE_CHECKING:
    from msinterv_learners.design.parsing import Product

ADDED_COLUMNS = (ENTRY, "last_change", "time_left", "stopped_treatment")
"""The columns that the engine adds to the covariates, in those fits to which they apply."""

_DEFAULT_DEGREES = {"bs": 3, "cr": 3, "cs": 3, "cc": 3, "poly": 1}


def every_column(covariates: pd.DataFrame) -> Design:
    """Each number as it is, and an indicator for each level of each category."""
    terms = [
        Term.main_effect(Category(name, dtype.categories))
        if isinstance(dtype, pd.CategoricalDtype)
        else _number(name)
        for name, dtype in zip(covariates.columns.tolist(), covariates.dtypes.tolist(), strict=True)
    ]
    return Design(terms)


@functools.lru_cache(maxsize=1024)
def _number(name: str) -> Term:
    """The hundreds of fits in an analysis share it."""
    return Term.main_effect(Numbers(name, [name]))


def usable_terms(formula: str, names: Collection[str]) -> list["Product"]:
    """The terms that a fit with these columns can use. A name that no fit has is an error."""
    from msinterv_learners.design.parsing import covariates_of, parse

    with explaining(formula, "the regressor", names):
        products = parse(formula, names, has_strata=False)
        for product in products:
            for name in sorted(covariates_of(product).difference(names, ADDED_COLUMNS)):
                known = list(dict.fromkeys([*names, *ADDED_COLUMNS]))
                raise msi.DataError(
                    f"The regressor's formula names {name!r}, which is not one of the cohort's "
                    f"covariates. {nearest(name, known)}"
                )
    return [product for product in products if covariates_of(product).issubset(names)]


def from_formula(formula: str, covariates: pd.DataFrame) -> tuple[Design, Floats]:
    """The formula's design, and its matrix for these rows, `(columns, subjects)`."""
    from msinterv_learners.design.factors import Factor
    from msinterv_learners.design.parsing import covariates_of

    products = usable_terms(formula, covariates.columns.tolist())
    expressions = {each.label: each for product in products for each in product}
    factors, values = {}, {}
    codings: dict[str, Category | Numbers] = {}
    for label, expression in expressions.items():
        with explaining(formula, "the regressor", covariates):
            factor, own = Factor.fit(expression, _small_sample_curves, covariates)
        if isinstance(own, pd.Categorical):
            codings[label] = Category(label, own.categories)
        else:
            codings[label] = Numbers(label, factor.names)
        factors[label], values[label] = factor, own
    terms = [Term([codings[each.label] for each in p], covariates_of(p)) for p in products]
    design = Design(terms, factors)
    return design, design.columns(values, len(covariates))


def _small_sample_curves(
    name: str, state: dict[str, Any], values: Any, *args: Any, **options: Any
) -> Any:
    """A `Transform` whose splines and polynomials cope with the few rows left late in follow-up.

    Knots outside the data are dropped. A curve that could pass through every distinct value is
    replaced by straight lines between those values.
    """
    from msinterv_learners.design.factors import apply_transform

    values = np.asarray(values, dtype=float)
    if not state:
        if not np.isfinite(values).all():
            return values  # The caller refuses these.
        distinct, size = np.unique(values), 1
        if options.get("knots") is not None:
            state["knots"] = [at for at in options["knots"] if distinct[0] < at < distinct[-1]]
        if name in _DEFAULT_DEGREES:
            implied = options.get("degree", _DEFAULT_DEGREES[name]) + len(state.get("knots", ()))
            size = options.get("df") or (args[0] if args else implied)
        state.update(corners=distinct if distinct.size <= size else None, learnt={})
    if (corners := state["corners"]) is not None:
        return np.transpose([np.interp(values, corners, unit) for unit in np.eye(corners.size)])
    if "knots" in state:
        options["knots"] = state["knots"]
    return apply_transform(name, state["learnt"], values, *args, **options)
