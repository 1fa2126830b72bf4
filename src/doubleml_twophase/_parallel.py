"""Threads, and independent jobs through joblib, whatever its backend."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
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


def run_jobs(jobs: Sequence[Callable[[], Result]], execution: Execution, label: str) -> list[Result]:
    """The results in the order of the jobs. ``label`` heads the progress bar."""
    n_jobs, progress = execution.n_jobs, execution.progress
    results: Iterable[Result]
    if effective_n_jobs(n_jobs) == 1:
        results = (job() for job in jobs)
    elif progress:
        results = _as_they_finish(jobs, n_jobs)
    else:
        results = map(release, Parallel(n_jobs=n_jobs)(delayed(run_holding_warnings)(job) for job in jobs))
    if progress:
        from tqdm import tqdm

        results = tqdm(results, total=len(jobs), desc=label)
    return list(results)


def _as_they_finish(jobs: Sequence[Callable[[], Result]], n_jobs: int | None) -> Iterator[Result]:
    try:
        pool, size = Parallel(n_jobs=n_jobs, return_as="generator"), max(len(jobs), 1)
    except ValueError:
        # Some backends, multiprocessing among them, only hand back whole lists, so they get a few jobs at a time.
        pool, size = Parallel(n_jobs=n_jobs), 2 * effective_n_jobs(n_jobs)
    with pool:
        for part in chunks(len(jobs), size):
            yield from map(release, pool(delayed(run_holding_warnings)(job) for job in jobs[part]))
