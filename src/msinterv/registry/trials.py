"""A sequence of trials on common calendar days, among those with no recent supply."""

import datetime
from typing import Any

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Ints
from msinterv._util.options import numbers
from msinterv._util.parallel import with_progress
from msinterv._util.text import counted
from msinterv.contracts.conditions import in_words
from msinterv.data.cohort import Cohort
from msinterv.errors import DataError
from msinterv.registry.design import Design, note_undecided, whole_days
from msinterv.registry.follow_up import follow_up
from msinterv.registry.steps import Steps
from msinterv.registry.tables import as_dates, fetch
from msinterv.registry.timelines import AGE, Timelines, meets

_ENTERS, _MOST_TRIALS = "enters_trial", 2000


def trials(design: Design, at: Any, every: Any) -> Cohort:
    """See `Registry.trials`."""
    persons, days = design.contents.persons, _first_days(design, at, every)
    periods = persons.periods
    since = periods.start + design.washout
    periods = periods.filter(
        since < periods.end, since <= int(days[-1]), periods.end > int(days[0])
    )
    ids = fetch(periods.select("id").distinct())["id"]
    if ids.empty:
        raise DataError(f"Nobody is observed for {design.washout} days before any trial.")
    lines = design.timelines(ids)
    person, day, changes, criteria = _entries(design, lines, days)

    # Follow-up is held once for each period of observation, from the first trial entered in it.
    first = np.unique(lines.periods.latest(person, day), return_index=True)[1]
    person, zero = person[first], day[first]
    if again := person.size - np.unique(person).size:
        lines.notes.append(
            f"Trials are entered in {counted(again, 'further period')} of observation of the same "
            "persons. Folds, standard errors and flow() go by person. Other counts of persons "
            "take each period as one."
        )
    changing = {k: v for k, v in (lines.measured | lines.counts).items() if k in design.covariates}
    if AGE in design.covariates and design.contents.has_age:
        changing[AGE] = lines.ages(person, zero, lines.periods.at(person, zero).to_numpy(np.int64))
    baseline = lines.known(person, zero)[[k for k in design.covariates if k not in changing]]
    cohort = follow_up(lines, person, zero, baseline, changing | {_ENTERS: changes})

    days = days[days >= zero.min()]
    found = cohort.trials(as_dates(days) if persons.dated else days, eligible=_ENTERS, washout=0)
    assert found.sequence is not None
    everyone = ("every person in every trial", persons.count * days.size, persons.count)
    # No trial before the first that anyone enters is counted.
    counts = [(name, int(each[-days.size :].sum()), who) for name, each, who in criteria]
    return attrs.evolve(found, sequence=attrs.evolve(found.sequence, criteria=(everyone, *counts)))


def _first_days(design: Design, at: Any, every: Any) -> Ints:
    """When the trials begin."""
    persons = design.contents.persons
    if (at is None) == (every is None):
        raise DataError("Say when the trials begin with either at=, their dates, or every=.")
    if every is not None:
        periods = persons.periods
        span = fetch(periods.aggregate(first=periods.start.min(), last=periods.end.max())).fillna(0)
        first, last = int(span["first"][0]) + design.washout, int(span["last"][0])
        days = np.arange(first, max(last, first + 1), whole_days("every", every, 1))
    elif persons.dated:
        given = list(at) if np.iterable(at) and not isinstance(at, str) else [at]
        is_date = [isinstance(each, str | datetime.date | np.datetime64) for each in given]
        dates = pd.to_datetime(given, format="ISO8601", errors="coerce") if all(is_date) else None
        if dates is None or dates.empty or dates.hasnans:
            raise DataError(f'at= must have dates such as "2015-01-31", not {at!r}.')
        days = np.unique(dates.tz_localize(None).to_numpy().astype("M8[D]").astype(np.int64))
    else:
        days = np.array([whole_days("at", each) for each in numbers("at", at)])
    if days.size > _MOST_TRIALS:
        raise DataError(
            f"That makes over {_MOST_TRIALS:,} trials. Begin them less often, give their dates in "
            "at=, or check that no observation ends after the last day that the data cover."
        )
    return days


def _entries(
    design: Design, lines: Timelines, days: Ints
) -> tuple[Ints, Ints, Steps, list[tuple[str, Ints, int]]]:
    """Who enters which trial.

    Returns
    -------
    person, day
        Each entry that follows a trial which the person did not enter, or a gap in observation.
    changes
        1 from each of those days on, and 0 from the next trial that the person does not enter.
    criteria
        For each in words, how many meet it and all before it in each trial, and in any.
    """
    washout, everyone = design.washout, np.arange(len(lines.ids))
    names = [
        f"under observation for the {washout} days before",
        f"off treatment, with no supply of {design.any_drug} in those days",
        None if design.eligible is None else f"eligible by {in_words(design.eligible)}",
        "with a value of every covariate" if design.missing == "drop" else None,
    ]
    counts = np.zeros((len(names), days.size), dtype=np.int64)
    ever = np.zeros((len(names), everyone.size), dtype=bool)
    undecided, before = np.zeros(everyone.size, dtype=bool), np.full(everyone.size, -1)
    imputed = list(lines.baseline) if design.missing == "impute" else []
    needed = [name for name in design.covariates if name not in imputed]
    gaps, changes = np.zeros((everyone.size, len(needed)), dtype=bool), []
    for number, first in enumerate(with_progress(days, days.size, "Entering the trials", None)):
        day = np.full(everyone.size, first)
        observed = everyone[lines.observed(everyone, day, washout)]
        untreated = observed[lines.supply.washed_out(observed, day[observed], washout)]
        known = lines.known(untreated, day[untreated])
        is_eligible, lacks_value = meets(design.eligible, known)
        undecided[untreated[lacks_value]] = True
        eligible, missing = untreated[is_eligible], known[needed].isna().to_numpy(bool)[is_eligible]
        gaps[eligible] |= missing
        entering = eligible[~missing.any(axis=1)]
        for step, who in enumerate([observed, untreated, eligible, entering]):
            counts[step, number], ever[step, who] = who.size, True
        period = np.full(everyone.size, -1)
        period[entering] = lines.periods.latest(entering, day[entering])
        changed = everyone[period != before]
        changes.append(np.stack([changed, day[changed], period[changed] >= 0]))
        before = period

    if design.missing != "drop":
        hint = 'missing="drop" (trials can impute only the baseline covariates)'
        design.refuse_missing(lines, everyone, pd.DataFrame(gaps, columns=needed), hint)
    elif dropped := int((counts[2] - counts[3]).sum()):
        lines.notes.append(f"Dropped {counted(dropped, 'person-trial')} with a missing covariate.")
    note_undecided(lines, undecided)
    criteria = [(name, counts[at], int(ever[at].sum())) for at, name in enumerate(names) if name]
    if not counts[-1].any():
        left = "; ".join(f"{counted(persons, 'person')} {name}" for name, _, persons in criteria)
        raise DataError(f"Nobody is eligible for any trial. There are {left}.")
    person, day, enters = np.concatenate(changes, axis=1)
    steps = Steps(person, day, enters.astype(float))
    return person[enters > 0], day[enters > 0], steps, criteria
