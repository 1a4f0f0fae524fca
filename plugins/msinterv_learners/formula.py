"""Designs given by a formula. Importing this module imports formulaic."""

import ast
import re
from collections.abc import Callable
from typing import Any, Self

import attrs
import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

import msinterv as msi
from msinterv_learners.arrays import Floats
from msinterv_learners.columns import ENTRY, listed, require
from msinterv_learners.subjects import entry_column, entry_times, has_entry_time


def _level_spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    # By default formulaic refuses a value beyond those fitted, which every held-out fold has.
    return basis_spline(x, *args, _state=_state, **{"extrapolation": "clip", **options})


def _centred_spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    # Without the constraint the columns add up to 1, which the baseline hazard already holds.
    return TRANSFORMS["cr"](x, *args, _state=_state, **{"constraints": "center", **options})


_CONTEXT = {
    "bs": stateful_transform(_level_spline),
    "cr": stateful_transform(_centred_spline),
    "cs": stateful_transform(_centred_spline),
}


def _variables(factor: Any, known: set[str]) -> set[str]:
    """The columns that a factor reads, found without evaluating it."""
    if factor.eval_method.value == "lookup":
        return {factor.expr}
    quoted = re.compile(r"`([^`]*)`|\bQ\(['\"](.*?)['\"]\)")
    names = {"".join(groups) for groups in quoted.findall(factor.expr)}
    nodes = ast.walk(ast.parse(quoted.sub("0", factor.expr), mode="eval"))
    bare = {node.id for node in nodes if isinstance(node, ast.Name)}
    builtin = {"abs", "bool", "float", "int", "range", "round"}
    return names | {name for name in bare if name in known or name not in {*TRANSFORMS, *builtin}}


def _terms(text: str, stays: msi.Stays) -> dict[Any, set[str]]:
    """The terms that apply in this state, each with the columns that it reads."""
    parsed = formulaic.Formula(text)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise msi.DataError(f"Give only the right-hand side of the formula {text!r}.")
    terms = {}
    for term in parsed:
        factors = [_variables(factor, set(stays.covariates.columns)) for factor in term.factors]
        columns = set().union(*factors)
        require(sorted(columns), stays, "The formula")
        if columns and (has_entry_time(stays) or {ENTRY} not in factors):
            terms[term] = columns
    return terms


def _without_repeats(stays: msi.Stays, columns: set[str]) -> msi.Stays:
    """A row for each of a subject's values, so that knots do not depend on where rows are cut."""
    if not stays.split:
        return stays
    values = stays.covariates[[name for name in stays.covariates if name in columns]]
    keys = pd.util.hash_array(stays.groups)
    if values.shape[1]:
        keys += 3 * pd.util.hash_pandas_object(values, index=False, categorize=False).to_numpy()
    repeats = pd.Series(keys).duplicated().to_numpy()
    return stays.take(~repeats) if repeats.any() else stays


@attrs.frozen(eq=False)
class _Part:
    """Some of a design's terms: their `rows` in it, and the range that each had in fitting."""

    spec: Any
    rows: list[int]
    low: Floats
    high: Floats

    def matrix(self, covariates: pd.DataFrame, entry: Floats) -> Floats:
        if not self.rows or not entry.size:
            return np.zeros((len(self.rows), entry.size))
        with np.errstate(all="ignore"):
            found = self.spec.get_model_matrix(covariates.assign(**{ENTRY: entry}), _CONTEXT)
        matrix = np.asarray(found, dtype=float).T
        # A hypothetical entry can leave a term's domain, as 0 does that of log(entry_time).
        return np.where(np.isfinite(matrix), matrix, np.where(matrix > 0, self.high, self.low))


