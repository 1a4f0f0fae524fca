"""The built-in trees' loops over rows and bins. Importing this module imports numba.

The trees of a round, one for each fold, share their arrays. The roots are the nodes from `folds` to
`2 * folds - 1`, and node `j` has the children `2j` and `2j + 1`. `codes`, `(rows, features)`, holds
the rows' bins. `observed`, `(events,)`, has the weights of the first rows, which end in events, and
`expected` is `(rows,)`. Indices are unsigned, which spares a test for counting from the end.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from msinterv_learners.arrays import Codes, Floats
from msinterv_learners.compiling import compiled

Nodes: TypeAlias = NDArray[np.uint32]


@compiled
def descend(codes: Codes, node: Nodes, feature: Nodes, last_left: Codes) -> None:
    """Move each row to its `node` on the next level."""
    for row in range(node.size):
        at = node[row]
        node[row] = at + at + (codes[row, feature[at]] > last_left[at])


@compiled
def add_to_bins(codes: Codes, node: Nodes, values: Floats, histogram: Floats) -> None:
    """Add the `values` of the first rows to the `(nodes, features, bins)` histogram."""
    for row in range(values.size):
        at, value = node[row], values[row]
        for feature in range(codes.shape[1]):
            histogram[at, feature, codes[row, feature]] += value


@compiled
def _evidence(observed: float, expected: float, prior: float) -> float:
    """The penalised log-likelihood that a node gains from a multiplier of its own."""
    observed, expected = observed + prior, expected + prior
    return observed * math.log(observed / expected) - observed + expected


@compiled
def choose_splits(
    observed: Floats,
    expected: Floats,
    uniform: Floats,
    prior: float,
    feature: Nodes,
    last_left: Codes,
    gain: Floats,
    ratio: Floats,
) -> None:
    """Split the nodes of one level, and fill in the last four arrays.

    `observed` and `expected` are the histograms of every node, and `uniform`, `(level's nodes,
    features, bins)`, has a random number for each split. `ratio` is the children's penalised ratio
    of observed to expected events.
    """
    width, features, bins = uniform.shape
    for node in range(width, 2 * width):
        best = -math.inf
        for candidate in range(features):
            all_seen = all_due = seen = due = 0.0
            for last in range(bins):
                all_seen += observed[node, candidate, last]
                all_due += expected[node, candidate, last]
            if candidate == 0:
                # A node that cannot be split sends every row to the left.
                last_left[node], ratio[2 * node] = bins - 1, (all_seen + prior) / (all_due + prior)
            whole = _evidence(all_seen, all_due, prior)
            for last in range(bins):
                seen += observed[node, candidate, last]
                due += expected[node, candidate, last]
                if expected[node, candidate, last] == 0 or due == all_due:
                    continue
                right = _evidence(all_seen - seen, all_due - due, prior)
                found = _evidence(seen, due, prior) + right - whole
                # Gumbel noise draws a split in proportion to its likelihood. That smooths the
                # steps, tries the first half of an interaction, and keeps rounding error from
                # deciding a tie.
                drawn = found - math.log(-math.log(1.0 - uniform[node - width, candidate, last]))
                if drawn > best:
                    best = drawn
                    feature[node], last_left[node], gain[node] = candidate, last, found
                    ratio[2 * node] = (seen + prior) / (due + prior)
                    ratio[2 * node + 1] = (all_seen - seen + prior) / (all_due - due + prior)


@compiled
def apply(leaf: Nodes, observed: Floats, expected: Floats, logs: Floats, factors: Floats) -> float:
    """Multiply each row's hazard by its leaf's factor, and return the rise in log-likelihood."""
    rise = 0.0
    for row in range(observed.size):
        rise += observed[row] * logs[leaf[row]]
    for row in range(expected.size):
        before = expected[row]
        expected[row] = before * factors[leaf[row]]
        rise += before - expected[row]
    return rise
