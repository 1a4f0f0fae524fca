"""Interventions on the time of treatment."""

from msinterv.contracts.registry import CORE_INTERVENTIONS
from msinterv.interventions.by_covariates import ByCovariates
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

CORE_INTERVENTIONS.update(
    never=NeverTreat,
    natural_course=NaturalCourse,
    from_start=TreatFromStart,
    window=TreatInWindow,
    smooth_window=TreatInSmoothWindow,
    at=TreatAt,
    scale_hazard=ScaleHazard,
    delay_until=DelayUntil,
    stop_after=StopAfter,
    by_covariates=ByCovariates,
    uniformly=TreatUniformly,
    by=TreatBy,
    when=TreatWhen,
    sustained=Sustained,
    assign=Assign,
    discontinue=Discontinue,
    switch_to=SwitchTo,
    no_start_after=NoStartAfter,
)
