"""A tidy table as curves to draw, and their legend."""

from collections.abc import Hashable, Sequence

import attrs
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from msinterv._util.arrays import Bools, Floats
from msinterv.display import style
from msinterv.display.tables import Quantity


@attrs.frozen(eq=False)
class Series:
    """One curve. Each array is `(points,)`."""

    name: str
    x: Floats
    estimate: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, name: str, rows: pd.DataFrame, along: str) -> "Series":
        limits = ["band_lower", "band_upper"] if "band_lower" in rows else ["lower", "upper"]
        return cls(name, *rows.sort_values(along)[[along, "estimate", *limits]].to_numpy(float).T)

    def take(self, points: Bools) -> "Series":
        return Series(self.name, *(each[points] for each in attrs.astuple(self)[1:]))


def named(name: str, quantity: Quantity, group: Hashable) -> str:
    return name if quantity.by is None else f"{name}, {quantity.labels.group(quantity.by, group)}"


def groups(table: pd.DataFrame) -> list[tuple[Hashable, pd.DataFrame]]:
    if "group" not in table:
        return [(None, table)]
    return list(table.groupby("group", sort=False, observed=True))


def by_strategy(table: pd.DataFrame, quantity: Quantity) -> list[tuple[str, pd.DataFrame]]:
    """The name and the rows of each intervention and subgroup."""
    return [
        (named(name, quantity, group), rows)
        for name, each in table.groupby("intervention", sort=False)
        for group, rows in groups(each)
    ]


def drawn(ax: Axes) -> list[Line2D]:
    """The curves on these axes, those of earlier calls included."""
    return [line for line in ax.lines if line.get_gid() == "estimate"]


def legend(ax: Axes, notes: list[str], marks: Sequence[Line2D] = ()) -> None:
    earlier = ax.get_legend()
    if earlier is not None:
        lines = "\n".join(style.wrapped(note, 40) for note in notes).splitlines()
        notes = list(dict.fromkeys([*earlier.get_title().get_text().splitlines(), *lines]))
    style.legend(ax, [*drawn(ax), *marks], notes=notes)


def notes_on(ax: Axes, series: Sequence[Series], level: float, band: bool) -> list[str]:
    kind = "simultaneous bands" if band else "pointwise intervals"
    scale = ", log scale" * ("log" in (ax.get_xscale(), ax.get_yscale()))
    missing = sum(int(np.isnan(each.estimate).sum()) for each in series)
    return [f"{level * 100:g}% {kind}{scale}"] + [f"{missing} undefined, not drawn"] * bool(missing)


def fits_log_axis(series: Sequence[Series]) -> bool:
    """A ratio of 0, or a Wald limit below it, would silently fall off a log axis."""
    values = np.concatenate([[each.estimate, each.lower, each.upper] for each in series], axis=None)
    known = values[~np.isnan(values)]
    return bool(known.size and (known > 1e-100).all() and (known < 1e100).all())


def error_bars(ax: Axes, series: Series, colour: str, shift: float) -> Line2D:
    """They are shifted on the page, by so many points, and not in the data."""
    transform = offset_copy(ax.transData, ax.figure.figure, shift, 0, "points")
    # One broken line, since a legend looks for a place clear of lines but not of collections.
    x = np.repeat(series.x, 3)
    y = np.column_stack([series.lower, series.upper, np.full(series.x.size, np.nan)]).ravel()
    ax.update_datalim(np.column_stack([[*x, *series.x], [*y, *series.estimate]]))
    return ax.plot(x, y, color=colour, linewidth=1.2, transform=transform, gid="interval")[0]


def apart(position: int, count: int) -> float:
    """The shift that keeps error bars at one time apart."""
    return (position - (count - 1) / 2) * min(5.0, 24 / count)
