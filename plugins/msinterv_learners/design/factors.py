"""Evaluating a formula's factors with formulaic's transforms. This imports formulaic.

Formulaic's own model matrices cost several times as much as a regression's fit, and an analysis
makes hundreds of those.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import attrs
import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns

import msinterv as msi
from msinterv_learners.arrays import Bools, Floats
from msinterv_learners.design.matrix import Variables
from msinterv_learners.design.parsing import STATEFUL, Expression
from msinterv_learners.design.spelling import FormulaError

Transform: TypeAlias = Callable[..., Any]
"""Applies a stateful function: `transform(name, state, values, *args, **options)`.

`state` is a dict. It is empty for the rows of the fit, and keeps what is learnt from them.
"""

Values: TypeAlias = Floats | pd.Categorical
"""A numeric factor's `(columns, subjects)`, or a categorical factor's `(subjects,)`."""


@attrs.frozen(eq=False)
class CategoryOptions:
    """The arguments of `C()` in a formula."""

    data: Any
    contrasts: Any = None
    levels: Sequence[object] | None = attrs.field(default=None, kw_only=True)
    spans_intercept: bool = attrs.field(default=True, kw_only=True)


def _hashed(
    data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False
) -> CategoryOptions:
    codes = TRANSFORMS["hashed"](data, levels)
    return CategoryOptions(codes, contrasts, levels=range(levels), spans_intercept=spans_intercept)


_FUNCTIONS = {**TRANSFORMS, "sqrt": np.sqrt, "C": CategoryOptions, "hashed": _hashed}


def apply_transform(
    name: str, state: dict[str, Any], values: Any, *args: Any, **options: Any
) -> Any:
    """The plain `Transform`: formulaic's function, except that B-splines level off."""
    if name == "bs":
        # By default formulaic refuses a value beyond those fitted, which every held-out fold has.
        options.setdefault("extrapolation", "clip")
    return TRANSFORMS[name](values, *args, _state=state, **options)


@attrs.frozen(eq=False)
class FittedRange:
    """`(columns, 1)` each: the least and the greatest values among the rows of the fit."""

    low: Floats
    high: Floats

    @classmethod
    def of(cls, matrix: Floats) -> Self:
        return cls(matrix.min(axis=1, keepdims=True), matrix.max(axis=1, keepdims=True))

    def finite(self, matrix: Floats) -> Floats:
        """Replace infinite and missing values with an end of the range.

        A hypothetical treatment time can leave a function's domain, as 0 does in log(entry_time).
        """
        return np.where(np.isfinite(matrix), matrix, np.where(matrix > 0, self.high, self.low))


