"""What a plot of curves needs besides the estimates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv._util.times import snap
from msinterv.display.disclosure import Disclosure
from msinterv.display.journal_curves import Drawing, ticks
from msinterv.engine.other_times import none_between
from msinterv.inference.influence import Influence

_NO_FOLLOWERS = "–"


def drawing(
    influence: Influence, table: pd.DataFrame, rule: Disclosure, at_risk: bool, notes: Sequence[str]
) -> Drawing:
    """`table` is along the curve."""
    analysis, times = influence.analysis, influence.along_curve.times
    marks = ticks(times[0], times[-1], analysis.cohort.labels.unit, not (times % 1).any())
    steps = (
        not analysis.targets.payoffs.rewards.per_time and none_between(analysis, times)[1:].all()
    )
    if rule and (kept := _coarsened(influence, rule)).size < times.size:
        table, steps = table[table["time"].isin(kept)], False
        notes = [*notes, f"Steps of fewer than {rule.least} events are pooled"]
    return Drawing(
        table=table,
        reported=influence.times,
        steps=bool(steps),
        ticks=marks,
        at_risk=_at_risk(influence.along_curve, marks, rule) if at_risk else None,
        notes=notes,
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


def _at_risk(influence: Influence, times: Floats, rule: Disclosure) -> pd.DataFrame:
    """Those who have followed each strategy so far, and are still under follow-up."""
    times = snap(times, influence.times)
    if not np.isin(times, influence.times).all():
        influence = influence.first.at(times, resample=False)
    columns = influence.times.searchsorted(snap(times, influence.times))
    rows = [
        (name, label, time, rule.count(count) if followed else _NO_FOLLOWERS)
        for name, (found, *_) in influence.found.items()
        for followed in [not influence.needs_resamples(name)]
        for group, label in enumerate(influence.analysis.labels)
        for time, count in zip(times, found.support[group].at_risk[columns], strict=True)
    ]
    table = pd.DataFrame(rows, columns=["intervention", "group", "time", "count"])
    return table.drop(columns="group") if influence.analysis.labels == [None] else table
