"""Over generated cohorts, a default interval has no width only if the quantity is fixed."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

OPENS = 2
TIMES = [0.3, 1, 2.2, 4, 7]
STRATEGIES = {
    "never": msi.NeverTreat(),
    "natural": msi.NaturalCourse(),
    "early": msi.TreatFromStart(3),
    "window": msi.TreatInWindow(OPENS + 2, 2),
    "delayed": msi.DelayUntil(OPENS),
    "halved": msi.ScaleHazard(0.5),
}
# These treat nobody before the window opens, so until then they are one strategy.
WAITING = {"never", "window", "delayed"}


def generated(rng):
    """A small cohort whose events may be absent, rare or universal, and the way to analyse it."""
    n = int(rng.choice([12, 30, 80]))
    before, after, loss = (rng.choice([1e-9, 0.02, 0.3, 3.0][:k]) for k in (3, 4, 3))
    start, death = rng.exponential(8, n), rng.exponential(1 / before, n)
    end = np.minimum(rng.exponential(1 / loss, n), 8)
    # Without someone treated in both windows, and someone followed to the end, the analysis would
    # rightly be refused.
    start[:5], death[:5], end[:5] = [2.6, 2.6, 2.6, 2.6, 10], 9, 8
    death = np.where(start < death, start + rng.exponential(1 / after, n), death)
    time = np.minimum(death, end)
    start = np.where(start < time, start, np.nan)
    if rng.random() < 0.4:
        time, start = np.ceil(time), np.ceil(start)
    frame = pd.DataFrame({"time": time, "event": death <= end, "treatment_time": start})
    frame = frame.assign(site=np.arange(n) % 2, w=rng.uniform(0.2, 3, n), family=np.arange(n) // 3)
    design = [{}, {}, {"weights": "w"}, {"cluster": "family"}][rng.integers(4)]
    options = {
        "estimand": rng.choice(["risk", "survival", "rmst", "time_lost"]).item(),
        "learners": rng.choice(["cox", "nelson_aalen"]).item(),
        "by": rng.choice([None, None, "site"]),
        "frailty": msi.GammaFrailty(0.3) if rng.random() < 0.15 else None,
    }
    return msi.Cohort.from_frame(frame, covariates=["site"], **design), options


def check(table, null=None, fixed=False):
    lower, estimate, upper = table[["lower", "estimate", "upper"]].to_numpy().T
    fixed = fixed & (table["time"] < OPENS).to_numpy() & ~np.isnan(estimate)
    assert (upper - lower > 1e-4)[~fixed].all(), table
    assert (upper - lower < 1e-9)[fixed].all(), table
    assert not ((estimate < lower - 1e-9) | (estimate > upper + 1e-9)).any(), table
    if null is not None:
        holds = (lower <= null) & (null <= upper)
        assert (holds == (table["p_value"] >= 0.05)).all(), table


@pytest.mark.parametrize("seed", range(24))
def test_an_interval_has_width_holds_its_estimate_and_agrees_with_its_p_value(seed):
    rng = np.random.default_rng(seed)
    cohort, options = generated(rng)
    result = msi.estimate(cohort, STRATEGIES, TIMES, **options)
    check(result.to_frame())
    for first, second in (("window", "never"), rng.choice(list(STRATEGIES), 2, False).tolist()):
        fixed = {first, second} <= WAITING
        difference = result.contrast(first, second)
        check(difference.to_frame(), 0, fixed)
        check(result.contrast(first, second, "ratio").to_frame(), 1, fixed)
        if options["by"]:
            check(difference.between(0, 1).to_frame(), 0, fixed)
