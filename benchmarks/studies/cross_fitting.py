"""The paper's second simulation: K=1 against K=5 on DGP 2.

To plug in a learner of your own, name a classifier in an importable module: --learner my_module:LEARNER.
"""

from itertools import product
from pkgutil import resolve_name

import numpy as np

from benchmarks.harness import figures, measures, paper, runner
from benchmarks.harness.cells import RUNS, markdown, read, run_count, with_error
from benchmarks.harness.learners import LABELS, LEARNERS
from doubleml_twophase import TwoPhaseWATE, datasets

STABILIZED, SHOWN = "_stabilized", [1000, 4000]
# Each learner's scenarios and sizes. The first two have the paper's whole grid.
PLAN = dict.fromkeys(["super_learner", "lightgbm"], (["linear", "nonlinear"], paper.SIZES))
PLAN |= dict.fromkeys(["forest", "lightgbm" + STABILIZED, "auto"], (["nonlinear"], SHOWN))
CELLS = {"RMSE": ("rmse", 3), "Mean SE": ("mean_se", 3), "Coverage (%)": ("coverage", 1)}


def replicate(scenario, seed):
    study = datasets.make_dgp2(
        scenario.factors["n"], nonlinear=scenario.factors["scenario"] == "nonlinear", random_state=seed
    )
    name, folds = scenario.variant.split(" K=")
    plain = name.removesuffix(STABILIZED)
    learner = LEARNERS[plain][0] if plain in LEARNERS else resolve_name(plain)
    estimator = TwoPhaseWATE(
        learner, learner, int(folds), stabilize=name != plain, random_state=seed, check_learners=False
    )
    return measures.records(scenario.variant, estimator.fit(**study.fit_args).summary(), study.true_effects)


def compare(cells, setting, estimand):
    cell = cells[setting, estimand]
    se = cell["se"].to_numpy()
    # Linearised, so that root_ratio gives mean(se) / sd(error) and its Monte Carlo error.
    squared_mean = se.mean() * (2 * se - se.mean())
    return {"se_ratio": measures.root_ratio(squared_mean, measures.squared_deviations(np.asarray(cell["error"])))}


def table():
    """The ATE in the nonlinear scenario, where the number of folds matters most."""
    results = read("cross_fitting").query("scenario == 'nonlinear' and estimand == 'ATE' and n in @SHOWN")
    results[["learner", "folds"]] = results["setting"].str.split(expand=True)
    rows = []
    for learner, n in product([one for one in PLAN if one in results["learner"].array], SHOWN):
        cells = results[(results["learner"] == learner) & (results["n"] == n)].sort_values("folds").to_dict("records")
        label = LABELS[learner.removesuffix(STABILIZED)] + ", stabilised" * learner.endswith(STABILIZED)
        rows.append({"Learner": label, "n": f"{n:,}", "Runs": run_count(cells[0])})
        for heading, cell in CELLS.items():
            rows[-1] |= {f"{heading}, {row['folds']}": with_error(row, *cell) for row in cells}
    return markdown(rows)


TABLES = {"cross_fitting": table}


def main(argv):
    parser = runner.arguments(__doc__)
    parser.add_argument(
        "--learner",
        nargs="+",
        default=list(PLAN),
        help=f"{', '.join(LEARNERS)} or module:name; append {STABILIZED} for stabilize=True",
    )
    parser.add_argument("--sizes", nargs="+", type=int, help="phase-1 sizes")
    parser.add_argument("--folds", nargs="+", type=int, default=[1, 5])
    parser.add_argument("--scenario", nargs="+", choices=["linear", "nonlinear"])
    options, chosen = parser.parse_args(argv), []
    for learner in options.learner:
        scenarios, sizes = PLAN.get(learner, PLAN["auto"])
        grid = product(
            options.scenario or scenarios, options.sizes or sizes[: 1 if options.quick else None], options.folds
        )
        chosen += [
            runner.Scenario({"scenario": scenario, "n": n}, runner.replications(options, RUNS), f"{learner} K={folds}")
            for scenario, n, folds in grid
        ]
    results = measures.summarize(runner.run("cross_fitting", replicate, chosen, options), compare)
    results = runner.save(results, options, "cross_fitting", ["scenario", "n", "setting"])
    figures.cross_fitting(
        results[results["setting"].str.match("(super_learner|lightgbm) ")], runner.figure_folder(options)
    )
