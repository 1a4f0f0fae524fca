"""The recursion for V, run forward: probability flows out of each state and into the next.

Under a strategy, a stay ends by treatment in the cell k with probability g̃(k)·S(k-), and by the
other exit j in the step k with probability G̃(k)·f_j(k). Each flow is the drop in one curve times
the level of its rival. V is the sum of the flows' rewards. It is linear in the flows, so a change
in them, along a subject's own residuals, goes the same way and gives the correction.
"""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.compiled import by_step, kernel
from msinterv._util.scratch import scratch
from msinterv.engine.prediction import Predictor
from msinterv.engine.recursion.laws import Law, bounded_exp, law, survive, surviving
from msinterv.engine.recursion.ledger import CORRECTION, VALUE, Ledger, Route
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.recursion.policy import Policy
from msinterv.engine.strategy import Exits, Strategy

_EVERYONE = np.empty(0, dtype=np.intp)
_UNCHANGED = np.empty((0, 0))
# So many subjects' curves stay in the processor's nearest caches.
_AT_ONCE = 512


@attrs.frozen(eq=False)
class Shares:
    """What the flows out of some stays are multiplied by. Each array is `(stays,)`.

    The flows go to V by `value` and to the correction by `correction`, and any change in them goes
    to the correction by `weight`. `rows` are the stays' subjects, if not all of the block's.
    """

    value: Floats
    correction: Floats
    weight: Floats
    rows: Ints = _EVERYONE


@kernel
def _post(
    ledger: tuple[Floats, Bools, Floats],
    route: tuple[Ints, Floats],
    curves: tuple[Floats, Floats],
    rivals: tuple[Floats, Floats],
    level: Ints,
    shares: tuple[Floats, Floats, Floats, Ints],
) -> None:
    """Post the drop of `curve` in each step k, times `rival` in the column `level[k]`.

    The `ledger` ends with room for the flows of any `rows`.
    """
    (posted, used, flows), (accounts, worth) = ledger, route
    (curve, curve_change), (rival, rival_change) = curves, rivals
    value, correction, weight, rows = shares
    start, changes = 0, curve_change.size > 0
    for k in range(level.size):
        # Steps that go the same way make one drop.
        same = k + 1 < level.size and level[k] == level[k + 1]
        for way in range(worth.shape[1]):
            same = same and accounts[k, way] == accounts[k + 1, way]
            same = same and worth[k, way] == worth[k + 1, way]
        if same:
            continue
        before, after, at, start = start, k + 1, level[k], k + 1
        for way in range(worth.shape[1]):
            account, factor, moves = accounts[k, way], worth[k, way], False
            if not factor:
                continue
            to_value, to_rest = posted[VALUE, account], posted[CORRECTION, account]
            for i in range(0 if used[account] else to_value.size):
                to_value[i] = to_rest[i] = 0.0
            if rows.size:
                to_value, to_rest = flows[VALUE], flows[CORRECTION]
                for i in range(rows.size):
                    to_value[i] = to_rest[i] = 0.0
            for i in range(value.size):
                drop, change = curve[before, i] - curve[after, i], 0.0
                flow = drop * rival[at, i]
                if changes:
                    change = (curve_change[before, i] - curve_change[after, i]) * rival[at, i]
                    change += drop * rival_change[at, i]
                to_value[i] += factor * value[i] * flow
                to_rest[i] += factor * (correction[i] * flow + weight[i] * change)
                moves |= (flow != 0) | (change != 0)
            for i in range(rows.size if moves else 0):
                posted[VALUE, account, np.uint64(rows[i])] += to_value[i]
                posted[CORRECTION, account, np.uint64(rows[i])] += to_rest[i]
            used[account] |= moves


