"""method="gcomp", against statsmodels and stacked estimating equations."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from delicatessen import MEstimator
from scipy.special import expit
from support import numbers

from benchmarks.processes import williamson
from doubleml_twophase import ParametricTwoPhaseWATE, datasets


@pytest.mark.parametrize("terms", ["v1 + w", "a * w + v1"])
def test_a_whole_cohort_gives_the_average_of_statsmodels_predictions(terms):
    study = datasets.make_dgp1(1500, 1500, random_state=0)
    frame = study.frame
    model = smf.glm(f"y ~ a + {terms}", frame, family=sm.families.Binomial()).fit()
    effects = model.predict(frame.assign(a=1)) - model.predict(frame.assign(a=0))
    fit = ParametricTwoPhaseWATE("gcomp", outcome_terms=terms).fit(**study.fit_args)
    expected = [effects.mean(), effects[frame["a"] == 1].mean(), effects[frame["a"] == 0].mean()]
    np.testing.assert_allclose(numbers(fit)[:3, 0], expected, atol=1e-8)


def test_the_standard_error_is_that_of_the_stacked_equations(study):
    frame = study.frame.fillna(0)
    weight, y = (frame["sampled"] / frame["q"]).to_numpy(), frame["y"].to_numpy()
    cells = np.eye(8)[frame.groupby(["a", "y", "v1"]).ngroup()].T
    x, untreated, treated = (np.column_stack([y * 0 + 1, frame["a"] * 0 + a, frame["w"]]) for a in (frame["a"], 0, 1))

    def equations(theta):
        effect, coef, means = theta[0], theta[1:4], theta[4:]
        own, g = expit(treated @ coef) - expit(untreated @ coef), means @ cells
        return np.vstack(
            [g + weight * (own - g) - effect, x.T * weight * (y - expit(x @ coef)), cells * weight * (own - g)]
        )

    peer = MEstimator(equations, init=np.zeros(12))
    peer.estimate()
    found = numbers(ParametricTwoPhaseWATE("gcomp", outcome_terms=["w"]).fit(**study.fit_args))[0]
    assert found[0] == pytest.approx(peer.theta[0], abs=1e-7)
    assert found[1] == pytest.approx(np.sqrt(peer.variance[0, 0]), rel=0.01)


def test_raking_goes_below_the_nonparametric_bound_and_agrees_with_the_jackknife():
    study = williamson.study("simple", "simple", 80, seed=0)
    raked = ParametricTwoPhaseWATE("gcomp", model_sampling="auto", random_state=0)
    found = raked.fit(**study.fit_args).ate_inference()
    # R's raking has a standard error of 0.0113 here, and the bound is 0.0196.
    assert found.stderr_mean == pytest.approx(0.0113, rel=0.2)
    assert abs(found.zstat(value=study.true_effects["ATE"])) < 3
    jackknife = raked.set_params(jackknife_groups=12, variance="jackknife").fit(**study.fit_args).ate_inference()
    assert jackknife.stderr_mean == pytest.approx(found.stderr_mean, rel=0.6)
