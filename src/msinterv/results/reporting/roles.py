"""What each working model is a model of, in the study's words."""

from msinterv.contracts.model import CENSORED
from msinterv.contracts.treatments import ON_RETURN
from msinterv.data.cohort import Cohort
from msinterv.engine.history import roles
from msinterv.engine.history.scope import labels_of

_SUFFIXES = {
    roles.AT_VISITS: " at visits",
    roles.BETWEEN_VISITS: " between visits",
    roles.GIVEN_BASELINE: " given the baseline values",
    ON_RETURN: " after a return",
}


def is_probability(role: str) -> bool:
    """Whether it models one decision, and not a hazard."""
    return role.startswith(roles.FIRST_TREATMENT) or role.endswith(roles.AT_VISITS)


def in_words(role: str, cohort: Cohort) -> str:
    """As in "death after transplant", or "switching from 'A' to 'B' at visits"."""
    labels, model, treatments = cohort.labels, cohort.model, labels_of(cohort)
    if role in model.roles:
        return _transition(*model.roles[role], cohort)
    for move in treatments.moves:
        if role == treatments.role(move):
            return labels.worded(treatments.in_words(move))
    for suffix, words in _SUFFIXES.items():
        if role.endswith(suffix):
            return in_words(role.removesuffix(suffix), cohort) + words
    if role == roles.END_OF_DATA:
        return "the end of the data"
    label = role.partition(":")[2]
    return labels.worded(f"{repr(label) if label else 'treatment'} at time 0")


def _transition(origin: str, target: str, cohort: Cohort) -> str:
    labels, model = cohort.labels, cohort.model
    if model.treatment is None:
        return f"{labels.state(origin)} to {labels.state(target)}"
    treatment = labels.treatment or "treatment"
    if (origin, target) == model.treatment:
        return f"starting {treatment}"
    what = "censoring" if target == CENSORED else labels.events([target])
    if origin == model.initial:
        return f"{what} before starting {treatment}"
    return f"{what} after starting {treatment}"
