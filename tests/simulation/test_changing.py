"""Scenarios with changing covariates, against Markov chains that are solved exactly."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.special import expit

import msinterv as msi
from msinterv.simulation import Scenario, marker_scenario

# A subject is "well" or "ill". Each pair is a hazard in those two stages.
TREAT, LOSS, STOP, RESTART, VISIT = np.array([[0.2, 1.6], [0.1, 2], [1, 0.3], [0.2, 1], [2, 3]])
DIE, OTHER = np.array([[0.1, 1.0], [0.05, 0.2]]), np.array([0.1, 0.2])  # DIE: off and on treatment
ILL_NEXT = np.array([[0.4, 0.9], [0.1, 0.4]])  # after a visit, off and on treatment
START = np.array([0.7, 0.3])
ALL = np.ones(2)


def chain(scale=1.0, **options):
    """With `scale`, the hazards are small enough to serve as probabilities."""

    def by_stage(pair):
        return lambda stage: scale * pair[(stage == "ill") * 1]

    def die(stage, treated):
        return scale * DIE[treated.astype(int), (stage == "ill") * 1]

    def update(rng, n, stage, treated):
        ill = rng.random(n) < ILL_NEXT[treated.astype(int), (stage == "ill") * 1]
        return {"stage": np.where(ill, "ill", "well")}

    def covariates(rng, n):
        stage = pd.Categorical.from_codes((rng.random(n) < START[1]) * 1, ["well", "ill"])
        return {"stage": stage, "site": rng.integers(2, size=n)}

    hazards = {"treatment": TREAT, "censoring": LOSS, "stopping": STOP, "restarting": RESTART}
    hazards |= {"event:other": OTHER, "event_after_treatment:other": OTHER}
    hazards = {role: by_stage(pair) for role, pair in hazards.items()}
    hazards |= {"event:death": die, "event_after_treatment:death": die}
    return Scenario(
        hazards,
        model=msi.MultistateModel.competing_risks(["death", "other"]),
        covariates=covariates,
        update=update,
        **(options or {"visits": by_stage(VISIT), "follow_up": 3}),
    )


VISITS, PERIODS = chain(), chain(0.25, periods=6)


def moves(on):
    return np.column_stack([1 - ILL_NEXT[on], ILL_NEXT[on]])


def generator(treat, stop=STOP):
    """Over both stages when untreated, on and off treatment; then death, and the other cause."""
    rates = np.zeros((8, 8))
    for block, (on, to, switch) in enumerate([(0, 1, treat), (1, 2, stop), (0, 1, RESTART)]):
        own = slice(2 * block, 2 * block + 2)
        rates[own, own] = VISIT[:, None] * moves(on)
        rates[own, 2 * to : 2 * to + 2] = np.diag(switch * ALL)
        rates[own, 6], rates[own, 7] = DIE[on], OTHER
    return rates - np.diag(rates.sum(axis=1))


def occupation(treat, start=START, stop=STOP, until=2.0):
    """The states' probabilities, and then the time alive, under the treatment hazard `treat(t)`."""

    untreated = generator(0, stop)

    def slope(time, state):
        starting = state[:2] * treat(time)
        return [*(state[:8] @ untreated + [*-starting, *starting, 0, 0, 0, 0]), state[:6].sum()]

    state = np.append(start, np.zeros(7))
    return solve_ivp(slope, (0, until), state, "LSODA", rtol=1e-6, atol=1e-8, max_step=0.1).y[:, -1]


def risk(treat, **options):
    return occupation(treat, **options)[6]


def uniform(low, high, before=0):
    return lambda t: before if t < low else 1 / max(high - t, 1e-6)


def seen_hazard(start):
    """Among those who are untreated, alive and uncensored."""
    among = generator(TREAT)[:2, :2] - np.diag(LOSS)
    return lambda t: (left := start @ expm(among * t)) @ TREAT / left.sum()


def assert_close(truth, expected, most=0.008):
    table = truth.to_frame()
    assert table["mc_se"].max() < most
    np.testing.assert_array_less(abs(table["truth"] - expected), 4 * table["mc_se"] + 1e-12)


