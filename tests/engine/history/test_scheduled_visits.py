"""Treatment that mostly starts at visits, which everyone shares or which are each person's own."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import msinterv as msi

AT_ONCE = {"when": msi.TreatWhen("L > 1")}


@attrs.frozen
class Clinic:
    """`gap` is the least and the most steps between visits, and the hazards are for one step."""

    steps: int
    gap: tuple[int, int]
    kept: float
    effect: float
    slope: float
    at_visit: float
    hazards: tuple[float, float, float]

    def rows(self, n, seed, follow_rule=False, every_step=False):
        rng, (between, event, loss) = np.random.default_rng(seed), self.hazards
        x, lab, on = rng.integers(2, size=n), rng.normal(size=n), np.zeros(n, dtype=bool)
        followed, visit, parts = np.ones(n, dtype=bool), np.zeros(n, dtype=int), []
        end, died = np.full(n, self.steps), np.zeros(n, dtype=bool)
        for step in range(self.steps):
            seen = np.flatnonzero(visit == step)
            if step:
                lab[seen] = rng.normal(self.kept * lab[seen] + 0.1 - self.effect * on[seen], 0.6)
            visit[seen] += rng.integers(self.gap[0], self.gap[1] + 1, seen.size)
            score = self.slope * lab + 0.3 * x
            chance = between * np.exp(score)
            chance[seen] = expit((self.at_visit if step else -2) + score[seen])
            new = ~on & (lab > 1 if follow_rule else rng.random(n) < chance)
            on |= new
            new[seen] = True
            who = np.flatnonzero(followed & (new | every_step))
            parts.append([who, np.full(who.size, step), x[who], lab[who], on[who]])
            dies = rng.exponential(size=n) < event * np.exp(0.5 * lab + 0.3 * x - 0.5 * on)
            lost = rng.exponential(size=n) < loss * np.exp(0.3 * lab) * (not follow_rule)
            end[leaves := followed & (dies | lost)] = step + 1
            died, followed = died | (leaves & dies), followed & ~leaves
        columns = zip(["id", "start", "x", "L", "treated"], np.hstack(parts), strict=True)
        rows = pd.DataFrame(dict(columns)).astype({"id": int}).sort_values(["id", "start"])
        stop = rows.groupby("id")["start"].shift(-1)
        ends = {"stop": stop.fillna(rows["id"].map(pd.Series(end)))}
        return rows.assign(**ends, event=stop.isna() & died[rows["id"]])


SHARED = Clinic(730, (30, 30), 0.9, 0.2, 0.6, -3.5, (0.0007, 0.0004, 0.0002))
OWN = Clinic(52, (5, 11), 0.8, 0.5, 0.5, -1.5, (0.004, 0.005, 0.002))


def estimated(rows, time):
    cohort = msi.Cohort.from_intervals(rows, covariates=["x"], time_varying=["L"])
    return msi.estimate(cohort, AT_ONCE, time)


def least_variance(n=200_000):
    """A lower bound on the variance of any regular estimator's influence value, for `SHARED`.

    It is the mean, under the rule, of the true weight at the start of treatment times the variance
    of the outcome from then on. Two independent futures from that start give this variance.
    """
    rng, (between, event, _) = np.random.default_rng(0), SHARED.hazards
    x, labs = rng.integers(2, size=n), np.tile(rng.normal(size=n), (2, 1))
    on, alive, weight = np.zeros(n, dtype=bool), np.ones((2, n), dtype=bool), np.ones(n)
    for day in range(0, 730, 30):
        score, days = 0.6 * labs[0] + 0.3 * x, min(30, 730 - day)
        chance, starts = expit((-3.5 if day else -2) + score), ~on & (labs[0] > 1)
        waits = (1 - chance) * (1 - between * np.exp(score)) ** (days - 1)
        weight /= np.where(on, 1.0, np.where(starts, chance, waits))
        on |= starts
        draws, steps = rng.exponential(size=(2, n)), rng.normal(size=(2, n))
        draws[1, ~on], steps[1, ~on] = draws[0, ~on], steps[0, ~on]
        alive &= draws > days * event * np.exp(0.5 * labs + 0.3 * x - 0.5 * on)
        labs = 0.9 * labs + 0.1 - 0.2 * on + 0.6 * steps
    return np.mean(weight * (alive[0] != alive[1])) / 2


@pytest.mark.parametrize("n", [20_000, 5000])
def test_visits_that_everyone_shares_are_estimated_nearly_as_well_as_is_possible(n):
    result = estimated(SHARED.rows(n, seed=1), 730)
    row, least = result.to_frame().iloc[0], np.sqrt(least_variance() / n)
    # From a million simulated paths.
    assert abs(row["estimate"] - 0.240) < 3 * row["se"]
    assert least > 0.01
    assert row["se"] == pytest.approx(least, rel=0.15)
    assert result.diagnostics().support["mean_weight"][0] == pytest.approx(1, abs=0.2)


def test_a_row_for_every_week_gives_the_result_of_a_row_for_every_visit():
    compact, weekly = (estimated(OWN.rows(10_000, 1, every_step=k), 52) for k in (False, True))
    one, other = compact.to_frame().iloc[0], weekly.to_frame().iloc[0]
    assert abs(one["estimate"] - other["estimate"]) < 0.3 * one["se"]
    assert other["se"] == pytest.approx(one["se"], rel=0.05)
    truth = OWN.rows(100_000, 2, follow_rule=True)["event"].sum() / 100_000
    assert abs(one["estimate"] - truth) < 3 * one["se"] < 0.03
    assert list(weekly.working_models) == list(compact.working_models)
