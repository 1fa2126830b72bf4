"""Sites that differ in their response, or in their chance of treatment, are allowed for or named."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import LOGIT

from doubleml_twophase import (
    ParametricTwoPhaseWATE,
    SamplingWarning,
    TwoPhaseGLM,
    TwoPhaseWarning,
    TwoPhaseWATE,
    diagnostics,
)
from doubleml_twophase._checks.randomisation import agreement_p_value
from doubleml_twophase._results.fitted import fit_of, table_of
from doubleml_twophase._weights.site_response import _calibrated_response

pytestmark = pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
INVITED = {"sampled": "returned", "invited": "invited", "sampling_prob": 0.4}


def registry(n_sites=60, rates=(0.4, 0.9), chances=(0.5, 0.5), n=6000):
    """Half of the sites have a higher outcome and a larger effect, and the second of the rates and chances."""
    rng = np.random.default_rng(0)
    site = rng.integers(n_sites, size=n)
    kind = rng.permutation(n_sites)[site] % 2
    x = rng.standard_normal(n)
    a = 1 * (rng.random(n) < np.take(chances, kind))
    invited = rng.random(n) < 0.4
    returned = invited & (rng.random(n) < np.take(rates, kind))
    y = np.where(returned, x + 2 * kind + a * (1 + 2 * kind) + rng.standard_normal(n), np.nan)
    frame = pd.DataFrame({"site": site, "x": x, "a": a, "y": y, "invited": invited, "returned": returned})
    return frame, kind


def effect(frame, model=None, **columns):
    model = model or ParametricTwoPhaseWATE(random_state=0)
    return model.fit("y", "a", data=frame, **INVITED | {"phase1": "x"} | columns)


def weights_of(frame, learner=None, **columns):
    """The frame's sampled rows, with their weights."""
    model = ParametricTwoPhaseWATE(model_sampling=learner, random_state=0)
    sample = fit_of(effect(frame, model, **columns)).sample
    return frame.iloc[sample.rows].assign(weight=sample.weight)


@pytest.mark.parametrize(("n_sites", "learner"), [(30, None), (60, LOGIT), (150, None)])
@pytest.mark.parametrize(
    ("dtype", "roles"),
    [
        ("category", ["auxiliary", "clusters"]),
        ("category", ["auxiliary"]),
        (float, ["auxiliary"]),
        (int, ["clusters"]),
        (int, ["survey_strata"]),
    ],
)
def test_the_measured_of_each_site_stand_for_its_invited(n_sites, learner, dtype, roles):
    frame, _ = registry(n_sites, rates=(0.55, 0.9))
    if dtype is float:
        frame["site"] = 10 + frame["site"] / 7
    measured = weights_of(frame.astype({"site": dtype}), learner, **dict.fromkeys(roles, "site"))
    totals = measured.groupby("site", observed=True)["weight"].sum().to_numpy()
    invited = frame.groupby("site")["invited"].sum().to_numpy()
    assert totals == pytest.approx(invited / 0.4, rel=0.03)  # The calibration to the strata comes afterwards.


def test_a_mean_is_the_cohorts_when_response_differs_between_clusters():
    frame, kind = registry()
    table = TwoPhaseGLM("y ~ 1").fit(frame, **INVITED, clusters="site").summary()
    # The respondents' own mean is 0.6 higher.
    assert table["estimate"].item() == pytest.approx(np.mean(2 * kind + (1 + 2 * kind) / 2), abs=0.15)


def test_a_margin_is_the_cohorts_when_response_differs_between_many_absorbed_sites():
    frame, kind = registry(n_sites=100)
    margins = TwoPhaseGLM("y ~ a + x | site").fit(frame, **INVITED).margins({"a": [0]})
    # Among the respondents it is 0.4 higher.
    assert margins["estimate"].item() == pytest.approx(np.mean(2 * kind), abs=0.15)


def test_where_whole_clusters_respond_or_not_the_model_says_who_stands_for_the_lost():
    frame, kind = registry(300, rates=(1, 1), n=18_000)
    responds = np.random.default_rng(1).random(300)[frame["site"]] < np.where(kind, 0.9, 0.4)
    frame = frame.assign(returned=frame["returned"] & responds, y=frame["y"].where(responds), kind=kind)
    measured = weights_of(frame, phase1=["x", "kind"], clusters="site")
    assert np.average(measured["kind"], weights=measured["weight"]) == pytest.approx(kind.mean(), abs=0.03)


def test_a_site_without_a_respondent_is_stood_for_by_the_others():
    site = np.repeat([0, 1, 2], 4)
    is_measured = np.array([1, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0, 0], dtype=bool)
    response = _calibrated_response(np.full(12, 0.5), site, np.zeros_like(site), is_measured, ~is_measured)
    # The first two sites respond at 1 and 1/2, and hold 2/3 of the invited.
    assert response == pytest.approx(np.repeat([2 / 3, 1 / 3, 0.5], 4))


