"""A treatment that is measured in phase 2."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from support import LOGIT, NeverFitted, assert_same, doubleml_model, logit_estimator, numbers

from benchmarks.processes import study_designs
from doubleml_twophase import (
    OverlapWarning,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    TwoPhaseWATE,
    datasets,
    design,
    diagnostics,
)

# Estimates and standard errors of the ATE, ATT and ATO from twophase and svycontrast of R's survey package.
WILMS = {
    "relapse": [(0.254286, 0.035546), (0.271166, 0.037424), (0.270402, 0.036908)],
    "relapse local_unfavourable": [(0.263852, 0.033221), (0.283689, 0.033206), (0.282464, 0.033036)],
}


@pytest.fixture(scope="module")
def wilms():
    return datasets.wilms_study()


def saturated(method="edr", **settings):
    terms = "stage * unfavourable" if method == "gcomp" else "stage"
    return ParametricTwoPhaseWATE(method, propensity_terms="stage", outcome_terms=terms, **settings)


@pytest.mark.parametrize("method", ["siw", "edr", "gcomp"])
@pytest.mark.parametrize("strata", WILMS)
def test_wilms_equals_r(wilms, strata, method):
    fit = saturated(method).fit(**wilms.fit_args | {"strata": wilms.frame[strata.split()]})
    found, expected = numbers(fit)[[0, 1, 3]], np.array(WILMS[strata])
    np.testing.assert_allclose(found[:, 0], expected[:, 0], atol=1e-5)
    np.testing.assert_allclose(found[:, 1], expected[:, 1], rtol=0.03)


def test_both_fronts_agree_and_leftovers_are_ignored(wilms):
    standalone = logit_estimator(enrichment="learned").fit(**wilms.fit_args)
    assert_same(standalone, doubleml_model(wilms, enrichment="learned").fit())
    leftovers = wilms.frame["unfavourable"].fillna(9)
    assert_same(
        standalone, logit_estimator(enrichment="learned").fit(**wilms.fit_args | {"T": leftovers}, treatment_phase=2)
    )


def test_zeros_on_the_unsampled_rows_are_not_taken_as_untreated(wilms):
    with pytest.warns(SamplingWarning, match=r"placeholder.*treatment_phase=2"):
        filled = saturated().fit(**wilms.fit_args | {"T": wilms.frame["unfavourable"].fillna(0)})
    assert_same(filled, saturated().fit(**wilms.fit_args))


def test_the_missing_pattern_of_the_treatment_shows_who_was_sampled(wilms):
    assert_same(saturated().fit(**wilms.fit_args | {"sampled": None}), saturated().fit(**wilms.fit_args))


def test_bad_input_is_refused(wilms):
    estimator, treatment = TwoPhaseWATE(NeverFitted(), NeverFitted()), wilms.frame["unfavourable"]
    with pytest.raises(ValueError, match="'unfavourable' is missing on 1 sampled rows"):
        estimator.fit(**wilms.fit_args | {"T": treatment.mask(treatment.index == treatment.first_valid_index())})
    with pytest.raises(ValueError, match=r"not on all unsampled.*treatment_phase=2"):
        estimator.fit(**wilms.fit_args | {"T": treatment.fillna(0, limit=3)})
    with pytest.raises(ValueError, match=r"two levels.*treatment_phase=2"):
        estimator.fit(**wilms.fit_args | {"T": treatment.fillna(-9)})
    with pytest.raises(ValueError, match="strata are built on the phase-2 column 'unfavourable'"):
        estimator.fit(**wilms.fit_args | {"T": treatment.fillna(0), "strata": treatment.fillna(0)}, treatment_phase=2)


def test_a_proxy_among_the_confounders_is_warned_of(wilms):
    with pytest.warns(OverlapWarning, match=r"'local_unfavourable' is a near-copy.*auxiliary"):
        saturated().fit(**wilms.fit_args | {"phase1": wilms.frame[["stage", "local_unfavourable"]]})
    assert not saturated().fit(**wilms.fit_args).warnings


def test_everything_downstream_is_near_the_full_cohort(wilms):
    cohort = datasets.load_wilms()
    full = saturated().fit(
        cohort["relapse"],
        cohort["unfavourable"],
        phase1=cohort["stage"],
        sampled=1 + 0 * cohort["age"],
        sampling_prob=1,
    )
    part = saturated(jackknife_groups=20, variance="jackknife", random_state=0).fit(**wilms.fit_args)
    assert part.ate_inference().stderr_mean == pytest.approx(0.0332, rel=0.4)
    groups = part.gate(cohort["stage"])
    assert np.all(np.abs(groups.coef - full.gate(cohort["stage"]).coef) < 2.5 * groups.se)
    ratio = part.risk_ratio("ATT").iloc[0]
    assert ratio["ci_lower"] < full.risk_ratio("ATT")["estimate"].iloc[0] < ratio["ci_upper"]
    assert part.sensitivity_bounds("ATE")["rv"].iloc[0] == pytest.approx(
        full.sensitivity_bounds("ATE")["rv"].iloc[0], rel=0.2
    )
    assert diagnostics.effective_sizes(part)["n"].tolist() == pytest.approx([3569, 459], rel=0.1)
    assert diagnostics.balance(part).loc["stage=4", "after"] == pytest.approx(0, abs=1e-6)
    unknown = saturated(model_sampling="auto", random_state=0).fit(**wilms.fit_args)
    assert unknown.ate() == pytest.approx(full.ate(), abs=0.05)


def test_learned_enrichment_gets_from_proxies_what_the_true_g_does():
    study = study_designs.validation(0, n=10_000)
    oracle = study.frame["oracle_score"]
    learned = TwoPhaseWATE(LOGIT, LinearRegression(), enrichment="learned", random_state=0).fit(**study.fit_args)
    plain = TwoPhaseWATE(LOGIT, LinearRegression(), random_state=0).fit(**study.fit_args | {"auxiliary": None})
    assert learned.ate_inference().stderr_mean == pytest.approx(oracle.sem(), rel=0.05)
    assert abs(learned.ate() - oracle.mean()) < 0.5 * oracle.sem()
    assert plain.ate_inference().stderr_mean > 1.1 * oracle.sem()


def test_a_validation_sample_is_planned_from_the_proxy(wilms):
    rng = np.random.default_rng(0)
    proxy = pd.Series(np.where(rng.random(200_000) < 0.2, rng.random(200_000) < 0.9, rng.random(200_000) < 0.05) * 1)
    plan = design.Plan.from_phase1(proxy, strata=proxy, proxy_accuracy=(0.9, 0.95))
    treated = np.array([0.2 * 0.1 / (0.2 * 0.1 + 0.8 * 0.95), 0.2 * 0.9 / (0.2 * 0.9 + 0.8 * 0.05)])
    np.testing.assert_allclose(plan.table["sd_ATE"] ** 2, treated / 0.2**2 + (1 - treated) / 0.8**2, rtol=0.03)
    with pytest.raises(ValueError, match="pass its cheap proxy as T"):
        design.Plan.from_phase1(wilms.frame["unfavourable"], strata=wilms.frame["relapse"])

    pilot = saturated().fit(**wilms.fit_args)
    plan = design.Plan.from_fit(pilot)
    assert plan.predicted_se(counts=plan.table["measured"])["ATE"] == pytest.approx(0.0332, rel=0.05)
    q = design.unit_probabilities(
        800, wilms.frame["local_unfavourable"], wilms.frame[["relapse"]], pilot=pilot, random_state=0
    )
    assert q[wilms.frame["local_unfavourable"] == 1].mean() > 2 * q[wilms.frame["local_unfavourable"] == 0].mean()
