"""The built-in model within a fit: what it removes, what it holds out, and the checks that use it as a baseline."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from support import LOGIT, assert_same, doubleml_model, numbers

from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhasePLR,
    DoubleMLTwoPhaseWATE,
    LearnerWarning,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    TwoPhasePLR,
    TwoPhaseWATE,
)
from doubleml_twophase._engine import review_seed
from doubleml_twophase._results.fitted import fit_of
from doubleml_twophase._scores.allowances import implied_bias
from doubleml_twophase._targets.arm_means import ArmMeans
from doubleml_twophase._targets.estimands import resolve_many
from doubleml_twophase._targets.units import Units
from doubleml_twophase.datasets import Study

EFFECT = 0.5
NAMES = [f"x{j}" for j in range(8)]


def confounded(strength=0.6, binary=False, n=3000, seed=0):
    """Three columns confound by their slopes and, with this strength, by their product."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(-1.7, 1.7, (n, len(NAMES))), columns=NAMES)
    signal = 0.3 * (frame.x1 + frame.x2 + frame.x3) + strength * frame.x1 * frame.x2 * frame.x3
    frame["a"] = (rng.random(n) < expit(signal)).astype(int)
    index = signal + EFFECT * frame["a"]
    frame["y"] = (rng.random(n) < expit(index)).astype(int) if binary else index + rng.standard_normal(n)
    frame["q"] = np.where(frame["y"] > 0, 0.5, 0.3)
    frame["sampled"] = rng.random(n) < frame["q"]
    frame.loc[~frame["sampled"], NAMES[1:]] = np.nan
    roles = {"y_col": "y", "d_cols": "a", "phase1_cols": NAMES[:1], "phase2_cols": NAMES[1:]}
    return Study(frame, roles | {"sampled_col": "sampled", "prob_col": "q"})


def default(study, **settings):
    return TwoPhaseWATE(**{"cv": 3, "random_state": 0, "check_learners": False} | settings).fit(**study.fit_args)


@pytest.fixture(scope="module")
def model():
    return default(confounded())


def test_a_product_of_three_is_removed_for_every_estimand_and_subgroup(model):
    study = confounded()
    straight = TwoPhaseWATE(LOGIT, LinearRegression(), random_state=0, check_learners=False).fit(**study.fit_args)
    assert (straight.summary().eval("(estimate - @EFFECT) / std_error") > 3).all()
    assert (model.summary().eval("abs(estimate - @EFFECT) / std_error") < 2.5).all()
    groups = model.gate(study.frame["x0"] > 0).summary
    assert (np.abs(groups.iloc[:, 0] - EFFECT) < 3 * groups.iloc[:, 1]).all()


def test_a_stabilised_learner_is_protected_too():
    effect = default(confounded(), model_propensity=LOGIT, model_regression=LinearRegression(), stabilize=True)
    assert abs(effect.ate() - EFFECT) < 2.5 * effect.ate_inference().stderr_mean


@pytest.mark.parametrize("design", ["units", "clusters", "own folds", "one fold"])
def test_the_sandwich_is_the_derivative_of_the_held_out_predictions(design):
    study = confounded(n=1000)
    cv = {"own folds": KFold(3), "one fold": 1}.get(design, 3)
    clusters = np.arange(1000) // 10 if design == "clusters" else None
    fit = fit_of(TwoPhaseWATE(cv=cv, random_state=0).fit(**study.fit_args | {"clusters": clusters}))
    models, y = fit.scores[0].linearised["outcome"], fit.sample.y
    slopes = np.random.default_rng(0).standard_normal((2, 1, len(y)))
    by_sandwich = np.zeros(len(y))
    for part in models:
        seen = part.model
        left_out = seen.indexes(seen.training_designs(), seen.groups)
        residuals = y[part.training] - seen.means(left_out, seen.problem.treatment)
        by_sandwich[part.training] += part.influence(slopes)[0] * fit.sample.weight[part.training] / residuals
    units, before = np.arange(0, len(y), 15), models.predictions()
    moved = [models.for_outcome(y + (np.arange(len(y)) == unit)).predictions() - before for unit in units]
    derivatives = np.sum(slopes[:, 0] * moved, axis=(1, 2))
    error = np.linalg.norm(by_sandwich[units] - derivatives) / np.linalg.norm(derivatives)
    # With a unit or cluster left out, the others' say grows a little, which the sandwich ignores.
    assert error < (0.2 if design in ("units", "clusters") else 1e-6)


