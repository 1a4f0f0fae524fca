import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binomtest

import msinterv as msi
import uncensored
from display_examples import analysis, drawn, frame, new_axes

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")
NATURAL = {"natural": msi.NaturalCourse()}
DATA = uncensored.frame().assign(event=lambda table: 1 + table.index % 2)
LATER = DATA[DATA["time"] > 0.7]
END, START, FIRST = LATER["time"], LATER["treatment_time"], LATER["event"] == 1


def natural(data=DATA, **options):
    return msi.estimate(
        msi.Cohort.from_frame(data, covariates=["x"], censored=0), NATURAL, [0.5, 2], **options
    )


@pytest.mark.parametrize(
    ("estimand", "outcome", "own"),
    [
        ("risk", 1, (END <= 2) & FIRST),
        ("survival", None, END > 2),
        ("rmst", None, END.clip(upper=2) - 0.7),
        ("time_lost", 1, (2 - END).clip(lower=0) * FIRST),
        ("occupation", "treated", (START <= 2) & (END > 2)),
        ("reached", "treated", (START > 0.7) & (START <= 2)),
    ],
)
def test_without_censoring_it_is_the_survivors_plain_mean(estimand, outcome, own):
    row = natural(estimand=estimand, outcome=outcome).given_survival(to=0.7).to_frame().iloc[0]
    assert row["time"] == 2
    assert row["estimate"] == pytest.approx(own.mean(), abs=1e-9)
    correction = np.sqrt(len(DATA) / (len(DATA) - 1))
    assert row["se"] == pytest.approx(own.std(ddof=0) / np.sqrt(own.size) * correction, rel=1e-7)


@pytest.mark.parametrize("events", [0, 3, 20])
def test_the_interval_is_wilsons_among_the_survivors(events):
    time = np.r_[np.full(50, 0.2), np.full(events, 1.0), np.full(30 - events, 3.0)]
    data = pd.DataFrame({"time": time, "event": 1, "treatment_time": np.nan, "x": 0.0})
    row = natural(data).given_survival(to=0.2).to_frame().iloc[-1]
    assert_allclose(
        [row["lower"], row["upper"]],
        binomtest(events, 30).proportion_ci(method="wilson"),
        atol=1e-6,
    )


@pytest.mark.parametrize("options", [{"by": "sex"}, {"folds": 2}])
def test_its_errors_are_the_delta_methods_on_the_influence_values(options):
    result, data = analysis(**options), frame()
    later = result.given_survival(to=1).contrast("early", "never").to_frame()
    for row in later.to_dict("records"):
        members = (data["sex"] == row.get("group", data["sex"])).to_numpy()
        risks, errors = [], []
        for name in ("early", "never"):
            _, one, two = result.influence_values(name).to_numpy()[members].T
            risks.append(1 - (1 - two.mean()) / (1 - one.mean()))
            errors.append((two - (1 - risks[-1]) * one) / (1 - one.mean()))
        assert row["estimate"] == pytest.approx(risks[0] - risks[1])
        assert row["se"] == pytest.approx(
            np.std(errors[0] - errors[1], ddof=1) / np.sqrt(members.sum())
        )


def test_imputations_are_pooled_by_rubins_rules():
    data = frame(200).assign(age=lambda table: table["age"].mask(table.index % 3 == 0))
    cohort = msi.Cohort.from_frame(data, covariates=["age"], missing="impute")
    result = msi.estimate(cohort, {"never": msi.NeverTreat()}, [2], imputations=3)
    own = pd.concat([each.given_survival(to=0.5).to_frame() for each in result.imputations])
    row = result.given_survival(to=0.5).to_frame().iloc[0]
    assert row["estimate"] == pytest.approx(own["estimate"].mean())
    assert row["se"] ** 2 == pytest.approx((own["se"] ** 2).mean() + 4 / 3 * own["estimate"].var())


def test_a_plug_in_gets_the_bootstrap_of_its_conditional_risk():
    cohort = msi.Cohort.from_frame(frame(200))
    result = msi.estimate(cohort, {"exact": msi.TreatAt(0.3)}, [1, 2], bootstrap=5)
    one, two = result.influence.resamples[:, 0, 0].T
    se = result.given_survival(to=1).to_frame()["se"].item()
    assert se == pytest.approx(np.std((two - one) / (1 - one), ddof=1))


def test_the_curve_starts_at_the_landmark_and_ends_at_the_tables_estimate():
    later = analysis().given_survival(to=0.8)
    ax = later.plot(new_axes())
    for line, end in zip(drawn(ax, "estimate"), later.to_frame()["estimate"][1::2], strict=True):
        assert_allclose(line.get_xydata()[[0, -1]], [[0.8, 0], [2, end]], atol=1e-12)
    assert "its own survivors" in " ".join(repr(later.contrast("early", "never")).split())


@pytest.mark.parametrize("landmark", [2, -1, np.nan, "soon"])
def test_a_landmark_must_come_before_the_last_time(landmark):
    with pytest.raises(msi.DataError, match=r"before the last report time|must be a number"):
        analysis().given_survival(to=landmark)


def test_a_mean_time_is_the_same_in_blocks_of_any_size(monkeypatch):
    def later():
        return natural(estimand="rmst", grid=5).given_survival(0.7).to_frame().select_dtypes(float)

    whole = later()
    monkeypatch.setattr("msinterv.engine.blocks._LEAST_BLOCK", 1)
    monkeypatch.setattr("msinterv.engine.blocks._CURVES_IN_LEDGERS", 1)
    # It joins a mean time to a probability, which has fewer accounts.
    for elements in range(2000, 3000, 200):
        monkeypatch.setattr("msinterv.engine.blocks._BLOCK_ELEMENTS", (elements, elements))
        assert_allclose(later(), whole, rtol=1e-6)


def test_a_landmark_that_nobody_survives_is_refused():
    data = pd.DataFrame({"time": [0.1, 0.2, 0.3, 3, 3], "event": 1, "x": [0, 0, 0, 1, 1]})
    with pytest.raises(msi.DataError, match="is 0 in a subgroup"):
        natural(data.assign(treatment_time=np.nan), by="x").given_survival(to=1)
