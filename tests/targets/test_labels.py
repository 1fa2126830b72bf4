"""Wherever a user names an arm, one rule finds it."""

import pickle
from html import unescape
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from support import LOGIT, assert_same

from doubleml_twophase import (
    DoubleMLTwoPhaseAPOS,
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhasePLR,
    ParametricTwoPhaseWATE,
    TwoPhasePLR,
    TwoPhaseWarning,
    TwoPhaseWATE,
    design,
)

N = 900
RNG = np.random.default_rng(0)
X, BLOCK = RNG.standard_normal(N), RNG.integers(2, size=N)
CHANCES = np.array([[0.5, 0.3, 0.2], [0.2, 0.3, 0.5]])[BLOCK]
# The last arm comes first in the rows, so that the inner numbers differ from the listed ones.
ARM = np.append([2, 1], (RNG.random(N)[:, None] > CHANCES.cumsum(axis=1)[:, :2]).sum(axis=1)[2:])
Y = X + 2 * BLOCK + np.array([0, 1, 5])[ARM] + RNG.standard_normal(N)
ONE = pd.DataFrame({"one": np.ones(N)})
WORDS = ["placebo", "low", "high"]


def fit(labels, listed=None, arm=ARM, **columns):
    estimator = ParametricTwoPhaseWATE(categories=list(labels) if listed is None else listed)
    return estimator.fit(Y, np.asarray(labels)[arm], phase1=X, sampling_prob=1, **columns)


def backend(labels, arm=ARM, **columns):
    return DoubleMLTwoPhaseData.from_arrays(Y, np.asarray(labels)[arm], phase1=X, sampling_prob=1, **columns)


MEANS = fit(WORDS).arm_means("ATE")["estimate"].to_numpy()


def every_way(model, **pair):
    return [model.ate(**pair), model.wate(**pair), model.cate(ONE).effect(**pair)[0]]


@pytest.mark.parametrize(
    ("labels", "listed", "named"),
    [
        ([1, 2, 3], None, (1, 2)),
        (["1", "2", "3"], None, (1, 2)),
        ([1, 2, 3], [3, 2, 1], ("1", 2.0)),
        ([2, 0, 1], None, (2, 0)),
        (np.float32([0.1, 0.3, 0.7]), [0.1, 0.3, 0.7], (np.float32(0.1), "0.3")),
        (np.float32([0.1, 0.3, 0.7]), None, (0.1, 0.3)),
        (WORDS, None, (" placebo", b"low")),
        (WORDS, None, (0, 1)),
        ([5, 10, 20], None, (0, 1)),
    ],
)
def test_a_label_finds_its_arm_in_any_type(labels, listed, named):
    model = fit(labels, listed)
    np.testing.assert_allclose(every_way(model, T0=named[0], T1=named[1]), MEANS[1] - MEANS[0])
    if listed is None:
        assert model.summary(T=named[1]).iloc[0, 0] == pytest.approx(MEANS[1] - MEANS[0])


@pytest.mark.parametrize(
    ("labels", "pair", "message"),
    [
        ([5, 10, 20], {"T0": 1, "T1": 2}, "no level"),
        ([1, 2, 3], {"T0": 0, "T1": 1}, "no level"),
        (WORDS, {"T0": "low", "T1": 2}, "no level"),
        ([1, 2, 3], {"T0": 2}, "compared with itself"),
    ],
)
def test_what_is_ambiguous_is_refused(labels, pair, message):
    model = fit(labels)
    for call in (model.ate, model.cate(ONE).effect, lambda **pair: model.contrast("ATE", "ATO", **pair)):
        with pytest.raises(ValueError, match=message):
            call(**pair)


def test_the_defaults_are_the_labels_0_and_1_among_several():
    model = fit([-1, 0, 1])
    with pytest.warns(TwoPhaseWarning, match="arm labelled 0"):
        np.testing.assert_allclose([*every_way(model), model.ate(T1=1)], MEANS[2] - MEANS[1])
    assert model.summary(T=1).iloc[0, 0] == pytest.approx(MEANS[2] - MEANS[0])