@pytest.mark.parametrize(
    "analysis",
    [
        lambda frame: TwoPhaseGLM("y ~ a + x").fit(frame, **INVITED),
        lambda frame: diagnostics.describe(frame, "y", **INVITED),
    ],
)
def test_sites_that_the_call_does_not_name_are_warned_of_if_their_rates_differ(analysis):
    with pytest.warns(SamplingWarning, match="differs between the values of 'site'.*auxiliary"):
        analysis(registry()[0])
    analysis(registry(rates=(0.65, 0.65))[0])


@pytest.mark.parametrize(
    ("columns", "hint"),
    [
        ({"sampled": "invited", "invited": "returned"}, "not swapped"),
        ({"invited": None, "auxiliary": "site"}, "say who was invited"),
    ],
)
def test_slips_in_naming_the_invited_get_a_hint(columns, hint):
    with pytest.raises(ValueError, match=hint):
        TwoPhaseGLM("y ~ a + x").fit(registry()[0], **INVITED | columns)


def test_clusters_that_confound_are_named_until_they_are_adjusted_for():
    frame, _ = registry(rates=(0.65, 0.65), chances=(0.3, 0.7))
    with pytest.warns(TwoPhaseWarning, match="within clusters differs from that across them"):
        effect(frame, clusters="site")
    frame = frame.astype({"site": "category"})
    adjusted = effect(frame, TwoPhaseWATE(random_state=0), phase1=["x", "site"], clusters="site")
    assert adjusted.summary("ATE")["estimate"].item() == pytest.approx(2, abs=0.3)


def test_declared_chances_are_checked_against_numbered_sites():
    frame, _ = registry(rates=(0.65, 0.65), chances=(0.3, 0.7))
    with pytest.warns(TwoPhaseWarning) as raised:
        effect(frame, phase1=["x", "site"], propensity=0.5)
    assert any("declared chances between the levels of 'site'" in str(entry.message) for entry in raised)


