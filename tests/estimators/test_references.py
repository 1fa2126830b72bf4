"""Results held against independent implementations."""

import numpy as np
import pytest
import statsmodels.api as sm
from doubleml import DoubleMLData, DoubleMLIRM
from sklearn.ensemble import RandomForestClassifier
from support import CASES, LOGIT, case, doubleml_model, expected, numbers, outcome_model, pairs

from benchmarks.harness.peers import delicatessen_fit
from doubleml_twophase import ParametricTwoPhaseWATE, SeparationWarning, TwoPhaseWATE, datasets


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("folds", [1, 5])
def test_dml_matches_the_cases(name, folds):
    study, reference = case(name), expected(name, f"dml_k{folds}")[["estimate", "std_error"]]
    cv = pairs(study.frame["fold"]) if folds == 5 else 1
    np.testing.assert_allclose(
        numbers(TwoPhaseWATE(LOGIT, outcome_model(name), cv).fit(**study.fit_args)), reference, atol=1e-6
    )
    for estimand, row in reference.iterrows():
        model = doubleml_model(study, outcome_model(name), n_folds=folds, score=estimand)
        model = (model.set_sample_splitting(cv) if folds == 5 else model).fit()
        np.testing.assert_allclose([model.coef[0], model.se[0]], row, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", ["siw", "eiw", "sdr", "edr"])
def test_parametric_matches_the_cases(name, method):
    table, reference = (ParametricTwoPhaseWATE(method).fit(**case(name).fit_args).summary(), expected(name, method))
    np.testing.assert_allclose(table["estimate"], reference["estimate"], atol=1e-6)
    np.testing.assert_allclose(table["std_error"], reference["std_error"], rtol=0.02)


@pytest.mark.parametrize("score", ["ATE", "ATTE"])
@pytest.mark.parametrize("learner", [LOGIT, RandomForestClassifier(5, min_samples_leaf=20, random_state=0)])
def test_full_measurement_equals_doubleml_irm(score, learner):
    study = datasets.make_dgp1(1000, 1000, random_state=0)
    ours = doubleml_model(study, learner, learner, score=score, n_folds=3, n_rep=2).fit()
    data = DoubleMLData(study.frame, "y", "a", ["v1", *study.roles["phase2_cols"]])
    irm = (
        DoubleMLIRM(data, learner, learner, score=score, draw_sample_splitting=False)
        .set_sample_splitting(ours.smpls)
        .fit()
    )
    np.testing.assert_allclose(ours.summary, irm.summary, atol=1e-10, rtol=1e-10)
    np.testing.assert_allclose(ours.wate_interval(), irm.confint().iloc[0], atol=1e-10)
    for name in ("ml_g0", "ml_g1", "ml_m"):
        np.testing.assert_allclose(ours.nuisance_loss[name], irm.nuisance_loss[name], rtol=1e-4)
    for name in ("sigma2", "nu2"):
        np.testing.assert_allclose(ours.sensitivity_elements[name], irm.sensitivity_elements[name])


@pytest.mark.parametrize("method", ["siw", "eiw", "sdr", "edr"])
def test_sandwich_matches_delicatessen(method):
    study = datasets.make_dgp1(3000, 1200, random_state=3)
    frame = study.frame
    design, weight = (
        sm.add_constant(frame[["v1", "w"]].fillna(0).to_numpy()),
        (frame["sampled"] / frame["q"]).to_numpy(),
    )
    stratum = frame.groupby(["a", "y", "v1"]).ngroup().to_numpy()
    estimates, errors = delicatessen_fit(frame["y"].to_numpy(), frame["a"].to_numpy(), design, weight, stratum, method)
    table = ParametricTwoPhaseWATE(method).fit(**study.fit_args | {"phase2": frame[["w"]]}).summary()
    np.testing.assert_allclose(table["estimate"], estimates, atol=1e-6)
    # The enriched Jacobian is the weighted one only in the limit.
    np.testing.assert_allclose(table["std_error"], errors, rtol=0.02 if method.startswith("e") else 1e-4)


def test_full_cohort_rhc(rhc):
    with pytest.warns(SeparationWarning, match="'ortho'"):
        model = ParametricTwoPhaseWATE(variance="influence").fit(**datasets.rhc_study(1, frame=rhc).fit_args)
    reference = [[0.05966, 0.01442], [0.06956, 0.01754], [0.05357, 0.01663], [0.04979, 0.01308]]
    np.testing.assert_allclose(numbers(model), reference, atol=5e-6)
