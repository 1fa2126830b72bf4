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

_JOBS_PER_WORKER = 2  # In one batch. Larger batches leave fewer workers idle, but move the progress bar less often.


@dataclass(frozen=True)
class Execution:
    """How a fit is run: on how many workers, with a progress bar or not, and whether fitted learners are kept."""

    n_jobs: int | None = None
    progress: bool = False
    keep_models: bool = False


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Limit BLAS and OpenMP to one thread.

    More threads slow these small problems down, and would make the last digits depend on their number.
    """
    limits: AbstractContextManager[Any] = _thread_pools().limit(limits=1)
    return limits


def threads_per_job(n_jobs: int | None) -> int | None:
    """Each worker's share of the cores. None if the jobs run one after another, so that a learner may use them all."""
    n_workers = effective_n_jobs(n_jobs)
    if n_workers == 1:
        return None
    return max(1, int(cpu_count()) // int(n_workers))


def outlasting_threads() -> AbstractContextManager[Any]:
    """Put the process's warning state back after code that may start threads.

    scikit-learn swaps that state in each thread, and threads that end out of order leave one another's behind.
    """
    return warnings.catch_warnings()


def run_jobs(jobs: Sequence[Callable[[], Result]], execution: Execution, label: str) -> list[Result]:
    """The results in the order of the jobs. ``label`` heads the progress bar."""
    if effective_n_jobs(execution.n_jobs) == 1:
        return _collect((job() for job in jobs), len(jobs), execution.progress, label)
    holding_jobs = [partial(run_holding_warnings, job) for job in jobs]
    # Thread limits belong to the whole process, as the warning state does. A limit of None changes nothing on entry,
    # and on exit undoes any `one_thread` that a job left behind.
    with outlasting_threads(), _thread_pools().limit(limits=None):
        outcomes = _collect(_in_workers(holding_jobs, execution), len(jobs), execution.progress, label)
    results = []
    held_warnings = []
    for result, job_warnings in outcomes:
        results.append(result)
        held_warnings.extend(job_warnings)
    release(held_warnings)
    return results


def _collect(results: Iterable[Result], count: int, progress: bool, label: str) -> list[Result]:
    """Wait for the ``count`` results, with a progress bar if one is wanted."""
    if not progress:
        return list(results)
    from tqdm import tqdm

    return list(tqdm(results, total=count, desc=label))


def _in_workers(jobs: Sequence[Callable[[], Result]], execution: Execution) -> Iterator[Result]:
    """Run the jobs in joblib's workers, and yield their results in order."""
    try:
        pool = Parallel(n_jobs=execution.n_jobs, return_as="generator" if execution.progress else "list")
        batch_size = max(len(jobs), 1)
    except ValueError:
        # Some backends, multiprocessing among them, only hand back whole lists, so they get a few jobs at a time.
        pool = Parallel(n_jobs=execution.n_jobs)
        batch_size = _JOBS_PER_WORKER * effective_n_jobs(execution.n_jobs)
    with pool:
        for batch in chunks(len(jobs), batch_size):
            yield from pool(delayed(job)() for job in jobs[batch])
