"""Stopping a booster early: its predictions from the first rounds alone, in each library's way."""

import itertools
from collections.abc import Iterator
from typing import Any

from msinterv_learners.arrays import Floats
from msinterv_learners.estimators import last_step

_ROUNDS = {"n_estimators", "max_iter", "num_iterations", "num_boost_round", "num_round"}


def rounds_to_keep(best: int) -> int:
    """How many rounds to keep of models that will be averaged, if each does best after `best`.

    The average over the folds is less noisy than each fold's fit, and so does best a little later.
    """
    return best + best // 2


def has_stages(regressor: Any) -> bool:
    """Whether an unfitted regressor will be able to predict from its first rounds."""
    last = last_step(regressor)[1]
    # LightGBM's is a property that fails until there is a fit.
    if hasattr(last, "staged_predict") or hasattr(type(last), "booster_"):
        return True
    return hasattr(last, "get_booster") and last.booster != "gblinear"


def set_rounds(regressor: Any, rounds: int) -> None:
    """Make an unfitted regressor stop after so many rounds."""
    last = last_step(regressor)[1]
    last.set_params(**dict.fromkeys(_ROUNDS.intersection(last.get_params()), rounds))


def _at_last_step(model: Any, table: Floats) -> tuple[Any, Any]:
    """A pipeline's regressor, and the table as that sees it."""
    while hasattr(model, "steps"):
        table = model[:-1].transform(table) if len(model.steps) > 1 else table
        model = model.steps[-1][1]
    return model, table


def _rounds(model: Any) -> int:
    """How many rounds of trees a LightGBM or XGBoost regressor has; 0 for any other."""
    if hasattr(model, "booster_"):
        return model.booster_.current_iteration()
    if hasattr(model, "get_booster") and model.booster != "gblinear":
        return model.get_booster().num_boosted_rounds()
    return 0


def predict(model: Any, table: Floats, stage: int | None) -> Any:
    """The prediction after `stage` rounds, or with None that of the whole regressor."""
    if stage is None:
        return model.predict(table)
    model, table = _at_last_step(model, table)
    if hasattr(model, "staged_predict"):
        return next(itertools.islice(model.staged_predict(table), stage - 1, None))
    if hasattr(model, "booster_"):
        return model.booster_.predict(table, num_iteration=stage)
    return model.predict(table, iteration_range=(0, stage))


def by_stage(model: Any, table: Floats) -> Iterator[tuple[int, Any]]:
    """Numbers of rounds with their predictions. A regressor that has no rounds gives none."""
    model, table = _at_last_step(model, table)
    if hasattr(model, "staged_predict"):
        yield from enumerate(model.staged_predict(table), start=1)
        return
    # Each prediction starts from the first tree, so the later stages are further apart.
    stage, rounds = 0, _rounds(model)
    while stage < rounds:
        stage = min(stage + 1 + stage // 5, rounds)
        yield stage, predict(model, table, stage)