def truth(scenario, strategies, times=2, n=20_000, **options):
    named = {str(number): each for number, each in enumerate(strategies)}
    return scenario.truth(named, times, n=n, **{"outcome": "death", **options})


class Rising(msi.Rule):
    def hazard(self, observed, times, now):
        return observed * times**2 + (now["stage"] == "ill")


class Receding(msi.Rule):
    def hazard(self, observed, times, now):
        return 0 * observed

    def deadline(self, times, now):
        return times + 0.5


@attrs.frozen
class Cubed(msi.ScaleHazard):
    """A transform of its own, which the inherited `hazard` does not describe."""

    def transform(self, untreated, times, covariates):
        return untreated**3


def test_rules_in_continuous_time():
    cases = [
        (msi.NeverTreat(), risk(lambda t: 0)),
        (msi.NaturalCourse(), risk(lambda t: TREAT)),
        (msi.ScaleHazard(3), risk(lambda t: 3 * TREAT)),
        (msi.DelayUntil(1), risk(lambda t: TREAT * (t > 1))),
        (msi.StopAfter(0.3), risk(lambda t: TREAT * (t < 0.3))),
        (msi.TreatUniformly(0.5, 1.5), risk(uniform(0.5, 1.5))),
        (msi.TreatBy(1, last=0.4), risk(uniform(0.6, 1, TREAT))),
        (msi.TreatBy(0.5), risk(uniform(0.5, 0.5, TREAT))),
        (msi.TreatWhen("stage == 'ill'"), risk(lambda t: np.array([0, 1e6]))),
        (msi.Sustained(msi.NaturalCourse()), risk(lambda t: TREAT, stop=0)),
        (Rising(), risk(lambda t: TREAT * t**2 + [0, 1])),
        (Receding(), risk(lambda t: 2)),
    ]
    strategies, expected = zip(*cases, strict=True)
    assert_close(truth(VISITS, strategies, n=12_000), expected)


def test_a_grace_period_runs_on_after_the_condition_ends():
    waiting = generator(0)

    def after_trigger(left):
        """The risk for someone who has just become ill, and starts uniformly within 1."""
        switch = np.eye(8)[[2, 3, 2, 3, 4, 5, 6, 7]]
        treated = quad(
            lambda u: (expm(waiting * u) @ switch @ expm(waiting * (left - u)))[1, 6],
            0,
            min(left, 1),
        )[0]
        return treated + max(1 - left, 0) * expm(waiting * left)[1, 6]

    well = quad(
        lambda t: np.exp(waiting[0, 0] * t) * (DIE[0, 0] + waiting[0, 1] * after_trigger(2 - t)),
        0,
        2,
        points=[1],
    )[0]
    found = truth(VISITS, [msi.TreatWhen("stage == 'ill'", within=1)], by="stage")
    assert_close(found, [after_trigger(2), well])


def test_a_transform_acts_on_the_hazard_that_is_seen_given_time_0():
    def in_window(start):
        times = np.linspace(0.3, 1.8, 301)
        hazard = np.array([seen_hazard(start)(t) for t in times])
        ahead = np.cumsum((hazard[1:] + hazard[:-1])[::-1])[::-1] * (times[1] - times[0]) / 2
        ahead = np.append(ahead, 0)
        return lambda t: (
            (t > 0.3)
            * (np.interp(t, times, hazard) / max(-np.expm1(-np.interp(t, times, ahead)), 1e-6))
        )

    expected = [
        [risk(in_window(start), start=start) for start in np.eye(2)[::-1]],
        [risk(lambda t, s=start: 3 * seen_hazard(s)(t), start=start) for start in np.eye(2)[::-1]],
    ]
    found = truth(VISITS, [msi.TreatInWindow(1.05, 0.75), Cubed(1)], by="stage", steps=32)
    assert_close(found, np.ravel(expected))