def test_households_as_clusters_do_not_hide_a_few_sites():
    frame, _ = registry(n_sites=10, rates=(0.3, 0.9))
    with pytest.warns(SamplingWarning, match="differs between the values of 'site'"):
        TwoPhaseGLM("y ~ a + x").fit(frame, **INVITED, clusters=frame.index // 2)


@pytest.mark.parametrize(("n_levels", "chance"), [(12, 0.5), (40, 0.05), (365, 0.2)])
def test_the_test_of_agreement_within_levels_keeps_its_size(n_levels, chance):
    rng = np.random.default_rng(0)
    draws = [((rng.random(2000) < chance) - chance, rng.integers(n_levels, size=2000)) for _ in range(1000)]
    p_values = np.array([agreement_p_value(*draw) for draw in draws])
    assert 0.025 < np.mean(p_values < 0.05) < 0.085 and np.mean(p_values < 0.001) < 0.008


@pytest.mark.parametrize("unconfounded", [0, 1, 2])
def test_clusters_that_confound_any_two_of_three_arms_are_named(unconfounded):
    frame, _ = registry(rates=(0.65, 0.65), chances=(0.2, 0.8))
    arm = np.where(frame.index % 3 == 0, 2, frame["a"])
    with pytest.warns(TwoPhaseWarning, match="within clusters differs"):
        effect(
            frame.assign(a=(arm + unconfounded + 1) % 3), ParametricTwoPhaseWATE(categories=[0, 1, 2]), clusters="site"
        )


def test_an_unused_costly_count_that_was_filled_with_zeros_is_no_site():
    frame, _ = registry(rates=(0.65, 0.65))
    TwoPhaseGLM("y ~ a + x").fit(frame.assign(visits=np.where(frame["y"] > 4, 1 + frame.index % 9, 0)), **INVITED)


def test_columns_that_are_constant_within_fixed_effects_are_no_late_columns():
    frame, kind = registry(rates=(0.65, 0.65), chances=(0.3, 0.7))
    frame = frame.astype({"site": "category"}).assign(constant=1.0, kind=kind)
    model = effect(frame, TwoPhaseWATE(random_state=0), phase1=["x", "site"], clusters="site")
    assert model.cate(frame[["constant", "kind", "x"]]).coef == pytest.approx([1, 2, 0], abs=0.5)


def test_one_large_level_among_pairs_does_not_raise_false_alarms():
    rng = np.random.default_rng(0)
    level = np.r_[np.zeros(60, dtype=int), 1 + np.arange(600) // 2]
    p_values = np.array([agreement_p_value(rng.choice([-0.5, 0.5], len(level)), level) for _ in range(4000)])
    assert np.mean(p_values < 0.002) < 0.005


def test_units_that_a_classifier_is_sure_of_still_stand_for_their_site():
    is_measured = np.array([True, False, True, False])
    response = _calibrated_response(
        np.array([1, 0.5, 0.5, 0.5]), np.array([0, 0, 1, 1]), np.zeros(4, int), is_measured, ~is_measured
    )
    assert response[is_measured] == pytest.approx([0.5, 0.5])


def test_sites_of_three_respondents_lose_most_of_their_bias():
    frame, kind = registry(n_sites=500, rates=(0.35, 0.95))
    measured = weights_of(frame, clusters="site")
    respondents_share = kind[measured.index].mean()
    weighted_share = np.average(kind[measured.index], weights=measured["weight"])
    assert abs(weighted_share - kind.mean()) < 0.4 * abs(respondents_share - kind.mean())


def test_pairs_without_the_rare_arm_are_no_sign_of_agreement():
    residuals = np.r_[np.full(50, -0.05), np.where(np.arange(500) < 25, 0.95, -0.05)]
    assert agreement_p_value(residuals, np.r_[np.arange(50) // 2, 25 + np.arange(500)]) > 0.05


def test_neither_a_blank_nor_many_tiny_sites_stop_the_calibration():
    warnings.filterwarnings("ignore", "The absorbed levels have few sampled units")
    frame, kind = registry(n_sites=100)
    uninvited = ~frame["invited"]
    frame["site"] = frame["site"].where(frame.index != uninvited.idxmax())
    frame.loc[frame.index[-1500:], "site"] = 100 + np.arange(1500)
    sample = table_of(TwoPhaseGLM("y ~ a + x | site").fit(frame, **INVITED)).sample
    is_in_large_site = sample.rows < 4500
    share = np.average(kind[sample.rows], weights=sample.weight * is_in_large_site)
    assert share == pytest.approx(kind[:4500].mean(), abs=0.06)  # It is 0.69 among the respondents.
    assert np.average(is_in_large_site, weights=sample.weight) == pytest.approx(0.75, abs=0.03)


def losing_the_controls_of_one_site(share_kept):
    """Site 0 has a high marker. It keeps all its cases' specimens, and this share of its controls'."""
    rng, n = np.random.default_rng(0), 12_000
    site, case = rng.integers(10, size=n), rng.random(n) < 0.1
    invited = case | (rng.random(n) < 0.2)
    returned = invited & (rng.random(n) < np.where(site > 0, 0.8, np.where(case, 1, share_kept)))
    marker = 3 * (site == 0) + rng.uniform(-1, 1, n)
    frame = pd.DataFrame({"site": pd.Categorical(site), "case": 1 * case, "invited": invited, "returned": returned})
    model = TwoPhaseGLM("marker ~ case")
    design = {"sampled": "returned", "invited": "invited", "strata": "case", "auxiliary": "site"}
    return model.fit(frame.assign(marker=np.where(returned, marker, np.nan)), **design), frame


def test_a_site_that_keeps_its_cases_and_loses_its_controls():
    model, frame = losing_the_controls_of_one_site(0.15)
    by_case = (3 * (frame["site"] == 0)).groupby(frame["case"]).mean()
    assert model.params.cumsum().to_numpy() == pytest.approx(by_case.to_numpy(), abs=0.06)
    with pytest.warns(TwoPhaseWarning) as raised:
        losing_the_controls_of_one_site(0)
    assert any("For one value of 'site'" in str(entry.message) for entry in raised)


def test_table_one_warns_if_the_invited_are_passed_as_the_sampled():
    frame, _ = registry(rates=(0.65, 0.65))
    with pytest.warns(SamplingWarning, match="3.% of the sampled units have no costly column.*as invited"):
        diagnostics.describe(frame.drop(columns="returned"), "y", sampled="invited", sampling_prob=0.4)


@pytest.mark.parametrize(
    ("formula", "columns", "hint"),
    [
        ("y ~ a, absorb(site)", {}, r"Stata's absorb\(\).*after a bar"),
        ("y ~ a", {"auxiliary": "site x"}, r"go in a list, \['site', 'x'\]"),
        ("y ~ a", {"auxiliary": "i.site"}, "name 'site' itself and make it categorical"),
    ],
)
def test_sites_named_as_in_stata_get_the_spelling_that_works(formula, columns, hint):
    with pytest.raises((ValueError, KeyError), match=hint):
        TwoPhaseGLM(formula).fit(registry()[0], **INVITED | columns)


def test_an_unnamed_site_is_named_beside_a_proxy_that_only_goes_with_it():
    rng, n = np.random.default_rng(0), 12_000
    site = rng.integers(12, size=n)
    # The sites' numbers are not in the order of their levels, so no trend in the number shows it.
    level = np.array([1, -1, -1, 1, 1, -1, -1, 1, 1, -1, -1, 1])[site]
    marker = level + rng.standard_normal(n)
    invited = rng.random(n) < 0.3
    sampled = invited & (rng.random(n) < 0.7 - 0.2 * level)
    frame = pd.DataFrame({"site": site, "proxy": marker + rng.standard_normal(n), "age": rng.normal(60, 8, n)})
    frame["marker"] = np.where(sampled, marker, np.nan)
    with pytest.warns(SamplingWarning) as raised:
        diagnostics.describe(frame, ["age", "marker"], sampled=sampled, invited=invited, sampling_prob=0.3)
    said = " ".join(str(entry.message) for entry in raised)
    assert "depends on 'proxy'" in said
    assert "between the values of 'site'" in said
