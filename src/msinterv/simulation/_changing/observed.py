"""G given what is known at baseline, from the hazard seen among those who are still untreated.

Each subject's covariates are followed along several paths without treatment. A path counts by its
probability of being untreated, alive and uncensored so far.
"""

import itertools

import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.model import CENSORED
from msinterv.contracts.treatments import FIRST_DRUG, NOT_STARTED
from msinterv.simulation._changing.prescribing import chances
from msinterv.simulation._changing.process import Present, Process
from msinterv.simulation._rates import Columns, Rate, take

_PATHS = 64
_BLOCK = 1 << 15


def untreated_from_baseline(
    process: Process, baseline: Columns, edges: Floats, rng: np.random.Generator
) -> Floats:
    """`(subjects, edges)`: -log G at each of the edges, of which the first is 0.

    In periods it leaves out the treatments of the period that starts at that edge.
    """
    world, subjects = process.world, baseline["treated"].size
    paths = _PATHS if process.changing or world.latent_names else 1
    follow = _in_periods if process.in_periods else _in_continuous_time
    parts = []
    for rows in np.array_split(np.arange(subjects), -(-subjects * paths // _BLOCK)):
        latent = world.draw("latent", rng, np.arange(rows.size * paths))
        present = take(baseline, rows.repeat(paths)) | process.at_baseline(latent[[]], latent)
        parts.append(follow(process, present, paths, edges, rng))
    return np.hstack(parts).T.cumsum(axis=1)


def _rates(process: Process) -> tuple[list[Rate], Rate]:
    """The hazards of the causes and of censoring, among the untreated."""
    rates = {to: r for (state, to), r in process.world.rates.items() if state == "untreated"}
    causes = [rate for to, rate in rates.items() if to not in ("treated", CENSORED)]
    return causes, rates[CENSORED]


def _among_those_left(values: Floats, gone: Floats, paths: int) -> Floats:
    """Each subject's mean over their paths, which have the cumulative hazards `gone`."""
    gone = gone.reshape(-1, paths)
    weights = np.exp(gone.min(axis=1, keepdims=True) - gone)
    return np.einsum("ij,ij->i", weights, values.reshape(-1, paths)) / weights.sum(axis=1)


def _as_hazard(chance: Floats) -> Floats:
    return -np.log(np.maximum(1 - chance, 1e-300))


def _in_periods(
    process: Process, present: Present, paths: int, edges: Floats, rng: np.random.Generator
) -> Floats:
    """`(edges, subjects)`: 0, and then the hazard of each period."""
    causes, censoring = _rates(process)
    everyone = np.arange(present["treated"].size)
    gone, found = np.zeros(everyone.size), [np.zeros(everyone.size // paths)]
    for period in range(edges.size - 1):
        if period:
            process.visit(present, everyone, np.full(everyone.size, float(period)), rng)
        treatment = process.prescribing.rates_from(NOT_STARTED, period)
        exits = [
            chances(each, period, present).sum(axis=0) for each in (treatment, causes, [censoring])
        ]
        found.append(_as_hazard(_among_those_left(exits[0], gone, paths)))
        gone += sum(map(_as_hazard, exits))
    return np.array(found)


def _in_continuous_time(
    process: Process, present: Present, paths: int, edges: Floats, rng: np.random.Generator
) -> Floats:
    """`(edges, subjects)`: the hazard of time zero, and then its integral up to each next edge."""
    treatment = process.prescribing.rates[NOT_STARTED, FIRST_DRUG]
    causes, censoring = _rates(process)
    size = present["treated"].size
    last = np.full(size, edges[-1])
    visit = process.next_visit(present, np.zeros(size), last, rng)

    def integrals(own: Columns, start: Floats, stop: Floats) -> Floats:
        """`(2, subjects)`: of the treatment hazard, and of the other exits'."""
        others = sum(rate.between(start, stop, own) for rate in (*causes, censoring))
        return np.array([treatment.between(start, stop, own), others])

    at_once = chances(process.prescribing.first, 0, present).sum(axis=0)
    gone, found = _as_hazard(at_once), [_as_hazard(at_once.reshape(-1, paths).mean(axis=1))]
    for low, high in itertools.pairwise(edges):
        total = integrals(present, np.full(size, low), np.minimum(visit, high))
        rows: Ints = np.flatnonzero(visit < high)
        while rows.size:
            start = visit[rows]
            process.visit(present, rows, start, rng)
            own = take(present, rows)
            visit[rows] = process.next_visit(own, start, last[rows], rng)
            total[:, rows] += integrals(own, start, np.minimum(visit[rows], high))
            rows = rows[visit[rows] < high]
        leaving = total.sum(axis=0)
        found.append(_among_those_left(total[0], gone + leaving / 2, paths))
        gone += leaving
    return np.array(found)
