import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from support import ALL_V, assert_calibrated, assert_same, logit_estimator, numbers

from benchmarks.processes import scenarios
from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhaseWATE,
    OverlapWarning,
    ParametricTwoPhaseWATE,
    TwoPhaseWATE,
    datasets,
)
from doubleml_twophase._common import chunks

ESTIMATORS = [logit_estimator(), logit_estimator(cv=1), ParametricTwoPhaseWATE(random_state=0)]


def standard_error(estimator, study, enrichment):
    study = study if enrichment != "strata" else scenarios.without(study, "auxiliary_cols")
    return estimator.set_params(enrichment=enrichment).fit(**study.fit_args).wate_inference("ATO").stderr_mean


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("enrichment", ["learned", LinearRegression()])
def test_informative_phase1_lowers_the_standard_error(estimator, enrichment):
    study = datasets.make_dgp1(phase1=ALL_V, random_state=0)
    assert standard_error(estimator, study, enrichment) < 0.8 * standard_error(estimator, study, "strata")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_noise_costs_nothing(estimator):
    study = scenarios.dgp1_with_noise(0)
    assert standard_error(estimator, study, "learned") == pytest.approx(
        standard_error(estimator, study, "strata"), rel=0.03
    )


def test_a_proxy_helps_without_becoming_a_confounder():
    study, estimator = scenarios.continuous_outcome(0), TwoPhaseWATE(random_state=0)
    assert standard_error(estimator, study, "learned") > standard_error(
        estimator, scenarios.with_proxy(study), "learned"
    )
    assert [line for line in str(estimator).splitlines() if "proxy" in line] == ["Auxiliary columns: 'proxy'"]


def test_phase2_column_listed_under_phase1_is_refused(study):
    with pytest.raises(ValueError, match=r"'w'.*looks like a phase-2 column"):
        logit_estimator(enrichment="learned").fit(
            **study.fit_args | {"phase1": study.frame[["v1", "w"]], "phase2": study.frame["v2"]}
        )


def test_chunks_do_not_change_the_result(study, monkeypatch):
    whole = logit_estimator(enrichment="learned").fit(**study.fit_args).summary()
    monkeypatch.setattr(chunks, "__defaults__", (257,))
    np.testing.assert_allclose(logit_estimator(enrichment="learned").fit(**study.fit_args).summary(), whole, rtol=1e-7)


def test_learned_enrichment_is_calibrated_with_a_phase2_outcome():
    studies = [
        datasets.make_dgp1(4000, 1200, phase1=ALL_V, outcome_dependent=False, random_state=seed) for seed in range(60)
    ]
    results = np.array(
        [
            numbers(ParametricTwoPhaseWATE(enrichment="learned", random_state=0).fit(**study.fit_args))
            for study in studies
        ]
    )
    assert_calibrated(results[:, :, 0] - list(studies[0].true_effects.values()), results[:, :, 1])


def undesigned(seed):
    study, rng = (datasets.make_dgp1(4000, 4000, phase1=ALL_V[:3], random_state=seed), np.random.default_rng(seed))
    frame = study.frame
    frame["sampled"] = rng.random(4000) < 1 / (1 + np.exp(1.8 - frame["a"] - frame["y"] + 0.5 * frame["v2"]))
    return datasets.Study(frame, study.roles | {"prob_col": None, "strata_cols": None}, study.true_effects)


def test_estimated_probabilities_are_calibrated():
    studies = [undesigned(seed) for seed in range(60)]
    results = np.array(
        [
            numbers(ParametricTwoPhaseWATE(model_sampling="auto", random_state=0).fit(**study.fit_args))
            for study in studies
        ]
    )
    assert_calibrated(results[:, :, 0] - list(studies[0].true_effects.values()), results[:, :, 1])


def test_estimated_probabilities_on_both_dml_classes():
    study = undesigned(0)
    data = DoubleMLTwoPhaseData(study.frame, **study.roles, unknown_probabilities=True)
    model = DoubleMLTwoPhaseWATE(data, n_folds=2, ml_q=LogisticRegression(), random_state=0).fit()
    assert_same(model, TwoPhaseWATE(cv=2, model_sampling=LogisticRegression(), random_state=0).fit(**study.fit_args), 0)
    assert abs(model.coef[0] - study.true_effects["ATE"]) < 3 * model.se[0]


def test_units_that_could_not_be_sampled_are_warned_of():
    study = undesigned(0)
    age = np.random.default_rng(1).standard_normal(4000)
    with pytest.warns(OverlapWarning, match="almost no estimated chance"):
        logit_estimator(model_sampling="auto").fit(
            **study.fit_args | {"auxiliary": age, "sampled": study.frame["sampled"] & (age < 0.5)}
        )
