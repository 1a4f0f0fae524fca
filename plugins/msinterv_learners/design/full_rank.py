"""Coding a formula's categories with reference levels, as R does. This imports formulaic."""

import functools
from collections.abc import Mapping, Sequence

import formulaic
import pandas as pd
from formulaic.transforms import encode_contrasts

from msinterv_learners.columns import ENTRY
from msinterv_learners.design.factors import Factor
from msinterv_learners.design.matrix import Category, Coding, Contrasts, Numbers, Term
from msinterv_learners.design.parsing import Product, covariates_of
from msinterv_learners.design.spelling import FormulaError


def full_rank_terms(
    products: Sequence[Product], factors: Mapping[str, Factor], levels: Mapping[str, pd.Index]
) -> list[Term]:
    """Terms whose columns repeat neither the intercept nor the earlier terms.

    `factors`, and the `levels` of those that are categorical, are keyed by label.
    """
    in_order = list(factors.values())
    position = {label: at for at, label in enumerate(factors)}
    shape = tuple(tuple(position[each.label] for each in product) for product in products)
    terms = []
    for parts in _reductions(shape, tuple(each.spans_intercept for each in in_order)):
        codings = [_coding(in_order[at], levels, reduced=reduced) for at, reduced in parts]
        terms.append(Term(codings, covariates_of(in_order[at].expression for at, _ in parts)))
    return terms


@functools.lru_cache(maxsize=256)
def _reductions(
    products: tuple[tuple[int, ...], ...], spans_intercept: tuple[bool, ...]
) -> list[list[tuple[int, bool]]]:
    """For each term, the position of each of its factors and whether that loses a column.

    This depends only on which factors span the intercept, so formulaic is shown two dummy rows.
    """
    dummy = {
        f"f{at}": pd.Categorical(["a", "b"]) if spans else [0.0, 1.0]
        for at, spans in enumerate(spans_intercept)
    }
    formula = formulaic.Formula(["1", *(":".join(f"f{at}" for at in each) for each in products)])
    structure = formula.get_model_matrix(pd.DataFrame(dummy, index=[0, 1])).model_spec.structure
    return [
        [(int(each.factor.expr[1:]), each.reduced) for each in term.factors]
        for product in structure[1:]
        for term in product.scoped_terms
    ]


def _coding(factor: Factor, levels: Mapping[str, pd.Index], *, reduced: bool) -> Coding:
    label, options = factor.expression.label, factor.options
    if options is None:
        return Numbers(label, factor.names[reduced:], first=int(reduced))
    # The engine asks about every time at which treatment could start, so new times are expected.
    warns = covariates_of([factor.expression]) != {ENTRY}
    if options.contrasts is None:
        return Category(label, levels[label], reduced, warns=warns, prefix="T." * reduced)
    each = levels[label]
    try:
        table = encode_contrasts(each, options.contrasts, levels=list(each), reduced_rank=reduced)
    except (TypeError, ValueError) as error:
        raise FormulaError(f"The contrasts in {label!r} do not suit its levels: {error}") from error
    name = table.__formulaic_metadata__.get_format()
    names = [name.format(name=label, field=column) for column in table.columns]
    return Contrasts(Category(label, levels[label], warns=warns), table.to_numpy(float).T, names)
