import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from display_examples import AWKWARD, cohort, frame, legend, new_axes, quietly
from msinterv.display.labels import Labels

WORDS = {
    "unit": "years",
    "event": "stroke",
    "treatment": "statin",
    "covariates": {"sex": "Sex at birth"},
}
STRATEGIES = {"treatment at time 1": msi.TreatInWindow.between(0.5, 1), "never": msi.NeverTreat()}


def test_labels_reach_print_outs_plots_and_warnings_but_no_data_frame():
    with pytest.warns(msi.SupportWarning) as caught:
        result = msi.estimate(cohort().labelled(**WORDS), STRATEGIES, [1, 5], by="sex")
    assert any("where Sex at birth is 'f': at 5 years" in str(each.message) for each in caught)
    assert any("'treatment at time 1'" in str(each.message) for each in caught)
    printed = repr(result)
    for words in ("Risk of stroke", "time (years)", "Statin starts between 0.5 and 1 years"):
        assert words in printed
    assert "without statin -> stroke" in repr(result.cohort)
    assert "Sex at birth[m]" in repr(
        quietly(msi.estimate, result.cohort, STRATEGIES, [1]).diagnostics()
    )
    ax = result.contrast(*STRATEGIES).plot(new_axes())
    assert ax.get_xlabel() == "Time (years)"
    assert ax.get_ylabel().split() == [
        "Difference",
        "in",
        "risk",
        "of",
        "stroke",
        "(percentage",
        "points)",
    ]
    assert legend(result.plot(new_axes()))[-1] == "never, Sex at birth = m"
    assert "time free of stroke (years)" in repr(quietly(result.for_estimand, "rmst"))
    plain = quietly(msi.estimate, cohort(), STRATEGIES, [1, 5], by="sex")
    pd.testing.assert_frame_equal(result.to_frame(), plain.to_frame())
    assert (result.label, result.interventions) == (plain.label, plain.interventions)


@pytest.mark.parametrize(
    ("text", "worded"),
    [
        ("at times 1, 2.5 and 30 nobody", "at 1, 2.5 and 30 days nobody"),
        ("from time 1 on, 5 subjects", "from 1 day on, 5 subjects"),
        ("at time 3, 20% of them", "at 3 days, 20% of them"),
        (
            "Treatment's models' 'treatment' and treatment=",
            r"ART \1's models' 'treatment' and treatment=",
        ),
        ("those with late = 1 came late", "those with Late {x} = 1 came late"),
        ('ties="treatment_first"', 'ties="treatment_first"'),
    ],
)
def test_only_the_librarys_own_words_are_changed(text, worded):
    assert Labels("days", r"ART \1", covariates={"late": "Late {x}"}).worded(text) == worded


@pytest.mark.parametrize("dates", [True, False])
def test_dates_and_time_spans_imply_days(dates):
    start, data = pd.Timestamp("2020-01-01"), frame()
    times = {name: pd.to_timedelta(data[name] * 99, "D") for name in ("time", "treatment_time")}
    times = {name: start + each for name, each in times.items()} if dates else times
    read = quietly(
        msi.Cohort.from_frame, data.assign(**times, start=start), origin="start" if dates else None
    )
    assert repr(read).splitlines()[0].endswith(" days")
    assert repr(read.labelled(event="death")).splitlines()[0].endswith(" days")
    assert "days" not in repr(cohort())


def test_each_cause_gets_its_own_label():
    labelled = cohort(2).labelled(event={1: "relapse", 2.0: AWKWARD})
    result = quietly(msi.estimate, labelled, STRATEGIES, [1], outcome=2)
    assert repr(result).startswith(f"Risk of {AWKWARD},")
    assert repr(quietly(result.for_estimand, "survival")).startswith("Survival free of relapse or")
    with pytest.warns(msi.DataWarning, match="'relapse' was taken for the first"):
        cohort(2).labelled(event="relapse")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ({"covariates": {"agee": "Age"}}, "Did you mean 'age'"),
        ({"covariates": ["Age"]}, "must be a dict"),
        ({"unit": 365}, "must be some text"),
        ({"treatment": " "}, "must be some text"),
        ({"event": {7: "death"}}, "no state 7"),
    ],
)
def test_bad_labels_are_refused(words, message):
    with pytest.raises(msi.DataError, match=message):
        cohort().labelled(**words)


def small(**options):
    data = pd.DataFrame(
        {
            "time": 9.0,
            "event": 0,
            "treatment_time": [1, 1, 1, 1, np.nan, np.nan],
            "age": [40, 50, 60, 70, 80, np.nan],
            "smoker": [1, 0, 0, 0, 1, 1],
            "stage": ["I", "II", None, "II", "I", "I"],
            "w": [1, 1, 1, 5, 1, 1],
        }
    )
    names = ["age", "smoker", "stage"]
    read = quietly(msi.Cohort.from_frame, data, covariates=names, missing="impute", **options)
    return read.labelled(treatment="surgery", covariates={"age": "Age, years"})


def test_the_baseline_table_of_a_small_cohort():
    table = small().baseline_table()
    assert list(table) == ["Characteristic", "Statistic", "All", "Surgery", "Without surgery"]
    assert table.to_numpy().tolist() == [
        ["Subjects", "n", "6", "4", "2"],
        ["Age, years", "mean (SD)", "60 (16)", "55 (13)", "80 (NA)"],
        ["Age, years", "median (IQR)", "60 (50 to 70)", "55 (48 to 62)", "80 (80 to 80)"],
        ["Age, years", "missing, n", "1", "0", "1"],
        ["smoker", "yes, n (%)", "3 (50)", "1 (25)", "2 (100)"],
        ["stage", "I, n (%)", "3 (60)", "1 (33)", "2 (100)"],
        ["stage", "II, n (%)", "2 (40)", "2 (67)", "0 (0)"],
        ["stage", "missing, n", "1", "1", "0"],
    ]


def test_case_weights_enter_the_baseline_table_but_not_its_counts():
    column = small(weights="w").baseline_table()["Surgery"]
    assert (column[1][:2], column[2], column[4]) == ("62", "70 (50 to 70)", "1 (12)")


def test_a_covariate_that_changes_has_its_first_value_in_the_baseline_table():
    scenario = msi.simulation.marker_scenario(periods=True)
    first = scenario.frame(200, seed=1).groupby("id")["marker"].first()
    table = scenario.cohort(200, seed=1).baseline_table().set_index(["Characteristic", "Statistic"])
    mean = table.loc[("marker", "mean (SD)"), "All"].split()[0].replace("−", "-")
    assert float(mean) == pytest.approx(first.mean(), abs=5e-3)
