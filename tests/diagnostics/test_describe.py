"""Table 1, beside R's survey and pandas, and in the report."""

import numpy as np
import pandas as pd
import pytest
from cases.cohort_paper import COHORT, SAMPLE, assert_as_in_r

from doubleml_twophase import ParametricTwoPhaseWATE, SamplingWarning, TwoPhaseGLM
from doubleml_twophase.diagnostics import describe

pytestmark = pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
DRAW = {"sampled": "sampled", "strata": "cell", "formatted": False}
IS_SAMPLED = COHORT["sampled"] == 1


def test_costly_columns_are_as_in_r():
    table = describe(SAMPLE.assign(g=SAMPLE["g"].where(IS_SAMPLED)), ["z", "g"], by=COHORT["x"] > 0, **DRAW)
    means, errors = (table.xs(name, level="statistic") for name in ("mean", "std_error"))
    assert table.columns.tolist() == ["all", False, True, "smd"]
    # R's variance has m / (m - 1), and its phase 1 is estimated from phase 2.
    assert_as_in_r([*means["all"], *errors["all"]], "means", 0.004)
    assert_as_in_r([*means.loc["z"].iloc[1:3], *errors.loc["z"].iloc[1:3]], "means by group", 0.004)
    assert_as_in_r(table.loc[("z", "sd"), "all"], "sd")
    survey = describe(COHORT, "z", clusters="psu", survey_strata="h", survey_weight="weight", formatted=False)
    assert_as_in_r(survey.loc["z", "all"][["mean", "std_error"]], "survey mean")


def test_cheap_columns_are_the_cohorts():
    frame = SAMPLE.assign(x=SAMPLE["x"].mask(SAMPLE["row"] % 10 == 0))
    table = describe(frame, ["x", "years", "z"], by="sick", subset=frame["g"] != "a", **DRAW)
    expected = frame[frame["g"] != "a"].groupby("sick")["x"].describe().T
    found = table.loc["x", [0, 1]].loc[["measured", "mean", "sd", "q1", "median", "q3"]]
    np.testing.assert_allclose(found, expected.drop(["min", "max"]))
    smd = expected.loc["mean"].diff()[1] / np.sqrt(np.mean(expected.loc["std"] ** 2))
    assert table.loc[("x", "mean"), "smd"] == pytest.approx(smd)
    assert table.loc[("x", "missing"), "all"] == pytest.approx(frame.loc[frame["g"] != "a", "x"].isna().mean())


@pytest.mark.parametrize("role", ["column", "by", "subset"])
def test_a_comparison_with_a_costly_column_is_read_on_the_sampled_rows(role):
    def table(is_high):
        frame = SAMPLE.assign(is_high=is_high)
        return (
            describe(frame, "is_high", **DRAW)
            if role == "column"
            else describe(frame, "x", **DRAW, **{role: "is_high"})
        )

    is_high = 1.0 * (SAMPLE["z"] > 0)
    pd.testing.assert_frame_equal(table(is_high), table(is_high.where(IS_SAMPLED)))
    assert table(is_high).iloc[2, -1] == pytest.approx(table(1.0 * (COHORT["z"] > 0)).iloc[2, -1], abs=0.12)


def test_a_proxy_narrows_each_groups_mean():
    frame = SAMPLE.assign(proxy=COHORT["z"] + np.cos(COHORT["row"]) / 3)
    weighted = describe(frame, "z", by="g", **DRAW).loc["z"].drop(columns="smd")
    learned = describe(frame, "z", by="g", enrichment="learned", auxiliary="proxy", **DRAW).loc["z"].drop(columns="smd")
    whole = describe(COHORT, "z", by="g", sampling_prob=1, formatted=False).loc["z"].drop(columns="smd")
    assert np.all(learned.loc["std_error"] < 0.85 * weighted.loc["std_error"])
    np.testing.assert_allclose(learned.loc["std_error"], whole.loc["std_error"], rtol=0.12)
    np.testing.assert_allclose(learned.loc["mean"], whole.loc["mean"], atol=0.03)


