"""Debiased risk under treatment-timing interventions in multistate models."""

import importlib
from typing import TYPE_CHECKING

from msinterv import datasets
from msinterv.contracts.estimand import Estimand, Rewards
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.learner import CERTAIN, Hazard, Learner, Stays, ZeroHazard, design_matrix
from msinterv.contracts.model import MultistateModel
from msinterv.contracts.registry import (
    get_estimand,
    get_intervention,
    get_learner,
    get_regressor,
    hookimpl,
    plugins,
    register,
    unregister,
)
from msinterv.contracts.regressor import Regression, Regressor
from msinterv.contracts.rule import Rule
from msinterv.contracts.tilt import Tilt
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
from msinterv.interventions.by_covariates import ByCovariates
from msinterv.interventions.frailty import BinaryConfounder, GammaFrailty
from msinterv.interventions.hazard import (
    DelayUntil,
    NaturalCourse,
    NeverTreat,
    NoStartAfter,
    ScaleHazard,
    StopAfter,
)
from msinterv.interventions.regimens import Assign, Discontinue, Sustained, SwitchTo
from msinterv.interventions.target_trial import TreatBy, TreatUniformly, TreatWhen
from msinterv.interventions.windows import (
    TreatAt,
    TreatFromStart,
    TreatInSmoothWindow,
    TreatInWindow,
)

if TYPE_CHECKING:
    from msinterv import simulation as simulation
    from msinterv import testing as testing
    from msinterv.analyses.estimation import estimate
    from msinterv.analyses.identification import Identification, SharedCause, check_identification
    from msinterv.analyses.learned_timing import learn_timing
    from msinterv.analyses.negative_controls import NegativeControls, negative_controls
    from msinterv.analyses.pooling import pool
    from msinterv.analyses.sensitivity import FrailtyCheck, frailty_check
    from msinterv.analyses.timing import TimingProfile, timing_profile
    from msinterv.data.files import read_table
    from msinterv.registry.registry import Registry
    from msinterv.results.contrast import Contrast
    from msinterv.results.derived import Derived
    from msinterv.results.diagnostics import Diagnostics
    from msinterv.results.e_value import EValue
    from msinterv.results.for_whom.effect import CovariateEffect
    from msinterv.results.for_whom.examples import Predictions
    from msinterv.results.for_whom.prediction import PredictionModel
    from msinterv.results.for_whom.rule import TimingRule
    from msinterv.results.hazard_ratio import HazardRatio
    from msinterv.results.landmark import Landmark
    from msinterv.results.number_needed import NumberNeeded
    from msinterv.results.pooled import PooledResult
    from msinterv.results.quantiles import Quantiles
    from msinterv.results.result import Result
    from msinterv.results.working_models import TimeGrid, WorkingModel

__version__ = "0.1.0"

__all__ = [
    "CERTAIN",
    "Assign",
    "BinaryConfounder",
    "ByCovariates",
    "Cohort",
    "Contrast",
    "CovariateEffect",
    "DataError",
    "DataWarning",
    "DelayUntil",
    "Derived",
    "Diagnostics",
    "Discontinue",
    "EValue",
    "Estimand",
    "FrailtyCheck",
    "GammaFrailty",
    "Hazard",
    "HazardRatio",
    "Identification",
    "Intervention",
    "Landmark",
    "Learner",
    "MsintervWarning",
    "MultistateModel",
    "NaturalCourse",
    "NegativeControls",
    "NeverTreat",
    "NoStartAfter",
    "NumberNeeded",
    "PluginError",
    "PluginWarning",
    "PooledResult",
    "PredictionModel",
    "Predictions",
    "Quantiles",
    "Registry",
    "Regression",
    "Regressor",
    "Result",
    "Rewards",
    "Rule",
    "ScaleHazard",
    "SharedCause",
    "Stays",
    "StopAfter",
    "SupportWarning",
    "Sustained",
    "SwitchTo",
    "Tilt",
    "TimeGrid",
    "TimingProfile",
    "TimingRule",
    "TreatAt",
    "TreatBy",
    "TreatFromStart",
    "TreatInSmoothWindow",
    "TreatInWindow",
    "TreatUniformly",
    "TreatWhen",
    "WorkingModel",
    "WorkingModelWarning",
    "ZeroHazard",
    "check_identification",
    "datasets",
    "design_matrix",
    "estimate",
    "frailty_check",
    "get_estimand",
    "get_intervention",
    "get_learner",
    "get_regressor",
    "hookimpl",
    "learn_timing",
    "negative_controls",
    "plugins",
    "pool",
    "read_table",
    "register",
    "timing_profile",
    "unregister",
]

# Each is imported when it is first asked for, so reading a cohort or loading a plugin does not wait
# for the engine.
_ON_DEMAND = {
    "estimate": "analyses.estimation",
    "pool": "analyses.pooling",
    "Contrast": "results.contrast",
    "Diagnostics": "results.diagnostics",
    "PooledResult": "results.pooled",
    "Result": "results.result",
    **dict.fromkeys(("TimeGrid", "WorkingModel"), "results.working_models"),
    "read_table": "data.files",
    "Registry": "registry.registry",
    "Derived": "results.derived",
    "Landmark": "results.landmark",
    "NumberNeeded": "results.number_needed",
    "EValue": "results.e_value",
    "HazardRatio": "results.hazard_ratio",
    **dict.fromkeys(("NegativeControls", "negative_controls"), "analyses.negative_controls"),
    "Quantiles": "results.quantiles",
    **dict.fromkeys(
        ("Identification", "SharedCause", "check_identification"), "analyses.identification"
    ),
    **dict.fromkeys(("FrailtyCheck", "frailty_check"), "analyses.sensitivity"),
    **dict.fromkeys(("TimingProfile", "timing_profile"), "analyses.timing"),
    "learn_timing": "analyses.learned_timing",
    "CovariateEffect": "results.for_whom.effect",
    "PredictionModel": "results.for_whom.prediction",
    "Predictions": "results.for_whom.examples",
    "TimingRule": "results.for_whom.rule",
}


def __dir__() -> list[str]:
    return [*__all__, "__version__", "simulation", "testing"]


# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("simulation", "testing"):
            return importlib.import_module(f"{__name__}.{name}")
        if name in _ON_DEMAND:
            return getattr(importlib.import_module(f"{__name__}.{_ON_DEMAND[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
