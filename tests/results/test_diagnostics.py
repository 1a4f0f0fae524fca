"""Diagnostics and truncation, on a cohort whose weights can be worked out."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")

STRATIFIED = msi.get_learner("nelson_aalen", strata=["old"])
INTERVENTIONS = {"never": msi.NeverTreat(), "early": msi.TreatFromStart(1)}


def cohort():
    """20 young of whom 4 are treated at time 1, and 20 old of whom 15 are.

    Of the 16 untreated young, 8 are censored at time 2. At time 3, 2 untreated young, 3 untreated
    old and 5 treated old die. The rest are followed to time 4.
    """
    rows = [
        (4, 0, 1, 0, 4),
        (2, 0, np.nan, 0, 8),
        (3, 1, np.nan, 0, 2),
        (4, 0, np.nan, 0, 6),
        (3, 1, 1, 1, 5),
        (4, 0, 1, 1, 10),
        (3, 1, np.nan, 1, 3),
        (4, 0, np.nan, 1, 2),
    ]
    frame = pd.DataFrame(rows, columns=["time", "event", "treatment_time", "old", "count"])
    frame = frame.loc[frame.index.repeat(frame["count"])].assign(id=range(100, 140))
    return msi.Cohort.from_frame(frame, covariates=["old"], id="id")


@pytest.fixture(scope="module")
def diagnostics():
    return msi.estimate(cohort(), INTERVENTIONS, [1, 3], learners=STRATIFIED).diagnostics()


def test_the_weights_are_one_over_the_chance_of_following(diagnostics):
    support = diagnostics.support.set_index(["intervention", "time"])
    # Never: 16 young with weight 5/4, who become 8 with weight 5/2; and 5 old with weight 4.
    # Early: 4 young with weight 5, and 15 old with weight 4/3.
    assert support["at_risk"].tolist() == [21, 13, 19, 19]
    np.testing.assert_allclose(support["largest_weight"], [4, 4, 5, 5])
    np.testing.assert_allclose(support["mean_weight"], 1)
    squares = np.array([25 + 80, 50 + 80, 100 + 80 / 3, 100 + 80 / 3])
    np.testing.assert_allclose(support["effective_n"], 40**2 / squares)
    np.testing.assert_allclose(support["lowest_censoring_survival"], [1, 0.5, 1, 1])


def test_adherence_is_the_chance_of_treatment_in_the_window(diagnostics):
    (row,) = diagnostics.adherence.to_dict("records")
    assert (row["intervention"], row["min"], row["max"]) == ("early", pytest.approx(0.2), 0.75)


def test_the_right_weights_balance_a_covariate_and_others_do_not(diagnostics):
    np.testing.assert_allclose(diagnostics.balance["standardised_difference"], 0, atol=1e-12)
    crude = msi.estimate(cohort(), INTERVENTIONS, [1], learners="nelson_aalen").diagnostics()
    expected = (np.array([5 / 21, 15 / 19]) - 0.5) / 0.5
    np.testing.assert_allclose(crude.balance["standardised_difference"], expected)


def test_the_most_influential_are_the_old_who_survive_untreated(diagnostics):
    top = diagnostics.influential.query("intervention == 'never' and time == 3")
    assert top["id"].tolist()[:2] == [138, 139]
    # Their value is 3/5 + 4·(0 - 3/5), and the estimate is the mean of 1/4 and 3/5.
    assert top["shift"].iloc[0] == pytest.approx((0.6 - 2.4 - 0.425) / 40)


def test_a_saturated_model_expects_the_events_that_it_sees(diagnostics):
    models = diagnostics.working_models.set_index("role")
    assert models["events"].tolist() == [19, 5, 16, 5, 14]
    assert models["observed"].tolist() == [19, 5, 8, 5, 0]
    assert models["converged"].all()
    np.testing.assert_allclose(models["expected"], models["observed"], atol=1e-9)
    treatment = diagnostics.calibration.query("role == 'treatment'")
    np.testing.assert_allclose(treatment[["observed", "expected"]], [[4, 4], [15, 15]])


def test_subgroups_get_diagnostics_of_their_own():
    result = msi.estimate(cohort(), INTERVENTIONS, [3], learners=STRATIFIED, by="old")
    support = result.diagnostics().support
    assert support[["group", "at_risk"]].values.tolist() == [[0, 8], [1, 5], [0, 4], [1, 15]]


def test_truncation_is_off_by_default_and_counts_whom_it_touches():
    options = {"interventions": {"never": "never"}, "times": [3], "learners": STRATIFIED}
    full = msi.estimate(cohort(), **options)
    with pytest.warns(msi.SupportWarning, match=r"weights of 5 subject\(s\) were truncated at 3"):
        truncated = msi.estimate(cohort(), **options, max_weight=3)
    assert full.diagnostics().support["truncated"].tolist() == [0]
    assert truncated.diagnostics().support["truncated"].tolist() == [5]
    before, after = (each.influence_values("never")[3] for each in (full, truncated))
    assert before.iloc[:35].equals(after.iloc[:35])
    np.testing.assert_allclose(after.iloc[35:], 0.6 + 3 * (np.array([1, 1, 1, 0, 0]) - 0.6))
