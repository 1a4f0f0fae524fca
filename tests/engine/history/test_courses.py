"""Two drugs that are stopped, restarted and switched: from the table to the estimates."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv.simulation import Scenario, two_drug_scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

A, HALF = msi.Assign("A"), msi.ScaleHazard(0.5)
STRATEGIES = {
    "A": A,
    "kept": msi.Sustained(A),
    "B kept": msi.Sustained(msi.Assign("B")),
    "unless": msi.Sustained(A, unless="marker >= 1.5"),
    "stop": msi.Sustained(A, then=msi.Discontinue(between=(0.8, 1.2))),
    "switch": msi.Sustained(A, then=msi.SwitchTo("B", when="marker >= 1", within=0.4)),
    "half": {("A", "none"): HALF, ("B", "none"): HALF},
}
# At time 2, from a million paths of another simulator.
TRUTHS = [0.1952, 0.1453, 0.2267, 0.1563, 0.2059, 0.1716, 0.2022]
ROWS, PERIODS = two_drug_scenario().frame(2000, seed=1), two_drug_scenario(6).frame(1000, seed=1)
COLUMNS = {"treatment": "treatment", "covariates": ["x"], "time_varying": ["marker", "admissions"]}


def cohort_of(rows=ROWS, **options):
    read = msi.Cohort.from_periods if "period" in rows else msi.Cohort.from_intervals
    return read(rows, **COLUMNS | options)


def numbers(cohort, chosen, times, **options):
    return msi.estimate(cohort, chosen, times, **options).to_frame()[["one_step", "se"]].to_numpy()


def test_each_strategy_finds_its_true_risk():
    table = msi.estimate(two_drug_scenario().cohort(12_000, seed=1), STRATEGIES, 2).to_frame()
    assert ((table["estimate"] - TRUTHS).abs() < 3 * table["se"]).all()
    # The standard deviations of a plain implementation, at a third of this size.
    plain = np.array([0.0097, 0.0135, 0.0162, 0.0128, 0.0342, 0.0241, 0.0073]) / np.sqrt(3)
    np.testing.assert_allclose(table["se"], plain, rtol=0.3)


@pytest.mark.parametrize("name", ["kept", "stop", "switch", "half"])
def test_other_report_times_and_strategies_change_nothing(name):
    others = {"late": msi.Sustained(A, then=msi.Discontinue(between=(0.3, 1.9))), "A": A}
    alone = numbers(cohort_of(), {name: STRATEGIES[name]}, 1.7)
    together = numbers(cohort_of(), {name: STRATEGIES[name], **others}, [0.11, 0.9, 1.69, 1.7, 2.4])
    np.testing.assert_allclose(together[3], alone[0], atol=1e-3 * alone[0, 1])


@pytest.mark.parametrize(
    ("strategy", "roles"),
    [
        (A, ["first_treatment"]),
        (msi.Sustained(A), ["first_treatment", "stopping:A", "switching:A->B"]),
        ({("B", "none"): HALF}, ["stopping:B"]),
        (msi.NaturalCourse(), []),
    ],
)
def test_a_move_that_no_strategy_changes_is_not_fitted(strategy, roles):
    fitted = msi.estimate(cohort_of(PERIODS), {"it": strategy}, 4).working_models
    assert [role for role in fitted if not role.startswith("censoring")] == roles


def test_periods_intervals_and_the_spelling_of_labels_give_one_answer():
    chosen = {name: STRATEGIES[name] for name in ("A", "unless", "half")}
    expected = numbers(cohort_of(PERIODS), chosen, [3, 6])
    rows = PERIODS.rename(columns={"period": "start"}).assign(stop=PERIODS["period"] + 1)
    np.testing.assert_allclose(numbers(cohort_of(rows), chosen, [3, 6]), expected)
    coded = PERIODS.assign(treatment=PERIODS["treatment"].map({"none": 9, "A": 2, "B": 1}))
    chosen = {
        "A": msi.Assign(2),
        "unless": msi.Sustained(msi.Assign(2), unless="marker >= 1.5"),
        "half": {(2, 9): HALF, (1, 9): HALF},
    }
    found = numbers(cohort_of(coded.sample(frac=1, random_state=0), untreated=9), chosen, [3, 6])
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("folds", [1, 3])
def test_three_treatments_at_time_zero_in_one_row_a_subject(folds):
    rng, n = np.random.default_rng(3), 9000
    x = rng.integers(2, size=n)
    drug = np.where(x, *(rng.choice(3, n, p=p) for p in ([0.6, 0.3, 0.1], [0.15, 0.35, 0.5])))
    rates = np.array([0.2, 0.4, 0.8])
    end, lost = rng.exponential(size=(2, n)) / [rates[drug] * (1 + 3 * x), 0.2 + 0.3 * x]
    frame = pd.DataFrame({"time": np.minimum(end, lost), "event": end < lost, "x": x})
    labels = np.array(["A", "B", "none"])
    cohort = msi.Cohort.from_frame(
        frame.assign(drug=labels[drug]), treatment="drug", covariates="x"
    )
    found = numbers(cohort, {each: msi.Assign(each) for each in labels.tolist()}, 1, folds=folds)
    truths = 1 - (np.exp(-rates) + np.exp(-4 * rates)) / 2
    assert (np.abs(found[:, 0] - truths) < 3 * found[:, 1]).all()
    assert found[:, 1].max() < 0.015


def test_assign_on_an_indicator_is_treatment_at_time_zero():
    rows = PERIODS.assign(treated=PERIODS["treatment"] == "A")
    chosen = {"assign": msi.Sustained(msi.Assign(True)), "by": msi.Sustained(msi.TreatBy(0))}
    found = numbers(cohort_of(rows, treatment=None), chosen, 5)
    assert abs(found[0, 0] - found[1, 0]) < 0.2 * found[0, 1]


def test_a_case_weight_of_two_counts_a_subject_twice():
    doubled = PERIODS[PERIODS["id"] % 3 == 0]
    copies = pd.concat([PERIODS, doubled.assign(id=doubled["id"] + 10**6)])
    weighted = cohort_of(PERIODS.assign(w=1 + (PERIODS["id"] % 3 == 0)), weights="w")
    chosen = {name: STRATEGIES[name] for name in ("A", "kept", "half")}
    one, other = (numbers(each, chosen, 4)[:, 0] for each in (weighted, cohort_of(copies)))
    np.testing.assert_allclose(one, other, atol=1e-4)


def test_the_exact_grid_has_every_time_or_says_that_it_is_too_large():
    with pytest.raises(msi.DataError, match=r"grid='exact' is too large here: [\d,]+ cells.*GB"):
        msi.estimate(cohort_of(), {"A": A}, 2, grid="exact")
    rows = ROWS[ROWS["id"] < 600]
    rows = rows.assign(start=np.ceil(100 * rows["start"]), stop=np.ceil(100 * rows["stop"]))
    cohort = cohort_of(rows[rows["start"] < rows["stop"]])
    exact, usual = (
        msi.estimate(cohort, {"it": msi.Sustained(A)}, 200, grid=grid) for grid in ("exact", "auto")
    )
    assert (exact.grid.exact, usual.grid.exact) == (True, False)
    assert set(rows["stop"]) <= set(exact.grid.times)
    one, other = exact.to_frame().iloc[0], usual.to_frame().iloc[0]
    assert 0 < abs(one["estimate"] - other["estimate"]) < 0.3 * one["se"]


def without(moves):
    """Everyone's rows up to the first of these moves."""
    before = PERIODS.groupby("id")["treatment"].shift()
    made = pd.Series(list(zip(before, PERIODS["treatment"], strict=True))).isin(moves)
    return cohort_of(PERIODS[~made.groupby(PERIODS["id"].to_numpy()).cummax().to_numpy()])


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        (msi.Assign("C"), "no treatment 'C'. The labels are 'A'.*'B'.*'none'"),
        ({("A", "C"): HALF}, "no treatment 'C'"),
        ({("A", "A"): HALF}, "no move"),
        (msi.Assign("none"), r"0 of 1,000 subjects start on 'none'.*\d+ on 'A'"),
        (msi.NeverTreat(), "0 of 1,000 subjects are untreated.*Assign"),
        (msi.TreatBy(2), r"not which.*Assign\('A'\)"),
        (
            msi.Sustained(A, then=msi.SwitchTo("B", between=(1, 3))),
            r"switching from 'A' to 'B', which 0 of 1,000 subjects make.*stopping 'A' \(\d+\)",
        ),
        (msi.Sustained(A, then=msi.SwitchTo("A", between=(1, 3))), "nobody has another treatment"),
        (msi.Sustained(A, unless="egfr < 30"), "no covariate 'egfr'"),
    ],
)
def test_a_strategy_that_the_data_cannot_show_is_refused_with_the_count(strategy, message):
    with pytest.raises(msi.DataError, match=message):
        msi.estimate(without([("A", "B")]), {"it": strategy}, 4)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"treatment": None, "treated": "treatment"}, "pass it as treatment='treatment'"),
        ({}, {"untreated": "placebo"}, "Name in untreated=.*Its labels are"),
        ({"B": None}, {}, "'treatment' is missing.*fill in \"none\""),
        ({"B": "no"}, {}, "the one label"),
        ({"A": "none", "B": "none"}, {}, "nobody is ever treated"),
        ({}, {"time_varying": ["treatment"]}, "treatment"),
    ],
)
def test_a_column_of_labels_that_cannot_be_read_says_why(change, options, message):
    rows = PERIODS.assign(treatment=PERIODS["treatment"].astype(object).replace(change))
    with pytest.raises(msi.DataError, match=message):
        cohort_of(rows, **options)


