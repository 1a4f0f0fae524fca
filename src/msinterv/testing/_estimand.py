"""The contract test for estimands."""

import numpy as np

from msinterv._util.arrays import Floats
from msinterv.contracts.estimand import Estimand, Rewards, checked_rewards
from msinterv.contracts.model import MultistateModel
from msinterv.contracts.registry import resolve
from msinterv.errors import DataError
from msinterv.testing._shared import ContractError, blaming, require, sent_to_a_worker

_MODELS = (
    MultistateModel.illness_death(),
    MultistateModel.competing_risks(["event", "other"]),
    MultistateModel({"untreated": ["treated", "event"], "treated": ["event"]}, ["again"]),
)


def check_estimand(
    estimand: Estimand | str, *, model: MultistateModel | None = None, follow_up: float = 5.0
) -> None:
    """Raise `ContractError`, with what is wrong, unless the estimand keeps its contract.

    Every state is tried as the outcome, and none. The estimand may refuse some with `DataError`.

    Parameters
    ----------
    estimand
        The estimand, or its registered name.
    model
        The model to try. The default is illness-death, then the competing causes "event" and
        "other", and then illness-death with the event "again", which recurs.
    follow_up
        The last time at which the clock is read.
    """
    estimand = resolve("estimand", Estimand, estimand)
    who = f"The estimand {type(estimand).__name__}"
    times = np.linspace(0.0, follow_up, 33)
    refusals, accepted, varies = [], False, False
    for each in _MODELS if model is None else (model,):
        for outcome in (None, *each.states, *each.recurrent):
            with blaming(who, f"on {each} with outcome={outcome!r}"):
                try:
                    rewards = checked_rewards(estimand, each, outcome, times)
                except DataError as refusal:
                    refusals.append(refusal)
                    continue
                again = sent_to_a_worker(estimand, "it").rewards(each, outcome)
                _check_rewards(rewards, sent_to_a_worker(again, "its clock"), times)
                least, most = rewards.bounds(each, times)
                accepted, varies = True, varies or bool((most > least).any())
    if not accepted:
        raise ContractError(
            f"{who} refused every outcome. Pass the model= that it is meant for. It said: "
            f"{refusals[0]}"
        )
    if not varies:
        raise ContractError(f"{who} pays the same on every path, so there is nothing to estimate.")


def _check_rewards(rewards: Rewards, again: Rewards, times: Floats) -> None:
    require(
        isinstance(rewards.label, str) and rewards.label.strip(),
        "has no label. Give the quantity in plain words, for tables and axes.",
    )
    clock = rewards.clock(times.copy())
    require(isinstance(clock, np.ndarray), "has a clock that does not return a NumPy array.")
    require(
        all(
            dict(getattr(rewards, kind)) == dict(getattr(again, kind))
            for kind in ("on_entry", "at_time", "per_time", "for_events")
        )
        and np.array_equal(clock, again.clock(times.copy())),
        "gives different rewards when it is asked twice.",
    )
    one_by_one = np.concatenate([rewards.clock(np.array([time])) for time in times])
    require(
        np.allclose(one_by_one, clock, rtol=1e-9, atol=0),
        "has a clock whose value at one time depends on the other times that it is given.",
    )
    require(
        any(rewards.per_time.values()) or np.array_equal(clock, times),
        "has a clock but no `per_time` rewards, which are the only ones that a clock acts on.",
    )
