"""From a time zero for each subject to an ordinary cohort."""

import warnings
from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Ints
from msinterv.data.cohort import Cohort
from msinterv.errors import DataWarning, warn
from msinterv.registry.steps import Steps
from msinterv.registry.supply import UNTREATED
from msinterv.registry.tables import as_dates
from msinterv.registry.timelines import Timelines

TREATMENT = "treatment"
RESERVED = ("id", "start", "stop", "event", "time", "cluster", TREATMENT, "enters_trial")
"""The names of the columns that are made on the way."""


def follow_up(
    lines: Timelines,
    person: Ints,
    zero: Ints,
    baseline: pd.DataFrame,
    changing: Mapping[str, Steps],
) -> Cohort:
    """Follow each subject from their day `zero` to the end of that period of observation.

    `person`, `zero` and `baseline` have a row for each subject, in order of person and then day.
    """
    end = lines.periods.at(person, zero).to_numpy(np.int64)
    rows = _intervals(lines, person, zero, end)
    subject = rows["id"].to_numpy()
    rows = rows.join(baseline.reset_index(drop=True), on="id").assign(cluster=person[subject])
    repeats = np.unique(person).size < person.size
    with warnings.catch_warnings():
        # They are given once at the end, with the others.
        warnings.simplefilter("ignore", DataWarning)
        cohort = Cohort.from_intervals(
            rows,
            treatment=TREATMENT,
            untreated=UNTREATED,
            covariates=list(baseline),
            recurrent=list(lines.events),
            cluster="cluster" if repeats else None,
            missing="impute" if baseline.isna().any(axis=None) else "error",
        )
        # Its counts begin at time zero, and a registry's go further back.
        cohort = attrs.evolve(cohort, history=None)
        for name, steps in changing.items():
            values = _values(steps, person, zero, end).rename(columns={"value": name})
            cohort = cohort.with_measurements(values, columns=[name])
    for note in (*lines.notes, *cohort.notes):
        warn(DataWarning(note))
    return attrs.evolve(
        cohort.labelled(unit="days", event="death"),
        ids=_names(lines.ids, person) if repeats else lines.ids[person],
        origins=as_dates(zero) if lines.contents.persons.dated else pd.Index(zero.astype(float)),
        notes=(*lines.contents.notes, *lines.notes, *cohort.notes),
    )


def _intervals(lines: Timelines, person: Ints, zero: Ints, end: Ints) -> pd.DataFrame:
    """`(start, stop]` rows, cut at each change of treatment and each event."""
    treatment = lines.supply.treatment
    cuts = [pd.DataFrame({"id": np.arange(person.size), "day": end})]
    for steps in (treatment, *lines.events.values()):
        at, subject = steps.between(person, zero, end)
        cuts.append(pd.DataFrame({"id": subject, "day": steps.day[at]}))
    subject, stop = pd.concat(cuts).drop_duplicates().sort_values(["id", "day"]).to_numpy().T
    who = person[subject]
    start = np.where(np.diff(subject, prepend=-1) > 0, zero[subject], np.roll(stop, 1))
    columns = {
        "id": subject,
        "start": start - zero[subject],
        "stop": stop - zero[subject],
        "event": (stop == lines.death[who]).astype(int),
        TREATMENT: treatment.at(who, start).astype(object).where(pd.notna, UNTREATED),
    }
    counts = {k: v.at(who, stop, 0).astype(float).fillna(0.0) for k, v in lines.events.items()}
    return pd.DataFrame(columns | counts)


def _values(steps: Steps, person: Ints, zero: Ints, end: Ints) -> pd.DataFrame:
    """The value that holds at time zero, and those that follow. A count with no record is 0."""
    first = steps.latest(person, zero)
    later, subject = steps.between(person, zero, end)
    rows, subject = np.append(first, later), np.append(np.arange(person.size), subject)
    time = np.where(rows < 0, 0, np.append(steps.day, 0)[rows] - zero[subject])
    value = steps.value.reindex(rows).reset_index(drop=True)
    value = value.astype(float).fillna(0.0) if (first < 0).any() else value
    return pd.DataFrame({"id": subject, "time": time, "value": value})


def _names(ids: pd.Index, person: Ints) -> pd.Index:
    """As in "7", and "7 (2)" for that person's second period of observation."""
    number = pd.Series(person).groupby(person).cumcount() + 1
    pairs = zip(ids[person], number, strict=True)
    return pd.Index([f"{name} ({at})" if at > 1 else str(name) for name, at in pairs])
