"""Treatment that stops, restarts and switches, against Markov chains and worked cases."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import expit

import msinterv as msi
from msinterv.simulation import Scenario, two_drug_scenario

LABELS = ["none", "A", "B"]
# By the label's position: hazards, or probabilities in a period.
MOVES = np.array([[0, 0.3, 0.1], [0.4, 0, 0.2], [0.25, 0, 0]])
DIE, FIRST = np.array([0.6, 0.05, 0.25]), np.array([0.2, 0.5, 0.3])
NONE, A, B = np.eye(3)
STILL = np.zeros((3, 3))
ON_A = msi.Assign("A")


def scenario(hazards=None, **options):
    """The covariate `clock` is the time of the last visit, or the period."""
    pairs = zip(*MOVES.nonzero(), strict=True)
    usual = {(LABELS[one], LABELS[other]): MOVES[one, other] for one, other in pairs}
    usual["event"] = lambda treatment: np.select([treatment == each for each in LABELS], DIE)
    defaults = {
        "first_treatment": {"A": FIRST[1], "B": FIRST[2]},
        "covariates": lambda rng, n: {"site": rng.integers(2, size=n), "clock": np.zeros(n)},
        "update": lambda time: {"clock": time},
    }
    timing = {} if "periods" in options else {"visits": [1, 1.5], "follow_up": 2}
    return Scenario(usual | (hazards or {}), **defaults | timing | options)


def changed(moves, **entries):
    """With `A_none=0`, that move has the hazard 0."""
    moves = moves.copy()
    for name, value in entries.items():
        moves[tuple(map(LABELS.index, name.split("_")))] = value
    return moves


def alive(moves, time):
    return expm((moves - np.diag(moves.sum(axis=1) + DIE)) * time)


def risk(first, moves=MOVES):
    return 1 - (first @ alive(moves, 2)).sum()


def risk_with_a_change(old, new, low, high):
    """At time 2, if the one change of treatment is uniform from `low` to `high`."""
    survival = quad(lambda u: np.exp(-old @ DIE * u - new @ DIE * (2 - u)), low, high)[0]
    return 1 - survival / (high - low)


def risk_in_periods(first, *later):
    """`later` has the probabilities of the moves in each period after the first."""
    left = first * (1 - DIE)
    for moves in later:
        left = left @ (moves + np.diag(1 - moves.sum(axis=1))) * (1 - DIE)
    return 1 - left.sum()


def shares(*odds):
    return np.array([1, *odds]) / (1 + sum(odds))


def assert_truths(scenario, cases, time=2, n=20_000, known_to=0.0, **options):
    strategies = {str(number): strategy for number, (strategy, _) in enumerate(cases)}
    table = scenario.truth(strategies, time, n=n, **options).to_frame()
    error = abs(table["truth"] - np.ravel([value for _, value in cases]))
    assert table["mc_se"].max() < 0.006
    np.testing.assert_array_less(error, 4 * np.hypot(table["mc_se"], known_to) + 1e-12)


def test_assigned_and_sustained_treatments():
    excused = 1 - (A @ alive(STILL, 1) @ alive(MOVES, 1)).sum()
    cases = [
        (msi.NaturalCourse(), risk(FIRST)),
        (ON_A, risk(A)),
        (msi.Assign("none"), risk(NONE)),
        (msi.Sustained(msi.Assign("B")), risk(B, STILL)),
        (msi.Sustained(msi.Assign("none")), risk(NONE, STILL)),
        (msi.Sustained(ON_A, unless="clock == 1"), excused),
        (msi.Sustained(ON_A, unless="clock == 0"), risk(A)),
        ({("A", "none"): msi.ScaleHazard(3)}, risk(FIRST, changed(MOVES, A_none=1.2))),
        ({("none", "A"): msi.NeverTreat()}, risk(FIRST, changed(MOVES, none_A=0))),
    ]
    assert_truths(scenario(), cases)


def test_planned_changes():
    def then(change):
        return msi.Sustained(ON_A, then=change)

    cases = [
        (then(msi.Discontinue(between=(0.5, 1.5))), risk_with_a_change(A, NONE, 0.5, 1.5)),
        (then(msi.Discontinue(when="clock == 1", within=0.8)), risk_with_a_change(A, NONE, 1, 1.8)),
        (then(msi.SwitchTo("B", when="clock == 0", within=2)), risk_with_a_change(A, B, 0, 2)),
        (then(msi.SwitchTo("B", when="clock == 0")), risk(B, STILL)),
    ]
    assert_truths(scenario(), cases)


def test_a_deadline_that_has_passed_does_not_bind_whoever_restarts():
    others = changed(MOVES, A_none=0, B_none=0)
    stopped = (FIRST @ alive(others, 0.5)).sum() * NONE
    expected = 1 - (stopped @ alive(others, 1.5)).sum()
    assert_truths(scenario(), [(msi.Discontinue(between=(0.5, 0.5)), expected)])


def test_each_group_has_its_own_strategy():
    choice = msi.ByCovariates("site", {0: msi.Sustained(ON_A), 1: msi.Assign("B")})
    assert_truths(scenario(), [(choice, [risk(A, STILL), risk(B)])], n=30_000, by="site")


def test_rules_for_a_first_start_decide_the_first_treatment():
    def doubled(chance):
        return (1 + chance / FIRST[0]) ** 2 - 1

    # If nobody stops, every move from no treatment is a first start.
    no_stop = {"stopping": msi.NeverTreat()}
    kept = changed(MOVES, A_none=0, B_none=0)
    faster = changed(kept, none_A=0.6, none_B=0.2)
    cases = [
        (msi.NeverTreat(), risk(NONE, STILL)),
        ({"treatment": msi.ScaleHazard(2), **no_stop}, risk(shares(*doubled(FIRST[1:])), faster)),
        (
            {"treatment:A": msi.NeverTreat(), **no_stop},
            risk(np.array([0.7, 0, 0.3]), changed(kept, none_A=0)),
        ),
        ({"treatment:A": msi.TreatBy(0), "treatment:B": msi.NeverTreat()}, risk(A)),
    ]
    assert_truths(scenario(), cases)


def test_strategies_in_periods():
    def then(change):
        return msi.Sustained(ON_A, then=change)

    half, all_stop = changed(STILL, A_none=0.5), changed(STILL, A_none=1)
    # On A, 0.4 stay, 0.4 stop and 0.2 switch. Twice the hazard turns odds of 1 into 3, and 1/2
    # into 5/4.
    one, both = changed(MOVES, A_none=0.8 * 3 / 4), MOVES.copy()
    both[1, [0, 2]] = shares(3, 5 / 4)[1:]
    twice = msi.ScaleHazard(2)
    cases = [
        (msi.NaturalCourse(), risk_in_periods(FIRST, MOVES, MOVES)),
        (msi.Assign("B"), risk_in_periods(B, MOVES, MOVES)),
        (msi.NeverTreat(), risk_in_periods(NONE, STILL, STILL)),
        (msi.Sustained(ON_A, unless="clock == 2"), risk_in_periods(A, STILL, MOVES)),
        (msi.Sustained(ON_A, unless="clock == 0"), risk_in_periods(A, MOVES, MOVES)),
        (then(msi.Discontinue(between=(0, 2))), risk_in_periods(A, half, all_stop)),
        (then(msi.Discontinue(when="clock == 0")), risk_in_periods(A, all_stop, STILL)),
        (then(msi.Discontinue(when="clock == 1", within=1)), risk_in_periods(A, half, all_stop)),
        ({("A", "none"): twice}, risk_in_periods(FIRST, one, one)),
        ({("A", "none"): twice, ("A", "B"): twice}, risk_in_periods(FIRST, both, both)),
        ({("none", "A"): "never"}, risk_in_periods(FIRST, *[changed(MOVES, none_A=0)] * 2)),
    ]
    assert_truths(scenario(periods=3), cases, time=3, n=40_000)


def test_a_trigger_is_forgotten_at_a_change_of_treatment():
    strategy = {
        "treatment": msi.Sustained(ON_A),
        ("A", "none"): msi.TreatWhen("clock == 0"),
        ("none", "A"): msi.TreatWhen("clock == 2"),
    }
    stop, restart = changed(STILL, A_none=1), changed(STILL, none_A=1)
    expected = risk_in_periods(A, stop, restart, STILL, STILL)
    assert_truths(scenario(periods=5), [(strategy, expected)], time=5)


@pytest.mark.parametrize("timing", [{"follow_up": 2}, {"periods": 2}])
def test_a_transform_sees_the_first_treatment(timing):
    class Squared(msi.Intervention):
        def transform(self, untreated, times, covariates):
            return untreated**2

    one_drug = Scenario({"event": 0, ("none", "A"): 0.2}, first_treatment={"A": 0.3}, **timing)
    untreated = 0.7 * (0.8 if "periods" in timing else np.exp(-0.4))
    cases = [(Squared(), untreated**2), (msi.ScaleHazard(2), untreated**2)]
    assert_truths(one_drug, cases, estimand="occupation", outcome="untreated", steps=32)


def test_entry_time_is_that_of_the_first_start():
    late = scenario({"event": 0, "event_after_treatment": lambda entry_time: entry_time})
    strategy = {
        "treatment": msi.Sustained(msi.Assign("none")),
        ("none", "A"): msi.TreatUniformly(0.5, 0.5),
        ("A", "B"): msi.TreatUniformly(1, 1),
    }
    assert_truths(late, [(strategy, 1 - np.exp(-0.5 * 1.5))])


def test_a_scenario_in_which_nothing_changes_takes_these_strategies_too():
    plain = Scenario({"treatment": 0.5, "event": DIE[0], "event_after_treatment": DIE[1]})
    stop = msi.Sustained(msi.Assign(True), then=msi.Discontinue(between=(0.5, 1)))
    # Having started is all that this scenario's hazards know of.
    assert_truths(plain, [(msi.Assign(True), risk(A, STILL)), (stop, risk(A, STILL))])


def test_the_two_drug_scenario():
    halved = dict.fromkeys([("A", "none"), ("B", "none")], msi.ScaleHazard(0.5))
    # From a separate simulator, with a million paths.
    cases = [
        (ON_A, 0.1952),
        (msi.Sustained(ON_A), 0.1453),
        (msi.Sustained(msi.Assign("B")), 0.2267),
        (msi.Sustained(ON_A, unless="marker >= 1.5"), 0.1563),
        (msi.Sustained(ON_A, then=msi.Discontinue(between=(0.8, 1.2))), 0.2059),
        (msi.Sustained(ON_A, then=msi.SwitchTo("B", when="marker >= 1", within=0.4)), 0.1716),
        (halved, 0.2022),
        (msi.Assign("B"), 0.2362),
        (msi.NaturalCourse(), 0.2131),
    ]
    assert_truths(two_drug_scenario(), cases, known_to=0.0004)


def test_the_two_drug_scenario_in_periods_is_logistic():
    rows = two_drug_scenario(periods=10).frame(4000)
    assert list(rows) == ["id", "period", "event", "treatment", "x", "marker", "admissions"]
    assert set(rows["admissions"]) == {0, 1, 2, 3}
    now, before, marker = rows["treatment"], rows.groupby("id")["treatment"].shift(), rows["marker"]
    logit = np.log(0.08 / 4) + 0.8 * marker + 0.3 * rows["x"] + 0.2 * rows["admissions"]
    stopping = expit(np.log(0.45 / 4) + 0.5 * marker)
    for residuals in [
        ((now == "A") - expit(0.2 + 0.8 * marker - 0.3 * rows["x"]))[before.isna()],
        ((now == "none") - stopping)[(before == "A") & (now != "B")],
        rows["event"] - expit(logit - 0.3 * (now == "A") - 0.1 * (now == "B")),
    ]:
        assert abs(residuals.mean()) < 4 * residuals.sem()


@pytest.mark.parametrize("options", [{}, {"periods": 4}])
def test_the_rows_and_the_cohort_show_the_moves(options):
    drawn = scenario({"censoring": 0.1}, **options)
    rows, treatments = drawn.frame(6000), drawn.cohort(6000).treatments
    assert treatments.labels.drugs == ("A", "B")
    first = rows.groupby("id")["treatment"].first().value_counts(normalize=True)
    np.testing.assert_allclose(first[LABELS], FIRST, atol=0.025)
    following = rows.groupby("id")["treatment"].shift(-1)
    at_risk = following.notna() if options else rows["stop"] - rows["start"]
    moved = following.notna() & (following != rows["treatment"])
    assert moved.sum() == sum(treatments.counts(after_time_zero=True).values())
    for origin, hazards in zip(LABELS, MOVES, strict=True):
        on = rows["treatment"] == origin
        seen = following[on & moved].value_counts().reindex(LABELS, fill_value=0)
        expected = hazards * at_risk[on].sum()
        assert (abs(seen - expected) <= 4 * expected**0.5).all()


def test_each_cause_serves_after_treatment_unless_it_has_its_own_hazard():
    causes = Scenario(
        {"event:death": 0.3, "event:other": 5, "event_after_treatment:other": 0.2},
        first_treatment={"A": 1, "B": 0},
        model=msi.MultistateModel.competing_risks(["death", "other"]),
        follow_up=2,
    )
    assert_truths(causes, [(msi.Assign("B"), 0.6 * (1 - np.exp(-1)))], outcome="death")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hazards": {("A", "C"): 1}}, "no treatment 'C'. The labels are 'A'"),
        ({"hazards": {("A", "A"): 1}}, "is no move"),
        ({"hazards": {("a", "b"): 1}}, "given twice"),
        ({"hazards": {("A", "B"): -1}}, "'A -> B' is -1"),
        ({"hazards": {("A", "B"): 0.7}, "periods": 3}, "A -> none . A -> B is 1.1 in period 1"),
        ({"first_treatment": None}, "declare them in first_treatment="),
        ({"first_treatment": ["A", "B"]}, "must be a dict"),
        ({"first_treatment": {"A": 0.7, "B": 0.6}}, "is 1.3. These probabilities must add up"),
        ({"first_treatment": {"A": lambda sight: 1, "B": 0}}, "'sight'"),
        ({"first_treatment": {"A": 0.5, "none": 0.5}}, "Leave it out"),
        ({"first_treatment": {"A": 0.5, "a": 0.5}}, "already taken"),
        ({"covariates": lambda rng, n: {"treatment": np.ones(n)}}, "already taken"),
        ({"update": lambda treatment: {"treatment": treatment}}, "update= returns 'treatment'"),
    ],
)
def test_a_mistake_in_the_scenario_gets_a_clear_error(options, message):
    with pytest.raises(msi.DataError, match=message):
        scenario(**options).frame(50)


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        (msi.Assign("C"), "no treatment 'C'"),
        (msi.TreatBy(1), "says when treatment starts, but not which"),
        (dict.fromkeys([("A", "B"), ("B", "A")], msi.TreatWhen("site == 1")), "back and forth"),
    ],
)
def test_a_mistake_in_the_strategy_gets_a_clear_error(strategy, message):
    with pytest.raises(msi.DataError, match=message):
        scenario().truth({"wrong": strategy}, 2, n=1000)
