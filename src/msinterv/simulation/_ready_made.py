"""The scenarios of the paper's simulation study."""

from typing import Any

import numpy as np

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
