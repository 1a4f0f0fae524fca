"""Conditions mean what they would in the user's own frame, and look at one row at a time."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from analysis_examples import estimate

RNG = np.random.default_rng(0)
N = 60
FRAME = pd.DataFrame(
    {
        "L": RNG.normal(size=N).round(1),
        "age": RNG.integers(40, 80, N),
        "hi": RNG.random(N) < 0.5,
        "flag": RNG.integers(2, size=N),
        "st": RNG.choice(["low", "mid", "high"], N),
        **{name: RNG.normal(size=N) for name in ("inf", "cd4.sqrt", "µg", "a & b")},
    }
)
FOLLOW_UP = {"time": 2.0, "event": np.arange(N) % 2, "treatment_time": [1.0, np.nan, 0.5] * 20}
COHORT = msi.Cohort.from_frame(FRAME.assign(**FOLLOW_UP), covariates=list(FRAME))
L, AGE, HI, FLAG, ST = (FRAME[name].to_numpy() for name in ("L", "age", "hi", "flag", "st"))


def met(condition, now=COHORT.covariates):
    return msi.TreatWhen(condition).trigger(now)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("hi == 1 or age > 65", HI | (AGE > 65)),
        ("hi == True", HI),
        ("not hi", ~HI),
        ("~hi & flag", ~HI & (FLAG == 1)),
        ("not flag", FLAG == 0),
        ("flag", FLAG == 1),
        ("flag == True", FLAG == 1),
        ("hi + (age > 65) >= 2", HI & (AGE > 65)),
        (lambda now: now["hi"] == 1, HI),
        (lambda now: ~now.hi & (now.st != "low"), ~HI & (ST != "low")),
        ("st in ['mid', 'high']", ST != "low"),
        ("st not in ('mid',)", ST != "mid"),
        ("'mid' == st", ST == "mid"),
        ("inf > 0", FRAME["inf"] > 0),
        ("cd4.sqrt > 0", FRAME["cd4.sqrt"] > 0),
        ("cd4.sqrt.abs() > 1", FRAME["cd4.sqrt"].abs() > 1),
        ("µg > 0 and `µg` < 1", FRAME["µg"].between(0, 1)),
        ("`a & b` > 0", FRAME["a & b"] > 0),
    ],
)
def test_a_condition_sees_the_users_own_types_and_names(condition, expected):
    np.testing.assert_array_equal(met(condition), expected)


@pytest.mark.parametrize(
    "text",
    [
        "L > 0 & age < 60 | L < -1",
        "-1 < L <= 0.5",
        " (age - 40) ** 2 / 100 % 3 > 1",
        "abs(L) > 1 and log(age) < 4.2",
        "L.between(-0.5, 0.5, inclusive='neither')",
        "L.abs().round(0) == 1",
        "age.isin([50, 51, 52, 60])",
        "age == [50, 51, 52, 60]",
        "st != ['low', 'mid']",
        "st.str.startswith('h') | st.str.upper().str.contains('LO')",
        "st.str[0] == 'm'",
        "L.notna() and not (L.clip(0, 1) == 0)",
    ],
)
def test_text_that_acts_on_each_row_means_what_it_does_in_pandas(text):
    np.testing.assert_array_equal(met(text), FRAME.eval(text.strip(), engine="python"))


PLACES = {
    "start": lambda condition: msi.TreatWhen(condition, within=1),
    "unless": lambda condition: msi.Sustained(msi.TreatBy(1, last=1), unless=condition),
    "stop": lambda condition: msi.Sustained("never", then=msi.Discontinue(when=condition)),
    "switch": lambda condition: {"stopping": msi.SwitchTo("none", when=condition)},
    "nested": lambda condition: msi.ByCovariates(
        "hi", {True: msi.TreatWhen(condition, 1), False: msi.NeverTreat()}
    ),
}


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("st in ['Mid', 'high']", "no level 'Mid'. Did you mean 'mid'"),
        ("st != 'hgih'", "no level 'hgih'"),
        (lambda now: now["st"] == "Mid", "no level 'Mid'"),
        (lambda now: now.st.isin(["Mid"]), "no level 'Mid'"),
        ("hi == 'TRUE'", "'hi' holds True and False"),
        ("age == '65'", "'age' holds numbers"),
        ("L > L.quantile(0.8)", "each row's own values, and .quantile is not"),
        ("L.diff() > 0.5", "each row's own values, and .diff is not"),
        ("L.isin(age)", "where fixed values should"),
        ("L > L[0]", "not something that a condition's text can hold"),
        (lambda now: now.L.quantile(0.8) < now.L, "changes with the other rows"),
        (lambda now: now.L.diff() > 0.5, "changes with the other rows"),
        (lambda now: now.L.rank(pct=True) > 0.99, "changes with the other rows"),
    ],
)
def test_every_place_refuses_an_unknown_level_and_a_look_at_other_rows(place, condition, message):
    with pytest.raises(msi.DataError, match=message):
        estimate(COHORT, {"it": place(condition)}, [1])


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda at: at.st == "Mid", "no level 'Mid'"),
        (lambda at: at.L.diff() > 0, "changes with the other rows"),
        (lambda at: at.aeg > 60, "no covariate 'aeg'"),
    ],
)
def test_so_does_the_rule_of_by_covariates(rule, message):
    choices = {True: msi.NeverTreat(), False: msi.NaturalCourse()}
    with pytest.raises(msi.DataError, match=message):
        estimate(COHORT, {"it": msi.ByCovariates(rule, choices)}, [1])


def test_the_rule_of_by_covariates_sees_true_and_false_as_such():
    never, natural = msi.NeverTreat(), msi.NaturalCourse()
    strategy = msi.ByCovariates(lambda at: at.hi == 1, {True: never, False: natural})
    np.testing.assert_array_equal(strategy.leaves_alone(COHORT.covariates), ~HI)


@pytest.mark.parametrize(
    ("condition", "name"),
    [("agee > 1", "agee"), ("cd4.sqr > 1", "cd4.sqr"), (lambda now: now.agee > 1, "agee")],
)
def test_an_unknown_column_is_named(condition, name):
    with pytest.raises(msi.DataError, match=f"no covariate '{name}'. Did you mean"):
        met(condition)


@pytest.mark.parametrize(
    "call", ["L.to_csv({!r})", "L.values.tofile({!r})", "L.agg('to_csv', 0, {!r})"]
)
def test_a_method_that_is_not_row_wise_never_runs(call, tmp_path):
    with pytest.raises(msi.DataError, match="each row's own values"):
        met(call.format(str(tmp_path / "written")))
    assert not any(tmp_path.iterdir())


def test_a_block_of_rows_may_lack_a_level():
    block = pd.DataFrame({"st": pd.Categorical(["low", "high"])}, index=[7, 3])
    np.testing.assert_array_equal(met("st in ['mid', 'high'] or st == 'mid'", block), [False, True])
