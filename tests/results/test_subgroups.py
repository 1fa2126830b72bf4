import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLData, DoubleMLIRM
from sklearn.linear_model import LinearRegression
from support import LOGIT, assert_calibrated, doubleml_model, logit_estimator

from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhaseWATE,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    TwoPhaseWATE,
    datasets,
)


def test_full_measurement_equals_doubleml():
    study = datasets.make_dgp1(1500, 1500, random_state=0)
    frame, ours = study.frame, doubleml_model(study, n_rep=2).fit()
    irm = DoubleMLIRM(
        DoubleMLData(frame, "y", "a", ["v1", *study.roles["phase2_cols"]]), LOGIT, LOGIT, draw_sample_splitting=False
    )
    irm.set_sample_splitting(ours.smpls).fit()
    groups, basis = frame["v2"].map({0: "low", 1: "high"}).to_frame("level"), frame[["w"]].assign(one=1.0)
    pd.testing.assert_frame_equal(ours.gate(groups).summary, irm.gate(groups).summary, atol=1e-8)
    pd.testing.assert_frame_equal(ours.gate(groups).confint(), irm.gate(groups).confint(), atol=1e-8)
    pd.testing.assert_frame_equal(ours.cate(basis).summary.iloc[:, :3], irm.cate(basis).summary.iloc[:, :3], atol=1e-8)
    # A few units have much leverage on the slope in w, so its interval alone is Student's.
    basis = frame[["v2"]].assign(one=1.0)
    pd.testing.assert_frame_equal(ours.cate(basis).confint(basis[:5]), irm.cate(basis).confint(basis[:5]), atol=1e-8)


@pytest.mark.parametrize(
    "estimator",
    [
        logit_estimator(),
        TwoPhaseWATE(cv=2, enrichment="learned"),
        ParametricTwoPhaseWATE(),
        ParametricTwoPhaseWATE("siw"),
    ],
)
@pytest.mark.parametrize("estimand", ["ATE", "ATO"])
def test_one_group_of_everyone_is_the_overall_effect(study, estimator, estimand):
    overall = estimator.fit(**study.fit_args).wate_inference(estimand)
    for result in (estimator.gate(np.ones(3000), estimand), estimator.cate(np.ones(3000), estimand)):
        assert (result.coef[0], result.se[0]) == pytest.approx((overall.mean_point, overall.stderr_mean))


@pytest.mark.parametrize("scheme", ["poisson", "srswor"])
def test_groups_of_either_phase_are_calibrated(scheme):
    cohort = datasets.make_dgp1(1_000_000, 1_000_000, random_state=0).frame
    effect, pi = cohort["true_mu1"] - cohort["true_mu0"], cohort["true_pi"]
    truth = [
        np.average(effect, weights=pi * inside)
        for inside in (cohort["v2"] == 0, cohort["v2"] == 1, cohort["w"] <= 0, cohort["w"] > 0)
    ]
    truth += list(np.polyfit(cohort["w"], effect, 1, w=np.sqrt(pi * (1 - pi))))
    estimates, errors = [], []
    for seed in range(120):
        study = datasets.make_dgp1(6000, 2000, phase1=["v1", "v2"], scheme=scheme, random_state=seed)
        frame, model = study.frame, ParametricTwoPhaseWATE().fit(**study.fit_args)
        results = [
            model.gate(frame["v2"], "ATT"),
            model.gate(frame["w"] > 0, "ATT"),
            model.cate(frame[["w"]].assign(one=1), "ATO"),
        ]
        estimates.append(np.concatenate([result.coef for result in results]))
        errors.append(np.concatenate([result.se for result in results]))
    assert_calibrated(np.subtract(estimates, truth), errors)


def test_phase2_groups_are_recognised_however_the_unsampled_rows_look(study):
    model, w = logit_estimator().fit(**study.fit_args), study.frame["w"]
    reference = model.gate((w > 0).to_numpy()[w.notna()]).coef
    for groups in (
        (w > 0).to_numpy(),
        pd.cut(w, [-9, 0, 9]).rename("band"),
        np.where(w.isna(), "unknown", np.where(w > 0, "b", "a")),
    ):
        np.testing.assert_allclose(model.gate(groups).coef, reference)
    mixed = ((w > 0) | (study.frame["v1"] == 1)).to_numpy()
    np.testing.assert_allclose(model.gate(mixed).coef, model.gate(mixed, phase=2).coef)


