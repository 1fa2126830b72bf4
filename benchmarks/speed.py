"""Time and memory, side by side with the alternatives. Run it on an idle machine."""

import time
import tracemalloc
import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
import statsmodels.api as sm
from doubleml import DoubleMLData, DoubleMLIRM, DoubleMLPLR
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits
from xgboost import XGBClassifier

from benchmarks import peers, runner
from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhasePLR,
    DoubleMLTwoPhaseWATE,
    ParametricTwoPhaseWATE,
    TwoPhaseWATE,
    datasets,
    design,
)

LIGHTGBM, GLM = LGBMClassifier(n_jobs=1, verbose=-1), LogisticRegression()


def cohort(n, m, n_columns, n_strata=8):
    """Arguments for ``fit``, with phase-2 rows for the sampled units only."""
    rng = np.random.default_rng(0)
    sampled = np.zeros(n, dtype=bool)
    sampled[rng.choice(n, m, replace=False)] = True
    v, signal = rng.integers(n_strata // 4, size=n), rng.standard_normal(n)
    a = (rng.random(n) < expit(0.5 * signal)).astype(np.int8)
    y = (rng.random(n) < expit(0.5 * (signal + a))).astype(np.int8)
    w = np.column_stack([signal[sampled], rng.standard_normal((m, n_columns - 1))])
    return {"Y": y, "T": a, "phase1": 1.0 * v, "phase2": w, "sampled": sampled, "strata": 4 * v + 2 * a + y}


def doubleml_model(data, learner, **settings):
    columns = {name: values for name, values in data.items() if name not in "YT"}
    backend = DoubleMLTwoPhaseData.from_arrays(data["Y"], data["T"], **columns)
    return DoubleMLTwoPhaseWATE(backend, learner, learner, random_state=0, **settings)


def race(work, contenders, rounds):
    """Alternating rounds. Each row has the median time, and its ratio to the first contender's."""
    seconds = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            started = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - started)
    first = np.median(next(iter(seconds.values())))
    return [
        {
            "work": work,
            "contender": name,
            "rounds": rounds,
            "seconds": np.median(own),
            "fastest": min(own),
            "slowest": max(own),
            "ratio": np.median(own) / first,
        }
        for name, own in seconds.items()
    ]


def parametric(scale, rounds):
    study = datasets.make_dgp1(random_state=0)
    frame, arguments = study.frame, study.fit_args
    matrix = sm.add_constant(frame[["v1", *study.roles["phase2_cols"]]].fillna(0).to_numpy(dtype=float))
    y, a, weight = frame["y"].to_numpy(), frame["a"].to_numpy(), (frame["sampled"] / frame["q"]).to_numpy()
    problems = [
        (target[rows], matrix[rows], weight[rows])
        for target, keep in ((a, True), (y, a == 0), (y, a == 1))
        for rows in [(weight > 0) & keep]
    ]
    stratum = frame.groupby(study.roles["strata_cols"]).ngroup().to_numpy()
    ours = {"ours, fit and summary": lambda: ParametricTwoPhaseWATE().fit(**arguments).summary()}
    glms = {
        "three statsmodels GLMs": lambda: [
            sm.GLM(t, x, sm.families.Binomial(), freq_weights=w).fit() for t, x, w in problems
        ]
    }
    slow = {"delicatessen, ATE alone": lambda: peers.delicatessen_fit(y, a, matrix, weight, stratum, "edr", ["ATE"])}
    return race("parametric EDR", glms | ours, 100 * rounds) + race("stacked equations", ours | slow, rounds)


