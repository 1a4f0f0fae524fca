"""Running independent tasks through joblib, with a progress bar on long runs."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, TypeVar

from msinterv.errors import DataError

_T = TypeVar("_T")

_QUIET_SECONDS = 2.0


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def single_threaded_blas() -> contextlib.AbstractContextManager[Any]:
    """Keep BLAS to one thread, so that sums are added in the same order for any `n_jobs`."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _someone_is_watching() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def _workers(n_jobs: int | None, large: bool) -> int:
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


def run(
    function: Callable[..., _T],
    tasks: Iterable[tuple[Any, ...]],
    *,
    total: int,
    label: str,
    n_jobs: int | None,
    progress: bool | None,
    prefer: Literal["threads", "processes"] = "threads",
    large: bool = False,
) -> Iterator[_T]:
    """Yield `function(*task)` for each task, in order.

    With `n_jobs=None` an enclosing `joblib.parallel_config` decides; without one, a `large` job
    takes every core and any other takes one. With `progress=None` a bar appears after two
    seconds, on a terminal or in a notebook.
    """
    workers = _workers(n_jobs, large)
    results: Iterable[_T]
    if workers == 1 or total <= 1:
        results = (function(*task) for task in tasks)
    else:
        import joblib

        streams = joblib.parallel.get_active_backend()[0].supports_return_generator
        pool = joblib.Parallel(workers, prefer=prefer, return_as="generator" if streams else "list")
        results = pool(joblib.delayed(function)(*task) for task in tasks)
    if progress or (progress is None and _someone_is_watching()):
        from tqdm import tqdm

        delay = 0.0 if progress else _QUIET_SECONDS
        results = tqdm(results, total=total, desc=label, delay=delay, leave=False, file=sys.stderr)
    yield from results