def test_a_group_is_read_on_every_row_only_if_it_follows_from_the_cheap_covariates():
    rng = np.random.default_rng(0)
    age, severity, noise, error = rng.standard_normal((4, 6000))
    a, sampled = rng.integers(2, size=6000), rng.random(6000) < 0.1
    measured = np.where(sampled, severity, np.nan)
    model = ParametricTwoPhaseWATE(enrichment="learned")
    model.fit(a * severity + noise, a, phase1=age, phase2=measured, sampled=sampled, sampling_prob=0.1)
    mixed = (measured > 1.8) | (age > 0.5)
    np.testing.assert_array_equal(model.gate(mixed).coef, model.gate(mixed, phase=2).coef)
    with pytest.warns(SamplingWarning, match="differs between phase 1 and the weighted phase 2"):
        model.gate(measured > 0, phase=1)
    for unproven in (pd.Series(mixed, name="phase1"), (measured > 1.8) | (error > 0), error > 0):
        assert "sampled rows only" in str(model.gate(unproven))
    for cheap in (age > 0.5, np.digitize(age, [-1, 0, 1])):
        np.testing.assert_array_equal(model.gate(cheap).coef, model.gate(cheap, phase=1).coef)
        assert "sampled rows only" not in str(model.gate(cheap))


def test_a_level_given_as_alpha_is_warned_of(study):
    model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    with pytest.warns(UserWarning, match="a 5% interval.*alpha=0.05"):
        model.summary(alpha=0.95)
    with pytest.warns(UserWarning, match="a 5% interval.*level=0.95"):
        model.gate(study.frame["v1"]).confint(level=0.05)
    with pytest.warns(UserWarning, match="a 5% interval.*level=0.95"):
        bounds = model.sensitivity_bounds(cf_y=0.03, cf_d=0.03, level=0.05)
    assert (bounds["ci_lower"] > bounds["lower"]).all()


def test_overlapping_groups_and_joint_intervals(study):
    model, frame = logit_estimator().fit(**study.fit_args), study.frame
    both = model.gate(pd.DataFrame({"all": True, "some": frame["v1"] == 1}))
    assert both.coef == pytest.approx([model.ate(), model.gate(frame["v1"]).coef[1]])
    assert (both.confint(joint=True)["97.5 %"] > both.confint()["97.5 %"]).all()
    with pytest.warns(UserWarning, match="in several groups"):
        both.confint([[1, 1]])


def test_bad_groups(study):
    model, frame = logit_estimator().fit(**study.fit_args), study.frame
    for groups, message in (
        (frame["y"], "outcome or the treatment"),
        (frame["a"] * frame["v1"], "fewer than two sampled"),
        (frame["w"], "Bin 'w'"),
        (frame["v1"][:100], "100 rows"),
        (frame["v1"].where(frame.index > 100), "missing"),
    ):
        with pytest.raises(ValueError, match=message):
            model.gate(groups)
    with pytest.raises(ValueError, match="collinear"):
        model.cate(frame[["w"]].assign(twice=2 * frame["w"]))
    with pytest.warns(SamplingWarning, match="fewer than 30"):
        model.gate(frame.index < 60)


def test_a_policy_gives_no_advice_to_rows_that_lack_its_feature():
    rng = np.random.default_rng(0)
    (w, noise), a, sampled = rng.standard_normal((2, 2000)), rng.integers(2, size=2000), rng.random(2000) < 0.5
    frame = pd.DataFrame({"w": np.where(sampled, w, np.nan)})
    data = DoubleMLTwoPhaseData.from_arrays(3 * a * w + noise, a, phase2=frame, sampled=sampled, sampling_prob=0.5)
    model = DoubleMLTwoPhaseWATE(data, LinearRegression(), LOGIT, random_state=0).fit()
    tree = model.policy_tree(frame[["w"]], depth=1)
    with pytest.warns(UserWarning, match="'w' is missing on .* rows, whose advice is NaN"):
        advice = tree.predict(frame[["w"]])["pred_treatment"]
    assert advice.isna().equals(frame["w"].isna()) and (advice[frame["w"] > 1] == 1).all()
