"""Learners that wrap the estimators of other libraries."""

from msinterv_learners.adapters._lifelines import Lifelines
from msinterv_learners.adapters._sksurv import ScikitSurvival

__all__ = ["Lifelines", "ScikitSurvival"]