def test_each_part_of_a_choice_is_sustained_or_not():
    at_once = msi.TreatUniformly(0, 0)
    choice = msi.ByCovariates("site", {0: msi.Sustained(at_once), 1: msi.TreatAt(0)})
    kept, free = (risk(lambda t: 1e6, stop=stop) for stop in (0, STOP))
    found = truth(VISITS, [choice, msi.Sustained(choice)], by="site", n=15_000, steps=4)
    assert_close(found, [kept, free, kept, kept])


@pytest.mark.parametrize(
    ("estimand", "outcome", "states"),
    [("risk", "other", [7]), ("rmst", None, [8]), ("occupation", "treated", [2, 3, 4, 5])],
)
def test_other_estimands(estimand, outcome, states):
    expected = [occupation(lambda t: 2 * TREAT, until=t)[states].sum() for t in (1, 3)]
    found = truth(VISITS, [msi.ScaleHazard(2)], [1, 3], estimand=estimand, outcome=outcome)
    assert_close(found, expected)


def in_periods(treat, start=START, stop=STOP / 4, periods=6):
    """The risk of death, and the chance of being alive and untreated, after each period."""
    waiting, on, off, dead, found = start, 0 * ALL, 0 * ALL, 0, []
    for period in range(periods):
        if period:
            waiting, on, off = waiting @ moves(0), on @ moves(1), off @ moves(0)
        starting, stopping, restarting = waiting * treat(period), on * stop, off * RESTART / 4
        waiting, off = waiting - starting, off + stopping - restarting
        on = on + starting - stopping + restarting
        dead += ((waiting + off) @ DIE[0] + on @ DIE[1]) / 4
        alive = 1 - (DIE + OTHER) / 4
        waiting, on, off = waiting * alive[0], on * alive[1], off * alive[0]
        found.append((dead, waiting.sum()))
    return np.array(found)


def test_rules_in_periods():
    usual = TREAT / 4
    cases = [
        (msi.NaturalCourse(), lambda k: usual),
        (msi.ScaleHazard(3), lambda k: 1 - (1 - usual) ** 3),
        (msi.DelayUntil(2), lambda k: usual * (k >= 2)),
        (msi.StopAfter(1), lambda k: usual * (k <= 1)),
        (msi.TreatBy(2), lambda k: usual if k < 2 else 1),
        (msi.TreatUniformly(1, 3), lambda k: [0, 1 / 3, 1 / 2, 1, 1, 1][k]),
        (msi.TreatUniformly(0.5, 2.5), lambda k: [0, 1 / 2, 1, 1, 1, 1][k]),
        (msi.TreatWhen("stage == 'ill'"), lambda k: np.array([0, 1])),
    ]
    strategies, times = [each for each, _ in cases], range(1, 7)
    expected = np.vstack([in_periods(treat) for _, treat in cases])
    assert_close(truth(PERIODS, strategies, times, n=15_000), expected[:, 0])
    # A report at k comes before the treatments of period k.
    found = truth(PERIODS, strategies, times, n=15_000, estimand="occupation", outcome="untreated")
    assert_close(found, expected[:, 1])
    kept = in_periods(lambda k: 1, stop=0)[[0, 1, 5], 0]
    assert_close(truth(PERIODS, [msi.Sustained(msi.TreatBy(0))], [1, 2.5, 6]), kept)


def test_a_window_in_periods():
    expected = []
    for start in np.eye(2)[::-1]:
        left, seen = start, []
        for _ in range(4):
            seen.append(left @ TREAT / 4 / left.sum())
            left = (left * (1 - TREAT / 4) * (1 - (DIE[0] + OTHER) / 4) * (1 - LOSS / 4)) @ moves(0)
        mass = np.array(seen) * np.cumprod([1, *(1 - np.array(seen[:-1]))]) * [0, 1, 1, 1]
        chance = [*(mass / mass[::-1].cumsum()[::-1]), 1, 1]
        expected += [*in_periods(chance.__getitem__, start)[:4, 1]]
    options = {"estimand": "occupation", "outcome": "untreated", "by": "stage"}
    assert_close(truth(PERIODS, [msi.TreatInWindow(2, 1)], [1, 2, 3, 4], **options), expected)


