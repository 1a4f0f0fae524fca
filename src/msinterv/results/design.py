"""What a result says of its design: the population, the grace period and the end of the data."""

from collections.abc import Callable

import numpy as np

from msinterv._util.arrays import Floats
from msinterv._util.text import in_a_row, shown
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import Analysis
from msinterv.engine.history.population import EVERYONE, codes_of
from msinterv.engine.history.scope import labels_of, protocols_of
from msinterv.engine.strategy import Strategy

_TIMES_LISTED = 6


def described(strategy: Strategy, cohort: Cohort) -> str:
    """What a strategy does in this cohort, whose trials may give it a grace period."""
    words, trials = strategy.describe(), cohort.sequence
    if trials is None or not any(each.grace for each, _ in protocols_of(strategy, cohort)):
        return words
    return words.replace("at time 0", f"within {trials.grace:g} of time 0")


def population(analysis: Analysis) -> str | None:
    """Over whom the estimates are averaged, as in "the subjects who ...". None for everyone."""
    cohort, wanted = analysis.cohort, analysis.targets.population
    if wanted == EVERYONE:
        return None
    grace = 0.0 if cohort.sequence is None else cohort.sequence.grace
    when = f"within {grace:g} of time 0" if grace else "at time 0"
    codes, labels = codes_of(wanted, cohort), labels_of(cohort)
    if codes is None:
        which = "any of the treatments" if len(labels.drugs) > 1 else "treatment or none"
        words = f"the subjects who could have got {which} {when} (overlap weights)"
    elif NOT_STARTED in codes:
        words = f"the subjects who do not start treatment {when}"
    else:
        every = codes.size == len(labels.drugs)
        words = f"the subjects who start {'treatment' if every else shown(wanted)} {when}"
    return cohort.labels.worded(words)


def population_lines(analysis: Analysis) -> list[str]:
    """For the heading of a print-out."""
    return [f"Population: {words}" for words in filter(None, [population(analysis)])]


def of_everyone(analysis: Analysis) -> list[str]:
    """A note for what is conditional on covariates, and so takes no notice of a population."""
    note = "These values are among all the subjects with such covariates, whatever the population."
    return [note] * (analysis.targets.population != EVERYONE)


def cut_short(cohort: Cohort, times: Floats) -> dict[float, int]:
    """For each time: the person-trials that begin too late for the data to reach it."""
    trials = cohort.sequence
    return {} if trials is None else {t: int(trials.cut_short(t).sum()) for t in times.tolist()}


def end_of_data(
    cohort: Cohort, times: Floats, is_secret: Callable[[int], bool] = lambda _: False
) -> list[str]:
    """A note on the share that the end of the data cuts short, if the cohort is of trials."""
    if not (counts := cut_short(cohort, times)):
        return []
    if not any(counts.values()):
        return ["The end of the data cuts no person-trial short."]

    def share(count: int) -> str:
        if is_secret(count) or is_secret(len(cohort) - count):
            return "a share that is withheld"
        return "under 1%" if 0 < 100 * count < len(cohort) else f"{count / len(cohort):.0%}"

    listed = times[np.unique(np.linspace(0, times.size - 1, _TIMES_LISTED).round().astype(int))]
    shares = in_a_row([f"{share(counts[t])} at {cohort.labels.time(t)}" for t in listed.tolist()])
    return [
        f"Person-trials that the end of the data cuts short: {shares}. They count as censored, so "
        "earlier trials stand for them."
    ]
