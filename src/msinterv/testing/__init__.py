"""One-line contract tests for plugins, and Hypothesis strategies for cohorts.

The checks need nothing beyond msinterv. The strategies need Hypothesis, the extra `testing`.
"""

from msinterv.testing._estimand import check_estimand
from msinterv.testing._intervention import check_intervention
from msinterv.testing._learner import check_learner
from msinterv.testing._regressor import check_regressor
from msinterv.testing._shared import ContractError
from msinterv.testing._strategies import cohorts, models

__all__ = [
    "ContractError",
    "check_estimand",
    "check_intervention",
    "check_learner",
    "check_regressor",
    "cohorts",
    "models",
]