def test_a_condition_counts_afresh_from_each_return_to_a_treatment():
    scenario = Scenario(
        {
            ("A", "none"): 0.5,
            ("none", "A"): 0.7,
            "event": lambda treatment: np.where(treatment == "A", 0.02, 0.3),
        },
        first_treatment={"A": 1.0},
        covariates=lambda rng, n: {"marker": np.ones(n)},
        update=lambda n: {"marker": np.zeros(n)},
        periods=5,
    )
    # Everyone stops in period 1, 2 or 3. Whoever restarts has a marker of 0, and so stays on A.
    rule = msi.Discontinue(when="marker == 1", within=3)
    found = numbers(scenario.cohort(20_000, seed=1), {"it": rule}, 5)[0]
    first, off, again = 0.98, 0.0, 0.0
    for stops in (1 / 3, 1 / 2, 1, 1):
        off, again = (first * stops + off * 0.3) * 0.7, (again + off * 0.7) * 0.98
        first *= (1 - stops) * 0.98
    assert abs(found[0] - (1 - off - again)) < 3 * found[1] < 0.04


@pytest.mark.parametrize(
    ("unless", "words"), [("marker < 99", "everyone at time 0"), ("marker > 99", "never holds")]
)
def test_an_excuse_that_makes_no_difference_is_the_only_warning(unless, words):
    cohort = cohort_of(PERIODS).with_history(first="marker", lag="marker")
    result = msi.estimate(cohort, {"it": msi.Sustained(A, unless=unless)}, 3)
    assert [words in str(each) for each in result.warnings] == [True]
