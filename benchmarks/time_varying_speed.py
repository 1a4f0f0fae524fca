"""Time and memory with covariates that change, on simulated data. Run it on an idle machine.

"peers" needs `pip install clone-censor-weight==0.1.0 pygformula==1.1.8`, which the project does not
depend on. Linux and macOS only.
"""

import argparse
import contextlib
import io
import sys
import warnings
from unittest import mock

import attrs
import pandas as pd

import msinterv as msi
from _studies import markdown
from msinterv.simulation import marker_scenario
from speed import in_fresh_processes, timed

STRATEGIES = {
    "never": msi.NeverTreat(),
    "by 3": msi.TreatBy(3),
    "uniformly in 0 to 3": msi.TreatUniformly(0, 3),
}


def workload(rows, names=("never", "by 3")):
    """From a table to estimates with standard errors, at the end of the last period."""
    cohort = msi.Cohort.from_periods(rows, covariates=["x"], time_varying=["marker"])
    strategies = {name: STRATEGIES[name] for name in names}
    return msi.estimate(cohort, strategies, rows["period"].max() + 1, n_jobs=1).to_frame()


def clone_censor_weight(rows, weight_models):
    import ccw

    # It wants the start of treatment alone, and an event on the row after its period.
    starts = rows.groupby("id")["treated"].diff().fillna(rows["treated"]).astype(int)
    closing = rows.groupby("id").tail(1).assign(period=lambda last: last["period"] + 1, start=0)
    table = pd.concat([rows.assign(event=0, start=starts), closing]).sort_values(["id", "period"])
    estimator = ccw.CCW(
        spec=ccw.DataSpec("id", "period", "start", "event", (), ("x",), ("marker",)),
        strategies={"never": ccw.NoInitiationThrough(11), "by 3": ccw.InitiateBy(3)},
        weight_models=weight_models,
        censoring_model="treatment_probability",
        followup_end=12,
    )
    return lambda: estimator.fit(table).risks


def g_formula(rows):
    # Its plots ask for a display when they are imported.
    sys.modules["pygformula.plot"] = mock.MagicMock()
    from pygformula import ParametricGformula, interventions

    grace = [3, {"marker": lambda marker: True}]

    def risks():
        model = ParametricGformula(
            obs_data=rows.copy(),
            id="id",
            time_name="period",
            time_points=12,
            outcome_name="event",
            outcome_type="survival",
            ymodel="event ~ marker + treated + x",
            basecovs=["x"],
            covnames=["marker", "treated"],
            covtypes=["normal", "binary"],
            restrictions=[["treated", {"lag1_treated": lambda treated: treated == 0}, 1]],
            covmodels=["marker ~ lag1_marker + lag1_treated + x", "treated ~ marker + x"],
            int_descript=list(STRATEGIES),
            Intervention1_treated=[interventions.static, [0] * 12],
            Intervention2_treated=[interventions.natural_grace_period, grace],
            Intervention3_treated=[interventions.uniform_grace_period, grace],
            seed=1,
        )
        with contextlib.redirect_stdout(io.StringIO()):
            model.fit()
        table = model.summary_dict["gformula_results"]
        return dict(zip(STRATEGIES, table["g-form risk (NICE-parametric)"].iloc[-3:], strict=True))

    return risks


def peers():
    rows = marker_scenario(periods=True).frame(2000, seed=1)
    runs = {
        "msinterv, 2 strategies": lambda: workload(rows),
        # An intercept for each period is what a Cox model's baseline hazard amounts to.
        "clone-censor-weight, 2": clone_censor_weight(rows, "C(time) + x + marker"),
        "the same, with one intercept": clone_censor_weight(rows, "x + marker"),
        "msinterv, 3 strategies": lambda: workload(rows, STRATEGIES),
        "pygformula, 3": g_formula(rows),
    }
    for name, run in runs.items():
        run()
        seconds, found = timed(run, 9)
        if isinstance(found, pd.DataFrame):
            cells = {r.intervention: f"{r.estimate:.3f} ({r.se:.3f})" for r in found.itertuples()}
        else:
            cells = {strategy: f"{risk:.3f}" for strategy, risk in found.items()}
        yield {"": name, "Seconds": f"{seconds:.3f}", **dict.fromkeys(STRATEGIES, ""), **cells}


def registry_scale():
    """Sixty periods, with events so rare that nearly everyone has a row in each."""
    hazards = {
        "treatment": _slow,
        "event": _rare,
        "event_after_treatment": _rare,
        "censoring": 2e-4,
    }
    scenario = attrs.evolve(marker_scenario(periods=True), hazards=hazards, periods=60)
    first = None
    for n in (10_000, 100_000):
        seconds, _, peak, _ = in_fresh_processes(workload, scenario, n)
        first = first or seconds
        yield {
            "Subjects": f"{n:,}",
            "Rows a subject": f"{len(scenario.frame(10_000, seed=1)) / 10_000:.1f}",
            "Seconds": f"{seconds:.1f}",
            "Ratio": f"{seconds / first:.1f}",
            "Peak memory, GB": f"{peak:.2f}",
        }


def _rare(marker):
    return 0.0008 / (1 + 2.0**-marker)


def _slow(marker):
    return 0.05 / (1 + 2.0**-marker)


CASES = {each.__name__: each for each in (peers, registry_scale)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().only:
        print(f"{name}\n\n{markdown(list(CASES[name]()))}\n", flush=True)
