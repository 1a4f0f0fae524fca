"""Designs given by a formula. Importing this module imports formulaic."""

from collections.abc import Callable, Iterable
from typing import Any

import attrs
import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

import msinterv as msi
from msinterv_learners.arrays import Floats
from msinterv_learners.columns import ENTRY, listed
from msinterv_learners.formula_levels import Lookup, WithLookups, warn_of_new_level
from msinterv_learners.formula_text import Text
from msinterv_learners.indicators import Indicators
from msinterv_learners.spelling import called, idle_powers
from msinterv_learners.subjects import count_subjects, entry_column, entry_times


def _level_spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    # By default formulaic refuses a value beyond those fitted, which every held-out fold has.
    return basis_spline(x, *args, _state=_state, **{"extrapolation": "clip", **options})


def _centred_spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    # Without the constraint the columns add up to 1, which the baseline hazard already holds.
    return TRANSFORMS["cr"](x, *args, _state=_state, **{"constraints": "center", **options})


def _category(x: Any, *args: Any, **options: Any) -> Any:
    """`C()`, in which a level from outside the cohort has zeros, with a warning.

    Formulaic gives such a level zeros too, but by a way that pandas is closing.
    """
    encode = TRANSFORMS["C"](x, *args, **options).__formulaic_metadata__.encoder

    def encoder(values: Any, encoder_state: dict[str, Any], **more: Any) -> Any:
        values = pd.Series(getattr(values, "__wrapped__", values))
        levels = list(options.get("levels", encoder_state.get("categories", ())))
        known = values.isin(levels).to_numpy()
        if not levels or known.all():
            return encode(values, encoder_state=encoder_state, **more)
        # The engine asks about every time at which treatment could start.
        if values.name != ENTRY:
            warn_of_new_level(levels)
        encoded = encode(values.where(known, levels[0]), encoder_state=encoder_state, **more)
        zeroed = np.asarray(encoded.__wrapped__) * known[:, None]
        return FactorValues(zeroed, metadata=encoded.__formulaic_metadata__)

    spans = options.get("spans_intercept", True)
    return FactorValues(x, kind="categorical", spans_intercept=spans, encoder=encoder)


_CONTEXT = {
    "bs": stateful_transform(_level_spline),
    "cr": stateful_transform(_centred_spline),
    "cs": stateful_transform(_centred_spline),
    "sqrt": np.sqrt,
    "C": _category,
}
# Formulaic holds several copies of what it encodes.
_CHUNK = 1 << 18


@attrs.frozen(eq=False)
class _Inputs:
    """The `columns` that a formula reads, as formulaic is given them."""

    text: Text
    columns: set[str]

    def frame(self, covariates: pd.DataFrame, entry: Floats) -> pd.DataFrame:
        found = {name: covariates[name].array for name in covariates if name in self.columns}
        found |= {each: found[name] for each, name in self.text.aliases.items() if name in found}
        for function in called(self.text.plain):
            found.pop(function, None)
        return pd.DataFrame({**found, ENTRY: entry}, copy=False)

    def levels(self, factors: Iterable[Any], stays: msi.Stays) -> dict[str, Any]:
        """The state in which formulaic gives each `C()` the cohort's levels, as a category has."""
        if stays.everyone is None:
            return {}
        found: dict[str, Any] = {}
        for factor in factors:
            columns = self.text.columns(factor, {*TRANSFORMS, *_CONTEXT}, stays)
            if factor.expr.startswith("C(") and ENTRY not in columns:
                distinct = stays.everyone[sorted(columns)].drop_duplicates()
                frame = self.frame(distinct, np.zeros(len(distinct)))
                found |= _evaluated([Term([factor])], frame, {}).model_spec.encoder_state
        return found


def _evaluated(terms: Iterable[Any], frame: pd.DataFrame, levels: dict[str, Any]) -> Any:
    # The intercept gives categoricals a reference level, and is then dropped.
    with np.errstate(all="ignore"):
        return formulaic.Formula(["1", *terms]).get_model_matrix(
            frame, context=_CONTEXT, output="numpy", na_action="ignore", encoder_state=levels
        )


