"""A simulated cohort as rows of follow-up, and as a `Cohort`."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Ints
from msinterv.contracts.model import CENSORED, MultistateModel
from msinterv.contracts.treatments import FIRST_DRUG
from msinterv.data.cohort import Cohort
from msinterv.simulation._changing.decisions import Decisions
from msinterv.simulation._changing.follow_up import FollowUp
from msinterv.simulation._changing.process import STAY_COLUMNS, Process
from msinterv.simulation._rates import Columns
from msinterv.simulation._tables import event_labels


def draw_rows(
    process: Process, baseline: pd.DataFrame, latent: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """A row for each period, or for each interval in which nothing changes."""
    current = process.at_baseline(baseline, latent)
    histories = FollowUp(
        process=process,
        current=current,
        decisions=Decisions(process, len(baseline)),
        until=process.mechanism.end,
        is_observed=True,
        rng=rng,
        event_rng=rng,
    ).run()
    rows = {
        name: np.concatenate([part[name] for part in histories.rows]) for name in histories.rows[0]
    }
    order = np.argsort(rows["id"], kind="stable")
    last = np.diff(rows["id"][order], append=-1) != 0
    # A hazard that is all but infinite leaves no time between two changes.
    kept = last | (rows["stop"] > rows["start"])[order]
    rows = {name: values[order[kept]] for name, values in rows.items()}
    subject, last = rows["id"], last[kept]
    cause = np.where(last, histories.cause[subject], -1)
    if process.prescribing.on_graph:
        table = _as_stays(process, rows, last, cause)
    else:
        table = _as_intervals(process, rows, cause)
    for kind in process.recurring:
        after = np.where(last, current[kind][subject], np.roll(rows[kind], -1))
        before = np.where(np.roll(last, 1), 0, rows[kind])
        table[kind] = (after - before).astype(int)
    for name, column in baseline.items():
        changes = name in process.changing
        table[name] = process.typed(name, rows[name]) if changes else column.array.take(subject)
    return pd.DataFrame(table)


def _as_stays(process: Process, rows: Columns, last: Bools, cause: Ints) -> dict[str, Any]:
    state = process.prescribing.names[rows["treated"]]
    ending = np.array([*process.mechanism.model.absorbing, CENSORED])[cause]
    columns = rows["start"], rows["stop"], state, np.where(last, ending, np.roll(state, -1))
    return {"id": rows["id"], **dict(zip(STAY_COLUMNS, columns, strict=True))}


def _as_intervals(process: Process, rows: Columns, cause: Ints) -> dict[str, Any]:
    table = {"id": rows["id"]}
    if process.in_periods:
        table["period"] = rows["start"].astype(int)
    else:
        table |= {"start": rows["start"], "stop": rows["stop"]}
    table["event"] = event_labels(process.mechanism.model)[cause]
    if process.prescribing.first:
        table["treatment"] = process.prescribing.names[rows["treated"]]
    else:
        table["treated"] = (rows["treated"] >= FIRST_DRUG).astype(int)
    return table


def as_cohort(process: Process, rows: pd.DataFrame, cluster: str | None) -> Cohort:
    """The cohort of these rows, on the scenario's own model."""
    model = process.mechanism.model
    columns: dict[str, Any] = {
        "covariates": [name for name in process.dtypes if name not in process.changing],
        "time_varying": [name for name in process.dtypes if name in process.changing],
        "cluster": cluster,
    }
    if process.prescribing.on_graph:
        return Cohort.from_stays(rows, model, status=None, censored=CENSORED, **columns)
    read = Cohort.from_periods if process.in_periods else Cohort.from_intervals
    cohort = read(
        rows,
        treatment="treatment" if process.prescribing.first else None,
        recurrent=model.recurrent,
        censored=event_labels(model)[-1],
        **columns,
    )
    return cohort if cohort.model == model else _on_model(cohort, model, rows)


def _on_model(cohort: Cohort, model: MultistateModel, rows: pd.DataFrame) -> Cohort:
    """The cohort with the scenario's states in place of those that were read from the table.

    They differ if the only cause has a name of its own, or if some cause happened to nobody.
    """
    ends = rows["event"].to_numpy()[np.diff(rows["id"], append=-1) != 0]
    ended = np.array([*model.absorbing, CENSORED])[pd.Index(event_labels(model)).get_indexer(ends)]
    ended_in = dict.fromkeys(model.transient, ended)
    treated = np.isin(np.arange(len(cohort)), cohort.sojourns["treated"].subject)
    ended_in["untreated"] = np.where(treated, "treated", ended)
    sojourns = {
        state: attrs.evolve(
            stays, target=pd.Index(model.exits(state)).get_indexer(ended_in[state][stays.subject])
        )
        for state, stays in cohort.sojourns.items()
    }
    return attrs.evolve(cohort, model=model, sojourns=sojourns)
