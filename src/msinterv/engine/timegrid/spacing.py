"""Choosing the grid: where its cells begin."""

from collections.abc import Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.times import snap
from msinterv.data.cohort import Cohort
from msinterv.engine.probe import undeclared_breaks
from msinterv.engine.strategy import Strategy
from msinterv.engine.timegrid.clock import knots_of
from msinterv.engine.timegrid.grid import Grid, make_grid, smallest_gap, with_treatment_last
from msinterv.engine.timegrid.ties import exit_orders, in_order, order_matters
from msinterv.errors import DataError

# grid="auto" is exact up to this many distinct times, or up to the second limit in a small cohort.
_FEW_TIMES = 150
_FEW_TIMES_IF_SMALL, _SMALL_COHORT = 512, 5000
# A larger cohort's times up to the horizon each get a cell, if they are at most √n in these limits.
_FEW_BEFORE_HORIZON = 256, 512
# Otherwise a cell holds about this much hazard, summed over two states, within these limits.
_CELL_HAZARD = 0.07
_LEAST_CELLS, _MOST_CELLS = 48, 200
# Times after the last report time and window reach the estimate only through a transform.
_TAIL_CELLS = 6
# Weights fall from 1 to 0 across a window, however narrow, so it needs cells of its own. In a later
# state the window moves with the entry time, and the whole grid has to be that fine.
_CELLS_IN_A_WINDOW, _CELLS_IN_A_LATER_WINDOW = 24, 5
# The first report time has the smallest standard error, against which rounding counts most.
_CELLS_BEFORE_A_REPORT = 14
# In a smaller cohort a later state has few at risk, and one subject's rounding shows.
_ENOUGH_FOR_LATER_STATES, _MOST_FINER = 8000, 3.5


def observed_times(cohort: Cohort) -> tuple[Floats, Floats]:
    """The distinct times at which a stay ends, and how many end at each."""
    exits = np.concatenate([sojourns.exit for sojourns in cohort.sojourns.values()])
    distinct, counts = np.unique(exits, return_counts=True)
    return distinct, counts.astype(float)


def later_windows(strategies: Sequence[Strategy]) -> list[Floats]:
    """The times, from 0, that each intervention after the initial state names."""
    found = [knots_of(each.at(state)) for each in strategies for state in each.model.transient[1:]]
    return [np.union1d(knots, 0.0) for knots in found if knots.any()]


def choose_grid(
    cohort: Cohort,
    observed: tuple[Floats, Floats],
    strategies: Sequence[Strategy],
    times: Floats,
    request: str | int,
) -> Grid:
    """The grid for `grid=request`. It holds the report times and the interventions' own times."""
    distinct, stays = observed
    exact = _is_exact(request, distinct.size, len(cohort))
    knots = np.concatenate([knots_of(each.at(cohort.model.initial)) for each in strategies])
    named = np.union1d(times, 0.0)
    knots = snap(snap(knots, distinct), named)
    knots = np.unique(knots[knots <= distinct[-1]])
    knots = knots[np.diff(knots, prepend=-1.0) > 1e-12 * knots]
    orders, from_zero = (
        exit_orders(strategies),
        distinct if distinct[0] == 0 else np.append(0.0, distinct),
    )
    last = cohort.ties == "treatment_last" and not cohort.is_irregular
    last = last and order_matters(cohort, orders, times, knots)
    moved = np.empty(0)
    if last:
        ordered = (in_order(cohort, each, smallest_gap(from_zero)) for each in orders)
        exits = np.concatenate([sojourns.exit for each in ordered for sojourns in each.values()])
        moved = np.setdiff1d(exits, distinct)
        where = np.searchsorted(distinct, moved)
        distinct, stays = np.insert(distinct, where, moved), np.insert(stays, where, 1.0)
    extra = np.union1d(named, knots)
    extra = extra[distinct.take(distinct.searchsorted(extra), mode="clip") != extra]
    where = np.searchsorted(distinct, extra)
    points, counts = np.insert(distinct, where, extra), np.insert(stays, where, 0.0)
    mass, opens = np.ones(points.size), np.ones(points.size, dtype=bool)
    if not exact:
        breaks = undeclared_breaks(strategies, points, cohort.covariates)
        ending = counts * ~np.isin(points, moved) if moved.size else counts
        mass = _spread(cohort, strategies, points, counts, ending, times, knots, breaks, request)
        opens = _boundaries(mass, points, times, knots, breaks, moved if last else None)
    if last:
        points = np.append(points, points[-1] + smallest_gap(from_zero))
        counts, mass, opens = np.append(counts, 0.0), np.append(mass, 1.0), np.append(opens, True)
    grid = make_grid(points, counts, mass, opens)
    if not exact and _minds_later_states(request, strategies) and later_windows(strategies):
        grid = attrs.evolve(grid, keeps_sides=True)
    return with_treatment_last(grid, points, counts, from_zero) if last else grid


