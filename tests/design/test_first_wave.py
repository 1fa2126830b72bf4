"""The first wave's plan, from a fit to the error-prone columns of the Wilms study."""

import numpy as np
import pandas as pd
import pytest

from doubleml_twophase import ParametricTwoPhaseWATE, SamplingWarning, TwoPhaseCox, TwoPhaseGLM, datasets, design

pytestmark = pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
COHORT = datasets.load_wilms()
STRATA = ["relapse", "local_unfavourable"]


def everyone(term):
    return TwoPhaseCox(f"days ~ {term} + stage + age").fit(COHORT, event="relapse", strata=STRATA, sampling_prob=1)


def test_it_is_close_to_the_plan_that_knows_everything():
    truth = everyone("unfavourable")
    by_stratum = truth.residuals("dfbeta")["unfavourable"].groupby([COHORT[name] for name in STRATA])

    def variance(counts):
        return truth.bse["unfavourable"] ** 2 + np.sum(
            by_stratum.var() * by_stratum.size() * (by_stratum.size() / counts - 1)
        )

    plan = design.Plan.from_fit(everyone("local_unfavourable"), "local_unfavourable")
    wave = plan.next_wave(400, random_state=0)
    assert wave["new"].sum() == wave["sampled"].sum() == 400
    best = design.allocate(by_stratum.size(), by_stratum.std(), 400)
    assert variance(plan.allocate(400)) < 1.1 * variance(best)

    with pytest.warns(SamplingWarning, match="proxy_correlation"):
        plan.predicted_se(counts=plan.allocate(400))
    correlation = COHORT["unfavourable"].corr(COHORT["local_unfavourable"])
    informed = design.Plan.from_fit(everyone("local_unfavourable"), "local_unfavourable", proxy_correlation=correlation)
    assert informed.predicted_se(counts=best).item() == pytest.approx(np.sqrt(variance(best)), rel=0.15)


def test_a_pilot_takes_no_guess():
    pilot = TwoPhaseCox("days ~ unfavourable").fit(datasets.wilms_study().frame, event="relapse", strata=STRATA)
    with pytest.raises(ValueError, match="A pilot shows the errors itself"):
        design.Plan.from_fit(pilot, "unfavourable", proxy_correlation=0.7)


@pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
def test_rare_cases_do_not_lend_the_others_their_variance():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=10_000), "a": rng.integers(2, size=10_000)})
    frame["y"] = 1 * (rng.random(10_000) < 0.02 * np.exp(0.5 * frame["x"]))
    strata = frame[["a", "y"]]
    frame["x"] = frame["x"].where(design.draw_stratified([50] * 4, strata, random_state=0)["sampled"])
    effect = ParametricTwoPhaseWATE().fit(frame["y"], frame["a"], phase2=frame[["x"]], strata=strata)
    table = TwoPhaseGLM("y ~ x + a", "binomial").fit(frame, strata=strata)
    for model, name in ((effect, "ATE"), (table, "x")):
        predicted = design.Plan.from_fit(model, name).predicted_se(counts=[50] * 4).item()
        assert predicted == pytest.approx(model.summary().loc[name, "std_error"], rel=0.1)
    assert design.variance_split(table).loc["x", "se"] == pytest.approx(table.bse["x"])
