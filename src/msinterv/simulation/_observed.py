"""The law of the treatment time that an analyst would see, who cannot see the latent variables."""

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.model import Transition
from msinterv.errors import DataError
from msinterv.simulation._rates import Columns, Rate, take
from msinterv.simulation._world import World, as_columns

_DRAWS = 128
_STRATUM = 32
_CELLS = 1 << 17
_BEFORE_ENTRY = np.linspace(0, 1, 33) ** 3


def is_confounded(world: World, transition: Transition) -> bool:
    """Whether the observed hazard differs from the one that the user wrote."""
    return not world.latent_names.isdisjoint(world.rates[transition].arguments)


def observed_untreated(
    world: World, transition: Transition, columns: Columns, grid: Floats, rng: np.random.Generator
) -> Floats:
    """`(subjects, steps)`: G, from the hazard given the covariates and the entry time alone."""
    if not is_confounded(world, transition):
        return np.exp(-world.rates[transition].cumulative(columns["entry_time"], grid, columns))
    used = {name for rate in world.rates.values() for name in rate.arguments} | {"entry_time"}
    seen = {name: x for name, x in columns.items() if name in used - world.latent_names}
    kind = pd.DataFrame(seen).groupby(list(seen), sort=False).ngroup().to_numpy()
    first = np.unique(kind, return_index=True)[1]
    latent, counts = _latent_sample(world, rng)
    parts = []
    for rows in np.array_split(
        first, min(first.size, -(-first.size * counts.size * grid.size // _CELLS))
    ):
        pairs = take(seen, np.repeat(rows, counts.size))
        pairs |= take(latent, np.tile(np.arange(counts.size), rows.size))
        parts.append(_marginal_hazard(world, transition, pairs, counts, grid))
    return np.exp(-np.concatenate(parts))[kind]


def _latent_sample(world: World, rng: np.random.Generator) -> tuple[Columns, Ints]:
    """Distinct values of the latent variables with their counts, from a stratified sample."""
    table = world.draw("latent", rng, np.arange(_DRAWS * _STRATUM))
    names = list(table.columns)
    thinned = table.sort_values(names).iloc[int(rng.integers(_STRATUM)) :: _STRATUM]
    counts = thinned.groupby(names, observed=True).size()
    return as_columns(counts.index.to_frame(index=False)), counts.to_numpy()


def _latent_exits(world: World, state: str) -> list[Rate]:
    """The exits, censoring included, that select on the latent variables."""
    return [r for key, r in world.rates.items() if key[0] == state and is_confounded(world, key)]


def _marginal_hazard(
    world: World, transition: Transition, pairs: Columns, counts: Ints, grid: Floats
) -> Floats:
    """`(subjects, steps)`: the cumulative hazard, averaged over those who are still in the state.

    `pairs` has one row for each subject and latent value.
    """
    entry, shape = pairs["entry_time"], (-1, counts.size, grid.size)
    own = world.rates[transition]
    treatment = own.cumulative(entry, grid, pairs)
    leaving = treatment - _log_entry_density(world, transition[0], pairs)[:, None]
    for rate in _latent_exits(world, transition[0]):
        if rate is not own:
            leaving += rate.cumulative(entry, grid, pairs)
    leaving = leaving.reshape(shape)
    middle = (leaving[..., 1:] + leaving[..., :-1]) / 2
    weight = np.exp(middle.min(axis=1, keepdims=True) - middle) * counts[:, None]
    steps = (weight * np.diff(treatment.reshape(shape))).sum(axis=1) / weight.sum(axis=1)
    return np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))


def _log_entry_density(world: World, state: str, pairs: Columns) -> Floats:
    """What entering `state` at that time says of the latent variables, up to a constant."""
    model, entry = world.model, pairs["entry_time"]
    before = [each for each in model.transient if each != state and state in model.reachable(each)]
    if not any(_latent_exits(world, each) for each in before):
        return np.zeros(entry.size)
    if before != [model.initial]:
        raise DataError(
            f"The intervened exit of {state!r} depends on a latent variable, and so do the exits "
            f"of earlier states. The truth is then available only if {state!r} is entered "
            f"directly from {model.initial!r}, and from no other state."
        )
    at_start = {**pairs, "entry_time": np.zeros(entry.size)}
    arrival = world.rates[model.initial, state].at(entry[:, None], at_start)[:, 0]
    density = np.log(np.maximum(arrival, 1e-300))
    for rate in _latent_exits(world, model.initial):
        durations = entry[:, None] * _BEFORE_ENTRY
        density -= rate.cumulative(at_start["entry_time"], durations, at_start)[:, -1]
    return density
