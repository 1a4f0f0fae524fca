"""Each rule, on a case that is worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from registry_examples import courses, registry_of

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.DataWarning")


def test_supplies_gaps_and_switches():
    rows = [
        # Covered to 130, so a refill on day 140 is just in time, and one on day 141 is not.
        *[(1, 100, "A", 30), (1, 140, "a ", 30)],
        *[(2, 100, "A", 30), (2, 141, "A", 30)],
        # The early refill would run out on day 120, and the first still covers to day 190.
        *[(3, 100, "A", 90), (3, 110, "A", 10)],
        # The switch ends the supply of A, which would have lasted to day 190.
        *[(4, 100, "A", 90), (4, 110, "B", 10)],
        *[(5, 100, "A", 30), (5, 120, "B", 30), (5, 120, "A", 20)],
        # C is not listed.
        *[(6, 90, "C", 30), (6, 100, "B", 30), (6, 110, "C", 300)],
    ]
    assert courses(registry_of(rows, gap=10).new_users(["A", "B"], washout=50)) == {
        1: [(100, "A"), (180, "none")],
        2: [(100, "A"), (140, "none"), (141, "A"), (181, "none")],
        3: [(100, "A"), (200, "none")],
        4: [(100, "A"), (110, "B"), (130, "none")],
        5: [(100, "A"), (120, "A+B"), (160, "none")],
        6: [(100, "B"), (140, "none")],
    }


def test_a_stockpile_adds_what_is_left_and_a_duplicate_adds_nothing():
    rows = [
        *[(1, 100, "A", 30), (1, 110, "A", 30), (1, 165, "A", 30)],  # to 130, 160 and 195
        *[(2, 100, "A", 90), (2, 110, "B", 10)],
        *[(3, 100, "A", 30), (3, 100, "A", 30), (3, 100, "A", 5)],
    ]
    with pytest.warns(msi.DataWarning, match="1 row repeated another's"):
        cohort = registry_of(rows, gap=10, stockpile=True).new_users(["A", "B"], washout=50)
    assert courses(cohort) == {
        1: [(100, "A"), (205, "none")],
        2: [(100, "A"), (110, "B"), (130, "none")],
        3: [(100, "A"), (145, "none")],
    }


def test_a_number_or_a_default_stands_for_the_supply():
    rows = [(1, 400, "A", 0), (2, 400, "A", None), (3, 400, "A", 9.5)]
    with pytest.warns(msi.DataWarning, match="on 2 rows. It is taken as 20 days"):
        registry = registry_of(rows, gap=0, default_days=20)
    assert [each[1][0] for each in courses(registry.new_users("A")).values()] == [420, 420, 410]
    cohort = registry_of(rows, gap=0, days=7).new_users("A")
    assert [each[1][0] for each in courses(cohort).values()] == [407] * 3


def test_who_is_a_new_user_and_the_flow():
    rows = [
        (1, 100, "A", 30),  # exactly 100 days of observation
        (2, 99, "A", 30),
        *[(3, 20, "B", 30), (3, 150, "A", 30)],  # the supply ends as the washout begins
        *[(4, 20, "B", 31), (4, 150, "A", 30)],
        *[(5, 10, "A", 200), (5, 20, "A", 5), (5, 250, "A", 30)],  # the first supply still counts
        *[(6, 200, "A", 30), (6, 200, "B", 30), (6, 600, "A", 30)],
        *[(7, 200, "B", 30), (7, 600, "A", 30)],  # enters once
        (8, 200, "C", 30),
        (9, 1000, "A", 30),  # on the last day
    ]
    cohort = registry_of(rows).new_users(["A", "B"], washout=100)
    starts = {name: course[0] for name, course in courses(cohort).items()}
    assert starts == {1: (100, "A"), 3: (150, "A"), 7: (200, "B")}
    assert cohort.flow()["persons"].tolist() == [9, 7, 6, 4, 3]
    assert cohort.flow()["excluded"].tolist() == [0, 2, 1, 2, 1]


def test_follow_up_ends_at_death_or_at_a_gap_in_observation():
    persons = [
        (1, 0, 1000, 500),
        (2, 0, 400, 500),
        *[(3, 0, 300, 700), (3, 350, 1000, 700)],
        *[(4, 0, 150, None), (4, 151, 900, None), (4, 160, 170, None)],  # no day is unobserved
        *[(5, 0, 140, None), (5, 150, 1000, None)],  # the washout would cross the gap
    ]
    rows = [*((each, 200, "A", 30) for each in range(1, 6)), (3, 320, "A", 30)]
    with pytest.warns(msi.DataWarning, match="1 row fell outside the periods"):
        cohort = registry_of(rows, persons).new_users("A", washout=100)
    ends = cohort.to_frame().query("state == 'treated'")[["id", "exit", "target"]]
    assert ends.to_numpy().tolist() == [
        [1, 300, "event"],
        [2, 200, "censored"],
        [3, 100, "censored"],
        [4, 700, "censored"],
    ]


@pytest.fixture(scope="module")
def measured():
    """Four persons start on day 400, and the last again on day 800."""
    rows = [*((each, 400, "A", 30) for each in (1, 2, 3, 4)), (4, 800, "A", 30)]
    labs = [(1, 300, 50), (1, 400, 60), (1, 401, 70), (2, 300, 80), (3, 299, 90), (3, 450, 95)]
    labs += [(4, 800, 40), (4, 800, 44)]
    bleeds = [(1, 299), (1, 450), (2, 300), (2, 400), (2, 450), (2, 450), (4, 390)]
    return (
        registry_of(rows)
        .with_measurements(
            pd.DataFrame(labs, columns=["id", "date", "egfr"]), columns="egfr", lookback=100
        )
        .with_events(pd.DataFrame(bleeds, columns=["id", "date"]), name="bleed", lookback=100)
    )


def test_the_day_itself_counts_as_before_and_the_lookback_limits_the_age_of_records(measured):
    cohort = measured.new_users("A", missing="drop")
    assert cohort.at_time_0().to_dict("list") == {"egfr": [60, 80], "bleed": [0, 2]}
    assert cohort.flow()["excluded"].tolist() == [0, 0, 0, 0, 2]
    second = cohort.history.subject == 1
    # The bleed of day 300 leaves the count on day 401, and those of day 450 on day 551.
    assert cohort.history.time[second].tolist() == [0, 1, 50, 101, 151]
    assert cohort.history.values["bleed"][second].tolist() == [2, 1, 3, 2, 0]
    events = cohort.recurrences["bleed"]
    assert (events.time.tolist(), events.count.tolist()) == ([50, 50], [1, 2])


def test_a_later_start_counts_if_the_first_was_not_eligible(measured):
    with pytest.warns(msi.DataWarning, match="For 2 persons, eligible= was false"):
        cohort = measured.new_users("A", eligible="bleed == 0 and egfr > 0", covariates=["egfr"])
    assert dict(zip(cohort.ids, cohort.origins, strict=True)) == {1: 400, 4: 800}
    assert cohort.at_time_0().to_dict("list") == {"egfr": [60, 42]}


def test_a_missing_covariate_is_an_error_unless_it_is_to_be_imputed(measured):
    with pytest.raises(msi.DataError, match=r"'egfr' at time zero for 2 eligible persons \(3, 4\)"):
        measured.new_users("A")
    with pytest.warns(msi.DataWarning, match="'egfr' is held at its value at time zero"):
        cohort = measured.new_users("A", missing="impute")
    np.testing.assert_array_equal(cohort.covariates["egfr"], [60, 80, np.nan, np.nan])


def test_age_is_in_completed_years_and_rises_from_trial_to_trial():
    born = ["1970-03-01", "1970-03-02", "1968-02-29"]
    persons = pd.DataFrame({"id": [*"abc"], "born": born, "start": "2019-01-01"})
    rows = pd.DataFrame({"id": [*"abc"], "date": "2020-03-01", "drug": "A"})
    registry = msi.Registry(persons.assign(end="2021-01-01"), birth="born")
    registry = registry.with_dispensings(rows, days=30)
    cohort = registry.new_users("A", eligible="age >= 50")
    assert (cohort.ids.tolist(), cohort.covariates["age"].tolist()) == (["a", "c"], [50, 52])
    trials = registry.trials("A", at=["2020-02-28", "2020-03-01"])
    assert trials.at_time_0()["age"].tolist() == [49, 50, 49, 49, 51, 52]


def test_who_enters_which_trial():
    persons = [(1, 0, 450, None), (2, 0, 600, None), (3, 150, 600, 500), (5, 0, 50, None)]
    persons += [(4, 0, 250, None), (4, 300, 600, None)]
    # A prevalent user is washed out on day 190. The other starts on day 200, and is on day 330.
    rows = [(1, 60, "A", 30), (2, 200, "A", 30)]
    trials = registry_of(rows, persons).trials("A", every=100, washout=100)
    entered = pd.Series(trials.origins).groupby(trials.ids.get_level_values("id")).agg(list)
    assert entered.to_dict() == {
        "1": [200, 300, 400],
        "2": [100, 200, 400, 500],
        "3": [300, 400],
        "4": [100, 200],
        "4 (2)": [400, 500],
    }
    assert np.unique(trials.clusters).size == 4
    assert trials.flow()["persons"].tolist() == [5, 4, 4]
    assert trials.flow()["person_trials"].tolist() == [25, 15, 13]


def test_a_person_enters_only_the_trials_at_which_they_have_a_value(measured):
    with pytest.raises(msi.DataError, match="'egfr' at time zero for 2 eligible persons"):
        measured.trials("A", at=[399, 400], washout=100)
    trials = measured.trials("A", at=[399, 400], washout=100, missing="drop")
    assert trials.ids.tolist() == [(1, 0), (1, 1), (2, 0), (2, 1), (3, 0)]
    assert trials.at_time_0().to_dict("list") == {
        "egfr": [50, 60, 80, 80, 90],
        "bleed": [1, 0, 1, 2, 0],
    }
