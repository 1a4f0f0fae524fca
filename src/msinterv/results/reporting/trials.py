"""What a report says of a sequence of trials, and of a population other than everyone."""

from collections.abc import Hashable, Iterator

import pandas as pd

from msinterv._util.text import in_a_row
from msinterv.data import description, trial_counts
from msinterv.data.cohort import Cohort
from msinterv.data.records import Trials
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import capitalised
from msinterv.display.reporting.blocks import Block, Paragraph, Table
from msinterv.engine.history.population import EVERYONE


def size(cohort: Cohort, trials: Trials, rule: Disclosure) -> str:
    """As in "900 person-trials of 80 persons"."""
    persons = rule.of_persons.count(trial_counts.persons_among(trials))
    return f"{rule.count(len(cohort))} person-trials of {persons} persons"


def entry(cohort: Cohort, trials: Trials, rule: Disclosure) -> Iterator[Block]:
    """Who entered the trials, and how many distinct events they had."""
    ends, causes, persons = cohort.endings()[1], description.causes(cohort), rule.of_persons
    counts = {
        cohort.labels.events([state]): trial_counts.persons_among(trials, ends == at)
        for at, state in enumerate(causes)
    }
    everyone = trial_counts.persons_among(trials)
    # The other counts would give a small one away, with the number of persons.
    if any(map(persons.is_small, [*counts.values(), everyone - sum(counts.values())])):
        counts = {cohort.labels.events(causes): sum(counts.values())}
    events = [
        f"{words} for {persons.count(count, persons.is_small(everyone - count))}"
        for words, count in counts.items()
    ]
    distinct = f" Counting each person once, follow-up ended in {in_a_row(events)}." * bool(causes)
    yield Paragraph(
        f"The analysis has {size(cohort, trials, rule)}, in "
        f"{trial_counts.schedule(trials, cohort.labels)}.{distinct} Below, a person and their "
        "event count once in each trial entered."
    )
    yield Table.of(
        selection(cohort, trials, rule),
        "Who is left after each step. A person is left if they could enter at least one trial.",
    )


def selection(cohort: Cohort, trials: Trials, rule: Disclosure) -> pd.DataFrame:
    """Each step, with the persons and the person-trials that are left, as text."""
    flow = cohort.flow()
    columns = {
        "": flow["step"].map(capitalised),
        "Persons": _remaining(flow["persons"].tolist(), rule.of_persons),
        "Person-trials": _remaining(flow["person_trials"].tolist(), rule),
    }
    if rule:
        # Before any criterion they are a multiple of the persons, and would give those away.
        before = len(flow) - len(trials.criteria) + 1
        columns["Person-trials"][:before] = [""] * before
    return pd.DataFrame(columns)


def _remaining(counts: list[int], rule: Disclosure) -> list[str]:
    """Falling counts, without those that are only a few above a later one."""
    return list(map(rule.count, counts, rule.small_steps(counts[::-1])[::-1]))


def methods(cohort: Cohort, trials: Trials) -> Iterator[str]:
    labels = cohort.labels
    yield (
        f"The design had {trial_counts.schedule(trials, labels)}. A person entered each trial at "
        f"whose start they were {trial_counts.eligibility(trials)}. That start was the "
        "person-trial's time 0, and gave its baseline covariates."
    )
    if trials.grace:
        yield labels.worded(
            f"A start of treatment within {trials.grace:g} counted as one at time 0, and assigned "
            "starts were spread evenly over that grace period. An event before a start in it "
            "counted toward every strategy that the person could still have followed."
        )
    yield "The end of the data was treated as censoring, on each trial's own clock."


def assumptions(cohort: Cohort, population: Hashable) -> dict[str, str]:
    """Those that the design adds."""
    found = {}
    if cohort.sequence is not None:
        found["Pooling the trials"] = (
            "The estimate is a mean over person-trials, so those who stay eligible for longer "
            "count for more. The effect may differ between trials. Where the end of the data cuts "
            "a trial short, its later course is taken to be that of earlier trials with the same "
            "covariates."
        )
    if population != EVERYONE:
        found["The population"] = (
            "The estimates hold for the population that is named above, and positivity is needed "
            "only there. Who belongs to it depends on how treatment was given in these data."
        )
    return found
