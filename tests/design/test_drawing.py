import numpy as np
import pandas as pd
import pytest

from doubleml_twophase import SamplingWarning, design

STRATA = pd.DataFrame(
    {
        "size": pd.Categorical(np.tile(["large", "small", "small", "small"], 2500), ["small", "large"]),
        "arm": np.repeat([1, 0], 5000),
    }
)
STRATA.index += 100


def test_strata_are_listed_as_groupby_lists_them():
    assert list(design.stratum_sizes(STRATA).items()) == list(
        STRATA.groupby(["size", "arm"], observed=True).size().items()
    )


def test_stratified_waves_add_up():
    first = design.draw_stratified([10, 20, 30, 40], STRATA, random_state=0)
    wanted = design.stratum_sizes(STRATA)[::-1] // 10
    second = design.draw_stratified(wanted, STRATA, previous=first, random_state=0)
    assert STRATA[first["sampled"]].groupby(["size", "arm"], observed=True).size().tolist() == [10, 20, 30, 40]
    assert second["sampled"].sum() == 1000 and (second["q"] == 0.1).all()
    assert (second["wave"] == 1).equals(first["sampled"].rename("wave"))
    assert first.equals(design.draw_stratified([10, 20, 30, 40], STRATA, random_state=0))


def test_poisson_waves_reach_their_probabilities_even_with_one_seed():
    first = design.draw_poisson(np.full(40_000, 0.3), random_state=0)
    second = design.draw_poisson(np.tile([0.1, 0.5], 20_000), previous=first, random_state=0)
    assert second.groupby("q")["sampled"].mean().to_dict() == pytest.approx({0.3: 0.3, 0.5: 0.5}, abs=0.012)


def test_faults_are_named():
    with pytest.warns(SamplingWarning, match="No unit was drawn.*'small', 0"):
        design.draw_poisson([1e-9, 0.5, 0.5, 0.5], STRATA, random_state=0)
    with pytest.raises(ValueError, match="exceeds the size"):
        design.draw_stratified([10, 10, 10, 2000], STRATA)
    first = design.draw_stratified([10, 20, 30, 40], STRATA)
    with pytest.raises(ValueError, match="already measured"):
        design.draw_stratified([5, 20, 30, 40], STRATA, previous=first)
    with pytest.raises(ValueError, match="same strata"):
        design.draw_stratified([100, 100], STRATA["arm"], previous=first)


def test_poisson_waves_reach_their_probabilities_without_a_column_of_waves():
    draw = design.draw_poisson(np.full(40_000, 0.2), random_state=0)
    for q in (0.4, 0.6):
        draw = design.draw_poisson(np.full(40_000, q), previous=draw[["sampled", "q"]], random_state=0)
        assert draw["sampled"].mean() == pytest.approx(q, abs=0.012)
