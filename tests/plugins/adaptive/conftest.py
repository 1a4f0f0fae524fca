import numpy as np
import pandas as pd
import pytest

import msinterv as msi


def _stays(exit, event, covariates=None, *, entry=None, **fields):
    exit = np.asarray(exit, dtype=float)
    size = exit.size
    delayed = entry is not None
    entry = np.asarray(entry, dtype=float) if delayed else np.zeros(size)
    defaults = {
        "preempted": np.zeros(size, dtype=bool),
        "weights": np.ones(size),
        "groups": np.arange(size),
        "resolution": float(np.diff(np.unique([0.0, *entry, *exit])).min(initial=1.0)),
    }
    return msi.Stays(
        role="event_after_treatment" if delayed else "event",
        covariates=pd.DataFrame(covariates, index=range(size)),
        entry=entry,
        exit=exit,
        event=np.asarray(event, dtype=bool),
        delayed_entry=delayed,
        **{**defaults, **fields},
    )


@pytest.fixture
def make_stays():
    return _stays


@pytest.fixture
def simulate():
    """Stays with covariates x, z in (-2, 2) and the constant hazard `rate(x, z, entry)`."""

    def draw(size, rate, *, delayed=False, seed=0):
        rng = np.random.default_rng(seed)
        x, z = rng.uniform(-2, 2, (2, size))
        entry = rng.uniform(0, 2, size) * delayed
        wait = rng.exponential(size=size) / rate(x, z, entry)
        censored = rng.uniform(1, 5, size)
        exit = entry + np.minimum(wait, censored)
        return _stays(exit, wait < censored, {"x": x, "z": z}, entry=entry if delayed else None)

    return draw


@pytest.fixture
def curved(simulate):
    """Delayed entry, and a hazard that no linear Cox model fits."""
    return simulate(
        600, lambda x, z, entry: 0.3 * np.exp(1.5 * (abs(x) - 1) + (entry > 1)), delayed=True
    )
