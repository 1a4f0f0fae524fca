"""Tables of the first treatment, and of each strategy's followers along their whole path."""

import collections
from collections.abc import Iterator

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv.contracts.learner import design_matrix
from msinterv.contracts.treatments import Move
from msinterv.engine.along_history import follower_of, population_of, propensity_scores
from msinterv.engine.analysis import Analysis
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.history import diagnostics
from msinterv.engine.history.following import Follower
from msinterv.engine.history.weights import OVER, Forward, Weights
from msinterv.engine.strategy import Strategy

QUANTILES = {
    "min": 0.0,
    "p05": 0.05,
    "p25": 0.25,
    "median": 0.5,
    "p75": 0.75,
    "p95": 0.95,
    "max": 1.0,
}


def _by_fold(analysis: Analysis, fits: Fits) -> list[tuple[Follower, Bools]]:
    """Each fold of the first split, with the subjects whom its fits have not seen."""
    split = analysis.splits[0]
    return [
        (follower_of(analysis, fits, 0, fold), split == fold) for fold in np.unique(split).tolist()
    ]


def population_tilt(analysis: Analysis, fits: Fits) -> Floats | None:
    """`(subjects,)`: each one's weight in the population of the estimates. None for everyone."""
    population = population_of(analysis, fits, 0)
    return None if population is None else population.tilt


def target_weights(analysis: Analysis, fits: Fits) -> Floats:
    """`(subjects,)`: the case weights, tilted toward the population of the estimates."""
    tilt = population_tilt(analysis, fits)
    return analysis.cohort.weights * (1.0 if tilt is None else tilt)


def _joined(parts: list[pd.DataFrame], *columns: str) -> pd.DataFrame:
    parts = [each for each in parts if len(each)]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=columns)


def along_paths(analysis: Analysis, fits: Fits) -> dict[str, pd.DataFrame]:
    """The tables `support_over_time` and `balance_over_time` of `Diagnostics`."""
    support, balance = [], []
    folds = _by_fold(analysis, fits) if fits.current else []
    if (tilt := population_tilt(analysis, fits)) is None:
        tilt = np.ones(len(analysis.cohort))
    for strategy in analysis.targets.along_history:
        own, *moves = _of_strategy(analysis, strategy, folds, tilt)
        support += [own] * strategy.has_influence_function
        balance += moves
    return {
        "support_over_time": _joined(support, "intervention", "time"),
        "balance_over_time": _joined(balance, "intervention", "time", "covariate"),
    }


def _of_strategy(
    analysis: Analysis, strategy: Strategy, folds: list[tuple[Follower, Bools]], tilt: Floats
) -> Iterator[pd.DataFrame]:
    """Its support, and then its balance for each move."""
    models, cases = folds[0][0].hazards.models, analysis.cohort.weights * tilt
    timeline, names = models.person_time.timeline, design_matrix(analysis.cohort.at_time_0()[:1])[1]
    sums: dict[int, list[Floats]] = collections.defaultdict(list)
    totals: dict[Move, dict[int, Floats]] = collections.defaultdict(dict)
    for follower, held_out in folds:
        schedule = follower.schedule(strategy)
        for forward, weights in follower.forward(schedule):
            if (
                tick := weights.passage.cell.high
            ) not in schedule.edges and tick < schedule.reports.ticks[-1]:
                continue
            sums[tick].append(_support(forward, weights, cases * held_out, tilt))
            for move, each in diagnostics.move_totals(
                weights, models.person_time, held_out
            ).items():
                totals[move][tick] = totals[move].get(tick, 0.0) + each
    edges = timeline.times[[0, *sums]].clip(max=analysis.targets.payoffs.times[-1])
    by_fold = np.array(list(sums.values())).reshape(
        len(sums), len(folds) * len(models.person_time.blocks), 4
    )
    at_risk, total, squares = by_fold[:, :, :3].sum(axis=1).T
    columns = {
        "start": edges[:-1],
        "time": edges[1:],
        "at_risk": at_risk.astype(int),
        "effective_n": ratio(total**2, squares, 0.0),
        "mean_weight": total / cases.sum(),
        "largest_weight": by_fold[:, :, 3].max(axis=1),
    }
    yield pd.DataFrame({"intervention": strategy.name, **columns})
    for move, cells in totals.items():
        nothing = np.zeros((4, 2 + len(names)))
        table = diagnostics.balance(np.array([cells.get(t, nothing) for t in sums]), edges, names)
        table.insert(0, "intervention", strategy.name)
        yield table.assign(move=models.labels.role(move))


def _support(forward: Forward, weights: Weights, cases: Floats, tilt: Floats) -> Floats:
    """Among those with `cases`: the number at risk, and the weights' sum, squares and peak.

    The `cases` include the population's `tilt`.
    """
    cell, weighted = weights.passage.cell, forward.at_end(weights)[0] * cases[forward.block]
    counted = cases[cell.subject] > 0
    stays = cell.stop == cell.high
    at_risk = np.count_nonzero(counted & stays & (weights.closing > OVER))
    peaks = np.maximum(weights.opened, weights.closing) * tilt[cell.subject]
    return np.array([at_risk, weighted.sum(), weighted @ weighted, peaks[counted].max(initial=0)])


def first_treatment(analysis: Analysis, fits: Fits) -> dict[str, pd.DataFrame]:
    """The tables `overlap` and `first_treatment_balance` of `Diagnostics`."""
    overlap, balance, models = [], [], fits.models
    if models is not None and any(m.kind == "first treatment" for m in models.by_role.values()):
        scores, target = propensity_scores(analysis, fits, 0), target_weights(analysis, fits)
        own, cases = models.first_treatment, analysis.cohort.weights
        labels = {code: models.labels.label(code) for code in np.unique(own).tolist()}
        design, names = design_matrix(analysis.cohort.at_time_0())
        mean = np.average(design, axis=0, weights=target)
        spread = np.sqrt(np.average((design - mean) ** 2, axis=0, weights=target))
        for code, label in labels.items():
            for held, received in labels.items():
                quantiles = np.quantile(scores[code, own == held], list(QUANTILES.values()))
                row = {"treatment": label, "received": received, "subjects": (own == held).sum()}
                overlap.append(pd.DataFrame([row | dict(zip(QUANTILES, quantiles, strict=True))]))
            theirs = own == code
            plain, weighted = (
                ratio(np.average(design[theirs], axis=0, weights=each) - mean, spread)
                for each in (cases[theirs], target[theirs] / scores[code, theirs])
            )
            columns = {"covariate": names, "unadjusted": plain, "standardised_difference": weighted}
            balance.append(pd.DataFrame({"treatment": label, **columns})[spread > 1e-9 * abs(mean)])
    return {
        "overlap": _joined(overlap, "treatment", "received"),
        "first_treatment_balance": _joined(balance, "treatment", "covariate"),
    }
