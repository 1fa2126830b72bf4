"""Coverage of the hazard ratio in case-cohort and nested samples, where the marginal hazards are proportional."""

import numpy as np
import pandas as pd
from scipy.special import expit, log_ndtr

from benchmarks import runner
from benchmarks.cells import markdown, read, run_count, with_error
from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWATE, design
from doubleml_twophase.datasets import Study

HORIZON, LOG_RATIO = 5.0, 0.5
SETTINGS = {"Default": TwoPhaseWATE(horizon=HORIZON), "Parametric": ParametricTwoPhaseWATE(horizon=HORIZON)}
SAMPLES = {"case_cohort": "Case-cohort", "nested": "Nested case-control"}
PLAN = {sampling: {("Default",): 300, ("Parametric",): 600} for sampling in SAMPLES}


def study(seed, sampling, n=6_000):
    """The covariates set each unit's rank among the event times, so that each arm's times are exactly Weibull."""
    rng = np.random.default_rng(seed)
    v, noise, luck = rng.standard_normal((3, n))
    w = 0.5 * v + noise
    a = (rng.random(n) < expit(-0.4 + 0.4 * v + 0.6 * w)).astype(int)
    # A standard normal variable, whose upper tail has the early events.
    frailty = (0.3 * v + 0.3 * noise + luck) / np.sqrt(1.18)
    onset = (-log_ndtr(frailty) / (0.01 * np.exp(LOG_RATIO * a))) ** (1 / 1.3)
    leaves = np.minimum(rng.standard_exponential(n) / (0.06 * np.exp(0.4 * a + 0.5 * w)), 6.0)
    frame = pd.DataFrame({"time": np.minimum(onset, leaves), "event": (onset <= leaves).astype(int), "a": a, "v": v})
    if sampling == "case_cohort":
        drawn = design.draw_case_cohort(frame["event"], fraction=0.15, random_state=seed)
    else:
        drawn = design.draw_nested_case_control(frame["time"], frame["event"], 2, random_state=seed)
    frame = frame.assign(w=np.where(drawn["sampled"], w, np.nan), sampled=drawn["sampled"], q=drawn["q"])
    roles = {"y_col": "time", "d_cols": "a", "event_col": "event", "phase1_cols": ["v"], "phase2_cols": ["w"]}
    return Study(frame, roles | {"sampled_col": "sampled", "prob_col": "q"})


def replicate(scenario, seed):
    setting, data = scenario.variant, study(seed, scenario.factors["data"])
    fit = runner.seeded(SETTINGS[setting], seed).fit(**data.fit_args)
    table = fit.hazard_ratio("ATE")
    logs = np.log(table[["estimate", "ci_lower", "ci_upper"]]).assign(std_error=table["std_error_of_log"])
    return runner.records(setting, logs, {"ATE": LOG_RATIO}, warned=bool(fit.warnings))


def hazard_ratio():
    return markdown(
        [
            {
                "Sample": SAMPLES[row["data"]],
                "Analysis": row["setting"],
                "Runs": run_count(row),
                "Bias": with_error(row, "bias", 3),
                "Empirical SE": with_error(row, "emp_se", 3),
                "Mean SE": with_error(row, "mean_se", 3),
                "Coverage (%)": with_error(row, "coverage", 1),
                "Warned (%)": with_error(row, "warned", 1),
            }
            for row in read("hazard_ratio").to_dict("records")
        ]
    )


TABLES = {"hazard_ratio": hazard_ratio}


def main(argv=None):
    options, chosen = runner.planned(runner.arguments(__doc__), PLAN, argv)
    runner.save(runner.summarize(runner.run("hazard_ratio", replicate, chosen, options)), options, "hazard_ratio")


if __name__ == "__main__":
    main()
