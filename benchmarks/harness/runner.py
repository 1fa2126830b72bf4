"""The Monte Carlo runner behind every study.

A study is a list of scenarios and a function ``replicate(scenario, seed)`` that returns one record per
setting and estimand. A replication's seed depends on the scenario and on its number alone, so results do not
depend on the number of workers, on interruptions, or on which other scenarios run.
"""

import argparse
import ast
import hashlib
import json
import pickle
import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config
from sklearn.base import clone
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import doubleml_twophase

HERE = Path(__file__).parent.parent
PACKAGE = Path(doubleml_twophase.__file__).parent


@dataclass(frozen=True)
class Scenario:
    """``factors`` define the data and so the seeds. ``variant`` names what is run on those data."""

    factors: dict
    replications: int
    variant: str = ""

    def seed(self, replication):
        return _digest([self.factors, replication]) % 2**63

    @property
    def key(self):
        return f"{_digest([self.factors, self.variant]):x}"[:16]


def _digest(value):
    return int(hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest(), 16)


def fingerprint(paths):
    """Of the Python code in these files and folders. Comments, docstrings and layout do not count."""
    files = [file for one in paths for file in sorted(one.rglob("*.py") if one.is_dir() else one.parent.glob(one.name))]
    return f"{_digest([_code(file.read_bytes()) for file in files]):x}"[:12]


@cache
def _code(source):
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = None
    return _digest(ast.dump(tree))


def arguments(description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a few replications, to check that the study runs")
    parser.add_argument("--replications", type=int, help="per scenario, in place of the study's own number")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: every core)")
    parser.add_argument("--scheduler", help="address of a Dask scheduler to run on")
    parser.add_argument("--output", type=Path, help="folder for tables and figures (default: the published ones)")
    parser.add_argument("--checkpoints", type=Path, default=HERE / "checkpoints", help="folder for finished runs")
    return parser


def replications(options, planned):
    return options.replications or (2 if options.quick else planned)


def seeded(estimator, seed):
    return clone(estimator).set_params(random_state=seed)


def output_folder(options):
    """A quick run must never overwrite the published results."""
    folder = options.output or (options.checkpoints / "quick" if options.quick else HERE / "results")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def figure_folder(options):
    return output_folder(options) if options.output or options.quick else HERE.parent / "docs" / "figures"


def _run_batch(replicate, scenario, replications):
    records, failures = [], []
    with threadpool_limits(1):
        for replication in replications:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    own = replicate(scenario, scenario.seed(replication))
                    if not all(np.isfinite([record.get("estimate", 0), record.get("se", 0)]).all() for record in own):
                        raise FloatingPointError("an estimate or standard error is not finite")
                except Exception as error:
                    failures.append((replication, f"{type(error).__name__}: {error}"))
                    continue
            records += [record | {"replication": replication} for record in own]
    return scenario, replications, pd.DataFrame(records), failures


def _saved(folder, scenario):
    return [pickle.loads(path.read_bytes()) for path in sorted(folder.glob(f"{scenario.key}-*.pickle"))]


@contextmanager
def _backend(options):
    if options.scheduler is None:
        yield
        return
    from distributed import Client

    with Client(options.scheduler), parallel_config(backend="dask"):
        yield


def run(name, replicate, scenarios, options, batch_size=10, package=PACKAGE):
    """Run what the checkpoints lack, then yield each scenario with its records and its failures.

    Checkpoints count only while the ``package``, the harness, the processes and the study's module are the same.
    """
    code = package, HERE / "harness", HERE / "processes", HERE / "studies" / f"{name}.py"
    folder = options.checkpoints / name / fingerprint(code)
    folder.mkdir(parents=True, exist_ok=True)
    batches = []
    for scenario in scenarios:
        done = {replication for replications, _, _ in _saved(folder, scenario) for replication in replications}
        left = [replication for replication in range(scenario.replications) if replication not in done]
        batches += [(scenario, left[start : start + batch_size]) for start in range(0, len(left), batch_size)]

    with _backend(options), tqdm(total=sum(len(batch) for _, batch in batches), desc=name, mininterval=2) as bar:
        pool = Parallel(n_jobs=options.jobs, return_as="generator_unordered", batch_size=1)
        for scenario, *result in pool(delayed(_run_batch)(replicate, *batch) for batch in batches):
            # Renamed into place, so that a kill never leaves half a checkpoint.
            partial = folder / f"{scenario.key}.partial"
            partial.write_bytes(pickle.dumps(result))
            partial.replace(folder / f"{scenario.key}-{result[0][0]:06d}.pickle")
            bar.update(len(result[0]))

    for scenario in scenarios:
        saved = _saved(folder, scenario)
        records = pd.concat([frame for _, frame, _ in saved], ignore_index=True)
        failures = [text for _, _, failed in saved for number, text in failed if number < scenario.replications]
        if failures:
            print(f"{len(failures)} of {scenario.replications} replications failed in {scenario}: {failures[0]}")
        if records.empty:
            raise RuntimeError(f"Every replication of {scenario} failed.")
        yield scenario, records[records["replication"] < scenario.replications], failures


def save(table, options, name, keys=()):
    """Earlier rows stay unless the table has their values of the ``keys``, so that a study can be rerun in part."""
    path = output_folder(options) / f"{name}.csv"
    if keys and path.exists():
        earlier = pd.read_csv(path)
        is_replaced = pd.MultiIndex.from_frame(earlier[keys]).isin(pd.MultiIndex.from_frame(table[keys]))
        table = pd.concat([earlier[~is_replaced], table], ignore_index=True)
    table.to_csv(path, index=False, float_format="%.4g")
    print(f"Wrote {path}")
    return table
