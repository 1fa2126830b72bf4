"""A policy's value, the test that subgroups differ, and publication tables."""

import pickle

import doubleml
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from maketables import ETable
from scipy.stats import chi2
from sklearn.linear_model import LinearRegression
from support import LOGIT

from benchmarks.processes import policies
from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhaseWATE,
    ParametricTwoPhaseWATE,
    TwoPhaseGLM,
    TwoPhaseLATE,
    TwoPhaseWarning,
    TwoPhaseWATE,
    datasets,
)

COHORT = policies.cohort(0, "varying")
FRAME = COHORT.frame


def linear(**settings):
    return TwoPhaseWATE(LOGIT, LinearRegression(), random_state=0, check_learners=False, **settings)


@pytest.fixture(scope="module")
def model():
    return TwoPhaseWATE(random_state=0).fit(**COHORT.fit_args)


def numbers(table):
    return table[["estimate", "std_error"]].to_numpy()


def test_in_a_census_a_value_is_the_mean_of_the_scores():
    census = linear().fit(FRAME["y"], FRAME["a"], phase1=FRAME[["v"]], sampled=FRAME["a"] >= 0, sampling_prob=1)
    rule = FRAME["v"] > 0.3
    gain = census.scores()["score"] - 0.2
    expected = [[terms.mean(), terms.std(ddof=0) / np.sqrt(len(terms))] for terms in (rule * gain, (rule - 1) * gain)]
    table = census.policy_value(rule, cost=0.2)
    assert list(table.index) == ["nobody", "everyone"] and list(table) == list(census.summary())
    np.testing.assert_allclose(numbers(table), expected)


@pytest.mark.parametrize(
    "estimator", [TwoPhaseWATE(random_state=0), linear(enrichment="learned"), ParametricTwoPhaseWATE()]
)
def test_treating_everyone_gains_the_ate_less_the_cost(estimator):
    fitted = estimator.fit(**COHORT.fit_args)
    ((ate, se),) = numbers(fitted.wate_summary("ATE"))
    np.testing.assert_allclose(numbers(fitted.policy_value(True, cost=0.1)), [[ate - 0.1, se], [0, 0]], rtol=0.01)
    np.testing.assert_allclose(numbers(fitted.policy_value(False)), [[0, 0], [-ate, se]], rtol=0.01)


@pytest.mark.parametrize("name", ["v", "w"])
def test_a_rule_on_a_cheap_or_a_costly_column_finds_its_value(model, name):
    # On the unsampled rows, a comparison with a costly column is False.
    table = model.policy_value((FRAME[name] > 0).rename("rule"), cost=0.2)
    truth = pd.Series(COHORT.true_values(1 * (COHORT.population[name] > 0), 0.2))
    assert ((table["estimate"] - truth).abs() < 3 * table["std_error"]).all()
    assert table["estimate"].diff().iloc[1] == pytest.approx(0.2 - model.ate(), abs=0.01)


def test_refusals(model):
    with pytest.raises(ValueError, match="is the treatment that was given"):
        model.policy_value(FRAME["a"])
    with pytest.raises(ValueError, match="The rule 'v' must have two levels"):
        model.policy_value(FRAME["v"])
    with pytest.raises(ValueError, match="cost must be one number"):
        model.policy_tree(FRAME[["v"]], cost=FRAME["v"])
    arms = linear(categories=[0, 1, 2]).fit(**COHORT.fit_args | {"T": FRAME["a"] + (FRAME.index % 2)})
    with pytest.raises(NotImplementedError, match="needs two arms"):
        arms.policy_value(True)


