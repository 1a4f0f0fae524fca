"""Simulated cohorts with a known truth, and replicated studies of the estimator."""

from msinterv.simulation._ready_made import marker_scenario, paper_scenario
from msinterv.simulation._registry import SimulatedRegistry
from msinterv.simulation._scenario import Scenario
from msinterv.simulation._study import Study, study
from msinterv.simulation._truth import Truth
from msinterv.simulation._two_drugs import two_drug_scenario

__all__ = [
    "Scenario",
    "SimulatedRegistry",
    "Study",
    "Truth",
    "marker_scenario",
    "paper_scenario",
    "study",
    "two_drug_scenario",
]