def _spread(
    cohort: Cohort,
    strategies: Sequence[Strategy],
    points: Floats,
    counts: Floats,
    ending: Floats,
    times: Floats,
    knots: Floats,
    breaks: Sequence[Ints],
    request: str | int,
) -> Floats:
    """How much of a cell each of the points takes."""
    later = later_windows(strategies)
    spans = [snap(knots_of(each.at(cohort.model.initial)), points) for each in strategies]
    spans += [points[each if each.size > 1 else np.append(0, each)] for each in breaks]
    horizon = max(times[-1] + max((each[-1] for each in later), default=0.0), *knots, 0.0)
    mass = _mass(cohort, points, counts, ending, min(horizon, points[-1]), later)
    wanted = [(each, _CELLS_IN_A_WINDOW) for each in spans if each.size > 1]
    mass = _refined(mass, points, [*wanted, (np.union1d(times, 0.0)[:2], _CELLS_BEFORE_A_REPORT)])
    if not isinstance(request, str):
        return mass * (request / mass.sum())
    if _minds_later_states(request, strategies):
        mass *= np.clip((_ENOUGH_FOR_LATER_STATES / len(cohort)) ** 0.5, 1.0, _MOST_FINER)
    near = int(points.searchsorted(horizon, side="right"))
    if len(cohort) > _SMALL_COHORT and near <= np.clip(len(cohort) ** 0.5, *_FEW_BEFORE_HORIZON):
        # A cell of two or three times cannot be halved evenly, which a large cohort would show.
        mass[:near] = 1.0
    return mass


def _boundaries(
    mass: Floats,
    points: Floats,
    times: Floats,
    knots: Floats,
    breaks: Sequence[Ints],
    moved: Floats | None,
) -> Bools:
    """At which points a cell begins. If treatment comes last, `moved` are those not in the data."""
    alone, between = mass >= 0.75, np.zeros(points.size, dtype=bool)
    alone[np.searchsorted(points, [0.0, *knots, points[-1]])] = True
    if moved is not None:
        # Treatment at a point is in the next one's cell.
        between[points.searchsorted(moved)] = True
        alone |= np.roll(alone, 1)
        alone |= np.roll(alone & between, 1) | (between & np.roll(alone, -1))
        breaks = [each[each + 1 < points.size] + 1 for each in breaks]
    required = alone | np.roll(alone, 1)
    required[np.searchsorted(points, times[times < points[-1]]) + 1] = True
    for each in breaks:
        required[each] = True
    opens = _divide(mass, required)
    if moved is not None:
        # A cell that ended between two of the data's times would have one treatment too many.
        late = np.flatnonzero(opens & ~required & np.roll(between, 1))
        opens[late] = False
        opens[late - 1] = True
    return opens


