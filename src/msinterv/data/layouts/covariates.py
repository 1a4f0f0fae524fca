"""A covariate's column: whether it holds numbers or categories, and what it may be named."""

import re
from collections.abc import Hashable, Iterable, Mapping

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.text import counted, fold, listed
from msinterv.data import limits
from msinterv.data.dates import is_date
from msinterv.data.table import Table, as_numbers, find_column
from msinterv.errors import DataError

_RESERVED = {"entry_time": "the time of entry into a state", "time": "the time since baseline"}
_RESERVED_IF_CHANGING = _RESERVED | {
    "trigger_time": "the time at which a rule's condition first held",
    "time_left": "what is left of a grace period",
    "stopped_treatment": "whether treatment has stopped",
}
_QUANTITY = re.compile(r"[$€£]?\s*[-+]?\d[\d.,]*\s*[^\d]{0,12}")
_FEW = 20


@attrs.frozen(eq=False)
class Covariate:
    """`(rows,)` numbers, NaN where missing; or a category's codes, -1 where missing."""

    values: Floats | Ints
    dtype: pd.CategoricalDtype | None = None

    @property
    def missing(self) -> Bools:
        return np.isnan(self.values) if self.dtype is None else self.values < 0

    def decoded(self, values: Floats | Ints) -> Floats | Ints | pd.Categorical:
        """Some of its values, as a frame's column holds them."""
        return values if self.dtype is None else pd.Categorical.from_codes(values, dtype=self.dtype)


def column_names(given: object) -> list[Hashable]:
    """The names or labels in an argument that takes none, one or several."""
    if given is None:
        return []
    if isinstance(given, set | frozenset):
        return sorted(given, key=str)
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def read_covariates(
    table: Table,
    names: list[Hashable],
    taken: Mapping[Hashable, str],
    argument: str = "covariates",
) -> dict[Hashable, Covariate]:
    """Read the columns that `argument` names. `taken` says what those that cannot be are."""
    _check_names(table, names, {**taken, table.id: "the subject's id"}, argument)
    covariates, width = {}, 0
    for name in names:
        covariates[name] = covariate = _covariate(table, name)
        width += 1 if covariate.dtype is None else len(covariate.dtype.categories)
        _check_width(width)
    return covariates


def _check_width(width: int) -> None:
    if width > limits.COVARIATE_COLUMNS:
        raise DataError(
            f"The covariates need more than {limits.COVARIATE_COLUMNS:,} columns, counting one "
            "for each level of a category. Use fewer covariates, or merge rare levels."
        )


def _check_names(
    table: Table, names: list[Hashable], taken: Mapping[Hashable, str], argument: str
) -> None:
    _check_width(len(names))
    baseline = argument == "covariates"
    kind, reserved = ("baseline", _RESERVED) if baseline else ("changing", _RESERVED_IF_CHANGING)
    columns = table.frame.columns
    used = {find_column(columns, name): role for name, role in taken.items() if name is not None}
    for name in names:
        at = find_column(columns, name)
        if at in used:
            raise DataError(
                f"Column {name!r} cannot be a {kind} covariate: it is {used[at]}. "
                f"Take it out of {argument}=."
            )
        if name in reserved:
            raise DataError(
                f"A covariate cannot be named {name!r}: working models use that name for "
                f"{reserved[str(name)]}. Rename the column."
            )
        used[at] = "already listed as one"


def _covariate(table: Table, name: Hashable) -> Covariate:
    column = table.column(name)
    if column.dtype.kind in "iuf":
        return _finite(table, name, table.numbers(name))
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
        return _finite(table, name, np.append(numbers, np.nan)[codes])
    _check_levels(table, name, levels)
    ordered = declared and column.dtype.ordered
    categories = pd.Index(levels.tolist(), tupleize_cols=False)
    return Covariate(codes, pd.CategoricalDtype(categories, ordered))


def _finite(table: Table, name: Hashable, values: Floats) -> Covariate:
    table.unusable(np.isinf(values), f"Covariate {name!r} is infinite", name)
    return Covariate(values)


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
