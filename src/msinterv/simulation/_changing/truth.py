"""True values where covariates or treatment change, from follow-up under each strategy."""

import functools
from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv._util.frames import copied_rows
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.protocol import Protocol, is_rule, on_transitions, protocols
from msinterv.contracts.transform import checked_transform, is_plain_tilt
from msinterv.contracts.treatments import (
    FIRST_DRUG,
    NOT_STARTED,
    StatesAsLabels,
    TreatmentLabels,
    state_of,
)
from msinterv.engine.strategy import Strategy
from msinterv.errors import DataError
from msinterv.simulation._changing.decisions import Decisions
from msinterv.simulation._changing.follow_up import FollowUp, Histories
from msinterv.simulation._changing.marginal_hazard import treatment_hazard_from_baseline
from msinterv.simulation._changing.process import CurrentValues, Process
from msinterv.simulation._earnings import SimulatedPaths
from msinterv.simulation._intervened_times import invert_survival, time_grid
from msinterv.simulation._mechanism import Mechanism, as_in_a_cohort
from msinterv.simulation._rates import take
from msinterv.simulation._truth import (
    LEAST_BATCHES,
    PATHS_PER_PATTERN,
    Tally,
    Truth,
    TruthSettings,
    gather,
    tally,
)

_PATHS_AT_ONCE = 1 << 15


def process_if_needed(mechanism: Mechanism, settings: TruthSettings) -> Process | None:
    """A scenario with baseline covariates as a process, if a strategy has to be followed in steps.

    That is so for a strategy that does more than choose when treatment starts. Otherwise None.
    """
    if mechanism.model.transient != ("untreated", "treated"):
        return None
    n = min(settings.n, _PATHS_AT_ONCE)
    drawn = mechanism.draw("covariates", np.random.default_rng(settings.seed), np.arange(n))
    covariates = as_in_a_cohort(drawn, n)
    if all(
        _only_times_the_start(protocol)
        for strategy in settings.strategies
        for protocol, _ in protocols(strategy.at("untreated"), TreatmentLabels(), covariates)
    ):
        return None
    end = time_grid(settings.strategies, float(settings.times[-1]), mechanism.end, 1)[-1]
    return Process.read(attrs.evolve(mechanism, end=end), {})


def _only_times_the_start(protocol: Protocol) -> bool:
    return (protocol.first, protocol.unless) == (None, None) and all(
        protocol.starts_from_zero if move[0] == NOT_STARTED else protocol.prevents(move)
        for move in protocol.rules
    )


