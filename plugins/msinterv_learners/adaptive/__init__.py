"""Data-adaptive learners, for every transition."""

from msinterv_learners.adaptive._boosting import Boosting
from msinterv_learners.adaptive._super_learner import SuperLearner

__all__ = ["Boosting", "SuperLearner"]
