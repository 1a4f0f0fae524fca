"""What is known of a subject at baseline: covariates, case weight and cluster."""

import re
from collections.abc import Hashable, Iterable, Mapping

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Floats, Ints
from msinterv._util.text import counted, fold, listed
from msinterv.data import limits
from msinterv.data.dates import is_date
from msinterv.data.table import Table, as_numbers, find_column
from msinterv.errors import DataError

_RESERVED = {"entry_time": "the time of entry into a state", "time": "the time since baseline"}
_ID_NAME = re.compile(r"(^|[\W_])id$|^id[\W_]|^(pat|patient|subj|subject|person|record)_?(id|no)?$")
_QUANTITY = re.compile(r"[$€£]?\s*[-+]?\d[\d.,]*\s*[^\d]{0,12}")
_FEW = 20
_CHANGES = (
    "Covariates are baseline values: repeat the first on each of a subject's rows. A change "
    "during follow-up can be a state of its own, with Cohort.from_transitions."
)


@attrs.frozen(eq=False)
class Baseline:
    """The baseline columns, row by row. A categorical is its codes and its type."""

    covariates: dict[Hashable, tuple[Floats | Ints, pd.CategoricalDtype | None]]
    weights: tuple[Hashable, Floats] | None
    clusters: tuple[Hashable, Ints] | None

    def per_subject(self, table: Table) -> tuple[pd.DataFrame, Floats, Ints | None]:
        """Covariates, weights and clusters, once no value is missing."""
        columns = {}
        for name, (rows, dtype) in self.covariates.items():
            values = table.per_subject(name, rows, _CHANGES)
            columns[str(name)] = (
                values if dtype is None else pd.Categorical.from_codes(values, dtype=dtype)
            )
            if dtype is None:
                _note_numeric_id(table, name, values)
        repair = "A subject has one: repeat it on each of their rows."
        count = len(table.ids)
        return (
            pd.DataFrame(columns, index=None if columns else pd.RangeIndex(count)),
            np.ones(count) if self.weights is None else table.per_subject(*self.weights, repair),
            None if self.clusters is None else table.per_subject(*self.clusters, repair),
        )


@attrs.frozen
class BaselineColumns:
    """The names of the baseline columns."""

    covariates: Iterable[Hashable] | None
    weights: Hashable
    cluster: Hashable

    def names(self) -> list[Hashable]:
        """The covariates' names."""
        if self.covariates is None:
            return []
        if isinstance(self.covariates, set | frozenset):
            return sorted(self.covariates, key=str)
        several = isinstance(self.covariates, Iterable) and not isinstance(self.covariates, str)
        return list(self.covariates) if several else [self.covariates]

    def read(self, table: Table, outcomes: Mapping[Hashable, str]) -> Baseline:
        """Read them. `outcomes` says what each column that cannot be a covariate is."""
        names = self.names()
        _check_names(table, names, {**outcomes, table.id: "the subject's id"})
        covariates, width = {}, 0
        for name in names:
            covariates[name] = _, dtype = _covariate(table, name)
            width += 1 if dtype is None else len(dtype.categories)
            _check_width(width)
        return Baseline(
            covariates,
            None if self.weights is None else (self.weights, _weights(table, self.weights)),
            None if self.cluster is None else (self.cluster, _clusters(table, self.cluster)),
        )


def _check_width(width: int) -> None:
    if width > limits.COVARIATE_COLUMNS:
        raise DataError(
            f"The covariates need more than {limits.COVARIATE_COLUMNS:,} columns, counting one "
            "for each level of a category. Use fewer covariates, or merge rare levels."
        )


def _check_names(table: Table, names: list[Hashable], taken: Mapping[Hashable, str]) -> None:
    _check_width(len(names))
    columns = table.frame.columns
    used = {find_column(columns, name): role for name, role in taken.items() if name is not None}
    for name in names:
        at = find_column(columns, name)
        if at in used:
            raise DataError(
                f"Column {name!r} cannot be a baseline covariate: it is {used[at]}. "
                "Take it out of covariates=."
            )
        if name in _RESERVED:
            raise DataError(
                f"A covariate cannot be named {name!r}: working models use that name for "
                f"{_RESERVED[str(name)]}. Rename the column."
            )
        used[at] = "already listed as one"


def _covariate(table: Table, name: Hashable) -> tuple[Floats | Ints, pd.CategoricalDtype | None]:
    column = table.column(name)
    if column.dtype.kind in "iuf":
        return _finite(table, name, table.numbers(name)), None
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if len(column) > limits.LEVELS and column.dtype.kind == "O":
        # Sorting a million ids takes seconds, so refuse them first.
        distinct = np.asarray(column.dropna().unique(), dtype=object)
        texts = distinct[:100]
        if all(isinstance(each, str) and not is_date(each) for each in texts) and (
            np.isnan(as_numbers(texts)).all()
        ):
            _check_level_count(table, name, distinct)
    codes, levels = table.labels(name) if declared else table.words(name)
    numbers = None if declared else _hidden_numbers(table, name, codes, levels)
    if numbers is not None:
        return _finite(table, name, np.append(numbers, np.nan)[codes]), None
    table.unusable(codes < 0, f"Covariate {name!r} is missing")
    _check_levels(table, name, levels)
    ordered = declared and column.dtype.ordered
    return codes, pd.CategoricalDtype(pd.Index(levels.tolist(), tupleize_cols=False), ordered)


