"""Estimands about any state of a multistate model."""

from collections.abc import Mapping

import attrs

import msinterv as msi


def _named(model: msi.MultistateModel, outcome: str | None) -> str:
    if outcome is None or outcome in model.recurrent:
        raise msi.DataError(
            f"This estimand needs outcome= to name one of the states {list(model.states)}."
        )
    return outcome


@attrs.frozen
class Occupation(msi.Estimand):
    """The probability of being in the outcome state at the report time."""

    def rewards(self, model: msi.MultistateModel, outcome: str | None) -> msi.Rewards:
        state = _named(model, outcome)
        return msi.Rewards(
            label=f"Probability of being in state {state}",
            at_time={state: 1.0},
            named="Probability of being in state {outcome}",
        )


@attrs.frozen
class Reached(msi.Estimand):
    """The probability of having entered the outcome state by the report time."""

    def rewards(self, model: msi.MultistateModel, outcome: str | None) -> msi.Rewards:
        state = _named(model, outcome)
        return msi.Rewards(
            label=f"Probability of reaching state {state}",
            on_entry={state: 1.0},
            named="Probability of reaching state {outcome}",
        )


@attrs.frozen
class TimeInState(msi.Estimand):
    """The expected time in the outcome state, up to the report time.

    Parameters
    ----------
    weights
        In place of one outcome, what a unit of time in each state is worth: 1 for every treated
        state gives the time on treatment, and utilities give quality-adjusted survival.
    """

    weights: Mapping[str, float] | None = None

    def rewards(self, model: msi.MultistateModel, outcome: str | None) -> msi.Rewards:
        if self.weights is None:
            state = _named(model, outcome)
            return msi.Rewards(
                label=f"Expected time in state {state}",
                per_time={state: 1.0},
                named="Expected time in state {outcome}",
            )
        worth = {model.state(state): float(weight) for state, weight in self.weights.items()}
        return msi.Rewards(label="Expected weighted time", per_time=worth)
