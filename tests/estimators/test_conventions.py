"""The calls that users of DoubleML and EconML already know, each beside the real package."""

import pickle

import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLData, DoubleMLIRM
from doubleml.utils import PSProcessorConfig, gain_statistics
from econml.dr import LinearDRLearner
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from support import LOGIT, pairs

from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhaseWATE,
    LearnerWarning,
    ParametricTwoPhaseWATE,
    TwoPhaseWATE,
)

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")
N = 800
FOLDS = pairs(np.arange(N) % 2)


def cohort(n):
    """The effect is 2 v + 2 w. Sampling favours large outcomes among the treated, and small ones otherwise."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"v": rng.normal(size=n), "w": rng.normal(size=n)}, np.arange(n) + 100)
    frame["a"] = (rng.random(n) < expit(0.5 * frame["w"])).astype(int)
    frame["y"] = frame["w"] + frame["a"] * 2 * (frame["v"] + frame["w"]) + 2 * rng.normal(size=n)
    frame["q"] = np.where((frame["y"] > 0) == (frame["a"] == 1), 0.8, 0.15)
    return frame.assign(s=(rng.random(n) < frame["q"]).astype(int), one=1.0)


FRAME = cohort(N)
CENSUS = {"Y": FRAME["y"], "T": FRAME["a"], "phase1": FRAME[["v", "w"]], "sampling_prob": 1.0, "sampled": FRAME["one"]}


def two_phase(frame, covariates=("w",), **settings):
    hidden = frame.assign(w=frame["w"].where(frame["s"] == 1), y=frame["y"].where(frame["s"] == 1))
    data = DoubleMLTwoPhaseData(hidden, "y", "a", ["v"], list(covariates), "s", "q")
    return DoubleMLTwoPhaseWATE(
        data, LinearRegression(), LOGIT, 2, random_state=0, check_learners=False, **settings
    ).fit()


def both_doubleml(covariates=("v", "w"), folds=(FOLDS,), **settings):
    ours = DoubleMLTwoPhaseData(FRAME, "y", "a", list(covariates), None, "one", "one")
    models = (
        DoubleMLTwoPhaseWATE(ours, LinearRegression(), LOGIT, check_learners=False, **settings),
        DoubleMLIRM(
            DoubleMLData(FRAME, "y", "a", list(covariates)),
            LinearRegression(),
            LOGIT,
            draw_sample_splitting=False,
            **settings,
        ),
    )
    return [model.set_sample_splitting(list(folds)).fit() for model in models]


class ByArm(RegressorMixin, BaseEstimator):
    """EconML's one outcome model, with the treatment in its last column, made into one for each arm."""

    def fit(self, X, y):
        self.arms_ = [LinearRegression().fit(X[X[:, -1] == arm, :-1], y[X[:, -1] == arm]) for arm in (0, 1)]
        return self

    def predict(self, X):
        return np.where(X[:, -1] == 1, self.arms_[1].predict(X[:, :-1]), self.arms_[0].predict(X[:, :-1]))


def econml(**columns):
    estimator = LinearDRLearner(model_propensity=LOGIT, model_regression=ByArm(), cv=FOLDS, min_propensity=0.01)
    return estimator.fit(FRAME["y"], FRAME["a"], **columns)


@pytest.fixture(scope="module")
def ours():
    return TwoPhaseWATE(LOGIT, LinearRegression(), cv=FOLDS, check_learners=False).fit(**CENSUS)


@pytest.fixture(scope="module")
def theirs():
    return econml(W=FRAME[["v", "w"]])


# EconML's standard errors divide by n - p, where ours divide by n.
CLOSE = {"rtol": 0, "atol": 2e-3}


@pytest.mark.parametrize("arms", [{}, {"T0": 0, "T1": 1}, {"T0": 1, "T1": 0}, {"T0": 1}])
def test_ate_and_its_forms(ours, theirs, arms):
    assert ours.ate(X=None, **arms) == pytest.approx(theirs.ate(X=None, **arms))


def test_ate_interval_and_inference(ours, theirs):
    arms = {"X": None, "T0": 0, "T1": 1}
    lower, upper = theirs.ate_interval(alpha=0.2, **arms)
    np.testing.assert_allclose(ours.ate_interval(alpha=0.2, **arms), [lower, upper], **CLOSE)
    np.testing.assert_allclose(ours.ate_interval(T0=1, T1=0, alpha=0.2), [-upper, -lower], **CLOSE)
    assert ours.ate_inference(**arms).stderr_mean == pytest.approx(theirs.ate_inference(**arms).stderr_mean, rel=2e-3)


