"""A continuous exposure in the partially linear model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from doubleml import DoubleMLData, DoubleMLPLR
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.tree import DecisionTreeRegressor
from support import LOGIT, NeverFitted, assert_calibrated, assert_same, numbers

from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhasePLR,
    LearnerWarning,
    OverlapWarning,
    SamplingWarning,
    TwoPhasePLR,
    TwoPhaseWarning,
    TwoPhaseWATE,
    diagnostics,
)

OLS, SLOPE = LinearRegression(), 0.5


def cohort(seed=0, n=3000):
    rng = np.random.default_rng(seed)
    v, w, own, noise, error = rng.standard_normal((5, n))
    dose = 0.6 * v + 0.5 * w + own
    y = SLOPE * dose + v + w + noise
    q = np.where(y > 1, 0.5, 0.2)
    return pd.DataFrame({"y": y, "dose": dose, "v": v, "w": w, "q": q, "sampled": rng.random(n) < q}).assign(
        proxy=dose + 0.3 * error
    )


def arguments(frame):
    columns = {"phase1": frame["v"], "phase2": frame["w"].where(frame["sampled"]), "sampled": frame["sampled"]}
    return {"Y": frame["y"], "T": frame["dose"], "sampling_prob": frame["q"]} | columns


def backend(frame):
    return DoubleMLTwoPhaseData(frame, "y", "dose", "v", "w", "sampled", "q")


FRAME = cohort()
DATA, SAMPLED = arguments(FRAME), FRAME["sampled"]


@pytest.fixture(scope="module")
def model():
    return TwoPhasePLR(random_state=0).fit(**DATA)


@pytest.mark.parametrize("kind", ["continuous", "binary outcome", "binary exposure"])
def test_fully_measured_it_is_doubleml_plr(kind):
    frame, tree = FRAME.assign(sampled=True, q=1.0), DecisionTreeRegressor(max_depth=4, random_state=0)
    learners = {"continuous": (tree, Ridge()), "binary outcome": (LOGIT, tree), "binary exposure": (OLS, LOGIT)}[kind]
    if kind != "continuous":
        name = "y" if kind == "binary outcome" else "dose"
        frame[name] = 1 * (frame[name] > 0)
    ours = DoubleMLTwoPhasePLR(backend(frame), *learners, random_state=0, check_learners=False).fit()
    theirs = DoubleMLPLR(DoubleMLData(frame, "y", "dose", ["v", "w"]), *learners, draw_sample_splitting=False)
    theirs.set_sample_splitting(ours.smpls).fit()
    twin = TwoPhasePLR(*learners, ours.smpls[0], check_learners=False).fit(**arguments(frame))
    for found in (np.array([ours.coef, ours.se]).T, numbers(twin)):
        np.testing.assert_allclose(found[0], [theirs.coef[0], theirs.se[0]], rtol=0, atol=1e-9)
    for name in ("theta", "ci"):
        found, expected = (one.sensitivity_analysis().sensitivity_params[name] for one in (ours, theirs))
        # The standard errors of DoubleML's two bounds change places, which moves their limits a little.
        np.testing.assert_allclose(found["lower"], expected["lower"], atol=1e-9 if name == "theta" else 2e-3)
    groups = pd.DataFrame({"group": np.where(frame["v"] > 0, "high", "low")})
    np.testing.assert_allclose(ours.gate(groups).coef, theirs.gate(groups).summary["coef"], atol=1e-9)


def test_linear_learners_and_one_fold_give_weighted_least_squares():
    strata = 1 * (FRAME["y"] > 1)
    fit = TwoPhasePLR(OLS, OLS, cv=1).fit(**DATA | {"sampling_prob": None, "strata": strata})
    rows, weights = FRAME[SAMPLED], 1 / SAMPLED.groupby(strata).transform("mean")[SAMPLED]
    expected = sm.WLS(rows["y"], sm.add_constant(rows[["dose", "v", "w"]]), weights).fit()
    assert fit.ate() == pytest.approx(expected.params["dose"], abs=1e-10)


def test_both_fronts_give_the_same_numbers(model):
    twin = DoubleMLTwoPhasePLR(backend(FRAME), random_state=0).fit()
    assert_same(model, twin)
    np.testing.assert_allclose([twin.coef, twin.se], numbers(model).T)
    assert "2 strata" in str(twin)


def test_the_slope_follows_the_units_of_both_variables():
    estimator = TwoPhasePLR(enrichment="learned", random_state=0)
    costly = DATA | {"T": FRAME["dose"].where(SAMPLED), "auxiliary": FRAME["proxy"]}
    plain = numbers(estimator.fit(**costly))
    scaled = estimator.fit(**costly | {"Y": 10 * FRAME["y"] - 3, "T": 1e4 + 200 * costly["T"]})
    np.testing.assert_allclose(20 * numbers(scaled), plain, rtol=1e-4)
    assert scaled.ate(T0=100, T1=300) == pytest.approx(200 * scaled.ate())


def test_intervals_are_calibrated_with_a_costly_exposure_and_its_proxy():
    found = []
    for seed in range(40):
        frame = cohort(seed, 1500)
        data = arguments(frame) | {"T": frame["dose"].where(frame["sampled"]), "auxiliary": frame["proxy"]}
        found.append(
            numbers(TwoPhasePLR(OLS, OLS, 2, enrichment=OLS, check_learners=False, random_state=0).fit(**data))
        )
    estimates, standard_errors = np.concatenate(found).T
    assert_calibrated(estimates - SLOPE, standard_errors)


@pytest.mark.parametrize("costly", ["T", "Y"])
def test_a_good_proxy_recovers_most_of_the_cohorts_precision(costly):
    truth, rng = DATA[costly], np.random.default_rng(1)
    data = DATA | {"phase1": FRAME[["v", "w"]], "phase2": None, "sampling_prob": 0.2}
    data |= {"sampled": (sampled := rng.random(len(FRAME)) < 0.2), costly: truth.where(sampled)}
    proxy = (truth + 0.1 * rng.standard_normal(len(FRAME))).rename("proxy")
    fit = TwoPhasePLR(enrichment="learned", random_state=0).fit(**data, auxiliary=proxy)
    whole = sm.OLS(FRAME["y"], sm.add_constant(FRAME[["dose", "v", "w"]])).fit()
    assert fit.ate_inference().stderr_mean == pytest.approx(whole.bse["dose"], rel=0.15)
    assert fit.ate() == pytest.approx(whole.params["dose"], abs=whole.bse["dose"])


@pytest.mark.parametrize("design", ["non_response", "clusters", "stabilized", "costly outcome"])
def test_it_combines_with_other_designs(design):
    rng, n = np.random.default_rng(1), len(FRAME)
    responded = SAMPLED & (rng.random(n) < expit(1 + 0.4 * FRAME["y"] - 0.4 * FRAME["dose"]))
    columns = {
        "non_response": {"sampled": responded, "invited": SAMPLED, "phase2": FRAME["w"].where(responded)},
        "clusters": {"clusters": rng.integers(80, size=n)},
        "costly outcome": {"Y": FRAME["y"].where(SAMPLED)},
    }.get(design, {})
    learner = DecisionTreeRegressor() if design == "stabilized" else "auto"
    fit = TwoPhasePLR(learner, learner, enrichment="learned", stabilize=True, random_state=0).fit(**DATA | columns)
    assert abs(fit.ate() - SLOPE) < 3.5 * fit.ate_inference().stderr_mean < 0.15


def test_censoring_that_follows_the_dose_leaves_the_slope_of_the_risk():
    rng, n = np.random.default_rng(2), len(FRAME)
    risk = np.clip(0.45 + 0.08 * FRAME["dose"] + 0.05 * FRAME["w"], 0.01, 0.99)
    time, lost = rng.exponential(-1 / np.log1p(-risk)), rng.exponential(2 * np.exp(-0.6 * FRAME["dose"]))
    everyone = {"phase2": FRAME["w"], "sampled": np.ones(n, dtype=bool), "sampling_prob": 1}
    data = DATA | everyone | {"Y": np.minimum(time, lost)}
    found = TwoPhasePLR(horizon=1, random_state=0).fit(**data, event=1 * (time < lost)).ate_inference()
    naive = TwoPhasePLR(random_state=0).fit(**data | {"Y": 1 * (time < np.minimum(lost, 1))}).ate()
    assert abs(found.mean_point - 0.08) < 3 * found.stderr_mean < abs(naive - 0.08)


def test_diagnostics_describe_the_exposure(model):
    balance, rows = diagnostics.balance(model), FRAME[SAMPLED]
    assert balance.loc["v", "phase2_only"] == pytest.approx(rows["v"].corr(rows["dose"]))
    assert balance["after"].abs().max() < 0.05 < balance["before"].min()
    assert diagnostics.overlap(model).loc["residual", "sd"] == pytest.approx(1, abs=0.08)
    scores = model.scores().dropna()
    by_hand = sm.WLS(scores["outcome_residual"], scores["exposure_residual"], scores["weight"]).fit()
    assert by_hand.params.item() == pytest.approx(model.ate(), abs=0.01)


def test_a_learner_that_misses_the_confounding_is_warned_of():
    with pytest.warns(LearnerWarning, match="model_t=DummyRegressor predicts the treatment poorly"):
        TwoPhasePLR(OLS, DummyRegressor(), random_state=0).fit(**DATA)


@pytest.mark.parametrize(
    ("dose", "category", "message"),
    [
        (FRAME["v"] + 0.1 * FRAME["dose"], OverlapWarning, r"leave only 0\.\d% of the variance"),
        (np.exp(3 * FRAME["dose"]), SamplingWarning, "rests on a handful of units"),
        (FRAME["dose"].mask(FRAME.index % 40 == 0, -999), TwoPhaseWarning, "code for a missing value"),
    ],
)
@pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
def test_an_exposure_that_cannot_carry_a_slope_is_warned_of(dose, category, message):
    with pytest.warns(category, match=message):
        TwoPhasePLR(random_state=0).fit(**DATA | {"T": dose.rename("dose")})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"T": FRAME["dose"].astype(str).mask(FRAME["dose"] < -2, "<LOD")}, "must be numeric but holds '<LOD'"),
        ({"T": 0 * FRAME["dose"] + 2}, "is 2 for every sampled unit"),
        ({"T": FRAME["dose"].mask(FRAME["dose"] < -2, -np.inf)}, "infinite"),
        ({"propensity": 0.5}, "continuous exposure has none"),
    ],
)
def test_a_bad_exposure_is_refused_before_any_fit(changes, message):
    with pytest.raises(ValueError, match=message):
        TwoPhasePLR(NeverFitted(), NeverFitted()).fit(**DATA | changes)


def test_the_wrong_model_or_estimand_points_to_the_right_one(model):
    with pytest.raises(ValueError, match="TwoPhasePLR"):
        TwoPhaseWATE().fit(**DATA)
    with pytest.raises(ValueError, match="'slope' alone"):
        model.wate("ATT")


def test_yes_and_no_are_one_unit_apart():
    high = FRAME["dose"] > 0
    fits = [TwoPhasePLR(random_state=0).fit(**DATA | {"T": t}) for t in (high, high.map({True: "yes", False: "no"}))]
    assert_same(*fits)


def many_confounders(seed, slope, curved=False, n=2000):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2 if curved else 20))
    index = x.sum(axis=1) if curved else x @ (1 / np.arange(1, 21))
    t = (0.7 * x[:, 0] ** 2 + 0.5 * x[:, 1] if curved else index) + rng.normal(size=n)
    sampled, y = rng.random(n) < 0.2, slope * t + index + rng.normal(size=n)
    return {"Y": y, "T": t, "phase1": x[:, :1], "phase2": x[sampled, 1:], "sampled": sampled, "sampling_prob": 0.2}


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("settings", [{}, {"model_y": LinearRegression(), "stabilize": True}, {"cv": 1}])
def test_adding_a_multiple_of_the_exposure_adds_to_the_slope_alone(curved, settings):
    fits = [TwoPhasePLR(random_state=0, **settings).fit(**many_confounders(0, c, curved)) for c in (0, 5)]
    first, second = (one.ate_inference() for one in fits)
    np.testing.assert_allclose(
        [second.mean_point - 5, second.stderr_mean], [first.mean_point, first.stderr_mean], atol=0.1 * first.stderr_mean
    )


def test_a_steep_slope_among_many_confounders_is_not_shrunk():
    found = [TwoPhasePLR(cv=3, random_state=k).fit(**many_confounders(k, 2)).ate_inference() for k in range(20)]
    assert_calibrated([one.mean_point - 2 for one in found], [one.stderr_mean for one in found])


def test_the_outcomes_models_predict_the_outcome_itself():
    data = many_confounders(0, 3, curved=True)
    model = TwoPhasePLR(cv=1, random_state=0).fit(**data)
    predicted = model.models_y[0][0].predict(np.column_stack([data["phase1"][data["sampled"]], data["phase2"]]))
    np.testing.assert_allclose(data["Y"][data["sampled"]] - predicted, model.scores()["outcome_residual"].dropna())


def test_diagnostics_of_arms_are_not_passed_off_as_a_slopes():
    model = TwoPhasePLR(OLS, OLS, random_state=0).fit(**arguments(cohort()))
    assert diagnostics.plot_balance(model).get_xlabel() == "Absolute correlation"
    with pytest.raises(ValueError, match="no estimand for a continuous exposure"):
        diagnostics.balance(model, "ATT")
    with pytest.raises(TypeError, match="TwoPhasePLR has none"):
        diagnostics.plot_risk_curves(model)
