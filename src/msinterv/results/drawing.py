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
from msinterv.engine.history.scope import protocols_of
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
        at_risk=_at_risk(influence.along_curve, by, marks, rule) if at_risk else None,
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


def on_assigned_treatment(influence: Influence, name: str) -> Ints | None:
    """`(subgroups,)`: how many get the treatment that a strategy assigns, if it assigns one.

    Where treatment comes last in a tie, everyone is a follower at time 0 itself. A reader expects
    the size of the arm there.
    """
    analysis, cohort = influence.analysis, influence.analysis.cohort
    if cohort.model.treatment is None:
        return None
    protocols = protocols_of(influence.strategy(name), cohort)
    if any(each.first is None for each, _ in protocols):
        return None
    first = cohort.course_of_treatment().at_time_zero(len(cohort))
    followers = np.concatenate([rows[first[rows] == each.first] for each, rows in protocols])
    return np.bincount(analysis.group[followers], minlength=len(analysis.labels))


def _at_risk(influence: Influence, by: str | None, times: Floats, rule: Disclosure) -> pd.DataFrame:
    """Those who have followed each strategy so far, and are still under follow-up."""
    times = snap(times, influence.times)
    if not np.isin(times, influence.times).all():
        influence = influence.first.at(times, resample=False)
    columns = influence.times.searchsorted(snap(times, influence.times))
    labels, rows = influence.analysis.labels, []
    secret = bool(rule) and by is not None and _is_withheld(influence.analysis.cohort, by, rule)
    # At time 0 they can be the numbers on each treatment.
    hides_first = bool(rule) and influence.analysis.cohort.subject_flow(rule).hides(AT_TIME_0)
    hidden = secret | ((times == 0) & hides_first)
    for name, (found, *_) in influence.found.items():
        counts = np.array([found.support[group].at_risk[columns] for group in range(len(labels))])
        if (assigned := on_assigned_treatment(influence, name)) is not None:
            counts[:, times == 0] = assigned[:, None]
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
