"""Risks, Table 1, pooled fits, changing covariates, the test of proportional hazards, and the first wave's plan."""

import numpy as np
import pandas as pd

from benchmarks.harness import measures, runner
from benchmarks.harness.cells import markdown, read, with_error
from benchmarks.processes import cohort_papers as processes
from doubleml_twophase import TwoPhaseCox, TwoPhaseGLM, datasets, design
from doubleml_twophase._warnings import silenced

RUNS = 400
ENRICHMENTS = {"strata": "Stratum means", "learned": "Learned"}
QUESTIONS = {
    "A profile's risk": {"question": "profile_risk"},
    "The cohort's risk": {"question": "cohort_risk"},
    "A mean in Table 1": {"question": "table_1"},
    "A changing exposure": {"question": "coefficient", "rows": "several"},
    "A pooled coefficient": {"question": "pooled"},
}
MATCHED = "Matched sets"
CASE_COHORT = {"question": "coefficient", "phase2": "case_cohort", "phase1": "independent"}
HAZARDS = {
    "Proportional": CASE_COHORT,
    "0.5, then 0.25": CASE_COHORT | {"rows": "one", "fading": 0.25},
    "0.5, then 0": CASE_COHORT | {"rows": "one", "fading": 0.5},
}
WILMS_STRATA = {
    "Relapse, local reading": ["relapse", "local_unfavourable"],
    "Those, and late stage": ["relapse", "local_unfavourable", "is_late"],
    "Those, and each stage": ["relapse", "local_unfavourable", "stage"],
}
WILMS_SIZES = (200, 400, 800)


def drawn_problem(fixed, enrichment, seed):
    """Estimated probabilities always get learned weights, so stratum means are drawn without them."""
    factors = processes.FACTORS
    if enrichment == "strata":
        factors = factors | {"phase2": ["case_cohort", "fixed_numbers", "coin_tosses"]}
    levels = processes.draw(np.random.default_rng([seed, 1]), fixed | {"enrichment": enrichment}, factors=factors)
    return processes.problem(levels, seed)


def replicate(scenario, seed):
    name, enrichment = scenario.factors["data"], scenario.variant
    if name in HAZARDS:
        p_values = processes.cox(drawn_problem(HAZARDS[name], enrichment, seed), seed).proportional_hazards_test()
        return [(p_values["p_value"] < 0.05).to_dict()]
    with silenced() as raised:
        if name == MATCHED:
            model = TwoPhaseGLM("case ~ a + x + w | set", "binomial").fit(processes.nested_sets(seed), sampling_prob=1)
            row, truth, levels = model.summary().loc["a"], processes.COEFFICIENTS[0], {}
        else:
            problem = drawn_problem(QUESTIONS[name], enrichment, seed)
            row, truth, levels = processes.answer(problem, seed), problem.truth, problem.levels
    extras = {"warned": bool(raised), "said": str(raised[0]) if raised else "", "seed": seed}
    return measures.records("", row.to_frame("answer").T, {"answer": truth}, **extras, **levels)


def rates_of(fits):
    if "covered" not in fits:
        return measures.with_errors({term: measures.mean_and_error(100 * fits[term]) for term in ("a", "w", "all")})
    rates = {
        "bias_over_se": measures.mean_and_error(fits["error"] / fits["se"]),
        "coverage": measures.mean_and_error(100 * fits["covered"]),
        "width_over_needed": measures.width_over_needed(fits),
        "warned": measures.mean_and_error(100 * fits["warned"]),
    }
    return {"largest_z": (fits["error"] / fits["se"]).abs().max()} | measures.with_errors(rates)


