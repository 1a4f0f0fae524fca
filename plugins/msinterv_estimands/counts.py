"""Estimands about events that recur."""

import attrs

import msinterv as msi


def _kind(model: msi.MultistateModel, outcome: str | None) -> str:
    if not model.recurrent:
        raise msi.DataError(
            "A count needs events that recur. Name their columns in recurrent=, when you read the "
            "cohort with from_intervals or from_periods."
        )
    if outcome not in model.recurrent and (outcome is not None or len(model.recurrent) > 1):
        raise msi.DataError(f"A count needs outcome= to name one of {list(model.recurrent)}.")
    return outcome or model.recurrent[0]


@attrs.frozen
class MeanCount(msi.Estimand):
    """The mean number of events by the report time. Nobody has any after follow-up has ended.

    So a strategy under which people die sooner can have a lower count: see `WhileAlive`.
    """

    def rewards(self, model: msi.MultistateModel, outcome: str | None) -> msi.Rewards:
        kind = _kind(model, outcome)
        return msi.Rewards(
            label=f"Mean count ({kind})",
            per_event={kind: 1.0},
            named="Mean number of events ({outcome})",
            higher_is_better=False,
        )


@attrs.frozen
class WhileAlive(msi.Estimand):
    """The mean number of events by the report time, over the mean time alive until then.

    References
    ----------
    Mao (2023), Nonparametric inference of general while-alive estimands for recurrent events,
    Biometrics 79.
    """

    def rewards(self, model: msi.MultistateModel, outcome: str | None) -> msi.Rewards:
        kind = _kind(model, outcome)
        return msi.Rewards(
            label=f"Rate while alive ({kind})",
            per_event={kind: 1.0},
            while_alive=True,
            named="Rate of events while alive ({outcome})",
            higher_is_better=False,
        )
