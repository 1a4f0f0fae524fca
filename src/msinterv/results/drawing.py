"""What a plot of curves needs besides the estimates."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv._util.times import snap
from msinterv.data.cohort import Cohort
from msinterv.display.changes import AT_TIME_0
from msinterv.display.disclosure import WITHHELD, Disclosure
from msinterv.display.journal_curves import Drawing, ticks
from msinterv.engine.other_times import none_between
from msinterv.inference.influence import Influence

_NO_FOLLOWERS = "–"
_DRAWN = ("estimate", "lower", "upper")


def drawing(
    influence: Influence,
    by: str | None,
    table: pd.DataFrame,
    rule: Disclosure,
    at_risk: bool,
    notes: Sequence[str],
) -> Drawing:
    """`table` is along the curve."""
    analysis, times = influence.analysis, influence.along_curve.times
    marks = ticks(times[0], times[-1], analysis.cohort.labels.unit, not (times % 1).any())
    rewards = analysis.targets.payoffs.rewards
    smooth = rewards.per_time or rewards.while_alive
    steps = not smooth and none_between(analysis, times)[1:].all()
    if rewards.while_alive:
        # There is no rate before any time has passed.
        table = table.assign(**{k: table[k].where(table["time"] > 0) for k in _DRAWN})
    if rule and (kept := _coarsened(influence, rule)).size < times.size:
        table, steps = table[table["time"].isin(kept)], False
        notes = [*notes, f"Steps of fewer than {rule.least} events are pooled"]
    return Drawing(
        table=table,
        reported=influence.times,
        steps=bool(steps),
        ticks=marks,
        at_risk=_at_risk(influence, by, marks, rule) if at_risk else None,
        notes=notes,
        counts=bool(rewards.per_event),
    )


def _coarsened(influence: Influence, rule: Disclosure) -> Floats:
    """The report times, and others such that no curve has just a few events between two of them."""
    curve = influence.along_curve
    events = np.array(
        [s.events for each, *_ in curve.found.values() for s in each.support.values()]
    )
    reported, kept = np.flatnonzero(np.isin(curve.times, influence.times)), [0]
    for at in range(1, curve.times.size):
        neighbours = [kept[-1], reported[reported.searchsorted(at)]]
        between = np.abs(events[:, neighbours] - events[:, [at]])
        if at in reported or not any(map(rule.is_small, between.ravel())):
            kept.append(at)
    return curve.times[kept]


def _in_arms(influence: Influence) -> dict[str, Ints]:
    """For each strategy, `(subgroups,)`: how many follow it once their first treatment is known.

    Where treatment comes last in a tie, everyone is a follower at time 0 itself. A reader expects
    the size of the arm there.
    """
    analysis = influence.analysis
    return {
        name: np.bincount(analysis.group[left > 0], minlength=len(analysis.labels))
        for name, left in influence.departures.items()
    }


def _at_risk(influence: Influence, by: str | None, times: Floats, rule: Disclosure) -> pd.DataFrame:
    """Those who have followed each strategy so far, and are still under follow-up."""
    cohort = influence.analysis.cohort
    needs_arms = not times[0] and (cohort.ties == "treatment_last" or rule)
    arms = _in_arms(influence) if needs_arms else {}
    influence = influence.along_curve
    times = snap(times, influence.times)
    if not np.isin(times, influence.times).all():
        influence = influence.first.at(times, resample=False)
    columns = influence.times.searchsorted(snap(times, influence.times))
    labels, rows = influence.analysis.labels, []
    secret = bool(rule) and by is not None and _is_withheld(cohort, by, rule)
    # At time 0 they can be the numbers on each treatment.
    hides_first = bool(rule) and cohort.subject_flow(rule).hides(AT_TIME_0)
    sizes = np.bincount(influence.analysis.group)
    hides_first |= any(rule.is_small(n) for each in arms.values() for n in sizes - each)
    hidden = secret | ((times == 0) & hides_first)
    for name, (found, *_) in influence.found.items():
        counts = np.array([found.support[group].at_risk[columns] for group in range(len(labels))])
        if name in arms:
            counts[:, 0] = arms[name]
        texts = np.transpose([_written(*each, rule) for each in zip(counts.T, hidden, strict=True)])
        rows += [
            (name, label, time, _NO_FOLLOWERS if influence.needs_resamples(name) else str(text))
            for label, own in zip(labels, texts, strict=True)
            for time, text in zip(times, own, strict=True)
        ]
    table = pd.DataFrame(rows, columns=["intervention", "group", "time", "count"])
    return table.drop(columns="group") if influence.analysis.labels == [None] else table


def _written(counts: Ints, secret: bool, rule: Disclosure) -> list[str]:
    """One time's numbers at risk in each subgroup. A report gives their total too."""
    keys: dict[Hashable, int] = {"all": counts.sum(), **dict(enumerate(counts))}
    hidden = rule.withheld(keys, [list(keys)], known=["all"]) if rule else ()
    return [rule.count(count, secret or at in hidden) for at, count in enumerate(counts)]


def _is_withheld(cohort: Cohort, by: str, rule: Disclosure) -> bool:
    """Whether the baseline table withholds a subgroup's size, which is its first number at risk."""
    table = cohort.characteristics(rule, cohort.subject_flow(rule))
    sizes = table["All"][table["Characteristic"] == cohort.labels.covariate(by)]
    return WITHHELD in set(sizes)