def first_waves():
    """Each plan's variance, from the cohort's own influences, over that of the best allocation to the same strata."""
    cohort = datasets.load_wilms()
    cohort["is_late"] = cohort["stage"].isin([3, 4])
    rows = []
    for name, strata in WILMS_STRATA.items():
        truth, error_prone = (
            TwoPhaseCox(f"days ~ {term} + stage + age").fit(cohort, event="relapse", strata=strata, sampling_prob=1)
            for term in ("unfavourable", "local_unfavourable")
        )
        influences = truth.residuals("dfbeta")["unfavourable"].groupby([cohort[name] for name in strata], observed=True)
        sizes, sds = influences.size().to_numpy(), influences.std().to_numpy()
        plans = {
            "plan": design.Plan.from_fit(error_prone, "local_unfavourable"),
            "trusting": design.Plan.from_fit(error_prone, "local_unfavourable", proxy_correlation=1),
        }
        for size in WILMS_SIZES:
            counts = {label: plan.allocate(size).to_numpy() for label, plan in plans.items()}
            counts |= {"equal": design.allocate(sizes, 1 / sizes, size), "best": design.allocate(sizes, sds, size)}
            added = pd.Series({label: sds**2 @ (sizes * (sizes / m - 1)) for label, m in counts.items()})
            variances = truth.bse["unfavourable"] ** 2 + added
            rows.append({"strata": name, "size": size} | dict(variances / variances["best"]))
    return pd.DataFrame(rows)


def _rows(names):
    results = read("cohort_papers").set_index("data").loc[list(names)].reset_index()
    return results.sort_values("enrichment", ascending=False, kind="stable").to_dict("records")


def coverage_table():
    return markdown(
        [
            {"Enrichment": ENRICHMENTS[row["enrichment"]], "Quantity": row["data"], "Runs": row["replications"]}
            | {"Bias / SE": with_error(row, "bias_over_se", 2), "Coverage (%)": with_error(row, "coverage", 1)}
            | {"Width / needed": with_error(row, "width_over_needed", 2), "Warned (%)": with_error(row, "warned", 0)}
            for row in _rows([*QUESTIONS, MATCHED])
        ]
    )


def hazards_table():
    headings = {"w": "w", "a": "The exposure", "all": "All terms"}
    return markdown(
        [
            {"Enrichment": ENRICHMENTS[row["enrichment"]], "Log hazard ratio of w": row["data"]}
            | {"Runs": row["replications"]}
            | {heading: with_error(row, term, 1) for term, heading in headings.items()}
            for row in _rows(HAZARDS)
        ]
    )


def first_wave_table():
    headings = {"plan": "The default plan", "trusting": "Trusting the proxy", "equal": "Equal numbers"}
    return markdown(
        [
            {"Strata": row["strata"], "Measured": row["size"]}
            | {heading: f"{row[label]:.2f}" for label, heading in headings.items()}
            for row in read("first_wave").to_dict("records")
        ]
    )


TABLES = {"cohort_papers": coverage_table, "proportional_hazards": hazards_table, "first_wave": first_wave_table}


def main(argv):
    parser = runner.arguments(__doc__)
    parser.add_argument("--data", nargs="+", default=[""], help="run only the rows whose names hold one of these")
    options = parser.parse_args(argv)
    runner.save(first_waves(), options, "first_wave")
    cells = [(name, enrichment) for name in (*HAZARDS, *QUESTIONS) for enrichment in ENRICHMENTS] + [
        (MATCHED, "strata")
    ]
    planned = [
        runner.Scenario({"data": name}, runner.replications(options, RUNS), enrichment)
        for name, enrichment in cells
        if any(part in name for part in options.data)
    ]
    rows = []
    for scenario, fits, failures in runner.run("cohort_papers", replicate, planned, options):
        if failures:
            raise RuntimeError(f"Combinations that the package offers ended in errors: {failures}")
        if "said" in fits:
            print(scenario, fits["said"].str[:80].value_counts().to_string(), sep="\n")
        labels = {"data": scenario.factors["data"], "enrichment": scenario.variant, "replications": len(fits)}
        rows.append(labels | rates_of(fits))
    runner.save(pd.DataFrame(rows), options, "cohort_papers", ["data", "enrichment"])
