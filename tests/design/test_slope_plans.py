"""Designs for the slope of a continuous exposure."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from doubleml_twophase import TwoPhasePLR, design

N = 20_000
X, SHOCK, NOISE, ERROR = np.random.default_rng(0).standard_normal((4, N))
DOSE = X + SHOCK
Y = 0.5 * DOSE + X + NOISE


def fit(q, previous=None, **columns):
    drawn = design.draw_poisson(q + np.zeros(N), previous=previous, random_state=0)
    model = TwoPhasePLR(LinearRegression(), LinearRegression(), random_state=0, check_learners=False)
    columns = columns or {"outcome_phase": 2, "strata": np.abs(SHOCK) > 1}
    return drawn, model.fit(Y, DOSE, phase1=X, sampled=drawn["sampled"], sampling_prob=drawn["q"], **columns)


@pytest.fixture(scope="module")
def pilot():
    return fit(0.05)


def test_the_split_and_the_plan_have_the_variance_of_least_squares(pilot):
    split, plan = design.variance_split(pilot[1]), design.Plan.from_fit(pilot[1])
    assert split.loc["slope", "full_data_se"] == pytest.approx(N**-0.5, rel=0.15)
    assert plan.predicted_se(0.2)["slope"] == pytest.approx((0.2 * N) ** -0.5, rel=0.15)
    q = plan.probabilities(2000)
    assert q.iloc[1] > 2 * q.iloc[0]
    assert plan.required_budget(0.02, estimand="slope", rule="proportional")["size"] == pytest.approx(2500, rel=0.3)


def test_a_pilot_favours_unexpected_exposures(pilot):
    first, model = pilot
    q = design.unit_probabilities(4000, DOSE, X, pilot=model, floor=0.05, random_state=0)
    assert np.corrcoef(q, np.abs(SHOCK))[0, 1] > 0.9
    informed, random = (fit(own, first)[1].ate_inference().stderr_mean for own in (q.to_numpy(), 0.2))
    # At best the ratio is E|Z| = 0.8.
    assert informed < 0.88 * random
    assert design.unit_probabilities(4000, DOSE, pilot=model).sum() == pytest.approx(4000)
    with pytest.raises(ValueError, match="other units"):
        design.unit_probabilities(4000, DOSE[::-1], X, pilot=model)


def test_a_costly_exposure_is_planned_from_its_proxy():
    proxy = SHOCK + 0.3 * ERROR
    q = design.unit_probabilities(2000, proxy, pilot=fit(0.05, treatment_phase=2, outcome_phase=2)[1], random_state=0)
    assert q[np.abs(proxy) > 1.5].mean() > 2 * q[np.abs(proxy) < 0.5].mean()


def test_what_needs_arms_is_refused(pilot):
    with pytest.raises(ValueError, match="For a continuous exposure, measure a pilot"):
        design.unit_probabilities(2000, DOSE, X)
    with pytest.raises(NotImplementedError, match="difference between arms"):
        design.enrichment_gain(pilot[1])
    with pytest.raises(ValueError, match="no estimand for a continuous exposure"):
        design.Plan.from_fit(pilot[1], "ATT")
