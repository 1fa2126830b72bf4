"""Bad input is named before any model is fitted, and doubtful input is warned of."""

import numpy as np
import pytest
from lightgbm import LGBMClassifier
from support import NeverFitted, logit_estimator, pairs

from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    LearnerWarning,
    OverlapWarning,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    TwoPhaseWATE,
)


def first_sampled(frame, name, value):
    return frame[name].astype(float).mask(frame.index == frame["sampled"].idxmax(), value)


BAD = {
    "weights": (lambda f: {"sampling_prob": 1 / f["q"]}, "'q'.*1 / weight"),
    "percentages": (lambda f: {"sampling_prob": 100 * f["q"]}, "'q'.*divide by 100"),
    "zero q": (lambda f: {"sampling_prob": f["q"] * f["v1"]}, "zero or negative"),
    "missing q": (lambda f: {"sampling_prob": first_sampled(f, "q", np.nan)}, "'q' is missing"),
    "no design": (lambda f: {"sampling_prob": None, "strata": None}, "sampling_prob.*strata"),
    "empty stratum": (lambda f: {"sampled": f["sampled"] * (1 - f["a"] * f["y"] * f["v1"])}, "No unit.*a=1, y=1, v1=1"),
    "phase-2 stratum": (lambda f: {"strata": f[["a", "v2"]]}, "phase-2 column 'v2'"),
    "renamed phase-2 stratum": (lambda f: {"strata": f["v2"].rename("s")}, "'s' is missing.*phase-2"),
    "missing outcome": (lambda f: {"Y": first_sampled(f, "y", np.nan)}, "'y' is missing on 1 sampled"),
    "missing treatment": (lambda f: {"T": first_sampled(f, "a", np.nan)}, "'a' is missing"),
    "missing covariate": (lambda f: {"phase2": first_sampled(f, "w", np.nan)}, "'w' has missing values"),
    "outcome as covariate": (lambda f: {"phase1": f[["v1", "y"]]}, "'y' is the outcome"),
    "treatment as covariate": (lambda f: {"phase1": f["a"].rename("copy")}, "'copy' is the treatment"),
    "infinite covariate": (lambda f: {"phase2": first_sampled(f, "w", np.inf)}, "'w' has 1 infinite"),
    "infinite outcome": (lambda f: {"Y": first_sampled(f, "y", -np.inf)}, "'y' has 1 infinite"),
    "other labels": (lambda f: {"T": f["a"].map({0: "old", 1: "new"})}, "'a'.*treated_level"),
    "one and two": (lambda f: {"T": f["a"] + 1}, "'a'.*treated_level"),
    "three arms": (lambda f: {"T": (f["a"] + f["v1"]).rename("dose")}, "'dose' must have two levels"),
    "outcome labels": (lambda f: {"Y": f["y"].map({0: "alive", 1: "dead"})}, "'y'.*event_level"),
    "decimal commas": (lambda f: {"phase2": f["w"].map(lambda x: f"{x:.2f}".replace(".", ","))}, "'w'.*decimal=','"),
    "identifier": (lambda f: {"phase2": f.index.to_series(name="id").map("P{}".format)}, "'id'.*identifier"),
    "index": (lambda f: {"Y": f["y"].sample(frac=1, random_state=0)}, "index of Y differs"),
    "length": (lambda f: {"Y": f["y"].to_numpy()[1:]}, "Y has 2999 rows"),
    "column name": (lambda f: {"strata": "v1"}, "values, not a column name"),
    "unclear indicator": (
        lambda f: {"sampled": None, "phase2": f[["v2"]].assign(w=first_sampled(f, "w", np.nan))},
        "without doubt",
    ),
    "inverted indicator": (lambda f: {"sampled": 1 - f["sampled"]}, "missing on every sampled row"),
    "unused auxiliary": (lambda f: {"auxiliary": f["true_pi"]}, "enrichment='learned'"),
}