def test_hazards_and_updates_read_the_clocks_at_scheduled_visits():
    scenario = Scenario(
        {
            "treatment": lambda time: 2 * time,
            "event": lambda dose, time: dose * time,
            "event_after_treatment": lambda entry_time: entry_time,
        },
        covariates=lambda rng, n: {"dose": np.zeros(n, dtype=int)},
        update=lambda time: {"dose": time / 2},
        visits=[0.5, 1],
        follow_up=2,
    )
    assert {tuple(each) for each in scenario.frame(300)[["dose"]].to_numpy()} == {
        (0,),
        (0.25,),
        (0.5,),
    }

    def given(u):
        before = 0.125 * (np.clip(u, 0.5, 1) ** 2 - 0.25) + 0.25 * (max(u, 1) ** 2 - 1)
        return 1 - np.exp(-before - u * (2 - u))

    halved = quad(lambda u: u * np.exp(-(u**2) / 2) * given(u), 0, 2)[0] + np.exp(-2) * given(2)
    strategies = ["never", msi.TreatWhen("dose > 0"), msi.ScaleHazard(0.5)]
    found = truth(scenario, strategies, n=15_000, outcome=None)
    assert_close(found, [given(2), given(0.5), halved])


@pytest.mark.parametrize(
    ("periods", "time", "strategies", "expected"),
    # From separate simulations of two million paths.
    [
        (False, 2, ["never", msi.TreatWhen("marker >= 1", within=0.3)], [0.3340, 0.2616]),
        (True, 12, ["never", msi.TreatBy(3), msi.TreatBy(0)], [0.3241, 0.1881, 0.1469]),
    ],
)
def test_the_ready_made_scenarios(periods, time, strategies, expected):
    assert_close(
        truth(marker_scenario(periods), strategies, time, n=30_000, outcome=None), expected
    )


def test_the_monte_carlo_error_counts_paths_that_share_covariates():
    scenario = Scenario(
        {"treatment": 0.5, "event": lambda x: x, "event_after_treatment": lambda x: x},
        covariates=lambda rng, n: {"x": rng.integers(2, size=n)},
        periods=2,
    )
    errors = [
        truth(scenario, [each], n=16_000, outcome=None).to_frame()["mc_se"][0]
        for each in ("never", msi.TreatFromStart(1))
    ]
    np.testing.assert_allclose(errors, 0.5 / np.sqrt([16_000, 1000]), rtol=0.25)


def test_rows_in_continuous_time_show_the_hazards():
    rows = VISITS.frame(6000)
    assert list(rows) == ["id", "start", "stop", "event", "treated", "stage", "site"]
    following = rows.groupby("id").shift(-1)
    assert (rows["stop"] == following["start"]).equals(following["start"].notna())
    last, on = following["start"].isna(), rows["treated"] == 1
    started = rows.groupby("id")["treated"].cummax() == 1
    for at_risk, happens, hazard in [
        (~started, following["treated"] == 1, TREAT),
        (on, following["treated"] == 0, STOP),
        (started & ~on, following["treated"] == 1, RESTART),
        (~on, rows["event"] == "death", DIE[0]),
        (on, rows["event"] == "death", DIE[1]),
        (on | ~on, last & (rows["event"] == "censored") & (rows["stop"] < 3), LOSS),
    ]:
        stage = rows["stage"].cat.codes[at_risk]
        expected = hazard * np.bincount(stage, (rows["stop"] - rows["start"])[at_risk])
        assert (abs(np.bincount(stage, happens[at_risk]) - expected) < 4 * expected**0.5).all()


