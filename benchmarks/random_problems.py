"""The defaults on a new problem for every run. They were tuned on other seeds than these."""

from benchmarks import outside, random_processes, runner

SETTINGS = ["auto", "auto_learned", *outside.LEARNERS, *(f"{name}_stabilized" for name in outside.LEARNERS)]
# Kind of problem: the settings that run on it, with their replications.
PLAN = {kind: {("auto_learned",): 400, ("small_lightgbm_stabilized",): 100} for kind in random_processes.PLAIN_KINDS}


def replicate(scenario, seed):
    return outside.fitted(random_processes.study(scenario.factors["data"], seed), scenario.variant.split(), seed)


def in_standard_errors(cells, setting, estimand):
    """Problems differ in scale, so each error is divided by its own standard error."""
    cell = cells[setting, estimand]
    return {
        "silent_miss": outside.failures(cells, setting, estimand)["silent_miss"],
        "bias_over_se": runner.mean_and_error(cell["error"] / cell["se"]),
    }


def main(argv=None):
    parser = runner.arguments(__doc__)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, help="run these in place of the planned ones")
    options, chosen = runner.planned(parser, PLAN, argv)
    results = runner.run("random_problems", replicate, chosen, options)
    runner.save(runner.summarize(results, in_standard_errors), options, "random_problems")


if __name__ == "__main__":
    # By its importable name, so that each worker loads the real covariates once.
    from benchmarks import random_problems

    random_problems.main()
