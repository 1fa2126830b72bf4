"""Each method inherited from DoubleML is right under two-phase sampling, or refuses."""

import pickle

import doubleml
import numpy as np
import optuna
import pytest
from doubleml.double_ml import DoubleML
from doubleml.double_ml_score_mixins import LinearScoreMixin
from doubleml.utils import PSProcessorConfig
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, mean_absolute_error
from support import LOGIT, assert_same, doubleml_model, pairs

from doubleml_twophase import DoubleMLTwoPhaseWATE, LearnerWarning

pytestmark = pytest.mark.filterwarnings("ignore:The 'tune' method")
NAMES = ("ml_g0", "ml_g1", "ml_m")


def test_is_a_linear_score_model(study):
    model = doubleml_model(study, "auto", "auto", score="ATO", n_folds=2).fit()
    assert isinstance(model, LinearScoreMixin) and isinstance(model, DoubleML)
    a, b = (model.psi_elements[name].ravel() for name in ("psi_a", "psi_b"))
    assert model.wate() == pytest.approx(-b.mean() / a.mean())
    assert model.wate_inference().stderr_mean == pytest.approx(np.linalg.norm(model.psi) / abs(a.sum()))


def test_plain_doubleml_data_is_refused(study):
    with pytest.raises(TypeError, match="DoubleMLTwoPhaseData"):
        DoubleMLTwoPhaseWATE(doubleml.DoubleMLData(study.frame, "y", "a", ["v1"]))


def test_folds_are_balanced_by_phase_and_stratum(study):
    model = doubleml_model(study)
    counts = np.array(
        [study.frame.iloc[test].groupby(["sampled", "a", "y", "v1"]).size() for _, test in model.smpls[0]]
    )
    assert np.ptp(counts, axis=0).max() <= 1
    first = model.smpls[0][0][1]
    assert not np.array_equal(model.draw_sample_splitting().smpls[0][0][1], first)


@pytest.mark.parametrize("method", ["normal", "wild", "Bayes"])
def test_bootstrap_and_what_uses_it(study, method):
    model = doubleml_model(study, n_rep=2).fit().bootstrap(method, 3000)
    assert model.boot_t_stat.shape == (3000, 1, 2) and model.boot_method == method
    np.testing.assert_allclose(model.confint(joint=True), model.confint(), atol=0.15 * model.se[0])
    assert model.p_adjust()["pval"].iloc[0] == 0
    assert model.p_adjust("bonferroni")["pval"].iloc[0] == pytest.approx(model.pval[0])


def test_frameworks_combine(study):
    att, ate = (doubleml_model(study, score=score).fit() for score in ("ATT", "ATE"))
    difference, ours = att.framework - ate.framework, ate.contrast("ATT", "ATE")
    assert (difference.thetas[0], difference.ses[0]) == pytest.approx((ours.mean_point, ours.stderr_mean))


def test_losses_are_weighted(study):
    model, frame = doubleml_model(study).fit(), study.frame
    rows = (frame["sampled"] == 1) & (frame["a"] == 1)
    truth, prediction, weight = frame["y"][rows], model.predictions["ml_g1"][rows, 0, 0], 1 / frame["q"][rows]
    assert model.nuisance_loss["ml_g1"].item() == pytest.approx(log_loss(truth, prediction, sample_weight=weight))
    assert model.evaluate_learners()["ml_g1"].item() == pytest.approx(
        np.average((truth - prediction) ** 2, weights=weight) ** 0.5
    )
    assert model.evaluate_learners(["ml_g1"], mean_absolute_error)["ml_g1"].item() == pytest.approx(
        np.average(abs(truth - prediction), weights=weight)
    )
    assert str(model.nuisance_loss["ml_m"]) in str(model)
    with pytest.raises(ValueError, match="sample_weight"):
        model.evaluate_learners(metric=lambda y_true, y_pred: 0.0)


@pytest.mark.parametrize("cross_validated", [False, True])
def test_isotonic_calibration_is_weighted(study, cross_validated):
    config = PSProcessorConfig(clipping_threshold=0.03, calibration_method="isotonic", cv_calibration=cross_validated)
    model, frame = doubleml_model(study, ps_processor_config=config).fit(), study.frame.query("sampled == 1")
    pi = model.predictions["ml_m"][frame.index, 0, 0]
    assert np.average(pi, weights=1 / frame["q"]) == pytest.approx(
        np.average(frame["a"], weights=1 / frame["q"]), abs=0.01
    )
    assert pi.min() >= 0.03


