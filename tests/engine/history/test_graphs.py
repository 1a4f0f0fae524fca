"""Any graph on the rows: states that return, several first states, and covariates that change."""

import functools

import numpy as np
import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

STATES = np.array(["well", "ill", "treated", "dead"])
WELL, ILL, TREATED, DEAD = range(4)
RELAPSING = msi.MultistateModel(
    {"well": ["ill", "dead"], "ill": ["treated", "well", "dead"], "treated": ["well", "dead"]}
)
END, TREATMENT = 3.0, ("ill", "treated")
STRATEGIES = {
    "as observed": msi.NaturalCourse(),
    "never": {TREATMENT: "never"},
    "within 0.4": {TREATMENT: msi.TreatUniformly(0, 0.4)},
    "from 0.2 to 0.6": {TREATMENT: msi.TreatUniformly(0.2, 0.6)},
    "fewer relapses": {("well", "ill"): msi.ScaleHazard(0.5), TREATMENT: msi.DelayUntil(0.3)},
}


def simulated(n, strategy="as observed", loss=0.0, steps=None):
    """Rows with a marker that changes. A third start ill. `steps` is the days in a unit of time."""
    rng, rows = np.random.default_rng(n), []
    who, time, marker = np.arange(n), np.zeros(n), rng.normal(size=n)
    state, entry, draw = np.where(who % 3, WELL, ILL), np.zeros(n), rng.random(n)
    while who.size:
        ill, scale = state == ILL, np.exp(0.4 * marker)
        relapse = (state == WELL) * 0.9 * scale * (0.5 if strategy == "fewer relapses" else 1)
        dies = np.array([0.05, 0.5, 0.1])[state] * scale
        rates = [np.array([0, 0.6, 1.5])[state], relapse, ill * 1.5 * scale, dies, 1.5, loss]
        with np.errstate(divide="ignore"):
            at = time + rng.exponential(size=(6, who.size)) / np.array(np.broadcast_arrays(*rates))
        planned = {"never": np.inf, "within 0.4": 0.4 * draw, "from 0.2 to 0.6": 0.2 + 0.4 * draw}
        if strategy in planned:
            at[TREATED] = np.where(ill, entry + planned[strategy], np.inf)
        elif strategy == "fewer relapses":
            at[TREATED] += (entry + 0.3 - time).clip(0)
        stop, what = np.minimum(at.min(axis=0), END), np.where(at.min(0) < END, at.argmin(0), 5)
        stop = stop if steps is None else np.ceil(stop * steps - 1e-6) / steps
        what[(stop >= END) & (what != DEAD)] = 5
        to = np.where(what <= DEAD, STATES[what.clip(max=DEAD)], "none")
        columns = {"id": who, "Tstart": time, "Tstop": stop, "from": STATES[state], "to": to}
        rows.append(pd.DataFrame(columns).assign(marker=marker))
        marker = np.where(what == 4, rng.normal(0.6 * marker + 0.4 * ill, 0.8), marker)
        state, entry = np.where(what < DEAD, what, state), np.where(what < DEAD, stop, entry)
        draw = np.where(what < DEAD, rng.random(who.size), draw)
        kept = (what != DEAD) & (what != 5)
        who, time, marker, state, entry, draw = (
            each[kept] for each in (who, stop, marker, state, entry, draw)
        )
    return pd.concat(rows, ignore_index=True)


def own_values(rows, time):
    """By estimand and outcome, each subject's value. Nobody is lost."""
    ill, entered = rows["from"] == "ill", rows["Tstop"] <= time
    spans = (rows["Tstop"].clip(upper=time) - rows["Tstart"]).clip(lower=0)
    values = {
        ("risk", "dead"): (rows["to"] == "dead") & entered,
        ("occupation", "ill"): ill & (rows["Tstart"] <= time) & ~entered,
        ("time_in_state", "treated"): spans * (rows["from"] == "treated"),
    }
    found = {key: each.groupby(rows["id"]).sum() for key, each in values.items()}
    for state in ("treated", "well"):
        there = (rows["from"] == state) & (rows["Tstart"] <= time)
        found["reached", state] = there.groupby(rows["id"]).max() * 1
    return found


QUESTIONS = list(own_values(simulated(10), 1))


@functools.cache
def analysed():
    cohort = msi.Cohort.from_stays(simulated(5000, loss=0.15), RELAPSING, time_varying=["marker"])
    return msi.estimate(cohort, STRATEGIES, 2, grid=16)


@functools.cache
def truths(strategy):
    return {
        key: (each.mean(), each.sem())
        for key, each in own_values(simulated(60_000, strategy), 2).items()
    }


@pytest.mark.parametrize(("estimand", "outcome"), QUESTIONS)
def test_treatment_on_each_relapse_agrees_with_a_direct_simulation(estimand, outcome):
    table = analysed().for_estimand(estimand, outcome=outcome).to_frame()
    truth, error = np.array([truths(name)[estimand, outcome] for name in STRATEGIES]).T
    assert (np.abs(table["estimate"] - truth) <= 3.5 * np.hypot(table["se"], error) + 1e-9).all()
    assert table["se"].max() < 0.025