@pytest.mark.parametrize("fault", BAD)
def test_bad_input_is_refused(study, fault):
    change, message = BAD[fault]
    with pytest.raises((ValueError, TypeError), match=message):
        TwoPhaseWATE(NeverFitted(), "auto").fit(**study.fit_args | change(study.frame))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"cv": 0}, "number of folds"),
        ({"cv": 2.5}, "integer"),
        ({"min_propensity": 0.7}, "min_propensity"),
        ({"enrichment": "raking"}, "'strata', 'learned'"),
        ({"stabilize": "no"}, "True or False"),
        ({"model_regression": "forest"}, "model_regression must be 'auto'"),
        ({"cv": pairs(np.arange(700) % 2)}, "each of the 3000 phase-1 rows"),
    ],
)
def test_bad_settings_are_refused(study, setting, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TwoPhaseWATE(NeverFitted(), NeverFitted()).set_params(**setting).fit(**study.fit_args)


def test_arm_missing_from_a_training_fold(study):
    with pytest.raises(ValueError, match="fold 0 has no sampled untreated"):
        TwoPhaseWATE(NeverFitted(), NeverFitted(), cv=pairs(study.frame["a"])).fit(**study.fit_args)


def test_data_class_names_a_misspelt_column_and_refuses_two_way_clusters(study):
    with pytest.raises(ValueError, match=r"'sampeld'.*Did you mean 'sampled'"):
        DoubleMLTwoPhaseData(study.frame, **study.roles | {"sampled_col": "sampeld"})
    with pytest.raises(NotImplementedError, match="cluster"):
        DoubleMLTwoPhaseData(study.frame, **study.roles, cluster_cols=["v1", "y"])


@pytest.mark.parametrize("refused", ["weight", "outcome_phase"])
def test_failed_refit_leaves_no_stale_result(study, refused):
    estimator = logit_estimator().fit(**study.fit_args)
    changes = {"weight": {"sampling_prob": 1 / study.frame["q"]}, "outcome_phase": {"outcome_phase": 3}}
    with pytest.raises(ValueError, match=refused):
        estimator.fit(**study.fit_args | changes[refused])
    with pytest.raises(ValueError, match="not fitted"):
        estimator.ate()


def test_implausible_probabilities_are_warned_of(study):
    with pytest.warns(SamplingWarning, match="sum of delta/q"):
        logit_estimator().fit(**study.fit_args | {"sampling_prob": study.frame["q"] / 2})


@pytest.mark.parametrize(("strata", "name"), [(["y", "v1"], "treatment 'a'"), (["a", "v1"], "outcome 'y'")])
def test_forgotten_stratum_column_is_warned_of(study, strata, name):
    with pytest.warns(SamplingWarning, match=f"{name} averages.*Add it to the strata"):
        logit_estimator().fit(**study.fit_args | {"sampling_prob": None, "strata": study.frame[strata]})


def test_dropped_unsampled_rows_are_warned_of(study):
    complete = {name: values[study.frame["sampled"] == 1] for name, values in study.fit_args.items()}
    with pytest.warns(SamplingWarning, match="taken as a whole cohort"):
        warned = logit_estimator().fit(**complete | {"sampling_prob": None})
    assert warned.ate() == logit_estimator().fit(**complete | {"sampling_prob": 1}).ate()


def test_sampled_rows_that_were_never_measured_are_warned_of(study):
    learner, arguments = LGBMClassifier(n_estimators=2, n_jobs=1), study.fit_args
    arguments["phase2"] = arguments["phase2"].where(study.frame.index.to_series() > 100, axis=0)
    with pytest.warns(SamplingWarning, match="lack every phase-2 column"):
        TwoPhaseWATE(learner, learner, check_learners=False).fit(**arguments)


def test_saturated_linear_model_is_warned_of(study):
    rng = np.random.default_rng(0)
    noise = {"Y": rng.standard_normal(3000), "phase2": rng.standard_normal((3000, 200))}
    with pytest.warns(LearnerWarning, match="202 terms"):
        ParametricTwoPhaseWATE(propensity_terms=["v1"]).fit(**study.fit_args | noise)


def test_many_clipped_propensities_are_warned_of(study):
    with pytest.warns(OverlapWarning, match="clipped"):
        logit_estimator(min_propensity=0.2).fit(**study.fit_args)


@pytest.mark.parametrize("kept", [1, 2, 3])
@pytest.mark.parametrize(
    "estimator", [logit_estimator(), logit_estimator(cv=1), ParametricTwoPhaseWATE(penalty="ridge")]
)
def test_thin_stratum_widens_the_interval(study, estimator, kept):
    frame, arguments = study.frame, study.fit_args | {"sampling_prob": None}
    inside = (frame[["a", "y", "v1", "sampled"]] == [1, 1, 1, 1]).all(axis=1)
    full = estimator.fit(**arguments).ate_inference().stderr_mean
    with pytest.warns(SamplingWarning, match="fewer than 5 sampled"):
        estimator.fit(**arguments | {"sampled": frame["sampled"].mask(inside & (inside.cumsum() > kept), 0)})
    assert full < estimator.ate_inference().stderr_mean < 1
