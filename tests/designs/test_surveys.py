"""Clusters, survey strata and survey weights. cases/survey.R made the data and R's results."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, KFold
from support import LOGIT, ROOT, NeverFitted, assert_same, doubleml_model, logit_estimator, numbers, pairs

from benchmarks.processes import study_designs
from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    SuperLearnerClassifier,
    TwoPhaseWATE,
    diagnostics,
)
from doubleml_twophase.datasets import Study

FRAME = pd.read_csv(ROOT / "tests" / "cases" / "survey.csv").eval("id = 10 * h + psu")
EXPECTED = pd.read_csv(ROOT / "tests" / "cases" / "survey_expected.csv").set_index(["design", "estimand"]).sort_index()
ESTIMANDS = ["ATE", "ATT", "ATU", "ATO"]
ROLES = {"y_col": "y", "d_cols": "a", "phase1_cols": ["v"], "phase2_cols": ["w"]}
SURVEY = {"cluster_cols": "psu", "survey_strata_cols": "h", "survey_weight_col": "weight"}
WHOLE = Study(FRAME.assign(one=1), ROLES | {"sampled_col": "one", "prob_col": "one"})
TWO_PHASE = Study(FRAME, ROLES | SURVEY | {"sampled_col": "sampled", "strata_cols": ["a", "y"]})


def saturated(**settings):
    return ParametricTwoPhaseWATE(propensity_terms="v * w", outcome_terms="v * w", **settings)


def refusing():
    return TwoPhaseWATE(NeverFitted(), NeverFitted())


@pytest.mark.parametrize(
    ("name", "survey"),
    [
        ("all", {"clusters": FRAME["psu"], "survey_strata": FRAME["h"], "survey_weight": FRAME["weight"]}),
        ("clusters", {"clusters": FRAME["id"].astype(str)}),
        ("weights", {"survey_weight": FRAME["weight"]}),
        ("strata", {"survey_strata": FRAME["h"]}),
    ],
)
def test_a_whole_survey_equals_r(name, survey):
    fit = saturated().fit(**WHOLE.fit_args, **survey)
    np.testing.assert_allclose(numbers(fit), EXPECTED.loc[name].loc[ESTIMANDS], atol=1e-6)
    groups = fit.gate(FRAME["v"])
    np.testing.assert_allclose(np.array([groups.coef, groups.se]).T, EXPECTED.loc[name].loc[["v0", "v1"]], atol=1e-6)


def test_a_phase_2_agrees_with_twophase_and_every_interval_is_students():
    fit, expected = saturated().fit(**TWO_PHASE.fit_args), EXPECTED.loc["two_phase"]
    np.testing.assert_allclose(numbers(fit), expected.loc[ESTIMANDS], rtol=0.05)
    np.testing.assert_allclose(fit.gate(FRAME["v"], phase=2).se, expected.loc[["v0", "v1"], "std_error"], rtol=0.05)
    t = stats.t.ppf(0.975, 300 - 60)
    for table in (fit.summary(), fit.arm_means(), fit.contrast("ATT", "ATU").summary()):
        np.testing.assert_allclose(table["ci_upper"] - table["estimate"], t * table["std_error"])
    groups, bounds = fit.gate(FRAME["v"]), fit.sensitivity_bounds()
    own = FRAME.query("sampled == 1").groupby("v")[["id", "h"]].nunique()
    np.testing.assert_allclose(
        groups.summary["0.975]"] - groups.coef, stats.t.ppf(0.975, own["id"] - own["h"]) * groups.se
    )
    np.testing.assert_allclose(bounds["ci_upper"] - bounds["upper"], stats.t.ppf(0.95, 240) * bounds["se_upper"])


def test_a_file_of_final_weights_needs_no_design():
    rows = FRAME.query("sampled == 1")
    weight = rows["weight"] * (1 + rows["y"])
    alone = saturated().fit(rows["y"], rows["a"], phase2=rows[["v", "w"]], survey_weight=weight)
    totals = rows.assign(n=weight, e=weight * rows["y"]).groupby(["v", "w", "a"])[["n", "e"]].sum().unstack()
    risks = totals["e"] / totals["n"]
    assert alone.ate() == pytest.approx(np.average(risks[1] - risks[0], weights=totals["n"].sum(axis=1)))
    assert not alone.warnings


def test_singleton_clusters_and_unit_weights_change_only_the_degrees_of_freedom(study):
    n, folds = len(study.frame), pairs(study.frame.index % 3)
    plain = numbers(logit_estimator(cv=folds, enrichment="learned").fit(**study.fit_args))
    survey = {"clusters": np.arange(n), "survey_weight": np.ones(n)}
    clustered = numbers(logit_estimator(cv=folds, enrichment="learned").fit(**study.fit_args, **survey))
    np.testing.assert_allclose(clustered, plain * [1, np.sqrt(n / (n - 1))], rtol=1e-9)


@given(st.floats(1e-6, 1e9), st.permutations(range(1, 9)))
def test_rescaling_and_relabelling_change_nothing(scale, labels):
    changed = {"survey_weight": FRAME["weight"] * scale, "clusters": FRAME["psu"].map(lambda j: f"c{labels[j - 1]}")}
    assert_same(
        logit_estimator(cv=2).fit(**TWO_PHASE.fit_args | changed), logit_estimator(cv=2).fit(**TWO_PHASE.fit_args), 1e-7
    )


def test_whole_number_weights_equal_repeated_rows():
    times = 1 + FRAME["weight"] % 3
    repeated = Study(FRAME.loc[FRAME.index.repeat(times)].reset_index(drop=True).assign(q=0.47), ROLES)
    known = {"sampled_col": "sampled", "prob_col": "q", "strata_cols": ["a", "y"], "cluster_cols": "id"}
    weighted = Study(FRAME.assign(times=times, q=0.47), ROLES | known | {"survey_weight_col": "times"})
    with pytest.warns(SamplingWarning):
        fits = [
            ParametricTwoPhaseWATE().fit(**one.fit_args) for one in (weighted, Study(repeated.frame, ROLES | known))
        ]
    assert_same(*fits, 1e-8)
    for table in (diagnostics.balance, diagnostics.overlap):
        pd.testing.assert_frame_equal(
            table(fits[0]).drop(columns="phase2_only", errors="ignore"),
            table(fits[1]).drop(columns="phase2_only", errors="ignore"),
            atol=1e-7,
        )
    np.testing.assert_allclose(*(diagnostics.strata(fit)["variance_share"] for fit in fits), atol=1e-7)
    np.testing.assert_allclose(*(fit.sensitivity_bounds() for fit in fits), atol=1e-7)
    np.testing.assert_allclose(fits[0].gate(FRAME["v"]).se, fits[1].gate(repeated.frame["v"]).se)


@pytest.mark.parametrize("enrichment", ["strata", "learned"])
def test_units_of_weight_zero_count_for_nothing_whatever_they_hold(enrichment):
    out = (FRAME.index % 9 == 4) & FRAME["id"].duplicated()
    holed = FRAME.assign(weight=FRAME["weight"].mask(out, 0), **{name: FRAME[name].mask(out) for name in "yavw"})
    labels, kept = FRAME["id"] % 3, FRAME[~out]
    found = logit_estimator(cv=pairs(labels), enrichment=enrichment).fit(**Study(holed, TWO_PHASE.roles).fit_args)
    expected = logit_estimator(cv=pairs(labels[~out]), enrichment=enrichment).fit(
        **Study(kept, TWO_PHASE.roles).fit_args
    )
    assert_same(found, expected, 1e-9 if enrichment == "strata" else 1e-3)


def test_doubleml_class_uses_the_same_variance():
    model, standalone = doubleml_model(TWO_PHASE, score="ATT").fit(), logit_estimator().fit(**TWO_PHASE.fit_args)
    row = standalone.summary().loc["ATT"]
    np.testing.assert_allclose(model.summary.iloc[0], row, rtol=1e-7)
    assert model.p_adjust("bonferroni")["pval"].iloc[0] == pytest.approx(row["p_value"])
    assert model.bootstrap(n_rep_boot=4000).boot_t_stat.std() == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(model.confint(joint=True), model.confint(), atol=0.1 * row["std_error"])
    found, bounds = model.sensitivity_analysis().sensitivity_params, standalone.sensitivity_bounds("ATT").iloc[0]
    assert [found["ci"][side][0] for side in ("lower", "upper")] == pytest.approx(
        bounds[["ci_lower", "ci_upper"]].tolist()
    )
    data = DoubleMLTwoPhaseData(FRAME, **TWO_PHASE.roles)
    assert data.is_cluster_data and data.cluster_cols == ["psu"] and data.n_cluster_vars == 1
    assert_same(
        doubleml_model(TWO_PHASE, random_state=0).set_sample_splitting(model.smpls, model.smpls_cluster).fit(), model
    )


class Spy(LogisticRegression):
    """Its last column is the cluster, and it must never predict some of a cluster's rows from others."""

    def fit(self, X, y, sample_weight=None):
        self.seen_ = set(np.asarray(X)[:, -1])
        return super().fit(np.asarray(X)[:, :-1], y, sample_weight)

    def predict_proba(self, X):
        asked = set(np.asarray(X)[:, -1])
        Spy.leaks.append(bool(asked & self.seen_) and not self.seen_ <= asked)
        return super().predict_proba(np.asarray(X)[:, :-1])