def test_grid_search_fits_and_scores_with_weights(study):
    model, frame = (doubleml_model(study, DummyClassifier(), DummyClassifier()), study.frame.query("sampled == 1"))
    grid = {"strategy": ["uniform", "prior"]}
    search = model.tune({"ml_g": grid, "ml_m": grid}, return_tune_res=True)[0]["tune_res"]["m_tune"][0]
    share = np.average(frame["a"], weights=1 / frame["q"])
    assert search.best_estimator_.class_prior_[1] == pytest.approx(share)
    assert search.best_score_ == pytest.approx(share * np.log(share) + (1 - share) * np.log(1 - share), abs=0.005)
    assert model.params["ml_m"]["a"][0][0] == {"strategy": "prior"}


def test_tuning_on_folds(study):
    grids = {"ml_g": {"C": [1e-4, 1, 2]}, "ml_m": {"C": [1e-4, 1, 2]}}
    model = doubleml_model(study, n_folds=2).tune(
        grids, True, n_folds_tune=2, search_mode="randomized_search", n_iter_randomized_search=3
    )
    assert all(params["C"] >= 1 for params in model.params["ml_m"]["a"][0])
    with pytest.raises(NotImplementedError, match="n_rep"):
        doubleml_model(study, n_rep=2).tune(grids, True)
    with pytest.raises(ValueError, match="no parameters"):
        doubleml_model(study, "auto", "auto").tune(grids)


def test_optuna_scores_with_weights(study):
    model = doubleml_model(study, ml_m=DummyClassifier())
    space = {"ml_m": lambda trial: {"strategy": trial.suggest_categorical("choice", ["uniform", "prior"])}}
    settings = {"n_trials": 6, "verbosity": optuna.logging.ERROR}
    result = model.tune_ml_models(space, cv=3, optuna_settings=settings, return_tune_res=True)[0]["ml_m"]
    # The arms are equally large in phase 2, where nothing beats log(1/2).
    assert result.best_params == {"strategy": "prior"} and result.best_score > np.log(0.5) + 0.05


def test_parameters_reach_the_learners_and_survive_new_folds(study):
    folds, model = (pairs(np.arange(3000) % 3), doubleml_model(study, LogisticRegression(), LogisticRegression()))
    for name in NAMES:
        model.set_ml_nuisance_params(name, "a", {"C": 0.01})
    direct = doubleml_model(study, LogisticRegression(C=0.01), LogisticRegression(C=0.01))
    assert_same(model.set_sample_splitting(folds).fit(store_models=True), direct.set_sample_splitting(folds).fit(), 0)
    assert [fitted.C for fitted in model.models["ml_g1"]["a"][0]] == [0.01] * 3
    model.set_ml_nuisance_params("ml_m", "a", [[{"C": 1}, {"C": 2}, {"C": 3}]])
    with pytest.warns(LearnerWarning, match="old folds"):
        model.draw_sample_splitting()
    assert model.summary.empty


def test_one_pair_of_all_rows_means_no_cross_fitting(study):
    model, rows = doubleml_model(study, draw_sample_splitting=False), np.arange(3000)
    with pytest.raises(ValueError, match="no folds"):
        model.fit()
    assert_same(model.set_sample_splitting((rows, rows)).fit(), doubleml_model(study, n_folds=1).fit(), 0)


def test_external_predictions(study):
    frame = study.frame
    truth = {
        name: frame[[column]].to_numpy()
        for name, column in zip(NAMES, ["true_mu0", "true_mu1", "true_pi"], strict=True)
    }
    model = doubleml_model(study, n_folds=1).fit(external_predictions={"a": truth})
    sampled = frame.query("sampled == 1")
    y, a, pi, mu0, mu1 = (sampled[name] for name in ("y", "a", "true_pi", "true_mu0", "true_mu1"))
    score, cells = mu1 - mu0 + a * (y - mu1) / pi - (1 - a) * (y - mu0) / (1 - pi), ["a", "y", "v1"]
    assert model.coef[0] == pytest.approx(
        sampled.assign(score=score).groupby(cells)["score"].mean() @ frame.groupby(cells).size() / 3000
    )
    with pytest.raises(ValueError, match="without its covariates"):
        model.sensitivity_benchmark(["w"])
    with pytest.raises(ValueError, match="ml_m must be probabilities"):
        model.fit(external_predictions={"a": {"ml_m": truth["ml_m"] + 1}})


@pytest.mark.parametrize(("n_folds", "tolerance"), [(1, 1e-12), (5, 0.01)])
def test_own_predictions_fed_back(study, n_folds, tolerance):
    model = doubleml_model(study, n_folds=n_folds).fit()
    for names in (NAMES, NAMES[:1], NAMES[2:]):
        own = {name: model.predictions[name][:, :, 0] for name in names}
        assert_same(doubleml_model(study, n_folds=n_folds).fit(external_predictions={"a": own}), model, tolerance)


def test_pickled_model_keeps_working(study):
    model = doubleml_model(study, LOGIT, "auto", n_folds=2).fit(store_models=True)
    copy = pickle.loads(pickle.dumps(model))
    assert_same(copy, model, 0)
    assert_same(copy.fit(store_predictions=False), model, 0)
