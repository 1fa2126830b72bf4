"""Threads, and independent jobs through joblib, whatever its backend."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

from joblib import cpu_count, effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

from ._common import chunks
from ._warnings import release, run_holding_warnings

Result = TypeVar("Result")


@dataclass(frozen=True)
class Execution:
    n_jobs: int | None = None
    progress: bool = False
    keep_models: bool = False


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Threads slow these small problems down, and would make the last digits depend on their number."""
    limits: AbstractContextManager[Any] = _thread_pools().limit(limits=1)
    return limits


def threads_per_job(n_jobs: int | None) -> int | None:
    """None if the jobs run one after another, so that a learner may use every core."""
    workers = effective_n_jobs(n_jobs)
    return None if workers == 1 else max(1, int(cpu_count()) // int(workers))


def outlasting_threads() -> AbstractContextManager[Any]:
    """Put the process's warning state back after code that may start threads.

    scikit-learn swaps that state in each thread, and threads that end out of order leave one another's behind.
    """
    return warnings.catch_warnings()


def run_jobs(jobs: Sequence[Callable[[], Result]], execution: Execution, label: str) -> list[Result]:
    """The results in the order of the jobs. ``label`` heads the progress bar."""

    def collected(results: Iterable[Any]) -> list[Any]:
        if execution.progress:
            from tqdm import tqdm

            results = tqdm(results, total=len(jobs), desc=label)
        return list(results)

    if effective_n_jobs(execution.n_jobs) == 1:
        return collected(job() for job in jobs)
    # The limits of `one_thread` belong to the process too. Setting none restores them.
    with outlasting_threads(), _thread_pools().limit(limits=None):
        outcomes = collected(_in_workers([partial(run_holding_warnings, job) for job in jobs], execution))
    release(warning for _, held in outcomes for warning in held)
    return [result for result, _ in outcomes]


def _in_workers(jobs: Sequence[Callable[[], Result]], execution: Execution) -> Iterator[Result]:
    n_jobs, size = execution.n_jobs, max(len(jobs), 1)
    try:
        pool = Parallel(n_jobs=n_jobs, return_as="generator" if execution.progress else "list")
    except ValueError:
        # Some backends, multiprocessing among them, only hand back whole lists, so they get a few jobs at a time.
        pool, size = Parallel(n_jobs=n_jobs), 2 * effective_n_jobs(n_jobs)
    with pool:
        for part in chunks(len(jobs), size):
            yield from pool(delayed(job)() for job in jobs[part])