@pytest.mark.parametrize(("labels", "sign"), [([1, 0], -1), ([1, 2], 1), (["old", "new"], 1)])
def test_two_arms_keep_their_defaults(labels, sign):
    model, effect = fit(labels, arm=ARM // 2), fit([0, 1], arm=ARM // 2).ate()
    np.testing.assert_allclose([*every_way(model), *every_way(model, T0=labels[0], T1=labels[1])], effect)
    np.testing.assert_allclose(every_way(model, T0=0, T1=1), sign * effect)
    assert model.wate(f"ATT[{labels[0]}]") == model.wate("ATU") != model.wate(f"ATT[{labels[1]}]")


def test_an_exposure_has_distances():
    model = TwoPhasePLR(LinearRegression(), LinearRegression(), check_learners=False, random_state=0)
    model.fit(Y, ARM, phase1=X, sampling_prob=1)
    np.testing.assert_allclose(every_way(model, T0=1, T1=3), 2 * model.ate())
    assert model.summary(T=2)["estimate"].to_dict() == {"2 against 0": 2 * model.ate()}


def test_the_treated_level_and_an_arms_population_follow_the_rule():
    doses, two = np.float32([0.3, 0.1]), ARM // 2
    model = ParametricTwoPhaseWATE().fit(Y, doses[two], phase1=X, sampling_prob=1, treated_level=0.1)
    assert_same(model, fit([0, 1], arm=two))
    assert fit([1.0, 2.0, 3.0]).wate("ATT[2]") == fit(WORDS).wate("ATT[low]")


def test_contrasts_by_weights():
    model = fit(WORDS, ["high", "placebo", "low"])
    found = model.contrast({"low": 1, "high": 1, "placebo": -2})
    low, high, between = (
        model.ate_inference(T0=first, T1=second).stderr_mean ** 2
        for first, second in [("placebo", "low"), ("placebo", "high"), ("low", "high")]
    )
    assert found.mean_point == pytest.approx(MEANS @ [-2, 1, 1])
    assert found.stderr_mean**2 == pytest.approx(2 * low + 2 * high - between)
    in_overlap = model.contrast({"high": 1, "low": -1}, estimand="ATO")
    assert in_overlap.conf_int_mean() == pytest.approx(model.wate_interval("ATO", T0="low", T1="high"))
    for weights, message in [({"none": 1}, "no level"), ({"low": 0}, "not all zero"), ({"low": 1, " low": 1}, "twice")]:
        with pytest.raises(ValueError, match=message):
            model.contrast(weights)


@pytest.mark.parametrize("labels", [WORDS, [2, 0, 1]])
@pytest.mark.parametrize("order", list(permutations(range(3)))[1::2])
def test_chances_are_matched_to_the_arms_that_they_name(labels, order):
    expected, named = fit(labels, propensity=CHANCES), {labels[k]: CHANCES[:, k] for k in order}
    forms = [named, {str(key): own for key, own in named.items()}, pd.DataFrame(named).rename(columns=str)]
    for form in forms + [pd.DataFrame(named).add_prefix("p_")] * (labels is WORDS):
        assert_same(fit(labels, propensity=form), expected)
    twin = DoubleMLTwoPhaseAPOS(backend(labels, propensity=named), LinearRegression(), LOGIT, labels, n_folds=1)
    np.testing.assert_allclose(twin.fit().coef, expected.arm_means("ATE")["estimate"])


def test_chances_with_other_names_go_by_position_unless_the_names_disagree():
    for names in (["a", "b", "c"], ["p1", "p2", "p3"], None):
        assert_same(fit([0, 1, 2], propensity=pd.DataFrame(CHANCES, columns=names)), fit([0, 1, 2], propensity=CHANCES))
    for labels, names in [([2, 0, 1], None), ([2, 0, 1], ["p0", "p1", "p2"]), (WORDS, ["high", "low", "control"])]:
        with pytest.raises(ValueError, match="by name or by position"):
            fit(labels, propensity=pd.DataFrame(CHANCES, columns=names))


def test_one_chance_that_names_the_untreated_arm_is_that_arms():
    arguments, chance = {"labels": ["placebo", "drug"], "arm": ARM // 2}, CHANCES[:, 2]
    for form in ({"placebo": 1 - chance}, pd.Series(1 - chance, name="placebo"), {"drug": chance}):
        assert_same(fit(**arguments, propensity=form), fit(**arguments, propensity=chance))


def test_a_plan_reads_chances_by_label():
    def variance(propensity):
        treatment = np.array(WORDS)[ARM]
        plan = design.Plan.from_phase1(treatment, strata=BLOCK, categories=WORDS, propensity=propensity)
        return plan.allocate(300)

    frame = pd.DataFrame(CHANCES, columns=WORDS)
    assert variance(frame[sorted(WORDS)]).equals(variance(CHANCES))


@pytest.mark.parametrize("labels", [[0, 1, 2], WORDS, [1, 0]])
def test_a_stored_classifier_has_the_arms_as_its_classes(labels):
    arm = ARM if len(labels) == 3 else ARM // 2
    model = DoubleMLTwoPhaseAPOS(backend(labels, arm), LinearRegression(), LOGIT, labels, random_state=0)
    model = pickle.loads(pickle.dumps(model.fit(store_models=True, n_jobs_models=1)))
    classifier, test = model.models["ml_m"][str(labels[0])][0][0], model.smpls[0][0][1]
    rows = pd.DataFrame({"phase1": X[test]})
    twin = TwoPhaseWATE(LOGIT, LinearRegression(), categories=labels, random_state=0)
    twin.fit(Y, np.asarray(labels)[arm], phase1=X, sampling_prob=1)
    for one in (classifier, twin.models_propensity[0][0]):
        assert one.classes_.tolist() == labels
        np.testing.assert_allclose(one.predict_proba(rows), model.predictions["ml_m"][test, 0])
    assert classifier.predict(rows).tolist() == [labels[k] for k in classifier.predict_proba(rows).argmax(axis=1)]
    assert classifier.score(rows, classifier.predict(rows)) == 1
    if len(labels) == 3:
        index = rows.to_numpy() @ classifier.coef_.T + classifier.intercept_
        np.testing.assert_allclose(np.diff(index), np.diff(np.log(classifier.predict_proba(rows))))


def test_doubleml_levels_follow_the_rule():
    model = DoubleMLTwoPhaseAPOS(backend(["1", "2", "3"]), LinearRegression(), LOGIT, [1, 2, 3], score="ATT[2.0]")
    model.fit(external_predictions={float(k + 1): {"ml_m": CHANCES[:, [k]]} for k in range(3)})
    np.testing.assert_allclose(model.predictions["ml_m"][:, 0], CHANCES)
    assert model.causal_contrast("2").treatment_names == ["1 vs 2", "3 vs 2"]
    two = DoubleMLTwoPhaseAPOS(backend([0, 1], ARM // 2), LinearRegression(), LOGIT, [0, 1], score="ATT[1]").fit()
    assert np.diff(two.coef)[0] == pytest.approx(two.wate("ATT"))


def test_the_report_says_which_arm_is_treated(tmp_path):
    levels = ["warfarin", "apixaban"]
    model = DoubleMLTwoPhaseAPOS(backend(levels, ARM // 2), LinearRegression(), LOGIT, levels).fit()
    page = unescape(model.report(tmp_path / "r.html").read_text("utf-8"))
    assert "d = 'apixaban', and the untreated 'warfarin'" in page and f"treatment_levels</th><td>{levels}" in page


@pytest.mark.parametrize("blank_rows", [slice(None), slice(0, None, 2)])
def test_an_arm_that_a_reader_blanked_is_named_as_such(blank_rows):
    treatment = pd.Series(np.array(["None", "low", "high"])[ARM]).replace("None", np.nan)
    sampled = np.zeros(N, dtype=bool)
    sampled[blank_rows] = True
    with pytest.raises(ValueError, match=r"never 'None'.*missing on \d+ rows.*keep_default_na=False"):
        ParametricTwoPhaseWATE(categories=["None", "low", "high"]).fit(Y, treatment, sampled=sampled, strata=BLOCK)


def test_data_take_a_dose_beside_a_column_that_alternates():
    frame = pd.DataFrame({"y": Y, "dose": X + ARM, "eye": np.arange(N) % 2, "s": np.arange(N) % 4 == 0, "q": 0.25})
    data = DoubleMLTwoPhaseData(frame.assign(x=X), "y", "dose", ["eye"], ["x"], "s", "q")
    assert DoubleMLTwoPhasePLR(data, LinearRegression(), LinearRegression(), random_state=0).fit().coef[0] > 2


def test_blanked_arm_is_named_even_where_blanks_would_mean_unsampled():
    arm = pd.Series(["low", "high", None] * 50)
    with pytest.raises(ValueError, match=r"missing on 50 rows.*keep_default_na=False"):
        TwoPhaseWATE(categories=["None", "low", "high"]).fit(np.arange(150.0), arm, sampling_prob=1)
