"""From rows that each record some covariates at a time, to a history."""

from collections.abc import Hashable, Mapping

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.frames import rows_of
from msinterv.data.history import History, Measured
from msinterv.data.layouts.covariates import Covariate
from msinterv.data.table import Table


def require_first_values(
    table: Table, times: Floats, covariates: Mapping[Hashable, Covariate]
) -> None:
    """Report the subjects who lack a value at time 0. `times` is `(rows,)`."""
    for name, covariate in covariates.items():
        known = np.zeros(len(table.ids), dtype=bool)
        known[table.subject[(times <= 0) & ~covariate.missing]] = True
        table.unusable(
            ~known[table.subject],
            f"Covariate {name!r} has no value at time 0",
            repair="Values carry forward, never backward. Record one at time 0, start follow-up "
            "at the first measurement",
        )


def read_history(
    table: Table,
    times: Floats,
    covariates: Mapping[Hashable, Covariate],
    when: Hashable,
    repair: str,
    repeated: str = "error",
    *,
    in_periods: bool = False,
) -> History:
    """The history of a table whose subjects all have their values at time 0.

    `times` is `(rows,)`, from the column `when`, and NaN for a row to pass over. `repeated` says
    what stands for different values at one time, and `repair` what to do if they are an error.
    """
    used = ~np.isnan(times) & ~np.all([each.missing for each in covariates.values()], axis=0)
    order = table.in_order(times)
    order = order[used[order]]
    subject, time = table.subject[order], times[order]
    known_from = (np.ceil(time) if in_periods else time).clip(0) + 0.0
    opens = _opens(subject, known_from)
    row = opens.cumsum() - 1
    first_rows = row[np.roll(np.diff(subject, append=-1) != 0, 1)]
    columns, measured = {}, {}
    for name, covariate in covariates.items():
        if opens.all() and not covariate.missing.any():
            # The usual long table, which has no room for the arrays below.
            values = covariate.values[order]
            columns[str(name)], earliest = covariate.decoded(values), values[first_rows]
            measured[str(name)] = Measured(opens, time[first_rows], covariate.decoded(earliest))
            continue
        at = np.flatnonzero(~covariate.missing[order])
        new, values = _opens(subject[at], time[at]), covariate.values[order[at]]
        if not new.all():
            differs = ~new & (values != np.roll(values, 1))
            if differs.any() and (
                repeated == "error" or (repeated == "mean" and covariate.dtype is not None)
            ):
                problem = f"Covariate {name!r} has two values at one time"
                table.refuse(order[at[differs]], problem, repair, when, name)
            at, values = at[new], _one_each(values, new, repeated == "mean" and differs.any())
        latest = np.full(row[-1] + 1, -1)
        np.maximum.at(latest, row[at], np.arange(at.size))
        columns[str(name)] = covariate.decoded(values[np.maximum.accumulate(latest)])
        first = latest[first_rows]
        earlier = first - ((first > 0) & (subject[at[first - 1]] == subject[at[first]]))
        measured[str(name)] = Measured(
            latest >= 0, time[at[first]], covariate.decoded(values[earlier])
        )
    history = History(
        subject=subject if opens.all() else subject[opens],
        time=known_from if opens.all() else known_from[opens],
        values=pd.DataFrame(columns, copy=False),
        measured=measured,
    )
    return history.without_unused_levels()


def without_repeats(history: History) -> History:
    """The history of `(start, stop]` rows, without those that are mere splits.

    Rows are cut where treatment starts, and repeat the values before the cut. To count that as a
    measurement would write the start of treatment into every lag and time since measurement.
    Where most rows have one length, each regular step is a measurement whatever its values.
    """
    later = np.flatnonzero(history.time > 0)
    for name in history.values:
        values = history.values[name].values
        later = later[np.asarray(values[later] == values[later - 1])]
    if not later.size:
        return history
    gaps = np.diff(history.time)[history.time[1:] > 0]
    usual = np.quantile(gaps, 0.5, method="higher")
    if np.isclose(gaps, usual, rtol=1e-6, atol=0).mean() > 0.5:
        steps = history.time[later] / usual
        later = later[np.abs(steps - steps.round()) > 1e-4]
    if not later.size:
        return history
    kept = np.delete(np.arange(history.time.size), later)
    return History(
        subject=history.subject[kept],
        time=history.time[kept],
        values=rows_of(history.values, kept),
        measured={k: attrs.evolve(v, rows=v.rows[kept]) for k, v in history.measured.items()},
    )


def _opens(subject: Ints, time: Floats) -> Bools:
    """Which of these sorted rows differ from the one before."""
    return np.append(True, (subject[1:] != subject[:-1]) | (time[1:] != time[:-1]))


def _one_each(values: Floats | Ints, new: Bools, average: bool) -> Floats | Ints:
    """The mean or the last of each run of values. `new` marks where one begins."""
    if not average:
        return values[np.roll(new, -1)]
    run = new.cumsum() - 1
    return np.bincount(run, values) / np.bincount(run)