def _flow(
    ledger: Ledger,
    route: Route,
    curve: Sequence[Floats],
    rival: Sequence[Floats],
    level: Ints,
    shares: Shares,
) -> None:
    """Each of the two curves is a value, and perhaps its change."""
    own, theirs = ((*map(by_step, each), _UNCHANGED)[:2] for each in (curve, rival))
    parts = shares.value, shares.correction, shares.weight, shares.rows
    books = ledger.posted, ledger.used, np.empty((2, shares.rows.size))
    _post(books, (route.accounts, route.worth), own, theirs, level, parts)


@functools.lru_cache(maxsize=16)
def _no_rival(subjects: int, curves: int) -> Sequence[Floats]:
    return np.ones((subjects, 1)), *[np.zeros((subjects, 1))] * (curves - 1)


def leave(
    ledger: Ledger,
    payoffs: Payoffs,
    state: str,
    exits: Exits,
    start: int,
    laws: Sequence[Law],
    policy: Policy | None,
    shares: Shares,
) -> None:
    """Post the flows out of stays. `laws` is theirs from the cell `start`, and any change in it."""
    axis = payoffs.axis(start, last_cell(payoffs, start, policy))
    untreated, first = _no_rival(shares.value.size, len(laws)), 0
    if policy is not None and policy.untreated.shape[1] > 1:
        assert exits.treatment is not None
        untreated = [policy.untreated, *([] if policy.change is None else [policy.change])]
        first, stop = policy.first, min(axis.late_step.size, untreated[0].shape[1] - 1)
        route = payoffs.treatment_route[state, exits.treatment][start + first : start + stop]
        treated, level = [each[:, first:] for each in untreated], axis.late_step[first:stop]
        _flow(ledger, route, treated, [each.survival for each in laws], level, shares)
    # G̃ is 1 up to the column `first`, and keeps its last value.
    level = np.minimum(np.maximum(axis.after_treatment, first), untreated[0].shape[1] - 1)
    for position, target in enumerate(exits.others):
        route = payoffs.other_route[state, target][axis.steps]
        _flow(ledger, route, [each.spared[position] for each in laws], untreated, level, shares)


def last_cell(payoffs: Payoffs, start: int, policy: Policy | None) -> int:
    """The cell from which nothing more is earned in a stay."""
    if policy is not None and (ended := start + policy.untreated.shape[1] - 1) < payoffs.cells:
        curves = policy.untreated, policy.change
        if not any(each[:, -1].any() for each in curves if each is not None):
            return ended
    return payoffs.cells


def pass_through(
    books: Ledger,
    strategies: Sequence[Strategy],
    payoffs: Payoffs,
    state: str,
    exits: Exits,
    predict: Predictor,
) -> None:
    """Take all that has entered a later state out of it again, by the fitted law at its entry.

    `books` has a ledger for each of the strategies, which share each entry's hazards.
    """
    entering = payoffs.accounts.entering(state)
    wanted = books.used[:, entering].copy()
    if _has_one_last_exit(payoffs, exits):
        _to_the_end(books, wanted, payoffs, (state, exits.others[0]), predict)
        return
    grid, subjects = payoffs.grid, len(predict)
    for cell in np.flatnonzero(wanted.any(axis=0)).tolist():
        changes = {at: strategies[at].at(state) for at in np.flatnonzero(wanted[:, cell]).tolist()}
        policies: dict[int, Policy | None] = dict.fromkeys(map(id, changes.values()))
        if exits.treatment is not None:
            ahead = slice(
                cell, max(payoffs.policies.looks_until(c, cell) for c in changes.values())
            )
            untreated = surviving(
                predict.on_grid((state, exits.treatment), grid, cell, grid.last_seen, ahead)
            )
            for key, change in {id(each): each for each in changes.values()}.items():
                policies[key] = payoffs.policies.apply(
                    change, untreated, predict, np.array([cell]), cell
                )
        axis = payoffs.axis(cell, max(last_cell(payoffs, cell, each) for each in policies.values()))
        others = [
            predict.on_grid((state, target), grid, cell, grid.step_ends, axis.steps)
            for target in exits.others
        ]
        fitted = [law(None, others, axis, subjects)]
        for at, change in changes.items():
            value, correction = books.posted[at, :, entering.start + cell]
            shares = Shares(value, correction, value)
            leave(books[at], payoffs, state, exits, cell, fitted, policies[id(change)], shares)


