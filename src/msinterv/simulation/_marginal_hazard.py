"""G, the probability of being still untreated, as an analyst would estimate it from the cohort.

The analyst cannot see the latent variables, so the treatment hazard is averaged over them.
"""

import math

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.model import Transition
from msinterv.errors import DataError
from msinterv.simulation._mechanism import Mechanism, as_columns
from msinterv.simulation._rates import Columns, Rate, take

_DRAWS = 128
_STRATUM = 32
_CELLS = 1 << 17
_BEFORE_ENTRY = np.linspace(0, 1, 33) ** 3


def is_confounded(mechanism: Mechanism, transition: Transition) -> bool:
    """Whether the observed hazard differs from the one that the user wrote."""
    return not mechanism.latent_names.isdisjoint(mechanism.rates[transition].arguments)


def mean_among_at_risk(values: Floats, exit_hazard: Floats, counts: Ints | int = 1) -> Floats:
    """Average over axis 1, which holds a subject's draws of what is not seen.

    Each draw is weighted by its probability of being still at risk, from `exit_hazard`, its
    cumulative hazard of leaving the state.
    """
    weights = np.exp(exit_hazard.min(axis=1, keepdims=True) - exit_hazard) * counts
    return (weights * values).sum(axis=1) / weights.sum(axis=1)


def observed_untreated(
    mechanism: Mechanism,
    transition: Transition,
    columns: Columns,
    grid: Floats,
    rng: np.random.Generator,
) -> Floats:
    """`(subjects, steps)`: G, from the hazard given the covariates and the entry time alone."""
    if not is_confounded(mechanism, transition):
        return np.exp(-mechanism.rates[transition].cumulative(columns["entry_time"], grid, columns))
    used = {name for rate in mechanism.rates.values() for name in rate.arguments} | {"entry_time"}
    seen = {name: x for name, x in columns.items() if name in used - mechanism.latent_names}
    pattern = pd.DataFrame(seen).groupby(list(seen), sort=False).ngroup().to_numpy()
    first = np.unique(pattern, return_index=True)[1]
    latent, counts = _latent_sample(mechanism, rng)
    parts = []
    blocks = min(first.size, math.ceil(first.size * counts.size * grid.size / _CELLS))
    for rows in np.array_split(first, blocks):
        pairs = take(seen, np.repeat(rows, counts.size))
        pairs |= take(latent, np.tile(np.arange(counts.size), rows.size))
        parts.append(_marginal_hazard(mechanism, transition, pairs, counts, grid))
    return np.exp(-np.concatenate(parts))[pattern]


def _latent_sample(mechanism: Mechanism, rng: np.random.Generator) -> tuple[Columns, Ints]:
    """Distinct values of the latent variables with their counts, from a stratified sample."""
    table = mechanism.draw("latent", rng, np.arange(_DRAWS * _STRATUM))
    names = list(table.columns)
    thinned = table.sort_values(names).iloc[int(rng.integers(_STRATUM)) :: _STRATUM]
    counts = thinned.groupby(names, observed=True).size()
    return as_columns(counts.index.to_frame(index=False)), counts.to_numpy()


def _latent_exits(mechanism: Mechanism, state: str) -> list[Rate]:
    """The exits, censoring included, that select on the latent variables."""
    return [
        r for key, r in mechanism.rates.items() if key[0] == state and is_confounded(mechanism, key)
    ]


def _marginal_hazard(
    mechanism: Mechanism, transition: Transition, pairs: Columns, counts: Ints, grid: Floats
) -> Floats:
    """`(subjects, steps)`: the cumulative hazard, averaged over those who are still in the state.

    `pairs` has one row for each subject and latent value.
    """
    entry, shape = pairs["entry_time"], (-1, counts.size, grid.size)
    treatment_rate = mechanism.rates[transition]
    treatment = treatment_rate.cumulative(entry, grid, pairs)
    leaving = treatment - _log_entry_density(mechanism, transition[0], pairs)[:, None]
    for rate in _latent_exits(mechanism, transition[0]):
        if rate is not treatment_rate:
            leaving += rate.cumulative(entry, grid, pairs)
    leaving = leaving.reshape(shape)
    middle = (leaving[..., 1:] + leaving[..., :-1]) / 2
    steps = mean_among_at_risk(np.diff(treatment.reshape(shape)), middle, counts[:, None])
    return np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))


def _log_entry_density(mechanism: Mechanism, state: str, pairs: Columns) -> Floats:
    """The log density of entering `state` at `entry_time`, given the latent variables.

    It weights the latent values of those who entered then, so terms free of them are left out.
    """
    model, entry = mechanism.model, pairs["entry_time"]
    before = [each for each in model.transient if each != state and state in model.reachable(each)]
    if not any(_latent_exits(mechanism, each) for each in before):
        return np.zeros(entry.size)
    if before != [model.initial]:
        raise DataError(
            f"The intervened exit of {state!r} depends on a latent variable, and so do the exits "
            f"of earlier states. The truth is then available only if {state!r} is entered "
            f"directly from {model.initial!r}, and from no other state."
        )
    at_start = {**pairs, "entry_time": np.zeros(entry.size)}
    arrival = mechanism.rates[model.initial, state].at(entry[:, None], at_start)[:, 0]
    density = np.log(np.maximum(arrival, 1e-300))
    for rate in _latent_exits(mechanism, model.initial):
        durations = entry[:, None] * _BEFORE_ENTRY
        density -= rate.cumulative(at_start["entry_time"], durations, at_start)[:, -1]
    return density
