"""Three and five arms: the coverage of each contrast's interval, and of all of them jointly."""

from functools import partial

from benchmarks import arm_processes, labels, runner
from benchmarks.cells import markdown, read, run_count, with_error
from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWATE

STUDIES = {
    "three_arms": ("Three arms", 3, partial(arm_processes.drugs, n_arms=3)),
    "five_arms": ("Five arms", 5, partial(arm_processes.drugs, n_arms=5)),
    "tertiles": ("A marker's tertiles, case-cohort", 3, arm_processes.marker_tertiles),
}
SETTINGS = {
    "auto": TwoPhaseWATE(),
    "auto_learned": TwoPhaseWATE(enrichment="learned"),
    "edr": ParametricTwoPhaseWATE(outcome_terms="x0 + x1 + x2 + x3 + I(x3**2)", propensity_terms="x0 + x1 + x2 + x3"),
}
PLAN = {"three_arms": {("auto", "edr"): 500}, "five_arms": {("auto", "edr"): 400}, "tertiles": {("auto_learned",): 400}}


def replicate(scenario, seed):
    _, n_arms, process = STUDIES[scenario.factors["data"]]
    study, records = process(seed), []
    for setting in scenario.variant.split():
        model = runner.seeded(SETTINGS[setting], seed).set_params(categories=list(range(n_arms))).fit(**study.fit_args)
        for estimand in dict.fromkeys(name for name, _ in study.true_effects):
            single, joint = (
                runner.records(setting, model.wate_summary(estimand, joint=at_once), study.true_effects)
                for at_once in (False, True)
            )
            extras = {"jointly": all(one["covered"] for one in joint), "warned": bool(model.warnings)}
            records += [one | extras | {"estimand": ": ".join(one["estimand"])} for one in single]
    return records


def jointly(cells, setting, estimand):
    return {"joint_coverage": runner.mean_and_error(100 * cells[setting, estimand]["jointly"])}


def arms():
    table = read("arms")
    by_population = table.groupby(["data", "setting", table["estimand"].str.split(":").str[0]], sort=False)
    return markdown(
        [
            {
                "Data": STUDIES[data][0],
                "Analysis": labels.SETTINGS[setting],
                "Estimand": f"`{estimand}`",
                "Runs": run_count(first := cells.iloc[0]),
                "Largest bias / SE": f"{(cells['bias'] / cells['emp_se']).abs().max():.2f}",
                "Mean coverage (%)": f"{cells['coverage'].mean():.1f}",
                "Lowest to highest": f"{cells['coverage'].min():.1f} to {cells['coverage'].max():.1f}",
                "Joint coverage (%)": with_error(first, "joint_coverage", 1),
                "Warned (%)": f"{first['warned']:.0f}",
            }
            for (data, setting, estimand), cells in by_population
        ]
    )


TABLES = {"arms": arms}


def main(argv=None):
    options, chosen = runner.planned(runner.arguments(__doc__), PLAN, argv)
    runner.save(runner.summarize(runner.run("arms", replicate, chosen, options), jointly), options, "arms")


if __name__ == "__main__":
    main()
