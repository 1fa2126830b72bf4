"""The paper's first simulation: SIW, EIW, SDR and EDR in 256 scenarios of DGP 1.

The jackknife (20 groups) runs for m=200 and for the scenarios of the paper's tables.
"""

from itertools import product

import numpy as np

from benchmarks import figures, runner
from doubleml_twophase import ParametricTwoPhaseWATE
from doubleml_twophase.datasets._processes import DGP1, V_NAMES, true_effects
from doubleml_twophase.datasets._simulated import draw

METHODS = ("siw", "eiw", "sdr", "edr")
JACKKNIFE_GROUPS = 20
NAMES = ["ATE", "ATT", "ATU", "ATO"]
Z = 1.959964


def has_jackknife(m, n, scheme, outcome_dependent, **_):
    return m == 200 or ((m, n) == (1000, 10_000) and (scheme == "poisson" or outcome_dependent))


def scenarios(replications):
    grid = product((200, 500, 1000, 2000), (4, 10), ("poisson", "srswor"), (True, False), V_NAMES)
    return [
        runner.Scenario({"m": m, "n": ratio * m, "scheme": scheme, "outcome_dependent": ods, "v": v}, replications)
        for m, ratio, scheme, ods, v in grid
    ]


def replicate(scenario, seed):
    f = scenario.factors
    cohort = draw(DGP1, f["n"], f["m"], f["v"], f["outcome_dependent"], f["scheme"], seed)
    covariates = np.array([values[cohort.sampled == 1] for values in cohort.covariates.values()]).T
    columns = {"phase2": covariates, "sampled": cohort.sampled, "sampling_prob": cohort.q, "strata": cohort.stratum}
    results = {}
    for suffix, groups in [("", None), ("_jackknife", JACKKNIFE_GROUPS)][: 1 + has_jackknife(**f)]:
        for method in METHODS:
            # Under SRSWOR the estimator runs the very same computation for a method and its enriched twin.
            found = results.get(f"s{method[1:]}{suffix}") if f["scheme"] == "srswor" else None
            if found is None:
                model = ParametricTwoPhaseWATE(method, jackknife_groups=groups, random_state=seed)
                found = model.fit(cohort.y, cohort.a, **columns).summary()[["estimate", "std_error"]].to_numpy().T
            results[method + suffix] = found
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
