"""Conditions on the current covariates, such as "cd4 < 350"."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Bools
from msinterv._util.frames import with_columns
from msinterv.contracts.expressions import OWN_ROW, evaluate, truth
from msinterv.errors import DataError, unknown_name

Condition: TypeAlias = str | Callable[[pd.DataFrame], Any]


def check_condition(owner: object, field: object, condition: Condition) -> None:
    """The validator of an intervention's condition."""
    if not isinstance(condition, str) and not callable(condition):
        raise DataError(
            f'{_name(owner)}: the condition must be text such as "cd4 < 350", or a '
            f"function of the current covariates; not a {type(condition).__name__}."
        )


def in_words(condition: Condition) -> str:
    return condition if isinstance(condition, str) else "the condition"


def holds(condition: Condition, now: pd.DataFrame, owner: object) -> Bools:
    """`(rows,)`: where it is true, or an error that names the intervention that has it."""
    with _errors_named(condition, now, owner):
        return truth(answers(condition, now))


def check_on_cohort(condition: Condition, covariates: pd.DataFrame, owner: object) -> None:
    """`check_answers`, with the errors of `holds`.

    That is left to name an unknown column, since the engine adds some, such as `entry_time`.
    """
    with _errors_named(condition, covariates, owner), contextlib.suppress(KeyError, AttributeError):
        check_answers(condition, covariates)


def answers(condition: Condition, now: pd.DataFrame) -> NDArray[Any]:
    """`(rows,)`: what the text or the function gives, from the columns in the user's own types."""
    if isinstance(condition, str):
        found = np.asarray(evaluate(condition, _Columns(now)))
    else:
        flags = {
            name: _own_type(now[name]) for name, dtype in now.dtypes.items() if _is_boolean(dtype)
        }
        found = np.asarray(condition(with_columns(now, flags)))
    if found.shape != (len(now),):
        raise DataError("It must give true or false, or one label, for each row.")
    return found


def check_answers(condition: Condition, covariates: pd.DataFrame) -> None:
    """Refuse a level that does not exist, and an answer that depends on the other rows.

    It is done once, on the cohort's own covariates. A block of rows may lack a level by chance.
    """
    categories = covariates.select_dtypes("category")
    strict = {str(name): _KnownLevels(each.array) for name, each in categories.items()}
    whole, rows = answers(condition, with_columns(covariates, strict)), np.arange(len(covariates))
    if isinstance(condition, str) or not rows.size:
        return
    # Among those who give one answer, a cut-off that comes from the data has to move.
    codes = pd.factorize(whole)[0]
    parts = rows[codes == codes[0]], rows[codes != codes[0]], rows[::-2], rows[:1], rows[-1:]
    for part in filter(len, parts):
        try:
            alone = pd.Series(answers(condition, covariates.iloc[part]), dtype=object)
        except (ValueError, LookupError):
            alone = pd.Series()
        if not alone.equals(pd.Series(whole[part], dtype=object)):
            raise DataError(f"Its answer for one row changes with the other rows. {OWN_ROW}")


@contextlib.contextmanager
def _errors_named(condition: Condition, now: pd.DataFrame, owner: object) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        problem = str(error)
    except KeyError as error:
        problem = unknown_name("covariate", error.args[0], now.columns)
    except (ArithmeticError, AttributeError, NameError, TypeError, ValueError, re.error) as error:
        problem = f"{type(error).__name__}: {error}"
        if isinstance(error, AttributeError) and isinstance(error.obj, pd.DataFrame):
            problem = unknown_name("covariate", error.name, now.columns)
    else:
        return
    raise DataError(f"{_name(owner)} cannot use {in_words(condition)}. {problem}") from None


def _name(owner: object) -> str:
    return owner if isinstance(owner, str) else type(owner).__name__


def _is_boolean(dtype: object) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.inferred_type == "boolean"


def _own_type(column: pd.Series) -> pd.Series:
    """A cohort keeps True and False as categories, which are not equal to 1 and 0."""
    return column.astype(bool) if _is_boolean(column.dtype) else column


@attrs.frozen
class _Columns(Mapping[str, pd.Series]):
    """A frame's columns in the user's own types, made only when they are asked for."""

    frame: pd.DataFrame

    def __getitem__(self, name: str) -> pd.Series:
        return _own_type(self.frame[name]).reset_index(drop=True)

    def __contains__(self, name: object) -> bool:
        return name in self.frame.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self.frame.columns)

    def __len__(self) -> int:
        return self.frame.shape[1]


class _KnownLevels(pd.Categorical):  # type: ignore[misc]
    """Categories that refuse to be compared with a level that they lack."""

    def _check(self, levels: Any) -> None:
        for level in levels:
            if pd.api.types.is_scalar(level) and level not in self.categories.tolist():
                raise DataError(unknown_name("level", level, self.categories))

    def __eq__(self, other: Any) -> Any:
        self._check([other])
        return super().__eq__(other)

    def __ne__(self, other: Any) -> Any:
        self._check([other])
        return super().__ne__(other)

    def isin(self, values: Any) -> Any:
        self._check(np.asarray(values, dtype=object))
        return super().isin(values)
