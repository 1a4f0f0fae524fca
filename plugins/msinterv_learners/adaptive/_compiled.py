"""The compiled loops of the boosted hazard. Importing this module imports numba.

Nodes are numbered as in `msinterv_learners.trees`. `observed` counts weighted events, and
`expected` those that the current hazard predicts.
"""

import math

import numpy as np

from msinterv_learners.arrays import Codes, Floats, Ints, Nodes
from msinterv_learners.compiling import compiled

# A node is shrunk toward a multiplier of 1, as if it had this many more events, all expected.
_PRIOR_EVENTS = 3.0


@compiled
def _ratio(observed: float, expected: float) -> float:
    return (observed + _PRIOR_EVENTS) / (expected + _PRIOR_EVENTS)


@compiled
def _gain(observed: float, expected: float) -> float:
    """The penalised log-likelihood that a node gains from a multiplier of its own."""
    observed, expected = observed + _PRIOR_EVENTS, expected + _PRIOR_EVENTS
    return observed * math.log(observed / expected) - observed + expected


@compiled
def choose_splits(
    observed: Floats, expected: Floats, uniform: Floats, tree: tuple[Nodes, Codes, Floats, Floats]
) -> None:
    """Split the nodes of one level.

    `observed` and `expected` are the histograms of every node, and `uniform`, `(level's nodes,
    features, bins)`, has a random number for each split. It fills in the `tree`: the nodes'
    feature, last bin to go left and gain, and their children's ratio of observed to expected.
    """
    feature, last_left, gain, ratio = tree
    width, features, bins = uniform.shape
    for node in range(width, 2 * width):
        best = -math.inf
        for candidate in range(features):
            events = exposure = left_events = left_exposure = 0.0
            for last in range(bins):
                events += observed[node, candidate, last]
                exposure += expected[node, candidate, last]
            if candidate == 0:
                # A node that cannot be split sends every row to the left.
                last_left[node], ratio[2 * node] = bins - 1, _ratio(events, exposure)
            whole = _gain(events, exposure)
            for last in range(bins):
                left_events += observed[node, candidate, last]
                left_exposure += expected[node, candidate, last]
                if expected[node, candidate, last] == 0 or left_exposure == exposure:
                    continue
                right_events, right_exposure = events - left_events, exposure - left_exposure
                found = _gain(left_events, left_exposure) + _gain(right_events, right_exposure)
                found -= whole
                # Gumbel noise draws a split in proportion to its likelihood. That smooths the
                # steps, tries the first half of an interaction, and keeps rounding error from
                # deciding a tie.
                drawn = found - math.log(-math.log(1.0 - uniform[node - width, candidate, last]))
                if drawn > best:
                    best = drawn
                    feature[node], last_left[node], gain[node] = candidate, last, found
                    ratio[2 * node] = _ratio(left_events, left_exposure)
                    ratio[2 * node + 1] = _ratio(right_events, right_exposure)


@compiled
def apply(leaf: Nodes, observed: Floats, expected: Floats, logs: Floats, factors: Floats) -> float:
    """Multiply each row's hazard by its leaf's factor, and return the rise in log-likelihood.

    The rows with events come first, and `observed`, `(events,)`, has their weights.
    """
    rise = 0.0
    for row in range(observed.size):
        rise += observed[row] * logs[leaf[row]]
    for row in range(expected.size):
        before = expected[row]
        expected[row] = before * factors[leaf[row]]
        rise += before - expected[row]
    return rise


@compiled
def cumulative_hazard(
    multiplier: Floats,
    risk: Floats,
    by_interval: tuple[Ints, Floats],
    by_time: tuple[Ints, Floats],
) -> Floats:
    """`(subjects, steps)`: the baseline hazard times `risk * multiplier`, added up over time.

    `by_interval`, `(subjects, intervals)` each, has an interval's column of `multiplier` and the
    cumulative baseline at its start. `by_time`, `(subjects, steps)` each, has a time's interval and
    the baseline accrued in that so far. These four have one row if it suits every subject.
    """
    (column, at_start), (interval, accrued) = by_interval, by_time
    rate, so_far = np.empty(column.shape[1]), np.empty(column.shape[1])
    total = np.empty((risk.size, interval.shape[1]))
    for subject in range(risk.size):
        row, running = subject if len(column) > 1 else 0, 0.0
        for at in range(rate.size):
            if at:
                running += rate[at - 1] * (at_start[row, at] - at_start[row, at - 1])
            rate[at], so_far[at] = multiplier[subject, column[row, at]] * risk[subject], running
        for step in range(total.shape[1]):
            at = interval[row, step]
            total[subject, step] = rate[at] * accrued[row, step] + so_far[at]
    return total
