"""What is predicted for a unit from phase 1 is fitted without its phase 2, and is the same for its unsampled twins."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor
from support import LOGIT, pairs

from doubleml_twophase import (
    DoubleMLTwoPhaseAPOS,
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhasePLR,
    DoubleMLTwoPhaseWATE,
    ParametricTwoPhaseWATE,
    TwoPhaseCox,
    TwoPhaseGLM,
    TwoPhasePLR,
    TwoPhaseWATE,
)
from doubleml_twophase._models import builtin
from doubleml_twophase._regression.imputed import ScoreImputer
from doubleml_twophase._regression.learned import table_folds
from doubleml_twophase._results.fitted import any_fit_of, fit_of
from doubleml_twophase._scores.raked import Raked

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
N, Q = 1200, 0.3
FOLD = np.arange(N) % 3
COSTLY = {"confounder": "w", "outcome": "y", "treatment": "a"}


def cohort(kind="two arms", seed=0):
    """Phase 1 has only codes, so every unit has twins."""
    rng = np.random.default_rng(seed)
    x, w = rng.integers(2, size=N), rng.integers(3, size=N)
    cause = 0.6 * x + 0.5 * w - 0.8
    a = {
        "two arms": 1 * (rng.random(N) < expit(cause)),
        "three arms": np.digitize(cause + rng.logistic(size=N), [-0.7, 0.7]),
        "dose": np.round(cause + rng.normal(size=N)),
    }[kind]
    y = 1 * (rng.random(N) < expit(a + x + 0.5 * w - 1.5))
    frame = pd.DataFrame({"x": x, "w": w, "a": a, "y": y, "sampled": rng.random(N) < Q})
    return frame.assign(noise=rng.normal(size=N), invited=frame["sampled"] | (rng.random(N) < 0.1))


def arguments(frame, costly, **design):
    """Those of ``fit``. The costly variable has a proxy, which is a code too."""
    name = COSTLY[costly]
    proxy = 1 * (frame.get("original", frame[name]) + frame["noise"] > 0.5)
    seen = frame.assign(**{name: frame[name].where(frame["sampled"])})
    covariates = {"phase1": seen[["x"]], "phase2": seen[["w"]]} if name == "w" else {"phase1": seen[["x", "w"]]}
    columns = {"Y": seen["y"], "T": seen["a"], "sampled": frame["sampled"], "auxiliary": proxy.rename("proxy")}
    return columns | covariates | ({"sampling_prob": Q} | design)


def last_sampled(frame):
    """The first ones decide how the arms are numbered."""
    return np.flatnonzero(frame["sampled"])[-1]


def with_another_value(frame, costly, unit):
    """One unit's costly value is changed, and phase 1 stays as it is."""
    name = COSTLY[costly]
    other = frame.assign(original=frame[name])
    other.loc[unit, name] = 1 * (frame.loc[unit, name] == 0)
    return other


def fitted(front, columns, folds=None, **settings):
    settings = {"enrichment": "learned", "random_state": 0} | settings
    if front is ParametricTwoPhaseWATE:
        return front(**settings).fit(**columns)
    if front in (TwoPhaseWATE, TwoPhasePLR):
        return front(**settings, cv=5 if folds is None else pairs(folds)).fit(**columns)
    columns = dict(columns)
    data = DoubleMLTwoPhaseData.from_arrays(columns.pop("Y"), columns.pop("T"), **columns)
    external = settings.pop("external_predictions", None)
    model = (
        front(data, "auto", "auto", [0, 1, 2], **settings) if front is DoubleMLTwoPhaseAPOS else front(data, **settings)
    )
    if folds is not None:
        model.set_sample_splitting(pairs(folds))
    return model.fit(external_predictions=external)


def g_of(model):
    """Each unit's g, as (n_terms, n), worked back from g + (delta / q)(f - g); and the folds."""
    fit = fit_of(model)
    score, design = fit.scores[0], fit.sample.design
    function = score.terms(fit.estimands(None)[:1])
    g = score.enriched(function)
    inverse = 1 / design.q
    g[:, design.rows] = (g[:, design.rows] - inverse * function(score.units)) / (1 - inverse)
    return g, score.enrichment.imputation.folds.labels


