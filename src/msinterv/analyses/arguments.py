"""Checking the arguments of an analysis."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msinterv._util.arrays import Floats, Ints
from msinterv._util.frames import copied_rows
from msinterv._util.options import numbers
from msinterv._util.times import snap
from msinterv.contracts.conditions import check_on_cohort
from msinterv.contracts.frailty import Frailty
from msinterv.data.cohort import Cohort
from msinterv.data.records import Records
from msinterv.engine.strategy import Choice
from msinterv.errors import DataError, unknown_name
from msinterv.interventions.nested import conditions_in, with_times

MOST_GROUPS = 100
_CHECKED_ROWS = 20_000


def interventions(given: Mapping[str, Choice], cohort: Cohort) -> Mapping[str, Choice]:
    """With their conditions checked against the cohort, and their times read as its own were."""
    for condition, owner in conditions_in(given):
        check_on_cohort(condition, _some_rows(cohort), owner)
    if cohort.rounding is None:
        return given
    return with_times(given, lambda time: float(cohort.restored(np.array(time))))


def _some_rows(cohort: Records) -> pd.DataFrame:
    """The covariates at moments from all over the cohort, as a condition sees them."""
    if cohort.sequence is not None and cohort.sequence.spells is not None:
        return _some_rows(cohort.sequence.spells)
    history = cohort.history
    size = len(cohort) if history is None else history.time.size
    rows = np.arange(0, size, size // _CHECKED_ROWS + 1)
    if history is None:
        return copied_rows(cohort.covariates, rows)
    baseline = copied_rows(cohort.covariates, history.subject[rows])
    return baseline.join(history.at(rows, history.time[rows]))


def report_times(times: ArrayLike, cohort: Cohort, observed: Floats) -> tuple[Floats, Floats]:
    """The report times as they were asked for, and as the data have them."""
    asked = numbers("times", times)
    used = snap(cohort.restored(asked), observed)
    if used[-1] > observed[-1]:
        raise DataError(
            f"The report time {asked[-1]:g} is past all follow-up. The last time that can be "
            f"estimated is {observed[-1]:.12g}. Check that both are in the same unit."
        )
    return asked, used


def max_weight(value: float | None) -> float | None:
    if value is not None and not (isinstance(value, int | float | np.number) and value >= 1):
        raise DataError(f"max_weight must be at least 1, or None; not {value!r}.")
    return value


def subgroups(cohort: Cohort, by: str | None) -> tuple[Ints, list[Hashable]]:
    """Each subject's subgroup, and the subgroups' labels."""
    if by is None:
        return np.zeros(len(cohort), dtype=np.intp), [None]
    known = cohort.for_subgroups()
    if not isinstance(by, str) or by not in known:
        problem = unknown_name("covariate", by, known.columns)
        raise DataError(f"by= must name one of the cohort's covariates. {problem}")
    codes, levels = pd.factorize(known[by], sort=True)
    labels = levels.tolist()
    if all(isinstance(each, float) and each.is_integer() for each in labels):
        labels = [int(each) for each in labels]
    sizes = np.bincount(codes)
    if len(labels) > MOST_GROUPS or sizes.min() < 2:
        problem = f"{len(labels)} values"
        if len(labels) <= MOST_GROUPS:
            problem += f", and only one subject has {labels[sizes.argmin()]!r}"
        raise DataError(
            f"by={by!r} has {problem}. Subgroups need at least 2 subjects each, and there can be "
            f"{MOST_GROUPS} at most. Add a coarser column, such as pandas.cut gives, to the "
            "covariates."
        )
    return codes.astype(np.intp), labels


def frailty(value: Frailty | None, cohort: Cohort) -> Frailty | None:
    if value is None:
        return None
    if not isinstance(value, Frailty):
        raise DataError(f"frailty must be a GammaFrailty or a BinaryConfounder, not {value!r}.")
    model = cohort.model
    if len(model.states) != 3 or len(model.transitions) != 3:
        raise DataError(
            f"A frailty correction needs the illness-death model, with one event, but this is "
            f"{model}. Merge the causes into one, or use check_identification, which works on "
            "any model."
        )
    return value
