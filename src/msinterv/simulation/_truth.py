"""True values by direct simulation. No calculation is shared with the estimation engine."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd

from msinterv._util import parallel
from msinterv._util.arrays import Floats
from msinterv._util.options import one_of
from msinterv.analyses.arguments import MOST_GROUPS
from msinterv.contracts.estimand import Rewards
from msinterv.contracts.model import MultistateModel
from msinterv.data.cohort import Visits
from msinterv.engine.strategy import Strategy
from msinterv.errors import DataError, unknown_name
from msinterv.inference.influence import SCALES
from msinterv.simulation._observed import is_confounded
from msinterv.simulation._policy import Policy, time_grid
from msinterv.simulation._world import World, as_columns

_LEAST_BATCHES = 100
_BATCH_CELLS = 1 << 19
_PATHS_PER_PROFILE = 16


@attrs.frozen(eq=False, repr=False)
class Truth:
    """True values with their Monte Carlo errors, as `Scenario.truth` returns them.

    Every intervention is applied to the same simulated subjects, so a contrast is more precise
    than its two parts suggest.

    Attributes
    ----------
    label
        The estimand, in plain words.
    """

    label: str
    _names: tuple[str, ...]
    _groups: tuple[Hashable, ...] | None
    _times: Floats
    _values: Floats  # (interventions, groups, times)
    _errors: Floats  # (batches, interventions, groups, times): each batch's share of the error
    _scale: str = "difference"

    def to_frame(self) -> pd.DataFrame:
        """A table with the columns intervention, group (with `by=`), time, truth and mc_se."""
        levels = {"intervention": self._names, "group": self._groups, "time": self._times}
        index = pd.MultiIndex.from_product(
            [list(level) for level in levels.values() if level is not None],
            names=[name for name, level in levels.items() if level is not None],
        )
        error = self._errors.std(axis=0, ddof=1) * np.sqrt(len(self._errors))
        columns = {"truth": self._values.ravel(), "mc_se": error.ravel()}
        return pd.DataFrame(columns, index=index).reset_index()

    def contrast(
        self, first: str, second: str, *, scale: Literal["difference", "ratio"] = "difference"
    ) -> "Truth":
        """The first intervention minus, or over, the second."""
        one_of("scale", scale, SCALES)
        values, errors = self._compare("intervention", self._names, first, second, scale)
        name = f"{first} {SCALES[scale]} {second}"
        return attrs.evolve(self, names=(name,), values=values, errors=errors, scale=scale)

    def between(self, first: Hashable, second: Hashable) -> "Truth":
        """The value in the first group minus that in the second, or over it for a ratio."""
        if self._groups is None:
            raise DataError("There are no groups to compare. Ask for the truth with by=.")
        values, errors = self._compare("group", self._groups, first, second, self._scale)
        group = f"{first} {SCALES[self._scale]} {second}"
        return attrs.evolve(self, groups=(group,), values=values, errors=errors)

    def _compare(
        self, kind: str, labels: tuple[Hashable, ...], first: Hashable, second: Hashable, scale: str
    ) -> tuple[Floats, Floats]:
        axis = -3 if kind == "intervention" else -2
        parts = []
        for label in (first, second):
            if label not in labels:
                raise DataError(unknown_name(kind, label, labels))
            parts += [x.take([labels.index(label)], axis) for x in (self._values, self._errors)]
        top, top_error, bottom, bottom_error = parts
        if scale == "difference":
            return top - bottom, top_error - bottom_error
        bottom = np.where(bottom == 0, np.nan, bottom)
        return top / bottom, (top_error - top / bottom * bottom_error) / bottom

    def __repr__(self) -> str:
        return self.to_frame().to_string(index=False)


def simulate_truth(
    world: World,
    strategies: list[Strategy],
    rewards: Rewards,
    times: Floats,
    *,
    by: str | None,
    n: int,
    steps: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> Truth:
    """Average the rewards over `n` paths under each strategy, in independent batches."""
    grid = time_grid(strategies, float(times.max()), world.end, steps)
    batches = max(_LEAST_BATCHES, n * max(grid.size, times.size) // _BATCH_CELLS)
    streams = np.random.SeedSequence(seed, spawn_key=(1,)).spawn(batches)
    results = parallel.run(
        functools.partial(_batch, world, strategies, rewards, times, grid, by),
        (((n + number) // batches, stream) for number, stream in enumerate(streams)),
        total=batches,
        label="Simulating the truth",
        n_jobs=n_jobs,
        progress=progress,
    )
    found: list[dict[Any, tuple[int, Floats]]] = []
    labels: set[Any] = set()
    for result in results:
        found.append(result)
        labels.update(result)
        _few_groups(by, len(labels))
    groups = sorted(labels)
    nothing = (0, np.zeros((len(strategies), times.size)))
    counts = np.array([[each.get(g, nothing)[0] for g in groups] for each in found])
    sums = np.array([[each.get(g, nothing)[1] for g in groups] for each in found]).swapaxes(1, 2)
    total = counts.sum(axis=0)[:, None]
    values = sums.sum(axis=0) / total
    errors = (sums - counts[:, None, :, None] * values) / total
    named = None if by is None else tuple(groups)
    return Truth(
        rewards.label, tuple(each.name for each in strategies), named, times, values, errors
    )


def _few_groups(by: str | None, count: int) -> None:
    if count > MOST_GROUPS:
        raise DataError(
            f"by={by!r} has more than {MOST_GROUPS} values. Add a covariate that groups them."
        )


def _batch(
    world: World,
    strategies: list[Strategy],
    rewards: Rewards,
    times: Floats,
    grid: Floats,
    by: str | None,
    n: int,
    stream: np.random.SeedSequence,
) -> dict[Any, tuple[int, Floats]]:
    """For each group, its size and its `(interventions, times)` sums."""
    rng = np.random.default_rng(stream)
    # Averaging over the latent variables is dear, so several paths share each set of covariates.
    moves = [(state, to) for each in strategies for state, (to, _) in each.changes.items()]
    dear = any(is_confounded(world, move) for move in moves)
    profile = np.arange(n) // (_PATHS_PER_PROFILE if dear else 1)
    covariates = world.draw("covariates", rng, np.arange(profile[-1] + 1))
    covariates = covariates.iloc[profile].reset_index(drop=True)
    columns = as_columns(covariates, world.draw("latent", rng, np.arange(n)))
    levels = world.levels(rng, n)
    policy = Policy(world, grid, _as_in_a_cohort(covariates), int(rng.integers(2**63)))
    earned = np.empty((n, len(strategies), times.size))
    for position, strategy in enumerate(strategies):
        override = functools.partial(policy.times, strategy)
        visits = world.walk(columns, levels, until=times.max(), censor=False, override=override)
        earned[:, position] = _earned(world.model, visits, rewards, times, n)
    codes, labels = pd.factorize(np.zeros(n) if by is None else columns[by])
    _few_groups(by, len(labels))
    return {
        label: (int((codes == code).sum()), earned[codes == code].sum(axis=0))
        for code, label in enumerate(labels.tolist())
    }


def _as_in_a_cohort(covariates: pd.DataFrame) -> pd.DataFrame:
    """A transform sees numbers as floats, and booleans and text as categoricals."""
    columns = {
        name: column.to_numpy(float) if column.dtype.kind in "iuf" else pd.Categorical(column)
        for name, column in covariates.items()
    }
    return pd.DataFrame(columns, index=covariates.index)


def _earned(
    model: MultistateModel, visits: Mapping[str, Visits], rewards: Rewards, times: Floats, n: int
) -> Floats:
    """`(subjects, times)`: what each path has earned, from when it entered and left each state."""
    entered = {state: np.full((n, 1), np.inf) for state in model.states}
    left = {state: np.full((n, 1), np.inf) for state in model.states}
    entered[model.initial][:] = 0.0
    for state, stays in visits.items():
        for position, target in enumerate(model.exits(state)):
            moved = stays.target == position
            who = stays.subject[moved]
            left[state][who, 0] = entered[target][who, 0] = stays.exit[moved]

    def clock(when: Floats) -> Floats:
        return np.reshape(rewards.clock(np.minimum(when, times).ravel()), (n, times.size))

    earned = np.zeros((n, times.size))
    for state, amount in rewards.on_entry.items():
        earned += amount * (entered[state] <= times)
    for state, amount in rewards.at_time.items():
        earned += amount * ((entered[state] <= times) & (times < left[state]))
    for state, amount in rewards.per_time.items():
        earned += amount * (clock(left[state]) - clock(entered[state]))
    return earned