@pytest.mark.parametrize("steps", [None, 10], ids=["exact", "tied"])
@pytest.mark.parametrize(("estimand", "outcome"), QUESTIONS)
def test_without_loss_the_natural_course_gives_each_subjects_own_value(estimand, outcome, steps):
    rows = simulated(300, steps=steps)
    cohort = msi.Cohort.from_stays(rows, RELAPSING, time_varying=["marker"])
    options = {"estimand": estimand, "outcome": outcome, "grid": 6}
    result = msi.estimate(cohort, {"it": msi.NaturalCourse()}, [0, 0.75, 2], **options)
    for time, found in result.influence_values("it").items():
        np.testing.assert_allclose(found, own_values(rows, time)[estimand, outcome], atol=1e-7)


def test_with_loss_the_natural_course_is_close_to_aalen_and_johansens():
    rows = simulated(3000, loss=0.3, steps=50)
    first = rows.groupby("id")["from"].first()
    shares = np.array([np.mean(first == state) for state in STATES])
    for time, moves in rows[(rows["to"] != "none") & (rows["Tstop"] <= 2)].groupby("Tstop"):
        at_risk = rows["from"][(rows["Tstart"] < time) & (time <= rows["Tstop"])].value_counts()
        before = shares.copy()
        for (origin, target), count in moves.groupby(["from", "to"]).size().items():
            flow = before[origin == STATES][0] * count / at_risk[origin]
            shares += flow * ((target == STATES) * 1 - (origin == STATES))
    result = msi.estimate(msi.Cohort.from_stays(rows, RELAPSING), {"it": msi.NaturalCourse()}, 2)
    for state, share in zip(STATES.tolist(), shares, strict=True):
        row = result.for_estimand("occupation", outcome=state).to_frame().iloc[0]
        assert abs(row["estimate"] - share) < 0.3 * row["se"]


def test_an_acyclic_graph_agrees_with_the_recursion():
    rng, n = np.random.default_rng(1), 6000
    x = rng.normal(size=n)
    ill, early, late = rng.exponential(size=(3, n)) * np.exp(-0.3 * x) * [[1.2], [2.0], [0.8]]
    early, ill = np.where(early < ill, early, np.inf), np.where(ill < early, ill, np.inf)
    death = rng.exponential(size=n) * 4 * np.exp(-0.3 * x)
    death = np.where(ill < death, ill + rng.exponential(size=n), death)
    death = np.where(ill + late < death, ill + late + 3 * rng.exponential(size=n), death)
    end = np.minimum(death, rng.exponential(6, n))
    times = pd.DataFrame({"ill": ill, "early": early, "late": ill + late, "dead": death})
    frame = times.where(times.le(end, axis=0)).assign(time=end, x=x)
    model = msi.MultistateModel(
        {
            "well": ["early", "ill", "dead"],
            "ill": ["late", "dead"],
            "early": ["dead"],
            "late": ["dead"],
        }
    )
    read = functools.partial(msi.Cohort.from_wide, frame, model, states={k: k for k in times})
    visits = pd.DataFrame({"id": frame.index, "time": 0.0, "x": x})
    chosen = {
        "as observed": msi.NaturalCourse(),
        "on illness": {("well", "early"): "never", ("ill", "late"): msi.ScaleHazard(2)},
        "wait": {("well", "early"): msi.NoStartAfter(0.5), ("ill", "late"): msi.DelayUntil(0.4)},
    }
    fixed, changing = (
        msi.estimate(cohort, chosen, 2).to_frame()
        for cohort in (read(covariates="x"), read().with_measurements(visits, columns="x"))
    )
    assert ((fixed["estimate"] - changing["estimate"]) / fixed["se"]).abs().max() < 0.3
    np.testing.assert_allclose(changing["se"], fixed["se"], rtol=0.05)


def test_returns_are_read_alike_from_stays_and_from_transitions():
    rows = simulated(60).query("id % 3 > 0")
    is_last = ~rows["id"].duplicated(keep="last")
    moves = rows[(rows["to"] != "none") | is_last].rename(columns={"Tstop": "time", "to": "state"})
    one = msi.Cohort.from_stays(rows, RELAPSING).to_frame()
    other = msi.Cohort.from_transitions(moves, RELAPSING, censored="none").to_frame()
    pd.testing.assert_frame_equal(one, other)
    assert one["exit"].tolist() == moves.sort_values(["id", "time"])["time"].tolist()
    assert one["state"].tolist() == moves.sort_values(["id", "time"])["from"].tolist()


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        ({TREATMENT: msi.TreatFromStart(0.4)}, "need a rule.*TreatUniformly.*each entry"),
        ({TREATMENT: msi.Assign(True)}, "Assign.*only transitions.*TreatUniformly"),
        ({("ill", "dead"): "never"}, "states that can be left"),
        ({TREATMENT: msi.TreatBy(0)}, "exact time"),
        (msi.NeverTreat(), "which transition"),
    ],
)
def test_what_a_graph_cannot_take_is_refused_with_the_alternative(strategy, message):
    with pytest.raises(msi.DataError, match=message):
        msi.estimate(msi.Cohort.from_stays(simulated(400), RELAPSING), {"it": strategy}, 2)