def overhead(scale, rounds):
    data = cohort(100_000 // scale, 10_000 // scale, 29)
    rows = data["sampled"]
    x, y, a = np.column_stack([data["phase1"][rows], data["phase2"]]), data["Y"][rows], data["T"][rows]
    weight = (np.bincount(data["strata"]) / np.bincount(data["strata"][rows]))[data["strata"][rows]]

    def bare():
        for k in range(5):
            for target, eligible in ((a, True), (y, a == 0), (y, a == 1)):
                train = (np.arange(len(x)) % 5 != k) & eligible
                clone(LIGHTGBM).fit(
                    x[train], target[train], sample_weight=weight[train] / weight[train].mean()
                ).predict_proba(x)

    def fit():
        return TwoPhaseWATE(LIGHTGBM, LIGHTGBM, random_state=0).fit(**data)

    contenders = {
        "bare fits and predictions": bare,
        "TwoPhaseWATE, one estimand": lambda: fit().wate_inference("ATE"),
        "TwoPhaseWATE, four estimands": lambda: fit().summary(),
        "DoubleMLTwoPhaseWATE": lambda: doubleml_model(data, LIGHTGBM).fit().summary,
    }
    return race("LightGBM, K=5", contenders, rounds)


def census(scale, rounds):
    return _census(LIGHTGBM, 10_000 // scale, rounds) + _census(GLM, 10_000 // scale, 5 * rounds)


def _census(learner, n, rounds):
    data = cohort(n, n, 29)
    x, y, a = np.column_stack([data["phase1"], data["phase2"]]), data["Y"], data["T"]
    folds = doubleml_model(data, learner).smpls[0]

    def irm():
        DoubleMLIRM(
            DoubleMLData.from_arrays(x, y, a), learner, learner, draw_sample_splitting=False
        ).set_sample_splitting(folds).fit()

    contenders = {
        "DoubleMLIRM": irm,
        "DoubleMLTwoPhaseWATE": lambda: doubleml_model(data, learner).fit().summary,
        "TwoPhaseWATE": lambda: TwoPhaseWATE(learner, learner, folds).fit(**data).summary(),
        "TwoPhaseWATE, check_learners=False": lambda: (
            TwoPhaseWATE(learner, learner, folds, check_learners=False).fit(**data).summary()
        ),
    }
    if find_spec("econml"):
        from econml.dr import LinearDRLearner

        peer = LinearDRLearner(model_propensity=learner, model_regression=learner, discrete_outcome=True, cv=folds)
        contenders["LinearDRLearner"] = lambda: peer.fit(y, a, W=x).ate_inference()
    return race(f"q=1, {type(learner).__name__}", contenders, rounds)


def partially_linear(scale, rounds):
    n, learner = 10_000 // scale, LGBMRegressor(n_jobs=1, verbose=-1)
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, 30))
    dose = 0.5 * x[:, 0] + rng.standard_normal(n)
    y = 0.5 * dose + x[:, 0] + rng.standard_normal(n)

    def ours():
        data = DoubleMLTwoPhaseData.from_arrays(y, dose, phase1=x, sampling_prob=1)
        return DoubleMLTwoPhasePLR(data, learner, learner, random_state=0).fit().summary

    contenders = {
        "DoubleMLPLR": lambda: DoubleMLPLR(DoubleMLData.from_arrays(x, y, dose), learner, learner).fit().summary,
        "DoubleMLTwoPhasePLR": ours,
    }
    return race("q=1, LGBMRegressor", contenders, rounds)


