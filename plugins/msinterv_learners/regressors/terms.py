"""Formulas that are parsed once and evaluated hundreds of times. This imports formulaic.

Formulaic's own model matrices cost several times as much as a fit. Here it parses the formula and
supplies the transforms. Every level gets a column, which spans what its contrasts would.
"""

import ast
import functools
import re
from collections.abc import Collection
from types import CodeType
from typing import Any, Self

import attrs
import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

import msinterv as msi
from msinterv_learners.arrays import Floats
from msinterv_learners.columns import ENTRY, nearest
from msinterv_learners.formula_text import Text
from msinterv_learners.regressors.encoding import indicators
from msinterv_learners.spelling import QUOTED, advising, check_calls

_IN_SOME_FITS = (ENTRY, "last_change", "time_left", "stopped_treatment")
_NOT_COLUMNS = {"np", "contr", "bool", "float", "int"}
_CURVES = {"bs": 3, "cr": 3, "cs": 3, "cc": 3, "poly": 1}  # With the size that each has unasked.
_LEARNING = {*_CURVES, "center", "scale", "standardize"}
_FUNCTIONS = {**TRANSFORMS, "sqrt": np.sqrt, "C": lambda values, *_, **__: pd.Categorical(values)}


@attrs.frozen(eq=False)
class _Expression:
    """A factor's code, and the column that each of its variables stands for."""

    code: CodeType
    columns: dict[str, str]
    learning: set[str]
    surely_rowwise: bool


@functools.lru_cache(maxsize=1024)
def _compiled(text: str) -> _Expression:
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        quoted[name := f"_quoted_{len(quoted)}"] = "".join(match.groups(""))
        return name

    tree = ast.parse(QUOTED.sub(alias, text).strip(), mode="eval")
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    columns: dict[str, str] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node not in called and node.id not in _NOT_COLUMNS:
            # A covariate may share its name with a function, as "center" does.
            name, node.id = node.id, f"_column_{node.id}"
            columns[node.id] = quoted.get(name, name)
    functions = {ast.unparse(function) for function in called}
    return _Expression(
        compile(tree, "<formula>", "eval"),
        columns,
        functions & _LEARNING,
        all(
            name in {*_LEARNING, "C", "I", "abs"}
            or isinstance(getattr(np, name.removeprefix("np."), None), np.ufunc)
            for name in functions
        ),
    )


@functools.lru_cache(maxsize=256)
def _parsed(formula: str) -> list[tuple[list[str], set[str]]]:
    """Each term's factors, and the columns that it reads."""
    check_calls(formula, _FUNCTIONS, has_strata=False)
    text = Text.of(formula)
    try:
        parsed = formulaic.Formula(text.plain)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise msi.DataError(f"Give only the right-hand side of the formula {formula!r}.")
        terms = [
            [text.code(factor) for factor in term.factors if factor.eval_method.value != "literal"]
            for term in parsed
        ]
        return [
            (term, {name for code in term for name in _compiled(code).columns.values()})
            for term in terms
            if term
        ]
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        said = text.restored(str(error))
        raise msi.DataError(f"The regressor's formula {formula!r} is not valid: {said}") from error


def usable_terms(formula: str, names: Collection[str]) -> list[list[str]]:
    """The factors of each term that these columns allow. A name that no fit has is an error."""
    with advising(formula, names):
        terms, present = _parsed(formula), set(names)
        for _, columns in terms:
            for name in sorted(columns.difference(present, _IN_SOME_FITS)):
                known = list(dict.fromkeys([*names, *_IN_SOME_FITS]))
                raise msi.DataError(
                    f"The regressor's formula names {name!r}, which is not one of the cohort's "
                    f"covariates. {nearest(name, known)}"
                )
    return [factors for factors, columns in terms if columns <= present]


def _learnt(name: str, state: dict[str, Any], values: Any, *args: Any, **options: Any) -> Any:
    """A transform that keeps what it learns in `state`, and copes with a handful of values."""
    values = np.asarray(values, dtype=float)
    if not state:
        if not np.isfinite(values).all():
            return values
        distinct = np.unique(values)
        if options.get("knots") is not None:
            state["knots"] = [at for at in options["knots"] if distinct[0] < at < distinct[-1]]
        size = 1
        if name in _CURVES:
            unasked = options.get("degree", _CURVES[name]) + len(state.get("knots", ()))
            size = options.get("df") or (args[0] if args else unasked)
        state.update(few=distinct if distinct.size <= size else None, own={})
    if state["few"] is not None:
        # The curve could pass through every point, and so can straight lines between them.
        corners = np.eye(state["few"].size)
        return np.transpose([np.interp(values, state["few"], corner) for corner in corners])
    if "knots" in state:
        options["knots"] = state["knots"]
    if name == "bs":
        options.setdefault("extrapolation", "clip")
    return TRANSFORMS[name](values, *args, _state=state["own"], **options)


