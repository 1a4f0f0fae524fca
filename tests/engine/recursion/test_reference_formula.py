"""The engine against the formula written out in loops, with working models that are wrong."""

import attrs
import numpy as np
import pytest

import msinterv as msi
from analysis_examples import (
    ILLNESS_DEATH,
    INTERVENTIONS,
    PROGRESSION,
    TANGLED,
    TWO_CAUSES,
    MultiplyTheOdds,
    Smooth,
    assert_close,
    column,
    estimate,
    simulated,
)
from plain_engine import Fitted

# A few events in a fold would otherwise give certain steps, for which the formula has no answer.
COX = msi.get_learner("cox", penalty=2.0)
LEARNERS = pytest.mark.parametrize("learner", [COX, Smooth()], ids=["cox", "smooth"])
FOLDS = pytest.mark.parametrize("folds", [1, 3])


@attrs.frozen
class Recording(msi.Learner):
    """Notes whom each fit has seen."""

    inner: msi.Learner
    seen: dict = attrs.field(factory=dict)

    def fit(self, stays, seed):
        hazard = self.inner.fit(stays, seed)
        self.seen[id(hazard)] = set(stays.groups)
        return hazard


def held_out(result, learner):
    """Each subject's fold: the one whose models have not seen them."""
    model, everyone = result.cohort.model, range(len(result.cohort))
    first = result.working_models[model.role(*model.transitions[0])].fits
    seen = {fold: learner.seen[id(hazard)] for (_, fold), hazard in first.items()}
    for each in result.working_models.values():
        for (_, fold), hazard in each.fits.items():
            assert learner.seen.get(id(hazard), set()) <= seen[fold]
    folds = [[fold for fold in seen if subject not in seen[fold]] for subject in everyone]
    assert all(len(each) == 1 for each in folds)
    return [each[0] for each in folds]


def assert_matches(cohort, strategies, times, learner, folds, estimand="risk", outcome=None):
    learner = Recording(learner)
    options = {"estimand": estimand, "outcome": outcome, "folds": folds, "learners": learner}
    result = estimate(cohort, strategies, times, **options, max_weight=np.inf)
    fitted = Fitted(result, held_out(result, learner) if folds > 1 else None)
    for row, (name, strategy) in enumerate(strategies.items()):
        values, influences = fitted.values(strategy, estimand, outcome)
        assert_close(column(result, "plug_in")[row], values.mean(axis=0))
        assert_close(result.influence_values(name), influences, 1e-7)
        assert_close(column(result, "one_step")[row], influences.mean(axis=0), 1e-7)
        se = influences.std(axis=0, ddof=1) / np.sqrt(len(cohort))
        assert_close(column(result, "se")[row], se, 1e-7)


@LEARNERS
@FOLDS
def test_every_intervention_in_tied_data(learner, folds):
    cohort = simulated(ILLNESS_DEATH, 30, seed=1)
    assert_matches(cohort, INTERVENTIONS, [0, 1, 4, 8], learner, folds)


@FOLDS
def test_continuous_times_where_a_held_out_treatment_is_no_jump_of_the_fit(folds):
    cohort = simulated(ILLNESS_DEATH, 30, seed=2, whole_days=False)
    names = ("window", "smooth", "faster", "user's")
    chosen = {name: INTERVENTIONS[name] for name in names}
    assert_matches(cohort, chosen, [1.2, 5], COX, folds, "rmst")


@LEARNERS
@FOLDS
def test_competing_risks(learner, folds):
    cohort = simulated(TWO_CAUSES, 45, seed=3)
    chosen = {name: INTERVENTIONS[name] for name in ("natural", "never", "window")}
    assert_matches(cohort, chosen, [1, 6], learner, folds, "time_lost", "death")


@FOLDS
def test_a_strategy_on_two_states(folds):
    cohort = simulated(PROGRESSION, 70, seed=4)
    strategy = {
        ("waiting", "treated"): msi.DelayUntil(2),
        ("progressed", "treated late"): msi.TreatFromStart(3),
    }
    assert_matches(cohort, {"both": strategy}, [2, 6], Smooth(), folds, "risk", "dead")


@LEARNERS
@FOLDS
def test_a_tangled_graph_with_strategies_on_exits_that_are_not_listed_first(learner, folds):
    cohort = simulated(TANGLED, 70, seed=5)
    strategy = {
        ("well", "on"): msi.TreatFromStart(2),
        ("on", "off"): msi.StopAfter(1),
        ("ill", "cured"): MultiplyTheOdds(2.0),
    }
    assert_matches(cohort, {"all": strategy}, [2, 6], learner, folds, "occupation", "ill")


def test_the_plug_in_of_treating_at_one_time():
    cohort, change = simulated(ILLNESS_DEATH, 45, seed=6), msi.TreatAt(2)
    result = estimate(cohort, {"at 2": change}, [1, 2, 6], bootstrap=2)
    assert_close(column(result, "plug_in")[0], Fitted(result).plug_in(change))