def test_outer_and_inner_folds_hold_whole_clusters():
    Spy.leaks = []
    study = Study(FRAME, TWO_PHASE.roles | {"phase2_cols": ["w", "id"]})
    TwoPhaseWATE(
        SuperLearnerClassifier([Spy(), Spy(C=0.1)], cv=2),
        [Spy(), Spy(C=0.1)],
        cv=1,
        check_learners=False,
        random_state=0,
    ).fit(**study.fit_args)
    model = doubleml_model(study, Spy(), Spy())
    model.tune({"ml_g": {"C": [1.0]}, "ml_m": {"C": [1.0]}}, n_folds_tune=2)
    assert len(Spy.leaks) > 20 and not any(Spy.leaks)
    tests = [FRAME.iloc[test] for _, test in model.smpls[0]]
    assert sum(test["id"].nunique() for test in tests) == 300
    assert np.ptp([test.query("sampled == 1").groupby("a").size() for test in tests], axis=0).max() <= 6


def test_folds_that_split_clusters_are_refused():
    with pytest.raises(ValueError, match=r"folds split .* clusters.*GroupKFold"):
        refusing().set_params(cv=KFold(3, shuffle=True)).fit(**TWO_PHASE.fit_args)
    assert logit_estimator(cv=GroupKFold(3)).fit(**TWO_PHASE.fit_args).ate() == pytest.approx(0.2, abs=0.01)


