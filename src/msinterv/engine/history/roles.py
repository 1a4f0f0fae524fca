"""The names of the working models that only a history has."""

from msinterv.contracts.model import MultistateModel, Transition

STOPPING = "stopping"
# Censoring among those who have not stopped, and a hazard that sees the values at time 0 alone.
WHILE_TREATED, GIVEN_BASELINE = "_while_treated", "_given_baseline"


def move_of(role: str, model: MultistateModel) -> Transition:
    """The key of a working model's learner."""
    if role == STOPPING:
        return model.transient[-1], STOPPING
    plain = role.removesuffix(WHILE_TREATED).removesuffix(GIVEN_BASELINE)
    return model.roles[role if role in model.roles else plain]
