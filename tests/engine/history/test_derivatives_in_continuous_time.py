"""In continuous time, influence values are derivatives of the risk in the hazards.

The data come from a Markov chain on a marker and a treatment, so Kolmogorov's backward equation
gives the risk under a strategy. Giving one subject a little more weight changes each hazard along
their own path by their martingale's increment, over the probability of that path. So their
influence value is the sum of those increments, each times the likelihood ratio of the path so far
and the numerical derivative of the risk in that hazard.
"""

import attrs
import numpy as np
import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

N, END, STEPS = 40_000, 1.0, 2000
TIMES = np.linspace(0, END, STEPS + 1)
MIDDLES, STEP = TIMES[1:] - END / STEPS / 2, END / STEPS
# A state is 2 * treatment + marker. What can happen: a move to one of the three treatments, a new
# marker, the event, or censoring.
LABELS, (NONE, A, B, FLIP, EVENT, LOST) = np.array(["none", "A", "B"]), range(6)
RATES = np.array(
    [
        [0.0, 0.3, 0.2, 1.5, 0.6, 0.2],
        [0.0, 0.5, 0.3, 0.5, 1.6, 0.4],
        [0.3, 0.0, 0.2, 0.7, 0.1, 0.2],
        [0.6, 0.0, 0.4, 1.0, 0.5, 0.4],
        [0.3, 0.2, 0.0, 1.0, 0.3, 0.2],
        [0.4, 0.3, 0.0, 1.0, 0.9, 0.4],
    ]
)
STATES = np.arange(6)
NEXT = np.column_stack([*(2 * to + STATES % 2 for to in (NONE, A, B)), STATES ^ 1, [6] * 6, STATES])
STARTS_ON_A = np.array([0.4, 0.7])


