"""The same numbers from any number of workers, of any kind; and the progress bar."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest

import msinterv as msi
from msinterv._util import parallel
from msinterv.simulation import paper_scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")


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


def test_a_dask_cluster_gives_the_same_numbers(analyse):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            found = analyse()
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) > 0
    assert found.equals(analyse(n_jobs=1))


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