def test_rows_in_periods_show_the_probabilities():
    rows = marker_scenario(periods=True, stopping=True).frame(4000)
    assert list(rows) == ["id", "period", "event", "treated", "x", "marker"]
    before = rows.groupby("id").shift(fill_value=0)
    waiting = before.groupby(rows["id"])["treated"].cummax() == 0
    marker, on = rows["marker"], before["treated"] == 1
    for residuals in [
        (rows["treated"] - expit(-2.3 + 0.7 * marker))[waiting],
        (1 - rows["treated"] - expit(-2.5 - 0.5 * marker))[on],
        rows["event"] - expit(-3.6 + 0.6 * marker - 0.4 * rows["treated"]),
        marker - (0.7 * before["marker"] + 0.3 * rows["x"] - 0.4 * before["treated"]),
    ]:
        assert abs(residuals.mean()) < 4 * residuals.sem()


@pytest.mark.parametrize("scenario", [VISITS, PERIODS])
@pytest.mark.parametrize("n", [3, 300])
@pytest.mark.filterwarnings("ignore::msinterv.DataWarning")
def test_the_cohort_holds_the_frames_subjects_on_the_scenarios_model(scenario, n):
    cohort, rows = scenario.cohort(n, seed=2), scenario.frame(n, seed=2)
    assert cohort.model == scenario.model
    assert cohort.in_periods == ("period" in rows)
    ends = cohort.to_frame().groupby("id")["target"].last()
    assert ends.tolist() == rows.groupby("id")["event"].last().tolist()
    assert (list(cohort.covariates), list(cohort.history.values)) == (["site"], ["stage"])


def simple(hazards=None, **options):
    usual = {
        "covariates": lambda rng, n: {"cd4": rng.normal(size=n)},
        "update": lambda cd4: {"cd4": cd4 + 1},
        "visits": 1,
        "follow_up": 2,
    }
    rates = {"treatment": 0.6, "event": 0.2, "event_after_treatment": 0.1, **(hazards or {})}
    return Scenario(rates, **usual | options)


def test_clusters_a_named_cause_and_latent_variables_that_change():
    scenario = simple(
        {"treatment": lambda v: v, "event": lambda v: v},
        model=msi.MultistateModel.illness_death("death"),
        latent=lambda rng, n: {"v": np.zeros(n)},
        update=lambda v, cd4: {"v": v + 1, "cd4": -cd4},
        visits=[1],
        cluster_size=5,
    )
    cohort = scenario.cohort(50)
    assert (cohort.model, cohort.clusters.max()) == (scenario.model, 9)
    assert "v" not in scenario.frame(50)
    assert_close(truth(scenario, ["never"], [1, 2]), [0, 1 - np.exp(-1)])
    with pytest.raises(msi.DataError, match="depends on a latent variable"):
        truth(scenario, [msi.ScaleHazard(2)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"follow_up": None}, "Set follow_up="),
        ({"visits": None}, "Say when update= applies"),
        ({"update": None}, "Say how with update="),
        ({"periods": 2}, "Leave out visits="),
        ({"periods": 3, "visits": None}, "Leave out follow_up="),
        ({"update": lambda cd5: {"cd4": cd5}}, "Did you mean 'cd4'"),
        ({"update": lambda cd4: {"cd8": cd4}}, "must draw its value at time 0"),
        ({"update": lambda cd4: cd4}, "must return a dict"),
        ({"update": lambda rng: {"cd4": rng.normal()}}, "n values"),
        ({"update": lambda cd4: {"cd4": cd4 * np.nan}}, "missing values of 'cd4'"),
        ({"covariates": lambda rng, n: {"period": np.ones(n)}}, "already taken"),
        ({"hazards": {"restarting": 1}}, "unless it stops"),
        ({"hazards": {"stoping": 1}}, "Did you mean 'stopping'"),
        ({"hazards": {"event": 1.5}, "periods": 2, "visits": None}, "event is 1.5 in period 0"),
        (
            {
                "covariates": lambda rng, n: {"stage": pd.Categorical(["I"] * n)},
                "update": lambda n: {"stage": ["II"] * n},
            },
            "'II', which is not one of its categories",
        ),
    ],
)
def test_a_mistake_gets_a_clear_error(options, message):
    with pytest.raises(msi.DataError, match=message):
        simple(**options).frame(20)