@attrs.define(eq=False)
class Factor:
    """An expression with what it learnt from the rows of a fit. Call it on any subjects.

    Attributes
    ----------
    states
        For each call of a stateful function, in order, what that call learnt.
    names
        Those of a numeric factor's columns.
    spans_intercept
        Whether its columns, or its levels' indicators, add up to 1.
    options
        Those of `C()`, without the data. None for a numeric factor.
    fitted_range
        That of a numeric factor. Its ends replace any later values that are not finite.
    is_noted
        Whether the fit has a note that says so. Otherwise such values bring a warning.
    """

    expression: Expression
    transform: Transform
    states: list[dict[str, Any]] = attrs.field(factory=list)
    names: list[str] = attrs.field(factory=list)
    spans_intercept: bool = False
    options: CategoryOptions | None = None
    fitted_range: FittedRange | None = None
    is_noted: bool = False

    @classmethod
    def fit(
        cls,
        expression: Expression,
        transform: Transform,
        covariates: Variables,
        count_subjects: Callable[[Bools], Any] = np.count_nonzero,
    ) -> tuple[Self, Values]:
        """The factor, and its values for these rows. `count_subjects` serves an error message."""
        factor, label = cls(expression, transform), expression.label
        result, values = factor._evaluate(covariates)
        if isinstance(values, pd.Categorical):
            options = result if isinstance(result, CategoryOptions) else CategoryOptions(None)
            factor.options = attrs.evolve(options, data=None)
            factor.spans_intercept = options.spans_intercept
        elif np.isfinite(values).all():
            is_table = isinstance(result, dict)
            factor.names = [f"{label}[{key}]" for key in _keys(result)] if is_table else [label]
            metadata = getattr(result, "__formulaic_metadata__", None)
            factor.spans_intercept = metadata is not None and metadata.spans_intercept
        else:
            count = count_subjects(np.asarray(~np.isfinite(values).all(axis=0)))
            raise FormulaError(
                f"{label!r} is missing or infinite for {count} subjects. Keep the values in the "
                "function's domain, as in log(x + 1)."
            )
        if not expression.is_elementwise:
            factor._check_elementwise(covariates, values)
        if not isinstance(values, pd.Categorical):
            factor.fitted_range = FittedRange.of(values)
        return factor, values

    def __call__(self, covariates: Variables) -> Values:
        values = self._evaluate(covariates)[1]
        if self.fitted_range is None or np.isfinite(values).all():
            return values
        if not self.is_noted:
            note = self._replaced("for some subjects whom the fit did not see")
            warnings.warn(msi.WorkingModelWarning(note), stacklevel=1)
        return self.fitted_range.finite(values)

    def notes_for(self, covariates: Variables, where: str) -> list[str]:
        """A note if these rows, which `where` describes, would have values replaced."""
        if self.fitted_range is None or np.isfinite(self._evaluate(covariates)[1]).all():
            return []
        self.is_noted = True
        return [self._replaced(where)]

    def _replaced(self, where: str) -> str:
        return (
            f"{self.expression.label!r} is missing or infinite {where}. A prediction there takes "
            "the least or the greatest value that the term had in the fit, which can bias the "
            "estimate. Keep the values in the function's domain, as in log(x + 1)."
        )

    def _check_elementwise(self, covariates: Variables, values: Values) -> None:
        """Predictions come in blocks of subjects, so a value must not depend on the other rows.

        A mean or a median shows itself when the lowest or the highest row is evaluated alone.
        """
        ranking = values.codes if isinstance(values, pd.Categorical) else values[0]
        inputs = self.expression.covariates.values()
        for row in {ranking.argmin(), ranking.argmax()}:
            alone = self({name: _series(covariates[name]).iloc[[row]] for name in inputs})
            if isinstance(values, pd.Categorical):
                same = alone[0] == values[row]
            else:
                slack = 1e-8 * np.abs(values).max(axis=1)
                same = (np.abs(alone[:, 0] - values[:, row]) <= slack).all()
            if not same:
                raise FormulaError(
                    f"A subject's value of {self.expression.label!r} changes with the other "
                    "subjects. Compute a mean or a cut-off beforehand and write the number in the "
                    "formula, or use center(x) or scale(x)."
                )

    def _evaluate(self, covariates: Variables) -> tuple[Any, Values]:
        """What the code returns, with several columns as a dict; and that as an array."""
        expression, calls = self.expression, itertools.count()

        def call(name: str, /, *args: Any, **options: Any) -> Any:
            if (number := next(calls)) == len(self.states):
                self.states.append({})
            return self.transform(name, self.states[number], *args, **options)

        scope = {key: covariates[name] for key, name in expression.covariates.items()}
        if not isinstance(covariates, pd.DataFrame):
            scope = {key: _series(column) for key, column in scope.items()}
        scope |= {name: functools.partial(call, name) for name in expression.calls & STATEFUL}
        try:
            with np.errstate(all="ignore"):
                result = as_columns(eval(expression.code, _FUNCTIONS | scope))
                return result, _as_values(result)
        except Exception as error:
            raise FormulaError(f"{expression.label!r} cannot be evaluated: {error}") from error


def _series(column: Any) -> pd.Series:
    """A Series with the default index, so that columns from different tables line up."""
    return pd.Series(getattr(column, "array", column), copy=False)


def _keys(columns: dict[Any, Any]) -> list[Any]:
    """The keys of a transform's columns, without those that formulaic keeps for itself."""
    return [key for key in columns if not str(key).startswith("__")]


def _as_values(result: Any) -> Values:
    if isinstance(result, CategoryOptions):
        return pd.Categorical(getattr(result.data, "__wrapped__", result.data))
    if isinstance(result, FactorValues):
        result = result.__wrapped__
    if isinstance(result, dict):
        return np.array([result[key] for key in _keys(result)], dtype=float)
    if getattr(result, "dtype", np.dtype(float)).kind in "OU":
        column = getattr(result, "array", result)
        return column if isinstance(column, pd.Categorical) else pd.Categorical(column)
    numbers = result.to_numpy(float) if isinstance(result, pd.Series) else np.asarray(result, float)
    return np.atleast_2d(numbers)
