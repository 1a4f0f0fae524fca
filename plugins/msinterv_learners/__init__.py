"""The bundled learners."""

from collections.abc import Callable

import msinterv as msi
from msinterv_learners.adapters import Lifelines, ScikitSurvival
from msinterv_learners.adaptive import Boosting, SuperLearner
from msinterv_learners.cox.learner import Cox
from msinterv_learners.nelson_aalen import NelsonAalen
from msinterv_learners.regressors.glm import GLM

__all__ = ["GLM", "Boosting", "Cox", "Lifelines", "NelsonAalen", "ScikitSurvival", "SuperLearner"]


@msi.hookimpl
def msinterv_learners() -> dict[str, Callable[..., msi.Learner]]:
    return {
        "nelson_aalen": NelsonAalen,
        "cox": Cox,
        "boosting": Boosting,
        "super_learner": SuperLearner,
        "lifelines": Lifelines,
        "sksurv": ScikitSurvival,
    }


@msi.hookimpl
def msinterv_regressors() -> dict[str, Callable[..., msi.Regressor]]:
    return {"glm": GLM}
