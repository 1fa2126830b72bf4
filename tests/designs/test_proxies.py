"""A proxy of a costly variable narrows the interval as far as theory allows."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from benchmarks.processes import labels
from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWarning, TwoPhaseWATE, diagnostics

ESTIMATORS = {
    "auto": TwoPhaseWATE(enrichment="learned", random_state=0),
    "regressor": TwoPhaseWATE(enrichment=LinearRegression(), random_state=0),
    "edr": ParametricTwoPhaseWATE(enrichment="learned", random_state=0),
    "gcomp": ParametricTwoPhaseWATE("gcomp", "learned", random_state=0),
}


def standard_error(estimator, **data):
    return estimator.fit(**data).ate_inference().stderr_mean


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("correlation", [0.0, 0.7, 0.95])
def test_a_difference_in_means_has_the_regression_estimators_variance(name, correlation):
    study = labels.trial(0, False, correlation)
    frame, variance = study.frame, 0.0
    for _, arm in frame.groupby("a"):
        own = arm.dropna()
        unexplained = 1 - own["y"].corr(own["proxy"]) ** 2
        variance += own["y"].var() * (unexplained / len(own) + (1 - unexplained) / len(arm))
    assert standard_error(ESTIMATORS[name], **study.fit_args) == pytest.approx(np.sqrt(variance), rel=0.04)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("name", ["auto", "edr"])
def test_with_confounding_a_good_proxy_comes_near_the_true_functions(name, binary):
    for seed in range(3):
        study = labels.confounded(seed, binary)
        model = ESTIMATORS[name].fit(**study.fit_args)
        sampling = diagnostics.standard_errors(model, "ATE")["sampling"].item()
        assert sampling == pytest.approx(study.frame["oracle_score"].sem(), rel=0.15)
        assert 1 <= model.ate_inference().stderr_mean / sampling <= np.sqrt(2) + 1e-12


def test_a_label_in_words_and_a_score_help_under_clusters_and_non_response():
    study, rng = labels.trial(1, True, 0.9), np.random.default_rng(0)
    frame, invited = study.frame, study.frame["sampled"] | (rng.random(5000) < 0.03)
    proxies = frame[["confidence"]].assign(label=frame["proxy"].map({0: "rude", 1: "polite"}))
    for design in ({"clusters": np.arange(5000) // 25}, {"invited": invited, "sampling_prob": invited.mean()}):
        without, helped = (
            standard_error(ESTIMATORS["auto"], **study.fit_args | design | {"auxiliary": own})
            for own in (None, proxies)
        )
        assert helped < 0.7 * without


def test_auxiliary_columns_that_go_unused_are_named():
    study = labels.trial(0, False, 0.7)
    with pytest.warns(TwoPhaseWarning, match="auxiliary columns 'proxy' are not used"):
        ParametricTwoPhaseWATE().fit(**study.fit_args, invited=study.frame["sampled"])
    whole = {"Y": study.frame["full_y"], "sampled": None, "sampling_prob": 1}
    assert "'proxy' (not needed" in str(ESTIMATORS["edr"].fit(**study.fit_args | whole))
