"""Rare treatments, impossible estimates, and the bias that two models' errors leave."""

import warnings

import numpy as np
import pytest
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Lasso, LogisticRegression
from support import LOGIT, logit_estimator

from doubleml_twophase import LearnerWarning, OverlapWarning, ParametricTwoPhaseWATE, TwoPhaseWATE
from doubleml_twophase._targets.arm_means import ArmMeans
from doubleml_twophase._targets.estimands import STANDARD
from doubleml_twophase._targets.units import Units


def arguments(y, a, w, q, rng):
    sampled = rng.random(len(y)) < q
    return {"Y": y, "T": a, "phase2": w[sampled], "sampled": sampled, "sampling_prob": q + np.zeros(len(y))}


@pytest.mark.parametrize("rare", ["treated", "untreated"])
def test_rare_arm_is_named_and_the_remedy_works(rare):
    rng = np.random.default_rng(0)
    w = rng.standard_normal((40_000, 1))
    is_rare = rng.random(40_000) < expit(-5.4 + 0.5 * w[:, 0])
    y = rng.random(40_000) < expit(w[:, 0])
    data = arguments(y, is_rare == (rare == "treated"), w, np.where(is_rare, 1, 0.03), rng)
    with pytest.warns(OverlapWarning, match=f"Being {rare} is rare.*min_propensity.*0.0001") as caught:
        logit_estimator().fit(**data)
    assert not any("overlap poorly" in str(one.message) for one in caught)
    with warnings.catch_warnings():
        warnings.simplefilter("error", OverlapWarning)
        logit_estimator(min_propensity=0.0001).fit(**data).summary()
        ParametricTwoPhaseWATE().fit(**data).summary()


def test_mean_outside_the_outcomes_range_is_warned_of():
    rng = np.random.default_rng(0)
    w = rng.standard_normal((400, 1))
    a = rng.random(400) < expit(2 * w[:, 0])
    # One treated unit where nobody else is treated, and an outcome model that is far off.
    w[0], a[0] = -4, True
    data = arguments(rng.uniform(0.9, 1, 400), a, w, 1.0, rng)
    estimator = TwoPhaseWATE(
        LOGIT, DummyRegressor(strategy="constant", constant=0), check_learners=False, random_state=0
    )
    with pytest.warns(OverlapWarning, match="outside the outcome's range"):
        means = estimator.fit(**data).arm_means("ATE")
        groups = estimator.gate(w[:, 0] > 0)
    assert means["estimate"].max() > 1
    assert any("outside the outcome's range" in str(kept) for kept in estimator.warnings)
    assert any("of 'Group_False' is estimated" in str(kept) for kept in groups.warnings)


@pytest.mark.parametrize("estimand", STANDARD, ids=lambda estimand: estimand.name)
def test_cross_derivatives_match_differences_of_the_expected_term(estimand):
    pi, mu, step = 0.3, np.array([0.2, 0.6]), 1e-4

    def expected(pi_error, mu_error):
        chances = np.outer([1 - pi - pi_error, pi + pi_error], [1, 1])
        units = Units(mu, np.array([0.0, 1.0]), {"treatment": chances, "outcome": np.tile(mu[:, None] + mu_error, 2)})
        return ArmMeans().terms(units, estimand)[0] @ [1 - pi, pi]

    mixed = (expected(step, step) - expected(step, 0) - expected(0, step) + expected(0, 0)) / step**2
    unit = Units(*np.zeros((2, 1)), {"treatment": np.array([[1 - pi], [pi]]), "outcome": mu[:, None]})
    products = {"outcome": np.array([[-1, -1], [1, 1]])[:, :, None]}
    assert ArmMeans().bias(unit, estimand, products)[0][:, 0] == pytest.approx(mixed, abs=5e-3)


def sparse_study(n_columns):
    rng = np.random.default_rng(0)
    w = rng.standard_normal((1200, n_columns))
    a = rng.random(1200) < expit(w[:, 0])
    return arguments(0.5 * a + w[:, 0] + rng.standard_normal(1200), a, w, 0.5, rng)


def test_shrunk_learners_are_warned_of_by_their_effect_and_repaired():
    data, learners = sparse_study(5), (LogisticRegression(C=0.015), Lasso(0.25))
    with pytest.warns(LearnerWarning, match="higher than a regularised baseline's predictions imply"):
        shrunk = TwoPhaseWATE(*learners, random_state=0).fit(**data).ate()
    stable = TwoPhaseWATE(*learners, stabilize=True, random_state=0).fit(**data).ate_inference()
    correct = ParametricTwoPhaseWATE().fit(**data).ate()
    assert abs(stable.mean_point - correct) < 0.3 * stable.stderr_mean < shrunk - correct


def test_ridge_is_warned_of_on_wide_data_only():
    with pytest.warns(LearnerWarning, match="penalty='ridge', the .* higher"):
        ParametricTwoPhaseWATE(penalty="ridge").fit(**sparse_study(150))
    with warnings.catch_warnings():
        warnings.simplefilter("error", LearnerWarning)
        ParametricTwoPhaseWATE(penalty="ridge").fit(**sparse_study(5))
