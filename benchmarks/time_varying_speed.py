"""Time and memory with covariates that change, on simulated data. Run it on an idle machine.

The workload is three strategies (never, a sustained grace period, a threshold) with standard
errors, from a cohort to the table. Linux and macOS only.
"""

import argparse
import time
import warnings
from unittest import mock

import attrs
import numpy as np

import msinterv as msi
from _studies import markdown
from msinterv.simulation import marker_scenario
from speed import in_fresh_processes, timed

IN_PERIODS = {
    "never": msi.NeverTreat(),
    "by 3": msi.Sustained(msi.TreatBy(3)),
    "threshold": msi.TreatWhen("marker >= 1", within=1),
}
AT_VISITS = {
    "never": msi.NeverTreat(),
    "within 0.5": msi.Sustained(msi.TreatUniformly(0, 0.5)),
    "threshold": msi.TreatWhen("marker >= 1", within=0.3),
}


def twelve_periods(subjects):
    cohort = marker_scenario(periods=True).cohort(subjects, seed=1)
    return lambda jobs=1: msi.estimate(cohort, IN_PERIODS, range(1, 13), n_jobs=jobs).to_frame()


def least(runs, turns):
    """The least wall-clock seconds of each. They take turns, so a busy spell slows them alike."""
    return np.min([[timed(each, 1)[0] for each in runs] for _ in range(turns)], axis=0)


def workload():
    run, spent = twelve_periods(20_000), {}

    def timing(plugin):
        kind, fit = type(plugin), type(plugin).fit

        def timed_fit(*arguments):
            began = time.perf_counter()
            found = fit(*arguments)
            spent[kind] = spent.get(kind, 0.0) + time.perf_counter() - began
            return found

        return mock.patch.object(kind, "fit", timed_fit)

    (seconds,) = least([run], 10)
    with timing(msi.get_learner("logistic")), timing(msi.get_regressor("glm")):
        total = sum(timed(run, 1)[0] for _ in range(10))
    hazards, regressions = (f"{each / total:.0%}" for each in spent.values())
    yield {"Seconds": f"{seconds:.2f}", "Hazard fits": hazards, "Regression fits": regressions}


def report_times():
    cohort = marker_scenario().cohort(20_000, seed=1)
    times = [np.linspace(0, 2, count + 1)[1:] for count in (20, 200)]
    runs = [lambda t=t: msi.estimate(cohort, AT_VISITS, t, n_jobs=1).to_frame() for t in times]
    few, many = least(runs, 3)
    yield {"20 times, s": f"{few:.1f}", "200 times, s": f"{many:.1f}", "Ratio": f"{many / few:.1f}"}


def cores():
    run = twelve_periods(200_000)
    one, two = least([lambda: run(1), lambda: run(2)], 4)
    yield {"One core, s": f"{one:.1f}", "Two cores, s": f"{two:.1f}", "Gain": f"{one / two:.2f}"}


def from_table(rows):
    cohort = msi.Cohort.from_periods(rows, covariates=["x"], time_varying=["marker"])
    strategies = {"never": msi.NeverTreat(), "by 3": msi.TreatBy(3)}
    return msi.estimate(cohort, strategies, rows["period"].max() + 1, n_jobs=1).to_frame()


def sixty_periods():
    """With events so rare that nearly everyone has a row in each."""
    hazards = {
        "treatment": _slow,
        "event": _rare,
        "event_after_treatment": _rare,
        "censoring": 2e-4,
    }
    scenario = attrs.evolve(marker_scenario(periods=True), hazards=hazards, periods=60)
    for n in (10_000, 100_000):
        seconds, _, peak, _ = in_fresh_processes(from_table, scenario, n)
        yield {"Subjects": f"{n:,}", "Seconds": f"{seconds:.1f}", "Peak memory, GB": f"{peak:.2f}"}


def _rare(marker):
    return 0.0008 / (1 + 2.0**-marker)


def _slow(marker):
    return 0.05 / (1 + 2.0**-marker)


CASES = {each.__name__: each for each in (workload, report_times, cores, sixty_periods)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().only:
        print(f"{name}\n\n{markdown(list(CASES[name]()))}\n", flush=True)
