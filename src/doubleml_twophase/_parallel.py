"""Threads, and independent jobs through joblib, whatever its backend."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from joblib import cpu_count, effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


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


def run_jobs(jobs: Sequence[Callable[[], Result]], n_jobs: int | None, progress: str | None = None) -> list[Result]:
    """The results in the order of the jobs. ``progress`` is the label of a progress bar."""
    if effective_n_jobs(n_jobs) == 1:
        results = (job() for job in jobs)
    else:
        pool = Parallel(n_jobs=n_jobs, return_as="generator" if progress else "list")
        results = pool(delayed(_call)(job) for job in jobs)
    if progress:
        from tqdm import tqdm

        results = tqdm(results, total=len(jobs), desc=progress)
    return list(results)


def _call(job: Callable[[], Result]) -> Result:
    return job()
