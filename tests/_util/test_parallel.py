"""The same numbers from any number of workers, of any kind; and the progress bar."""

import contextlib
import functools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv._util import parallel
from msinterv.simulation import marker_scenario, paper_scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")


@pytest.fixture(scope="module")
def analyse():
    """An analysis with plugins that exist only in this process, as in a notebook."""

    class Halve(msi.Intervention):
        def transform(self, untreated, times, covariates):
            return untreated**0.5

    class Local(msi.Learner):
        def fit(self, stays, seed):
            return msi.get_learner("cox").fit(stays, seed)

    class Plugin:
        @msi.hookimpl
        def msinterv_learners(self):
            return {"local": Local}

    name = msi.register(Plugin, "only in this process")
    cohort = paper_scenario().cohort(400)
    interventions = {"half": Halve(), "window": msi.TreatInWindow(0.8, 0.3), "at": msi.TreatAt(1)}
    options = {"learners": "local", "folds": 2, "by": "L2", "bootstrap": 3, "grid": 30}
    yield lambda **more: msi.estimate(cohort, interventions, [1, 2], **options, **more).to_frame()
    msi.unregister(name)


def test_threads_and_processes_give_the_same_numbers(analyse):
    assert analyse(n_jobs=2).equals(analyse(n_jobs=1))


def test_many_blocks_give_the_same_numbers_on_any_number_of_threads():
    cohort = paper_scenario().cohort(9000)
    one, three = (
        msi.estimate(cohort, {"early": msi.TreatFromStart(0.3)}, [2], n_jobs=jobs)
        for jobs in (1, 3)
    )
    assert one.to_frame().equals(three.to_frame())
    assert one.influence_values("early").equals(three.influence_values("early"))


def on_threads(function, count, jobs):
    tasks = ((each,) for each in range(count))
    return parallel.run(function, tasks, total=count, label="", n_jobs=jobs, progress=False)


@pytest.mark.parametrize("jobs", [2, 3])
def test_each_task_runs_once_in_order_on_as_many_threads_as_were_asked_for(jobs):
    together, ran = threading.Barrier(jobs), []

    def task(number):
        if number < jobs:
            together.wait(timeout=30)
        ran.append((number, threading.get_ident()))
        return number

    assert list(on_threads(task, 40, jobs)) == sorted(n for n, _ in ran) == [*range(40)]
    assert len({thread for _, thread in ran}) == jobs


def test_the_first_tasks_error_is_raised_though_a_later_one_fails_sooner():
    def task(number):
        time.sleep(0.05 * (number == 0))
        raise ValueError(f"task {number}")

    with pytest.raises(ValueError, match="task 0"):
        list(on_threads(task, 5, 2))


def along_the_history(**options):
    """Tables for several strategies, for several outcomes, and over imputations and folds."""
    rows, rng = marker_scenario(periods=True).frame(400, seed=1), np.random.default_rng(0)
    counts = {name: rng.poisson(0.1, len(rows)) for name in ("falls", "cataracts", "sprains")}
    read = functools.partial(msi.Cohort.from_periods, covariates=["x"], time_varying=["marker"])
    chosen = {"never": msi.NeverTreat(), "soon": msi.Sustained(msi.TreatUniformly(0, 1))}
    result = msi.estimate(read(rows.assign(**counts), recurrent=[*counts]), chosen, 3, **options)
    controls = msi.negative_controls(result, "soon", "never", outcomes=[*counts])
    gaps = read(rows.assign(x=rows["x"].mask(rows["id"] % 9 == 0)), missing="impute")
    pooled = msi.estimate(gaps, chosen, [2, 3], imputations=2, folds=2, **options)
    tables = [each.to_frame() for each in (result, controls, pooled, pooled.for_estimand("rmst"))]
    return pd.concat(tables), [str(each) for each in (*result.warnings, *pooled.warnings)]


@pytest.fixture(scope="module")
def on_one_core():
    return along_the_history(n_jobs=1)


def test_strategies_outcomes_and_imputations_give_the_same_on_threads(on_one_core):
    table, warnings = along_the_history(n_jobs=4)
    assert table.equals(on_one_core[0])
    assert warnings == on_one_core[1]


@pytest.mark.parametrize("what", ["strategies", "imputations"])
def test_two_are_under_way_at_once(what):
    """Each thread's first regression waits for another thread's."""
    together, waited = threading.Barrier(2), threading.local()

    class Waiting(msi.Regressor):
        def fit(self, *data):
            if not hasattr(waited, "place"):
                waited.place = together.wait(timeout=30)
                places.append(waited.place)
            return msi.get_regressor("glm").fit(*data)

    rows, places = marker_scenario(periods=True).frame(200, seed=1), []
    chosen = {"never": msi.NeverTreat(), "soon": msi.TreatUniformly(0, 1)}
    if what == "imputations":
        rows, chosen = rows.assign(x=rows["x"].mask(rows["id"] % 9 == 0)), {"never": "never"}
    options = {"covariates": ["x"], "time_varying": ["marker"], "missing": "impute"}
    cohort = msi.Cohort.from_periods(rows, **options)
    msi.estimate(cohort, chosen, 2, regressor=Waiting(), imputations=2, n_jobs=2)
    assert sorted(places) == [0, 1]


def test_a_dask_cluster_gives_the_same_numbers(analyse, on_one_core):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            found, (table, warnings) = analyse(), along_the_history()
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(done.values()) > 0
    assert found.equals(analyse(n_jobs=1))
    assert table.equals(on_one_core[0])
    assert warnings == on_one_core[1]


def test_the_bar_is_silent_off_a_terminal_and_shown_on_request(analyse, capsys):
    analyse()
    assert capsys.readouterr().err == ""
    analyse(progress=True)
    shown = capsys.readouterr()
    assert shown.out == ""
    assert "Influence values" in shown.err
    assert "Bootstrap" in shown.err


def test_the_bar_is_silent_on_a_short_run_at_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    msi.estimate(paper_scenario().cohort(100), {"never": "never"}, [1])
    assert capsys.readouterr().err == ""


class Limits:
    """Stands for two libraries: one with a limit for the process, and one for each thread."""

    def __init__(self):
        self.shared, self.own = 4, threading.local()

    def now(self):
        return self.shared, getattr(self.own, "limit", 4)

    def limit(self, limits, user_api):
        shared, own = self.now()
        self.shared = self.own.limit = limits
        restoring = contextlib.ExitStack()
        restoring.callback(setattr, self, "shared", shared)
        restoring.callback(setattr, self.own, "limit", own)
        restoring.restore_original_limits = restoring.close
        return restoring


def test_threads_that_overlap_leave_the_hosts_limits_as_they_were(monkeypatch):
    limits = Limits()
    monkeypatch.setattr(parallel, "_thread_pools", lambda: limits)
    first, second = parallel.single_threaded_blas(), parallel.single_threaded_blas()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert other.submit(limits.now).result() == (1, 1)
        other.submit(second.__exit__, None, None, None).result()
        assert limits.now() == other.submit(limits.now).result() == (4, 4)
