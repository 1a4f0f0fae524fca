"""The rewards of paths that are followed under each strategy."""

import functools

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv._util.frames import copied_rows
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.protocol import Protocol, is_rule, protocols
from msinterv.contracts.transform import checked_transform, is_plain_tilt
from msinterv.contracts.treatments import FIRST_DRUG, NOT_STARTED, TreatmentLabels
from msinterv.errors import DataError
from msinterv.simulation._changing.decisions import Decisions
from msinterv.simulation._changing.observed import untreated_from_baseline
from msinterv.simulation._changing.process import Present, Process
from msinterv.simulation._changing.walk import Paths, Walk
from msinterv.simulation._policy import inverse, time_grid
from msinterv.simulation._rates import take
from msinterv.simulation._truth import (
    LEAST_BATCHES,
    PATHS_PER_PROFILE,
    Question,
    Tally,
    Truth,
    earned,
    gather,
    tally,
)
from msinterv.simulation._world import World, as_in_a_cohort

_PATHS_AT_ONCE = 1 << 15


def process_if_needed(world: World, question: Question) -> Process | None:
    """For a scenario in which nothing changes: a process, if a `transform` cannot say it all."""
    if world.model.transient != ("untreated", "treated"):
        return None
    n = min(question.n, _PATHS_AT_ONCE)
    drawn = world.draw("covariates", np.random.default_rng(question.seed), np.arange(n))
    covariates = as_in_a_cohort(drawn, n)
    if all(
        _only_times_the_start(protocol)
        for strategy in question.strategies
        for protocol, _ in protocols(strategy.at("untreated"), TreatmentLabels(), covariates)
    ):
        return None
    end = time_grid(question.strategies, float(question.times[-1]), world.end, 1)[-1]
    return Process.read(attrs.evolve(world, end=end), {})


def _only_times_the_start(protocol: Protocol) -> bool:
    return (protocol.first, protocol.unless) == (None, None) and all(
        protocol.starts_from_zero if move[0] == NOT_STARTED else protocol.prevents(move)
        for move in protocol.rules
    )


