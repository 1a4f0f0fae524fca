"""The marginal hazard ratio, against Cox's model, closed forms and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from scipy import integrate, optimize

import msinterv as msi
from msinterv.inference.hazard_ratio import _slopes, _solved
from msinterv.results.e_value import e_values

ARMS = {"A": msi.Assign("A"), "B": msi.Assign("B")}


def trial(n, first, second, other=np.inf):
    """Equal arms, whose event times are these functions of a unit exponential. Nobody is lost."""
    rng = np.random.default_rng(n)
    drug, draws = np.arange(n) % 2, rng.exponential(size=(2, n))
    time, competing = np.where(drug, first(draws[0]), second(draws[0])), other * draws[1]
    event = np.select([np.minimum(time, competing) > 2, time < competing], [0, 1], 2)
    time = np.minimum(np.minimum(time, competing), 2)
    return pd.DataFrame({"time": time, "event": event, "on_a": drug})


def result_of(frame, labelled=True, **options):
    if not labelled:
        cohort = msi.Cohort.from_frame(frame, treated="on_a")
        return msi.estimate(cohort, {"A": msi.TreatAt(0), "B": "never"}, [1, 2], **options)
    drugs = frame.assign(drug=np.where(frame["on_a"], "A", "B"))
    return msi.estimate(msi.Cohort.from_frame(drugs, treatment="drug"), ARMS, [1, 2], **options)


def cox(frame, time):
    own = frame.assign(event=(frame["event"] == 1) & (frame["time"] <= time))
    fit = CoxPHFitter().fit(own.assign(time=own["time"].clip(upper=time)), "time", "event")
    return fit.hazard_ratios_["on_a"], fit.standard_errors_["on_a"]


@pytest.mark.parametrize("labelled", [True, False], ids=["rows", "recursion"])
@pytest.mark.parametrize("other", [np.inf, 3.0], ids=["one cause", "competing"])
def test_in_a_randomised_trial_it_is_coxs(labelled, other):
    frame = trial(3000, lambda u: u / 0.3, lambda u: u / 0.5, other)
    table = result_of(frame, labelled, outcome=1).contrast("A", "B").hazard_ratio().to_frame()
    for row in table.itertuples():
        ratio, error = cox(frame, row.time)
        assert row.estimate == pytest.approx(ratio, rel=0.01)
        assert np.log(row.upper / row.lower) / 2 / 1.96 == pytest.approx(error, rel=0.05)


@pytest.mark.filterwarnings("ignore::msinterv.WorkingModelWarning")
def test_survival_gives_the_ratio_of_the_risk_and_so_does_a_first_event():
    frame = trial(1000, lambda u: u / 0.3, lambda u: u / 0.5, 3.0)
    any_cause = result_of(frame.assign(event=frame["event"] > 0)).contrast("A", "B")
    survival = result_of(frame, estimand="survival").contrast("A", "B", "ratio")
    for method in ("hazard_ratio", "e_value"):
        one, other = (getattr(each, method)().to_frame() for each in (survival, any_cause))
        np.testing.assert_allclose(one["estimate"], other["estimate"], rtol=2e-3)

    rows = frame.assign(id=frame.index, start=0.0, stop=frame["time"], fell=frame["event"] == 1)
    later = rows[rows["fell"]].assign(start=rows["time"], stop=2.0, event=2, fell=True)
    rows = pd.concat([rows, later]).assign(event=lambda each: each["event"] == 2)
    cohort = msi.Cohort.from_intervals(rows, treatment="on_a", recurrent="fell")
    result = msi.estimate(cohort, {"A": msi.Assign(1), "B": msi.Assign(0)}, 2, outcome="fell")
    found = result.contrast("A", "B").hazard_ratio().to_frame()["estimate"][0]
    assert found == pytest.approx(cox(frame, 2)[0], rel=0.01)


def test_curves_that_cross_are_named_and_the_ratio_is_still_the_trials():
    frame = trial(6000, lambda u: np.sqrt(u / 0.5), lambda u: u / 0.5)
    with pytest.warns(msi.SupportWarning, match="cross between time 0.* and time 1"):
        row = result_of(frame).contrast("A", "B").hazard_ratio().to_frame().iloc[-1]

    def score(theta):
        def term(t):
            first, second = np.exp(-0.5 * t**2), np.exp(-0.5 * t)
            return first * second * (t - theta * 0.5) / (second + theta * first)

        return integrate.quad(term, 0, 2)[0]

    assert abs(row["estimate"] - optimize.brentq(score, 0.1, 10)) < 3 * row["se"] < 0.2


def test_its_slopes_are_numerical_derivatives():
    increments = np.random.default_rng(0).uniform(0.01, 0.06, (4, 6))
    risks = np.vstack([increments[:2], increments[:2] + increments[2:]]).cumsum(axis=1)
    nudges = 1e-6 * np.eye(risks.size).reshape(-1, *risks.shape)
    numerical = [np.log(_solved(risks + each) / _solved(risks - each)) / 2e-6 for each in nudges]
    np.testing.assert_allclose(_slopes(risks, _solved(risks)).ravel(), numerical, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*event:msinterv.SupportWarning")
def test_what_has_no_hazard_ratio_says_why():
    frame = trial(400, lambda u: 1.2 + u, lambda u: u)
    with pytest.warns(msi.SupportWarning, match="By time 1.* no events"):
        table = result_of(frame).contrast("A", "B").hazard_ratio().to_frame()
    assert table["estimate"].isna().tolist() == [True, False]
    with pytest.raises(msi.DataError, match="needs the risk of an event"):
        result_of(frame, estimand="rmst").contrast("A", "B").hazard_ratio()
    with pytest.raises(msi.DataError, match="not its landmark"):
        result_of(frame).given_survival(1).contrast("A", "B").hazard_ratio()


@pytest.mark.parametrize(
    ("ratio", "expected"),
    [
        ((3.9, 1.8, 8.7), (7.26, 3.0)),
        ((1 / 3.9, 1 / 8.7, 1 / 1.8), (7.26, 3.0)),
        ((1.2, 0.9, 1.6), (1.69, 1.0)),
    ],
)
def test_e_values_are_those_of_vanderweele_and_ding(ratio, expected):
    np.testing.assert_allclose(e_values(*map(np.array, ratio)), expected, atol=0.005)


def test_the_e_value_of_a_difference_is_that_of_its_ratio():
    result = result_of(trial(1000, lambda u: u / 0.2, lambda u: u / 0.5))
    ratio, found = (
        result.contrast("B", "A", "ratio").to_frame(),
        result.contrast("A", "B").e_value(),
    )
    for ours, theirs in (("estimate", "estimate"), ("limit", "lower")):
        expected = ratio[theirs] + np.sqrt(ratio[theirs] * (ratio[theirs] - 1))
        np.testing.assert_allclose(found.to_frame()[ours], expected, rtol=1e-4)
    assert "E-values for the ratio of risk" in repr(found)
