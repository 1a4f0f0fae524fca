"""A formula's text as terms, each a product of compiled expressions. This imports formulaic."""

import ast
import functools
import re
from collections.abc import Iterable
from types import CodeType
from typing import Any, TypeAlias

import attrs
import formulaic
import numpy as np
from formulaic.transforms import TRANSFORMS

from msinterv_learners.design.spelling import BUILT_IN, FormulaError, check_calls

STATEFUL = {"bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize"}
"""The functions that learn something, such as knots or a mean, from the rows of a fit."""

_FUNCTIONS = {*TRANSFORMS, "sqrt", *BUILT_IN}
_MODULES = ("np", "contr")
_QUOTED = re.compile(r"`([^`]*)`|\bQ\(['\"](.*?)['\"]\)")
_ALIAS = re.compile(r"quoted_(\d+)_name")


@attrs.frozen(eq=False)
class Expression:
    """The code of one factor, such as `age` or `bs(age, df=4)`.

    Attributes
    ----------
    label
        Its text, for messages and the names of columns.
    covariates
        The covariate that each variable in the code stands for.
    calls
        The functions that it calls.
    """

    label: str
    code: CodeType
    covariates: dict[str, str]
    calls: set[str]

    @functools.cached_property
    def is_elementwise(self) -> bool:
        """Whether the code alone shows that a subject's value depends on no other subject."""
        return all(
            name in {*STATEFUL, "C", "I", "abs"}
            or isinstance(getattr(np, name.removeprefix("np."), None), np.ufunc)
            for name in self.calls
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Code objects cannot be pickled, so a copy is compiled again.
        return _compiled, (self.label, frozenset(self.covariates.values()))


Product: TypeAlias = tuple[Expression, ...]
"""One term of a formula: a main effect, or an interaction."""


def covariates_of(expressions: Iterable[Expression]) -> frozenset[str]:
    """The covariates that any of these factors reads."""
    return frozenset(name for each in expressions for name in each.covariates.values())


def parse(formula: str, covariates: Iterable[str], *, has_strata: bool) -> list[Product]:
    """The formula's terms, without the intercept. `has_strata` chooses the advice on strata()."""
    # Only a covariate that has a function's name changes how the text is read.
    return _parsed(formula, frozenset(_FUNCTIONS.intersection(covariates)), has_strata)


@functools.lru_cache(maxsize=256)
def _parsed(formula: str, covariates: frozenset[str], has_strata: bool) -> list[Product]:
    check_calls(formula, _FUNCTIONS, has_strata=has_strata)
    # Formulaic's parser garbles some back-quoted names inside a call, so it sees aliases.
    names: list[str] = []

    def alias(match: re.Match[str]) -> str:
        names.append(match[1])
        return f"quoted_{names.index(match[1])}_name"

    def restored(text: str, quote: str = "`") -> str:
        return _ALIAS.sub(lambda match: quote + names[int(match[1])] + quote, text)

    @functools.cache
    def expression(text: str, method: str) -> Expression:
        if method == "lookup":
            name = restored(text, quote="")
            return _compiled(name, frozenset([name]))
        return _compiled(restored(text), covariates)

    try:
        parsed = formulaic.Formula(re.sub(r"`([^`]*)`", alias, formula))
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise FormulaError("Give only the right-hand side.")
        terms = [
            tuple(
                expression(factor.expr, factor.eval_method.value)
                for factor in term.factors
                if factor.eval_method.value != "literal"
            )
            for term in parsed
        ]
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise FormulaError(f"It is not valid. {restored(str(error))}") from error
    return [term for term in terms if covariates_of(term)]


def _compiled(label: str, covariates: frozenset[str]) -> Expression:
    """Compile a factor, with its covariates renamed so that none can hide a function.

    A name stands for a covariate if it is quoted, is among `covariates`, or is no function's.
    """
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        quoted[name := f"_quoted_{len(quoted)}"] = "".join(match.groups(""))
        return name

    text = f"`{label}`" if label in covariates else label
    tree = ast.parse(_QUOTED.sub(alias, text).strip(), mode="eval")
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    owners = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    modules = [node for node in owners if getattr(node, "id", None) in _MODULES]
    variables = {}
    for node in nodes:
        if not isinstance(node, ast.Name) or node in called or node in modules:
            continue
        if node.id in covariates or node.id not in _FUNCTIONS:
            name, node.id = node.id, f"_covariate_{node.id}"
            variables[node.id] = quoted.get(name, name)
    calls = {ast.unparse(function) for function in called}
    return Expression(label, compile(tree, "<formula>", "eval"), variables, calls)
