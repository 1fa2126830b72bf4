"""Rubin's rules, beside the formulas of Barnard and Rubin."""

import warnings

import numpy as np
import pytest
from cases.cohort_paper import COHORT, SAMPLE
from scipy.special import logit
from scipy.stats import t

from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseCox, TwoPhaseGLM, TwoPhaseWarning, pool

pytestmark = pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
IMPUTED = [SAMPLE.assign(z=SAMPLE["z"] + np.random.default_rng(seed).normal(size=len(SAMPLE)) / 4) for seed in range(5)]


def logits(**columns):
    return [TwoPhaseGLM("sick ~ x + z", "binomial").fit(frame, strata="cell", **columns) for frame in IMPUTED]


def assert_rubins(row, estimates, errors, complete_dof):
    between = 1.2 * np.var(estimates, ddof=1)
    total = np.mean(np.square(errors)) + between
    dof = 4 / (between / total) ** 2
    if complete_dof < np.inf:
        observed = (complete_dof + 1) / (complete_dof + 3) * complete_dof * (1 - between / total)
        dof = dof * observed / (dof + observed)
    expected = [np.mean(estimates), np.sqrt(total), np.mean(estimates) + t.ppf(0.975, dof) * np.sqrt(total)]
    np.testing.assert_allclose(row[["estimate", "std_error", "ci_upper"]], expected, rtol=1e-4)


@pytest.mark.parametrize(("columns", "dof"), [({}, np.inf), ({"clusters": "h"}, 19)])
def test_coefficients(columns, dof):
    with warnings.catch_warnings(action="ignore"):  # Of the few clusters.
        models = logits(**columns)
    table = pool(models)
    assert table.columns.equals(models[0].summary().columns)
    assert_rubins(table.loc["z"], [m.params["z"] for m in models], [m.bse["z"] for m in models], dof)
    np.testing.assert_allclose(pool(models, exponentiate=True)["ci_upper"], np.exp(table["ci_upper"]))


def test_effects():
    models = [
        ParametricTwoPhaseWATE().fit(frame["level"], frame["sick"], phase2=frame[["z"]], strata=frame["cell"])
        for frame in IMPUTED
    ]
    rows = np.array([model.summary().loc["ATT", ["estimate", "std_error"]] for model in models])
    assert_rubins(pool(models).loc["ATT"], *rows.T, np.inf)


def test_ratios_among_margins_are_pooled_as_logarithms():
    tables = [model.margins({"z": 1}, reference=0) for model in logits()]
    pooled = pool(tables)
    differences, ratios = np.array([table.iloc[1:, :2] for table in tables]).transpose(1, 2, 0)
    assert_rubins(pooled.iloc[1], *differences, np.inf)
    lower, risk, upper = logit(pooled.iloc[0][["ci_lower", "estimate", "ci_upper"]])
    assert risk - lower == pytest.approx(upper - risk)
    assert pooled.iloc[2]["estimate"] == pytest.approx(np.exp(np.log(ratios[0]).mean()))
    assert pooled.iloc[2]["z"] == pytest.approx(tables[0].iloc[2]["z"], rel=0.2)


def test_models_of_different_events_are_not_pooled():
    columns = {"event": "ending", "sampling_prob": 1}
    models = [TwoPhaseCox("exit ~ x").fit(COHORT, event_level=level, **columns) for level in (1, 2)]
    with pytest.raises(ValueError, match=r"one analysis.*to the event .?1.*to the event .?2"):
        pool(models)
    as_floats = COHORT[::-1].astype({"ending": float}).assign(x=COHORT["x"] + COHORT["z"] / 100)
    assert pool([models[0], TwoPhaseCox("exit ~ x").fit(as_floats, event_level=1.0, **columns)]).index == ["x"]


def test_what_is_no_set_of_imputations():
    first, second, *_ = logits()
    refused = {
        "at least two": first,
        "one object several times": [first, first],
        "one analysis": [first, TwoPhaseGLM("sick ~ x + z", "binomial").fit(COHORT[:900], sampling_prob=1)],
        "same rows": [first, TwoPhaseGLM("sick ~ z", "binomial").fit(SAMPLE, strata="cell")],
        "exponentiate=True": [model.summary(exponentiate=True) for model in (first, second)],
        "unrounded": [model.summary().round(2) for model in (first, second)],
    }
    for message, models in refused.items():
        with pytest.raises(ValueError, match=message):
            pool(models)
    with pytest.raises(ValueError, match="no logarithms"):
        pool([model.predict({"x": 0, "z": 0}) for model in (first, second)], exponentiate=True)
    with pytest.warns(TwoPhaseWarning, match="narrower"):
        pool([model.margins({"x": [-2, 0, 2]}, joint=True) for model in logits()])
    with pytest.warns(TwoPhaseWarning, match="same estimates"):
        pool([first, logits()[0]])
