"""An intervention, a learner and an estimand for msinterv."""

import msinterv as msi
from msinterv_example.estimand import DiscountedLifeYears
from msinterv_example.intervention import ScaleOdds
from msinterv_example.learner import Exponential

__all__ = ["DiscountedLifeYears", "Exponential", "ScaleOdds"]


@msi.hookimpl
def msinterv_interventions():
    return {"scale_odds": ScaleOdds}


@msi.hookimpl
def msinterv_learners():
    return {"exponential": Exponential}


@msi.hookimpl
def msinterv_estimands():
    return {"discounted_life_years": DiscountedLifeYears}