def test_a_units_own_outcome_is_held_out(model):
    fit = fit_of(model)
    models, y = fit.scores[0].linearised["outcome"], fit.sample.y
    moved = models.for_outcome(y + (np.arange(len(y)) == 0)).predictions() - models.predictions()
    assert np.abs(moved[:, 0]).max() < 1e-6 < np.abs(moved[:, 1]).max()


def test_errors_are_those_of_a_fit_to_noiseless_values_of_the_expected_size():
    study = confounded(n=600)
    dose = study.frame["a"] + np.random.default_rng(0).standard_normal(600)
    outcome = fit_of(TwoPhasePLR(random_state=0).fit(**study.fit_args | {"T": dose})).scores[0].linearised["outcome"]
    model = outcome.splits[0].treatment
    ((_, fit),), (products,) = model.fits, model.products(model.covariates)
    design = np.vstack([np.ones(products.shape[1]), products])
    gram = (design * fit.precision) @ design.T
    kept = np.diag(np.linalg.solve(gram + np.diag(fit.penalty), gram))
    signal = model.problem.standardisation[1] * (fit.coef / np.sqrt(kept)) @ design
    np.testing.assert_allclose(
        outcome.shortfall.of_treatment[0], model.refitted(signal).predict(model.covariates) - signal, atol=1e-6
    )


@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATU", "ATO"])
def test_the_implied_bias_is_what_such_errors_cause(estimand):
    """Against the estimating equation itself, with both arms' units at each of three covariate values."""
    pi, mu = np.tile([0.2, 0.5, 0.7], 2), np.tile([[0.1, 0.4, 0.2], [0.3, 0.5, 0.9]], 2)
    a, of_pi, of_mu = np.repeat([0, 1], 3), np.tile([1, 2, 1], 2) / 1e4, np.tile([[1, 3, 2], [2, 1, 1]], 2) / 1e4
    target, estimand, weight = ArmMeans(), resolve_many(estimand)[0], np.where(a, pi, 1 - pi)

    def units(pi, mu_hat):
        return Units(mu[a, np.arange(6)], a, {"treatment": np.array([1 - pi, pi]), "outcome": mu_hat})

    def effect(*predictions):
        numerators, denominators = target.terms(units(*predictions), estimand)
        return np.diff(numerators @ weight / (denominators @ weight))

    bias = effect(pi + of_pi, mu + of_mu) - effect(pi + of_pi, mu)
    errors = {"treatment": np.array([-of_pi, of_pi]), "outcome": of_mu}
    assert implied_bias(target, estimand, units(pi, mu), errors, weight) == pytest.approx(bias, rel=0.01)


def test_own_folds_are_kept_to_in_every_step():
    study, folds = confounded(n=1000), list(KFold(3).split(np.arange(1000)))
    other = replace(study, frame=study.frame.assign(y=study.frame["y"].mask(study.frame.index.isin(folds[0][1]), 0.5)))
    first, second = (default(one, cv=folds).scores().filter(regex="outcome_|propensity") for one in (study, other))
    pd.testing.assert_frame_equal(first.iloc[folds[0][1]], second.iloc[folds[0][1]])
    assert not np.allclose(first.dropna(), second.dropna())


def test_the_seed_hardly_matters_with_stratum_means():
    study = confounded(binary=True, n=1200)
    found = np.array([numbers(default(study, random_state=seed)) for seed in range(3)])
    assert (np.ptp(found[..., 0], axis=0) < 0.05 * found[0, :, 1]).all()


def test_the_seed_matters_little_with_learned_enrichment_which_leaves_out_whole_folds():
    study = confounded(binary=True, n=1200)
    found = np.array([numbers(default(study, random_state=seed, enrichment="learned")) for seed in range(6)])
    assert (found[..., 0].std(axis=0, ddof=1) < 0.15 * found[0, :, 1]).all()


def test_units_of_measurement_and_the_order_of_columns_do_not_matter(model):
    study = confounded()
    frame = study.frame.assign(x1=1e6 * study.frame["x1"] - 7, y=1e-5 * study.frame["y"])
    other = default(Study(frame, study.roles | {"phase2_cols": NAMES[:0:-1]}))
    np.testing.assert_allclose(1e5 * other.summary().iloc[:, :2], model.summary().iloc[:, :2], rtol=2e-3)


