"""Whole populations in discrete time, and the g-formula computed from their paths alone.

A population is a cohort with one subject for every possible path, whose case weight is that
path's probability. Saturated learners recover its hazards exactly.
"""

import numpy as np

from analysis_examples import cohort_of, paths_of
from plain_engine import TINY, changes_of, intervened, later, masses_of


def every_path(model, last, chance, state=None, entry=0):
    """Each path with its probability. `chance(state, target, entry, time)` gives the hazards."""
    state = state or model.initial
    if not model.exits(state):
        yield [], 1.0
        return
    there = 1.0
    for time in range(entry, last + 1):
        for target in (*model.exits(state), "censored"):
            certain = (target, time) == ("censored", last)
            hazard = 1.0 if certain else chance(state, target, entry, time)
            for rest, share in every_path(model, last, chance, target, time):
                yield [(time, target), *rest], there * hazard * share
            there = there * (1 - hazard)


def population(model, seed, last=3):
    """Two groups, with random hazards for each state, exit, entry time and time."""
    rng = np.random.default_rng(seed)
    rows = [
        (path, share * probability, group)
        for group, share in (("a", 0.4), ("b", 0.6))
        for path, probability in every_path(model, last, _random_hazards(rng))
    ]
    paths, weights, groups = zip(*rows, strict=True)
    return cohort_of(paths, model, {"group": groups}, weights)


def _random_hazards(rng):
    drawn = {}
    return lambda *key: drawn.setdefault(key, rng.uniform(0.08, 0.35))


def g_formula(cohort, weights, strategy, reward):
    """`(copies, times)`: the estimand under `(copies, subjects)` case weights, real or complex.

    Every hazard is the weighted share among those with the same group and the same whole history,
    so this assumes nothing about what the hazards depend on.
    """
    model, paths = cohort.model, paths_of(cohort)
    changes, groups = changes_of(model, strategy), cohort.covariates["group"].to_numpy()
    times = np.unique([0.0, *(time for path in paths for time, _ in path)])

    def value(rows, depth, state, entry):
        treatment, change = changes.get(state, (None, None))
        steps, ends = times[times >= entry], {}
        for row in rows:
            ends.setdefault(paths[row][depth], []).append(row)
        order = [treatment, *(each for each in model.exits(state) if each != treatment), "censored"]
        leaving = [weights[:, ends.get((k, each), [])].sum(axis=1) for k in steps for each in order]
        at_risk = np.cumsum(leaving[::-1], axis=0)[::-1]
        hazards = (leaving / np.where(at_risk == 0, 1, at_risk)).reshape(steps.size, len(order), -1)
        # The cap keeps the intervention's own ratios defined after a certain step.
        staying = np.where(hazards[:, 0].real > 1 - 1e-12, 1e-25, 1 - hazards[:, 0])
        g = intervened(change, masses_of(staying.T), steps - entry, {"group": groups[rows[0]]})
        total, there = np.zeros((len(weights), 1)), 1.0
        for k, time in enumerate(steps):
            for hazard, target in zip(hazards[k], order[:-1], strict=False):
                if target == treatment:
                    chance = there * g[:, k]
                else:
                    chance, there = there * later(g)[:, k] * hazard, there * (1 - hazard)
                if (time, target) in ends:
                    worth = reward(state, target, time)
                    if model.exits(target):
                        worth = worth + value(ends[time, target], depth + 1, target, time)
                    total = total + chance[:, None] * worth
        return total

    total = 0.0
    for group in set(groups):
        rows = np.flatnonzero(groups == group)
        share = weights[:, rows].sum(axis=1) / weights.sum(axis=1)
        total = total + share[:, None] * value(rows, 0, model.initial, 0.0)
    return reward(None, model.initial, 0.0) + total


def gateaux(cohort, strategy, reward, directions):
    """The g-formula, `(times,)`, and its derivative along `(directions, subjects)` of weight."""
    found = g_formula(cohort, cohort.weights + 1j * TINY * directions, strategy, reward)
    return found[0].real, found.imag / TINY