def test_both_fronts_grow_one_tree_and_a_cost_makes_it_treat_fewer(model):
    data = DoubleMLTwoPhaseData(FRAME, "y", "a", ["v", "noise"], ["w"], "sampled", strata_cols=["stratum"])
    theirs = DoubleMLTwoPhaseWATE(data, random_state=0).fit().policy_tree(FRAME[["v"]], cost=0.3, ccp_alpha=0.0)
    ours, free = (model.policy_tree(FRAME[["v"]], cost=cost) for cost in (0.3, -0.3))
    assert isinstance(theirs, doubleml.DoubleMLPolicyTree) and "Treatment" in repr(ours) and len(theirs.summary) == 1
    assert repr(ours) in str(theirs)
    pd.testing.assert_frame_equal(ours.predict(FRAME[["v"]]), theirs.predict(FRAME[["v"]]))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(ours)).value, theirs.value)
    shares = [tree.predict(FRAME[["v"]])["pred_treatment"].mean() for tree in (ours, free)]
    assert 0 < shares[0] < shares[1]
    assert repr(model.policy_tree(FRAME[["v"]], cost=-1e6)) == "|--- class: Treatment\n"


def test_a_cost_is_the_same_as_taking_it_off_the_treated_units_outcomes():
    net = linear().fit(**COHORT.fit_args | {"Y": FRAME["y"] - 0.3 * FRAME["a"]}).policy_tree(FRAME[["v", "w"]])
    with_cost = linear().fit(**COHORT.fit_args).policy_tree(FRAME[["v", "w"]], cost=0.3)
    assert repr(with_cost) == repr(net)
    pd.testing.assert_frame_equal(with_cost.value, net.value)


def test_a_tree_of_noise_looks_good_only_to_its_own_units():
    held_out, in_sample = [], []
    for seed in range(8):
        cohort = policies.cohort(seed, "none")
        fitted = linear().fit(**cohort.fit_args)
        features = cohort.frame[["v", "noise"]]
        tree = fitted.policy_tree(features, depth=5, ccp_alpha=0.0)
        held_out.append(tree.value["z"].mean())
        in_sample.append(fitted.policy_value(tree.predict(features)["pred_treatment"])["z"].mean())
    assert abs(np.mean(held_out)) < 0.75 and np.mean(in_sample) > 2


def test_the_groups_covariance_and_their_test():
    census = linear().fit(FRAME["y"], FRAME["a"], phase1=FRAME[["v"]], sampled=FRAME["a"] >= 0, sampling_prob=1)
    third = pd.qcut(FRAME["noise"], 3, labels=False)
    groups = census.gate(third)
    ols = smf.ols("score ~ 0 + C(third)", census.scores().assign(third=third)).fit(cov_type="HC0")
    np.testing.assert_allclose(groups.cov_params(), ols.cov_params(), atol=1e-12)
    statistic = float(ols.wald_test([[1, -1, 0], [1, 0, -1]], scalar=True, use_f=False).statistic)
    np.testing.assert_allclose(groups.equality_test().loc["ATE"], [statistic, 2, chi2.sf(statistic, 2)])


def test_overlapping_groups_and_repetitions():
    fitted = linear(mc_iters=3).fit(**COHORT.fit_args)
    groups = fitted.gate(pd.DataFrame({"above": FRAME["v"] > -0.5, "below": FRAME["v"] < 0.5}))
    covariance = groups.cov_params().to_numpy()
    np.testing.assert_allclose(covariance.diagonal(), groups.se**2)
    assert covariance[0, 1] > 0.2 * groups.se.prod()
    assert groups.equality_test()["p_value"].item() < 0.001
    with pytest.raises(ValueError, match="none is made up of others"):
        fitted.gate(pd.DataFrame({"a": FRAME["v"] > 0, "b": FRAME["v"] <= 0, "all": True})).equality_test()
    with pytest.raises(ValueError, match="compares the groups of gate"):
        fitted.cate(FRAME[["v"]]).equality_test()


def test_the_groups_test_does_not_depend_on_the_order_of_the_arms():
    columns = COHORT.fit_args | {"T": FRAME["a"] + (FRAME.index % 2)}
    first, second = (
        linear(categories=arms).fit(**columns).gate(FRAME["v"] > 0).equality_test() for arms in ([0, 1, 2], [2, 0, 1])
    )
    assert first["df"].item() == 2
    pd.testing.assert_frame_equal(first, second)


