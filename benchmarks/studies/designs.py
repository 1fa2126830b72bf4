"""Designs on DGP 1 (n=10,000, m=1,000): predicted against simulated SEs, and two waves against the ideal.

The ideal designs, and the asymptotic SEs, come from one fully measured cohort of a million. The prediction is
what a user would have: a plan from the fit to one study with equal allocation.
"""

from functools import cache

import numpy as np
import pandas as pd

from benchmarks.harness import measures, runner
from benchmarks.harness.cells import markdown, read, with_error
from doubleml_twophase import ParametricTwoPhaseWATE, datasets, design

N, M, FIRST_WAVE, LARGE = 10_000, 1_000, 400, 1_000_000
STRATA = ["a", "y", "v1"]
ESTIMANDS = ["ATE", "ATT"]


def analyse(study, drawn, **settings):
    columns = study.fit_args | {"sampled": drawn["sampled"], "sampling_prob": drawn["q"]}
    return ParametricTwoPhaseWATE(**settings).fit(**columns)


@cache
def ideal_plans(size):
    model = ParametricTwoPhaseWATE().fit(**datasets.make_dgp1(size, size, random_state=0).fit_args)
    return {name: design.Plan.from_fit(model, name) for name in ESTIMANDS} | {
        "both": design.Plan.from_fit(model, ESTIMANDS)
    }


def fixed_designs(size):
    plans, budget = ideal_plans(size), size * M / N
    designs = {rule: plans["ATE"].probabilities(budget, rule) for rule in ("equal", "proportional")}
    return designs | {f"ideal_{name}": plan.probabilities(budget) for name, plan in plans.items()}


class Replicate:
    """Carries the fixed designs to the workers."""

    def __init__(self, designs):
        self.designs = designs

    def __call__(self, scenario, seed):
        study = datasets.make_dgp1(N, N, random_state=seed)
        strata, records = study.frame[STRATA], []
        fits = {
            name: analyse(study, design.draw_poisson(q, strata, random_state=seed)) for name, q in self.designs.items()
        }
        plan = design.Plan.from_fit(fits["equal"], ESTIMANDS)
        predicted = {name: plan.predicted_se(q) for name, q in self.designs.items()}

        sizes = design.stratum_sizes(strata)
        first = design.draw_stratified(design.allocate(sizes, 1 / sizes, FIRST_WAVE), strata, random_state=seed)
        pilot = analyse(study, first, penalty="ridge")
        for estimand in ESTIMANDS:
            own, name = design.Plan.from_fit(pilot, estimand), f"two_wave_{estimand}"
            fits[name] = analyse(study, own.next_wave(M, random_state=seed))
            predicted[name] = design.Plan.from_fit(pilot, ESTIMANDS).predicted_se(counts=own.allocate(M))
        for name, fit in fits.items():
            for record in measures.records(name, fit.summary(estimands=ESTIMANDS), study.true_effects):
                records.append(record | {"predicted_se": predicted[name][record["estimand"]]})
        return records


def compare(cells, setting, estimand):
    def squares(name):
        return measures.squared_deviations(cells[name, estimand]["error"])

    predicted = cells[setting, estimand]["predicted_se"].to_numpy()
    found = {
        "predicted_se": measures.mean_and_error(predicted),
        "predicted_over_simulated": measures.root_ratio(predicted**2, squares(setting)),
    }
    if setting == f"two_wave_{estimand}":
        columns = np.array([squares(name) for name in ("equal", setting, f"ideal_{estimand}")])
        sds = np.sqrt(columns.mean(axis=1))
        share = (sds[0] - sds[1]) / (sds[0] - sds[2])
        slopes = np.array([1 - share, -1, share]) / (sds[0] - sds[2]) / (2 * sds)
        found["share_of_ideal_gain"] = share, measures.mean_and_error(slopes @ columns)[1]
    return found


LABELS = {
    "equal": "Equal numbers",
    "proportional": "Equal probabilities",
    "ideal_ATE": "Ideal for the ATE",
    "ideal_ATT": "Ideal for the ATT",
    "ideal_both": "Ideal for both",
    "two_wave_ATE": "Two waves, for the ATE",
    "two_wave_ATT": "Two waves, for the ATT",
}


def table():
    return markdown(
        [
            {"Design": LABELS[row["setting"]], "SE": with_error(row, "emp_se")}
            | {"Predicted / simulated": with_error(row, "predicted_over_simulated", 2)}
            | {"Coverage (%)": with_error(row, "coverage", 1), "Mean reported SE": with_error(row, "mean_se")}
            for row in read("designs").query("estimand == 'ATE'").to_dict("records")
        ]
    )


TABLES = {"designs": table}


def main(argv):
    options = runner.arguments(__doc__).parse_args(argv)
    size = 2 * N if options.quick else LARGE
    designs = fixed_designs(size)
    scenario = runner.Scenario({"n": N, "m": M, "large_cohort": size}, runner.replications(options, 2000))
    table = measures.summarize(runner.run("designs", Replicate(designs), [scenario], options), compare)
    asymptotic = pd.concat(
        {name: ideal_plans(size)["both"].predicted_se(q) * np.sqrt(size / N) for name, q in designs.items()}
    )
    runner.save(table.join(asymptotic.rename("asymptotic_se"), on=measures.KEYS), options, "designs")
