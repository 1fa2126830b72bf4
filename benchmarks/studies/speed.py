"""Time and memory, side by side with the alternatives. Run it on an idle machine."""

import time
import tracemalloc
import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
import statsmodels.api as sm
from doubleml import DoubleMLData, DoubleMLIIVM, DoubleMLIRM
from lightgbm import LGBMClassifier
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from benchmarks.harness import runner
from benchmarks.harness.cells import markdown, read
from benchmarks.processes import panels
from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhaseIIVM,
    DoubleMLTwoPhaseWATE,
    ParametricTwoPhaseWATE,
    TwoPhaseGLM,
    TwoPhaseWATE,
    datasets,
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
    frame, arguments = study.frame.query("sampled == 1"), study.fit_args
    x, y, a = sm.add_constant(frame[["v1", *study.roles["phase2_cols"]]].to_numpy(float)), frame["y"], frame["a"]
    problems = [
        (target[rows].to_numpy(), x[rows], 1 / frame["q"][rows].to_numpy())
        for target, rows in ((a, a >= 0), (y, a == 0), (y, a == 1))
    ]
    contenders = {
        "Three statsmodels GLMs": lambda: [
            sm.GLM(t, own, sm.families.Binomial(), freq_weights=w).fit() for t, own, w in problems
        ],
        "ParametricTwoPhaseWATE": lambda: ParametricTwoPhaseWATE().fit(**arguments).summary(),
    }
    return race("n=10,000, m=1,000", contenders, 60 * rounds)


def census(scale, rounds):
    return _census(LIGHTGBM, 20_000 // scale, rounds) + _census(GLM, 20_000 // scale, 5 * rounds)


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
        "Without the check": lambda: doubleml_model(data, learner, check_learners=False).fit().summary,
    }
    if find_spec("econml"):
        from econml.dr import LinearDRLearner

        peer = LinearDRLearner(model_propensity=learner, model_regression=learner, discrete_outcome=True, cv=folds)
        contenders["LinearDRLearner"] = lambda: peer.fit(y, a, W=x).ate_inference()
    return race(type(learner).__name__, contenders, rounds)


def _measure(work, n, contenders):
    rows = race(work, contenders, 1)
    for row, run in zip(rows, contenders.values(), strict=True):
        tracemalloc.start()
        run()
        row |= {"ratio": np.nan, "peak_bytes_per_row": tracemalloc.get_traced_memory()[1] / n}
        tracemalloc.stop()
    return rows