def _minds_later_states(request: str | int, strategies: Sequence[Strategy]) -> bool:
    """Whether it is the default grid, for a strategy that acts after the initial state."""
    later = (each.at(state) for each in strategies for state in each.model.transient[1:])
    return request == "auto" and any(each is not None for each in later)


def _is_exact(request: str | int, distinct: int, subjects: int) -> bool:
    if isinstance(request, str) and request in ("auto", "exact"):
        few = _FEW_TIMES_IF_SMALL if subjects <= _SMALL_COHORT else _FEW_TIMES
        return request == "exact" or distinct <= few
    if isinstance(request, bool) or not isinstance(request, int | np.integer) or request < 2:
        raise DataError(
            f'grid must be "auto", "exact" or a whole number of steps from 2; not {request!r}.'
        )
    return bool(request >= distinct)


def _mass(
    cohort: Cohort,
    points: Floats,
    counts: Floats,
    ending: Floats,
    horizon: float,
    windows: Sequence[Floats],
) -> Floats:
    """How much of a cell each point takes: a blend of hazard, stays that end, and time.

    Of the `counts`, so many are stays `ending` there as they were recorded.
    """
    near = points <= horizon
    mass = 0.5 * counts / max(counts[near].sum(), 1.0)
    share = min(2 / len(cohort.sojourns), 1.0)
    exits = [_counts_at(points, each.exit) for each in list(cohort.sojourns.values())[1:]]
    for sojourns, leaving in zip(
        cohort.sojourns.values(), [ending - sum(exits), *exits], strict=True
    ):
        entering = _counts_at(points, sojourns.entry)
        # The 10 keeps the last few subjects at risk from claiming many cells.
        mass += share * leaving / (np.cumsum(entering - leaving) + leaving + 10.0)
    if horizon > 0:
        narrowest = min((each[-1] - each[-2] for each in windows), default=np.inf)
        for_windows = _CELL_HAZARD * min(
            _CELLS_IN_A_LATER_WINDOW * horizon / narrowest, _MOST_CELLS
        )
        mass += near * np.diff(points, prepend=0.0) * (max(0.5, for_windows) / horizon)
    total = mass[near].sum()
    mass[near] *= np.clip(total / _CELL_HAZARD, _LEAST_CELLS, _MOST_CELLS) / (total or 1.0)
    mass[~near] *= _TAIL_CELLS / (mass[~near].sum() or 1.0)
    return mass


def _counts_at(points: Floats, times: Floats) -> Ints:
    """`(points,)`: how many of the times fall on each. The first point is 0."""
    later = times if times.all() else times[times > 0]
    counts = np.bincount(points.searchsorted(np.sort(later)), minlength=points.size)
    counts[0] += times.size - later.size
    return counts


def _refined(mass: Floats, points: Floats, windows: Sequence[tuple[Floats, int]]) -> Floats:
    """The mass, raised so that each window has its cells, as far as the grid's bound allows."""
    extra = np.zeros_like(mass)
    for window, cells in windows:
        inside = slice(*np.searchsorted(points, window[[0, -1]], side="right"))
        if (held := mass[inside].sum()) > 0:
            wanted = mass[inside] * (cells / held - 1)
            np.maximum(extra[inside], wanted, out=extra[inside])
    return mass + extra * min(1.0, _MOST_CELLS / (extra.sum() or 1.0))


def _divide(mass: Floats, opens: Bools) -> Bools:
    """Cut each stretch between the required boundaries into equal cells of mass 1 or less."""
    stretch = np.cumsum(opens) - 1
    first = np.flatnonzero(opens)
    total = np.add.reduceat(mass, first)
    middle = np.cumsum(mass) - mass / 2
    middle -= (middle[first] - mass[first] / 2)[stretch]
    cells = np.ceil(total - 0.25).clip(1)
    cell = np.floor(middle * (cells / np.where(total > 0, total, 1.0))[stretch] - 1e-9)
    return opens | (np.diff(cell.clip(0), prepend=0.0) > 0)
