"""Conditional logistic regression, beside R's clogit, statsmodels and the closed form for pairs."""

import numpy as np
import pandas as pd
import pytest
from cases.cohort_paper import COHORT, assert_as_in_r
from statsmodels.discrete.conditional_models import ConditionalLogit

from doubleml_twophase import SamplingWarning, TwoPhaseCox, TwoPhaseGLM

pytestmark = pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")


def matched(frame, formula="sick ~ x + z | psu", enrichment="strata", **columns):
    return TwoPhaseGLM(formula, "binomial", enrichment=enrichment).fit(frame, **columns or {"sampling_prob": 1})


def test_several_cases_in_a_set_in_any_order():
    model = matched(COHORT.sample(frac=1, random_state=0), "sick ~ x + z + g | psu")
    assert_as_in_r(model.params, "sets")
    assert "without a case or without a control" in str(model)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_standard_errors_are_the_sandwich_of_statsmodels_scores():
    model = matched(COHORT)
    theirs = ConditionalLogit(COHORT["sick"], COHORT[["x", "z"]], groups=COHORT["psu"])
    params = model.params.to_numpy()
    influence = np.array([theirs.score_grp(g, params) for g in range(theirs._n_groups)])
    influence = influence @ np.linalg.inv(theirs.hessian(params))
    np.testing.assert_allclose(model.bse, np.sqrt(300 / 299) * np.linalg.norm(influence, axis=0), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::doubleml_twophase.SamplingWarning")
def test_whole_sets_have_weights():
    frame = COHORT[COHORT.groupby("psu")["sick"].transform("sum") == 1]
    table = matched(frame, survey_weight=1 + frame["psu"] % 3).summary()
    n_sets = frame["psu"].nunique()
    assert_as_in_r([*table["estimate"], *table["std_error"] * np.sqrt(1 - 1 / n_sets)], "weighted sets", 1e-5)


def test_pairs_give_the_ratio_of_the_discordant_ones():
    exposed = np.repeat([[1, 0], [0, 1], [1, 1]], [90, 30, 50], axis=0)
    frame = pd.DataFrame({"sick": [1, 0] * 170, "x": exposed.ravel(), "psu": np.arange(340) // 2})
    model = matched(frame, "sick ~ x | psu")
    assert model.params["x"] == pytest.approx(np.log(3))
    assert model.bse["x"] == pytest.approx(np.sqrt(1 / 90 + 1 / 30), rel=0.01)


def test_sets_that_are_known_for_the_sampled_alone():
    is_drawn = COHORT["psu"] % 2 == 0
    frame = COHORT.assign(z=COHORT["z"].where(is_drawn), psu=COHORT["psu"].where(is_drawn))
    np.testing.assert_allclose(matched(frame, sampling_prob=0.5).params, matched(COHORT[is_drawn]).params)


@pytest.mark.parametrize(
    ("formula", "columns", "error", "message"),
    [
        ("sick ~ x | psu + g", {}, NotImplementedError, "one grouping"),
        ("level ~ x | psu", {}, ValueError, "1 for a case"),
        ("sick ~ x | psu", {"sampling_prob": 1, "offset": "weight"}, ValueError, "Pass its logarithm"),
        ("sick ~ x | row", {}, ValueError, "both a sampled case and a sampled control"),
        ("sick ~ x + h | psu", {}, ValueError, "'h' follows from"),
        ("sick ~ x | psu", {"sampled": "sampled", "sampling_prob": "q"}, ValueError, "weights differ within the sets"),
        ("sick ~ x | psu", {"sampling_prob": 1, "clusters": "row"}, ValueError, "span several clusters"),
    ],
)
@pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
def test_refusals(formula, columns, error, message):
    with pytest.raises(error, match=message):
        matched(COHORT, formula, **columns)


def test_there_are_no_margins():
    with pytest.raises(NotImplementedError, match="predicts no means"):
        matched(COHORT).margins({"x": 0})


def test_an_offset_is_a_term_with_the_coefficient_one():
    plain = matched(COHORT)
    shifted = matched(COHORT, sampling_prob=1, offset=0.3 * COHORT["x"])
    np.testing.assert_allclose(shifted.params, plain.params - [0.3, 0])
    np.testing.assert_allclose(shifted.bse, plain.bse)


def test_sets_as_a_cox_models_baseline_strata_need_to_be_clusters():
    frame = COHORT[COHORT.groupby("psu")["sick"].transform("sum") == 1].assign(one=1)
    columns = {"event": "sick", "baseline_strata": "psu", "sampling_prob": 1}
    with pytest.warns(SamplingWarning, match="Pass that column as clusters"):
        TwoPhaseCox("one ~ x + z").fit(frame, **columns)
    clustered = TwoPhaseCox("one ~ x + z").fit(frame, clusters="psu", **columns)
    np.testing.assert_allclose(clustered.bse, matched(frame).bse, rtol=0.01)


def test_sets_as_the_strata_of_the_sampling_are_warned_of():
    with pytest.warns(SamplingWarning, match="put the set after a bar"):
        matched(COHORT, "sick ~ x", strata="psu", sampling_prob=1)
