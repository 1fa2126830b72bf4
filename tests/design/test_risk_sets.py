"""Nested case-control samples with entry times, calipers on dates and a number of controls for each case."""

import warnings

import numpy as np
import pandas as pd
import pytest

from doubleml_twophase import design

pytestmark = pytest.mark.filterwarnings("ignore:.*could never be drawn")
probabilities = design.nested_case_control_probabilities

_rng, N = np.random.default_rng(0), 80
ENTRY = _rng.integers(40, 50, N)
EXIT, CASE, SEX = ENTRY + _rng.integers(0, 12, N), _rng.random(N) < 0.25, _rng.integers(2, size=N)
DAYS, CONTROLS = _rng.integers(0, 400, N), _rng.integers(0, 4, N)
BORN = pd.Series(pd.Timestamp("1960-01-01") + pd.to_timedelta(DAYS, unit="D"))


def by_definition(width):
    passed_over = np.ones(N)
    for j in np.flatnonzero(CASE):
        matches = (SEX[j] == SEX) & (np.abs(DAYS - DAYS[j]) <= width) & (np.arange(N) != j)
        eligible = matches & (EXIT[j] > ENTRY) & (EXIT[j] <= EXIT)
        passed_over[eligible] *= max(1 - CONTROLS[j] / max(eligible.sum(), 1), 0)
    return np.where(CASE, 1, 1 - passed_over)


@pytest.mark.parametrize("width", [np.inf, 90])
def test_probabilities_follow_the_definition_and_the_draws_follow_them(width):
    calipers = [(BORN, pd.Timedelta(days=width))] if np.isfinite(width) else None
    options, q = {"entry": ENTRY, "matching": SEX, "calipers": calipers}, by_definition(width)
    assert probabilities(EXIT, CASE, CONTROLS, **options).to_numpy() == pytest.approx(q)
    draws = [design.draw_nested_case_control(EXIT, CASE, CONTROLS, **options, random_state=s) for s in range(200)]
    share = np.mean([draw["sampled"] for draw in draws], axis=0)
    assert np.all(np.abs(share - q) <= 4 * np.sqrt(q * (1 - q) / 200) + 1e-9)


def test_dates_and_the_shape_of_controls_change_nothing():
    start, stop = (pd.Timestamp("2000-01-01") + pd.to_timedelta(days, unit="D") for days in (ENTRY, EXIT))
    calipers = [(BORN.dt.date, np.timedelta64(90, "D"))]
    for controls in (CONTROLS[CASE], np.where(CASE, CONTROLS, np.nan)):
        q = probabilities(stop, CASE, controls, entry=start, matching=SEX, calipers=calipers)
        assert q.to_numpy() == pytest.approx(by_definition(90))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entry": EXIT + 1}, "entry is after time on 80 rows"),
        ({"entry": BORN}, "entry holds dates but time holds numbers"),
        ({"calipers": [(BORN, 90)]}, "its width must be a timedelta"),
        ({"calipers": [(DAYS, pd.Timedelta(days=9))]}, "its width must be a number"),
        ({"calipers": [(DAYS, -1)]}, "cannot be -1"),
        ({"controls": CONTROLS + 0.5}, "whole number"),
        ({"controls": [1, 2]}, "controls has 2 rows"),
    ],
)
def test_bad_risk_sets_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        probabilities(EXIT, CASE, **options)


def test_one_unit_in_a_thousand_that_could_never_be_drawn_raises_no_alarm():
    with warnings.catch_warnings(action="error"):
        assert probabilities(np.arange(1000), np.arange(1000) % 10 == 1)[0] == 0
