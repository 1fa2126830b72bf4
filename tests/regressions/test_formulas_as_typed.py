"""A table does what its formula says: for the cohort, on both sides, and under the names that people use."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy.stats import zscore

from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseCox, TwoPhaseGLM, TwoPhaseWarning

pytestmark = pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")


def study():
    """Each unit with a high outcome is measured, and a quarter of the others. Those stand four times in the cohort.

    So the weighted phase 2 is the cohort exactly, and its table is the cohort's own.
    """
    rng = np.random.default_rng(0)
    marker, noise = rng.standard_normal((2, 500))
    units = pd.DataFrame({"marker": marker, "age": rng.uniform(30, 80, 500), "stage": rng.integers(1, 4, 500)})
    units["y"] = 10 + np.maximum(marker, 0) + units["age"] / 50 + noise / 2
    units["q"] = np.where(units["y"] > 11.8, 1, 0.25)
    cohort = units.loc[units.index.repeat(1 / units["q"])]
    return cohort.assign(sampled=~cohort.index.duplicated()).reset_index(drop=True)


COHORT = study()
FRAME = COHORT.assign(marker=COHORT["marker"].where(COHORT["sampled"]))
DESIGN = {"sampled": "sampled", "sampling_prob": "q"}


def table(formula, frame=FRAME, enrichment="strata", **columns):
    return TwoPhaseGLM(formula, enrichment=enrichment).fit(frame, **DESIGN | columns)


def in_full(formula):
    return smf.ols(formula, COHORT).fit().params.to_numpy()


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("y ~ age + age^2", r"I\(age \^ 2\)"),
        ("y ~ marker + age**3", r"I\(age \^ 3\)"),
        ("y ~ age * age", r"I\(age \* age\)"),
        ("y ~ marker:age:age", r"I\(\(marker \* age\) \* age\)"),
        ("y ~ age - stage", r"I\(age - stage\)"),
        ("y - age ~ marker", r"I\(y - age\)"),
        ("y / 10 ~ marker", r"I\(y / 10\)"),
    ],
)
def test_an_operator_that_would_do_nothing_is_refused_with_the_spelling_that_works(formula, spelling):
    with pytest.raises(ValueError, match=spelling):
        table(formula)


def test_so_it_is_in_a_working_model():
    model = ParametricTwoPhaseWATE(outcome_terms="age + age^2")
    with pytest.raises(ValueError, match=r"outcome_terms.*I\(age \^ 2\)"):
        model.fit(COHORT["y"], COHORT["stage"] == 1, phase1=COHORT[["age"]], sampling_prob=1)


@pytest.mark.parametrize("right", ["(age + marker)**2", "age * marker - age:marker", "0 + age - 1", "age + age"])
def test_operators_that_cross_and_remove_terms_stay(right):
    np.testing.assert_allclose(table(f"y ~ {right}").params, in_full(f"y ~ {right}"))


def hinge(x):
    return np.maximum(x - x.median(), 0)


def own_standardisation(x):
    return (x - x.mean()) / x.std()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ age * center(marker)",
        "y ~ I(marker - marker.mean())",
        "y ~ I(1 * (marker > marker.median()))",
        "y ~ I(marker / np.ptp(np.quantile(marker, [0.25, 0.75])))",
        "y ~ pd.qcut(marker, 4)",
        "y ~ C(pd.qcut(marker, 3, labels=False))",
        "y ~ marker.rank()",
        "y ~ zscore(marker)",
        "y ~ own_standardisation(marker)",
        "y ~ hinge(np.floor(marker))",
        "y ~ I(1 * (marker > marker[stage == 1].median()))",
        "y ~ bs(marker, df=5)",
        "y ~ center(age):center(marker)",
        "center(marker) ~ age",
        "I(1 * (marker > marker.quantile(0.7))) ~ age",
        "zscore(y) ~ marker",
    ],
)
def test_means_quantiles_ranks_and_knots_are_the_cohorts(formula):
    assert callable(zscore)  # The formulas look it up here.
    np.testing.assert_allclose(table(formula).params, in_full(formula), rtol=1e-7, atol=1e-9)


def test_a_cheap_column_is_summarised_over_all_of_phase_1():
    frame = FRAME.assign(age=FRAME["age"] + np.random.default_rng(1).normal(0, 3, len(FRAME)))
    by_hand = frame.assign(scaled=(frame["age"] - frame["age"].mean()) / frame["age"].std())
    np.testing.assert_allclose(table("y ~ scale(age)", frame).params, table("y ~ scaled", by_hand).params)
    with pytest.warns(TwoPhaseWarning, match="outside the sampled values"):
        ends = table("y ~ bs(age, df=4)", frame).margins({"age": frame["age"].agg(["min", "max"])})
    assert ends["estimate"].between(10, 13).all()


def test_a_term_that_is_fixed_at_the_cohort_serves_margins_learned_weights_and_pickles():
    model = pickle.loads(pickle.dumps(table("y ~ age + I(marker - marker.mean())")))
    pd.testing.assert_frame_equal(model.margins({"marker": 1}), table("y ~ age + marker").margins({"marker": 1}))
    cuts = [-np.inf, *COHORT["marker"].quantile([1 / 3, 2 / 3]), np.inf]
    found = table("y ~ age + pd.qcut(marker, 3)", enrichment="learned")
    wanted = table("y ~ age + pd.cut(marker, cuts)", enrichment="learned")
    assert len(cuts) == 4
    np.testing.assert_allclose((found.params.array - wanted.params) / wanted.bse, 0, atol=0.1)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(marker.groupby(stage).transform('mean'))",
        "y ~ pd.qcut(marker.rank(method='first'), 4, labels=False)",
        "y ~ I(1 * (marker.rank(method='first') > 0.9 * len(marker)))",
        "y ~ I(1 * (np.floor(marker) > np.median(np.floor(marker).tolist())))",
        "I(marker - marker.groupby(stage).transform('mean')) ~ age",
    ],
)
def test_what_cannot_be_weighted_is_named_and_is_that_of_the_sampled_rows(formula):
    rows = FRAME[FRAME["sampled"]]
    with pytest.warns(TwoPhaseWarning, match="marker.*without weights"):
        np.testing.assert_allclose(table(formula).params, smf.wls(formula, rows, weights=1 / rows["q"]).fit().params)
    np.testing.assert_allclose(TwoPhaseGLM(formula).fit(COHORT, sampling_prob=1).params, in_full(formula), atol=1e-9)


@pytest.mark.parametrize("left", ["center(y)", "np.log(np.exp(y))", "I(`y.1` + 0)"])
def test_a_dot_leaves_out_the_columns_of_a_transformed_outcome(left):
    frame = FRAME.rename(columns={"y": "y.1"} if "y.1" in left else {})
    np.testing.assert_allclose(table(f"{left} ~ .", frame).params[1:], in_full("y ~ marker + age + stage")[1:])


def test_a_dot_says_that_it_leaves_out_a_stratifier():
    with pytest.warns(TwoPhaseWarning, match="leaves out 'stage'.*'- stage'"):
        table("y ~ .", strata="stage")
    assert "stage" not in table("y ~ . - stage", strata="stage").params


def test_a_transformed_outcome_gets_the_checks_of_its_columns():
    with pytest.raises(ValueError, match="'y' stands on both sides"):
        table("log(y) ~ y + age")
    assert table("I(y - age) ~ age").params["age"] == pytest.approx(in_full("y ~ age")[1] - 1)
    with pytest.warns(TwoPhaseWarning) as caught:
        table("log(y) ~ marker", FRAME.assign(y=FRAME["y"].round(1).mask(FRAME.index % 30 == 0, 999)))
    assert any("'y'" in str(one.message) and "999" in str(one.message) for one in caught)


def test_rows_that_do_not_count_may_hold_what_the_outcome_cannot_take():
    placeholders = FRAME.assign(y=FRAME["y"].where(FRAME["sampled"], 0))
    np.testing.assert_allclose(table("log(y) ~ age", placeholders, outcome_phase=2).params, in_full("np.log(y) ~ age"))
    for columns in ({}, {"sampled": None, "outcome_phase": 2}):
        with pytest.raises(ValueError, match=r"'log\(y\)' is NaN or infinite"):
            table("log(y) ~ age", placeholders, **columns)
    is_user = FRAME["stage"] < 3
    users = FRAME.assign(y=FRAME["y"] * is_user, stage=FRAME["stage"].astype("category"))
    wanted = smf.ols("np.log(y) ~ C(stage)", COHORT[is_user]).fit().params
    np.testing.assert_allclose(table("log(y) ~ stage", users, survey_weight=1.0 * is_user).params, wanted)


def test_a_difference_of_dates_is_a_time():
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME["age"].round(), "D")
    days = (30 * FRAME["y"]).round() - 250
    frame = FRAME.assign(start=start, end=start + pd.to_timedelta(days, "D"), days=days, died=FRAME["stage"] > 1)
    found, wanted = (
        TwoPhaseCox(f"{left} ~ marker").fit(frame, event="died", **DESIGN).params for left in ("I(end - start)", "days")
    )
    np.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("sqrt(age)", "np.sqrt(age)"),
        ("factor(stage)", "C(stage)"),
        ("ifelse(age > 50, 'old', 'mid')", "I(1 * (age > 50))"),
        ("I(marker / IQR(marker))", "I(marker / np.ptp(np.quantile(marker, [0.25, 0.75])))"),
        ("I((marker - mean(marker)) / sd(marker))", "own_standardisation(marker)"),
    ],
)
def test_functions_as_in_r(typed, meant):
    np.testing.assert_allclose(table(f"y ~ {typed}").params, in_full(f"y ~ {meant}"))


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ("y ~ log(agee)", "Did you mean 'age'"),
        ("log(yy) ~ age", "Did you mean 'y'"),
        ("y ~ ns(age, 3)", r"cr\(x, df"),
        ("y ~ as.factor(stage)", r"write C\(x\)"),
        ("y ~ age.clip(0).round()", r"inside I\(\)"),
        ("y ~ C(marker)", "cannot be read as levels"),
        ("y ~ (age > 50)", r"inside I\(\)"),
        ("y ~ age stage", "Missing operator"),
    ],
)
def test_errors_are_plain_and_suggest_a_way(formula, said):
    with pytest.raises(ValueError, match=said) as caught:
        table(formula)
    assert str(caught.value).isascii() and "\x1b" not in str(caught.value)


def test_terms_and_coefficients_go_by_any_of_their_spellings():
    frame = FRAME.assign(stage=FRAME["stage"].where(FRAME["sampled"]))
    model = table("y ~ C(stage) * marker + age + I(age^2)", frame)
    for typed, exact in [("stage", "C(stage)"), ("marker:stage", "C(stage):marker"), ("I(age^2)", "I(age ** 2)")]:
        pd.testing.assert_series_equal(model.wald_test(typed), model.wald_test(exact))
    assert model.wald_test("stage")["df"] == 2 and model.wald_test("age")["df"] == 1
    assert model.contrast({"C(stage)[T.3]": 1})["estimate"].item() == pytest.approx(model.params.iloc[2])


def test_an_enums_first_level_is_the_reference():
    levels = ["none", "low", "high"]
    dose = pl.Series([levels[stage - 1] for stage in FRAME["stage"]], dtype=pl.Enum(levels))
    frame = pl.DataFrame(FRAME.to_dict("list")).with_columns(dose=dose)
    np.testing.assert_allclose(table("y ~ dose", frame).params, in_full("y ~ C(stage)"))


def test_digits_as_text_are_said_to_get_one_slope():
    frame = FRAME.assign(stage=FRAME["stage"].astype(str))
    with pytest.warns(TwoPhaseWarning, match=r"C\(stage\)"):
        table("y ~ stage", frame)
    np.testing.assert_allclose(table("y ~ C(stage)", frame).params, in_full("y ~ C(stage)"))


def test_a_term_may_be_called_offset():
    found = table("y ~ offset", FRAME.rename(columns={"marker": "offset"}), offset=FRAME["age"] / 50).params
    np.testing.assert_allclose(found, in_full("I(y - age / 50) ~ marker"))


def test_splines_may_be_crossed():
    surface = "cr(age, df=3){}cr(marker, df=3) + stage"
    crossed, product = (table("y ~ " + surface.format(operator)).params["stage"] for operator in "*:")
    assert crossed == pytest.approx(product)


def test_a_cheap_column_completes_the_probabilities_that_it_fixes():
    frame = FRAME.assign(is_high=1 * (FRAME["q"] == 1), q=FRAME["q"].where(FRAME["sampled"], 0))
    wanted = smf.ols("marker ~ is_high", COHORT.assign(is_high=frame["is_high"])).fit().params
    np.testing.assert_allclose(table("marker ~ is_high", frame).params, wanted)


def test_a_stray_blank_is_named_where_it_costs_precision():
    frame = FRAME.assign(age=FRAME["age"].mask(FRAME.index == FRAME["sampled"].idxmin()))
    table("y ~ age + marker", frame)
    with pytest.warns(TwoPhaseWarning, match="'age' is blank on some unsampled rows"):
        table("y ~ age + marker", frame, "learned")


@pytest.mark.parametrize("function", ["C", "factor"])
def test_a_level_that_is_left_out_of_the_list_is_not_pooled_with_the_reference(function):
    with pytest.raises(ValueError, match="leave out 2"):
        table(f"y ~ {function}(stage, levels=[3, 1])")
    found = table(f"y ~ {function}(stage, levels=[3, 1])", subset=FRAME["stage"] != 2).params
    means = COHORT.groupby("stage")["y"].mean()
    np.testing.assert_allclose(found, [means[3], means[1] - means[3]])


def test_a_working_model_pools_no_level_either():
    model = ParametricTwoPhaseWATE(outcome_terms="C(stage, levels=[3, 1]) + marker")
    design = {role: FRAME[name] for role, name in DESIGN.items()}
    with pytest.raises(ValueError, match="leave out 2"):
        model.fit(FRAME["y"], FRAME["age"] > 55, phase1=FRAME[["stage"]], phase2=FRAME[["marker"]], **design)


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("y ~ I(marker > 0 & age > 60)", "in brackets"),
        ("y ~ C(stage, ref=2)", "levels="),
        ("y ~ age + (1|stage)", "C(g)"),
        ("y ~ pd.Categorical(stage, [3, 2, 1])", "levels="),
    ],
)
def test_other_packages_ways_to_write_groups_get_our_spelling(formula, hint):
    with pytest.raises(ValueError, match=re.escape(hint)):
        table(formula)


def test_a_large_whole_threshold_is_not_rounded_to_its_neighbour():
    dated = COHORT.assign(date=20200312 + 2 * COHORT["stage"])
    model = table("y ~ I(date > 20200315)", dated)
    np.testing.assert_allclose(model.params, in_full("y ~ I(stage > 1)"))


def test_margins_may_set_everyone_to_the_label_that_a_term_does_not_name():
    frame = FRAME.assign(smoker=1 * (FRAME["stage"] == 1))
    by_label = table("y ~ I(smoker == 'yes')", frame).margins({"smoker": [0, 1]})
    pd.testing.assert_frame_equal(by_label, table("y ~ smoker", frame).margins({"smoker": [0, 1]}))
