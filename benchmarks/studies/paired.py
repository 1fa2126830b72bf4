"""The working tree beside earlier commits, on the same problems. It lists where the tree is worse.

For example: python -m benchmarks paired --commit 6a15064 083cce1
"""

import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import measures, runner, versions
from benchmarks.harness.cells import markdown, read, with_error
from benchmarks.processes import labels, outside, random_problems, scenarios, study_designs
from benchmarks.processes.combinations import FACTORS
from benchmarks.studies import combinations
from doubleml_twophase import TwoPhasePLR, TwoPhaseWATE, datasets, diagnostics

OUTSIDE = [*outside.PUBLISHED.values(), *outside.LATER.values()]
RANDOM = [*random_problems.KINDS, *random_problems.VARIATIONS, "large"]
PAPER = "paper, eight cheap covariates"
PROCESSES = {family: partial(random_problems.study, family) for family in RANDOM} | {
    "outside": lambda seed: OUTSIDE[seed % len(OUTSIDE)](seed),
    "paper, 200 measured": lambda seed: datasets.make_dgp1(m=200, random_state=seed),
    PAPER: lambda seed: datasets.make_dgp1(10_000, 500, phase1=scenarios.ALL_V, random_state=seed),
    "sparse": outside.PUBLISHED["sparse"],
    "strong effect": scenarios.strong_effect,
    "labels": partial(labels.confounded, binary=True),
    "costly treatment": study_designs.validation,
}
RUNS = dict.fromkeys(PROCESSES, 40) | {"large": 12, PAPER: 200, "strong effect": 100, "sparse": 120}
COMBINATION_RUNS = {"random combinations": 300, "random regressions": 150}
RESEEDED_RUNS = 8
ESTIMATORS = {
    "slope": TwoPhasePLR(),
    "arms": TwoPhaseWATE(categories=[0, 2, 1]),
    "censored": TwoPhaseWATE(horizon=random_problems.HORIZON),
}
# The tree is worse where its RMSE exceeds the other's by this factor, and by two Monte Carlo errors more.
TOLERATED_RATIO = 1.1
WORST_SHOWN = 10
KEYS = ["family", "setting", "replication"]


def _with_noise(arguments, seed):
    """With one more covariate of pure noise: a costly one, unless all are cheap."""
    phase = "phase1" if arguments.get("phase2") is None else "phase2"
    columns = arguments[phase]
    noise = np.random.default_rng([seed, 2]).standard_normal(len(columns))
    return arguments | {phase: columns.assign(noise=np.where(columns.iloc[:, 0].isna(), np.nan, noise))}


def _default_fits(family, seed, fit_seed, adds_noise):
    study, records = PROCESSES[family](seed), []
    truth = {"effect": next(iter(study.true_effects.values()))}
    for enrichment in ("strata", "learned"):
        model = runner.seeded(ESTIMATORS.get(family, TwoPhaseWATE()), fit_seed).set_params(enrichment=enrichment)
        arguments = study.fit_args | ({"auxiliary": None} if enrichment == "strata" else {})
        started = time.process_time()
        model.fit(**(_with_noise(arguments, seed) if adds_noise else arguments))
        table = model.wate_summary().iloc[:1].set_axis(["effect"])
        extras = {"cost": time.process_time() - started, "warned": bool(model.warnings)}
        if hasattr(diagnostics, "standard_errors"):
            extras["sampling_se"] = diagnostics.standard_errors(model)["sampling"].iloc[0]
        records += measures.records(enrichment, table, truth, **extras)
    return records


def replicate(scenario, seed):
    family, fit_seed = scenario.factors["problems"], seed + (scenario.variant == "reseeded")
    if family in PROCESSES:
        return _default_fits(family, seed, fit_seed, scenario.variant == "noise")
    # Earlier commits lack subsets, policies and absorbed sites.
    coding = "category" if seed % 2 else "dummies"
    problem = combinations.drawn_problem(family, seed, subset="none", question="effect", site_coding=coding)
    is_learned = problem.levels["enrichment"] == "learned" or problem.levels["phase2"] in ("non_response", "unplanned")
    started = time.process_time()
    record = combinations.record_of(problem, fit_seed)
    return [record | {"setting": "learned" if is_learned else "strata", "cost": time.process_time() - started}]


def rates_of(fits):
    """Problems differ in scale, so both versions' errors are divided by the larger of their standard errors."""
    squares = [(fits[name] / fits["scale"]).to_numpy() ** 2 for name in ("error", "error_other")]
    rates = {
        "rmse_ratio": measures.root_ratio(*squares),
        "coverage": measures.mean_and_error(100 * fits["covered"]),
        "coverage_other": measures.mean_and_error(100 * fits["covered_other"]),
        "bias": measures.mean_and_error(fits["error"]),
        "rmse": measures.root_ratio(fits["error"].to_numpy() ** 2, np.ones(len(fits))),
    }
    others = {
        "time_ratio": fits["cost"].sum() / fits["cost_other"].sum(),
        "width_ratio": (fits["se"] / fits["se_other"]).median(),
        "seed_sd": np.sqrt((((fits["estimate"] - fits["reseeded"]) / fits["se"]) ** 2).mean() / 2),
    }
    return {"replications": len(fits)} | others | measures.with_errors(rates)


