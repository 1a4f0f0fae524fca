"""Estimands about the event that ends follow-up."""

import attrs

import msinterv as msi


def _cause(model: msi.MultistateModel, outcome: str | None, quantity: str) -> tuple[str, str]:
    """The absorbing state of interest, and the words that name it in a label."""
    if not model.absorbing:
        raise msi.DataError(
            f"Every state of this model can be left again, so there is no event for {quantity}. "
            'Use the estimand "reached", "occupation" or "time_in_state".'
        )
    if outcome is None and len(model.absorbing) > 1:
        raise msi.DataError(
            f"The model has several absorbing states, so {quantity} needs outcome= to name one "
            f"of {list(model.absorbing)}."
        )
    if outcome in model.recurrent:
        raise msi.DataError(
            f"{outcome!r} can happen again, so {quantity} is ambiguous. Use the estimand "
            '"risk" for a first event, "mean_count" or "while_alive".'
        )
    if outcome is not None and outcome not in model.absorbing:
        raise msi.DataError(
            f"{outcome!r} can be left again, so {quantity} is ambiguous. Use the estimand "
            f'"reached", "occupation" or "time_in_state", or one of {list(model.absorbing)}.'
        )
    cause = outcome or model.absorbing[0]
    if cause == "event":
        return cause, ""
    return cause, f" (cause {cause})" if cause.isdigit() else f" ({cause})"


def _free_of_every_cause(
    model: msi.MultistateModel, outcome: str | None
) -> tuple[dict[str, float], str]:
    if outcome in model.recurrent:
        raise msi.DataError(
            f"{outcome!r} does not end follow-up, so survival and its restricted mean take no "
            'notice of it. Leave outcome= out for those, or use the estimand "risk" for a first '
            'event, "mean_count" or "while_alive".'
        )
    return dict.fromkeys(model.transient, 1.0), " (free of every cause)" * (
        len(model.absorbing) > 1
    )


@attrs.frozen
class Risk(msi.Estimand):
    """The probability of the outcome by the report time: with competing causes, its incidence.

    For an event that recurs, it is the probability of a first one after time zero.
    """

    def rewards(self, model: msi.MultistateModel, outcome: str | None) -> msi.Rewards:
        if outcome in model.recurrent:
            return msi.Rewards(
                label=f"Risk of a first event ({outcome})",
                first_event=outcome,
                named="Risk of a first event ({outcome})",
                higher_is_better=False,
            )
        cause, words = _cause(model, outcome, "the risk")
        return msi.Rewards(
            label=f"Risk{words}",
            on_entry={cause: 1.0},
            named="Risk of {outcome}",
            higher_is_better=False,
        )


@attrs.frozen
class Survival(msi.Estimand):
    """The probability of being free of every cause at the report time, whatever the outcome."""

    def rewards(self, model: msi.MultistateModel, outcome: str | None) -> msi.Rewards:
        alive, words = _free_of_every_cause(model, outcome)
        return msi.Rewards(
            label=f"Survival{words}",
            at_time=alive,
            named="Survival free of {events}",
            higher_is_better=True,
        )


@attrs.frozen
class RMST(msi.Estimand):
    """The restricted mean survival time: the time free of every cause, up to the report time."""

    def rewards(self, model: msi.MultistateModel, outcome: str | None) -> msi.Rewards:
        alive, words = _free_of_every_cause(model, outcome)
        return msi.Rewards(
            label=f"Restricted mean survival time{words}",
            per_time=alive,
            named="Restricted mean time free of {events}",
            higher_is_better=True,
        )


@attrs.frozen
class TimeLost(msi.Estimand):
    """The restricted mean time lost to the outcome: the area under its risk curve."""

    def rewards(self, model: msi.MultistateModel, outcome: str | None) -> msi.Rewards:
        cause, words = _cause(model, outcome, "the time lost")
        return msi.Rewards(
            label=f"Restricted mean time lost{words}",
            per_time={cause: 1.0},
            named="Restricted mean time lost to {outcome}",
            higher_is_better=False,
        )
