"""The paper's first simulation: SIW, EIW, SDR and EDR in 256 scenarios of DGP 1.

The jackknife (20 groups) runs for m=200 and for the scenarios of the paper's tables.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from benchmarks import figures, runner
from doubleml_twophase._engine.m_estimation import MEstimation
from doubleml_twophase._intake.build import build_sample
from doubleml_twophase._intake.roles import Coding, Columns
from doubleml_twophase._targets.estimands import STANDARD
from doubleml_twophase._targets.terms import doubly_robust, inverse_weighted, stacked
from doubleml_twophase.datasets._processes import DGP1, V_NAMES, true_effects
from doubleml_twophase.datasets._simulated import draw

METHODS = ("siw", "eiw", "sdr", "edr")
JACKKNIFE_GROUPS = 20
NAMES = [estimand.name for estimand in STANDARD]
Z = 1.959964


def has_jackknife(m, n, scheme, outcome_dependent, **_):
    return m == 200 or ((m, n) == (1000, 10_000) and (scheme == "poisson" or outcome_dependent))


def scenarios(replications):
    grid = product((200, 500, 1000, 2000), (4, 10), ("poisson", "srswor"), (True, False), V_NAMES)
    return [
        runner.Scenario({"m": m, "n": ratio * m, "scheme": scheme, "outcome_dependent": ods, "v": v}, replications)
        for m, ratio, scheme, ods, v in grid
    ]


def all_four_estimates(stage):
    """Methods x estimands. Without folds, enriching by stratum amounts to the weights n_k / m_k."""
    sample, units = stage.enricher.sample, stage.predictions.held_out
    weights = np.array([sample.weight, sample.stratum_sizes[sample.stratum] / sample.stratum_sampled[sample.stratum]])
    totals = np.concatenate(
        [weights @ stacked(terms, STANDARD, units).T for terms in (inverse_weighted, doubly_robust)]
    )
    arm_means = totals[:, :8] / totals[:, 8:]
    return arm_means[:, 1::2] - arm_means[:, ::2]


def replicate(scenario, seed):
    """Uses the estimator's engine, so that the four methods share one fit of the working models."""
    f = scenario.factors
    cohort = draw(DGP1, f["n"], f["m"], f["v"], f["outcome_dependent"], f["scheme"], seed)
    rows = np.flatnonzero(cohort.sampled)
    covariates = np.array([values[rows] for values in cohort.covariates.values()]).T
    columns = Columns(cohort.y, cohort.a, None, covariates, cohort.sampled, cohort.q, cohort.stratum)
    engine = MEstimation(jackknife_groups=JACKKNIFE_GROUPS if has_jackknife(**f) else None, seed=seed)
    stages = engine.fit_working_models(build_sample(columns, Coding()))

    results = {}
    for method in METHODS:
        # Under SRSWOR the estimator runs the very same computation for a method and its enriched twin.
        twin = results.get("s" + method[1:]) if f["scheme"] == "srswor" else None
        results[method] = twin or replace(engine, method=method).assemble(stages[:1]).effects(STANDARD)
    results = {method: (effects.point, effects.se) for method, effects in results.items()}
    if len(stages) > 1:
        means = np.mean([all_four_estimates(stage) for stage in stages[1:]], axis=0)
        for method, mean in zip(METHODS, means, strict=True):
            point, se = results[method]
            results[f"{method}_jackknife"] = JACKKNIFE_GROUPS * point - (JACKKNIFE_GROUPS - 1) * mean, se
    pi, difference = cohort.truth["true_pi"], cohort.truth["y1"] - cohort.truth["y0"]
    h = np.array([np.ones(len(pi)), pi, 1 - pi, pi * (1 - pi)])
    oracle, truth = h @ difference / h.sum(axis=1), np.array([true_effects(DGP1)[name] for name in NAMES])
    return [
        {"setting": setting, "estimand": name, "estimate": point, "se": se, "error": point - true}
        | {"covered": abs(point - true) <= Z * se, "oracle_error": ideal - true}
        for setting, pair in results.items()
        for name, point, se, true, ideal in zip(NAMES, *map(np.ndarray.tolist, (*pair, truth, oracle)), strict=True)
    ]


def compare(cells, setting, estimand):
    error, oracle = cells[setting, estimand][["error", "oracle_error"]].to_numpy().T
    measures = {
        "relative_se": runner.root_ratio(runner.squared_deviations(error), runner.squared_deviations(oracle)),
        "relative_rmse": runner.root_ratio(error**2, oracle**2),
    }
    if setting.startswith("e"):
        measures["gain"] = runner.gain(cells["s" + setting[1:], estimand]["error"], error)
    return measures


def main(argv=None):
    options = runner.arguments(__doc__).parse_args(argv)
    chosen = scenarios(runner.replications(options, 1000))
    if options.quick:
        chosen = [scenario for scenario in chosen if scenario.factors["v"] == "v1"]
    table = runner.summarize(runner.run("parametric", replicate, chosen, options, batch_size=250), compare)
    runner.save(table, options, "parametric_study")
    figures.parametric_study(table, runner.figure_folder(options))


if __name__ == "__main__":
    main()
