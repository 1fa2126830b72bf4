"""The paper's second simulation: K=1 against K=5 on DGP 2.

To plug in a learner of your own, name a classifier in an importable module: --learner my_module:LEARNER.
"""

from itertools import product
from pkgutil import resolve_name

import numpy as np
from lightgbm import LGBMClassifier
from sklearn.linear_model import LogisticRegression

from benchmarks import figures, runner
from doubleml_twophase import SuperLearnerClassifier, TwoPhaseWATE, datasets

# LightGBM's forest mode fits several times faster than scikit-learn's forest.
FOREST = LGBMClassifier(
    boosting_type="rf",
    n_estimators=20,
    num_leaves=64,
    min_child_samples=10,
    subsample=0.632,
    subsample_freq=1,
    feature_fraction_bynode=0.35,
    force_col_wise=True,
    n_jobs=1,
)
LEARNERS = {
    "super_learner": SuperLearnerClassifier([LogisticRegression(C=1e4, solver="newton-cholesky"), FOREST], cv=3),
    "lightgbm": LGBMClassifier(n_jobs=1),
    "auto": "auto",
}
STABILIZED = "_stabilized"


def replicate(scenario, seed):
    study = datasets.make_dgp2(
        scenario.factors["n"], nonlinear=scenario.factors["scenario"] == "nonlinear", random_state=seed
    )
    name, folds = scenario.variant.split(" K=")
    plain = name.removesuffix(STABILIZED)
    learner = LEARNERS[plain] if plain in LEARNERS else resolve_name(plain)
    estimator = TwoPhaseWATE(
        learner, learner, int(folds), stabilize=name != plain, random_state=seed, check_learners=False
    )
    return runner.records(scenario.variant, estimator.fit(**study.fit_args).summary(), study.true_effects)


def compare(cells, setting, estimand):
    cell = cells[setting, estimand]
    se = cell["se"].to_numpy()
    # Linearised, so that root_ratio gives mean(se) / sd(error) and its Monte Carlo error.
    squared_mean = se.mean() * (2 * se - se.mean())
    return {"se_ratio": runner.root_ratio(squared_mean, runner.squared_deviations(np.asarray(cell["error"])))}


def main(argv=None):
    parser = runner.arguments(__doc__)
    parser.add_argument(
        "--learner",
        nargs="+",
        default=["super_learner", "lightgbm", "lightgbm" + STABILIZED],
        help=f"{', '.join(LEARNERS)} or module:name; append {STABILIZED} for stabilize=True",
    )
    parser.add_argument("--sizes", nargs="+", type=int, help="phase-1 sizes (default: 1000 2000 4000 8000)")
    parser.add_argument("--folds", nargs="+", type=int, default=[1, 5])
    parser.add_argument("--scenario", nargs="+", choices=["linear", "nonlinear"], default=["linear", "nonlinear"])
    options = parser.parse_args(argv)
    sizes = options.sizes or ([1000] if options.quick else [1000, 2000, 4000, 8000])
    chosen = [
        runner.Scenario(
            {"scenario": scenario, "n": n},
            runner.replications(options, 100 if learner.endswith(STABILIZED) else 200),
            f"{learner} K={folds}",
        )
        for learner, scenario, n, folds in product(options.learner, options.scenario, sizes, options.folds)
        # The stabilised fits are the slowest, so by default they skip every other size.
        if options.sizes or not learner.endswith(STABILIZED) or n in sizes[::2]
    ]
    table = runner.summarize(runner.run("cross_fitting", replicate, chosen, options), compare)
    runner.save(table, options, "cross_fitting")
    figures.cross_fitting(table, runner.figure_folder(options))


if __name__ == "__main__":
    main()