def test_summaries_take_econmls_arguments(ours, theirs):
    options = {"alpha": 0.2, "value": 0.1, "decimals": 3, "treatment_names": ["drug"], "output_names": ["cost"]}
    reference = np.array(theirs.summary(T=1, **options).tables[-1].data[1][1:], dtype=float)
    for table in (ours.summary(T=1, feature_names=None, **options), ours.ate_inference().summary(tol=0.01, **options)):
        np.testing.assert_allclose(table.loc["ATE"], reference, atol=3e-3)
        assert table.equals(table.round(3)) and table.columns.name == "Effect of drug on cost"
    for method, arguments in (
        ("zstat", {"value": None}),
        ("pvalue", {"value": 0.1}),
        ("conf_int_mean", {"alpha": None}),
    ):
        found, expected = (getattr(model.ate_inference(), method)(**arguments) for model in (ours, theirs))
        np.testing.assert_allclose(found, expected, **CLOSE)
    assert ours.ate_interval(0.2) == ours.ate_interval(alpha=0.2) != ours.ate_interval()
    with pytest.raises(ValueError, match=r"cate\(basis\)"):
        ours.ate(FRAME[["v"]])


@pytest.mark.parametrize("labels", [("placebo", "drug"), (1, 2), (1, 0)])
def test_arms_by_their_labels(labels):
    expected = ParametricTwoPhaseWATE().fit(**CENSUS).ate()
    model = ParametricTwoPhaseWATE().fit(**CENSUS | {"T": np.array(labels)[FRAME["a"]]}, treated_level=labels[1])
    assert (
        model.ate()
        == model.ate(T0=labels[0], T1=labels[1])
        == -model.ate(T0=labels[1], T1=labels[0])
        == pytest.approx(expected)
    )
    with pytest.raises(ValueError, match="no level"):
        model.ate(T0=labels[0], T1=7)


def test_effect_at_given_covariates(ours):
    theirs, linear = econml(X=FRAME[["v"]], W=FRAME[["w"]]), ours.cate(FRAME[["v", "one"]])
    new = pd.DataFrame({"v": [-1.0, 0.0, 0.5]})
    for X in (new, new.to_numpy(), new.assign(one=1)[["one", "v"]]):
        np.testing.assert_allclose(linear.effect(X), theirs.effect(new))
        np.testing.assert_allclose(
            linear.effect_interval(X, alpha=0.2), theirs.effect_interval(new, alpha=0.2), **CLOSE
        )
    np.testing.assert_allclose(linear.effect(new, T0=1, T1=0), theirs.effect(new, T0=1, T1=0))
    assert ours.cate(FRAME[["one"]]).effect() == pytest.approx([ours.ate()])
    with pytest.raises(ValueError, match="missing"):
        linear.effect(new.mask(new > 0))
    with pytest.raises(ValueError, match="exactly one group"):
        ours.gate(FRAME[["v", "w"]] > 0).effect([[1, 1]])


def test_fitted_nuisance_models(ours, theirs):
    for k in range(2):
        np.testing.assert_allclose(ours.models_propensity[0][k].coef_, theirs.models_propensity[0][k].coef_)
        for own, reference in zip(ours.models_regression[0][k], theirs.models_regression[0][k].arms_, strict=True):
            np.testing.assert_allclose(own.coef_, reference.coef_)


def test_stacked_models_give_the_fits_predictions_and_stay_out_of_pickles():
    forest = RandomForestRegressor(5)
    model = TwoPhaseWATE("auto", [forest, "auto"], cv=FOLDS, check_learners=False)
    model.fit(**CENSUS | {"sampled": FRAME["s"], "sampling_prob": FRAME["q"]})
    saved, rows = pickle.dumps(model), (FRAME["s"] == 1) & (np.arange(N) % 2 == 1)
    forest.set_params(max_depth=1)
    scores, (untreated, treated) = model.scores()[rows], model.models_regression[0][1]
    np.testing.assert_allclose(model.models_propensity[0][1].predict_proba(FRAME[rows])[:, 1], scores["propensity"])
    np.testing.assert_allclose(untreated.predict(FRAME[rows]), scores["outcome_untreated"])
    np.testing.assert_allclose(treated.predict(FRAME.loc[rows, ["v", "w"]].to_numpy()), scores["outcome_treated"])
    assert b"tree_" in pickle.dumps(treated) and b"tree_" not in saved + pickle.dumps(model)
    assert pickle.loads(saved).models_regression[0][1][1].weights == treated.weights


def test_models_that_cannot_be_reproduced_say_so(ours):
    class Drifting(LinearRegression):
        shifts = iter(range(100))

        def fit(self, X, y, sample_weight=None):
            return super().fit(X, y + next(self.shifts), sample_weight)

    model = clone(ours).set_params(model_regression=Drifting()).fit(**CENSUS)
    with pytest.warns(LearnerWarning, match="predict differently"):
        assert len(model.models_regression[0]) == 2