@attrs.frozen(eq=False)
class Formula:
    """A formula's columns, in parts by what they depend on so that little is computed twice."""

    _of_covariates: _Part
    _of_entry: _Part
    _of_both: _Part
    _split: bool
    names: list[str]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, text: str, stays: msi.Stays) -> Self:
        try:
            terms = _terms(text, stays)
            stays = _without_repeats(stays, set().union(*terms.values()))
            # The intercept gives categoricals a reference level, and is then dropped.
            with np.errstate(all="ignore"):
                found = formulaic.Formula(["1", *terms]).get_model_matrix(
                    stays.covariates.assign(**{ENTRY: entry_times(stays)}),
                    context=_CONTEXT,
                    output="numpy",
                    na_action="ignore",
                )
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise msi.DataError(
                f"The formula {text!r} cannot be used for {stays.role!r}: {error}"
            ) from error
        spec, matrix = found.model_spec, np.asarray(found, dtype=float).T[1:]
        names = list(spec.column_names[1:])
        bad = ~np.isfinite(matrix)
        if bad.any():
            raise msi.DataError(
                f"{listed([names[row] for row in np.flatnonzero(bad.any(axis=1))])} in the formula "
                f"for {stays.role!r} is missing or infinite for {bad.any(axis=0).sum()} stays. "
                "Keep the values in the function's domain, as in log(x + 1)."
            )

        def part(belongs: Callable[[set[str]], bool]) -> _Part:
            subset = spec.subset([term for term, columns in terms.items() if belongs(columns)])
            rows = [names.index(name) for name in subset.column_names]
            held = matrix[rows]
            return _Part(subset, rows, held.min(axis=1)[:, None], held.max(axis=1)[:, None])

        design = cls(
            part(lambda columns: ENTRY not in columns),
            part(lambda columns: columns == {ENTRY}),
            part(lambda columns: columns > {ENTRY}),
            stays.split,
            names,
        )
        design._check_rowwise(stays, matrix)
        return design

    def _check_rowwise(self, stays: msi.Stays, matrix: Floats) -> None:
        """Predictions come in blocks of subjects, so a term must not depend on the other rows."""
        if not any("(" in name for name in self.names):
            return
        # Those with the lowest and with the highest values have a mean and a median of their own.
        order = np.lexsort(matrix)
        for rows in (order[: min(order.size // 3, 50)], order[-1:]):
            again = self.matrix(stays.covariates.iloc[rows], stays.entry[rows])
            slack = 1e-8 * np.abs(matrix).max(axis=1, keepdims=True)
            changed = np.flatnonzero((np.abs(again - matrix[:, rows]) > slack).any(axis=1))
            if changed.size:
                raise msi.DataError(
                    f"A subject's value of {self.names[changed[0]]!r} changes with the other "
                    "subjects. Compute a mean or a cut-off beforehand and write the number in the "
                    "formula, or use center(x) or scale(x)."
                )

    def matrix(self, covariates: pd.DataFrame, entry: Floats) -> Floats:
        entry = entry_column(covariates) if self._split else entry
        matrix = np.empty((len(self.names), entry.size))
        for part in (self._of_covariates, self._of_entry, self._of_both):
            matrix[part.rows] = part.matrix(covariates, entry)
        return matrix

    def linear(
        self, covariates: pd.DataFrame, center: Floats, coefficients: Floats
    ) -> Callable[[Floats], Floats]:
        def share(part: _Part, frame: pd.DataFrame, entry: Floats) -> Floats:
            return coefficients[part.rows] @ (part.matrix(frame, entry) - center[part.rows, None])

        fixed = share(self._of_covariates, covariates, np.zeros(len(covariates)))

        def linear(entry: Floats) -> Floats:
            total = fixed + share(self._of_both, covariates, entry)
            if self._of_entry.rows:
                distinct, position = np.unique(entry, return_inverse=True)
                empty = pd.DataFrame(index=pd.RangeIndex(distinct.size))
                total += share(self._of_entry, empty, distinct)[position]
            return total

        if self._split:
            whole = linear(entry_column(covariates))
            return lambda entry: whole
        return linear
