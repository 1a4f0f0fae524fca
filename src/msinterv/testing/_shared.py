"""What the checks have in common."""

import contextlib
import pickle
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
import pandas as pd

from msinterv._util.frames import copied_rows
from msinterv.data.cohort import Cohort
from msinterv.errors import PluginError

_T = TypeVar("_T")


class ContractError(PluginError, AssertionError):
    """A plugin failed one of the checks of `msinterv.testing`."""


@contextlib.contextmanager
def blaming(who: str, situation: str) -> Iterator[None]:
    """Report a `Broken` contract, or any other error, with the plugin and the situation."""
    try:
        yield
    except Broken as problem:
        raise ContractError(f"{who} {problem} (Checked {situation}.)") from None
    except ContractError:
        raise
    except PluginError as problem:
        raise ContractError(f"{problem} (Checked {situation}.)") from None
    except Exception as error:
        raise ContractError(f"{who} raised {type(error).__name__} {situation}: {error}") from error


class Broken(Exception):
    """The rest of a sentence that begins with the plugin's name."""


def require(holds: object, problem: str) -> None:
    if not holds:
        raise Broken(problem)


def sent_to_a_worker(thing: _T, what: str) -> _T:
    """A copy made as joblib's processes and Dask make it, which allows lambdas."""
    from joblib import wrap_non_picklable_objects

    try:
        return pickle.loads(pickle.dumps(wrap_non_picklable_objects(thing, keep_wrapper=False)))
    except Exception as error:
        raise Broken(f"cannot be sent to a worker, as {what} cannot be pickled: {error}.") from None


def some_covariates(
    covariates: pd.DataFrame | None, subjects: int, random: np.random.Generator
) -> pd.DataFrame:
    """Rows drawn from the user's frame, typed as a cohort types them; or "age" and "group"."""
    if covariates is None:
        groups = pd.Categorical.from_codes(random.integers(3, size=subjects), ["a", "b", "c"])
        return pd.DataFrame({"age": random.uniform(20, 90, subjects), "group": groups})
    names = list(covariates.columns)
    frame = covariates.reset_index(drop=True).assign(_time=1.0, _event=1, _treated=np.nan)
    typed = Cohort.from_frame(
        frame, time="_time", event="_event", treatment_time="_treated", covariates=names
    ).covariates
    rows = random.permutation(np.resize(random.permutation(len(typed)), subjects))
    return copied_rows(typed, rows)
