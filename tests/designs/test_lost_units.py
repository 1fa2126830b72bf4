"""Non-response, gaps in covariates, and sampling that nobody designed."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression
from support import LOGIT, NeverFitted, assert_same, doubleml_model, logit_estimator

from benchmarks.processes import study_designs, williamson
from doubleml_twophase import (
    OverlapWarning,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    TwoPhaseWATE,
    design,
    diagnostics,
)


@pytest.fixture(scope="module")
def lost():
    return study_designs.non_response(0, n=30_000)


def test_modelling_the_response_removes_its_bias(lost):
    truth = lost.true_effects["ATE"]
    modelled = ParametricTwoPhaseWATE(random_state=0).fit(**lost.fit_args)
    with pytest.warns(SamplingWarning, match=r"'v' averages.*invited"):
        ignored = ParametricTwoPhaseWATE().fit(**lost.fit_args | {"invited": None, "sampling_prob": None})
    assert not modelled.warnings
    assert abs(modelled.ate_inference().zstat(value=truth)) < 3 < abs(ignored.ate_inference().zstat(value=truth))
    table, rates = diagnostics.strata(modelled), lost.frame.query("invited").groupby("a")["sampled"]
    assert table["response_rate"].tolist() == pytest.approx(rates.mean().tolist())
    assert table["invited"].tolist() == rates.size().tolist()
    assert "responded" in str(modelled)


def test_a_constant_response_model_gives_stratified_weights_of_the_respondents(lost):
    fit = ParametricTwoPhaseWATE(model_sampling=DummyClassifier(), random_state=0).fit(
        **lost.fit_args | {"sampling_prob": None}
    )
    table = diagnostics.strata(fit)
    np.testing.assert_allclose(table["q"], table["m"] / table["n"], rtol=1e-5)


def test_known_probabilities_are_kept_where_everyone_responds(study):
    everyone = logit_estimator().fit(**study.fit_args, invited=study.frame["sampled"])
    assert_same(everyone, logit_estimator().fit(**study.fit_args))
    frame = study.frame
    responded = frame["sampled"] & ((frame["y"] == 1) | (frame.index % 4 > 0))
    fit = logit_estimator().fit(**study.fit_args | {"sampled": responded}, invited=frame["sampled"])
    cases = fit.scores().query("sampled").index.intersection(frame.query("y == 1").index)
    np.testing.assert_allclose(fit.scores().loc[cases, "weight"], 1 / frame.loc[cases, "q"])


def test_both_fronts_agree():
    study = study_designs.non_response(1, n=3000)
    standalone = TwoPhaseWATE(LOGIT, LinearRegression(), random_state=0, check_learners=False).fit(**study.fit_args)
    assert_same(standalone, doubleml_model(study, LinearRegression()).fit())


def test_bad_invitations_are_refused(lost):
    estimator, frame = TwoPhaseWATE(NeverFitted(), NeverFitted()), lost.frame
    with pytest.raises(ValueError, match=r"measured but not invited according to 'sampled'.*swapped"):
        estimator.fit(
            **lost.fit_args
            | {"invited": frame["sampled"], "sampled": frame["invited"], "Y": frame["v"].abs().rename("size")}
        )
    with pytest.raises(ValueError, match="invited goes with a known design"):
        estimator.fit(**lost.fit_args | {"sampling_prob": None, "strata": None})
    with pytest.raises(ValueError, match=r"non-response.*method='edr'"):
        ParametricTwoPhaseWATE("sdr").fit(**lost.fit_args)


def test_plans_allow_for_the_response_rate(lost):
    frame = lost.frame
    full, partial = (
        design.Plan.from_phase1(frame["a"], strata=frame["a"], outcome_sd=1, response_rate=rate)
        for rate in (1, [0.8, 0.2])
    )
    assert partial.predicted_se([0.25, 0.5])["ATE"] == pytest.approx(full.predicted_se([0.2, 0.1])["ATE"])
    ratio = partial.probabilities(1000) / full.probabilities(1000)
    assert ratio[1] / ratio[0] == pytest.approx(2)
    with pytest.raises(ValueError, match=r"response_rate must be a share in \(0, 1\]"):
        design.Plan.from_phase1(frame["a"], strata=frame["a"], response_rate=70)

    fit = ParametricTwoPhaseWATE(random_state=0).fit(**lost.fit_args)
    plan = design.Plan.from_fit(fit)
    assert plan.table["response_rate"].tolist() == diagnostics.strata(fit)["response_rate"].tolist()
    wave = plan.next_wave(frame["invited"].sum() + 500, random_state=0)
    assert wave["new"].sum() == 500 and not (wave["new"] & frame["invited"]).any()


@pytest.mark.parametrize(
    "estimator",
    [
        ParametricTwoPhaseWATE(),
        ParametricTwoPhaseWATE(propensity_terms="w + v1", outcome_terms=["w", "v2"]),
        TwoPhaseWATE(random_state=0),
    ],
    ids=["all", "named", "auto"],
)
def test_missing_indicators_equal_those_made_by_hand(study, estimator):
    costly, rows = study.fit_args["phase2"].copy(), study.frame["sampled"] == 1
    gap = costly.index % 7 == 0
    costly.loc[gap, "w"] = np.nan
    with pytest.raises(ValueError, match=r"'w' has missing values.*missing='indicator'"):
        estimator.set_params(missing=None).fit(**study.fit_args | {"phase2": costly})
    found = estimator.set_params(missing="indicator").fit(**study.fit_args | {"phase2": costly}).summary()

    mean = np.average(costly["w"][rows & ~gap], weights=1 / study.frame["q"][rows & ~gap])
    by_hand = costly.assign(w=costly["w"].fillna(mean), flag=1.0 * gap)
    if getattr(estimator, "propensity_terms", None):
        estimator = ParametricTwoPhaseWATE(propensity_terms="w + v1 + flag", outcome_terms=["w", "v2", "flag"])
    pd.testing.assert_frame_equal(found, estimator.fit(**study.fit_args | {"phase2": by_hand}).summary())


def test_a_gap_in_a_category_becomes_a_level_of_its_own(study):
    site = pd.Series(np.array(["A", "B", None])[study.frame.index % 3], name="site")
    flagged = ParametricTwoPhaseWATE(missing="indicator").fit(**study.fit_args | {"phase1": site})
    assert_same(flagged, ParametricTwoPhaseWATE().fit(**study.fit_args | {"phase1": site.fillna("none given")}), 1e-7)
    assert flagged.sensitivity_benchmark("site")["cf_y"].iloc[0] < 0.05


def test_a_unit_with_a_tiny_estimated_probability_does_not_decide_the_result():
    study = williamson.study("simple", "simple", 80, seed=0, n=5000)
    estimator = ParametricTwoPhaseWATE(model_sampling=LOGIT, random_state=0)
    clean = estimator.fit(**study.fit_args).ate_inference()
    study.frame.loc[study.frame.query("sampled and a == 1 and y == 1").index[0], ["zs", "zw"]] = 5.0
    with pytest.warns(OverlapWarning, match="were bounded"):
        bounded = estimator.fit(**study.fit_args)
    assert abs(bounded.ate() - clean.mean_point) < 3 * clean.stderr_mean
    # Calibrated: each treatment-by-outcome cell's weights add up to its size.
    totals = bounded.scores()["weight"].groupby([study.frame["a"], study.frame["y"]]).sum()
    np.testing.assert_allclose(totals, study.frame.groupby(["a", "y"]).size())
