"""How follow-up is cut into periods, against Kaplan-Meier within the levels of a covariate."""

import numpy as np
import pytest
from lifelines import KaplanMeierFitter

from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWATE

N = 20_000


def uneven_follow_up(kind):
    rng = np.random.default_rng(0)
    x, a = 1.0 * (rng.random(N) < 0.4), rng.integers(0, 2, N)
    if kind == "most events at time 0":
        onset = np.where(rng.random(N) < 0.25, 0, rng.exponential(1 / (0.004 * np.exp(2.5 * x * a))))
        leaves = rng.uniform(0, 1, N) + 4 * (1 - x)
    else:
        onset = rng.exponential(1 / (0.05 * np.exp(2.5 * x - 0.5 * a)))
        leaves = rng.uniform(3.6, 4, N) + 1 - x
    leaves = np.where(rng.random(N) < 0.7, leaves, 6)
    return {"Y": np.minimum(onset, leaves), "T": a, "event": onset <= leaves, "phase1": x, "sampling_prob": 1}


@pytest.mark.parametrize("estimator", [ParametricTwoPhaseWATE, TwoPhaseWATE])
@pytest.mark.parametrize("kind", ["most events at time 0", "losses near the horizon"])
def test_uneven_events_and_losses_give_the_standardised_kaplan_meier_risks(kind, estimator):
    data = uneven_follow_up(kind)
    x, risks = data["phase1"], estimator(horizon=5, random_state=0).fit(**data).arm_means("ATE")
    for arm, (estimate, std_error) in enumerate(risks[["estimate", "std_error"]].to_numpy()):
        cells = [(x == level) & (data["T"] == arm) for level in (0, 1)]
        survival = [KaplanMeierFitter().fit(data["Y"][cell], data["event"][cell]).predict(5) for cell in cells]
        assert estimate == pytest.approx(1 - np.dot([1 - x.mean(), x.mean()], survival), abs=std_error / 3)


def test_the_periods_are_few_and_ignore_the_order_of_the_rows():
    data = uneven_follow_up("losses near the horizon")
    reverse = {name: column[::-1] if np.ndim(column) else column for name, column in data.items()}
    first, second = (ParametricTwoPhaseWATE(horizon=5).fit(**one).risk_curve() for one in (data, reverse))
    assert first.index.equals(second.index)
    assert len(first.loc["difference"]) <= 10
    np.testing.assert_allclose(first["estimate"], second["estimate"], atol=1e-7)
