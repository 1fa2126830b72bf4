"""Case-cohort and nested case-control samples."""

import numpy as np
import pandas as pd
import pytest

from doubleml_twophase import ParametricTwoPhaseWATE, SamplingWarning, design

pytestmark = pytest.mark.filterwarnings("ignore:.*could never be drawn")


def cohort(n=60):
    rng = np.random.default_rng(0)
    columns = {"time": rng.integers(1, 12, n), "event": rng.random(n) < 0.2, "sex": rng.integers(2, size=n)}
    return pd.DataFrame(columns | {"age": rng.integers(40, 60, n)}, index=np.arange(n)[::-1] + 100)


def test_a_case_cohort_sample_has_every_case_and_the_subcohort():
    frame = cohort(1000)
    drawn = design.draw_case_cohort(frame["event"], 100, strata=frame["sex"], random_state=0)
    assert drawn["subcohort"].sum() == 100 and drawn["sampled"].equals(drawn["subcohort"] | frame["event"])
    assert drawn["q"].equals(drawn["subcohort"].groupby(frame["sex"]).transform("mean").mask(frame["event"], 1.0))
    assert design.draw_case_cohort(frame["event"], fraction=0.25)["subcohort"].sum() == 250
    with pytest.raises(ValueError, match=r"fraction in \(0, 1\]"):
        design.draw_case_cohort(frame["event"], fraction=25)


def test_samuelsens_probabilities_by_hand():
    with pytest.warns(SamplingWarning, match="1 units.*could never be drawn"):
        q = design.nested_case_control_probabilities([1, 2, 2, 3, 4, 5], [0, 1, 0, 0, 1, 0])
    # The case at 2 has four candidates, the tie among them; the case at 4 has one.
    assert q.tolist() == pytest.approx([0, 1, 1 / 4, 1 / 4, 1, 1])


@pytest.mark.parametrize("with_caliper", [False, True])
def test_units_are_drawn_as_often_as_their_probability_says(with_caliper):
    frame = cohort()
    options = {"matching": frame["sex"], "calipers": [(frame["age"], 6)] if with_caliper else None}
    draws = [
        design.draw_nested_case_control(frame["time"], frame["event"], 2, **options, random_state=s) for s in range(400)
    ]
    q = design.nested_case_control_probabilities(frame["time"], frame["event"], 2, **options)
    assert q.equals(draws[0]["q"]) and q.index.equals(frame.index)
    share = np.mean([draw["sampled"] for draw in draws], axis=0)
    assert np.all(np.abs(share - q) <= 4 * np.sqrt(q * (1 - q) / 400) + 1e-9)


def test_units_that_could_never_be_drawn_stay_in_the_estimate_with_a_warning():
    frame = cohort(4000).eval("a = sex")
    frame.loc[frame.index[:200], ["time", "event"]] = 0, False
    drawn = design.draw_nested_case_control(frame["time"], frame["event"], random_state=0)
    columns = {
        "event": frame["event"],
        "phase2": frame["age"],
        "sampled": drawn["sampled"],
        "sampling_prob": drawn["q"],
    }
    with pytest.warns(SamplingWarning, match="'q' is zero for 5.0% of the cohort"):
        fit = ParametricTwoPhaseWATE(horizon=6).fit(frame["time"], frame["a"], **columns)
    assert abs(fit.ate_inference().zstat()) < 3 and len(fit.scores()) == 4000
