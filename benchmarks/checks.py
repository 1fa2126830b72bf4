"""How often the checks of the data warn of clean studies. No model is fitted."""

import warnings

import numpy as np
import pandas as pd

from benchmarks import runner, scenarios
from doubleml_twophase import DoubleMLTwoPhaseData, TwoPhaseWarning, datasets

# A phrase of each check's message.
CHECKS = {
    "codes": ("analysed as a measurement", "analysed as measurements", "numbers among its levels"),
    "row_order": ("by position",),
    "representation": ("does not represent the cohort",),
}


def ordinary_columns(rng, n):
    """Measurements that come close to looking like codes."""
    cost = rng.lognormal(6, 1.5, n) * (rng.random(n) < 0.4)
    return pd.DataFrame(
        {
            "rare_count": rng.poisson(0.1, n),
            "count": rng.poisson(2, n),
            "overdispersed_count": rng.negative_binomial(0.5, 0.3, n),
            "days": rng.negative_binomial(1, 0.06, n),
            "cost": cost.round(2),
            "whole_cost": cost.round(),
            "capped_cost": np.minimum(cost.round(), 9999),
            "age_to_90": np.minimum(rng.normal(70, 14, n).round(), 90),
            "age_to_99": np.minimum(rng.normal(80, 12, n).round(), 99),
            "likert_5": 1 + rng.binomial(4, 0.7, n),
            "likert_7": 1 + rng.binomial(6, 0.4, n),
            "likert_9": 1 + rng.binomial(8, 0.5, n),
            "centred_likert": rng.binomial(6, 0.6, n) - 3,
            "percent": (100 * rng.beta(5, 1, n)).round(),
            "change": rng.normal(0, 3, n).round(),
            "site": pd.Categorical(rng.choice(40, n, p=np.arange(1, 41) ** 2 / 22140)),
        }
    )


def ordinary(seed, m):
    """DGP 1 with each ordinary column in both phases, and a zero-inflated cost as the outcome."""
    study, rng = datasets.make_dgp1(10 * m, m, outcome_dependent=False, random_state=seed), np.random.default_rng(seed)
    cheap, costly = (ordinary_columns(rng, 10 * m).add_suffix(suffix) for suffix in ("_1", "_2"))
    frame = pd.concat([study.frame, cheap, costly], axis=1).assign(y=ordinary_columns(rng, 10 * m)["whole_cost"])
    roles = {"phase1_cols": ["v1", *cheap], "phase2_cols": [*study.roles["phase2_cols"], *costly]}
    return datasets.Study(frame, study.roles | roles)


STUDIES = {
    **scenarios.STUDIES,
    "dgp1_small": lambda seed: datasets.make_dgp1(2000, 200, random_state=seed),
    "dgp1_all_v_srswor": lambda seed: datasets.make_dgp1(phase1=scenarios.ALL_V, scheme="srswor", random_state=seed),
    "dgp2": lambda seed: datasets.make_dgp2(random_state=seed),
    "unit_probabilities": lambda seed: scenarios.with_proxy(scenarios.undesigned(seed)),
    "ordinary_200": lambda seed: ordinary(seed, 200),
    "ordinary_1000": lambda seed: ordinary(seed, 1000),
}


def replicate(scenario, seed):
    arguments = STUDIES[scenario.factors["data"]](seed).fit_args
    # A table of the sampled rows without identifiers, which is what the check of the row order looks at.
    arguments["phase2"] = arguments["phase2"][arguments["sampled"] == 1].reset_index(drop=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TwoPhaseWarning)
        DoubleMLTwoPhaseData.from_arrays(arguments.pop("Y"), arguments.pop("T"), **arguments)
    text = " ".join(str(warning.message) for warning in caught)
    fired = {check: any(phrase in text for phrase in phrases) for check, phrases in CHECKS.items()}
    fired["any"] = any(fired.values())
    # The runner asks every record for an estimate and a standard error.
    return [{"setting": check, "estimate": 100.0 * value, "se": 0.0} for check, value in fired.items()]


def main(argv=None):
    options = runner.arguments(__doc__).parse_args(argv)
    planned = [runner.Scenario({"data": name}, runner.replications(options, 400)) for name in STUDIES]
    rows = []
    for scenario, records, failures in runner.run("checks", replicate, planned, options):
        rates = {check: runner.mean_and_error(own["estimate"]) for check, own in records.groupby("setting", sort=False)}
        counts = {"replications": records["replication"].nunique(), "failed": len(failures)}
        rows.append(scenario.factors | counts | runner.with_errors(rates))
    runner.save(pd.DataFrame(rows), options, "checks")


if __name__ == "__main__":
    main()
