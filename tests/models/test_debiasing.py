"""Debiasing, against regressions by hand, finite differences and invariances; and the warnings that rest on it."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, Ridge
from support import LOGIT, assert_same, doubleml_model

from benchmarks import outside_processes
from doubleml_twophase import LearnerWarning, ParametricTwoPhaseWATE, TwoPhaseWATE
from doubleml_twophase._results.fitted import fit_of
from doubleml_twophase.datasets import Study

EFFECT = 0.5
NAMES = [f"x{j}" for j in range(8)]


def confounded(strength=0.6, binary=False, n=3000, seed=0):
    """Three columns confound by their slopes and, with this strength, by their product."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(-1.7, 1.7, (n, len(NAMES))), columns=NAMES)
    signal = 0.3 * (frame.x1 + frame.x2 + frame.x3) + strength * frame.x1 * frame.x2 * frame.x3
    frame["a"] = (rng.random(n) < expit(signal)).astype(int)
    index = signal + EFFECT * frame["a"]
    frame["y"] = (rng.random(n) < expit(index)).astype(int) if binary else index + rng.standard_normal(n)
    frame["q"] = np.where(frame["y"] > 0, 0.5, 0.3)
    frame["sampled"] = rng.random(n) < frame["q"]
    frame.loc[~frame["sampled"], NAMES[1:]] = np.nan
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": NAMES[:1], "phase2_cols": NAMES[1:]}
    return Study(frame, roles | {"sampled_col": "sampled", "prob_col": "q"})


def default(study, **settings):
    return TwoPhaseWATE(**{"cv": 3, "random_state": 0, "check_learners": False} | settings).fit(**study.fit_args)


def quiet(estimator, study):
    with warnings.catch_warnings():
        warnings.simplefilter("error", LearnerWarning)
        return estimator.fit(**study.fit_args)


@pytest.fixture(scope="module")
def model():
    return default(confounded())


def test_a_product_of_three_is_removed_for_every_estimand_and_subgroup(model):
    study = confounded()
    straight = TwoPhaseWATE(LOGIT, LinearRegression(), random_state=0, check_learners=False).fit(**study.fit_args)
    assert (straight.summary().eval("(estimate - @EFFECT) / std_error") > 3).all()
    assert (model.summary().eval("abs(estimate - @EFFECT) / std_error") < 2.5).all()
    groups = model.gate(study.frame["x0"] > 0).summary
    assert (np.abs(groups.iloc[:, 0] - EFFECT) < 3 * groups.iloc[:, 1]).all()


def test_a_stabilised_learner_is_debiased_too():
    effect = default(confounded(), model_propensity=LOGIT, model_regression=LinearRegression(), stabilize=True)
    assert abs(effect.ate() - EFFECT) < 2.5 * effect.ate_inference().stderr_mean


def test_the_update_is_a_ridge_regression_on_the_training_units_alone(model):
    debiased = fit_of(model).scores[0].debiased
    debiaser, outcome = debiased.debiaser, debiased.outcome
    by_fold = np.random.default_rng(0).standard_normal((3, 2, len(outcome.values)))
    updated, refitted = debiaser.fit(outcome, by_fold)
    update, inside, weights = refitted.updates[0], debiaser.training.rows[0], debiaser.weights(0, outcome)
    basis = update.basis(debiaser.dictionary.at(debiaser.covariates)).T / np.sqrt(update.model.penalty[2:])
    # A huge column is as good as unpenalised.
    designs = [np.column_stack([1e4 * (arm + np.zeros(len(basis))), basis]) for arm in (outcome.arm, 0, 1)]
    residuals = outcome.values - outcome.observed(by_fold[0])[0]
    ridge = Ridge(alpha=1.0).fit(designs[0][inside], residuals[inside], weights)
    np.testing.assert_allclose(updated[0] - by_fold[0], [ridge.predict(own) for own in designs[1:]], atol=1e-5)


def test_the_sandwich_is_the_derivative_of_the_updated_predictions(model):
    debiased = fit_of(model).scores[0].debiased
    debiaser, y, mu = debiased.debiaser, debiased.outcome.values, debiased.before
    slopes, (before, linear) = np.random.default_rng(0).standard_normal(mu.shape), debiased.for_outcome(y, mu)
    for k, fold in enumerate(linear):
        unit, test = np.flatnonzero(fold.training)[k], debiaser.training.labels == k
        moved = debiased.for_outcome(y + (np.arange(len(y)) == unit), mu)[0] - before
        per_residual = fold.influence(slopes[:, None])[0, k] / linear.residuals[k, unit]
        assert per_residual * debiaser.training.weights[k, unit] == pytest.approx(np.sum((slopes * moved)[:, test]))


def test_units_of_measurement_and_the_order_of_columns_do_not_matter(model):
    study = confounded()
    frame = study.frame.assign(x1=1e6 * study.frame["x1"] - 7, y=1e-5 * study.frame["y"])
    other = default(Study(frame, study.roles | {"phase2_cols": NAMES[:0:-1]}))
    np.testing.assert_allclose(1e5 * other.summary().iloc[:, :2], model.summary().iloc[:, :2], rtol=2e-3)


def test_both_fronts_and_a_single_group_share_the_widened_interval():
    study = confounded(binary=True)
    model = default(study, cv=5)
    assert fit_of(model).scores[0].straight is not None
    doubleml = doubleml_model(study, "auto", "auto").fit()
    assert_same(model, doubleml)
    everyone = model.cate(np.ones((len(study.frame), 1))).summary
    assert [doubleml.se[0], everyone.iloc[0, 1]] == pytest.approx([model.ate_inference().stderr_mean] * 2)


def test_the_kept_models_give_the_debiased_predictions(model):
    frame, scores = confounded().frame.query("sampled"), model.scores().query("sampled")
    test = fit_of(model).scores[0].debiased.debiaser.training.labels == 0
    predicted = model.models_regression[0][0][1].predict(frame[NAMES])
    np.testing.assert_allclose(predicted[test], scores["outcome_treated"][test], atol=1e-9)


@pytest.mark.parametrize("learners", [("auto", "auto"), (LOGIT, LinearRegression())], ids=["removed", "left"])
def test_missed_confounding_is_warned_of_by_column_and_its_absence_is_not(learners):
    estimator = TwoPhaseWATE(*learners, cv=3, random_state=0)
    with pytest.warns(LearnerWarning, match=r"runs through 'x[123]', 'x[123]', 'x[123]'\. Correcting.* lower"):
        checked = estimator.fit(**confounded(0.4).fit_args)
    assert_same(checked, default(confounded(0.4), model_propensity=learners[0], model_regression=learners[1]), 0)
    quiet(estimator, confounded(strength=0))


def test_confounding_by_plain_columns_is_removed_without_a_warning():
    quiet(TwoPhaseWATE(random_state=0), outside_processes.LATER["many_codes"](0))


def test_standardisation_warns_only_if_its_model_is_contradicted():
    study, estimator = confounded(strength=0), ParametricTwoPhaseWATE("gcomp")
    quiet(estimator, study)
    frame = study.frame.assign(y=study.frame["y"] + study.frame["x0"] ** 2)
    frame["a"] |= (frame["x0"].abs() > 1.2) & (frame.index % 2 == 0)
    with pytest.warns(LearnerWarning, match="contradict the outcome model"):
        estimator.fit(**replace(study, frame=frame).fit_args)
    quiet(estimator.set_params(outcome_terms=". + I(x0**2)"), replace(study, frame=frame))
