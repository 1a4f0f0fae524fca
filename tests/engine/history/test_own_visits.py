"""Treatment that starts on the day of a measurement, against a direct simulation."""

import functools

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv.simulation import marker_scenario

STRATEGIES = {
    "never": msi.NeverTreat(),
    "when": msi.TreatWhen("marker >= 1"),
    "half": msi.ScaleHazard(0.5),
}


def simulated(n, between=0.0, strategy=None, steps=None):
    """Rows to time 2. Treatment starts at visits, and at the rate `between` at other times."""
    rng = np.random.default_rng(5)
    marker, time, treated = rng.normal(size=n), np.zeros(n), np.zeros(n, dtype=bool)
    who, seen, rows = np.arange(n), np.ones(n, dtype=bool), []
    scale = {None: 1, "half": 0.5}.get(strategy, 0)
    while who.size:
        m = marker[who]
        starts = rng.exponential(size=who.size) < scale * 0.12 * np.exp(0.7 * m)
        treated[who] |= seen & (m >= 1 if strategy == "when" else starts)
        on = treated[who]
        rates = [3.0 + 0 * m, 0.15 * np.exp(0.9 * m - 0.5 * on), scale * between * ~on + 1e-12]
        waits = rng.exponential(size=(3, who.size)) / rates
        wait = waits.min(axis=0) if steps is None else np.ceil(steps * waits.min(axis=0)) / steps
        stop = np.minimum((time[who] + wait).round(9), 2)
        what = np.where(stop < 2, waits.argmin(axis=0), -1)
        columns = {"id": who, "start": time[who], "stop": stop, "event": what == 1}
        rows.append(pd.DataFrame(columns).assign(treated=on, marker=m))
        marker[who] = np.where(what == 0, rng.normal(0.6 * m + 0.2 - 0.4 * on, 0.8), m)
        time[who], treated[who] = stop, on | (what == 2)
        who, seen = who[what % 2 == 0], what[what % 2 == 0] == 0
    return pd.concat(rows)


@functools.cache
def truth(strategy, between, steps):
    return simulated(60_000, between, strategy, steps)["event"].sum() / 60_000


def cohort_of(rows):
    return msi.Cohort.from_intervals(rows, time_varying=["marker"])


@pytest.mark.parametrize(("between", "steps"), [(0, None), (0.3, 200)], ids=["only", "some days"])
def test_the_weights_alone_are_right(between, steps):
    blind = msi.get_regressor("glm", formula="1")
    cohort = cohort_of(simulated(10_000, between, steps=steps))
    result = msi.estimate(cohort, STRATEGIES, 2, regressor=blind, grid=8, learners="cox")
    table, true = result.to_frame(), [truth(name, between, steps) for name in STRATEGIES]
    assert (np.abs(table["estimate"] - true) < 3 * np.hypot(table["se"], 0.002)).all()
    assert table["se"].max() < 0.02
    diagnostics = result.diagnostics()
    np.testing.assert_allclose(diagnostics.support["mean_weight"], 1, atol=0.06)
    models = diagnostics.working_models.set_index("role").filter(like="visits", axis=0)
    np.testing.assert_allclose(models["expected"], models["observed"], rtol=0.03)
    assert models["events"].sum() == cohort.counts()["count"][0]
    fit = result.working_models["treatment_at_visits"].summary()
    assert fit["coefficient"]["marker"] == pytest.approx(0.7, abs=0.07)


@pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")
@pytest.mark.parametrize(("between", "warned"), [(0, ["grace"]), (0.4, [])])
def test_a_grace_period_is_approximate_only_if_hardly_anyone_starts_between_visits(between, warned):
    chosen = {"grace": msi.TreatUniformly(0, 1), "when": STRATEGIES["when"]}
    result = msi.estimate(cohort_of(simulated(1500, between)), chosen, 2, grid=8)
    assert [w.interventions[0] for w in result.warnings if "own visits" in str(w)] == warned
    assert result.diagnostics().support["mean_weight"][0] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("periods", [False, True])
def test_starts_that_have_nothing_to_do_with_visits_keep_one_model(periods):
    result = msi.estimate(marker_scenario(periods).cohort(800, 1), {"never": "never"}, 2, grid=6)
    assert [role for role in result.working_models if role.startswith("treat")] == ["treatment"]
