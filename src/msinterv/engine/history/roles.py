"""The names of the working models that only a history has."""

from msinterv.contracts.model import MultistateModel, Transition

STOPPING = "stopping"
# Where covariates change, this marks a hazard that sees their values at time 0 alone.
GIVEN_BASELINE = "_given_baseline"
AT_VISITS, BETWEEN_VISITS = "treatment_at_visits", "treatment_between_visits"


def move_of(role: str, model: MultistateModel) -> Transition:
    """The key of a working model's learner."""
    if role == STOPPING:
        return model.transient[-1], STOPPING
    if role in (AT_VISITS, BETWEEN_VISITS):
        return model.roles["treatment"]
    plain = role.removesuffix(GIVEN_BASELINE)
    return model.roles[role if role in model.roles else plain]