def test_both_fronts_and_a_single_group_share_the_interval():
    study = confounded(binary=True)
    model = default(study, cv=5)
    doubleml = doubleml_model(study, "auto", "auto").fit()
    assert_same(model, doubleml)
    everyone = model.cate(np.ones((len(study.frame), 1))).summary
    assert [doubleml.se[0], everyone.iloc[0, 1]] == pytest.approx([model.ate_inference().stderr_mean] * 2)


def test_the_kept_models_are_those_of_all_sampled_units(model):
    frame, scores = confounded().frame.query("sampled"), model.scores().query("sampled")
    kept = model.models_regression[0][0][1].predict(frame[NAMES])
    np.testing.assert_allclose(
        kept, default(confounded(), cv=1).scores().query("sampled")["outcome_treated"], atol=1e-9
    )
    assert 0.98 < np.corrcoef(kept, scores["outcome_treated"])[0, 1] < 1


def test_confounding_that_a_learner_misses_is_warned_of_and_its_absence_is_not():
    estimator = TwoPhaseWATE(LOGIT, LinearRegression(), cv=3, random_state=0)
    with pytest.warns(LearnerWarning, match="stabilize=True"):
        checked = estimator.fit(**confounded(0.4).fit_args)
    assert_same(checked, default(confounded(0.4), model_propensity=LOGIT, model_regression=LinearRegression()), 0)
    assert not estimator.fit(**confounded(strength=0).fit_args).warnings


def test_standardisation_warns_only_if_its_model_is_contradicted():
    study, estimator = confounded(strength=0), ParametricTwoPhaseWATE("gcomp")
    assert not estimator.fit(**study.fit_args).warnings
    frame = study.frame.assign(y=study.frame["y"] + study.frame["x0"] ** 2)
    frame["a"] |= (frame["x0"].abs() > 1.2) & (frame.index % 2 == 0)
    with pytest.warns(LearnerWarning, match="contradict the outcome model"):
        estimator.fit(**replace(study, frame=frame).fit_args)
    assert not estimator.set_params(outcome_terms=". + I(x0**2)").fit(**replace(study, frame=frame).fit_args).warnings


@pytest.mark.parametrize("census", [False, True])
def test_a_learner_whose_result_hangs_on_the_seed_says_so(census):
    study = confounded(strength=0, n=500)
    study = replace(study, frame=study.frame.query("sampled").assign(q=1.0)) if census else study
    tree = DecisionTreeRegressor(min_samples_leaf=3)
    fits = [TwoPhaseWATE(LOGIT, tree, random_state=seed).fit(**study.fit_args) for seed in range(12)]
    estimates, standard_errors = np.array([numbers(one)[0] for one in fits]).T
    assert estimates.std(ddof=1) > 0.4 * standard_errors.mean()
    assert all(any("hangs on its seed" in str(warning) for warning in one.warnings) for one in fits)
    pooled = TwoPhaseWATE(LOGIT, tree, mc_iters=9, random_state=0).fit(**study.fit_args)
    assert not any("hangs on its seed" in str(warning) for warning in pooled.warnings)


@pytest.mark.parametrize(("learner", "hangs"), [(DecisionTreeClassifier(min_samples_leaf=10), True), (LOGIT, False)])
def test_the_noise_of_a_hazards_learner_is_seen(learner, hangs, monkeypatch):
    monkeypatch.setattr(review_seed, "_TOLERATED_SEED_NOISE", 0.25)
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(600, 3)), rng.integers(2, size=600)
    onset, leaves = rng.exponential(size=600) / np.exp(x[:, 0]), rng.exponential(2, 600)
    model = TwoPhaseWATE(model_regression=learner, model_censoring=LOGIT, horizon=1, random_state=0)
    model.fit(np.minimum(onset, leaves), a, phase1=x, event=onset <= leaves, sampling_prob=1, propensity=0.5)
    assert any("hangs on its seed" in str(warning) for warning in model.warnings) == hangs


def test_censoring_one_unit_changes_next_to_nothing():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, 1500))
    a = 1 * (rng.random(1500) < expit(0.5 * x + 0.5 * w + 0.5 * (w**2 - 1)))
    time = rng.exponential(size=1500) / np.exp(0.4 * x + 0.4 * w + 0.4 * a + 0.5 * (w**2 - 1))
    sampled = rng.random(1500) < 0.2
    columns = {"phase1": x, "phase2": w[sampled], "sampled": sampled, "sampling_prob": 0.2}
    lost = np.arange(1500) == np.flatnonzero(sampled & (time > 1))[0]
    estimator = TwoPhaseWATE(horizon=1, random_state=0)
    whole = numbers(estimator.fit(time, a, event=np.ones(1500), **columns))[0]
    censored = numbers(estimator.fit(np.where(lost, 0.9, time), a, event=~lost, **columns))[0]
    np.testing.assert_allclose(censored, whole, atol=0.1 * whole[1])


