"""The bundled estimands, and quantities that are derived from them."""

from collections.abc import Callable

import msinterv as msi
from msinterv_estimands.counts import MeanCount, WhileAlive
from msinterv_estimands.events import RMST, Risk, Survival, TimeLost
from msinterv_estimands.quantities import odds, odds_ratio, prevented_fraction
from msinterv_estimands.states import Occupation, Reached, TimeInState

__all__ = [
    "RMST",
    "MeanCount",
    "Occupation",
    "Reached",
    "Risk",
    "Survival",
    "TimeInState",
    "TimeLost",
    "WhileAlive",
]


@msi.hookimpl
def msinterv_estimands() -> dict[str, Callable[..., msi.Estimand]]:
    return {
        "risk": Risk,
        "survival": Survival,
        "rmst": RMST,
        "time_lost": TimeLost,
        "occupation": Occupation,
        "reached": Reached,
        "time_in_state": TimeInState,
        "mean_count": MeanCount,
        "while_alive": WhileAlive,
    }


@msi.hookimpl
def msinterv_quantities() -> dict[str, Callable[..., object]]:
    return {"odds": odds, "odds_ratio": odds_ratio, "prevented_fraction": prevented_fraction}
