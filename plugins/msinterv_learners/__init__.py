"""The bundled learners and regressors."""

from collections.abc import Callable

import msinterv as msi
from msinterv_learners.adapters import Lifelines, ScikitSurvival
from msinterv_learners.adaptive import Boosting, SuperLearner
from msinterv_learners.cox.learner import Cox
from msinterv_learners.logistic.learner import Logistic
from msinterv_learners.nelson_aalen import NelsonAalen
from msinterv_learners.regressors.boosting import BoostedGLM
from msinterv_learners.regressors.glm import GLM
from msinterv_learners.regressors.scikit_learn import ScikitLearn

__all__ = [
    "GLM",
    "BoostedGLM",
    "Boosting",
    "Cox",
    "Lifelines",
    "Logistic",
    "NelsonAalen",
    "ScikitLearn",
    "ScikitSurvival",
    "SuperLearner",
]


@msi.hookimpl
def msinterv_learners() -> dict[str, Callable[..., msi.Learner]]:
    return {
        "nelson_aalen": NelsonAalen,
        "cox": Cox,
        "logistic": Logistic,
        "boosting": Boosting,
        "super_learner": SuperLearner,
        "lifelines": Lifelines,
        "sksurv": ScikitSurvival,
    }


@msi.hookimpl
def msinterv_regressors() -> dict[str, Callable[..., msi.Regressor]]:
    return {"glm": GLM, "boosting": BoostedGLM, "sklearn": ScikitLearn}
