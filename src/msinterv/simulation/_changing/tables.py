"""A simulated cohort as rows of follow-up, and as a `Cohort`."""

import attrs
import numpy as np
import pandas as pd

from msinterv.contracts.model import CENSORED, MultistateModel
from msinterv.contracts.treatments import FIRST_DRUG
from msinterv.data.cohort import Cohort
from msinterv.simulation._changing.decisions import Decisions
from msinterv.simulation._changing.follow_up import FollowUp
from msinterv.simulation._changing.process import Process
from msinterv.simulation._tables import event_labels


def draw_rows(
    process: Process, baseline: pd.DataFrame, latent: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """A row for each period, or for each interval in which nothing changes."""
    histories = FollowUp(
        process=process,
        current=process.at_baseline(baseline, latent),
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
    subject = rows["id"]
    table = {"id": subject}
    if process.in_periods:
        table["period"] = rows["start"].astype(int)
    else:
        table |= {"start": rows["start"], "stop": rows["stop"]}
    cause = np.where(last[kept], histories.cause[subject], -1)
    table["event"] = event_labels(process.mechanism.model)[cause]
    if process.prescribing.first:
        table["treatment"] = process.prescribing.names[rows["treated"]]
    else:
        table["treated"] = (rows["treated"] >= FIRST_DRUG).astype(int)
    for name, column in baseline.items():
        changes = name in process.changing
        table[name] = process.typed(name, rows[name]) if changes else column.array.take(subject)
    return pd.DataFrame(table)


def as_cohort(process: Process, rows: pd.DataFrame, cluster: str | None) -> Cohort:
    """The cohort of these rows, on the scenario's own model."""
    model = process.mechanism.model
    read = Cohort.from_periods if process.in_periods else Cohort.from_intervals
    cohort = read(
        rows,
        treatment="treatment" if process.prescribing.first else None,
        covariates=[name for name in process.dtypes if name not in process.changing],
        time_varying=[name for name in process.dtypes if name in process.changing],
        cluster=cluster,
        censored=event_labels(model)[-1],
    )
    return cohort if cohort.model == model else _on_model(cohort, model, rows)


def _on_model(cohort: Cohort, model: MultistateModel, rows: pd.DataFrame) -> Cohort:
    """The cohort with the scenario's states in place of those that were read from the table.

    They differ if the only cause has a name of its own, or if some cause happened to nobody.
    """
    ends = rows["event"].to_numpy()[np.diff(rows["id"], append=-1) != 0]
    ended = np.array([*model.absorbing, CENSORED])[pd.Index(event_labels(model)).get_indexer(ends)]
    ended_in = dict.fromkeys(model.transient, ended)
    treated = np.isin(np.arange(len(cohort)), cohort.visits["treated"].subject)
    ended_in["untreated"] = np.where(treated, "treated", ended)
    visits = {
        state: attrs.evolve(
            stays, target=pd.Index(model.exits(state)).get_indexer(ended_in[state][stays.subject])
        )
        for state, stays in cohort.visits.items()
    }
    return attrs.evolve(cohort, model=model, visits=visits)
