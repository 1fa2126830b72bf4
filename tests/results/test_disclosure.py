"""The report gives away no unit, whatever the fit warns of."""

import pickle
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from doubleml_twophase import ParametricTwoPhaseWATE, SamplingWarning, TwoPhaseWATE
from doubleml_twophase._report.disclosure import safe_text, shown_strata
from doubleml_twophase._warnings import recording, release, run_holding_warnings, warn

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
N = 3000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def page(tmp_path):
    return lambda model: unescape(re.sub("<svg.*?</svg>", "", model.report(tmp_path / "r.html").read_text("utf-8")))


def test_the_safe_form_survives_a_worker_and_pickling():
    _, held = run_holding_warnings(lambda: warn("Ann earns 5.", SamplingWarning, safe="Someone earns."))
    with recording() as kept:
        release(pickle.loads(pickle.dumps(held)))
    assert (str(kept[0]), safe_text(kept[0], None)) == ("Ann earns 5.", "Someone earns.")


def test_a_warning_without_a_safe_form_loses_its_figures_and_labels(rng):
    model = ParametricTwoPhaseWATE().fit(
        rng.normal(size=99), np.arange(99) % 2, phase1={"v1": rng.random(99)}, sampling_prob=1
    )
    message = (
        "In phase 2, 3 units' 'v1' is \"O'Hara\" or 'v1[T.7]' (up to 1,204.5, -4e+07) by horizon=5: 12% use 'auto'."
    )
    assert safe_text(SamplingWarning(message), model._fit.sample).replace("[withheld]", "_") == (
        "In phase 2, _ units' 'v1' is _ or _ of 'v1' (up to _, _) by horizon=5: 12% use 'auto'."
    )
    listed = safe_text(SamplingWarning("Set censored_level=['moved', 'jailed'] or use 'auto'."), model._fit.sample)
    assert listed == "Set censored_level=[[withheld], [withheld]] or use 'auto'."


def test_no_range_of_the_outcome(rng, page):
    x = rng.normal(size=1500)
    a = 1 * (rng.random(1500) < expit(3 * x - 1))
    cost, s = np.round(np.exp(7 + 1.2 * x + rng.normal(size=1500) * 0.5)), rng.random(1500) < 0.2
    model = ParametricTwoPhaseWATE().fit(cost, a, phase1=x, sampled=s, sampling_prob=0.2)
    assert f"{cost[s].max():.4g}" in str(model)
    assert "outside the outcome's range" in page(model) and f"{cost[s].max():.4g}" not in page(model)


@pytest.mark.parametrize("richest", [48_650_000, 99_999_999])
def test_no_maximum_of_a_covariate(rng, page, richest):
    income, a = np.round(rng.lognormal(10.5, 0.8, N)), rng.integers(0, 2, N)
    s = rng.random(N) < np.where(income > np.quantile(income, 0.8), 0.2, 0.45)
    income[s.argmax()] = richest
    model = ParametricTwoPhaseWATE().fit(rng.normal(size=N), a, phase1={"income": income}, sampled=s, strata=a)
    assert "does not represent" in page(model)
    assert f"{richest:.4g}" not in page(model) and str(richest) not in page(model)


@pytest.mark.parametrize(("terms", "kind"), [("C(zip)", int), ("C(zip)", float), ("zip", str), (None, "category")])
def test_no_category_of_one(rng, page, terms, kind):
    postcode = pd.Series(np.r_[90210, rng.choice([10001, 10002, 10003], N - 1)], name="zip")
    postcode = "Z" + postcode.astype(str) if kind is str else postcode.astype(kind)
    model = ParametricTwoPhaseWATE(propensity_terms=terms)
    model.fit(rng.normal(size=N), rng.integers(0, 2, N), phase1=postcode, sampling_prob=1)
    assert "90210" in str(model) and "90210" not in page(model) and "[withheld] of 'zip'" in page(model)


def test_no_small_stratum_by_elimination(rng, page):
    cells = pd.DataFrame({"drug": rng.integers(0, 2, N), "died": 1 * (rng.random(N) < 0.2)})
    cells.loc[cells.query("drug == 1 and died == 1").index[3:], "died"] = 0
    s = (rng.random(N) < 0.4) | (cells["died"] == 1)
    text = page(
        ParametricTwoPhaseWATE().fit(cells.died, cells.drug, phase1=rng.normal(size=N), sampled=s, strata=cells)
    )
    assert f"2 smaller strata</th><td>{cells.died.sum()}<" in text and "died = 1" not in text
    assert f"<td>{(s & (cells.drug == 1)).sum()}<" not in text


@pytest.mark.parametrize(
    ("sizes", "shown"),
    [([10, 50], [10, 50]), ([3, 50, 20], [50]), ([3, 4, 20, 50], [50]), ([6, 7, 20], [20]), ([3, 50], [])],
)
def test_the_pooled_row_has_two_strata_and_ten_units(sizes, shown):
    sizes = np.array(sizes)
    assert sizes[shown_strata(sizes)].tolist() == shown


def test_no_small_stratum_from_the_number_of_events(rng, page):
    a = 1 * (np.arange(N) < 100)
    event = np.where(a == 1, np.arange(N) < 3, rng.random(N) < 0.2)
    time, cells = np.where(event, 4 * rng.random(N), 6), pd.DataFrame({"a": a, "event": 1 * event})
    model = ParametricTwoPhaseWATE(horizon=5)
    text = page(model.fit(time, a, event=event, sampled=event | (rng.random(N) < 0.5), strata=cells))
    assert f"{event.sum()} events" in text and "a = 0, event = 0" in text and "event = 1" not in text


def test_common_endings_are_named_and_a_rare_one_is_not(rng, page):
    ending = pd.Series(["shot", *rng.choice(["died", "censored", "transplant"], N - 1)], name="why")
    model = ParametricTwoPhaseWATE(horizon=0.5)
    model.fit(rng.random(N), np.arange(N) % 2, event=ending, event_level="died", sampling_prob=1)
    warnings = page(model).partition("Risk over time")[0]
    assert "'why'" in warnings and "'transplant'" in warnings and "shot" in str(model) and "shot" not in page(model)


@pytest.mark.parametrize("others", [["none", "old", "new"], ["none"]])
def test_no_small_arm(rng, page, others):
    arm, died = pd.Series(rng.choice(others, 600), dtype=object), 1 * (rng.random(600) < 0.3)
    arm[np.flatnonzero(died)[:4]] = "compassionate"
    model = TwoPhaseWATE(cv=2, categories=[*others, "compassionate"], random_state=0)
    text = page(model.fit(died, arm, phase1=rng.normal(size=600), sampling_prob=1))
    assert "compassionate" in str(model) and "same outcome" in str(model)
    assert "compassionate" not in text and "same outcome" not in text and "'none'" in text
    assert text.count("Risk if") == (3 if len(others) > 1 else 0)
