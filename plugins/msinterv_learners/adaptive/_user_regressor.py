"""A user's scikit-learn-style regressor as the multiplier, stopped early on held-out subjects."""

from typing import Any

import attrs
import numpy as np

import msinterv as msi
from msinterv_learners import estimators
from msinterv_learners.adaptive._person_time import Training
from msinterv_learners.adaptive._shared import Boosted
from msinterv_learners.arrays import Bools, Floats, Ints
from msinterv_learners.library_warnings import Report, reporting
from msinterv_learners.stages import by_stage, predict, rounds_to_keep

# A tree with no event in a leaf predicts 0, which would rule out any held-out event there.
_LIMIT = 1e3
_POWERS = np.linspace(0, 1, 11)
_CHUNK = 1 << 22


@attrs.frozen(eq=False)
class _Regressors:
    """One fitted regressor for each fold; `stage` is None for the whole of it."""

    models: list[Any]
    stage: int | None
    power: float
    axes: Bools  # (3,): which time axes are columns

    def predict(self, features: Floats, cells: Ints) -> Floats:
        subjects, count = features.shape[1], cells.shape[1]
        total = np.zeros((subjects, count))
        size = max(1, _CHUNK // (count * (len(features) + 3)))
        for first in range(0, subjects, size):
            block = features[:, first : first + size]
            table = np.vstack(
                [block.repeat(count, axis=1), np.tile(cells[self.axes], len(block.T))]
            )
            for model in self.models:
                logs = _log_multiplier(model, table.T, self.stage)
                total[first : first + size] += logs.reshape(-1, count)
        return total * (self.power / len(self.models))


def _checked_log(model: Any, predicted: Any) -> Floats:
    multiplier = np.asarray(predicted, dtype=float).ravel()
    if not (multiplier >= 0).all():
        raise msi.DataError(
            f"The regressor {type(model).__name__} predicted a negative or missing rate. Give it "
            "Poisson loss, as in HistGradientBoostingRegressor(loss='poisson')."
        )
    return np.log(np.clip(multiplier, 1 / _LIMIT, _LIMIT))


def _log_multiplier(model: Any, table: Floats, stage: int | None) -> Floats:
    return _checked_log(model, predict(model, table, stage))


def _fitted(
    regressor: Any, table: Floats, rate: Floats, weights: Floats, seed: int, report: Report
) -> Any:
    from sklearn.utils.validation import has_fit_parameter

    model = estimators.prepared(regressor, seed)
    last = estimators.weighted_step(model)[1]
    name = type(last).__name__
    try:
        with reporting(name, report, mute_others=False):
            estimators.fit(model, table, rate, weights)
    except TypeError as error:
        if has_fit_parameter(last, "sample_weight"):
            raise
        raise msi.DataError(
            f"The regressor {name} must take sample_weight in fit(), which carries "
            f"each row's time at risk. Choose one that does. ({error})"
        ) from error
    return model


def regress(regressor: Any, data: Training, seed: int) -> Boosted:
    """Fit once without each held-out set, then stop and shrink on those sets.

    A regressor that predicts by stages is stopped like the built-in trees. Any regressor's
    multiplier is then raised to the best power between 0, which is the start, and 1.
    """
    rows, time_cuts, held_out = data.rows, data.time_cuts, data.held_out
    axes = np.array(time_cuts.shape) > (0, 1, 1)
    cells = np.array(np.unravel_index(rows.cell, time_cuts.shape))
    table = np.vstack([data.features[:, rows.stay], cells[axes]]).T
    observed, expected = rows.weights * rows.event, rows.weights * rows.exposure
    report = Report()
    models = [
        _fitted(
            regressor, table[seen], observed[seen] / expected[seen], expected[seen], seed, report
        )
        for seen in ~held_out
    ]
    tests = [(model, table[unseen], unseen) for model, unseen in zip(models, held_out, strict=True)]

    def gain(logs: Floats, unseen: Bools) -> float:
        return float((observed[unseen] * logs - expected[unseen] * np.expm1(logs)).sum())

    by_fold = [
        {at: gain(_checked_log(model, rate), unseen) for at, rate in by_stage(model, x)}
        for model, x, unseen in tests
    ]
    # Regressors that stop themselves may differ in length.
    shared = sorted(set(by_fold[0]).intersection(*by_fold))
    stage = max(
        shared, key=lambda at: sum(gains_by_stage[at] for gains_by_stage in by_fold), default=None
    )
    predicted = [(_log_multiplier(m, x, stage), unseen) for m, x, unseen in tests]
    gains = [sum(gain(power * logs, unseen) for logs, unseen in predicted) for power in _POWERS]
    best = int(np.argmax(gains))
    if stage is not None:
        stage = min(rounds_to_keep(stage), *map(max, by_fold))
    return Boosted(
        multiplier=_Regressors(models, stage, _POWERS[best], axes),
        rounds=stage or 1,
        gain=gains[best],
        details={"power": _POWERS[best]},
        report=report,
    )