def simulate_truth(process: Process, settings: TruthSettings) -> Truth:
    """Average the rewards over `n` paths. A step has much overhead, so a run has many batches."""
    for strategy in settings.strategies:
        if {to for to, _ in strategy.changes.values()} & {*process.mechanism.model.absorbing}:
            raise DataError(
                f"{strategy.name!r} acts on an event. With periods, returns, or covariates or "
                "treatment that change, a strategy can act only on treatment, or on moves between "
                "states that can be left."
            )
    runs = -(-settings.n // _PATHS_AT_ONCE)
    return gather(settings, functools.partial(_run, process, settings, runs), runs)


def _protocols(
    process: Process, strategy: Strategy, current: CurrentValues
) -> list[tuple[Protocol, Ints]]:
    labels, now = process.prescribing.labels, process.now(current)
    if isinstance(labels, StatesAsLabels):
        changes = {(state, to): change for state, (to, change) in strategy.changes.items()}
        found = on_transitions(changes, labels, now, starts_from_zero=False)
        for rule in (rule for protocol, _ in found for rule in protocol.rules.values()):
            if not is_rule(rule):
                raise DataError(
                    f"{strategy.name!r} has {type(rule).__name__}, and this scenario needs a rule "
                    "on each transition. Use NeverTreat, ScaleHazard, DelayUntil, NoStartAfter, "
                    "TreatUniformly, TreatBy or TreatWhen. Their times count from each entry."
                )
    else:
        found = protocols(strategy.at("untreated"), labels, now)
    return [(protocol, rows) for protocol, rows in found if rows.size]


def _drawn_at_baseline(protocol: Protocol) -> Intervention | None:
    """The intervention on the first start, if it is no rule."""
    change = protocol.rules.get((NOT_STARTED, FIRST_DRUG))
    return None if is_rule(change) else change


def _run(
    process: Process, settings: TruthSettings, runs: int, n: int, stream: np.random.SeedSequence
) -> list[Tally]:
    """Simulate `n` paths under each strategy, and tally them in batches."""
    mechanism, strategies = process.mechanism, settings.strategies
    rng = np.random.default_rng(stream)
    covariates = mechanism.draw("covariates", rng, np.arange(n))
    drawn = process.at_baseline(covariates, covariates[[]])
    # G is slow to compute, so where it is needed several paths share a covariate pattern.
    transforms = [
        change
        for each in strategies
        for protocol, _ in _protocols(process, each, drawn)
        if (change := _drawn_at_baseline(protocol)) is not None
    ]
    pattern = np.arange(n) // (PATHS_PER_PATTERN if transforms else 1)
    latent = mechanism.draw("latent", rng, np.arange(n))
    baseline = process.at_baseline(covariates.iloc[pattern], latent)
    sampler = None
    if transforms:
        sampler = _StartSampler.of(process, settings, transforms, drawn, pattern, rng)
    seeds = rng.integers(2**63, size=2)
    found = np.empty((n, len(strategies), settings.times.size))
    for position, strategy in enumerate(strategies):
        histories = FollowUp(
            process=process,
            current={name: values.copy() for name, values in baseline.items()},
            decisions=_decisions(process, strategy, baseline, sampler),
            until=float(settings.times[-1]),
            is_observed=False,
            rng=np.random.default_rng(seeds[0]),
            event_rng=np.random.default_rng(seeds[1]),
        ).run()
        found[:, position] = _paths(process, histories).earned(settings.rewards, settings.times)
    batches = min(-(-LEAST_BATCHES // runs), pattern[-1] + 1)
    batch = pattern * batches // (pattern[-1] + 1)
    return [
        tally(found[rows], take(baseline, rows), settings.by)
        for rows in np.split(np.arange(n), np.flatnonzero(np.diff(batch)) + 1)
    ]


def _paths(process: Process, histories: Histories) -> SimulatedPaths:
    model, ended = process.mechanism.model, np.flatnonzero(histories.cause >= 0)
    subject, entry, code = map(np.concatenate, zip(*histories.entries, strict=True))
    if not process.prescribing.on_graph:
        # A report at some time comes after the events of that time, and before its treatments.
        entry = np.where(code > 0, np.nextafter(entry, np.inf), entry)
    states = [model.states.index(state_of(model, at)) for at in process.prescribing.labels.codes]
    moves = subject, entry, np.array(states)[code]
    events = ended, histories.end[ended], len(model.transient) + histories.cause[ended]
    return SimulatedPaths(model, histories.end.size, [moves, events], histories.recurrences)


@attrs.frozen(eq=False)
class _StartSampler:
    """Draws the start of treatment at baseline, under an intervention that transforms G.

    `untreated`, `(patterns, steps)`, is G for each covariate pattern. `pattern` and `uniform`,
    `(subjects,)`, are each subject's pattern and random number.
    """

    in_periods: bool
    grid: Floats
    untreated: Floats
    pattern: Ints
    uniform: Floats

    @classmethod
    def of(
        cls,
        process: Process,
        settings: TruthSettings,
        transforms: list[Intervention],
        drawn: CurrentValues,
        pattern: Ints,
        rng: np.random.Generator,
    ) -> Self:
        end, last = process.mechanism.end, float(settings.times[-1])
        if process.in_periods:
            # G at k counts the treatments of period k, and so is G before k + 1.
            grid = edges = np.arange(end + 1)
            at = grid + 1
        else:
            at = grid = time_grid(settings.strategies, last, end, settings.steps)
            edges = time_grid(settings.strategies, last, end, -(-settings.steps // 4))
        # A tilt asks nothing of G after its window.
        needed = max(each.window[1] if is_plain_tilt(each) else end for each in transforms)
        edges = edges[: edges.searchsorted(needed, "right") + 1]
        patterns = take(drawn, np.arange(pattern[-1] + 1))
        hazard = treatment_hazard_from_baseline(process, patterns, edges, rng)
        untreated = np.exp(-np.array([np.interp(at, edges, row) for row in hazard]))
        return cls(process.in_periods, grid, untreated, pattern, rng.random(pattern.size))

    def draw(self, change: Intervention, covariates: pd.DataFrame, rows: Ints) -> Floats:
        """These subjects' starts under the transform, and NaN for those whom it leaves alone."""
        _, first, place = np.unique(self.pattern[rows], return_index=True, return_inverse=True)
        distinct = copied_rows(covariates, rows[first])
        untreated = self.untreated[self.pattern[rows[first]]]
        curves = checked_transform(change, untreated, self.grid, distinct)
        if self.in_periods:
            steps = (curves[place] > self.uniform[rows, None]).sum(axis=1)
            starts = np.append(self.grid, np.inf)[steps]
        else:
            starts = invert_survival(curves[place], self.grid, self.uniform[rows])
        return np.where(change.leaves_alone(distinct)[place], np.nan, starts)


def _decisions(
    process: Process,
    strategy: Strategy,
    baseline: CurrentValues,
    sampler: _StartSampler | None,
) -> Decisions:
    parts = _protocols(process, strategy, baseline)
    decisions = Decisions(process, baseline["treated"].size, parts)
    for protocol, rows in parts:
        if (drawn := _drawn_at_baseline(protocol)) is not None and sampler is not None:
            decisions.planned[rows] = sampler.draw(drawn, process.now(baseline), rows)
    return decisions
