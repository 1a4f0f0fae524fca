"""The loops over rows that grow and apply trees. Importing this module imports numba.

A round of boosting grows one tree for each fold, and those trees share their arrays. The roots are
the nodes from `folds` to `2 * folds - 1`, and node `j` has the children `2j` and `2j + 1`. A row
goes left if its bin of the node's `feature` is at most `last_left`. `codes`, `(rows, features)`,
holds the bins. Indices are unsigned, which spares numba a test for counting from the end.
"""

from msinterv_learners.arrays import Codes, Floats, Nodes
from msinterv_learners.compiling import compiled


@compiled
def descend(codes: Codes, node: Nodes, feature: Nodes, last_left: Codes) -> None:
    """Move each row's `node` one level down."""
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


def leaves(codes: Codes, roots: Nodes, feature: Nodes, last_left: Codes, depth: int) -> Nodes:
    """`(rows,)`: the leaf that each row reaches from its root."""
    node = roots.copy()
    for _ in range(depth):
        descend(codes, node, feature, last_left)
    return node