def assert_twins_agree(g, columns, folds):
    cheap = [own for role in ("Y", "T", "phase1", "auxiliary") if not (own := columns[role]).isna().any(axis=None)]
    twins = pd.concat(cheap, axis=1).assign(fold=folds)
    by_twins = pd.DataFrame(g.T).groupby(twins.groupby(list(twins)).ngroup())
    assert np.ptp(g) > 0.1
    assert (by_twins.max() - by_twins.min()).to_numpy().max() < 1e-8


LINEAR = {"model_propensity": LOGIT, "model_regression": LOGIT}
FRONTS = {
    "standalone": (TwoPhaseWATE, "two arms", {}),
    "learners": (TwoPhaseWATE, "two arms", LINEAR),
    "regressor": (TwoPhaseWATE, "two arms", LINEAR | {"enrichment": DecisionTreeRegressor()}),
    "slope": (TwoPhasePLR, "dose", {}),
    "doubleml": (DoubleMLTwoPhaseWATE, "two arms", {}),
    "doubleml slope": (DoubleMLTwoPhasePLR, "dose", {"ml_l": LinearRegression(), "ml_m": LinearRegression()}),
    "doubleml arms": (DoubleMLTwoPhaseAPOS, "three arms", {}),
}
NOT_REFITTED = {
    "stabilised": (TwoPhaseWATE, "two arms", LINEAR | {"stabilize": True}),
    "parametric": (ParametricTwoPhaseWATE, "two arms", {}),
    "gcomp": (ParametricTwoPhaseWATE, "two arms", {"method": "gcomp"}),
}


@pytest.mark.parametrize("costly", COSTLY)
@pytest.mark.parametrize("name", FRONTS | NOT_REFITTED)
def test_twins_in_one_fold_get_the_same_g_sampled_or_not(name, costly):
    front, kind, settings = (FRONTS | NOT_REFITTED)[name]
    columns = arguments(cohort(kind), costly)
    g, folds = g_of(fitted(front, columns, **settings))
    assert_twins_agree(g, columns, folds)


def assert_only_other_folds_move(before, after, unit, tolerance=1e-8):
    (g, folds), (other_g, _) = before, after
    change = np.abs(other_g - g).max(axis=0)
    assert change[folds == folds[unit]].max() < tolerance
    assert change[folds != folds[unit]].max() > 1e-3


@pytest.mark.parametrize("costly", COSTLY)
@pytest.mark.parametrize("name", FRONTS)
def test_on_given_folds_a_units_costly_value_moves_no_g_in_its_fold(name, costly):
    front, kind, settings = FRONTS[name]
    frame = cohort(kind)
    unit = last_sampled(frame)
    frames = frame, with_another_value(frame, costly, unit)
    assert_only_other_folds_move(
        *(g_of(fitted(front, arguments(own, costly), FOLD, **settings)) for own in frames), unit
    )


@pytest.mark.parametrize("costly", COSTLY)
def test_on_given_folds_g_is_what_it_would_be_had_the_unit_not_been_sampled(costly):
    frame = cohort()
    unit = last_sampled(frame)
    frames = frame, frame.assign(sampled=frame["sampled"] & (frame.index != unit))
    assert_only_other_folds_move(*(g_of(fitted(TwoPhaseWATE, arguments(own, costly), FOLD)) for own in frames), unit)


def test_with_non_response_a_units_outcome_moves_no_unsampled_term_in_its_fold():
    frame = cohort()
    unit, terms = last_sampled(frame), []
    for own in (frame, with_another_value(frame, "outcome", unit)):
        columns = arguments(own, "outcome", invited=frame["invited"], sampling_prob=0.37)
        scores = fitted(TwoPhaseWATE, columns, FOLD).scores()["enriched_score"]
        terms.append((scores.where(~frame["sampled"], 0).to_numpy()[None], FOLD))
    assert_only_other_folds_move(*terms, unit)


def test_external_predictions_which_have_seen_other_folds_do_not_reach_g():
    frame, found = cohort(), []
    for noise in (0, 0.1):
        chance = expit(0.6 * frame["x"] + 0.5 * frame["w"] - 0.8 + noise * frame["noise"]).to_numpy()[:, None]
        external = {"a": {"ml_m": chance, "ml_g0": chance, "ml_g1": 1 - chance}}
        model = fitted(DoubleMLTwoPhaseWATE, arguments(frame, "confounder"), FOLD, external_predictions=external)
        found.append(g_of(model)[0])
    np.testing.assert_allclose(*found, atol=1e-8)


