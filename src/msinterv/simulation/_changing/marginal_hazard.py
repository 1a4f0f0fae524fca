"""G, the probability of being still untreated, given only the covariates at baseline.

Each subject's covariates are followed along several paths without treatment. The treatment hazard
is averaged over them, weighted by the probability of being untreated, alive and uncensored so far.
"""

import itertools

import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.treatments import FIRST_DRUG, NOT_STARTED
from msinterv.simulation._changing.prescribing import period_probabilities
from msinterv.simulation._changing.process import CurrentValues, Process
from msinterv.simulation._marginal_hazard import mean_among_at_risk
from msinterv.simulation._rates import Columns, take

_PATHS = 64
_BLOCK = 1 << 15


def treatment_hazard_from_baseline(
    process: Process, baseline: Columns, edges: Floats, rng: np.random.Generator
) -> Floats:
    """`(subjects, edges)`: -log G at each of the edges, of which the first is 0.

    In periods, the value at an edge does not yet count the period that starts there.
    """
    mechanism, subjects = process.mechanism, baseline["treated"].size
    paths = _PATHS if process.changing or mechanism.latent_names else 1
    follow = _in_periods if process.in_periods else _in_continuous_time
    parts = []
    for rows in np.array_split(np.arange(subjects), -(-subjects * paths // _BLOCK)):
        latent = mechanism.draw("latent", rng, np.arange(rows.size * paths))
        current = take(baseline, rows.repeat(paths)) | process.at_baseline(latent[[]], latent)
        parts.append(follow(process, current, paths, edges, rng))
    return np.hstack(parts).T.cumsum(axis=1)


def _as_hazard(probability: Floats) -> Floats:
    return -np.log(np.maximum(1 - probability, 1e-300))


def _in_periods(
    process: Process, current: CurrentValues, paths: int, edges: Floats, rng: np.random.Generator
) -> Floats:
    """`(edges, subjects)`: 0, and then the hazard of each period."""
    causes, censoring = process.causes("untreated").values(), process.censoring("untreated")
    everyone = np.arange(current["treated"].size)
    exit_hazard, hazards = np.zeros(everyone.size), [np.zeros(everyone.size // paths)]
    for period in range(edges.size - 1):
        if period:
            process.visit(current, everyone, np.full(everyone.size, float(period)), rng)
        treatment = process.prescribing.rates_from(NOT_STARTED, period)
        kinds = treatment, list(causes), [censoring]
        exits = [period_probabilities(each, period, current).sum(axis=0) for each in kinds]
        treated = mean_among_at_risk(exits[0].reshape(-1, paths), exit_hazard.reshape(-1, paths))
        hazards.append(_as_hazard(treated))
        exit_hazard += sum(map(_as_hazard, exits))
    return np.array(hazards)


def _in_continuous_time(
    process: Process, current: CurrentValues, paths: int, edges: Floats, rng: np.random.Generator
) -> Floats:
    """`(edges, subjects)`: the hazard of time zero, and then its integral up to each next edge."""
    treatment = process.prescribing.rates[NOT_STARTED, FIRST_DRUG]
    causes, censoring = process.causes("untreated").values(), process.censoring("untreated")
    size = current["treated"].size
    last = np.full(size, edges[-1])
    visit = process.next_visit(current, np.zeros(size), last, rng)

    def integrals(columns: Columns, start: Floats, stop: Floats) -> Floats:
        """`(2, subjects)`: of the treatment hazard, and of the other exits'."""
        others = sum(rate.between(start, stop, columns) for rate in (*causes, censoring))
        return np.array([treatment.between(start, stop, columns), others])

    treated_at_zero = period_probabilities(process.prescribing.first, 0, current).sum(axis=0)
    exit_hazard = _as_hazard(treated_at_zero)
    hazards = [_as_hazard(treated_at_zero.reshape(-1, paths).mean(axis=1))]
    for low, high in itertools.pairwise(edges):
        total = integrals(current, np.full(size, low), np.minimum(visit, high))
        rows: Ints = np.flatnonzero(visit < high)
        while rows.size:
            start = visit[rows]
            process.visit(current, rows, start, rng)
            columns = take(current, rows)
            visit[rows] = process.next_visit(columns, start, last[rows], rng)
            total[:, rows] += integrals(columns, start, np.minimum(visit[rows], high))
            rows = rows[visit[rows] < high]
        leaving = total.sum(axis=0)
        midway = (exit_hazard + leaving / 2).reshape(-1, paths)
        hazards.append(mean_among_at_risk(total[0].reshape(-1, paths), midway))
        exit_hazard += leaving
    return np.array(hazards)