def large_cohorts(scale, rounds):
    n = 10_000_000 // scale
    data = cohort(n, 20_000 // scale, 50)
    contenders = {
        "TwoPhaseWATE": lambda: TwoPhaseWATE(GLM, GLM, random_state=0).fit(**data).summary(),
        "Learned enrichment": lambda: TwoPhaseWATE(GLM, GLM, enrichment="learned").fit(**data).summary(),
        "DoubleMLTwoPhaseWATE": lambda: doubleml_model(data, GLM).fit().summary,
    }
    return _measure(f"n={n:,}", n, contenders)


def two_workers(scale, rounds):
    data, learner = cohort(100_000 // scale, 10_000 // scale, 29), LGBMClassifier(n_estimators=max(100 // scale, 2))

    def fit(n_jobs):
        # The serial run gets one thread. With two workers the booster's threads are left to the estimator.
        own = clone(learner).set_params(n_jobs=1) if n_jobs == 1 else learner
        return lambda: TwoPhaseWATE(own, own, n_jobs=n_jobs, random_state=0).fit(**data).summary()

    return race("LightGBM, m=10,000", {"One worker": fit(1), "Two workers": fit(2)}, rounds)


def clusters(scale, rounds):
    n = 1_000_000 // scale
    data, labels = cohort(n, 20_000 // scale, 10), np.random.default_rng(0).integers(n // 10, size=n)

    def fit(**survey):
        return lambda: TwoPhaseWATE(GLM, GLM, random_state=0).fit(**data, **survey).summary()

    return race("Logits, m=20,000", {f"n={n:,}": fit(), f"{n // 10:,} clusters": fit(clusters=labels)}, rounds)


def default(scale, rounds):
    """What each feature adds to the time of the default."""
    n, m, rng = 20_000 // min(scale, 5), 2_000 // min(scale, 5), np.random.default_rng(0)
    data = cohort(n, m, 20)
    ends = np.where(data["Y"] == 1, rng.random(n), 2.0), rng.exponential(2.5, n)

    def fit(changes, **settings):
        return lambda: TwoPhaseWATE(random_state=0, **settings).fit(**data | changes).summary()

    contenders = {
        "21 covariates": fit({}),
        "Learned enrichment": fit({}, enrichment="learned"),
        "Five arms": fit({"T": (data["T"] + rng.integers(4, size=n)) % 5}, categories=list(range(5))),
        "Censored": fit({"Y": np.minimum(*ends), "event": ends[0] <= ends[1]}, horizon=1),
        "500 covariates": fit(cohort(n, m, 499 // min(scale, 5))),
        "m=20,000": fit(cohort(10 * n, 10 * m, 20)),
    }
    return race("Default, m=2,000", contenders, rounds)


def learned_by_size(scale, rounds):
    """Whether a learned fit takes a time that is linear in n, with phase 2 held fixed."""

    def fit(n):
        data = cohort(n // scale, 2_000 // min(scale, 5), 5) | {
            "auxiliary": np.random.default_rng(1).random(n // scale)
        }
        return lambda: TwoPhaseWATE(enrichment="learned", random_state=0).fit(**data).summary()

    return race("Learned, m=2,000", {f"n={n:,}": fit(n) for n in (250_000, 500_000, 1_000_000)}, rounds)


def instrument(scale, rounds):
    """A census with LightGBM, as for DoubleMLIRM."""
    n = 20_000 // scale
    data = cohort(n, n, 29)
    x, z, rng = np.column_stack([data["phase1"], data["phase2"]]), data["T"], np.random.default_rng(1)
    d = 1 * (rng.random(n) < 0.2 + 0.5 * z)
    y = 1 * (rng.random(n) < expit(0.5 * (x[:, 1] + d)))

    def ours():
        backend = DoubleMLTwoPhaseData.from_arrays(y, d, z=z, phase2=x, sampling_prob=1)
        return DoubleMLTwoPhaseIIVM(backend, LIGHTGBM, LIGHTGBM, LIGHTGBM, random_state=0).fit().summary

    def theirs():
        return DoubleMLIIVM(DoubleMLData.from_arrays(x, y, d, z), LIGHTGBM, LIGHTGBM, LIGHTGBM).fit().summary

    return race("LightGBM, an instrument", {"DoubleMLIIVM": theirs, "DoubleMLTwoPhaseIIVM": ours}, rounds)


def fixed_effects(scale, rounds):
    """pyfixest gets every row with every value. We get the same rows, with x blank on the unsampled ones."""
    n = 1_000_000 // scale
    whole = panels.firms(0, n=n, n_firms=n // 100, rate=0.05).whole
    frame, formula = whole.assign(x=whole["x"].where(whole["sampled"])), "y ~ x + v | firm + year"
    ours = {"TwoPhaseGLM": lambda: TwoPhaseGLM(formula).fit(frame, sampled="sampled", sampling_prob="q").summary()}
    rows = _measure(f"Fixed effects, n={n:,}", n, {"Absorbed fixed effects": ours["TwoPhaseGLM"]})
    if not find_spec("pyfixest"):
        return rows
    import pyfixest

    return rows + race(
        "10,000 firms", {"pyfixest": lambda: pyfixest.feols(formula, whole, vcov="hetero")} | ours, rounds
    )


PARTS = {
    part.__name__: part
    for part in (
        default,
        learned_by_size,
        census,
        instrument,
        fixed_effects,
        parametric,
        clusters,
        two_workers,
        large_cohorts,
    )
}


def speed():
    return markdown(
        [
            {
                "Work": row["work"],
                "Contender": row["contender"],
                "Seconds": f"{row['seconds']:.3g}",
                "Ratio": f"{row['ratio']:.2f}",
            }
            for row in read("speed").dropna(subset="ratio").to_dict("records")
        ]
    )


def memory():
    return markdown(
        [
            {
                "Estimator": row["contender"],
                "Seconds": f"{row['seconds']:.1f}",
                "Peak bytes per phase-1 row": f"{row['peak_bytes_per_row']:.0f}",
            }
            for row in read("speed").dropna(subset="peak_bytes_per_row").to_dict("records")
        ]
    )


TABLES = {"speed": speed, "memory": memory}


def main(argv):
    parser = runner.arguments(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args(argv)
    scale, rounds, rows = 25 if options.quick else 1, options.replications or (1 if options.quick else 5), []
    for name in options.parts:
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows += PARTS[name](scale, rounds)
    print(pd.DataFrame(rows).to_string(index=False))
    runner.save(pd.DataFrame(rows), options, "speed", ["work", "contender"] * (options.parts != list(PARTS)))
