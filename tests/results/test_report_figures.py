"""The report's figures show the fit's numbers, for any number of rows and arms."""

import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from doubleml_twophase import (
    DoubleMLTwoPhaseAPOS,
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhasePLR,
    ParametricTwoPhaseWATE,
    TwoPhasePLR,
    diagnostics,
)
from doubleml_twophase._report import figures

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
N = 1500
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(N, 25))).add_prefix("x")
A = RNG.binomial(1, expit(X.x0))
WAIT, LOSS = RNG.exponential(10 + 5 * A), RNG.exponential(20, N)
TIME, EVENT, SAMPLED = np.minimum(WAIT, LOSS), WAIT < LOSS, RNG.random(N) < 0.6
DESIGN = {"sampled": SAMPLED, "sampling_prob": 0.6}


@pytest.fixture
def drawn(tmp_path):
    def figures_of(model):
        """By the first word that tells them apart. Parsing also shows that each is well formed."""
        page = model.report(tmp_path / "report.html").read_text("utf-8")
        found = [ElementTree.fromstring(svg) for svg in re.findall("<svg.*?</svg>", page)]
        assert not re.search(r"\b(nan|inf)\b", page)
        return {re.search("effects|balance|Histograms|time", svg.get("aria-label"))[0]: svg for svg in found}

    return figures_of


def page_in(folder):
    return (folder / "report.html").read_text("utf-8")


def places(svg, attribute):
    return np.array([float(dot.get(attribute)) for dot in svg.iter("circle")])


def texts(svg):
    return [one.text for one in svg.iter("text")]


def read_off(svg, places):
    """The values at these places, by the labels of the horizontal axis."""
    ticks = [one for one in svg.iter("text") if re.fullmatch(r"-?[\d.]+", one.text)]
    line = np.polyfit([float(one.get("x")) for one in ticks], [float(one.text) for one in ticks], 1)
    return np.polyval(line, places)


def test_effects_and_the_worst_balance_can_be_read_off(drawn):
    model = ParametricTwoPhaseWATE().fit(TIME, A, phase2=X, **DESIGN)
    found = drawn(model)
    assert set(found) == {"effects", "balance", "Histograms"}
    effects, balance = found["effects"], found["balance"]
    np.testing.assert_allclose(read_off(effects, places(effects, "cx")), model.wate_summary()["estimate"], atol=0.005)
    worst = diagnostics.balance(model).sort_values("after", key=abs, ascending=False).head(20)
    assert [text for text in texts(balance) if text in X] == list(worst.index)
    values = read_off(balance, places(balance, "cx")[:40]).reshape(-1, 2)
    np.testing.assert_allclose(values, worst[["before", "after"]], atol=0.002)


@pytest.mark.parametrize("in_days", [False, True])
def test_each_of_several_arms_has_its_curve(drawn, tmp_path, in_days):
    arms, unit = ["none", "<high>", "low"], pd.Timedelta(days=1) if in_days else 1
    treatment = np.where(A == 0, "none", np.where(np.arange(N) % 2, "low", "<high>"))
    model = ParametricTwoPhaseWATE(horizon=5 * unit, categories=arms)
    model.fit(pd.Series(TIME) * unit, treatment, event=EVENT, phase2=X[["x0"]], **DESIGN)
    found = drawn(model)
    assert len(places(found["effects"], "cx")) == len(model.wate_summary()) == 15
    assert set(arms) < set(texts(found["time"])) and set(arms) < set(texts(found["Histograms"]))
    assert np.corrcoef(places(found["time"], "cy"), model.arm_means("ATE")["estimate"])[0, 1] < -0.9999
    assert all(f"{ratio:#.4g}" in page_in(tmp_path) for ratio in model.hazard_ratio("ATE")["estimate"])


def test_no_curve_from_a_few_events_and_no_balance_without_covariates(drawn):
    model = ParametricTwoPhaseWATE(horizon=0.1).fit(TIME, A, event=EVENT, propensity=0.5, **DESIGN)
    assert set(drawn(model)) == {"effects", "Histograms"}


def test_an_unbounded_interval_runs_to_the_edge():
    table = pd.DataFrame({"estimate": [1.0], "ci_lower": [-np.inf], "ci_upper": [np.inf]}, ["ATE"])
    assert not re.search("nan|inf", figures.intervals(table, "Effect"))


@pytest.mark.parametrize("front", ["standalone", "censored", "doubleml"])
def test_a_continuous_exposure_has_one_slope_and_no_arms(drawn, tmp_path, front):
    dose, columns = (X.x0 + X.x1).rename("dose"), {"phase2": X[["x0", "x2"]], **DESIGN}
    if front == "doubleml":
        data = DoubleMLTwoPhaseData.from_arrays(TIME, dose, **columns)
        model = DoubleMLTwoPhasePLR(data, LinearRegression(), LinearRegression(), n_folds=2, random_state=0).fit()
    else:
        horizon, event = (5, EVENT) if front == "censored" else (None, None)
        model = TwoPhasePLR(cv=2, horizon=horizon, random_state=0).fit(TIME, dose, event=event, **columns)
    found, page = drawn(model), page_in(tmp_path).partition("Settings and seed")[0]
    assert set(found) == {"effects", "balance", "Histograms"} and f"{model.wate():#.4g}" in page
    assert not re.search(r"(?i)treated|propensity|\barm", page)
    assert f"{dose[SAMPLED].max():.4g}" not in page


def test_doublemls_model_of_several_arms(drawn):
    data = DoubleMLTwoPhaseData.from_arrays(TIME, A * (1 + np.arange(N) % 2), phase2=X[["x0"]], **DESIGN)
    model = DoubleMLTwoPhaseAPOS(data, LinearRegression(), LogisticRegression(), [2, 0, 1], n_folds=2).fit()
    assert len(places(drawn(model)["effects"], "cx")) == 15
