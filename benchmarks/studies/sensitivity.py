"""Standard errors of the sensitivity bounds against their spread: ours, and those of plain DoubleMLIRM.

Effects that grow with the residual variance make the two bounds' spreads differ, which shows a swap.
"""

import numpy as np
import pandas as pd
from doubleml import DoubleMLData, DoubleMLIRM
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.harness import measures, runner
from benchmarks.harness.cells import markdown, read, run_count, with_error
from doubleml_twophase import DoubleMLTwoPhaseData, DoubleMLTwoPhaseWATE

N, STRENGTH = 3000, 0.3


def replicate(scenario, seed):
    rng = np.random.default_rng(seed)
    v, w = rng.integers(2, size=N), rng.uniform(-1, 1, N)
    a = (rng.random(N) < expit(0.5 * w + 0.4 * v - 0.2)).astype(int)
    # Skewed errors in one arm tie the estimate to the residual variance.
    y = w + v + a + np.where(a == 1, rng.exponential(size=N) - 1, 0.3 * rng.standard_normal(N))
    q = np.where(a == 1, 0.5, 0.3)
    frame = pd.DataFrame({"y": y, "a": a, "v": v, "w": w, "q": q, "sampled": rng.random(N) < q})
    learners = LinearRegression(), LogisticRegression(solver="newton-cholesky")
    data = DoubleMLTwoPhaseData(frame, "y", "a", ["v"], ["w"], "sampled", "q", ["a", "v"])
    ours = DoubleMLTwoPhaseWATE(data, *learners, n_folds=2, random_state=seed, check_learners=False)
    plain = DoubleMLIRM(DoubleMLData(frame, "y", "a", ["v", "w"]), *learners, draw_sample_splitting=False)
    records = []
    for setting, model in (("two_phase", ours), ("DoubleMLIRM", plain.set_sample_splitting(ours.smpls))):
        found = model.fit().sensitivity_analysis(STRENGTH, STRENGTH).sensitivity_params
        for side in ("lower", "upper"):
            estimate, se = found["theta"][side][0], found["se"][side][0]
            records.append({"setting": setting, "estimand": side, "estimate": estimate, "se": se})
    return records


def sensitivity():
    return markdown(
        [
            {
                "Model": row["setting"].replace("two_phase", "This package"),
                "Bound": row["bound"],
                "Runs": run_count(row),
                "Empirical SE": with_error(row, "emp_se"),
                "Mean SE": with_error(row, "mean_se"),
            }
            for row in read("sensitivity").to_dict("records")
        ]
    )


TABLES = {"sensitivity": sensitivity}


def main(argv):
    options = runner.arguments(__doc__).parse_args(argv)
    scenario = runner.Scenario({"n": N}, runner.replications(options, 500))
    ((_, frame, failures),) = runner.run("sensitivity", replicate, [scenario], options)
    rows = []
    for (setting, bound), cell in frame.groupby(measures.KEYS):
        spread = measures.root_ratio(measures.squared_deviations(cell["estimate"]), np.ones(len(cell)))
        found = measures.with_errors({"emp_se": spread, "mean_se": measures.mean_and_error(cell["se"])})
        rows.append({"setting": setting, "bound": bound, "replications": len(cell), "failed": len(failures)} | found)
    runner.save(pd.DataFrame(rows), options, "sensitivity")
