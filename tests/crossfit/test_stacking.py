"""Poor learners are named, and stacking repairs them."""

import warnings

import numpy as np
import pytest
from lightgbm import LGBMClassifier
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import ExtraTreesClassifier
from support import LOGIT

from doubleml_twophase import LearnerWarning, SamplingWarning, TwoPhaseWarning, TwoPhaseWATE, datasets
from doubleml_twophase._crossfit import super_learner
from doubleml_twophase._crossfit.losses import stacking_weights

LIGHTGBM = LGBMClassifier(n_jobs=1)


def test_default_lightgbm_is_warned_of_and_stabilize_cures_it():
    study = datasets.make_dgp1(random_state=0)
    estimator = TwoPhaseWATE(LIGHTGBM, LIGHTGBM, cv=3, random_state=0)
    with pytest.warns(LearnerWarning, match=r"=LGBMClassifier predicts.*stabilize=True"):
        loose = estimator.fit(**study.fit_args).ate_inference()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        stable = estimator.set_params(stabilize=True).fit(**study.fit_args).ate_inference()
    assert stable.stderr_mean < loose.stderr_mean / 2 and abs(stable.zstat(value=study.true_effects["ATE"])) < 3
    weights = estimator.learner_weights_["weight"]
    assert weights.groupby("nuisance").sum().tolist() == pytest.approx([1, 1])
    assert weights["propensity", "LGBMClassifier"] < 0.2


@pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
@pytest.mark.parametrize("seed", range(3))
def test_correct_glm_is_not_warned_of(seed):
    assert (
        0.3
        < TwoPhaseWATE(LOGIT, LOGIT, random_state=0).fit(**datasets.make_dgp1(random_state=seed).fit_args).ate()
        < 0.45
    )


def test_glm_on_rough_data_is_warned_of_and_auto_is_right():
    study = datasets.make_rough(20_000, 3000, random_state=0)
    with pytest.warns(LearnerWarning, match="LogisticRegression"):
        linear = TwoPhaseWATE(LOGIT, LOGIT, random_state=0).fit(**study.fit_args)
    auto, truth = TwoPhaseWATE(random_state=0).fit(**study.fit_args), study.true_effects["ATE"]
    assert abs(auto.ate() - truth) < 0.035 < 0.1 < abs(linear.ate() - truth)


def test_memorising_without_cross_fitting_is_warned_of_and_gets_no_weight(study):
    trees = ExtraTreesClassifier(5)
    with pytest.warns(LearnerWarning, match="not cross-fitted"):
        TwoPhaseWATE(LOGIT, trees, cv=1, random_state=0).fit(**study.fit_args)
    with pytest.warns(TwoPhaseWarning) as caught:
        TwoPhaseWATE(trees, trees, cv=1, random_state=0).fit(**study.fit_args)
    assert not [one for one in caught if "predictions imply" in str(one.message)]
    stack = TwoPhaseWATE(LOGIT, [trees, LOGIT, DummyClassifier()], cv=1, random_state=0).fit(**study.fit_args)
    assert stack.learner_weights_["weight"]["outcome"].idxmax() == "LogisticRegression"


def test_small_phase2_is_warned_of():
    with pytest.warns(SamplingWarning, match="effective size.*sample more"):
        assert np.isfinite(
            TwoPhaseWATE(random_state=0).fit(**datasets.make_dgp1(2000, 90, random_state=0).fit_args).ate()
        )


def test_auto_does_not_extrapolate_from_a_typing_error():
    study = datasets.make_dgp1(random_state=0)
    clean = TwoPhaseWATE(random_state=0).fit(**study.fit_args).ate_inference()
    study.frame.loc[study.frame.query("sampled == 1 and a == 1 and y == 1").index[0], "w"] = -30
    assert TwoPhaseWATE(random_state=0).fit(**study.fit_args).ate() - clean.mean_point < 3 * clean.stderr_mean


@pytest.mark.parametrize("binary", [True, False])
def test_members_that_differ_by_rounding_leave_their_weight_to_the_first(binary):
    rng = np.random.default_rng(0)
    good, poor = rng.uniform(0.1, 0.9, (2, 500))
    target, weights = 1.0 * (rng.random(500) < good), rng.uniform(1, 3, 500)
    expected = stacking_weights(np.array([poor, good]), target, weights, binary)
    for _ in range(10):
        members = np.array([poor, good, good, good]) * (1 + 1e-15 * rng.standard_normal((4, 500)))
        np.testing.assert_allclose(stacking_weights(members, target, weights, binary), [*expected, 0, 0], atol=1e-6)


def test_the_default_logit_takes_alpha_once_scikit_learn_has_it(monkeypatch):
    class Renamed(BaseEstimator):
        def __init__(self, alpha=1.0, solver="lbfgs"):
            self.alpha, self.solver = alpha, solver

    monkeypatch.setattr(super_learner, "LogisticRegression", Renamed)
    assert 0 < super_learner._weakly_penalised_logit().alpha < 1e-5