def test_it_prints_in_the_declared_order():
    frame = SAMPLE.assign(g=pd.Categorical(SAMPLE["g"], ["c", "b", "a"]))
    table = describe(frame, ["g", "z"], by="sick", strata="cell")
    assert table.index.unique("column").tolist() == ["units", "g=c", "g=b", "g=a", "z"]
    assert table.loc[("g=c", "% (SE)"), "all"].startswith(f"{100 * (frame['g'] == 'c').mean():.1f} (")
    assert table.loc[("z", "measured"), "all"] == f"{IS_SAMPLED.sum():,}"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"columns": ["zz"]}, "Did you mean 'z'"),
        ({"by": "x"}, "pd.cut"),
        ({"by": SAMPLE["g"].mask(SAMPLE["row"] == 1)}, "missing on 1 rows"),
        ({"by": SAMPLE["g"].sort_values()}, "index of by differs"),
        ({"subset": SAMPLE["sick"].sort_values()}, "index of subset differs"),
        ({"strata": None}, "sampling design is missing"),
        ({"auxiliary": "x"}, "enrichment='learned'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        describe(SAMPLE, **{"columns": ["z"]} | DRAW | arguments)


@pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
def test_the_report_has_it_without_small_cells(tmp_path):
    is_rare = IS_SAMPLED & (COHORT["row"] % 60 == 0)
    frame = SAMPLE.assign(g=SAMPLE["g"].mask(is_rare, "rare"), flag=1 * (COHORT["row"] % 70 == 0))
    table = TwoPhaseGLM("sick ~ g + z + flag", "binomial").fit(frame, strata="cell")
    effect = ParametricTwoPhaseWATE().fit(
        frame["level"], frame["sick"], phase1=frame[["g", "flag"]], phase2=frame[["z"]], strata=frame["cell"]
    )
    expected = describe(frame, "z", by="sick", strata="cell").loc[("z", "mean (SE)")]
    for model in (table, effect):
        section = model.report(tmp_path / "report.html").read_text().split("<h2>The cohort")[1].split("<h2>")[0]
        assert all(cell in section for cell in expected)
        assert section.count("g=") == 2
        assert "rare" not in section
        assert "flag" not in section


def test_constants_single_values_and_empty_columns():
    frame = SAMPLE.assign(dose=0.25 + 0.25 * SAMPLE["sick"], same=0.1, none=pd.Categorical([None] * len(SAMPLE), ["a"]))
    table = describe(frame, ["dose", "same"], by="sick", sampled="sampled", strata="cell")
    assert table.loc[("dose", "mean (SE)")].tolist()[1:] == ["0.25", "0.5", "inf"]
    assert table.loc[("same", "mean (SE)")].tolist() == ["0.1", "0.1", "0.1", "0.00"]
    with pytest.raises(ValueError, match="'none' is missing on every row"):
        describe(frame, ["x", "none"], **DRAW)
    with pytest.warns(SamplingWarning, match="Only one unit in True"):
        table = describe(frame, "x", by=frame["row"] == 1, **DRAW)
    assert table[True].loc["x"][["std_error", "sd"]].isna().all()


@pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
def test_a_rare_flag_from_a_costly_column_is_costly_in_table_1_and_in_a_model():
    is_high = 1.0 * (SAMPLE["z"] > 2.6)
    filled, blank = (SAMPLE.assign(is_high=values) for values in (is_high, is_high.where(IS_SAMPLED)))
    assert 3 < is_high.sum() < 15
    pd.testing.assert_frame_equal(describe(filled, "is_high", **DRAW), describe(blank, "is_high", **DRAW))
    model = TwoPhaseGLM("level ~ x + is_high", enrichment="learned")
    tables = [model.fit(frame, sampled="sampled", strata="cell").summary() for frame in (filled, blank)]
    np.testing.assert_allclose(*tables)


def test_a_column_that_decides_who_was_measured_is_not_ignored_silently():
    responded = np.random.default_rng(0).random(len(COHORT)) < np.where(COHORT["x"] > 0, 0.3, 0.9)
    frame = COHORT[["x", "z"]].assign(z=(COHORT["z"] + COHORT["x"]).where(responded), invited=1)
    with pytest.warns(SamplingWarning, match="Who was measured depends on 'x'"):
        describe(frame, "z", invited="invited", sampling_prob=1, random_state=0)
    with pytest.warns(SamplingWarning, match="'x' averages"):
        describe(frame, ["x", "z"], sampling_prob=0.6)


def test_a_flag_from_a_costly_column_is_costly_under_estimated_probabilities_too():
    is_high = 1.0 * (SAMPLE["z"] > 0)
    frames = (SAMPLE.assign(is_high=values) for values in (is_high, is_high.where(IS_SAMPLED)))
    options = DRAW | {"model_sampling": "auto", "random_state": 0}
    pd.testing.assert_frame_equal(*(describe(frame, ["x", "is_high"], **options) for frame in frames))