def test_models_stand_beside_others_in_maketables():
    study = datasets.make_dgp1(2000, 600, random_state=0)
    frame = study.frame
    design = {"sampled": frame["sampled"], "sampling_prob": frame["q"]}
    models = [
        smf.ols("y ~ a", frame).fit(),
        TwoPhaseGLM("y ~ a + w | v1").fit(frame, **design),
        ParametricTwoPhaseWATE().fit(**study.fit_args),
        DoubleMLTwoPhaseWATE(DoubleMLTwoPhaseData(frame, **study.roles), LOGIT, LOGIT, score="ATTE").fit(),
        TwoPhaseLATE().fit(frame["y"], frame["a"], Z=(frame["a"] * (frame.index % 3 > 0)).rename("z"), **design),
    ]
    table = ETable(models, coef_fmt="b:.4f (se:.4f)").df.droplevel(0)
    shown = [
        models[1].summary().loc["a"],
        *(model.wate_summary(name).iloc[0] for model, name in zip(models[2:], ["ATE", "ATT", "LATE"], strict=True)),
    ]
    assert list(table.loc["a"])[1:] == [f"{row['estimate']:.4f} ({row['std_error']:.4f})" for row in shown]
    assert list(table.loc["Estimand"])[2:] == ["ATE", "ATT", "LATE"] and table.loc["v1"].iloc[1] == "x", table
    assert set(table.loc["Observations"]) == {"2,000"}
    assert set(table.loc["Measured in phase 2"].iloc[1:]) == {f"{frame['sampled'].sum():,}"}
    assert not hasattr(TwoPhaseWATE(), "__maketables_coef_table__")


def test_maketables_shows_the_first_stage_and_a_costly_subset():
    design = {name: COHORT.fit_args[name] for name in ("sampled", "strata")}
    frame = FRAME.assign(z=FRAME["a"] * (FRAME.index % 3 > 0))
    late = TwoPhaseLATE(random_state=0).fit(frame["y"], frame["a"], Z=frame["z"], **design)
    of_subset = TwoPhaseGLM("y ~ a").fit(frame, subset=frame["w"] > 0, **design)
    table = ETable([late, of_subset]).df.droplevel(0).replace(",", "", regex=True)
    assert float(table.loc["First-stage F"].iloc[0]) == pytest.approx(late.first_stage()["z"].item() ** 2, rel=0.01)
    assert set(table.loc["Measured in phase 2"]) == {str(design["sampled"].sum())}
    assert table.loc["Of those, in the subset"].iloc[1] == str((frame["w"] > 0).sum())


def test_a_rule_that_was_cut_from_the_outcome_is_warned_of(model):
    with pytest.warns(TwoPhaseWarning, match="rises or falls exactly with the outcome"):
        model.policy_value(FRAME["y"] > 1)


def test_a_tree_takes_new_rows_with_other_columns_and_names_what_it_cannot_take(model):
    tree = model.policy_tree(FRAME[["v"]])
    assert tree.predict(FRAME)["pred_treatment"].equals(tree.predict(FRAME[["v"]])["pred_treatment"])
    with pytest.raises(TypeError, match="Pass it as depth"):
        model.policy_tree(FRAME[["v"]], max_depth=1)
    with pytest.raises(ValueError, match="get_dummies"):
        model.policy_tree(pd.DataFrame({"side": np.where(FRAME["v"] > 0, "north", "south")}))


def offer_to_some(seed, effect_of_men, n=8000):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"female": rng.integers(2, size=n), "score": rng.normal(size=n), "a": rng.integers(2, size=n)})
    frame["y"] = np.where(frame["female"], 1.4, effect_of_men) * frame["a"] + 2 * rng.normal(size=n)
    frame.loc[rng.random(n) > 0.3, ["y", "score"]] = np.nan
    return frame, {"phase1": frame[["female"]], "propensity": 0.5, "sampling_prob": 0.3}