def test_the_jackknife_deletes_clusters():
    few = FRAME.query("h <= 6").assign(one=1)
    arguments = Study(few, WHOLE.roles).fit_args | {"survey_weight": few["weight"]}
    fit = ParametricTwoPhaseWATE(jackknife_groups=30, variance="jackknife", bias_correction=False)
    found = fit.fit(**arguments, clusters=few["id"]).ate_inference()
    each = [
        ParametricTwoPhaseWATE().fit(**{name: own[few["id"] != left] for name, own in arguments.items()}).ate()
        for left in few["id"].unique()
    ]
    assert found.stderr_mean == pytest.approx(np.sqrt(29 * np.var(each)))
    assert found.conf_int_mean()[1] - found.mean_point == pytest.approx(stats.t.ppf(0.975, 29) * found.stderr_mean)
    stratified = saturated(jackknife_groups=100, variance="jackknife", random_state=0).fit(**TWO_PHASE.fit_args)
    np.testing.assert_allclose(numbers(stratified), EXPECTED.loc["two_phase"].loc[ESTIMANDS], rtol=0.25)


def test_drawing_whole_clusters_raises_no_false_alarm():
    for seed in range(5):
        study = study_designs.survey(seed, clusters_each=80, whole_clusters=True)
        assert not ParametricTwoPhaseWATE().fit(**study.fit_args).warnings


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"clusters": FRAME[["psu", "v"]]}, NotImplementedError, "Two-way clustering"),
        ({"clusters": FRAME["psu"].mask(FRAME.index == 3)}, ValueError, "cluster 'psu' is missing on 1 rows"),
        ({"survey_strata": FRAME["h"].mask(FRAME.index == 3)}, ValueError, "survey stratum 'h' is missing"),
        ({"survey_weight": FRAME["weight"] - 25}, ValueError, "'weight' is negative"),
        ({"survey_weight": FRAME["weight"] * FRAME["sampled"]}, ValueError, "already contain 1/q"),
        ({"survey_weight": FRAME["weight"].where(FRAME["sampled"] == 1)}, ValueError, "already contain 1/q"),
        ({"clusters": FRAME["h"]}, ValueError, "no degrees of freedom"),
        ({"strata": None}, ValueError, "sampling design is missing"),
    ],
)
def test_bad_surveys_are_refused(changes, error, message):
    with pytest.raises(error, match=message):
        refusing().fit(**TWO_PHASE.fit_args | changes)


def test_doubtful_surveys_are_warned_of():
    q = FRAME.groupby(["a", "y"])["sampled"].transform("mean")
    for changes, message in [
        ({"clusters": FRAME["h"] % 8, "survey_strata": None}, "few clusters: 8"),
        ({"clusters": FRAME["psu"].mask(FRAME["h"] == 1, 1)}, "'h=1' have a single cluster"),
        (
            {"survey_weight": (FRAME["weight"] / q.where(FRAME["sampled"] == 1, 1)).rename("final")},
            "already contain 1/q",
        ),
        ({"survey_weight": 1 / q}, "already contain 1/q"),
    ]:
        with pytest.warns(SamplingWarning, match=message):
            saturated().fit(**TWO_PHASE.fit_args | changes)
    fit = TwoPhaseWATE(LOGIT, LOGIT, random_state=0).fit(**TWO_PHASE.fit_args)
    assert not fit.warnings