@attrs.define(eq=False)
class _Factor:
    """One factor of a formula, with what it learns from the first rows that it is given."""

    text: str
    states: list[dict[str, Any]] = attrs.field(factory=list)
    levels: pd.Index | None = None
    limits: tuple[Floats, Floats] | None = None

    def learn(self, covariates: pd.DataFrame) -> Floats:
        """`(columns, subjects)` for the rows of the fit."""
        block = self._evaluate(covariates)
        if not np.isfinite(block).all():
            raise msi.DataError(
                f"{self.text!r} in the regressor's formula is missing or infinite for some "
                "subjects. Keep the values in the function's domain, as in log(x + 1)."
            )
        self.limits = block.min(axis=1, keepdims=True), block.max(axis=1, keepdims=True)
        if not _compiled(self.text).surely_rowwise:
            for row in {block[0].argmin(), block[0].argmax()}:
                alone = self._evaluate(covariates.iloc[row : row + 1])[:, 0]
                if not np.allclose(alone, block[:, row], rtol=1e-8, atol=1e-12):
                    raise msi.DataError(
                        f"A subject's value of {self.text!r} changes with the other subjects. "
                        "Write a mean or a cut-off as a number, or use center(x) or scale(x)."
                    )
        return block

    def columns(self, covariates: pd.DataFrame) -> Floats:
        """`(columns, subjects)` for any rows."""
        block = self._evaluate(covariates)
        if self.limits is None or np.isfinite(block).all():
            return block
        # A hypothetical treatment can leave a term's domain, as 0 does that of log(entry_time).
        low, high = self.limits
        return np.where(np.isfinite(block), block, np.where(block > 0, high, low))

    def _evaluate(self, covariates: pd.DataFrame) -> Floats:
        expression, calls = _compiled(self.text), 0

        def call(name: str, /, *args: Any, **options: Any) -> Any:
            nonlocal calls
            calls += 1
            if len(self.states) < calls:
                self.states.append({})
            return _learnt(name, self.states[calls - 1], *args, **options)

        scope = {variable: covariates[name] for variable, name in expression.columns.items()}
        scope |= {name: functools.partial(call, name) for name in expression.learning}
        try:
            with np.errstate(all="ignore"):
                return self._as_block(eval(expression.code, _FUNCTIONS | scope), len(covariates))
        except Exception as error:
            raise msi.DataError(
                f"{self.text!r} in the regressor's formula cannot be evaluated: {error}"
            ) from error

    def _as_block(self, value: Any, subjects: int) -> Floats:
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, dict):
            return np.array([each for key, each in value.items() if not str(key).startswith("__")])
        if getattr(value, "dtype", np.dtype(float)).kind in "OU":
            column = value.array if isinstance(value, pd.Series) else value
            if not isinstance(column, pd.Categorical):
                column = pd.Categorical(column)
            if self.levels is None:
                self.levels = column.categories
            return indicators(column, self.levels)
        numbers = (
            value.to_numpy(float) if isinstance(value, pd.Series) else np.asarray(value, float)
        )
        return numbers.reshape(subjects, -1).T


@attrs.frozen(eq=False)
class Terms:
    """The terms of a formula that apply in one fit."""

    _terms: list[list[str]]
    _factors: dict[str, _Factor]

    @classmethod
    def of(cls, formula: str, covariates: pd.DataFrame) -> tuple[Self, Floats]:
        """The encoding, and its `(columns, subjects)` for these rows."""
        terms = usable_terms(formula, covariates.columns.tolist())
        factors = {text: _Factor(text) for term in terms for text in term}
        with advising(formula, covariates):
            blocks = {text: factor.learn(covariates) for text, factor in factors.items()}
        return cls(terms, factors), _products(terms, blocks, len(covariates))

    def matrix(self, covariates: pd.DataFrame) -> Floats:
        blocks = {text: factor.columns(covariates) for text, factor in self._factors.items()}
        return _products(self._terms, blocks, len(covariates))


def _products(terms: list[list[str]], blocks: dict[str, Floats], subjects: int) -> Floats:
    def crossed(left: Floats, right: Floats) -> Floats:
        return (left[:, None] * right).reshape(-1, subjects)

    products = [functools.reduce(crossed, (blocks[text] for text in term)) for term in terms]
    return np.concatenate([np.empty((0, subjects)), *products])