def _finite(table: Table, name: Hashable, values: Floats) -> Floats:
    if not np.isfinite(values).all():
        table.unusable(np.isnan(values), f"Covariate {name!r} is missing")
        table.unusable(np.isinf(values), f"Covariate {name!r} is infinite", name)
    return values


def _hidden_numbers(
    table: Table, name: Hashable, codes: Ints, values: NDArray[np.object_]
) -> Floats | None:
    """The numbers that these distinct values stand for, or None if they are labels."""
    inferred = pd.api.types.infer_dtype(values)
    if inferred == "boolean" or not values.size:
        return None
    if inferred.startswith("timedelta"):
        return pd.to_timedelta(values).to_numpy() / np.timedelta64(1, "D")
    if inferred.startswith("date") or all(map(is_date, values[:_FEW])):
        raise DataError(
            f"Covariate {name!r} holds dates. Turn it into a number, such as the age or the "
            "calendar year at baseline."
        )
    if values.size > _FEW / 2 and all(_QUANTITY.fullmatch(str(each)) for each in values):
        units = {re.sub(r"[-+\d.,\s]", "", str(each)) for each in values}
        if len(units) == 1 and np.isnan(as_numbers(values)).mean() > 0.5:
            raise DataError(
                f"Covariate {name!r} holds numbers with a unit or a decimal comma "
                f"({listed(values, 3)}). Write them as plain numbers. If they are labels, convert "
                "the column with .astype('category')."
            )
    numbers = as_numbers(values)
    stray = np.append(np.isnan(numbers), False)[codes]
    if stray.sum() > (codes >= 0).sum() / 2 and np.isfinite(numbers).sum() < values.size / 2:
        return None
    codelike = inferred == "string" and all(each.strip().isalnum() for each in values)
    if not stray.any():
        if codelike and (values.size <= _FEW or any(re.match(r"0\d", each) for each in values)):
            return None
        if inferred == "string":
            table.notes.append(
                f"Covariate {name!r} is text that spells numbers, and is used as a number. "
                "If they are codes, convert the column with .astype('category')."
            )
        return numbers
    table.refuse(
        stray,
        f"Covariate {name!r} holds numbers, but has text",
        "Correct those cells, or empty them if the value is missing. If all are labels, convert "
        "the column with .astype('category').",
        name,
    )


def _check_level_count(table: Table, name: Hashable, levels: NDArray[np.object_]) -> None:
    subjects = len(table.ids)
    if levels.size > limits.LEVELS or levels.size >= max(_FEW, 0.9 * subjects):
        limit = f", and the limit is {limits.LEVELS:,}" if levels.size > limits.LEVELS else ""
        raise DataError(
            f"Covariate {name!r} has {levels.size:,} levels ({listed(levels, 3)}) for "
            f"{counted(subjects, 'subject')}{limit}. If it is an id, pass it as id= or cluster= "
            "and not as a covariate. Otherwise merge its rare levels."
        )


def _check_levels(table: Table, name: Hashable, levels: NDArray[np.object_]) -> None:
    _check_level_count(table, name, levels)
    if levels.size == 1:
        table.notes.append(
            f"Covariate {name!r} is constant ({listed(levels)} for everyone), and has no effect."
        )
    spellings: dict[str, list[object]] = {}
    for level in levels:
        spellings.setdefault(fold(level), []).append(level)
    if alike := [each for group in spellings.values() if len(group) > 1 for each in group]:
        table.notes.append(
            f"Covariate {name!r} has levels that differ only in letter case or spaces, and they "
            f"are kept apart: {listed(alike)}. If they mean the same, spell them alike."
        )


def _note_numeric_id(table: Table, name: Hashable, values: NDArray[np.float64]) -> None:
    head = values[:100]
    if values.size < _FEW or (head != np.round(head)).any() or np.unique(head).size < head.size:
        return
    numbered = np.ptp(values) == values.size - 1
    if (numbered or _ID_NAME.search(fold(name))) and np.unique(values).size == values.size:
        table.notes.append(
            f"Covariate {name!r} looks like an id: each subject has a whole number of their own. "
            "It is used as a number. If it is an id, pass it as id= and not as a covariate."
        )


def _weights(table: Table, name: Hashable) -> Floats:
    weights = table.numbers(name)
    table.unusable(np.isnan(weights), f"The weight {name!r} is missing")
    table.check(
        (weights <= 0) | np.isinf(weights),
        f"The weight {name!r} is not a positive, finite number",
        f"A subject with weight 0 adds nothing: leave them out, as in frame[frame[{name!r}] > 0].",
        name,
    )
    return weights


def _clusters(table: Table, name: Hashable) -> Ints:
    codes, values = table.words(name)
    table.unusable(codes < 0, f"The cluster {name!r} is missing")
    if values.size == 1:
        raise DataError(
            f"Column {name!r} puts every subject in one cluster, and standard errors need at least "
            "two. Leave out cluster= if the subjects are independent."
        )
    return codes
