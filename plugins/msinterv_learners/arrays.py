"""Names for the array types."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
Codes: TypeAlias = NDArray[np.uint8]

Curves: TypeAlias = Callable[[Floats, Floats], Floats]
"""From `(entry, times)` to a cumulative hazard, `(subjects, steps)`."""
