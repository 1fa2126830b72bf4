"""A known chance of treatment, and fits without covariates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from support import ROOT, NeverFitted, assert_calibrated, assert_same

from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhaseWATE,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    TwoPhaseWATE,
)
from doubleml_twophase._scores.fit import Fit

SURVEY = pd.read_csv(ROOT / "tests" / "cases" / "survey.csv")
EXPECTED = pd.read_csv(ROOT / "tests" / "cases" / "trial_expected.csv").set_index("design")


def trial(seed=0, n=3000, slope=1.0):
    rng = np.random.default_rng(seed)
    x, w, noise = rng.standard_normal((3, n))
    pi = expit(-0.5 + slope * x)
    a, sampled = 1 * (rng.random(n) < pi), rng.random(n) < 0.4
    y = x**2 + x + w + a * (1 + x) + noise
    return {"Y": y, "T": a, "phase1": x, "phase2": np.where(sampled, w, np.nan), "sampled": sampled}, pi


def three_ways(data, **design):
    columns = {name: values for name, values in data.items() if name not in "YT"}
    yield ParametricTwoPhaseWATE().fit(**data, **design)
    yield TwoPhaseWATE(random_state=0).fit(**data, **design)
    yield DoubleMLTwoPhaseWATE(
        DoubleMLTwoPhaseData.from_arrays(data["Y"], data["T"], **columns, **design), n_rep=2
    ).fit()


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("name", ["clustered", "weighted"])
def test_without_covariates_it_is_rs_weighted_difference_in_means(name, known):
    design = {"survey_weight": SURVEY["weight"], "propensity": round(SURVEY["a"].mean(), 2) if known else None}
    if name == "clustered":
        design |= {"clusters": SURVEY["psu"], "survey_strata": SURVEY["h"]}
    for model in three_ways({"Y": SURVEY["y"], "T": SURVEY["a"]}, **design):
        found = model.wate_summary()[["estimate", "std_error"]]
        np.testing.assert_allclose(found, np.tile(EXPECTED.loc[name], (4, 1)), rtol=1e-6)


def test_chances_that_vary_weight_the_means():
    data, pi = trial()
    y, a = data["Y"], data["T"]
    expected = sm.WLS(y, sm.add_constant(a), 1 / np.where(a == 1, pi, 1 - pi)).fit(cov_type="HC0")
    for model in three_ways({"Y": y, "T": a}, sampling_prob=1, propensity=pi):
        assert model.wate() == pytest.approx(expected.params[1], abs=1e-8)
        assert model.wate_inference().stderr_mean == pytest.approx(expected.bse[1], rel=1e-6)


def test_known_chances_replace_the_model_and_are_never_clipped():
    data, pi = trial(slope=1.5)
    estimator = TwoPhaseWATE(NeverFitted(), LinearRegression(), min_propensity=0.2, random_state=0)
    model = estimator.fit(**data, sampling_prob=0.4, propensity=np.where(data["sampled"], pi, np.nan))
    np.testing.assert_allclose(model.scores()["propensity"].dropna(), pi[data["sampled"]])
    frame = pd.DataFrame(data).assign(q=0.4, pi=pi)
    backend = DoubleMLTwoPhaseData(frame, "Y", "T", "phase1", "phase2", "sampled", "q", propensity_col="pi")
    assert_same(model, DoubleMLTwoPhaseWATE(backend, LinearRegression(), NeverFitted(), random_state=0).fit())


@pytest.mark.parametrize("method", ["edr", "eiw"])
def test_the_variance_is_right_with_a_wrong_outcome_model(method):
    x = np.random.default_rng(0).standard_normal(1_000_000)
    pi, studies = expit(x - 0.5), [trial(seed, 1500) for seed in range(80)]
    truth = [np.average(1 + x, weights=h) for h in (0 * pi + 1, pi, 1 - pi, pi * (1 - pi))]
    fits = [ParametricTwoPhaseWATE(method).fit(**data, sampling_prob=0.4, propensity=own) for data, own in studies]
    found = np.array([fit.summary()[["estimate", "std_error"]] for fit in fits])
    assert_calibrated(found[:, :, 0] - truth, found[:, :, 1])
    assert sum("declared chances" in str(fit.warnings) for fit in fits) <= 1


@pytest.mark.parametrize(
    ("declared", "where"),
    [
        (lambda pi: 0.5, "in all"),
        (lambda pi: pi.mean(), "by the covariate 'phase1'"),
        (lambda pi: pi[::-1], "where its"),
    ],
)
def test_data_that_contradict_the_chances_are_warned_of(declared, where):
    data, pi = trial()
    with pytest.warns(SamplingWarning, match=f"departs from its declared chances {where}"):
        ParametricTwoPhaseWATE().fit(**data, sampling_prob=0.4, propensity=declared(pi))


def test_randomised_clusters_raise_no_false_alarm():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(60), 50)
    for _ in range(10):
        a, x = rng.integers(2, size=60)[cluster], rng.random(60)[cluster]
        data = {"phase1": x, "clusters": cluster, "sampling_prob": 1, "propensity": 0.5}
        assert not ParametricTwoPhaseWATE().fit(rng.normal(size=3000), a, **data).warnings


@pytest.mark.parametrize(
    ("propensity", "message"),
    [(50, "percentages"), (1.0, "strictly between"), (np.full(3000, np.nan), "is missing"), ([0.5, 0.5], "has 2 rows")],
)
def test_bad_chances_are_refused(propensity, message):
    with pytest.raises(ValueError, match=message):
        TwoPhaseWATE(NeverFitted(), NeverFitted()).fit(**trial()[0], sampling_prob=0.4, propensity=propensity)


@pytest.mark.parametrize("method", ["siw", "eiw", "sdr", "edr", "gcomp"])
@pytest.mark.parametrize("penalty", [None, "ridge"])
def test_known_chances_protect_every_method_from_an_unlisted_block(method, penalty):
    rng, n = np.random.default_rng(0), 20_000
    block, x = rng.integers(2, size=n), rng.normal(size=n)
    chance = np.where(block, 0.75, 0.25)
    a, sampled = rng.binomial(1, chance), rng.random(n) < 0.4
    y = np.where(sampled, 2 * block + x + a * (1 + block) + rng.normal(size=n), np.nan)
    model = ParametricTwoPhaseWATE(method, penalty=penalty).fit(y, a, phase1=x, sampling_prob=0.4, propensity=chance)
    table = model.summary()
    assert np.all(np.abs(table["estimate"] - [1.5, 1.75, 1.25, 1.5]) < 3.5 * table["std_error"])
    groups = model.gate(block)
    assert np.all(np.abs(groups.coef - [1, 2]) < 3.5 * groups.se) and table["std_error"].max() < 0.07


@pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
def test_declared_chances_are_checked_under_the_estimated_weights():
    """Units with a high outcome, so mostly the treated, happen to have their arm recorded."""
    rng, n = np.random.default_rng(0), 4000
    a = rng.integers(2, size=n)
    y = 2 * a + rng.standard_normal(n)
    sampled = rng.random(n) < 1 / (1 + np.exp(1.5 - 0.6 * y))
    estimator, columns = (
        ParametricTwoPhaseWATE(model_sampling="auto", random_state=0),
        (y, np.where(sampled, a, np.nan)),
    )
    assert estimator.fit(*columns, propensity=0.5).ate() == pytest.approx(2, abs=0.2)
    with pytest.warns(SamplingWarning, match="departs from its declared chances"):
        estimator.fit(*columns, propensity=0.7)


def test_known_chances_are_not_judged_as_a_learners_predictions(monkeypatch):
    monkeypatch.setattr(Fit, "baseline", lambda fit: pytest.fail("Nothing here needs a baseline."))
    data, pi = trial(n=600)
    model = TwoPhaseWATE(cv=1, random_state=0).fit(**data, sampling_prob=0.4, propensity=pi)
    assert abs(model.wate() - 1) < 4 * model.wate_inference().stderr_mean


def test_villages_are_adjusted_for_and_checked_although_chances_are_declared():
    rng = np.random.default_rng(0)
    village = np.arange(3000) // 50
    chance = np.where(village % 2, 0.7, 0.3)
    a = 1 * (rng.random(3000) < chance)
    columns = {"Y": a + 3 * chance + rng.normal(size=3000), "T": a, "clusters": village, "sampling_prob": 1}
    columns["phase1"] = pd.Series(village, dtype="category")
    with pytest.warns(SamplingWarning, match="departs from its declared chances"):
        assert TwoPhaseWATE(random_state=0).fit(**columns, propensity=0.5).ate() == pytest.approx(1, abs=0.15)
    model = TwoPhaseWATE(random_state=0).fit(**columns, propensity=chance)
    assert not model.warnings
    assert model.ate_inference().stderr_mean < 0.05
