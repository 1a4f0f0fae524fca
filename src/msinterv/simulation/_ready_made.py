"""Ready-made scenarios: those of the paper, and two with a marker that changes."""

from typing import Any

import numpy as np
from scipy.special import expit

from msinterv._util.arrays import Floats
from msinterv.simulation._scenario import Scenario


def paper_scenario(misspecified: bool = False) -> Scenario:
    """The simulation of Martinussen, Knudsen and Rytgaard.

    L1 is standard normal, and L2 is a fair coin that affects nothing. The hazards are
    0.4·exp(0.25·L1) for treatment, 0.4·exp(-0.25·L1) for the event, and 0.2·exp(0.1·L1) for
    censoring. After treatment at u the event hazard is 0.4·exp(-0.2·u - 0.25·L1).

    Parameters
    ----------
    misspecified
        Use 0.4·exp(-0.4·(u - 1.22)² - 0.15·L1) after treatment, which a Cox model that is linear
        in u gets wrong.
    """

    def covariates(rng: np.random.Generator, n: int) -> dict[str, Any]:
        return {"L1": rng.normal(size=n), "L2": rng.integers(2, size=n)}

    def after_treatment(entry_time: Floats, L1: Floats) -> Floats:
        if misspecified:
            return 0.4 * np.exp(-0.4 * (entry_time - 1.22) ** 2 - 0.15 * L1)
        return 0.4 * np.exp(-0.2 * entry_time - 0.25 * L1)

    return Scenario(
        {
            "treatment": lambda L1: 0.4 * np.exp(0.25 * L1),
            "event": lambda L1: 0.4 * np.exp(-0.25 * L1),
            "event_after_treatment": after_treatment,
            "censoring": lambda L1: 0.2 * np.exp(0.1 * L1),
        },
        covariates=covariates,
    )


def marker_scenario(periods: bool = False, stopping: bool = False) -> Scenario:
    """A marker that leads to treatment and to the event, and that treatment lowers.

    x is standard normal, and each Z is a new standard normal. The marker starts at 0.5x + 0.7Z.
    At visits, which come at rate 4, it becomes 0.7·marker + 0.2 - 0.3·treated + 0.7Z. The hazards
    are 0.3·exp(0.7·marker + 0.1x) for treatment, 0.1·exp(0.9·marker + 0.3x - 0.2·treated) for the
    event, and 0.1·exp(0.4·marker) for censoring. Follow-up ends at 2.5.

    Parameters
    ----------
    periods
        Use 12 periods instead. In each the marker, from 0, becomes 0.7·marker + 0.3x -
        0.4·treated + 0.7Z. Treatment then starts with logit -2.3 + 0.7·marker, and the event
        follows with logit -3.6 + 0.6·marker - 0.4·treated. Nobody is censored.
    stopping
        Let treatment stop for good, with the hazard 0.4·exp(-0.5·marker), or in periods with
        logit -2.5 - 0.5·marker.
    """
    return _marker_in_periods(stopping) if periods else _marker_at_visits(stopping)


def _marker_at_visits(stopping: bool) -> Scenario:
    def event(marker: Floats, x: Floats, treated: Floats) -> Floats:
        return 0.1 * np.exp(0.9 * marker + 0.3 * x - 0.2 * treated)

    return Scenario(
        {
            "treatment": lambda marker, x: 0.3 * np.exp(0.7 * marker + 0.1 * x),
            "event": event,
            "event_after_treatment": event,
            "censoring": lambda marker: 0.1 * np.exp(0.4 * marker),
            **({"stopping": lambda marker: 0.4 * np.exp(-0.5 * marker)} if stopping else {}),
        },
        covariates=lambda rng, n: {
            "x": (x := rng.normal(size=n)),
            "marker": rng.normal(x / 2, 0.7),
        },
        update=lambda rng, marker, treated: {
            "marker": rng.normal(0.7 * marker + 0.2 - 0.3 * treated, 0.7)
        },
        visits=4,
        follow_up=2.5,
    )


def _marker_in_periods(stopping: bool) -> Scenario:
    def event(marker: Floats, treated: Floats) -> Floats:
        return np.asarray(expit(-3.6 + 0.6 * marker - 0.4 * treated))

    return Scenario(
        {
            "treatment": lambda marker: expit(-2.3 + 0.7 * marker),
            "event": event,
            "event_after_treatment": event,
            **({"stopping": lambda marker: expit(-2.5 - 0.5 * marker)} if stopping else {}),
        },
        covariates=lambda rng, n: {
            "x": (x := rng.normal(size=n)),
            "marker": rng.normal(0.3 * x, 0.7),
        },
        update=lambda rng, marker, x, treated: {
            "marker": rng.normal(0.7 * marker + 0.3 * x - 0.4 * treated, 0.7)
        },
        periods=12,
    )
