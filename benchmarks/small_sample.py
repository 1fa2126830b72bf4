"""Which setting to use with 200 units in phase 2: DGP 1, n=2,000, outcome-dependent Poisson sampling."""

from benchmarks import runner
from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWATE, datasets

SETTINGS = {
    "edr": ParametricTwoPhaseWATE(),
    "edr_jackknife": ParametricTwoPhaseWATE(jackknife_groups=20, variance="jackknife"),
    "edr_firth": ParametricTwoPhaseWATE(penalty="firth"),
    "edr_ridge": ParametricTwoPhaseWATE(penalty="ridge"),
    "edr_ridge_jackknife": ParametricTwoPhaseWATE(penalty="ridge", jackknife_groups=20, variance="jackknife"),
    "edr_ridge_jackknife_se": ParametricTwoPhaseWATE(
        penalty="ridge", jackknife_groups=20, variance="jackknife", bias_correction=False
    ),
    "auto": TwoPhaseWATE(),
}


def replicate(scenario, seed):
    study = datasets.make_dgp1(**scenario.factors, random_state=seed)
    return [
        record
        for setting in scenario.variant.split()
        for record in runner.records(
            setting, runner.seeded(SETTINGS[setting], seed).fit(**study.fit_args).summary(), study.true_effects
        )
    ]


def main(argv=None):
    options = runner.arguments(__doc__).parse_args(argv)
    scenario = runner.Scenario({"n": 2000, "m": 200}, runner.replications(options, 300), " ".join(SETTINGS))
    runner.save(runner.summarize(runner.run("small_sample", replicate, [scenario], options)), options, "small_sample")


if __name__ == "__main__":
    main()
