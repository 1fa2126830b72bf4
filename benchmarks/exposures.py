"""The slope of a continuous exposure: on fixed processes, beside an oracle, and on problems drawn at random."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks import exposure_processes, labels, outside, random_problems, random_processes, runner
from benchmarks.cells import markdown, read, run_count, with_error
from doubleml_twophase import TwoPhasePLR

STUDIES = {
    "doubleml_process": exposure_processes.doubleml_process,
    "marker": exposure_processes.case_cohort,
    "censored_marker": partial(exposure_processes.case_cohort, censored=True),
    "exposure_proxy": exposure_processes.with_proxy,
    **{kind: partial(random_processes.study, kind, continuous_exposure=True) for kind in random_processes.PLAIN_KINDS},
}
_SMALL_LIGHTGBM = outside.LEARNERS["small_lightgbm"][1]
SETTINGS = {
    "auto": TwoPhasePLR(),
    "auto_learned": TwoPhasePLR(enrichment="learned"),
    "auto_horizon": TwoPhasePLR(horizon=exposure_processes.HORIZON),
    "small_lightgbm_stabilized": TwoPhasePLR(_SMALL_LIGHTGBM, _SMALL_LIGHTGBM, stabilize=True),
}
PLAN = {
    "doubleml_process": {("auto", "auto_learned"): 400, ("small_lightgbm_stabilized",): 200},
    "marker": {("auto", "auto_learned"): 400},
    "censored_marker": {("auto_horizon",): 400},
    "exposure_proxy": {("oracle", "auto", "auto_learned"): 400},
    **{kind: {("auto_learned",): 400} for kind in random_processes.PLAIN_KINDS},
}


def oracle(study):
    numerator, denominator = study.frame["oracle_n"], study.frame["oracle_d"]
    estimate = numerator.mean() / denominator.mean()
    se = (numerator - estimate * denominator).sem() / denominator.mean()
    row = {"estimate": estimate, "std_error": se, "ci_lower": estimate - 1.96 * se, "ci_upper": estimate + 1.96 * se}
    return pd.DataFrame(row, ["slope"])


def replicate(scenario, seed):
    study, records = STUDIES[scenario.factors["data"]](seed), []
    for setting in scenario.variant.split():
        if setting == "oracle":
            records += runner.records(setting, oracle(study), study.true_effects, warned=False)
            continue
        changes = {} if setting == "auto_learned" else {"auxiliary": None}
        fit = runner.seeded(SETTINGS[setting], seed).fit(**study.fit_args | changes)
        records += runner.records(setting, fit.summary(), study.true_effects, warned=bool(fit.warnings))
    return records


def compare(cells, setting, estimand):
    ratio = np.nan, np.nan
    if ("oracle", estimand) in cells and setting != "oracle":
        ratio = runner.root_ratio(*(cells[name, estimand]["error"].to_numpy() ** 2 for name in (setting, "oracle")))
    return random_problems.in_standard_errors(cells, setting, estimand) | {"rmse_ratio": ratio}


def _table(are_random, **columns):
    table = read("exposures")
    return markdown(
        [
            {"Data": labels.data(row["data"]), "Analysis": labels.SETTINGS[row["setting"]], "Runs": run_count(row)}
            | {"Bias / SE": with_error(row, "bias_over_se", 2), "Coverage (%)": with_error(row, "coverage", 1)}
            | {heading: with_error(row, *cell) for heading, cell in columns.items()}
            for row in table[table["data"].isin(list(random_processes.PLAIN_KINDS)) == are_random].to_dict("records")
        ]
    )


TABLES = {
    "exposures": partial(_table, False, **{"RMSE": ("rmse", 4), "RMSE ratio": ("rmse_ratio", 2)}),
    "random_exposures": partial(_table, True, **{"Warned (%)": ("warned", 1), "Silent miss (%)": ("silent_miss", 1)}),
}


def main(argv=None):
    options, chosen = runner.planned(runner.arguments(__doc__), PLAN, argv)
    runner.save(runner.summarize(runner.run("exposures", replicate, chosen, options), compare), options, "exposures")


if __name__ == "__main__":
    # By its importable name, so that each worker loads the real covariates once.
    from benchmarks import exposures

    exposures.main()
