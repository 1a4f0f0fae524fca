"""Debiased risk under treatment-timing interventions in multistate models."""

from msinterv.data.cohort import Cohort
from msinterv.errors import (
    DataError,
    DataWarning,
    MsintervWarning,
    PluginError,
    PluginWarning,
    SupportWarning,
    WorkingModelWarning,
)
from msinterv.estimand import Estimand, Rewards
from msinterv.interventions.base import Intervention
from msinterv.interventions.hazard import (
    DelayUntil,
    NaturalCourse,
    NeverTreat,
    ScaleHazard,
    StopAfter,
)
from msinterv.interventions.rule import ByCovariates
from msinterv.interventions.windows import (
    TreatAt,
    TreatFromStart,
    TreatInSmoothWindow,
    TreatInWindow,
)
from msinterv.learner import CERTAIN, Hazard, Learner, Stays, ZeroHazard, design_matrix
from msinterv.model import MultistateModel
from msinterv.registry import (
    get_estimand,
    get_intervention,
    get_learner,
    hookimpl,
    plugins,
    register,
    unregister,
)

__version__ = "0.1.0"

__all__ = [
    "CERTAIN",
    "ByCovariates",
    "Cohort",
    "DataError",
    "DataWarning",
    "DelayUntil",
    "Estimand",
    "Hazard",
    "Intervention",
    "Learner",
    "MsintervWarning",
    "MultistateModel",
    "NaturalCourse",
    "NeverTreat",
    "PluginError",
    "PluginWarning",
    "Rewards",
    "ScaleHazard",
    "Stays",
    "StopAfter",
    "SupportWarning",
    "TreatAt",
    "TreatFromStart",
    "TreatInSmoothWindow",
    "TreatInWindow",
    "WorkingModelWarning",
    "ZeroHazard",
    "design_matrix",
    "get_estimand",
    "get_intervention",
    "get_learner",
    "hookimpl",
    "plugins",
    "register",
    "unregister",
]