def _groups(fits):
    """All the default's fits, each family, and each level of each factor among the combinations."""
    is_default = fits["family"].isin(list(PROCESSES))
    yield "all", fits[is_default & (fits["replication"] < RUNS["linear"])]
    yield from fits.groupby("family", sort=False)
    for factor in (factor for factor in FACTORS if factor in fits):
        yield from ((f"{factor}={level}", group) for level, group in fits.groupby(factor))


def compared(fits):
    rows = [
        {"family": family, "setting": setting} | rates_of(same_setting)
        for family, group in _groups(fits)
        for setting, same_setting in group.groupby("setting", sort=False)
        if len(same_setting) > 1
    ]
    return pd.DataFrame(rows)


def worse(results):
    return results[results["rmse_ratio"] - 2 * results["rmse_ratio_mcse"] > TOLERATED_RATIO]


def table():
    names = {"all": "The default", PAPER: "The paper's", "sparse": "Sparse", "strong effect": "A strong effect"}
    names |= {"random combinations": "Combinations", "random regressions": "Regressions"}
    results = read("paired")
    return markdown(
        [
            {"Problems": name, "Enrichment": row["setting"], "Beside": row["version"], "Runs": row["replications"]}
            | {"RMSE ratio": with_error(row, "rmse_ratio", 2), "Coverage (%)": with_error(row, "coverage", 1)}
            | {"The other's": with_error(row, "coverage_other", 1), "SE ratio": f"{row['width_ratio']:.2f}"}
            | {"Time ratio": f"{row['time_ratio']:.1f}"}
            for family, name in names.items()
            for row in results[results["family"] == family].to_dict("records")
        ]
    )


TABLES = {"paired": table}


def fits_of(options, runs, variant="", package=runner.PACKAGE):
    """A fit that fails is printed and left out, since an earlier version may lack a feature."""
    if not (package / "_regression").exists():
        runs = {family: count for family, count in runs.items() if family != "random regressions"}
    planned = [runner.Scenario({"problems": name}, runner.replications(options, runs[name]), variant) for name in runs]
    results = runner.run("paired", replicate, planned, options, 5, package)
    return pd.concat([records.assign(family=scenario.factors["problems"]) for scenario, records, _ in results])


def _runs(options):
    return RUNS if options.default_only else RUNS | COMBINATION_RUNS


def _fits_of_version(source, argv, options):
    package = versions.fill_checkpoints("paired", source, argv)
    return fits_of(options, _runs(options), package=package)[[*KEYS, "estimate", "error", "se", "covered", "cost"]]


def main(argv):
    parser = runner.arguments(__doc__)
    versions.add_arguments(parser)
    parser.add_argument("--source", type=Path, help="the src folder of another version that is no commit")
    parser.add_argument("--default-only", action="store_true", help="leave out the random combinations")
    options = parser.parse_args(argv)
    if versions.is_other_version(options):
        fits_of(options, _runs(options))
        return
    sources = {commit: versions.unpacked(commit, options) for commit in options.commit}
    sources |= {} if options.source is None else {options.source.resolve().parent.name: options.source.resolve()}
    if not sources:
        print("The paired study is left out, since no --commit was given.")
        return
    others = {version: _fits_of_version(source, argv, options) for version, source in sources.items()}
    reseeded = fits_of(options, dict.fromkeys(PROCESSES, RESEEDED_RUNS), "reseeded").set_index(KEYS)["estimate"]
    tree, results = fits_of(options, _runs(options)).join(reseeded.rename("reseeded"), on=KEYS), []
    for version, other in others.items():
        fits = tree.merge(other, on=KEYS, suffixes=("", "_other"))
        fits["scale"] = np.maximum(fits["se"], fits["se_other"])
        fits["loss"] = (fits["error"].abs() - fits["error_other"].abs()) / fits["scale"]
        results.append(compared(fits).assign(version=version))
        print(f"Worse than {version}, beyond Monte Carlo error:")
        print(
            worse(results[-1])[["family", "setting", "rmse_ratio", "rmse_ratio_mcse"]].round(2).to_string(index=False)
        )
        print("The single problems that lost most, in standard errors:")
        print(fits.nlargest(WORST_SHOWN, "loss")[[*KEYS, "loss", "error", "error_other", "se"]].to_string(index=False))
    runner.save(pd.concat(results), options, "paired")
