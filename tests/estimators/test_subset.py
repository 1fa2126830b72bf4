"""subset=, against domain estimation written out, the same cohort measured in full, and invariances."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhaseWATE,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    TwoPhaseCox,
    TwoPhaseGLM,
    TwoPhasePLR,
    TwoPhaseWarning,
    TwoPhaseWATE,
    design,
    diagnostics,
)

pytestmark = pytest.mark.filterwarnings("error")
DESIGN = {"sampled": "sampled", "sampling_prob": "q"}


def cohort(seed=0, n=6000):
    """The effect is 2 where the costly w is positive, and 0 elsewhere. Those with a high y are sampled more often."""
    rng = np.random.default_rng(seed)
    x, w, noise = rng.normal(size=(3, n))
    t = rng.binomial(1, expit(0.4 * x + 0.4 * w))
    y = 2 * t * (w > 0) + x + w + noise
    onset, end = rng.exponential(8 / np.exp(0.7 * t * (w > 0) + 0.3 * x)), rng.uniform(3, 6, n)
    q = np.where(y > 2, 0.5, 0.15)
    sampled = rng.random(n) < q
    columns = {"x": x, "t": t, "y": y, "q": q, "sampled": sampled, "w": np.where(sampled, w, np.nan), "all_w": w}
    others = {
        "case": y > 2,
        "time": np.minimum(onset, end),
        "event": 1 * (onset < end),
        "site": rng.integers(60, size=n),
    }
    return pd.DataFrame(columns | others | {"high": np.where(sampled, w > 0, np.nan)})


def effect(model, frame, **changes):
    columns = {"phase1": frame[["x"]], "phase2": frame[["w"]], "sampled": frame["sampled"], "sampling_prob": frame["q"]}
    return model.fit(frame["y"], frame["t"], **columns | {"subset": frame["high"]} | changes)


def test_a_domain_mean_has_the_textbooks_variance():
    frame = cohort()
    model = TwoPhaseGLM("y ~ 1").fit(frame, sampled="sampled", strata="case", subset="high")
    seen = frame[frame["sampled"]]
    sizes, drawn = frame["case"].value_counts(), seen["case"].value_counts()
    weight = seen["case"].map(sizes / drawn)
    mean = np.average(seen["y"], weights=weight * seen["high"])
    z = (seen["high"] * (seen["y"] - mean) / (weight @ seen["high"])).groupby(seen["case"])
    variance = np.sum(sizes**2 * z.var() / drawn + sizes * z.mean() ** 2)
    assert model.params["Intercept"] == pytest.approx(mean, rel=1e-10)
    assert model.bse["Intercept"] == pytest.approx(np.sqrt(variance), rel=2e-3)


@pytest.mark.parametrize("clusters", [None, "site"])
@pytest.mark.parametrize("strata", [None, "case"])
def test_a_subset_is_one_half_of_a_model_with_every_interaction(strata, clusters):
    frame, columns = cohort(), DESIGN | {"strata": strata, "clusters": clusters}
    part = TwoPhaseGLM("y ~ t + x").fit(frame, **columns, subset="high")
    both = TwoPhaseGLM("y ~ (t + x) * I(1 - high)").fit(frame, **columns)
    pd.testing.assert_frame_equal(part.summary(), both.summary().loc[part.params.index], rtol=1e-7)


@pytest.mark.parametrize("enrichment", ["strata", "learned"])
@pytest.mark.parametrize(
    "front",
    [
        TwoPhaseWATE,
        TwoPhasePLR,
        ParametricTwoPhaseWATE,
        lambda **settings: TwoPhaseWATE(LogisticRegression(), LinearRegression(), **settings),
    ],
)
def test_every_front_finds_the_subgroups_effect(front, enrichment):
    found = effect(front(enrichment=enrichment, random_state=0), cohort()).ate_inference()
    assert abs(found.mean_point - 2) < 3 * found.stderr_mean < 0.4


def test_intervals_of_an_effect_cover():
    inferences = [effect(ParametricTwoPhaseWATE(), cohort(seed, 3000)).ate_inference() for seed in range(60)]
    z = np.array([one.zstat(value=2) for one in inferences])
    assert abs(z.mean()) < 3 / np.sqrt(60)
    assert 0.75 < z.std() < 1.25


def test_the_doubleml_front_agrees_with_its_twin():
    frame = cohort()
    data = DoubleMLTwoPhaseData(frame, "y", "t", ["x"], ["w"], "sampled", "q", subset_col="high")
    for enrichment in ("strata", "learned"):
        model = DoubleMLTwoPhaseWATE(data, enrichment=enrichment, random_state=0).fit()
        twin = effect(TwoPhaseWATE(enrichment=enrichment, random_state=0), frame).ate_inference()
        assert (model.coef[0], model.se[0]) == pytest.approx((twin.mean_point, twin.stderr_mean), rel=1e-6)
    model.sensitivity_analysis(cf_y=0, cf_d=0)
    assert model.sensitivity_params["se"]["lower"][0] == pytest.approx(model.se[0], rel=0.1)


def test_a_cox_table_agrees_with_the_subgroup_measured_in_full():
    frame = cohort()
    part = TwoPhaseCox("time ~ t + x").fit(frame, event="event", **DESIGN, subset="high")
    full = TwoPhaseCox("time ~ t + x").fit(frame[frame["all_w"] > 0], event="event", sampling_prob=1)
    assert np.all(np.abs(part.params - full.params) < 3 * part.bse)
    assert np.all(part.bse > full.bse)


@pytest.mark.parametrize("enrichment", ["strata", "learned"])
@pytest.mark.parametrize("spelling", [lambda f: f["w"] > 0, lambda f: ~(f["w"] <= 0), lambda f: f["all_w"] > 0])
def test_what_the_unsampled_rows_hold_does_not_matter(spelling, enrichment):
    frame, model = cohort(), TwoPhaseGLM("y ~ t + x", enrichment=enrichment)
    wanted = model.fit(frame, **DESIGN, subset="high").summary()
    pd.testing.assert_frame_equal(model.fit(frame, **DESIGN, subset=spelling(frame)).summary(), wanted)


def test_a_condition_that_is_partly_costly_is_read_on_the_sampled_rows():
    frame, model = cohort(), TwoPhaseGLM("y ~ t + x", enrichment="learned")
    typed = (frame["w"] > 1.5) | (frame["x"] > 0)
    wanted = model.fit(frame, **DESIGN, subset=typed.where(frame["sampled"])).summary()
    pd.testing.assert_frame_equal(model.fit(frame, **DESIGN, subset=typed).summary(), wanted)


def test_a_cheap_subset_keeps_learned_enrichment():
    frame, model = cohort(), TwoPhaseGLM("y ~ t + x + w", enrichment="learned")
    wanted = model.fit(frame, **DESIGN, survey_weight=1.0 * (frame["x"] > 0)).summary()
    pd.testing.assert_frame_equal(model.fit(frame, **DESIGN, subset=frame["x"] > 0).summary(), wanted)


def test_a_census_gives_the_fit_to_the_subgroups_rows():
    frame = cohort()
    found = TwoPhaseGLM("y ~ t + x").fit(frame, sampling_prob=1, subset=frame["all_w"] > 0)
    wanted = smf.ols("y ~ t + x", frame[frame["all_w"] > 0]).fit(cov_type="HC0")
    np.testing.assert_allclose(found.params, wanted.params, rtol=1e-8)
    np.testing.assert_allclose(found.bse, wanted.bse, rtol=1e-3)


def test_a_site_that_could_not_be_sampled_may_be_left_out():
    frame = cohort()
    is_open = frame["site"] >= 10
    frame.loc[~is_open, ["sampled", "q", "w"]] = [False, 0.0, np.nan]
    found = TwoPhaseGLM("y ~ t + w").fit(frame, **DESIGN, subset=is_open)
    np.testing.assert_allclose(found.params, TwoPhaseGLM("y ~ t + w").fit(frame[is_open], **DESIGN).params)


def test_units_outside_may_hold_anything():
    frame = cohort()
    wanted = effect(ParametricTwoPhaseWATE(), frame).ate()
    is_outside = frame["all_w"] <= 0
    spoilt = frame.assign(y=frame["y"].where(frame["high"] == 1), t=frame["t"].mask(is_outside, 2))
    assert effect(ParametricTwoPhaseWATE(), spoilt).ate() == pytest.approx(wanted, abs=0.05)
    level = pd.Categorical(np.where(is_outside, "none", np.where(frame["x"] > 0, "b", "a")), ["none", "a", "b"])
    table = TwoPhaseGLM("np.log(w) ~ level").fit(frame.assign(level=level), **DESIGN, subset="high")
    assert list(table.params.index) == ["Intercept", "level[T.b]"]


def test_means_in_a_formula_are_the_subgroups():
    frame = cohort()
    model = TwoPhaseGLM("y ~ center(x) + center(w)").fit(frame, **DESIGN, subset="high")
    mean = TwoPhaseGLM("y ~ 1").fit(frame, **DESIGN, subset="high").params["Intercept"]
    assert model.params["Intercept"] == pytest.approx(mean, abs=2e-3)
    assert model.margins({})["estimate"].item() == pytest.approx(mean)


@pytest.mark.parametrize("has_design", [True, False])
def test_estimated_probabilities_use_the_cheap_outcome(has_design):
    frame = cohort()
    columns = {"invited": np.ones(len(frame)), "sampling_prob": 1} if has_design else {}
    model = TwoPhaseGLM("y ~ 1", model_sampling="auto", random_state=0)
    model.fit(frame, sampled="sampled", **columns, subset="high")
    assert abs(model.params.item() - frame["y"][frame["all_w"] > 0].mean()) < 3 * model.bse.item() < 0.25


def test_the_results_describe_the_design_and_the_subset(tmp_path):
    frame = cohort()
    model = pickle.loads(pickle.dumps(effect(TwoPhaseWATE(random_state=0), frame, strata=frame["case"])))
    assert f"{frame['sampled'].sum():,} of 6,000 units in phase 2" in str(model)
    assert f"given by 'high'. It is read on the sampled rows, and has {frame['high'].sum():.0f}" in str(model)
    assert diagnostics.strata(model)["m"].sum() == frame["sampled"].sum()
    assert diagnostics.effective_sizes(model)["n"].sum() == pytest.approx(3000, rel=0.1)
    assert set(diagnostics.influential_units(model)["q"]) <= {0.15, 0.5}
    assert "subset" in model.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert np.abs(model.gate(frame["x"] > 0).summary["coef"] - 2).max() < 0.5


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f: TwoPhaseGLM("y ~ t").fit(f, **DESIGN, subset="w > 0"), r"subset=data.eval\('w > 0'\)"),
        (lambda f: TwoPhaseGLM("y ~ t").fit(f, **DESIGN, subset="site"), "The subset 'site' must have two levels"),
        (lambda f: TwoPhaseGLM("y ~ t").fit(f, **DESIGN, subset=f["w"] > 9), "No sampled unit is in the subset 'w'"),
        (lambda f: TwoPhaseGLM("y ~ t").fit(f, **DESIGN, subset=f["high"].where(f["t"] == 1)), "missing on"),
        (lambda f: TwoPhaseGLM("y ~ t").fit(f, subset="case"), "The sampling design is missing"),
        (lambda f: effect(ParametricTwoPhaseWATE(jackknife_groups=10), f), "The jackknife needs"),
        (lambda f: design.Plan.from_fit(effect(ParametricTwoPhaseWATE(), f)), "A plan"),
        (lambda f: design.variance_split(effect(ParametricTwoPhaseWATE(), f)), "A split of the variance"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call(cohort())


def test_dropping_rows_is_answered_with_subset():
    rows = cohort().query("w > 0")
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        TwoPhaseGLM("y ~ 1").fit(rows, sampled="sampled", strata="case")
    assert "subset=" in str(raised[0].message)


def test_a_draw_within_the_subset_needs_it_for_everyone():
    frame = cohort()
    frame = frame.assign(sampled=frame["sampled"] & (frame["x"] > 0), inside=1.0 * (frame["x"] > 0))
    found = TwoPhaseGLM("y ~ 1").fit(frame, **DESIGN, subset="inside")
    assert abs(found.params.item() - frame["y"][frame["x"] > 0].mean()) < 3 * found.bse.item()
    frame.loc[frame["sampled"].idxmin(), "inside"] = np.nan
    with pytest.raises(ValueError, match="missing on 1 unsampled rows"):
        TwoPhaseGLM("y ~ 1").fit(frame, **DESIGN, subset="inside")


def test_a_stratum_without_events_is_still_warned_of():
    row = np.arange(1000)
    frame = pd.DataFrame({"s": row < 100, "y": np.where(row < 130, row < 20, np.nan)})
    with pytest.warns(SamplingWarning, match="next to no events"):
        TwoPhaseGLM("y ~ 1").fit(frame, strata="s", subset=np.where(row < 130, row != 50, np.nan))


def test_units_without_a_chance_are_still_warned_of():
    frame = cohort()
    sampled = np.random.default_rng(1).random(len(frame)) < expit(3 * frame["x"] - 1)
    frame = frame.assign(w=frame["all_w"].where(sampled), weight=1 + frame["t"])
    with pytest.warns(TwoPhaseWarning) as raised:
        TwoPhaseGLM("y ~ x + w", model_sampling="auto").fit(frame, survey_weight="weight", subset=frame["w"] > -1)
    assert any("almost no estimated chance" in str(warning.message) for warning in raised)


def test_an_outcome_may_have_another_label_outside():
    frame = cohort()
    answer = np.where(frame["all_w"] <= 0, "not asked", np.where(frame["y"] > 1, "yes", "no"))
    typed = TwoPhaseGLM("answer ~ t", "binomial").fit(frame.assign(answer=answer), **DESIGN, subset="high")
    coded = TwoPhaseGLM("I(y > 1) ~ t", "binomial").fit(frame, **DESIGN, subset="high")
    pd.testing.assert_frame_equal(typed.summary(), coded.summary())


def test_a_level_that_only_unsampled_members_have_is_named():
    frame = cohort().assign(female=lambda f: f["site"] % 2 == 0, region=lambda f: np.where(f["x"] > 0, "b", "c"))
    frame.loc[~(frame["sampled"] & frame["female"]) & (frame["site"] < 2), "region"] = "a"
    with pytest.warns(SamplingWarning, match="level 'a' of 'region'"):
        TwoPhaseGLM("y ~ region").fit(frame, **DESIGN, subset="female")


def test_rows_outside_a_cheap_subset_are_not_judged_for_wild_values():
    frame = cohort().assign(girl=lambda f: f["site"] % 2 == 0, proxy=lambda f: f["all_w"] + f["x"])
    frame.loc[(frame["girl"] & ~frame["sampled"]).idxmax(), "proxy"] = 4.0
    model = TwoPhaseGLM("y ~ w", enrichment="learned").fit(frame, **DESIGN, auxiliary=["proxy", "girl"], subset="girl")
    assert not model.warnings


def test_a_filler_in_a_costly_subset_is_not_taken_for_the_outcome():
    frame = cohort().assign(is_high=lambda frame: frame["w"] > 0)
    frame["y"] = frame["y"].where(frame["sampled"])
    model = TwoPhaseGLM("y ~ t + x", model_sampling="auto", random_state=0)
    design = {"sampled": "sampled", "auxiliary": ["case"]}
    with_blanks = model.fit(frame, **design, subset="high").params
    pd.testing.assert_series_equal(model.fit(frame, **design, subset="is_high").params, with_blanks)
