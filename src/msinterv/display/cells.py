"""A table's values as text, with digits that suit their size."""

import math
import re
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats

MISSING = "NA"

# These share a unit, and so their decimals.
ESTIMATES = ("estimate", "se", "lower", "upper", "one_step", "plug_in", "band_lower", "band_upper")
# These say which row it is, and are shown as the user gave them.
_KEYS = ("start", "time", "center", "half_width", "strength", "probability")
_DECIMALS = {
    "effective_n": 1,
    "mean_weight": 2,
    "largest_weight": 2,
    "shift_in_se": 2,
    "largest_shift_in_se": 2,
    "standardised_difference": 2,
    "unadjusted": 2,
    "expected": 1,
    "df": 0,
    "missing_share": 2,
    "hazard_ratio": 3,
}
_MOST_DECIMALS = 8
_HUGE = 1e10
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def plain(value: object) -> str:
    """A label on one line. Numeric covariates are held as floats, so the group 1.0 is "1"."""
    return _UNPRINTABLE.sub(" ", f"{value:.15g}" if isinstance(value, float) else str(value))


@attrs.frozen
class Cells:
    """A table as text.

    Attributes
    ----------
    numeric
        For each column, whether it is aligned on the right.
    rows
        Each row's cells, or in place of rows that are left out, their number.
    """

    header: list[str]
    numeric: list[bool]
    rows: list[list[str] | int]

    @classmethod
    def of(cls, table: pd.DataFrame, most: int | None) -> "Cells":
        """The table in about `most` rows."""
        kept = _kept(table, most)
        columns = [table.iloc[:, at] for at in range(table.shape[1])]
        shared = _shared_decimals(table)
        texts = [list(map(_format(each, shared), each.iloc[kept])) for each in columns]
        rows: list[list[str] | int] = []
        for row, skipped in zip(
            zip(*texts, strict=True), np.diff(kept, prepend=-1) - 1, strict=True
        ):
            rows += [int(skipped), list(row)] if skipped else [list(row)]
        numeric = [
            each.dtype.kind in "iuf" and each.name not in ("group", "id") for each in columns
        ]
        return cls([plain(name) for name in table.columns], numeric, rows)


def _kept(table: pd.DataFrame, most: int | None) -> list[int]:
    """The rows to show: the ends of each curve, so that no intervention goes unseen."""
    size = len(table)
    if most is None or size <= most:
        return list(range(size))
    keys = table[[name for name in ("intervention", "group") if name in table]].to_numpy()
    starts = [0, *(np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1)) + 1).tolist()]
    if 3 * len(starts) > most:
        starts = [0]
    ends = max(most // (3 * len(starts)), 1)
    kept: list[int] = []
    for rows in map(range, starts, [*starts[1:], size]):
        kept += rows if len(rows) <= 2 * ends + 1 else [*rows[:ends], *rows[-ends:]]
    return kept


def _decimals(size: float, digits: int) -> int:
    return digits - 1 - math.floor(math.log10(size))


def _sizes(column: pd.Series) -> Floats:
    """The absolute values that are more than rounding error."""
    sizes = np.abs(column.to_numpy(float, na_value=np.nan))
    return sizes[np.isfinite(sizes) & (sizes > 1e-12)]


def _shared_decimals(table: pd.DataFrame) -> int | None:
    """Enough for three digits of the largest estimate and two of a typical standard error."""
    if "estimate" not in table or "se" not in table:
        return None
    estimates, errors = _sizes(table["estimate"]), _sizes(table["se"])
    wanted = [1, _decimals(estimates.max(), 3) if estimates.size else 3]
    if errors.size:
        wanted.append(_decimals(float(np.quantile(errors, 0.25)), 2))
    return max(wanted)


def _format(column: pd.Series, shared: int | None) -> Callable[[Any], str]:
    name, kind = column.name, column.dtype.kind
    show: Callable[..., str] = plain
    if kind == "b" and name != "group":
        show = {True: "yes", False: "no"}.__getitem__
    elif kind not in "iuf" or name in ("group", "id"):
        show = plain
    elif name == "p_value":
        show = p_value
    elif str(name).partition(" (")[0] in _KEYS:
        show = _key_format(column)
    elif name in ESTIMATES and shared is not None:
        show = _fixed(shared)
    elif name in _DECIMALS:
        show = _fixed(_DECIMALS[name])
    else:
        show = _mixed_format(_sizes(column))
    return lambda value: MISSING if pd.isna(value) is True else show(value)


def _mixed_format(sizes: Floats) -> Callable[[float], str]:
    """For a column whose rows may have different units, such as coefficients."""
    if (np.abs(sizes - sizes.round()) <= 1e-12 * sizes).all():
        return _fixed(0)
    decimals = max(_decimals(sizes.max(), 3), min(_decimals(sizes.min(), 2), 4), 1)
    fixed = _fixed(decimals)
    return lambda value: f"{value:.1e}" if 1e-12 < abs(value) < 10.0**-decimals else fixed(value)


def p_value(value: float) -> str:
    return MISSING if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _key_format(column: pd.Series) -> Callable[[float], str]:
    """The fewest decimals that show these times exactly, or else that tell them apart."""
    values = np.unique(column.to_numpy(float))
    values = values[np.isfinite(values)]
    enough = max(_decimals(np.abs(values).max(initial=0.0) or 1.0, 4), 2)
    for decimals in range(_MOST_DECIMALS + 1):
        rounded = values.round(decimals)
        apart = np.unique(rounded).size == values.size and ((rounded != 0) | (values == 0)).all()
        if apart and (decimals >= enough or np.allclose(rounded, values, rtol=1e-12, atol=0)):
            return f"{{:.{decimals}f}}".format
    return plain


def _fixed(decimals: int) -> Callable[[float], str]:
    def show(value: float) -> str:
        if decimals > _MOST_DECIMALS or abs(value) >= _HUGE:
            return f"{value:.2e}"
        return f"{value:z,.{decimals}f}"

    return show
