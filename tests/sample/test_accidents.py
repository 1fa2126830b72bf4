"""What joins and merged columns do to data, and clean data that only look so."""

import numpy as np
import pandas as pd
import pytest

from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    TwoPhasePLR,
    TwoPhaseWarning,
    TwoPhaseWATE,
)

pytestmark = pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
WORDS = {0: "no", 1: "yes"}


@pytest.fixture
def frame():
    """Of y, a and the dose, everyone has a machine's reading, and the sampled a human's."""
    rng, n = np.random.default_rng(0), 4000
    x, (a, y) = rng.standard_normal(n), rng.integers(2, size=(2, n))
    frame = pd.DataFrame(
        {"x": x, "a": a, "y": y, "dose": x + rng.standard_normal(n), "s": rng.random(n) < 0.15, "q": 0.15}
    )
    frame["dose_machine"] = (frame["dose"] + rng.standard_normal(n)).astype("float32")
    for name in "ay":
        frame[f"{name}_machine"] = abs(frame[name] - (rng.random(n) < 0.05 + 0.1 * a * y))
    return frame.set_axis(pd.Index(rng.permutation(n) + 10_000, name="id"))


def fit(frame, estimator=None, **changes):
    columns = {"Y": frame["y"], "T": frame["a"], "phase1": frame[["x"]], "sampled": frame["s"], "sampling_prob": 0.15}
    return (estimator or ParametricTwoPhaseWATE(enrichment="learned", random_state=0)).fit(**columns | changes)


@pytest.mark.parametrize("in_words", [False, True])
@pytest.mark.parametrize(("role", "name"), [("Y", "y"), ("T", "a"), ("Y", "dose")])
def test_gaps_filled_by_a_proxy_are_read_as_gaps(frame, role, name, in_words):
    proxy = frame[f"{name}_machine"]
    auxiliary = proxy.map(WORDS) if in_words and name != "dose" else proxy
    blank = fit(frame, auxiliary=auxiliary, **{role: frame[name].where(frame["s"])})
    with pytest.warns(SamplingWarning, match=f"'{name}' follows from '{name}_machine' on every unsampled row"):
        filled = fit(frame, auxiliary=auxiliary, **{role: frame[name].where(frame["s"], proxy)})
    assert filled.ate() == pytest.approx(blank.ate())


def test_doubleml_data_are_checked_for_filled_gaps(frame):
    filled = frame.assign(y=frame["y"].where(frame["s"], frame["y_machine"]))
    with pytest.warns(SamplingWarning, match="follows from 'y_machine'"):
        DoubleMLTwoPhaseData(filled, "y", "a", ["x"], [], sampled_col="s", prob_col="q", auxiliary_cols=["y_machine"])


@pytest.mark.parametrize(("role", "name"), [("Y", "y"), ("T", "a"), ("phase2", "dose")])
def test_proxy_that_was_corrected_where_checked_is_warned_of(frame, role, name):
    corrected = frame[name].where(frame["s"], frame[f"{name}_machine"]).rename("label")
    with pytest.warns(SamplingWarning, match=f"'label' equals the \\w+ '{name}' on all"):
        fit(frame, auxiliary=corrected, **{role: frame[name].where(frame["s"])})


@pytest.mark.parametrize("copies", [3, 400])
def test_rows_repeated_by_a_join_are_warned_of(frame, copies):
    records = pd.Series("ward", frame.index[:copies].repeat(2), name="record")
    with pytest.warns(SamplingWarning, match=f"^{copies} rows repeat both the identifier"):
        fit(frame.join(records))


@pytest.mark.parametrize("size", [2, 40, 2000])
def test_an_index_of_households_is_no_repetition(frame, size):
    households = frame.assign(x=frame["x"] > 0).set_axis(np.arange(len(frame)) // size)
    assert not fit(households).warnings


def test_unordered_categories_are_no_amounts(frame):
    drug = pd.Series(np.arange(len(frame)) % 3 + 1, frame.index, name="drug").astype("category")
    with pytest.warns(TwoPhaseWarning, match="'drug' is categorical with no order.*categories="):
        fit(frame, TwoPhasePLR(random_state=0), T=drug)
    with pytest.warns(TwoPhaseWarning, match="outcome 'drug' is categorical with no order"):
        fit(frame, Y=drug)
    assert fit(frame, Y=drug.cat.as_ordered()).ate() == pytest.approx(fit(frame, Y=drug.astype(float)).ate())


@pytest.mark.parametrize("design", [{}, {"model_sampling": "auto"}])
def test_controls_from_those_who_nearly_reached_the_horizon(design):
    rng, n = np.random.default_rng(0), 4000
    onset, leaves = rng.exponential(5000, n), rng.uniform(1, 650, n)
    days, ill = np.minimum(onset, leaves), 1 * (onset <= leaves)
    sampled = (ill == 1) | ((days >= 505) & (rng.random(n) < 0.4))
    with pytest.warns(TwoPhaseWarning) as caught:
        TwoPhaseWATE(horizon=578, random_state=0, **design).fit(
            days, rng.integers(2, size=n), event=ill, sampled=sampled, strata=ill
        )
    assert any("lost before time 50" in str(one.message) and "who stayed" in str(one.message) for one in caught)


def test_complete_file_is_told_what_to_pass(frame):
    with pytest.raises(ValueError, match="sampling_prob=1"):
        fit(frame, sampled=None, sampling_prob=None)


def test_error_about_blank_probabilities_names_no_column_of_ours(frame):
    q = pd.Series(np.where(frame["x"] > 0, 0.1, 0.2), frame.index).where(frame["s"])
    with pytest.raises(ValueError, match="varies within the whole cohort"):
        fit(frame, TwoPhasePLR(), T=frame["dose"], sampling_prob=q)