def many_arms(scale, rounds):
    data = cohort(20_000 // min(scale, 5), 3_000 // min(scale, 5), 20)

    def fit(count):
        arm = (data["T"] + np.random.default_rng(0).integers(count - 1, size=len(data["T"]))) % count
        estimator = TwoPhaseWATE(categories=list(range(count)), random_state=0)
        return lambda: estimator.fit(**data | {"T": arm}).summary(estimands=["ATE", "ATO"])

    return race('"auto", arms', {f"{count} arms": fit(count) for count in (2, 3, 5, 8)}, rounds)


def _measure(work, n, contenders):
    rows = race(work, contenders, 1)
    for row, run in zip(rows, contenders.values(), strict=True):
        tracemalloc.start()
        run()
        row |= {"ratio": np.nan, "peak_bytes_per_row": tracemalloc.get_traced_memory()[1] / n}
        tracemalloc.stop()
    return rows


def large_cohorts(scale, rounds):
    rows, m = [], 20_000 // scale
    for n, n_strata in ((1_000_000, 8), (3_000_000, 8), (10_000_000, 8), (1_000_000, 10_000)):
        data = cohort(n // scale, m if n_strata == 8 else 10 * m, 50 if n_strata == 8 else 5, max(n_strata // scale, 8))
        contenders = {
            "TwoPhaseWATE": lambda data=data: TwoPhaseWATE(GLM, GLM, random_state=0).fit(**data).summary(),
            "DoubleMLTwoPhaseWATE": lambda data=data: doubleml_model(data, GLM).fit().summary,
        }
        if (n, n_strata) == (3_000_000, 8):
            contenders["TwoPhaseWATE, learned"] = lambda data=data: (
                TwoPhaseWATE(GLM, GLM, enrichment="learned").fit(**data).summary()
            )
        rows += _measure(f"n={n // scale:,}, {max(n_strata // scale, 8):,} strata", n // scale, contenders)
    return rows


def two_workers(scale, rounds):
    rows = []
    for learner, m in (
        (RandomForestClassifier(min_samples_leaf=5), 4_000),
        (LGBMClassifier(n_estimators=300), 10_000),
        (XGBClassifier(n_estimators=300), 10_000),
    ):
        data, tables = cohort(100_000 // scale, m // scale, 29), []
        learner.set_params(n_estimators=max(learner.n_estimators // scale, 2))

        def fit(n_jobs, learner=learner, data=data, tables=tables):
            # The serial run gets one thread. With two workers the boosters' threads are left to the estimator.
            own = clone(learner).set_params(n_jobs=1) if n_jobs == 1 else learner
            tables.append(TwoPhaseWATE(own, own, n_jobs=n_jobs, random_state=0).fit(**data).summary())

        found = race(
            f"{type(learner).__name__}, workers",
            {"n_jobs=2": lambda: fit(2), "n_jobs=1": lambda: fit(1)},
            rounds,
        )
        rows += [row | {"identical": all(table.equals(tables[0]) for table in tables)} for row in found]
    return rows


def wide_data(scale, rounds):
    def auto(data, **settings):
        return lambda: TwoPhaseWATE(random_state=0, **settings).fit(**data).summary()

    n, m = 10_000 // min(scale, 5), 2_000 // min(scale, 5)
    rows = race('"auto", columns', {f"{p} columns": auto(cohort(n, m, p)) for p in (50, 500 // min(scale, 5))}, rounds)
    data = cohort(20_000 // scale, 5_000 // scale, 10)
    site = pd.Categorical(np.random.default_rng(0).integers(1_500 // scale, size=len(data["Y"])))
    for phase, values, enrichment in (("phase2", site[data["sampled"]], "strata"), ("phase1", site, "learned")):
        with_site = data | {phase: pd.DataFrame(data[phase]).add_prefix(phase).assign(site=values)}
        contenders = {
            "without the category": auto(data, enrichment=enrichment),
            f"with {1_500 // scale:,} levels": auto(with_site, enrichment=enrichment),
        }
        rows += race(f'"auto", a category in phase {phase[-1]}', contenders, rounds)
    return rows


def clusters(scale, rounds):
    n = 1_000_000 // scale
    data, labels = cohort(n, 20_000 // scale, 10), np.random.default_rng(0).integers(n // 10, size=n)

    def fit(**survey):
        return lambda: TwoPhaseWATE(GLM, GLM, random_state=0).fit(**data, **survey).summary()

    return race(
        f"{n:,} rows, logistic learners", {"no clusters": fit(), f"{n // 10:,} clusters": fit(clusters=labels)}, rounds
    )


def censoring(scale, rounds):
    n, rng = 100_000 // scale, np.random.default_rng(0)
    data = cohort(n, 5_000 // min(scale, 10), 10)
    ends = np.where(data["Y"] == 1, rng.random(n), 2.0), rng.exponential(2.5, n)
    time, event = np.minimum(*ends), ends[0] <= ends[1]

    def fit(times):
        return lambda: TwoPhaseWATE(horizon=1, random_state=0).fit(**data | {"Y": times}, event=event).summary()

    contenders = {"binary outcome": lambda: TwoPhaseWATE(random_state=0).fit(**data).summary(), "censored": fit(time)}
    by_times = {"censored, 20 distinct times": fit(np.ceil(20 * time) / 20), "censored, all times distinct": fit(time)}
    return race(f'"auto", {n:,} rows', contenders, rounds) + _measure(f"n={n:,}, 8 strata", n, by_times)


def allocation(scale, rounds):
    rng = np.random.default_rng(0)
    sizes, sd = rng.integers(50, 2000, 1000), rng.lognormal(size=1000)
    return race("100,000 units, 1,000 strata", {"allocate": lambda: design.allocate(sizes, sd, 100_000)}, 10 * rounds)


PARTS = {
    part.__name__: part
    for part in (
        parametric,
        overhead,
        census,
        partially_linear,
        many_arms,
        large_cohorts,
        two_workers,
        wide_data,
        clusters,
        censoring,
        allocation,
    )
}


def main(argv=None):
    parser = runner.arguments(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args(argv)
    scale, rounds, rows = 25 if options.quick else 1, options.replications or (1 if options.quick else 3), []
    for name in options.parts:
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows += PARTS[name](scale, rounds)
    print(pd.DataFrame(rows).to_string(index=False))
    runner.save(pd.DataFrame(rows), options, "speed")


if __name__ == "__main__":
    main()
