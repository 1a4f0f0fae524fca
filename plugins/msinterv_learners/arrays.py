"""Names for the array types."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
Nodes: TypeAlias = NDArray[np.uint32]

Codes: TypeAlias = NDArray[np.uint8]
"""The numbers of bins, of which a tree's feature has at most `BINS`."""
BINS = 32

Curves: TypeAlias = Callable[[Floats, Floats], Floats]
"""From `(entry, times)` to a cumulative hazard, `(subjects, steps)`."""
