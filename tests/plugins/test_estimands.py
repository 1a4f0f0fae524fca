"""The bundled estimands, on complete paths whose earnings can be read off."""

import numpy as np
import pytest

import msinterv as msi
from analysis_examples import (
    ILLNESS_DEATH,
    TWO_CAUSES,
    assert_close,
    cohort_of,
    column,
    estimate,
    influence,
    simulated,
)

NATURAL = {"natural": msi.NaturalCourse()}
COMPLETE = cohort_of(
    [
        [(1, "treated"), (3, "death")],
        [(2, "relapse")],
        [(4, "treated"), (6, "relapse")],
        [(0, "death")],
    ],
    TWO_CAUSES,
)
QUALITY = msi.get_estimand("time_in_state", weights={"untreated": 1, "treated": 0.5})


class Discounted(msi.Estimand):
    def rewards(self, model, outcome):
        alive = dict.fromkeys(model.transient, 1.0)
        return msi.Rewards(label="Discounted", per_time=alive, clock=lambda t: 1 - 0.5**t)


@pytest.mark.parametrize(
    ("estimand", "outcome", "by_2", "by_5"),
    [
        ("risk", "death", [0, 0, 0, 1], [1, 0, 0, 1]),
        ("risk", "relapse", [0, 1, 0, 0], [0, 1, 0, 0]),
        ("survival", None, [1, 0, 1, 0], [0, 0, 1, 0]),
        ("survival", "death", [1, 0, 1, 0], [0, 0, 1, 0]),
        ("rmst", None, [2, 2, 2, 0], [3, 2, 5, 0]),
        ("time_lost", "death", [0, 0, 0, 2], [2, 0, 0, 5]),
        ("occupation", "untreated", [0, 0, 1, 0], [0, 0, 0, 0]),
        ("occupation", "treated", [1, 0, 0, 0], [0, 0, 1, 0]),
        ("reached", "treated", [1, 0, 0, 0], [1, 0, 1, 0]),
        ("reached", "untreated", [1, 1, 1, 1], [1, 1, 1, 1]),
        ("time_in_state", "treated", [1, 0, 0, 0], [2, 0, 1, 0]),
        (QUALITY, None, [1.5, 2, 2, 0], [2, 2, 4.5, 0]),
        (Discounted(), None, [3 / 4, 3 / 4, 3 / 4, 0], [7 / 8, 3 / 4, 31 / 32, 0]),
    ],
)
def test_what_each_path_earns(estimand, outcome, by_2, by_5):
    question = {"estimand": estimand, "outcome": outcome, "learners": "nelson_aalen"}
    result = estimate(COMPLETE, NATURAL, [2, 5], **question)
    assert_close(influence(result)[0].T, [by_2, by_5])
    for name in ("plug_in", "estimate"):
        assert_close(column(result, name)[0], np.mean([by_2, by_5], axis=1))


@pytest.mark.parametrize("options", [{}, {"folds": 3, "grid": 8}], ids=["exact", "bounded"])
def test_the_estimands_add_up_under_an_intervention(options):
    cohort, times = simulated(TWO_CAUSES, 90, seed=1, whole_days=False), [1.5, 4]

    def values(estimand, outcome=None):
        question = {"estimand": estimand, "outcome": outcome, **options}
        return influence(estimate(cohort, {"early": msi.TreatFromStart(2)}, times, **question))

    alive, untreated = values("rmst"), values("time_in_state", "untreated")
    assert_close(values("survival") + values("risk", "death") + values("risk", "relapse"), 1)
    assert_close(alive + values("time_lost", "death") + values("time_lost", "relapse"), times)
    assert_close(untreated + values("time_in_state", "treated"), alive)
    assert_close(values(QUALITY), (alive + untreated) / 2)


@pytest.mark.parametrize(
    ("estimand", "outcome", "low", "high"),
    [
        ("risk", "event", 0, 1),
        ("survival", None, 0, 1),
        ("rmst", None, 0, 7),
        ("time_lost", "event", 0, 7),
        ("reached", "untreated", 1, 1),
        (msi.get_estimand("time_in_state", weights={"untreated": -1, "treated": 2}), None, -7, 14),
    ],
)
def test_the_range_follows_from_the_rewards(estimand, outcome, low, high):
    estimand = msi.get_estimand(estimand) if isinstance(estimand, str) else estimand
    found = estimand.rewards(ILLNESS_DEATH, outcome).bounds(ILLNESS_DEATH, np.array([7.0]))
    assert_close(found, [[low], [high]])


def test_a_cause_can_be_named_by_its_code():
    model = msi.MultistateModel.competing_risks([1, 2])
    cohort = cohort_of([[(1, "1")], [(1, "2")], [(2, "2")]], model)
    result = estimate(cohort, NATURAL, [2], outcome=2, learners="nelson_aalen")
    assert result.label == "Risk (cause 2)"
    assert_close(column(result, "estimate"), 2 / 3)


@pytest.mark.parametrize(
    ("estimand", "outcome", "words"),
    [
        ("risk", None, "needs outcome="),
        ("time_lost", None, "needs outcome="),
        ("occupation", None, "needs outcome="),
        ("reached", None, "needs outcome="),
        ("time_in_state", None, "needs outcome="),
        ("risk", "treated", "can be left again"),
        ("risk", "deth", "Did you mean 'death'"),
        ("rmts", None, "Did you mean 'rmst'"),
        (msi.get_estimand("time_in_state", weights={"cured": 1}), None, "no state 'cured'"),
    ],
)
def test_an_unclear_question_is_refused(estimand, outcome, words):
    with pytest.raises(msi.DataError, match=words):
        estimate(COMPLETE, NATURAL, [2], estimand=estimand, outcome=outcome)
