"""The target on the contributors' page, which the engine has never heard of."""

from dataclasses import fields
from inspect import signature

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, roots_hermitenorm
from sklearn.linear_model import LinearRegression
from support import LOGIT, ROOT, assert_calibrated

from benchmarks.manual import examples
from doubleml_twophase import DoubleMLTwoPhaseData, ParametricTwoPhaseWATE, TwoPhaseWATE
from doubleml_twophase._estimators import parametric
from doubleml_twophase._intake.roles import ROLES, Coding

CODE = examples.BLOCK.search((ROOT / "docs" / "contributing.md").read_text("utf-8"))["code"]
exec(CODE.partition("frame =")[0], EXAMPLE := {})


def clustered_with_non_response(seed):
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(80), 25)
    v, w, noise = rng.standard_normal((3, 2000))
    a = 1 * (rng.random(2000) < expit(0.8 * w))
    y = v + w + a * (1 + rng.standard_normal(80)[cluster]) + noise
    invited = rng.random(2000) < 0.5
    sampled = invited & (rng.random(2000) < expit(1 + 0.5 * v + 0.5 * a))
    design = {"sampled": sampled, "invited": invited, "sampling_prob": 0.5, "clusters": cluster}
    return {"Y": y, "T": a, "phase1": v, "phase2": pd.Series(w).where(sampled)} | design


def truth():
    """The effect is 1, so the covariance is E[pi (1 - pi)]."""
    nodes, weights = roots_hermitenorm(40)
    return np.average(expit(0.8 * nodes) * expit(-0.8 * nodes), weights=weights)


def test_it_is_short_and_calibrated_under_non_response_and_clusters():
    assert len(CODE.splitlines()) < 50
    estimator = EXAMPLE["TwoPhaseCovariance"](LOGIT, LinearRegression(), cv=3, check_learners=False, random_state=0)
    found = [estimator.fit(**clustered_with_non_response(seed)).ate_inference() for seed in range(40)]
    assert_calibrated([one.mean_point - truth() for one in found], [one.stderr_mean for one in found])


def test_built_in_models_repetitions_and_the_jackknife_serve_it(monkeypatch):
    data = clustered_with_non_response(0)
    learned = EXAMPLE["TwoPhaseCovariance"](mc_iters=2, random_state=0).fit(**data).ate_inference()
    monkeypatch.setitem(parametric.TARGETS, "edr", EXAMPLE["Covariance"]())
    estimator = ParametricTwoPhaseWATE(jackknife_groups=40, variance="jackknife", bias_correction=False, random_state=0)
    jackknifed = estimator.fit(**data).ate_inference()
    assert jackknifed.mean_point == pytest.approx(learned.mean_point, abs=learned.stderr_mean / 2)
    assert jackknifed.stderr_mean == pytest.approx(learned.stderr_mean, rel=0.35)


def test_every_front_takes_every_role():
    codes = {one.name for one in fields(Coding)} - {"categories", "is_continuous", "reads_treatment"}
    assert set(signature(TwoPhaseWATE.fit).parameters) == {"self", *ROLES.values(), *codes}
    assert set(signature(DoubleMLTwoPhaseData).parameters) == {"data", "unknown_probabilities", *ROLES, *codes}
    arrays = {"y", "d", "unknown_probabilities", *ROLES.values(), *codes} - {"Y", "T"}
    assert set(signature(DoubleMLTwoPhaseData.from_arrays).parameters) == arrays
