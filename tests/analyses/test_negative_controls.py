"""Other outcomes from the same working models, and those that should show no effect."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import msinterv as msi
from display_examples import new_axes

pytestmark = pytest.mark.filterwarnings("ignore:No events:msinterv.SupportWarning")

CONTROLS = [f"control {at}" for at in range(6)]
ARMS = {"A": msi.Assign("A"), "B": msi.Assign("B")}


def rows_of(n=3000, periods=3):
    """The frail get A, and have more of every event. The drug has no effect on any."""
    rng = np.random.default_rng(0)
    frail = rng.normal(size=n)
    drug = np.where(rng.random(n) < expit(frail), "A", "B")
    rows = pd.DataFrame({"id": range(n), "frail": frail, "drug": drug}).loc[
        np.arange(n).repeat(periods)
    ]
    counts = {name: rng.poisson(0.1 * np.exp(0.5 * rows["frail"])) for name in CONTROLS}
    dies = (rng.random(len(rows)) < 0.05) & (np.tile(range(periods), n) == periods - 1)
    return rows.assign(period=np.tile(range(periods), n), event=dies, **counts)


def result_of(covariates, **options):
    read = {"treatment": "drug", "covariates": covariates, "recurrent": CONTROLS}
    return msi.estimate(msi.Cohort.from_periods(rows_of(), **read), ARMS, [2, 3], **options)


def test_a_confounder_that_is_left_out_shows_in_the_controls():
    adjusted, crude = (
        msi.negative_controls(result_of(each), "A", "B", outcomes=CONTROLS, time=2)
        for each in (["frail"], [])
    )
    assert adjusted.to_frame()["excludes_null"].sum() <= 1
    assert "bias." not in adjusted.plot(new_axes()).get_title("left")
    ax = crude.plot(new_axes())
    assert ax.get_title("left").startswith("6 of 6 intervals exclude the null, against 0.3 by")
    assert [each.get_text() for each in ax.get_yticklabels()] == CONTROLS

    rows = rows_of().query("period < 2")
    had = rows.groupby(["drug", "id"])[CONTROLS].max().gt(0).groupby("drug").mean()
    np.testing.assert_allclose(crude.to_frame()["estimate"], had.loc["A"] / had.loc["B"], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "outcome", "estimand"),
    [
        ({}, CONTROLS[1], "risk"),
        ({"estimand": "rmst"}, CONTROLS[1], "risk"),
        ({"estimand": "mean_count", "outcome": CONTROLS[0]}, CONTROLS[1], "mean_count"),
        ({"estimand": "mean_count", "outcome": CONTROLS[0]}, "event", "risk"),
    ],
)
def test_another_outcome_gets_what_its_own_analysis_would(options, outcome, estimand):
    result = result_of(["frail"], **options)
    other, own = (
        result.for_outcome(outcome),
        result_of(["frail"], estimand=estimand, outcome=outcome),
    )
    pd.testing.assert_frame_equal(other.to_frame(), own.to_frame())
    assert other.influence.fits is result.influence.fits


@pytest.mark.filterwarnings("ignore:.B. is 0 at time 2")
def test_controls_that_are_followed_together_get_what_each_would_alone():
    result = result_of(["frail"], estimand="while_alive", outcome=CONTROLS[0])
    outcomes = [CONTROLS[1], "event", CONTROLS[2]]
    together = msi.negative_controls(result, "A", "B", outcomes=outcomes, time=3).to_frame()
    for outcome, row in zip(outcomes, together.itertuples(), strict=True):
        own = result_of(
            ["frail"], estimand="risk" if outcome == "event" else "while_alive", outcome=outcome
        )
        alone = own.contrast("A", "B", "ratio").to_frame().iloc[-1]
        found = [row.estimate, row.lower, row.upper, row.p_value]
        assert found == pytest.approx(alone[["estimate", "lower", "upper", "p_value"]].tolist())


def test_an_unknown_control_names_the_outcomes_that_there_are():
    with pytest.raises(msi.DataError, match="Did you mean 'control"):
        msi.negative_controls(result_of([]), "A", "B", outcomes=["control 9"])
