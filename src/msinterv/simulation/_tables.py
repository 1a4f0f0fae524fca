"""Simulated stays as the tables that the Cohort constructors take."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.frames import copied_rows
from msinterv.contracts.model import CENSORED, MultistateModel
from msinterv.data.courses import Sojourns

RESERVED = ("id", "time", "event", "treatment_time", "state", "cluster")


def one_row_a_transition(
    model: MultistateModel, sojourns: Mapping[str, Sojourns], baseline: pd.DataFrame
) -> pd.DataFrame:
    """A row for each entry into a state, and for each censoring, in each subject's order."""
    labels = [*model.states, CENSORED]
    codes = [
        np.array([labels.index(to) for to in (*model.exits(state), CENSORED)])[stays.target]
        for state, stays in sojourns.items()
    ]
    subject = np.concatenate([stays.subject for stays in sojourns.values()])
    order = np.argsort(subject, kind="stable")
    moves = {
        "id": subject[order],
        "time": np.concatenate([stays.exit for stays in sojourns.values()])[order],
        "state": pd.Categorical.from_codes(np.concatenate(codes)[order], labels),
    }
    rest = copied_rows(baseline, subject[order])
    return pd.concat([pd.DataFrame(moves), rest], axis=1)


def event_labels(model: MultistateModel) -> NDArray[Any]:
    """What the column "event" holds for each cause, and last for censoring.

    That is 1 and 0 if there is one cause. Otherwise it is the causes' numbers and 0, or names.
    """
    causes = model.absorbing
    if len(causes) == 1:
        return np.array([1, 0])
    if all(name.isdecimal() and int(name) for name in causes):
        return np.array([*map(int, causes), 0])
    return np.array([*causes, CENSORED], dtype=object)


def one_row_a_subject(
    model: MultistateModel, sojourns: Mapping[str, Sojourns], baseline: pd.DataFrame
) -> pd.DataFrame:
    """The end of follow-up, how it ends, and the time of any treatment."""
    n, causes = len(baseline), model.absorbing
    time, cause, treatment_time = np.empty(n), np.empty(n, dtype=int), np.full(n, np.nan)
    for state, stays in sojourns.items():
        codes = [causes.index(to) if to in causes else -1 for to in model.exits(state)]
        time[stays.subject] = stays.exit
        cause[stays.subject] = np.array([*codes, -1])[stays.target]
    treatment_time[sojourns["treated"].subject] = sojourns["treated"].entry
    ends = {
        "id": np.arange(n),
        "time": time,
        "event": event_labels(model)[cause],
        "treatment_time": treatment_time,
    }
    return pd.concat([pd.DataFrame(ends), baseline], axis=1)
