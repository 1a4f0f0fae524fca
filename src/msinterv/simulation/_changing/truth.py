"""The rewards of paths that are followed under each strategy."""

import functools
from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv._util.frames import copied_rows
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.protocol import is_rule
from msinterv.contracts.rule import Rule
from msinterv.contracts.transform import checked_transform, declares, is_plain_tilt, vouches_for
from msinterv.engine.strategy import Strategy
from msinterv.errors import DataError
from msinterv.simulation._changing.observed import untreated_from_baseline
from msinterv.simulation._changing.process import Present, Process, at_baseline
from msinterv.simulation._changing.starts import Starts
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

_PATHS_AT_ONCE = 1 << 15


def simulate_truth(process: Process, question: Question) -> Truth:
    """Follow many paths at once, since each step has its overhead, and divide them afterwards."""
    for strategy in question.strategies:
        if [(state, to) for state, (to, _) in strategy.changes.items() if to != "treated"]:
            raise DataError(
                f"{strategy.name!r} acts on an event. With changing covariates, stopping or "
                "periods, a strategy can act only on the start of treatment."
            )
    runs = -(-question.n // _PATHS_AT_ONCE)
    return gather(question, functools.partial(_run, process, question, runs), runs)


def _pieces(
    change: Intervention | None, covariates: pd.DataFrame, rows: Ints, sustained: bool = False
) -> Iterator[tuple[Intervention | None, Ints, bool]]:
    """What it comes down to, for whom, and whether they are kept on. None is as observed."""
    sustained = sustained or (change is not None and change.prevents_stopping)
    if change is None or declares(change, "is_natural_course"):
        yield None, rows, sustained
    elif vouches_for(change, "split_subjects"):
        for choice, among in change.split_subjects(covariates.iloc[rows]):
            yield from _pieces(choice, covariates, rows[among], sustained)
    elif rows.size:
        yield change, rows, sustained


def _run(
    process: Process, question: Question, runs: int, n: int, stream: np.random.SeedSequence
) -> list[Tally]:
    rng, world, strategies = np.random.default_rng(stream), process.world, question.strategies
    covariates = world.draw("covariates", rng, np.arange(n))
    drawn = at_baseline(covariates, covariates[[]])
    # G is dear, so where it is needed several paths share each set of covariates.
    transforms = [
        change
        for each in strategies
        for change, _, _ in _pieces(each.at("untreated"), process.now(drawn), np.arange(n))
        if change is not None and not is_rule(change)
    ]
    profile = np.arange(n) // (PATHS_PER_PROFILE if transforms else 1)
    profiles = take(drawn, np.arange(profile[-1] + 1))
    baseline = at_baseline(covariates.iloc[profile], world.draw("latent", rng, np.arange(n)))
    law = _Law.of(process, question, transforms, profiles, profile, rng) if transforms else None
    seeds = rng.integers(2**63, size=2)
    found = np.empty((n, len(strategies), question.times.size))
    for position, strategy in enumerate(strategies):
        paths = Walk(
            process=process,
            present={name: values.copy() for name, values in baseline.items()},
            starts=_starts(process, strategy, process.now(baseline), law),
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


def _starts(
    process: Process, strategy: Strategy, covariates: pd.DataFrame, law: _Law | None
) -> Starts:
    everyone = np.arange(len(covariates))
    starts = Starts.as_observed(process, everyone.size)
    for change, rows, sustained in _pieces(strategy.at("untreated"), covariates, everyone):
        starts.sustained[rows] = sustained
        if isinstance(change, Rule) and is_rule(change):
            starts.rules.append((change, np.isin(everyone, rows)))
        elif change is not None and law is not None:
            starts.planned[rows] = law.draw(change, covariates, rows)
    return starts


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