@kernel
def _mix(
    mixed: Floats,
    room: Floats,
    posted: Floats,
    accounts: Ints,
    wanted: Bools,
    skipped: Ints,
    table: Floats,
    row: Ints,
    risk: Floats,
    columns: Ints,
    shared: bool,
) -> None:
    """Add to each strategy's curves what entered in some cells, times S - 1 from then on.

    The cells follow each other, and so do their rows of the table. `room` is for some subjects.
    """
    offset = mixed.shape[2] - columns.size
    for first in range(0, risk.size, room.size):
        stop = first + room.size if first + room.size < risk.size else risk.size
        staying, their_row, their_risk = room[: stop - first], row[first:stop], risk[first:stop]
        for cell in range(accounts.size):
            account, own, takers = accounts[cell], table[cell:], 0
            for s in range(len(wanted)):
                takers += wanted[s, cell]
            for k in range(skipped[cell], columns.size):
                # An exponential that is used only once is quicker if it is never stored.
                stored, common = takers > 1 or not shared, own[row[0], columns[k]]
                if stored:
                    survive(staying, own, their_row, their_risk, columns[k], shared, -1.0)
                for s in range(len(wanted)):
                    for i in range(staying.size if wanted[s, cell] else 0):
                        # An index that might be negative would stop the loop vectorising.
                        j, step = np.uint64(first + i), offset + k
                        lost = (staying[i] if stored else bounded_exp(risk[j] * common, -1.0)) - 1
                        mixed[VALUE, s, step, j] += posted[s, VALUE, account, j] * lost
                        mixed[CORRECTION, s, step, j] += posted[s, CORRECTION, account, j] * lost


def _has_one_last_exit(payoffs: Payoffs, exits: Exits) -> bool:
    """Whether the state's only exit is into an absorbing state, and is not intervened on."""
    only_one = exits.treatment is None and len(exits.others) == 1
    return only_one and not payoffs.model.exits(exits.others[0])


def _to_the_end(
    books: Ledger, wanted: Bools, payoffs: Payoffs, move: tuple[str, str], predict: Predictor
) -> None:
    """With one last exit and no rival, the entries' curves can be mixed before they drop.

    They are then needed only after the steps at which the reward changes: for a risk, one for each
    report time.
    """
    steps, grid, subjects = payoffs.by_parts(move)[0], payoffs.grid, books.posted.shape[-1]
    skipped = steps.searchsorted(grid.late_step[: payoffs.cells])
    cells = np.flatnonzero(wanted.any(axis=0) & (skipped < steps.size))
    if not cells.size:
        return
    mixed = scratch(2, len(wanted), 1 + steps.size, subjects)
    mixed[:, wanted.any(axis=1)] = 0.0
    apart = np.diff(cells) > predict.is_tabled(move, grid, grid.step_ends)
    for run in np.split(cells, np.flatnonzero(apart) + 1):
        first, accounts = int(run[0]), payoffs.accounts.entering(move[0]).start + run
        hazard = predict.on_grid(move, grid, first, grid.step_ends, steps[skipped[first] :])
        own = wanted.take(run, axis=1), skipped[run] - skipped[first]
        _mix(mixed, np.empty(_AT_ONCE), books.posted, accounts, *own, *hazard.parts)
    ones, level = np.ones(subjects), np.zeros(steps.size, dtype=np.intp)
    route, shares = payoffs.other_route[move][steps], Shares(ones, 0 * ones, ones)
    for at in np.flatnonzero(wanted.any(axis=1)).tolist():
        _flow(
            books[at],
            route,
            [each.T for each in mixed[:, at]],
            _no_rival(subjects, 2),
            level,
            shares,
        )
