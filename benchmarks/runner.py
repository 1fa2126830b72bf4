"""The Monte Carlo runner behind every study.

A study is a list of scenarios and a function ``replicate(scenario, seed)`` that returns one record per
setting and estimand. A replication's seed depends on the scenario and on its number alone, so results do not
depend on the number of workers, on interruptions, or on which other scenarios run.
"""

import argparse
import hashlib
import json
import pickle
import time
import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config
from sklearn.base import clone
from threadpoolctl import threadpool_limits
from tqdm import tqdm

HERE = Path(__file__).parent
KEYS = ["setting", "estimand"]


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


def arguments(description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a few replications, to check that the study runs")
    parser.add_argument("--replications", type=int, help="per scenario, in place of the study's own number")
    parser.add_argument("--most", type=int, help="a limit on the replications of each scenario")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: every core)")
    parser.add_argument("--scheduler", help="address of a Dask scheduler to run on")
    parser.add_argument("--output", type=Path, help="folder for tables and figures (default: the published ones)")
    parser.add_argument("--checkpoints", type=Path, default=HERE / "checkpoints", help="delete it to start afresh")
    return parser


def replications(options, planned):
    return options.replications or (2 if options.quick else min(planned, options.most or planned))


def planned(parser, plan, argv):
    """The options, and the scenarios of a plan that maps data to groups of settings and their replications."""
    parser.add_argument("--data", nargs="+", choices=plan, default=list(plan), help="run these scenarios only")
    options = parser.parse_args(argv)
    given = getattr(options, "settings", None)
    return options, [
        Scenario({"data": data}, replications(options, count), " ".join(settings))
        for data in options.data
        for settings, count in ({tuple(given): 300} if given else plan[data]).items()
    ]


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
                    started = time.perf_counter()
                    own = replicate(scenario, scenario.seed(replication))
                    if not all(np.isfinite([record["estimate"], record["se"]]).all() for record in own):
                        raise FloatingPointError("an estimate or standard error is not finite")
                except Exception as error:
                    failures.append((replication, f"{type(error).__name__}: {error}"))
                    continue
            seconds = time.perf_counter() - started
            records += [record | {"replication": replication, "seconds": seconds} for record in own]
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


def run(name, replicate, scenarios, options, batch_size=25):
    """Run what the checkpoints lack, then yield each scenario with its records and its failures."""
    folder = options.checkpoints / name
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


def records(setting, table, truth, **extras):
    """One record per estimand from an estimator's summary table."""
    columns = table[["estimate", "std_error", "ci_lower", "ci_upper"]].to_numpy()
    return [
        {"setting": setting, "estimand": name, "estimate": estimate, "se": se, "error": estimate - truth[name]}
        | {"covered": lower <= truth[name] <= upper}
        | extras
        for name, (estimate, se, lower, upper) in zip(table.index, columns, strict=True)
    ]


def mean_and_error(values):
    values = np.asarray(values, dtype=float)
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def root_ratio(first, second):
    """sqrt(mean(first) / mean(second)) for paired replications, with its delta-method error."""
    ratio = np.sqrt(first.mean() / second.mean())
    return ratio, ratio / 2 * mean_and_error(first / first.mean() - second / second.mean())[1]


def squared_deviations(values):
    values = np.asarray(values, dtype=float)
    return (values - values.mean()) ** 2 * len(values) / (len(values) - 1)


def performance(cell):
    """The usual measures of one setting and estimand, each followed by its Monte Carlo error."""
    error, ones = cell["error"].to_numpy(), np.ones(len(cell))
    measures = {
        "bias": mean_and_error(error),
        "emp_se": root_ratio(squared_deviations(error), ones),
        "rmse": root_ratio(error**2, ones),
        "mean_se": mean_and_error(cell["se"]),
        "coverage": mean_and_error(100 * cell["covered"]),
    }
    if "warned" in cell:
        measures["warned"] = mean_and_error(100 * cell["warned"])
    return with_errors(measures)


def gain(simple, enriched):
    """%Gain: how much lower the empirical SE is, in percent."""
    ratio, error = root_ratio(squared_deviations(enriched), squared_deviations(simple))
    return 100 * (1 - ratio), 100 * error


def with_errors(measures):
    return {name + suffix: pair[j] for name, pair in measures.items() for j, suffix in enumerate(("", "_mcse"))}


def summarize(results, compare=None):
    """One row per scenario, setting and estimand. ``compare(cells, setting, estimand)`` adds paired measures."""
    rows = []
    for scenario, frame, failures in results:
        cells = dict(list(frame.sort_values("replication", kind="stable").groupby(KEYS, sort=False)))
        for (setting, estimand), cell in cells.items():
            counts = {"replications": len(cell), "failed": len(failures)}
            paired = with_errors(compare(cells, setting, estimand)) if compare else {}
            labels = {"setting": setting, "estimand": estimand}
            rows.append(scenario.factors | labels | counts | performance(cell) | paired)
    return pd.DataFrame(rows)


def save(table, options, name):
    folder = output_folder(options)
    table.to_csv(folder / f"{name}.csv", index=False, float_format="%.4g")
    print(f"Wrote {folder / name}.csv")
