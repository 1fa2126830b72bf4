"""How often clean studies are warned of: by the checks of the data, and by a whole fit of the default."""

import numpy as np
import pandas as pd

from benchmarks.harness import measures, runner
from benchmarks.harness.cells import markdown, read
from benchmarks.processes import clean, scenarios, study_designs
from doubleml_twophase import TwoPhaseWATE, datasets
from doubleml_twophase._intake.build import build_sample
from doubleml_twophase._intake.roles import Coding, Columns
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


STUDIES = {
    **scenarios.STUDIES,
    "dgp1_small": lambda seed: datasets.make_dgp1(2000, 200, random_state=seed),
    "dgp1_all_v_srswor": lambda seed: datasets.make_dgp1(phase1=scenarios.ALL_V, scheme="srswor", random_state=seed),
    "dgp2": lambda seed: datasets.make_dgp2(random_state=seed),
    "unit_probabilities": lambda seed: scenarios.with_proxy(scenarios.undesigned(seed)),
    "ordinary_200": lambda seed: clean.ordinary(seed, 200),
    "ordinary_1000": lambda seed: clean.ordinary(seed, 1000),
    "subpopulation": clean.subpopulation,
    "leftovers": clean.leftovers,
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
        build_sample(Columns(**arguments), codes, unknown_probabilities=is_unknown, horizon=horizon)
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


def table():
    """Each kind's share of all fits, and the range over the studies."""
    results = read("checks")
    kinds = {
        "any": "The checks of the data",
        "whole_fit": "Those, and the fit's others",
        "handful": "A handful of units",
    }
    rows, count = [], f"{results['replications'].sum():,}"
    for kind, label in kinds.items():
        rates, error = results[kind], np.linalg.norm(results[f"{kind}_mcse"]) / len(results)
        rows.append({"Warning": label, "Fits": count, "Warned (%)": f"{rates.mean():.1f} ({error:.1f})"})
        rows[-1]["By study (%)"] = f"{rates.min():.0f} to {rates.max():.0f}"
    return markdown(rows)


TABLES = {"false_alarms": table}


def main(argv):
    options = runner.arguments(__doc__).parse_args(argv)
    planned = [runner.Scenario({"data": name}, runner.replications(options, 100)) for name in STUDIES]
    rows = []
    for scenario, records, failures in runner.run("checks", replicate, planned, options):
        rates = {
            check: measures.mean_and_error(own["estimate"]) for check, own in records.groupby("setting", sort=False)
        }
        counts = {"replications": records["replication"].nunique(), "failed": len(failures)}
        rows.append(scenario.factors | counts | measures.with_errors(rates))
    runner.save(pd.DataFrame(rows), options, "checks")