def test_a_rule_that_reads_a_costly_column_outside_the_model_is_read_on_the_sampled_rows():
    frame, columns = offer_to_some(0, 1.4)
    model = TwoPhaseWATE(enrichment="learned", random_state=0).fit(frame["y"], frame["a"], **columns)
    rule = (frame["female"] == 1) | (frame["score"] > 1.7)
    pd.testing.assert_frame_equal(model.policy_value(rule), model.policy_value(rule, phase=2))
    women = frame["female"] == 1
    pd.testing.assert_frame_equal(model.policy_value(women), model.policy_value(women, phase=1))


def test_a_gain_that_is_small_beside_the_noise_is_not_pruned_silently():
    frame, columns = offer_to_some(0, 0.6)
    frame = frame[frame["score"].notna()].reset_index(drop=True)
    columns = {"phase1": frame[["female"]], "propensity": 0.5, "sampling_prob": 1}
    tree = TwoPhaseWATE(random_state=0).fit(frame["y"], frame["a"], **columns).policy_tree(frame[["female"]], cost=1)
    assert tree.predict(pd.DataFrame({"female": [0, 1]}))["pred_treatment"].tolist() == [0, 1]
    twin = DoubleMLTwoPhaseWATE(DoubleMLTwoPhaseData.from_arrays(frame["y"], frame["a"], **columns), random_state=0)
    with pytest.warns(TwoPhaseWarning, match="pass ccp_alpha=0"):
        twin.fit().policy_tree(frame[["female"]], cost=1)


def test_the_indicators_of_a_costly_category_give_no_advice_where_it_was_not_measured(model):
    indicators = pd.get_dummies(pd.cut(FRAME["w"], [-9, 0, 9], labels=["low", "high"]))
    with pytest.warns(TwoPhaseWarning, match="advice is NaN"):
        advice = model.policy_tree(indicators, depth=1, cost=0.3).predict(indicators)
    assert advice["pred_treatment"].notna().equals(FRAME["sampled"].rename("pred_treatment"))
    what_if = indicators.assign(low=False, high=True)
    assert model.policy_tree(indicators, depth=1, cost=0.3).predict(what_if)["pred_treatment"].notna().all()


@pytest.mark.parametrize("rows", [FRAME.index[::-1], FRAME.index[100:200], FRAME.index[~FRAME["sampled"]]])
def test_the_filler_is_recognised_in_any_order_and_any_part_of_the_cohort(model, rows):
    indicators = pd.get_dummies(pd.cut(FRAME["w"], [-9, 0, 9], labels=["low", "high"]))
    with pytest.warns(TwoPhaseWarning, match="advice is NaN"):
        advice = model.policy_tree(indicators, depth=1, cost=0.3).predict(indicators.loc[rows])
    np.testing.assert_array_equal(advice["pred_treatment"].notna(), FRAME["sampled"][rows])


@pytest.mark.filterwarnings("error")
def test_a_cheap_feature_is_no_filler_among_rows_that_share_its_value(model):
    features = pd.DataFrame({"is_high": FRAME["v"] > 0, "costly_noise": FRAME["noise"].where(FRAME["sampled"])})
    tree = model.policy_tree(features, depth=1, cost=0.3)
    assert "is_high" in repr(tree)
    assert tree.predict(features[features["is_high"]])["pred_treatment"].notna().all()


def test_measured_rows_without_weight_do_not_disguise_a_filler():
    frame, columns = offer_to_some(0, 1.4)
    frame["y"] += 4 * frame["a"] * np.sign(frame["score"])
    is_counted = frame.index % 10 > 0
    model = TwoPhaseWATE(random_state=0).fit(frame["y"], frame["a"], **columns, survey_weight=1.0 * is_counted)
    features = pd.DataFrame({"is_high": frame["score"] > 0})
    with pytest.warns(TwoPhaseWarning, match="advice is NaN"):
        advice = model.policy_tree(features, depth=1).predict(features[is_counted])
    assert advice["pred_treatment"].notna().equals(frame["y"][is_counted].notna().rename("pred_treatment"))