def simulated():
    rng, rows = np.random.default_rng(0), []
    # The first treatments are in their exact shares, so that their fitted model is the true one.
    marker, who, time = np.arange(N) % 2, np.arange(N), np.zeros(N)
    state = 2 * np.where(who // 2 % 10 < 10 * STARTS_ON_A[marker], A, B) + marker
    while who.size:
        with np.errstate(divide="ignore"):
            waits = rng.exponential(size=(who.size, 6)) / RATES[state]
        stop = np.minimum(time + waits.min(axis=1), END)
        what = np.where(stop < END, waits.argmin(axis=1), LOST)
        rows.append(pd.DataFrame({"id": who, "start": time, "stop": stop, "x": state, "to": what}))
        who, time, state = (each[what < EVENT] for each in (who, stop, NEXT[state, what]))
    return rows


def derivatives(rounds, change, first):
    """`change` gives the strategy's hazards, `(steps, states, 6)`, from the observed ones."""

    def wanted(rates):
        found = np.tile(rates, (STEPS, 1, 1))
        change(found)
        found[..., LOST] = 0.0
        return found

    own, risk = wanted(RATES), np.zeros((STEPS + 1, 7))
    risk[:, 6] = 1.0
    for k in reversed(range(STEPS)):
        gain = risk[k + 1, NEXT] - risk[k + 1, :6, None]
        risk[k, :6] = risk[k + 1, :6] + STEP * (own[k] * gain).sum(axis=1)
    gain = risk[1:, NEXT] - risk[1:, :6, None]
    slopes = np.stack(
        [((wanted(RATES + 1e-6 * e) - own) * gain).sum(axis=2) / 1e-6 for e in np.eye(6)], axis=2
    )
    # For a stay in one state from time 0: the likelihood ratio, and the compensator's part.
    growth = np.exp(STEP * RATES.sum(axis=1)) * (1 - STEP * own.sum(axis=2)).clip(1e-12)
    ratio = np.vstack([np.ones(6), growth.cumprod(axis=0).clip(1e-200)])
    expected = STEP * ratio[:-1] * (slopes * RATES).sum(axis=2)
    expected = np.vstack([np.zeros(6), expected.cumsum(axis=0)])

    state = rounds[0]["x"].to_numpy()
    found, weight = risk[0, state], np.ones(N)
    if first is not None:
        found, weight = risk[0, 2 * A + state % 2], (state // 2 == A) / STARTS_ON_A[state % 2]
    for rows in rounds:
        who, state, what = (rows[name].to_numpy() for name in ("id", "x", "to"))
        low, high = ((rows[name].to_numpy() / STEP).astype(int) for name in ("start", "stop"))
        scale, step = weight[who] / ratio[low, state], high.clip(max=STEPS - 1)
        found[who] -= scale * (expected[high, state] - expected[low, state])
        found[who] += scale * ratio[high, state] * slopes[step, state, what]
        weight[who] = scale * ratio[high, state] * own[step, state, what] / RATES[state, what]
    return found


def triple_stopping(rates):
    rates[:, 2:4, NONE] *= 3


def square_switching(rates):
    rates[:, 2:4, B] = 8 * rates[:, 2:4, B] ** 2
    rates[:, 4:, A] *= 0.5


def no_moves(rates):
    rates[..., :FLIP] = 0.0


def stop_uniformly(rates):
    no_moves(rates)
    allowed = (MIDDLES > 0.3) & (MIDDLES < 0.8)
    rates[allowed, 2:4, NONE] = 1 / (0.8 - TIMES[:-1][allowed, None])


class Squared(msi.Rule):
    def hazard(self, observed, times, now):
        return 8 * observed**2


CASES = {
    "three times the stopping": ({("A", "none"): msi.ScaleHazard(3)}, triple_stopping, None),
    "a circle": ({("A", "B"): Squared(), ("B", "A"): msi.ScaleHazard(0.5)}, square_switching, None),
    "assigned": (msi.Assign("A"), lambda rates: None, A),
    "sustained": (msi.Sustained(msi.Assign("A")), no_moves, A),
    "then stop": (
        msi.Sustained(msi.Assign("A"), then=msi.Discontinue(between=(0.3, 0.8))),
        stop_uniformly,
        A,
    ),
}


@attrs.frozen
class ByMarker(msi.Hazard):
    rates: np.ndarray

    def cumulative(self, covariates, entry, times):
        rates = self.rates[covariates["marker"].to_numpy().astype(int)]
        return rates[:, None] * np.maximum(times - entry[:, None], 0.0)


@attrs.frozen(eq=False)
class Known(msi.Learner):
    rates: np.ndarray

    def fit(self, stays, seed):
        return ByMarker(self.rates)


@pytest.fixture(scope="module")
def study():
    rounds = simulated()
    rows = pd.concat(rounds)
    rows = rows.assign(marker=rows["x"] % 2, drug=LABELS[rows["x"] // 2], event=rows["to"] == EVENT)
    cohort = msi.Cohort.from_intervals(
        rows.sort_values(["id", "start"]), treatment="drug", time_varying=["marker"]
    )
    learners = {
        (LABELS[origin], LABELS[to]): Known(RATES[2 * origin : 2 * origin + 2, to])
        for origin in (A, B)
        for to in {NONE, A, B} - {origin}
    }
    chosen = {name: case[0] for name, case in CASES.items()}
    regressor = msi.get_regressor("glm", formula="marker")
    learners |= {"censoring": Known(RATES[:2, LOST])}
    return rounds, msi.estimate(cohort, chosen, END, learners=learners, regressor=regressor)


@pytest.mark.parametrize("name", CASES)
def test_influence_values_are_derivatives_in_the_hazards(study, name):
    rounds, result = study
    expected = derivatives(rounds, *CASES[name][1:])
    errors = result.influence_values(name)[END].to_numpy() - expected
    # What is left is the sampling error of the regressions, about 1 / sqrt(events).
    assert np.sqrt(np.mean(errors**2)) < 0.03 * expected.std()
