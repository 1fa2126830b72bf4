"""A confounder with many levels, such as the school, which may also be the cluster."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold
from support import NeverFitted, assert_calibrated

from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhasePLR,
    OverlapWarning,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    TwoPhasePLR,
    TwoPhaseWATE,
)
from doubleml_twophase._results.fitted import fit_of
from doubleml_twophase._scores.shared_levels import shared_level_variance
from doubleml_twophase._targets.slope import SLOPE

quiet = pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")


def schools(seed=0, count=40, size=30):
    """Each school has its own level of w, the dose, the treatment and the outcome. Both effects are 0.5."""
    rng, number = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    level, (w, e, noise) = rng.normal(size=count)[number], rng.normal(size=(3, len(number)))
    w += 0.5 * level
    dose, a = level + 0.5 * w + e, rng.binomial(1, expit(0.7 * level + 0.3 * w))
    frame = pd.DataFrame({"number": number, "w": w, "dose": dose, "a": a, "s": rng.random(len(number)) < 0.5, "q": 0.5})
    frame = frame.assign(y_dose=0.5 * dose + level + w + noise, y_a=0.5 * a + level + w + noise)
    return frame.assign(school=[f"s{k}" for k in number], district=[f"d{k // 2}" for k in number])


def columns(frame, treatment="dose", **changes):
    given = {"Y": frame[f"y_{treatment}"], "T": frame[treatment], "phase1": frame[["school"]], "phase2": frame[["w"]]}
    return given | {"sampled": frame["s"], "sampling_prob": 0.5, "clusters": frame["school"]} | changes


def fixed_effects(frame, treatment="dose"):
    return smf.ols(f"y_{treatment} ~ {treatment} + w + school", frame[frame["s"]]).fit().params[treatment]


def assert_near(model, expected, tolerance=0.6):
    estimate, standard_error = model.wate_summary().iloc[0, :2]
    assert abs(estimate - expected) < tolerance * standard_error


CALLS = {
    "a category": lambda f: {},
    "dummies": lambda f: {"phase1": pd.get_dummies(f["school"])},
    "dummies without the first, apart": lambda f: {
        "phase1": pd.get_dummies(f["school"], drop_first=True).assign(s2x=f.index % 2).sort_index(axis=1)
    },
    "within larger clusters": lambda f: {"clusters": f["district"]},
    "nested levels": lambda f: {"phase1": f[["district", "school"]], "clusters": f["district"]},
    "no clusters": lambda f: {"clusters": None},
}


@quiet
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(("estimator", "treatment"), [(TwoPhasePLR, "dose"), (TwoPhaseWATE, "a")])
def test_default_agrees_with_fixed_effects(call, estimator, treatment):
    frame = schools(count=50)
    model = estimator(random_state=0).fit(**columns(frame, treatment, **CALLS[call](frame)))
    assert_near(model, fixed_effects(frame, treatment))


@quiet
def test_hundreds_of_small_levels():
    frame = schools(count=300, size=10)
    assert_near(TwoPhasePLR(random_state=0).fit(**columns(frame)), fixed_effects(frame))


def test_doubleml_with_given_learners_keeps_the_clustered_variance():
    frame = schools()
    data = DoubleMLTwoPhaseData(
        frame, "y_dose", "dose", ["school"], ["w"], sampled_col="s", prob_col="q", cluster_cols="school"
    )
    model = DoubleMLTwoPhasePLR(data, LinearRegression(), LinearRegression(), random_state=0).fit()
    assert abs(model.coef[0] - fixed_effects(frame)) < 0.6 * model.se[0]
    half_width = np.diff(model.confint().to_numpy())[0, 0] / 2
    assert half_width / model.se[0] == pytest.approx(2.0227, abs=1e-3)  # Student's t with 39 degrees of freedom.


@pytest.mark.parametrize("clustered", [True, False])
def test_standard_errors_hold_with_few_units_in_a_level(clustered):
    found = []
    for seed in range(40):
        frame = schools(seed, count=120, size=7)
        given = columns(frame, clusters=frame["school"] if clustered else None)
        effect = TwoPhasePLR(cv=2, random_state=seed).fit(**given).ate_inference()
        found.append((effect.mean_point - 0.5, effect.stderr_mean))
    assert_calibrated(*np.transpose(found))


def test_own_folds_of_whole_clusters_are_honoured_and_warned_of():
    frame = schools()
    with pytest.warns(SamplingWarning, match="The folds hold whole clusters"):
        model = TwoPhasePLR(cv=GroupKFold(5), random_state=0).fit(**columns(frame))
    assert_near(model, fixed_effects(frame))


@pytest.mark.parametrize("dummies", [False, True])
@pytest.mark.parametrize("estimator", [TwoPhaseWATE(NeverFitted()), ParametricTwoPhaseWATE("gcomp"), TwoPhasePLR()])
def test_treatment_that_never_varies_within_a_level_is_refused(estimator, dummies):
    frame = schools().eval("a = number % 2")
    with pytest.raises(ValueError, match=r"'a' never varies within a level of ('school'|the columns 's0')"):
        estimator.fit(**columns(frame, "a", **CALLS["dummies" if dummies else "a category"](frame)))


def test_levels_may_fix_the_treatment_if_no_model_needs_them():
    frame = schools().eval("a = number % 2")
    estimator = ParametricTwoPhaseWATE(propensity_terms=["w"], outcome_terms="w")
    without = estimator.fit(**columns(frame, "a", phase1=None)).ate()
    assert estimator.fit(**columns(frame, "a")).ate() == pytest.approx(without)
    trial = TwoPhaseWATE(LogisticRegression(), random_state=0).fit(**columns(frame, "a", propensity=0.5))
    assert_near(trial, without, tolerance=3)


def test_levels_without_both_arms_borrow_the_effect_of_the_others():
    frame = schools(count=60)
    whole = np.where(frame["number"] < 30, frame.groupby("number")["a"].transform("mean") > 0.5, frame["a"])
    frame = frame.assign(y_a=frame["y_a"] + 0.5 * (whole - frame["a"]), a=whole)
    with pytest.warns(OverlapWarning, match="levels where the sampled units do not differ in 'a'"):
        model = TwoPhaseWATE(random_state=0).fit(**columns(frame, "a"))
    assert_near(model, fixed_effects(frame, "a"), tolerance=1.5)


def test_numbered_clusters_among_the_covariates_are_warned_of():
    frame = schools()
    with pytest.warns(SamplingWarning, match="'number' holds the clusters' labels"):
        TwoPhasePLR(random_state=0).fit(**columns(frame, phase1=frame[["number"]], clusters=frame["number"]))


@pytest.mark.parametrize("terms", ["propensity_terms", "outcome_terms"])
def test_levels_that_fix_the_treatment_are_refused_in_either_working_model(terms):
    with pytest.raises(ValueError, match="'a' never varies within a level of 'school'"):
        ParametricTwoPhaseWATE(**{terms: ["w"]}).fit(**columns(schools().eval("a = number % 2"), "a"))


def test_unmeasured_rows_leave_the_variance_of_shared_levels_alone():
    frame = schools().query("s")
    padded = pd.concat([frame, frame.assign(s=False)], ignore_index=True)

    def variance(frame, q):
        model = TwoPhasePLR(random_state=0).fit(**columns(frame, sampling_prob=q, clusters=None))
        score = fit_of(model).scores[0]
        moment = score.moment([SLOPE], score.point_estimates([SLOPE]))
        return shared_level_variance(moment, score.units, score.enrichment.design)

    assert variance(padded, 0.5) == pytest.approx(variance(frame, 1), rel=0.05)
    assert variance(frame, 1) > 0