@pytest.mark.parametrize(
    "groups", [FRAME[["v"]] > 0, (FRAME[["v"]] > 0) * 1, (FRAME[["v"]] > 0) * 1.0, (FRAME[["v"]] > 0).astype(str)]
)
def test_subgroup_results(groups):
    models = both_doubleml(folds=(FOLDS, pairs(np.arange(N) // 2 % 2)))
    for ours, theirs in (
        [model.gate(groups, cov_type="HC0") for model in models],
        [model.cate(FRAME[["one", "v"]]) for model in models],
    ):
        np.testing.assert_allclose(ours.all_coef, theirs.all_coef)
        np.testing.assert_allclose(ours.all_se, theirs.all_se)
        pd.testing.assert_frame_equal(ours.basis.astype(float), theirs.basis.astype(float))


def test_gain_statistics_and_the_processor():
    config = PSProcessorConfig(clipping_threshold=0.05)
    (long, their_long), (short, their_short) = (
        both_doubleml(ps_processor_config=config),
        both_doubleml(["v"], ps_processor_config=config),
    )
    assert vars(long.ps_processor) == vars(their_long.ps_processor)
    pd.testing.assert_frame_equal(
        pd.DataFrame(gain_statistics(long, short)), pd.DataFrame(gain_statistics(their_long, their_short))
    )
    long = two_phase(FRAME)
    found = pd.DataFrame(gain_statistics(long, two_phase(FRAME, [])), ["a"])
    pd.testing.assert_frame_equal(found, long.sensitivity_benchmark(["w"]))


def test_policy_tree_and_scores_in_a_census():
    ours, theirs = both_doubleml()
    features = FRAME[["v", "w"]]
    trees = [model.policy_tree(features, depth=3, ccp_alpha=0.002, random_state=0) for model in (ours, theirs)]
    pd.testing.assert_frame_equal(*(tree.predict(features) for tree in trees))
    np.testing.assert_allclose(ours.scores()[["score", "enriched_score"]].T, [theirs.psi_elements["psi_b"].ravel()] * 2)


def test_policy_tree_and_scores_describe_the_cohort():
    # Large, since a tree's threshold converges only as the cube root of the size.
    frame = cohort(100_000)
    model, sampled = two_phase(frame), frame["s"] == 1
    scores, state = model.scores(), np.random.get_state()[1].copy()
    assert scores.index.equals(frame.index) and scores["score"].notna().equals(sampled)
    assert scores["enriched_score"].mean() == pytest.approx(model.wate())
    np.testing.assert_allclose(
        np.polyfit(frame["v"], scores["enriched_score"], 1), model.cate(frame[["v", "one"]]).coef
    )
    own = scores[sampled]
    np.testing.assert_allclose(
        np.polyfit(frame["w"][sampled], own["score"], 1, w=own["weight"] ** 0.5), [2, 0], atol=0.3
    )
    assert own["score"].mean() > 1, "Unweighted, phase 2 would have most units treated."
    for name, signal in (("v", scores["enriched_score"]), ("w", own["score"] / frame["q"][sampled])):
        tree = model.policy_tree(frame[[name]].where(sampled | (name == "v")), depth=1)
        treats = tree.predict(frame[[name]])["pred_treatment"]
        np.testing.assert_allclose(tree.orth_signal, signal)
        assert np.mean(treats == (frame[name] > 0)) > 0.85
    assert np.array_equal(np.random.get_state()[1], state)
    with pytest.raises(ValueError, match="no doubly robust"):
        ParametricTwoPhaseWATE("eiw").fit(**CENSUS).scores()


def test_carried_over_arguments_work_or_say_what_to_use(ours):
    y, a, x, data = FRAME["y"], FRAME["a"], FRAME[["v"]], DoubleMLTwoPhaseData(FRAME, "y", "a", "v", None, "one", "one")
    for call, advice in (
        (lambda: DoubleMLTwoPhaseData(FRAME, "y", "a", x_cols=["v"]), "phase1_cols"),
        (lambda: DoubleMLTwoPhaseData.from_arrays(x, y, a), r"from_arrays\(y, d"),
        (lambda: DoubleMLTwoPhaseData.from_arrays(x=x, y=y, d=a), "phase1"),
        (lambda: DoubleMLTwoPhaseWATE(data, weights=np.ones(N)), "Estimand"),
        (lambda: DoubleMLTwoPhaseWATE(data, normalize_ipw=True), "ps_processor_config"),
        (lambda: DoubleMLTwoPhaseWATE(data, trimming_threshold=0.05), "clipping_threshold"),
        (lambda: ours.cate(x, cov_type="HC3"), "HC0"),
        (lambda: TwoPhaseWATE(model_y=LOGIT), "model_regression"),
        (lambda: TwoPhaseWATE().fit(y, a, W=x), "phase1"),
        (lambda: TwoPhaseWATE().fit(**CENSUS, sample_weight=np.ones(N)), "sampling_prob"),
    ):
        with pytest.raises(TypeError, match=advice):
            call()
    assert DoubleMLTwoPhaseWATE(data, weights=None, normalize_ipw=False, trimming_rule="truncate").score == "ATE"
    assert clone(TwoPhaseWATE(cv=3, discrete_outcome=True)).cv == 3
