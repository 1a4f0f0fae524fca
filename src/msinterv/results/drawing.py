"""What a plot of curves needs besides the estimates."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.times import snap
from msinterv.display.disclosure import Disclosure
from msinterv.display.journal_curves import Drawing, ticks
from msinterv.engine.other_times import none_between
from msinterv.inference.influence import Influence
from msinterv.inference.landmark import GivenSurvival
from msinterv.results.arms.baseline import Baseline
from msinterv.results.arms.follow_up import FollowUp, secrets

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
    curve, analysis = influence.along_curve, influence.analysis
    events = np.array(
        [s.events for each, *_ in curve.found.values() for s in each.support.values()]
    )
    # Only first events are counted, so where there is none, a few later ones may move the curve.
    again = analysis.targets.payoffs.rewards.per_event or analysis.cohort.model.revisited
    reported, kept = np.flatnonzero(np.isin(curve.times, influence.times)), [0]
    for at in range(1, curve.times.size):
        neighbours = [kept[-1], reported[reported.searchsorted(at)]]
        between = np.abs(events[:, neighbours] - events[:, [at]])
        if at in reported or ((between >= rule.least) | ((between == 0) & (not again))).all():
            kept.append(at)
    return curve.times[kept]


def _at_risk(influence: Influence, by: str | None, times: Floats, rule: Disclosure) -> pd.DataFrame:
    """Those who have followed each strategy so far, and are still under follow-up."""
    analysis, curve, first = influence.analysis, influence.along_curve, influence.first
    cohort, labels = analysis.cohort, analysis.labels
    whole = first.whole if isinstance(first, GivenSurvival) else first
    times = snap(times, curve.times)
    if not np.isin(times, curve.times).all():
        curve = curve.first.at(times, resample=False)
    columns, rows = curve.times.searchsorted(snap(times, curve.times)), []
    # Where treatment comes last in a tie, everyone is a follower at time 0 itself. A reader expects
    # the size of the arm there.
    needs_arms = (rule or cohort.ties == "treatment_last") and whole.departures
    arms, secret = FollowUp.of(whole, rule) if needs_arms else None, list(secrets(whole, rule))
    # The subgroups' sizes are rows of the baseline table.
    withheld = Baseline.of(whole, cohort, rule).withheld if rule and arms and by else set()
    for name, (found, *_) in curve.found.items():
        counts = np.array([found.support[group].at_risk[columns] for group in range(len(labels))])
        hidden = np.full(counts.shape, cohort.labels.covariate(by or "") in withheld)
        if arms is not None and name in arms.names:
            start, *_, end = (who[arms.names.index(name)] for who in arms.rows.values())
            # `(subgroups, 3)`: the sizes that the report's tables give.
            known = np.transpose([np.bincount(analysis.group, w) for w in (None, start, end)])
            counts[:, 0] = counts[:, 0] if times[0] else known[:, 1]
            totals = counts.sum(axis=0)
            hidden |= np.isin(totals, secret) | rule.small_steps(totals, known.sum(axis=0))
            hidden |= list(map(rule.small_steps, counts, known))
        texts = np.transpose([_written(n, hidden[:, at], rule) for at, n in enumerate(counts.T)])
        rows += [
            (name, label, time, _NO_FOLLOWERS if influence.needs_resamples(name) else str(text))
            for label, own in zip(labels, texts, strict=True)
            for time, text in zip(times, own, strict=True)
        ]
    table = pd.DataFrame(rows, columns=["intervention", "group", "time", "count"])
    return table.drop(columns="group") if labels == [None] else table


def _written(counts: Ints, secret: Bools, rule: Disclosure) -> list[str]:
    """One time's numbers at risk in each subgroup. A report gives their total too."""
    keys: dict[Hashable, int] = {"all": counts.sum(), **dict(enumerate(counts))}
    hidden = rule.withheld(keys, [list(keys)], np.flatnonzero(secret).tolist(), ["all"])
    return [rule.count(count, at in hidden) for at, count in enumerate(counts)]
