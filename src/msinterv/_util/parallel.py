"""Running independent tasks through joblib, with a progress bar on long runs."""

import contextlib
import contextvars
import functools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, TypeVar

from msinterv._util.process_wide import ProcessWide
from msinterv.errors import DataError

_T = TypeVar("_T")

_QUIET_SECONDS = 2.0
# So many tasks for each thread are prepared at once.
_AHEAD = 3
_in_a_task = contextvars.ContextVar("in_a_task", default=False)


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _limit_blas() -> Any:
    return _thread_pools().limit(limits=1, user_api="blas")


def _on_a_new_thread(function: Callable[[], object]) -> None:
    thread = threading.Thread(target=function)
    thread.start()
    thread.join()


@contextlib.contextmanager
def _limit_shared_blas() -> Iterator[None]:
    """Some libraries have a limit for each thread. Set from a new one, only the others' lasts."""
    limit = contextlib.ExitStack()
    _on_a_new_thread(lambda: limit.callback(_limit_blas().restore_original_limits))
    try:
        yield
    finally:
        _on_a_new_thread(limit.close)


_shared_limit, _this_thread = ProcessWide(_limit_shared_blas), threading.local()


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS to one thread, so that sums are added in the same order for any `n_jobs`."""
    if getattr(_this_thread, "is_limited", False):
        yield
        return
    with _shared_limit, _limit_blas():
        _this_thread.is_limited = True
        try:
            yield
        finally:
            _this_thread.is_limited = False


def _someone_is_watching() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def _requested(n_jobs: int | None, large: bool) -> int:
    if _in_a_task.get():
        return 1
    if n_jobs is not None:
        if n_jobs == 0 or n_jobs != int(n_jobs):
            raise DataError(f"n_jobs must be a number of workers, or -1 for all; not {n_jobs!r}.")
        return int(n_jobs)
    if "joblib" in sys.modules:
        from joblib.parallel import get_active_backend

        backend, configured = get_active_backend()
        if backend.nesting_level:
            return 1
        if configured is not None or backend.default_n_jobs != 1:
            return int(configured or backend.default_n_jobs)
    return -1 if large else 1


def worker_count(n_jobs: int | None, large: bool) -> int:
    """How many tasks `run` would have under way at once."""
    if (requested := _requested(n_jobs, large)) > 0:
        return requested
    import joblib

    return int(joblib.effective_n_jobs(requested))


def _backend_is_chosen() -> bool:
    from joblib.parallel import ThreadingBackend, get_active_backend

    return type(get_active_backend(prefer="threads")[0]) is not ThreadingBackend


def _as_a_task(function: Callable[..., _T], *arguments: Any) -> _T:
    """The other workers are busy, so whatever it runs in turn takes one."""
    token = _in_a_task.set(True)
    try:
        return function(*arguments)
    finally:
        _in_a_task.reset(token)


def _on_threads(
    function: Callable[..., _T], tasks: Iterable[tuple[Any, ...]], workers: int
) -> Iterator[_T]:
    """joblib's own threads would be asked for their results only every hundredth of a second.

    This thread is one of the workers. If it slept, the system would often start two new ones on
    the same core, and leave them there for longer than a task takes.
    """
    from concurrent.futures import Future, ThreadPoolExecutor

    import joblib

    workers = workers if workers > 0 else joblib.cpu_count() + 1 + workers
    if workers <= 1:
        yield from (function(*task) for task in tasks)
        return
    pool = ThreadPoolExecutor(workers - 1)
    waiting: list[tuple[Future[_T], tuple[Any, ...]]] = []

    def next_result() -> _T:
        for at, (future, task) in enumerate(waiting):
            if waiting[0][0].done():
                break
            if future.cancel():
                waiting[at] = (own := Future[_T]()), ()
                try:
                    own.set_result(function(*task))
                except Exception as error:
                    # An earlier task's error comes first, as it would on one thread.
                    own.set_exception(error)
                    break
        return waiting.pop(0)[0].result()

    try:
        for task in tasks:
            waiting.append((pool.submit(function, *task), task))
            if len(waiting) > _AHEAD * workers:
                yield next_result()
        while waiting:
            yield next_result()
    finally:
        pool.shutdown(cancel_futures=True)


def run(
    function: Callable[..., _T],
    tasks: Iterable[tuple[Any, ...]],
    *,
    total: int,
    n_jobs: int | None,
    label: str = "",
    progress: bool | None = False,
    prefer: Literal["threads", "processes", "here"] = "threads",
    large: bool = False,
) -> Iterator[_T]:
    """Yield `function(*task)` for each task, in order.

    With `n_jobs=None` an enclosing `joblib.parallel_config` decides; without one, a `large` job
    takes every core and any other takes one. With `progress=None` a bar appears after two
    seconds, on a terminal or in a notebook. Tasks that `prefer="here"` never leave this process.
    """
    workers = _requested(n_jobs, large)
    results: Iterable[_T]
    if workers == 1 or total <= 1 or (prefer == "here" and _backend_is_chosen()):
        results = (function(*task) for task in tasks)
    elif prefer != "processes" and not _backend_is_chosen():
        results = _on_threads(functools.partial(_as_a_task, function), tasks, workers)
    else:
        import joblib

        streams = joblib.parallel.get_active_backend()[0].supports_return_generator
        pool = joblib.Parallel(workers, prefer=prefer, return_as="generator" if streams else "list")
        results = pool(joblib.delayed(_as_a_task)(function, *task) for task in tasks)
    yield from with_progress(results, total, label, progress)


def with_progress(
    results: Iterable[_T], total: int, label: str, progress: bool | None
) -> Iterable[_T]:
    if not (progress or (progress is None and _someone_is_watching())):
        return results
    from tqdm import tqdm

    delay = 0.0 if progress else _QUIET_SECONDS
    return tqdm(results, total=total, desc=label, delay=delay, leave=False, file=sys.stderr)
