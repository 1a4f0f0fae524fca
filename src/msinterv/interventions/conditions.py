"""Conditions on the current covariates, such as "cd4 < 350"."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools
from msinterv.errors import DataError, unknown_name

Condition: TypeAlias = str | Callable[[pd.DataFrame], Any]


def check_condition(owner: object, field: object, condition: Condition) -> None:
    """The validator of an intervention's condition."""
    if not isinstance(condition, str) and not callable(condition):
        raise DataError(
            f'{type(owner).__name__}: the condition must be text such as "cd4 < 350", or a '
            f"function of the current covariates; not a {type(condition).__name__}."
        )


def in_words(condition: Condition) -> str:
    return condition if isinstance(condition, str) else "the condition"


def holds(condition: Condition, now: pd.DataFrame, owner: object) -> Bools:
    """`(rows,)`: where it is true, or an error that names the intervention that has it."""
    try:
        if isinstance(condition, str):
            met = now.eval(condition, engine="python", local_dict={}, global_dict={})
        else:
            met = condition(now)
    except (KeyError, NameError) as error:
        name = str(error.args[0]).removeprefix("name '").removesuffix("' is not defined")
        problem = unknown_name("covariate", name, now.columns)
    except (SyntaxError, TypeError, ValueError, AttributeError) as error:
        problem = f"{type(error).__name__}: {error}"
    else:
        if np.shape(met) == (len(now),) and np.asarray(met).dtype == bool:
            return np.asarray(met)
        problem = 'It must give true or false for each row, as "cd4 < 350" does.'
    raise DataError(f"{type(owner).__name__} cannot use {in_words(condition)}. {problem}")