def _without_repeats(stays: msi.Stays, columns: set[str]) -> msi.Stays:
    """A row for each of a subject's values, so that knots do not depend on where rows are cut."""
    if not stays.split:
        return stays
    keys = pd.util.hash_array(stays.groups)
    for name, column in stays.covariates.items():
        if name in columns:
            keys = (
                pd.util.hash_array(keys)
                + pd.util.hash_pandas_object(column, index=False).to_numpy()
            )
    repeats = pd.Series(keys).duplicated().to_numpy()
    return stays.take(~repeats) if repeats.any() else stays


@attrs.frozen(eq=False)
class _Part:
    """Some of a design's terms: their `rows` in it, and the range that each had in fitting."""

    spec: Any
    inputs: _Inputs
    rows: list[int]
    low: Floats
    high: Floats

    def matrix(self, covariates: pd.DataFrame, entry: Floats) -> Floats:
        if not self.rows or not entry.size:
            return np.zeros((len(self.rows), entry.size))
        with np.errstate(all="ignore"):
            frame = self.inputs.frame(covariates, entry)
            found = self.spec.get_model_matrix(frame, _CONTEXT)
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
    def of(cls, formula: str, stays: msi.Stays) -> "Formula | WithLookups":
        text = Text.of(formula)
        try:
            every = text.terms(stays, {*TRANSFORMS, *_CONTEXT})
            inputs = _Inputs(text, set().union(*every.values()))
            lookups = Lookup.among(every, text, stays)
            terms = {term: columns for term, columns in every.items() if term not in lookups}
            stays = _without_repeats(stays, inputs.columns)
            levels = inputs.levels({each for term in terms for each in term.factors}, stays)
            found = _evaluated(terms, inputs.frame(stays.covariates, entry_times(stays)), levels)
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise msi.DataError(
                f"The formula {formula!r} cannot be used for {stays.role!r}: "
                f"{text.restored(str(error))}"
            ) from error
        spec, matrix = found.model_spec, np.asarray(found, dtype=float).T[1:]
        plain = list(spec.column_names[1:])
        names = [text.restored(name) for name in plain]
        bad = ~np.isfinite(matrix)
        if bad.any():
            count = count_subjects(stays.take(bad.any(axis=0)))
            raise msi.DataError(
                f"{listed([names[row] for row in np.flatnonzero(bad.any(axis=1))])} in the formula "
                f"for {stays.role!r} is missing or infinite for {count} subjects. Keep the values "
                "in the function's domain, as in log(x + 1)."
            )

        low, high = matrix.min(axis=1, keepdims=True), matrix.max(axis=1, keepdims=True)

        def part(belongs: Callable[[set[str]], bool]) -> _Part:
            subset = spec.subset([term for term, columns in terms.items() if belongs(columns)])
            rows = [plain.index(name) for name in subset.column_names]
            return _Part(subset, inputs, rows, low[rows], high[rows])

        design = cls(
            part(lambda columns: ENTRY not in columns),
            part(lambda columns: columns == {ENTRY}),
            part(lambda columns: columns > {ENTRY}),
            stays.split,
            names,
            idle_powers(formula),
        )
        design._check_rowwise(stays, matrix)
        if not lookups:
            return design
        in_order = [lookups.get(term) or len(spec.term_indices[term]) for term in every]
        return WithLookups.of(design, in_order)

    @property
    def is_additive_in_entry(self) -> bool:
        return not self._of_both.rows

    def _check_rowwise(self, stays: msi.Stays, matrix: Floats) -> None:
        """Predictions come in blocks of subjects, so a term must not depend on the other rows."""
        if not any("(" in name for name in self.names):
            return
        # Those with the lowest and with the highest values have a mean and a median of their own.
        order = np.lexsort(matrix)
        slack = 1e-8 * np.maximum(matrix.max(axis=1), -matrix.min(axis=1))[:, None]
        for rows in (order[: min(order.size // 3, 50)], order[-1:]):
            again = self.matrix(stays.covariates.iloc[rows], stays.entry[rows])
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
        for first in range(0, entry.size, _CHUNK):
            some = slice(first, first + _CHUNK)
            for part in (self._of_covariates, self._of_entry, self._of_both):
                matrix[part.rows, some] = part.matrix(covariates.iloc[some], entry[some])
        return matrix

    def compact(self, covariates: pd.DataFrame, entry: Floats) -> tuple[Floats, list[Indicators]]:
        return self.matrix(covariates, entry), []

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
