from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from doubleml_twophase import design


@settings(max_examples=150)
@given(st.integers(0, 2**31))
def test_allocation_matches_brute_force(seed):
    rng = np.random.default_rng(seed)
    sizes, sd, minimum = (rng.integers(0, 9, 4), rng.choice([0, 1, 1, 2.5, rng.random()], 4), rng.integers(1, 3))
    measured = rng.integers(0, sizes + 1) * rng.integers(2)
    lower = np.maximum(np.minimum(minimum, sizes), measured)
    total = rng.integers(lower.sum(), sizes.sum() + 1)
    feasible = np.array([m for m in product(*map(range, lower, sizes + 1)) if sum(m) == total])
    found = design.allocate(sizes, sd, total, minimum, measured=measured)
    assert (feasible == found).all(axis=1).any()
    assert ((sizes * sd) ** 2 / np.maximum(found, 1)).sum() == pytest.approx(
        ((sizes * sd) ** 2 / np.maximum(feasible, 1)).sum(axis=1).min()
    )


@given(st.integers(0, 2**31))
def test_probabilities_match_scipy(seed):
    rng = np.random.default_rng(seed)
    shares, sd, means, costs = (
        rng.dirichlet(np.full(5, 3)),
        rng.lognormal(size=5),
        rng.normal(size=5),
        rng.uniform(1, 4, 5),
    )
    mass = shares * costs / (shares @ costs)
    fraction, options = (
        mass[0] + (1 - mass[0]) * rng.uniform(0.15, 0.9),
        {"floor": 0.1, "costs": costs, "take_all": [0]},
    )
    for found, moments in (
        (design.neyman_probabilities(shares, sd, fraction, **options), shares * sd**2),
        (design.ipsw_probabilities(shares, sd, means, fraction, **options), shares * (sd**2 + means**2)),
    ):
        budget = {"type": "eq", "fun": lambda q: mass @ q - fraction}
        best = minimize(
            lambda q, c: np.log(c @ (1 / q)),
            found / 2 + 0.25,
            moments,
            bounds=[(1, 1)] + [(0.1, 1)] * 4,
            constraints=budget,
            tol=1e-13,
        )
        np.testing.assert_allclose(found, best.x, atol=1e-4)


def test_closed_forms():
    assert design.neyman_probabilities([0.9, 0.1], [1, 100], 0.28) == pytest.approx([0.2, 1])
    assert design.equal_probabilities([800, 180, 20], 0.2) == pytest.approx([90 / 800, 0.5, 1])
    assert design.proportional_probabilities([3, 1], 0.2) == pytest.approx([0.2, 0.2])
    assert design.neyman_probabilities([1, 1], [0, 0], 0.2) == pytest.approx([0.2, 0.2])
    assert design.neyman_probabilities([1, 1, 0], [1, 0, 1], 0.2)[:2] == pytest.approx([0.398, 0.002])


def test_series_are_matched_by_label():
    sizes, sd = pd.Series({"a": 100, "b": 100, "c": 10}), pd.Series({"c": 0.1, "b": 3, "a": 1})
    assert design.allocate(sizes, sd, 50, take_all=["c"]).tolist() == [10, 30, 10]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design.allocate([5, 5], [1, 1], 11), "exceeds the 10 units"),
        (lambda: design.allocate([5, 5], [1, 1], 3), "below the 4 units"),
        (lambda: design.allocate([5, 5], [1, np.nan], 6), "sd must be finite"),
        (lambda: design.allocate([5, 5], [1, 1, 1], 6), "one entry per stratum"),
        (lambda: design.neyman_probabilities([1, 1], [1, 1], 25), "fraction must be"),
        (lambda: design.neyman_probabilities([1, 1], [1, 1], 0.2, take_all=[0]), "Raise the budget"),
    ],
)
def test_impossible_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call()
