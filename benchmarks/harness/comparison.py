"""The usual study: several analyses of each of several processes, on the same seeds."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from benchmarks.harness import measures, runner
from benchmarks.harness.cells import README_RUNS, RUNS, markdown, read, run_count, with_error

OTHER_ESTIMANDS = ["ATT", "ATU", "ATO"]


@dataclass(frozen=True)
class Case:
    """``analyses`` take a study and a seed, and give records. Ratios are against the ``reference`` among them.

    If the ``process`` draws problems that ``differ`` in scale, errors are first divided by the reference's SE.
    """

    process: Callable
    analyses: dict[str, Callable]
    in_readme: tuple[str, ...] = ()
    reference: str | None = None
    differ: bool = False


def effects(model, study):
    return measures.records("", model.summary(), study.true_effects)


def fitted(estimator, results=effects, **changes):
    """An analysis. The ``estimator`` and the ``changes`` to its fit's arguments may be functions of the study."""

    def analysis(study, seed):
        model, arguments = runner.seeded(estimator(study) if callable(estimator) else estimator, seed), study.fit_args
        arguments |= {name: own(study) if callable(own) else own for name, own in changes.items()}
        started = time.process_time()
        model.fit(**arguments)
        extras = {"seconds": time.process_time() - started, "warned": bool(model.warnings)}
        return [record | extras for record in results(model, study)]

    return analysis


def oracle(study, seed):
    """The mean of the process's own score, which has the true functions."""
    table = measures.normal_table("ATE", *study.frame["oracle_score"].agg(["mean", "sem"]))
    return measures.records("", table, study.true_effects)


def _cell(measure, digits):
    return lambda row: with_error(row, measure, digits) if measure in row else ""


COLUMNS = {
    "Data": lambda row: row["data"],
    "Analysis": lambda row: row["setting"],
    "Runs": run_count,
    "Bias / SE": _cell("bias_over_se", 2),
    "RMSE": _cell("rmse", 4),
    "Mean SE": _cell("mean_se", 4),
    "RMSE ratio": _cell("rmse_ratio", 2),
    "Width ratio": _cell("width_ratio", 2),
    "Coverage (%)": _cell("coverage", 1),
    "Width / needed": _cell("width_over_needed", 2),
    "Warned (%)": _cell("warned", 0),
    "Silent miss (%)": _cell("silent_miss", 1),
    "Others (%)": lambda row: "" if np.isnan(row["others"]) else f"{row['others']:.0f}",
    "Seconds": lambda row: f"{row['seconds']:.1f}".replace("nan", ""),
}


@dataclass(frozen=True)
class Comparison:
    name: str
    cases: dict[str, Case] = field(default_factory=dict)

    def __call__(self, scenario, seed):
        case, setting = self.cases[scenario.factors["data"]], scenario.variant
        records = case.analyses[setting](case.process(seed), seed)
        return [{"warned": False, "seconds": np.nan} | record | {"setting": setting} for record in records]

    def run(self, options):
        for data in (data for data in self.cases if any(part in data for part in options.data)):
            case = self.cases[data]
            longer = (*case.in_readme, case.reference) if case.in_readme else ()
            counts = {
                name: README_RUNS if name in longer else RUNS
                for name in case.analyses
                if name == case.reference or any(part in name for part in options.analyses)
            }
            planned = [
                runner.Scenario({"data": data}, runner.replications(options, count), name)
                for name, count in counts.items()
            ]
            results = list(runner.run(self.name, self, planned, options))
            reference = next((frame for one, frame, _ in results if one.variant == case.reference), None)
            table = measures.summarize(results, lambda *cell: _compared(*cell, reference, case.differ))  # noqa: B023
            runner.save(table, options, self.name, ["data", "setting"])

    def table(self, *headings, data=""):
        """The rows of the cases whose names hold ``data``.

        A heading that names a result gives its coverage. "Others" is the lowest coverage of the other estimands.
        """
        results = read(self.name)
        listed = [(data, name) for data, case in self.cases.items() for name in case.analyses]
        places = [listed.index(pair) for pair in zip(results["data"], results["setting"], strict=True)]
        results = results.iloc[np.argsort(places, kind="stable")]
        is_other = results["estimand"].isin(OTHER_ESTIMANDS)
        lowest = results["coverage"].where(is_other).groupby([results["data"], results["setting"]]).transform("min")
        results = results.assign(others=lowest.where(results["estimand"] == "ATE"))
        is_row = ~is_other & ~results["estimand"].isin(headings) & results["data"].str.contains(data)
        coverage = {
            (row["data"], row["setting"], row["estimand"]): with_error(row, "coverage", 1)
            for row in results.to_dict("records")
        }

        def cell(row, heading):
            if heading in COLUMNS:
                return COLUMNS[heading](row)
            return coverage.get((row["data"], row["setting"], heading), "")

        return markdown([{one: cell(row, one) for one in headings} for row in results[is_row].to_dict("records")])


def arguments(description):
    parser = runner.arguments(description)
    parser.add_argument("--data", nargs="+", default=[""], help="run only the data whose names hold one of these")
    parser.add_argument("--analyses", nargs="+", default=[""], help="the same for the analyses")
    return parser


def _compared(cells, setting, estimand, reference, differ):
    own = cells[setting, estimand].set_index("replication")
    found = {"bias_over_se": measures.mean_and_error(own["error"] / own["se"])}
    found["seconds"] = measures.mean_and_error(own["seconds"])
    if reference is None or setting in reference["setting"].array or estimand not in reference["estimand"].array:
        return found
    peer = reference[reference["estimand"] == estimand].set_index("replication")
    own, peer = own.align(peer, join="inner", axis=0)
    scale = peer["se"] if differ else 1
    for name, column in (("rmse_ratio", "error"), ("width_ratio", "se")):
        found[name] = measures.root_ratio(*((one[column] / scale).to_numpy() ** 2 for one in (own, peer)))
    return found
