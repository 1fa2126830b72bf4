"""A cohort in which the effect may depend on a cheap and on a costly covariate, with phase 2 drawn on the outcome."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

EFFECTS = {
    "none": lambda frame: np.zeros(len(frame)),
    "constant": lambda frame: np.full(len(frame), 0.3),
    "varying": lambda frame: 0.3 + 0.4 * frame["v"] + 0.4 * frame["w"],
}
_UNITS_FOR_THE_TRUTH = 100_000


class Cohort(NamedTuple):
    """``population`` has fresh covariates, and their effect. "v" and "noise" are cheap, and "w" is costly."""

    frame: pd.DataFrame
    population: pd.DataFrame

    @property
    def fit_args(self):
        frame = self.frame
        columns = {"Y": frame["y"], "T": frame["a"], "phase1": frame[["v", "noise"]], "phase2": frame[["w"]]}
        return columns | {"sampled": frame["sampled"], "strata": frame["stratum"]}

    def true_values(self, treated_in_population, cost):
        gain = self.population["effect"] - cost
        return {
            "nobody": np.mean(treated_in_population * gain),
            "everyone": np.mean((treated_in_population - 1) * gain),
        }


def _covariates(n, effect, rng):
    frame = pd.DataFrame(rng.standard_normal((n, 3)), columns=["v", "noise", "w"])
    return frame.assign(effect=EFFECTS[effect](frame))


def cohort(seed, effect, n=4000, per_stratum=250):
    rng = np.random.default_rng(seed)
    frame = _covariates(n, effect, rng)
    frame["a"] = 1 * (rng.random(n) < expit(0.4 * frame["v"] + 0.4 * frame["w"]))
    frame["y"] = 0.5 * frame["v"] + 0.5 * frame["w"] + frame["effect"] * frame["a"] + rng.standard_normal(n)
    frame["stratum"] = 2 * frame["a"] + (frame["y"] > 0.7)
    frame["sampled"] = pd.Series(rng.random(n)).groupby(frame["stratum"]).rank() <= per_stratum
    return Cohort(frame.assign(w=frame["w"].where(frame["sampled"])), _covariates(_UNITS_FOR_THE_TRUTH, effect, rng))
