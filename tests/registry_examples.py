"""Small registries, and what a cohort says of them."""

import pandas as pd

import msinterv as msi

DATES = {"start": "enrolled", "end": "left", "death": "died", "birth": "born"}


def registry_of(dispensings, persons=None, **options):
    """From `(id, day, drug, days)`. By default everyone is observed from day 0 to day 1000."""
    rows = pd.DataFrame(dispensings, columns=["id", "date", "drug", "days"])
    persons = persons or [(each, 0, 1000, None) for each in rows["id"].unique()]
    people = pd.DataFrame(persons, columns=["id", "start", "end", "died"])
    return msi.Registry(people, death="died").with_dispensings(rows, **options)


def simulated(persons, dispensings, labs, bleeds, lookback=None, **options):
    """A registry of tables with the columns of `SimulatedRegistry`'s."""
    return (
        msi.Registry(persons, **DATES, covariates=["sex"])
        .with_dispensings(dispensings, **{"gap": 2} | options)
        .with_measurements(labs, columns=["egfr"], lookback=lookback)
        .with_events(bleeds, name="bleed", lookback=lookback)
    )


def tables(data):
    return data.persons, data.dispensings, data.labs, data.bleeds


def courses(cohort):
    """For each id: the day of the calendar and the label, at each change of treatment."""
    found, changes = {name: [] for name in cohort.ids}, cohort.course_of_treatment()
    for who, time, code in zip(changes.subject, changes.time, changes.code, strict=True):
        found[cohort.ids[who]].append((cohort.origins[who] + time, changes.labels.label(code)))
    return found


def contents(cohort):
    """Everything that an analysis reads, as tables."""
    persons = cohort if cohort.sequence is None else cohort.sequence.persons
    history, changes = persons.history, persons.course_of_treatment()
    events = persons.recurrences["bleed"]
    return [
        cohort.flow(),
        cohort.to_frame(),
        cohort.at_time_0().assign(origin=cohort.origins),
        history.values.assign(subject=history.subject, time=history.time),
        pd.DataFrame({"subject": changes.subject, "time": changes.time, "code": changes.code}),
        pd.DataFrame({"subject": events.subject, "time": events.time, "count": events.count}),
    ]


def assert_same(one, other):
    for mine, theirs in zip(contents(one), contents(other), strict=True):
        pd.testing.assert_frame_equal(mine, theirs, check_like=True)