def with_the_same_terms(function, first, second):
    """Of both arguments. The second call's built-in models get the terms and penalties that the first one's chose."""
    chosen, choose = [], builtin.learn_terms

    def record(*given):
        chosen.append(choose(*given))
        return chosen[-1]

    def replay(x, owners, responses, budget, clusters):
        fits = zip(chosen.pop(0), responses, strict=True)
        return [builtin.Selection(terms, replace(fit, y=response.ridge.y)) for (terms, fit), response in fits]

    with patch.object(builtin, "learn_terms", record):
        before = function(first)
    with patch.object(builtin, "learn_terms", replay):
        return before, function(second)


@pytest.mark.parametrize(("front", "kind"), [(TwoPhaseWATE, "two arms"), (TwoPhasePLR, "dose")])
def test_once_the_terms_are_chosen_the_default_keeps_a_units_outcome_from_its_fold(front, kind):
    frame = cohort(kind).eval("y = y + 0.5 * noise")
    unit = last_sampled(frame)
    frames = frame, with_another_value(frame, "outcome", unit)
    before, after = with_the_same_terms(lambda own: g_of(fitted(front, arguments(own, "outcome"))), *frames)
    # What is left comes from where Newton's steps start, and from the slopes that are chosen with the terms.
    assert_only_other_folds_move(before, after, unit, tolerance=0.02 * np.abs(after[0] - before[0]).max())


def table(name, frame, costly):
    columns = arguments(frame, costly)
    data = pd.concat([columns[role] for role in ("Y", "T", "phase1", "phase2", "auxiliary") if role in columns], axis=1)
    design = {"sampled": frame["sampled"], "sampling_prob": Q, "auxiliary": "proxy"}
    if name == "cox":
        data["time"] = 2 - data["y"] * (1 + data["x"]) / 2
        return TwoPhaseCox("time ~ a + w", enrichment="learned").fit(data, event="y", **design)
    return TwoPhaseGLM("y ~ a + x + w", name, enrichment="learned").fit(data, **design)


@pytest.mark.parametrize("costly", COSTLY)
@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson", "cox"])
def test_a_tables_twins_get_the_same_g(name, costly):
    frame = cohort()
    fit = any_fit_of(table(name, frame, costly))
    g = fit.enrichment.explained(fit.influence, np.arange(N))
    assert_twins_agree(g, arguments(frame, costly), table_folds(fit.sample, fit.rows).labels)


@pytest.mark.parametrize("costly", ["confounder", "outcome"])
def test_at_given_coefficients_and_terms_a_units_costly_value_moves_no_g_in_its_fold_of_a_table(costly):
    frame = cohort().eval("y = y + 0.5 * noise")
    unit = last_sampled(frame)
    first, second = (
        any_fit_of(table("gaussian", own, costly)) for own in (frame, with_another_value(frame, costly, unit))
    )
    folds = table_folds(first.sample, first.rows)

    def g_at_the_first_fit(fit):
        rows = first.terms.of_imputed(fit.sample.covariates, fit.sample.y, None, None)
        expected = ScoreImputer(fit.sample, first.terms, rows, folds, first.state).imputed(first.state).scores
        scores = first.state.scores(rows).T
        raked = Raked(fit.sample, folds, scores, expected, np.empty((N, 0)))
        return raked.explained(scores, np.arange(N)), folds.labels

    assert_only_other_folds_move(*with_the_same_terms(g_at_the_first_fit, first, second), unit, tolerance=1e-6)


def test_a_folds_expected_cox_scores_do_not_use_its_own_units_in_the_risk_sets():
    fit = any_fit_of(table("cox", cohort(), "confounder"))
    folds = table_folds(fit.sample, fit.rows)
    imputer = ScoreImputer(fit.sample, fit.terms, fit.rows, folds, fit.state)
    heavier = fit.share * np.where(folds.sampled_labels == 0, 3, 1)
    states = (fit.family.at(fit.rows, share, fit.state.coef) for share in (fit.share, heavier))
    scores = [(imputer.imputed(state)[0].cohort, folds.labels) for state in states]
    assert_only_other_folds_move(*scores, unit=np.argmax(folds.labels == 0))
