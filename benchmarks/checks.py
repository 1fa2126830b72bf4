"""How often clean studies are warned of: by the checks of the data, and by a whole fit of the default."""

import numpy as np
import pandas as pd

from benchmarks import runner, scenarios, study_designs
from doubleml_twophase import TwoPhaseWATE, datasets
from doubleml_twophase._intake.build import build_sample
from doubleml_twophase._intake.roles import Coding, Columns, picked
from doubleml_twophase._warnings import silenced

# A phrase of each check's message. "any" counts every warning, listed here or not.
CHECKS = {
    "codes": ("analysed as a measurement", "analysed as measurements", "numbers among its levels", "as amounts"),
    "row_order": ("by position",),
    "representation": ("does not represent the cohort",),
    "phase": ("placeholder", "taken as real", "decided who was measured"),
    "subpopulation": ("The estimate is then biased. For a subpopulation",),
    "probabilities": ("sum of delta/q", "from those who stayed"),
    "weights": ("is far larger", "like a probability", "proportional to 1/q"),
    "copies": ("repeat both the identifier", "had filled its gaps", "was corrected where"),
    "nesting": ("cross the survey strata",),
}
HANDFUL = "rests on a handful of units"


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


def subpopulation(seed):
    """Clusters numbered afresh in each survey stratum, skewed weights, and zeros outside a phase-1 subpopulation."""
    study, rng = study_designs.survey(seed, n_strata=30, clusters_each=2), np.random.default_rng([seed, 1])
    frame = study.frame
    weight = frame["weight"] * rng.lognormal(0, 1, len(frame)) * (frame["v"] < 0.5)
    return datasets.Study(frame.assign(weight=weight), study.roles)


def leftovers(seed):
    """Nobody designed phase 2, and its outcome is declared costly although the other rows hold one."""
    study = study_designs.survey(seed)
    return datasets.Study(study.frame, study.roles | {"prob_col": None, "strata_cols": None})


STUDIES = {
    **scenarios.STUDIES,
    "dgp1_small": lambda seed: datasets.make_dgp1(2000, 200, random_state=seed),
    "dgp1_all_v_srswor": lambda seed: datasets.make_dgp1(phase1=scenarios.ALL_V, scheme="srswor", random_state=seed),
    "dgp2": lambda seed: datasets.make_dgp2(random_state=seed),
    "unit_probabilities": lambda seed: scenarios.with_proxy(scenarios.undesigned(seed)),
    "ordinary_200": lambda seed: ordinary(seed, 200),
    "ordinary_1000": lambda seed: ordinary(seed, 1000),
    "subpopulation": subpopulation,
    "leftovers": leftovers,
    "non_response": study_designs.non_response,
    "case_cohort": study_designs.censored,
    "nested_case_control": lambda seed: study_designs.censored(seed, "nested"),
}


def replicate(scenario, seed):
    arguments = STUDIES[scenario.factors["data"]](seed).fit_args
    # A table of the sampled rows without identifiers, which is what the check of the row order looks at.
    arguments["phase2"] = arguments["phase2"][arguments["sampled"] == 1].reset_index(drop=True)
    is_unknown = arguments.get("sampling_prob") is None and arguments.get("strata") is None
    horizon = None if arguments.get("event") is None else study_designs.HORIZON
    codes = Coding(outcome_phase=2 if scenario.factors["data"] == "leftovers" else None)
    with silenced() as caught:
        build_sample(picked(Columns, arguments), codes, unknown_probabilities=is_unknown, horizon=horizon)
    text = " ".join(map(str, caught))
    fired = {check: any(phrase in text for phrase in phrases) for check, phrases in CHECKS.items()}
    fired["any"] = bool(caught)
    enrichment = "strata" if arguments.get("auxiliary") is None else "learned"
    model = TwoPhaseWATE(enrichment=enrichment, model_sampling="auto" if is_unknown else None, horizon=horizon)
    messages = map(str, runner.seeded(model, seed).fit(**arguments, outcome_phase=codes.outcome_phase).warnings)
    is_handful = [HANDFUL in one for one in messages]
    fired["handful"] = any(is_handful)
    fired["whole_fit"] = not all(is_handful)
    # The runner asks every record for an estimate and a standard error.
    return [{"setting": check, "estimate": 100.0 * value, "se": 0.0} for check, value in fired.items()]


def main(argv=None):
    options = runner.arguments(__doc__).parse_args(argv)
    planned = [runner.Scenario({"data": name}, runner.replications(options, 100)) for name in STUDIES]
    rows = []
    for scenario, records, failures in runner.run("checks", replicate, planned, options):
        rates = {check: runner.mean_and_error(own["estimate"]) for check, own in records.groupby("setting", sort=False)}
        counts = {"replications": records["replication"].nunique(), "failed": len(failures)}
        rows.append(scenario.factors | counts | runner.with_errors(rates))
    runner.save(pd.DataFrame(rows), options, "checks")


if __name__ == "__main__":
    # By its importable name, so that workers can find the cached RHC data.
    from benchmarks import checks

    checks.main()
