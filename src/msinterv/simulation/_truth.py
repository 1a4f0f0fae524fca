"""True values by direct simulation. No calculation is shared with the estimation engine."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np
import pandas as pd

from msinterv._util import parallel
from msinterv._util.arrays import Floats, ratio
from msinterv._util.frames import copied_rows
from msinterv._util.options import one_of
from msinterv.analyses.arguments import MOST_GROUPS
from msinterv.contracts.estimand import Rewards
from msinterv.contracts.model import MultistateModel
from msinterv.data.courses import Sojourns
from msinterv.engine.strategy import Strategy
from msinterv.errors import DataError, unknown_name
from msinterv.inference.influence import SCALES
from msinterv.simulation._earnings import SimulatedPaths
from msinterv.simulation._intervened_times import TreatmentSampler, time_grid
from msinterv.simulation._marginal_hazard import is_confounded
from msinterv.simulation._mechanism import Mechanism, as_columns, as_in_a_cohort
from msinterv.simulation._rates import Columns

LEAST_BATCHES = 100
_BATCH_CELLS = 1 << 19
PATHS_PER_PATTERN = 16

Tally: TypeAlias = dict[Any, tuple[int, Floats]]
"""For each group in a batch of paths, its size and its `(interventions, times)` sums."""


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

    def per_unit(self, time: "Truth") -> "Truth":
        """These means over others from the same paths, and 0 where those are 0."""
        below, its_errors = time._values, time._errors  # noqa: SLF001
        values = ratio(self._values, below, 0.0)
        errors = ratio(self._errors - values * its_errors, below, 0.0)
        return attrs.evolve(self, values=values, errors=errors)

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


@attrs.frozen(eq=False, kw_only=True)
class TruthSettings:
    """The checked arguments of `Scenario.truth`."""

    strategies: list[Strategy]
    rewards: Rewards
    times: Floats
    by: str | None
    n: int
    steps: int
    seed: int
    n_jobs: int | None
    progress: bool | None


def simulate_truth(mechanism: Mechanism, settings: TruthSettings) -> Truth:
    """Average the rewards over `n` paths under each strategy, in independent batches."""
    times = settings.times
    grid = time_grid(settings.strategies, float(times.max()), mechanism.end, settings.steps)
    batches = max(LEAST_BATCHES, settings.n * max(grid.size, times.size) // _BATCH_CELLS)
    return gather(settings, functools.partial(_batch, mechanism, settings, grid), batches)


def gather(
    settings: TruthSettings, run: Callable[[int, np.random.SeedSequence], list[Tally]], runs: int
) -> Truth:
    """Run the simulation in parallel, and combine the batches' means and Monte Carlo errors.

    `run(n, seed)` simulates `n` paths, and returns a tally for each batch among them.
    """
    strategies, times, by = settings.strategies, settings.times, settings.by
    streams = np.random.SeedSequence(settings.seed, spawn_key=(1,)).spawn(runs)
    results = parallel.run(
        run,
        (((settings.n + number) // runs, stream) for number, stream in enumerate(streams)),
        total=runs,
        label="Simulating the truth",
        n_jobs=settings.n_jobs,
        progress=settings.progress,
    )
    found: list[Tally] = []
    labels: set[Any] = set()
    for result in results:
        found += result
        labels.update(*result)
        _check_group_count(by, len(labels))
    groups = sorted(labels)
    nothing = (0, np.zeros((len(strategies), times.size)))
    counts = np.array([[each.get(g, nothing)[0] for g in groups] for each in found])
    sums = np.array([[each.get(g, nothing)[1] for g in groups] for each in found]).swapaxes(1, 2)
    total = counts.sum(axis=0)[:, None]
    values = sums.sum(axis=0) / total
    errors = (sums - counts[:, None, :, None] * values) / total
    named = None if by is None else tuple(groups)
    names = tuple(each.name for each in strategies)
    return Truth(settings.rewards.label, names, named, times, values, errors)


def _check_group_count(by: str | None, count: int) -> None:
    if count > MOST_GROUPS:
        raise DataError(
            f"by={by!r} has more than {MOST_GROUPS} values. Add a covariate that groups them."
        )


def _batch(
    mechanism: Mechanism,
    settings: TruthSettings,
    grid: Floats,
    n: int,
    stream: np.random.SeedSequence,
) -> list[Tally]:
    rng, strategies, times = np.random.default_rng(stream), settings.strategies, settings.times
    # Averaging over the latent variables is slow, so several paths share a covariate pattern.
    moves = [(state, to) for each in strategies for state, (to, _) in each.changes.items()]
    confounded = any(is_confounded(mechanism, move) for move in moves)
    pattern = np.arange(n) // (PATHS_PER_PATTERN if confounded else 1)
    covariates = mechanism.draw("covariates", rng, np.arange(pattern[-1] + 1))
    covariates = copied_rows(covariates, pattern)
    columns = as_columns(covariates, mechanism.draw("latent", rng, np.arange(n)))
    thresholds = mechanism.thresholds(rng, n)
    seed = int(rng.integers(2**63))
    sampler = TreatmentSampler(mechanism, grid, as_in_a_cohort(covariates, n), seed)
    found = np.empty((n, len(strategies), times.size))
    for position, strategy in enumerate(strategies):
        override = functools.partial(sampler.times, strategy)
        sojourns = mechanism.follow(
            columns, thresholds, until=times.max(), censor=False, override=override
        )
        found[:, position] = _paths(mechanism.model, sojourns, n).earned(settings.rewards, times)
    return [tally(found, columns, settings.by)]


def tally(found: Floats, columns: Columns, by: str | None) -> Tally:
    """Count the paths in each group, and add up their `(subjects, interventions, times)` values."""
    codes, labels = pd.factorize(np.zeros(len(found)) if by is None else columns[by])
    _check_group_count(by, len(labels))
    return {
        label: (int((codes == code).sum()), found[codes == code].sum(axis=0))
        for code, label in enumerate(labels.tolist())
    }


def _paths(model: MultistateModel, sojourns: Mapping[str, Sojourns], n: int) -> SimulatedPaths:
    entries = [(np.arange(n), np.zeros(n), np.zeros(n, dtype=np.intp))]
    for state, stays in sojourns.items():
        moved, targets = stays.target >= 0, np.array([*map(model.states.index, model.exits(state))])
        entries.append((stays.subject[moved], stays.exit[moved], targets[stays.target[moved]]))
    return SimulatedPaths(model, n, entries)
