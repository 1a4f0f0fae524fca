"""Names for the array types, and small operations on arrays."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
_Array = TypeVar("_Array", bound=NDArray[Any])


def ratio(top: Floats, bottom: Floats, otherwise: float = np.nan) -> Floats:
    """`top / bottom`, and `otherwise` where `bottom` is not above 0."""
    out = np.full(np.broadcast(top, bottom).shape, otherwise)
    return np.divide(top, bottom, out=out, where=bottom > 0)


def as_slice(rows: Ints) -> slice | Ints:
    """The same rows as a slice, if each follows the one before."""
    if rows.size and 0 <= rows[0] == rows[-1] + 1 - rows.size and (rows[1:] > rows[:-1]).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows


def on_rows(values: _Array, rows: Ints) -> _Array:
    """`values[..., rows]`, for distinct rows in order. If those are all the rows, it is no copy."""
    return values if rows.size == values.shape[-1] else values.take(rows, axis=-1)  # type: ignore[return-value]


def rows_of_subjects(owner: Ints, subjects: Ints) -> tuple[Ints, Ints]:
    """The rows of these subjects, who may repeat, and each row's position among them.

    `owner` is `(rows,)`, in order: the subject of each row.
    """
    first, stop = (owner.searchsorted(subjects, side) for side in ("left", "right"))
    return ranges(first, stop), np.arange(subjects.size).repeat(stop - first)


def ranges(first: Ints, stop: Ints) -> Ints:
    """The whole numbers from each `first` up to its `stop`, one range after the other."""
    sizes = stop - first
    return np.arange(sizes.sum()) + np.repeat(stop - sizes.cumsum(), sizes)


def running(combine: np.ufunc, values: Any, begins: Bools) -> Any:
    """`combine.accumulate(values)`, started afresh wherever `begins` is true."""
    found = values.copy()
    if begins.all():
        return found
    at, goes_on = np.flatnonzero(begins), np.append(~begins[1:], False)
    while (at := at[goes_on[at]] + 1).size:
        found[at] = combine(found[at - 1], values[at])
    return found