def simulate_truth(process: Process, question: Question) -> Truth:
    """Follow many paths at once, since each step has its overhead, and divide them afterwards."""
    for strategy in question.strategies:
        if [(state, to) for state, (to, _) in strategy.changes.items() if to != "treated"]:
            raise DataError(
                f"{strategy.name!r} acts on an event. With periods, or with covariates or "
                "treatment that change, a strategy can act only on treatment."
            )
    runs = -(-question.n // _PATHS_AT_ONCE)
    return gather(question, functools.partial(_run, process, question, runs), runs)


def _protocols(
    process: Process, change: Intervention | None, present: Present
) -> list[tuple[Protocol, Ints]]:
    found = protocols(change, process.prescribing.labels, process.now(present))
    return [(protocol, rows) for protocol, rows in found if rows.size]


def _drawn_at_baseline(protocol: Protocol) -> Intervention | None:
    """The intervention on the first start, if it is no rule."""
    change = protocol.rules.get((NOT_STARTED, FIRST_DRUG))
    return None if is_rule(change) else change


def _run(
    process: Process, question: Question, runs: int, n: int, stream: np.random.SeedSequence
) -> list[Tally]:
    rng, world, strategies = np.random.default_rng(stream), process.world, question.strategies
    covariates = world.draw("covariates", rng, np.arange(n))
    drawn = process.at_baseline(covariates, covariates[[]])
    # G is dear, so where it is needed several paths share each set of covariates.
    transforms = [
        change
        for each in strategies
        for protocol, _ in _protocols(process, each.at("untreated"), drawn)
        if (change := _drawn_at_baseline(protocol)) is not None
    ]
    profile = np.arange(n) // (PATHS_PER_PROFILE if transforms else 1)
    profiles = take(drawn, np.arange(profile[-1] + 1))
    latent = world.draw("latent", rng, np.arange(n))
    baseline = process.at_baseline(covariates.iloc[profile], latent)
    law = _Law.of(process, question, transforms, profiles, profile, rng) if transforms else None
    seeds = rng.integers(2**63, size=2)
    found = np.empty((n, len(strategies), question.times.size))
    for position, strategy in enumerate(strategies):
        paths = Walk(
            process=process,
            present={name: values.copy() for name, values in baseline.items()},
            decisions=_decisions(process, strategy.at("untreated"), baseline, law),
            until=float(question.times[-1]),
            observe=False,
            rng=np.random.default_rng(seeds[0]),
            luck=np.random.default_rng(seeds[1]),
        ).run()
        found[:, position] = _earned(process, question, paths)
    batches = min(-(-LEAST_BATCHES // runs), profile[-1] + 1)
    batch = profile * batches // (profile[-1] + 1)
    return [
        tally(found[rows], take(baseline, rows), question.by)
        for rows in np.split(np.arange(n), np.flatnonzero(np.diff(batch)) + 1)
    ]


@attrs.frozen(eq=False)
class _Law:
    """G for each profile, `(profiles, steps)`; and each subject's profile and uniform draw."""

    in_periods: bool
    grid: Floats
    untreated: Floats
    profile: Ints
    uniform: Floats

    @classmethod
    def of(
        cls,
        process: Process,
        question: Question,
        transforms: list[Intervention],
        profiles: Present,
        profile: Ints,
        rng: np.random.Generator,
    ) -> "_Law":
        end, last = process.world.end, float(question.times[-1])
        if process.in_periods:
            # G at k counts the treatments of period k, and so is G before k + 1.
            grid = edges = np.arange(end + 1)
            at = grid + 1
        else:
            at = grid = time_grid(question.strategies, last, end, question.steps)
            edges = time_grid(question.strategies, last, end, -(-question.steps // 4))
        # A tilt asks nothing of G after its window.
        needed = max(each.window[1] if is_plain_tilt(each) else end for each in transforms)
        edges = edges[: edges.searchsorted(needed, "right") + 1]
        hazard = untreated_from_baseline(process, profiles, edges, rng)
        untreated = np.exp(-np.array([np.interp(at, edges, row) for row in hazard]))
        return cls(process.in_periods, grid, untreated, profile, rng.random(profile.size))

    def draw(self, change: Intervention, covariates: pd.DataFrame, rows: Ints) -> Floats:
        """These subjects' starts under the transform, and NaN for those whom it leaves alone."""
        _, first, place = np.unique(self.profile[rows], return_index=True, return_inverse=True)
        own = copied_rows(covariates, rows[first])
        curves = checked_transform(
            change, self.untreated[self.profile[rows[first]]], self.grid, own
        )
        if self.in_periods:
            steps = (curves[place] > self.uniform[rows, None]).sum(axis=1)
            starts = np.append(self.grid, np.inf)[steps]
        else:
            starts = inverse(curves[place], self.grid, self.uniform[rows])
        return np.where(change.leaves_alone(own)[place], np.nan, starts)


def _decisions(
    process: Process, change: Intervention | None, baseline: Present, law: _Law | None
) -> Decisions:
    parts = _protocols(process, change, baseline)
    decisions = Decisions(process, baseline["treated"].size, parts)
    for protocol, rows in parts:
        if (drawn := _drawn_at_baseline(protocol)) is not None and law is not None:
            decisions.planned[rows] = law.draw(drawn, process.now(baseline), rows)
    return decisions


def _earned(process: Process, question: Question, paths: Paths) -> Floats:
    model = process.world.model
    # A report at some time comes after the events of that time, and before its treatments.
    treated = np.nextafter(paths.treatment_time, np.inf)
    ended = np.where(paths.cause >= 0, paths.end, np.inf)
    entered = {
        cause: np.where(paths.cause == code, ended, np.inf)
        for code, cause in enumerate(model.absorbing)
    }
    entered |= {"untreated": np.zeros(ended.size), "treated": treated}
    left = {state: np.full(ended.size, np.inf) for state in model.absorbing}
    left["untreated"] = np.minimum(treated, ended)
    left["treated"] = np.maximum(treated, ended)
    return earned(entered, left, question.rewards, question.times)