def test_a_phase_2_worth_few_units_is_warned_of():
    with pytest.warns(SamplingWarning, match="effective size of only"):
        TwoPhaseWATE(random_state=0).fit(**confounded(n=150).fit_args)


def test_the_default_hangs_on_shuffled_folds_of_the_users_alone(monkeypatch):
    monkeypatch.setattr(review_seed, "_TOLERATED_SEED_NOISE", 0.05)
    columns = confounded(n=600).fit_args
    with pytest.warns(LearnerWarning, match="hangs on its seed.*with a number of folds"):
        TwoPhaseWATE(cv=KFold(5, shuffle=True, random_state=0)).fit(**columns)
    assert not TwoPhaseWATE(cv=5).fit(**columns).warnings


@pytest.mark.parametrize(
    ("settings", "columns", "said"),
    [
        ({}, {}, "leaves out one unit at a time"),
        ({}, {"clusters": np.arange(600) // 5}, "leaves out one cluster at a time"),
        ({"enrichment": "learned"}, {}, "cross-fitted on 10 folds"),
        ({"enrichment": "learned", "model_propensity": LOGIT}, {}, "cross-fitted on 3 folds"),
    ],
)
def test_a_fit_says_what_the_built_in_model_left_out(settings, columns, said, tmp_path):
    model = TwoPhaseWATE(cv=3, random_state=0, **settings).fit(**confounded(n=600).fit_args | columns)
    assert said in str(model)
    assert said in model.report(tmp_path / "report.html").read_text(encoding="utf-8")


def test_stored_built_in_models_give_the_predictions_of_their_folds():
    study = confounded(n=900)
    folds = list(KFold(3).split(np.arange(900)))
    data = DoubleMLTwoPhaseData(study.frame, **study.roles)
    for model in (DoubleMLTwoPhaseWATE(data, random_state=0), DoubleMLTwoPhasePLR(data, random_state=0)):
        model.set_sample_splitting(folds).fit(store_models=True)
        assert "built-in model leaves out" not in str(model)
        tested = study.frame.iloc[folds[1][1]].query("sampled")
        for name, by_treatment in model.models.items():
            (stored,) = by_treatment["a"][0][1]
            np.testing.assert_allclose(stored.predict(tested[NAMES]), model.predictions[name][tested.index, 0, 0])


def test_a_stored_outcome_model_says_why_it_cannot_predict_without_the_exposures():
    study = confounded(n=900)
    model = DoubleMLTwoPhasePLR(DoubleMLTwoPhaseData(study.frame, **study.roles), random_state=0)
    model.fit(store_models=True, external_predictions={"a": {"ml_m": np.full((900, 1), 0.5)}})
    (stored,) = model.models["ml_l"]["a"][0][0]
    with pytest.raises(ValueError, match="ml_m has no model"):
        stored.predict(study.frame.query("sampled")[NAMES])


def test_some_units_of_a_census_tell_the_seeds_noise_as_all_do(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((6000, 3))
    columns = {"Y": x[:, 0] + rng.standard_normal(6000), "T": rng.random(6000) < 0.5, "phase1": x, "sampling_prob": 1}
    found = []
    for most in (2000, 6000):
        monkeypatch.setattr(review_seed, "_MOST_UNITS_COMPARED", most)
        model = TwoPhaseWATE(LOGIT, DecisionTreeRegressor(), random_state=0).fit(**columns)
        found.append([model.ate(), float(re.search(r"roughly ([\d.]+) standard", str(model))[1])])
    assert found[0][0] == found[1][0]
    assert found[0][1] == pytest.approx(found[1][1], abs=0.11)


def test_right_linear_models_of_many_codes_are_seldom_warned_of():
    warned = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = 1.0 * (rng.random((800, 25)) < 0.15)
        signal = x[:, :4].sum(axis=1) - 0.6
        a = rng.random(800) < expit(0.7 * signal)
        model = TwoPhaseWATE(LOGIT, LinearRegression(), random_state=0)
        warned += bool(model.fit(a + signal + rng.standard_normal(800), a, phase1=x, sampling_prob=1).warnings)
    assert warned <= 1
