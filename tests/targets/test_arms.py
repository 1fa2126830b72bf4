"""A treatment with three or more arms."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLAPOS, DoubleMLData
from scipy.special import expit, softmax
from scipy.stats import chi2
from sklearn.linear_model import LinearRegression, LogisticRegression
from support import CASES, LOGIT, ROOT, NeverFitted, assert_same, case

from doubleml_twophase import (
    DoubleMLTwoPhaseAPOS,
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhaseWATE,
    LearnerWarning,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    TwoPhaseWATE,
    diagnostics,
)

ARMS = ["none", "aspirin", "warfarin"]
TRUTH = np.array([1.0, 2.0, 1.0])


def cohort(seed=0, n=3000):
    rng = np.random.default_rng(seed)
    v, w, noise = rng.standard_normal((3, n))
    pi = softmax([0 * v, 0.5 * v + 0.5 * w, -0.3 - 0.6 * w], axis=0)
    arm = (rng.random(n) > np.cumsum(pi, axis=0)[:-1]).sum(axis=0)
    frame = pd.DataFrame({"v": v, "w": w, "drug": np.array(ARMS)[arm], "y": v + w + arm + noise})
    return frame.assign(sampled=rng.random(n) < 0.35, q=0.35), pi


def arguments(frame):
    columns = {"phase1": frame["v"], "phase2": frame["w"].where(frame["sampled"]), "sampled": frame["sampled"]}
    return {"Y": frame["y"], "T": frame["drug"], "sampling_prob": frame["q"]} | columns


def backend(frame):
    return DoubleMLTwoPhaseData(frame, "y", "drug", "v", "w", "sampled", "q")


FRAME, PI = cohort()
DATA = arguments(FRAME)


@pytest.fixture(scope="module")
def model():
    return TwoPhaseWATE(categories=ARMS, random_state=0).fit(**DATA)


def assert_near_truth(fit):
    table = fit.wate_summary("ATE")
    assert np.all(np.abs(table["estimate"] - TRUTH) < 3.5 * table["std_error"])
    assert table["std_error"].max() < 0.2


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("estimator", [TwoPhaseWATE, ParametricTwoPhaseWATE])
def test_two_listed_arms_are_a_binary_treatment(name, estimator):
    data = case(name).fit_args
    assert_same(estimator(random_state=0).fit(**data), estimator(random_state=0, categories=[0, 1]).fit(**data), 0)


@pytest.mark.parametrize("estimator", [TwoPhaseWATE(enrichment="learned"), ParametricTwoPhaseWATE(penalty="ridge")])
def test_the_order_of_the_list_changes_no_contrast(estimator):
    found = []
    for order in list(permutations(ARMS))[::2]:
        fit = estimator.set_params(categories=list(order), random_state=0).fit(**DATA)
        effects = [fit.wate_inference(name, T0="warfarin", T1="none") for name in ("ATE", "ATO", "ATT[aspirin]")]
        found.append([(one.mean_point, one.stderr_mean) for one in effects])
        assert list(fit.arm_means("ATE").loc["ATE"].index) == list(order) == list(diagnostics.overlap(fit).index)
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-10)


@pytest.mark.parametrize("design", ["survey", "two_phase", "both"])
def test_saturated_models_agree_with_r(design):
    rows = pd.read_csv(ROOT / "tests" / "cases" / "survey.csv")
    expected = pd.read_csv(ROOT / "tests" / "cases" / "arms_expected.csv").set_index(["design", "estimand", "contrast"])
    arm = rows["a"] * (1 + (np.arange(1, len(rows) + 1) % 5 < 2 + rows["w"]))
    survey = {"clusters": rows["psu"], "survey_strata": rows["h"], "survey_weight": rows["weight"]}
    phase2 = {"sampled": rows["sampled"], "strata": rows[["a", "y"]]}
    columns = {"survey": survey, "two_phase": phase2, "both": survey | phase2}[design]
    estimator = ParametricTwoPhaseWATE(propensity_terms="v * w", outcome_terms="v * w", categories=[0, 1, 2])
    found = estimator.fit(rows["y"], arm, phase1=rows["v"], phase2=rows["w"], **columns).summary()
    expected = expected.loc[design]
    # With both, our strata are scaled to their known weighted totals and R's are not, so the estimators differ.
    atol, rtol = (5e-3, 0.05) if design == "both" else (1e-6, 0.03)
    np.testing.assert_allclose(found.loc[expected.index, "estimate"], expected["estimate"], atol=atol)
    np.testing.assert_allclose(found.loc[expected.index, "std_error"], expected["std_error"], rtol=rtol)


def test_fully_measured_means_are_doublemls_given_the_same_predictions():
    frame = FRAME.assign(drug=FRAME["drug"].map(ARMS.index), sampled=True, q=1.0)
    rng, levels = np.random.default_rng(0), [0, 1, 2]
    mu = (frame["v"] + frame["w"]).to_numpy() + np.arange(3)[:, None] + 0.1 * rng.standard_normal(PI.shape)
    given = {
        k: {"ml_m": PI[k, :, None], "ml_g_d_lvl1": mu[k, :, None], "ml_g_d_lvl0": 0 * mu[k, :, None]} for k in levels
    }
    theirs = DoubleMLAPOS(DoubleMLData(frame, "y", "drug", ["v", "w"]), LinearRegression(), LOGIT, levels)
    theirs.fit(external_predictions=given)
    ours = DoubleMLTwoPhaseAPOS(backend(frame), LinearRegression(), LOGIT, levels).fit(external_predictions=given)
    pd.testing.assert_frame_equal(ours.summary, theirs.summary, atol=1e-9)
    pd.testing.assert_frame_equal(ours.causal_contrast(0).summary, theirs.causal_contrast(0).summary, atol=1e-9)


@pytest.mark.parametrize("levels", [None, "auto", ["none"]])
def test_the_arms_must_be_listed(levels):
    with pytest.raises(ValueError, match="treatment_levels must list two or more different arms"):
        DoubleMLTwoPhaseAPOS(backend(FRAME), treatment_levels=levels)


def test_both_fronts_give_the_same_numbers(model):
    twin = DoubleMLTwoPhaseAPOS(backend(FRAME), treatment_levels=ARMS, random_state=0).fit()
    assert_same(model, twin)
    np.testing.assert_allclose(twin.coef, model.arm_means("ATE")["estimate"])
    contrast = twin.causal_contrast("none").summary
    np.testing.assert_allclose(contrast.iloc[:, :2], model.wate_summary("ATE").iloc[:2, :2])
    assert model.ate(T0="aspirin", T1="warfarin") == pytest.approx(twin.coef[2] - twin.coef[1])


def test_the_chances_add_up_to_one_and_the_weights_balance(model):
    np.testing.assert_allclose(model.scores().filter(like="propensity").dropna().sum(axis=1), 1)
    balance = diagnostics.balance(model, "ATO")
    assert balance["after"].max() < 0.1 < 0.3 < balance["before"].min()
    assert diagnostics.effective_sizes(model)["n"].to_dict() == FRAME["drug"].value_counts().to_dict()
    assert diagnostics.strata(model)["variance_share"].sum() == pytest.approx(1)
    heavy = diagnostics.influential_units(model)
    assert heavy["arm"].tolist() == FRAME.loc[heavy.index, "drug"].tolist()


def test_the_test_of_equality_is_walds(model):
    table = model.wate_summary("ATE")
    (first, second, _), (v1, v2, v12) = table["estimate"], table["std_error"] ** 2
    shared = (v1 + v2 - v12) / 2
    statistic = np.array([first, second]) @ np.linalg.solve([[v1, shared], [shared, v2]], [first, second])
    assert model.equality_test("ATE").iloc[0].tolist() == pytest.approx([statistic, 2, chi2.sf(statistic, 2)])


def test_joint_intervals_lie_between_single_ones_and_bonferronis(model):
    widths = [
        np.diff(model.wate_summary("ATE", **options)[["ci_lower", "ci_upper"]])
        for options in ({}, {"joint": True}, {"alpha": 0.05 / 3})
    ]
    assert np.all(np.diff(widths, axis=0) > 0)


def test_any_multiclass_classifier_serves_and_is_checked():
    assert_near_truth(TwoPhaseWATE(LOGIT, LinearRegression(), categories=ARMS, random_state=0).fit(**DATA))
    flat = TwoPhaseWATE(LogisticRegression(C=1e-6), categories=ARMS, random_state=0)
    with pytest.warns(LearnerWarning, match="predicts the treatment poorly"):
        flat.fit(**DATA)
    assert_near_truth(flat.set_params(stabilize=True).fit(**DATA))


@pytest.mark.parametrize("design", ["costly", "non_response", "clusters", "trial"])
def test_it_combines_with_other_designs(design):
    rng, n, sampled = np.random.default_rng(1), len(FRAME), FRAME["sampled"]
    responded = sampled & (rng.random(n) < expit(1 + 0.3 * FRAME["y"]))
    proxy = FRAME["drug"].where(rng.random(n) < 0.8, rng.choice(ARMS, n)).rename("proxy")
    columns = {
        "costly": {"T": FRAME["drug"].where(sampled), "auxiliary": proxy},
        "non_response": {"sampled": responded, "invited": sampled, "phase2": FRAME["w"].where(responded)},
        "clusters": {"clusters": rng.integers(80, size=n)},
        "trial": {"propensity": pd.DataFrame(PI.T, columns=ARMS)},
    }[design]
    assert_near_truth(TwoPhaseWATE(categories=ARMS, enrichment="learned", random_state=0).fit(**DATA | columns))


def test_censored_risks_and_their_ratios():
    rng, rate = np.random.default_rng(2), FRAME["drug"].map(dict(zip(ARMS, [1, 0.5, 0.25], strict=True)))
    time, lost = rng.exponential(1 / rate), rng.exponential(2, len(FRAME))
    columns = {"Y": np.minimum(time, lost), "event": 1 * (time < lost)}
    fit = TwoPhaseWATE(categories=ARMS[::-1], horizon=1, random_state=0).fit(**DATA | columns)
    curves = fit.risk_curve([0.5, 1]).loc[ARMS]
    truth = 1 - np.exp(-np.outer([1, 0.5, 0.25], [0.5, 1]).ravel())
    assert np.all(np.abs(curves["estimate"] - truth) < 3.5 * curves["std_error"])
    means = fit.arm_means("ATE").loc["ATE", "estimate"]
    ratio = fit.risk_ratio("ATE").loc[("ATE", "none vs warfarin"), "estimate"]
    assert ratio == pytest.approx(means["none"] / means["warfarin"])


def test_one_subgroup_of_everyone_has_the_overall_contrasts(model):
    found = model.gate(pd.DataFrame({"all": np.ones(len(FRAME), dtype=bool)}))
    np.testing.assert_allclose(found.coef, model.wate_summary("ATE")["estimate"])


@pytest.mark.parametrize(
    ("categories", "message"),
    [
        (None, "categories="),
        (ARMS[:2], "'warfarin' on .* rows, which is not among the listed arms"),
        ([*ARMS, "heparin"], "never 'heparin'"),
        ([*ARMS, "none"], "categories"),
    ],
)
def test_a_wrong_list_is_refused_before_any_fit(categories, message):
    with pytest.raises(ValueError, match=message):
        TwoPhaseWATE(NeverFitted(), NeverFitted(), categories=categories).fit(**DATA)


def test_the_binary_doubleml_model_points_to_the_one_for_arms():
    with pytest.raises(ValueError, match="DoubleMLTwoPhaseAPOS"):
        DoubleMLTwoPhaseWATE(backend(FRAME))


@pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
def test_a_small_arm_is_named():
    def with_heparin(count):
        drug = FRAME["drug"].mask(FRAME["sampled"] & (FRAME["sampled"].cumsum() <= count), "heparin")
        return ParametricTwoPhaseWATE(categories=[*ARMS, "heparin"]).fit(**DATA | {"T": drug})

    with pytest.raises(ValueError, match="1 heparin units"):
        with_heparin(1)
    with pytest.warns(SamplingWarning, match="fewer than 30 heparin units"):
        with_heparin(20)


def test_what_needs_two_arms_is_refused(model):
    with pytest.raises(NotImplementedError, match="two arms"):
        model.sensitivity_bounds()
    with pytest.raises(ValueError, match=r"ATT\[none\]"):
        model.wate("ATT")


def test_a_covariate_that_numbers_the_arms_in_another_order_is_refused():
    frame, _ = cohort()
    phase1 = frame[["v"]].assign(code=frame["drug"].map({"none": 7, "aspirin": 9, "warfarin": 8}))
    with pytest.raises(ValueError, match="'code' is the treatment 'drug', or a copy"):
        TwoPhaseWATE(categories=ARMS).fit(**arguments(frame) | {"phase1": phase1})
