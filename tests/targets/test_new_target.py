"""The target on the contributors' page, which the engine has never heard of."""

from dataclasses import fields
from inspect import signature

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, roots_hermitenorm
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold
from support import LOGIT, ROOT, assert_calibrated

from benchmarks.manual import examples
from doubleml_twophase import DoubleMLTwoPhaseData, ParametricTwoPhaseWATE, TwoPhaseLATE, TwoPhaseWATE, diagnostics
from doubleml_twophase._estimators import parametric
from doubleml_twophase._intake.roles import ROLES, Coding

CODE = examples.BLOCK.search((ROOT / "docs" / "contributing.md").read_text("utf-8"))["code"]
exec(CODE.partition("frame =")[0], EXAMPLE := {})


def clustered_with_non_response(seed):
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(80), 25)
    v, w = rng.standard_normal((2, 2000))
    a = 1 * (rng.random(2000) < expit(0.8 * w))
    is_user = rng.random(2000) < expit(w + a)
    y = is_user * (10 + v + w + a * (1 + rng.uniform(-1, 1, 80)[cluster]) + rng.uniform(-1, 1, 2000))
    invited = rng.random(2000) < 0.5
    sampled = invited & (rng.random(2000) < expit(1 + 0.5 * v + 0.5 * a))
    design = {"sampled": sampled, "invited": invited, "sampling_prob": 0.5, "clusters": cluster}
    return {"Y": y, "T": a, "phase1": v, "phase2": pd.Series(w).where(sampled)} | design


def truth():
    """The effect on a user's cost is 1, and treatment lowers the users' mean w by bringing in more of them."""
    w, masses = roots_hermitenorm(40)
    untreated, treated = (np.average(w, weights=masses * expit(w + arm)) for arm in (0, 1))
    return 1 + treated - untreated


def test_three_nuisances_are_calibrated_under_non_response_and_clusters():
    assert len(CODE.splitlines()) < 50
    estimator = EXAMPLE["TwoPhaseCostOfUsers"](LOGIT, LinearRegression(), cv=3, check_learners=False, random_state=0)
    effects = [estimator.fit(**clustered_with_non_response(seed)).ate_inference() for seed in range(30)]
    assert_calibrated([effect.mean_point - truth() for effect in effects], [effect.stderr_mean for effect in effects])


def test_built_in_models_repetitions_and_the_jackknife_serve_it(monkeypatch):
    data = clustered_with_non_response(0)
    model = EXAMPLE["TwoPhaseCostOfUsers"](mc_iters=2, random_state=0).fit(**data)
    assert list(diagnostics.learners(model).index) == ["propensity", "outcome", "use"]
    learned = model.ate_inference()
    monkeypatch.setitem(parametric.TARGETS, "edr", EXAMPLE["CostOfUsers"]())
    estimator = ParametricTwoPhaseWATE(jackknife_groups=40, variance="jackknife", bias_correction=False, random_state=0)
    jackknifed = estimator.fit(**data).ate_inference()
    assert jackknifed.mean_point == pytest.approx(learned.mean_point, abs=learned.stderr_mean / 2)
    assert jackknifed.stderr_mean == pytest.approx(learned.stderr_mean, rel=0.35)


def test_in_a_census_it_is_the_ratio_of_two_fits_with_the_same_folds():
    data = clustered_with_non_response(0)
    columns = {"T": data["T"], "phase1": data["phase1"], "sampling_prob": 1}

    def arm_means(front, of_outcome, y):
        estimator = front(LOGIT, of_outcome, cv=KFold(3), check_learners=False, random_state=0)
        return estimator.fit(y, **columns).arm_means("ATE")["estimate"]

    cost = arm_means(TwoPhaseWATE, LinearRegression(), data["Y"])
    use = arm_means(TwoPhaseWATE, LOGIT, data["Y"] > 0)
    np.testing.assert_allclose(arm_means(EXAMPLE["TwoPhaseCostOfUsers"], LinearRegression(), data["Y"]), cost / use)


def test_every_front_takes_every_role():
    codes = {one.name for one in fields(Coding)} - {"categories", "is_continuous", "reads_treatment"}
    codes -= {"has_instrument", "role", "uptake_coding"}
    everything = {"self", "data", *ROLES.values(), *codes}
    assert set(signature(TwoPhaseWATE.fit).parameters) == everything - {"Z", "instrument_phase"}
    assert set(signature(TwoPhaseLATE.fit).parameters) == everything - {"event", "censored_level"}
    assert set(signature(DoubleMLTwoPhaseData).parameters) == {"data", "unknown_probabilities", *ROLES, *codes}
    arrays = {"y", "d", "z", "unknown_probabilities", *ROLES.values(), *codes} - {"Y", "T", "Z"}
    assert set(signature(DoubleMLTwoPhaseData.from_arrays).parameters) == arrays
