"""Two-stage least squares and absorbed fixed effects, beside pyfixest, linearmodels, dummies and the whole cohort."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from cases.econometrics import MODELS, panel
from scipy.stats import chi2
from support import ROOT

from benchmarks.processes import panels
from doubleml_twophase import SamplingWarning, TwoPhaseCox, TwoPhaseGLM, TwoPhaseWarning, design

EXPECTED = pd.read_csv(ROOT / "tests" / "cases" / "econometrics_expected.csv", index_col=[0, 1])
WHOLE = panel().assign(one=1)
Q = 0.3 + 0.3 * (WHOLE["w"] > 0)
SAMPLED = np.random.default_rng(0).random(len(WHOLE)) < Q
DRAW = {"sampled": SAMPLED, "sampling_prob": Q}


@pytest.fixture(autouse=True)
def no_needless_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", TwoPhaseWarning)
        yield


def census(formula, family="gaussian", frame=WHOLE, **columns):
    return TwoPhaseGLM(formula, family).fit(frame, sampled="one", sampling_prob=1, **columns)


def costly(name):
    return WHOLE.assign(**{name: WHOLE[name].where(SAMPLED)})


@pytest.mark.parametrize("name", MODELS)
def test_a_census_equals_the_peer(name):
    formula, _, family, clusters, weights = MODELS[name]
    model = census(formula, family, clusters=clusters, survey_weight=weights)
    expected = EXPECTED.loc[name]
    assert set(model.params.index) == set(expected.index)
    np.testing.assert_allclose(model.params[expected.index], expected["estimate"], rtol=1e-8)
    np.testing.assert_allclose(model.bse[expected.index], expected["std_error"], rtol=1e-6)


def test_the_printout_counts_what_fixest_would_drop():
    printout = str(census("count ~ x + w | firm + year", "poisson", clusters="region"))
    in_empty_firms = (WHOLE.groupby("firm")["count"].transform("sum") == 0).sum()
    n_singletons = len(WHOLE) - in_empty_firms - int(EXPECTED.loc["poisson", "n"].iloc[0])
    assert f"either: {in_empty_firms} units" in printout and f"coefficients: {n_singletons} sampled" in printout
    assert "levels, nested in the clusters\nFixed effects of 'year': 6 levels\n" in printout

    missed = WHOLE["firm"].nunique() - WHOLE.loc[SAMPLED, "firm"].nunique()
    assert f"phase 2 missed {missed} more" in str(TwoPhaseGLM("y ~ x | firm").fit(costly("x"), **DRAW))


@pytest.mark.parametrize(
    ("left", "family", "offset"),
    [
        ("y ~ x + w", "gaussian", "z1"),
        ("count ~ x + w", "poisson", "log_weight"),
        ("y ~ x + [t ~ z1]", "gaussian", None),
    ],
)
def test_absorbing_equals_dummies_under_two_phases(left, family, offset):
    frame = costly("x").assign(block=WHOLE["region"] // 6, log_weight=np.log(WHOLE["weight"]))
    absorbed, dummies = (
        TwoPhaseGLM(f"{left} {rest}", family).fit(frame, offset=offset, **DRAW)
        for rest in ("| block + year", "+ C(block) + C(year)")
    )
    names = absorbed.params.index
    np.testing.assert_allclose(absorbed.params, dummies.params[names], rtol=1e-8)
    np.testing.assert_allclose(absorbed.bse, dummies.bse[names], rtol=0.01)
    first, second = (model.margins({"x": [0, 1]}, reference=0) for model in (absorbed, dummies))
    np.testing.assert_allclose(first["estimate"], second["estimate"], rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(first["std_error"], second["std_error"], rtol=0.01, atol=1e-10)


def test_the_levels_may_be_written_in_any_way():
    frame = costly("x").assign(
        name="firm " + WHOLE["firm"].astype(str), day=pd.to_datetime((WHOLE["year"] + 2000).astype(str))
    )
    expected = TwoPhaseGLM("y ~ x | firm + year").fit(frame, **DRAW).summary()
    for formula in ("y ~ x | name + day", "y ~ x | C(year) + `firm`", "y ~ 0 + x|firm^region + year"):
        pd.testing.assert_frame_equal(TwoPhaseGLM(formula).fit(frame, **DRAW).summary(), expected, rtol=1e-3)
    only_sampled = frame.assign(firm=frame["firm"].where(SAMPLED))
    pd.testing.assert_frame_equal(TwoPhaseGLM("y ~ x | firm + year").fit(only_sampled, **DRAW).summary(), expected)


@pytest.mark.parametrize(
    ("formula", "name"),
    [("y ~ x + w + [t ~ z1 + z2]", name) for name in ("t", "y", "z1")] + [("y ~ x + w + [t ~ z1] | year", "t")],
)
def test_learned_enrichment_comes_near_the_cohort(formula, name):
    proxy = WHOLE[name] + 0.2 * WHOLE[name].std() * np.random.default_rng(1).standard_normal(len(WHOLE))
    whole = census(formula).summary().loc["t"]
    weighted = TwoPhaseGLM(formula).fit(costly(name), **DRAW).summary().loc["t"]
    model = TwoPhaseGLM(formula, enrichment="learned").fit(costly(name).assign(proxy=proxy), auxiliary="proxy", **DRAW)
    learned = model.summary().loc["t"]
    assert abs(learned["estimate"] - whole["estimate"]) < 1.2 * learned["std_error"]
    assert 0.93 * whole["std_error"] < learned["std_error"] < 0.8 * weighted["std_error"]


def test_small_levels_under_sampling_on_the_outcome_are_warned_of():
    study = panels.cases_and_controls(0)
    with pytest.warns(SamplingWarning, match="few sampled units each, and the outcome or its slopes go with who"):
        model = TwoPhaseGLM("y ~ x | firm").fit(study.frame, sampled="sampled", sampling_prob="q")
    of_cohort = census("y ~ x | firm", frame=study.whole.assign(one=1)).params["x"]
    assert model.params["x"] - of_cohort > model.bse["x"]


def test_a_draw_on_the_outcome_is_warned_of_where_the_sample_cannot_tell_the_bias():
    with pytest.warns(SamplingWarning, match="go with who was sampled"):
        TwoPhaseGLM("y ~ x + v | firm").fit(panels.firms(0, driver="y").frame, sampled="sampled", sampling_prob="q")
    for study in (panels.firms(0), panels.firms(0, n_firms=40, driver="y")):
        assert not TwoPhaseGLM("y ~ x + v | firm").fit(study.frame, sampled="sampled", sampling_prob="q").warnings


def test_a_plan_from_small_levels_says_how_far_off_it_is():
    study = panels.firms(0, n_firms=2000)
    pilot = TwoPhaseGLM("y ~ x + v | firm").fit(study.frame, sampled="sampled", sampling_prob="q")
    with pytest.warns(SamplingWarning, match="Each absorbed level uses up one sampled unit") as caught:
        plan = design.Plan.from_fit(pilot, "x")
    stated = float(re.search(r"about ([\d.]+) times", str(caught[0].message))[1])
    of_cohort = census("y ~ x + v | firm", frame=study.whole.assign(one=1)).bse["x"]
    assert plan.predicted_se([1, 1]).item() / of_cohort == pytest.approx(stated, rel=0.25)


def test_an_instrument_after_the_bar_is_warned_of():
    frame = WHOLE.assign(offer=1 * (WHOLE["z1"] > 0))
    with pytest.warns(TwoPhaseWarning, match="'offer' stands after the bar.*ivreg"):
        typed = census("y ~ t | offer", frame=frame)
    assert census("y ~ t | C(offer)", frame=frame).params["t"] == typed.params["t"]


def anderson_rubin_statistic(theta, instruments, frame=WHOLE):
    table = census(f"I(y - {theta!r} * t) ~ w + {' + '.join(instruments)}", frame=frame)
    return table.wald_test(instruments)["statistic"]


def gain_for_leverage(instruments):
    """The mean over the instruments of 1 / (1 - h), with h the hat values' mean by each unit's share of a variance."""
    x = WHOLE[[*instruments, "w"]].assign(constant=1.0).to_numpy()
    coefficient_weights = np.linalg.pinv(x)
    hat_values = np.einsum("ij,ji->i", x, coefficient_weights)
    lost = [np.average(hat_values, weights=row**2) for row in coefficient_weights[: len(instruments)]]
    return np.mean(1 / (1 - np.array(lost)))


@pytest.mark.parametrize("instruments", [["z1"], ["z1", "z2"]])
def test_the_robust_set_ends_where_the_instruments_begin_to_predict_the_residual(instruments):
    model = census(f"y ~ w + [t ~ {' + '.join(instruments)}]")
    (ends,) = model.robust_confset(0.9)
    statistics = [anderson_rubin_statistic(theta, instruments) for theta in ends]
    critical_value = chi2.ppf(0.9, len(instruments))
    np.testing.assert_allclose(statistics, critical_value * gain_for_leverage(instruments), rtol=1e-7)

    first_stage = census(f"t ~ w + {' + '.join(instruments)}")
    pd.testing.assert_frame_equal(model.first_stage(), first_stage.summary().loc[instruments])
    assert f"F of 't' is {first_stage.wald_test(instruments)['statistic'] / len(instruments):,.1f}" in str(model)

    in_other_units = census(f"I(1e9 * y) ~ w + [I(t / 1e3) ~ {' + '.join(instruments)}]")
    np.testing.assert_allclose(in_other_units.robust_confset(0.9), [1e12 * np.array(ends)], rtol=1e-7)


def test_weak_and_contradicting_instruments():
    frame = WHOLE.assign(noise=np.random.default_rng(5).standard_normal(len(WHOLE)))
    with pytest.warns(SamplingWarning, match="instruments of 't' are weak.*robust_confset"):
        useless = census("y ~ [t ~ noise]", frame=frame)
    assert useless.robust_confset() == [(-np.inf, np.inf)]
    with pytest.warns(SamplingWarning, match="weak"):
        (below, above) = census("I(y + noise) ~ [t ~ noise]", frame=frame).robust_confset()
    assert below[0] == -np.inf and below[1] < above[0] and above[1] == np.inf
    with pytest.warns(TwoPhaseWarning, match="robust set is empty"):
        assert census("I(y + z2) ~ [t ~ z1 + z2]").robust_confset() == []
    # Each term has a strong first stage, but both rest on z1 alone.
    with pytest.warns(SamplingWarning, match="weak.*Find stronger"):
        census("y ~ [t + other ~ z1 + noise]", frame=frame.assign(other=frame["z1"] + frame["w"]))


@pytest.mark.parametrize(
    ("formula", "family", "error", "message"),
    [
        ("y ~ x | frim", "gaussian", ValueError, "names 'frim', which is no column.*'firm'"),
        ("y ~ x + region | firm", "gaussian", ValueError, "'region' follows from the fixed effects of 'firm'"),
        ("y ~ x | w", "gaussian", ValueError, "leave no sampled units to compare"),
        ("I(y > 0) ~ x | firm + year", "binomial", NotImplementedError, "one grouping"),
        ("y ~ x | firm | t ~ z1", "gaussian", ValueError, r"Instruments go in brackets"),
        ("y ~ x | t ~ z1", "gaussian", ValueError, r"Instruments go in brackets"),
        ("y ~ [t ~ z1] + [x ~ z2]", "gaussian", ValueError, "one pair of brackets"),
        ("y ~ [t + x ~ z1]", "gaussian", ValueError, "2 endogenous terms .* and 1 instruments"),
        ("y ~ z1 + [t ~ z1]", "gaussian", ValueError, "1 endogenous terms .* and 0 instruments"),
        ("y ~ t + [t ~ z1]", "gaussian", ValueError, "'t' is given as endogenous.*can be only one"),
        ("y ~ w + [t*w ~ z1*w]", "gaussian", ValueError, "'w' is given as endogenous.*write t . t:x"),
        ("y ~ w + (t = z1)", "gaussian", ValueError, r"Stata's \(t = z\)"),
        ("y ~ t + w | z1 + w", "gaussian", ValueError, "as in R's ivreg"),
        ("y ~ x | firm#year", "gaussian", ValueError, "join the columns with"),
        ("y ~ x | firm[w]", "gaussian", NotImplementedError, "varying slope"),
        ("y ~ w + (t ~ z1)", "gaussian", ValueError, "square brackets"),
        ("y ~ x | i.year", "gaussian", ValueError, r"For Stata's i.year, write C\(year\)"),
        ("y ~ w + t:w + [t ~ z1]", "gaussian", ValueError, "'t:w' is made from the endogenous 't'"),
        ("y ~ 0 + [t ~ C(region)] + C(year)", "gaussian", ValueError, "coded differently in the two stages"),
        ("y ~ . + [t ~ z1]", "gaussian", ValueError, "A dot cannot stand beside instruments"),
        ("y ~ [t ~ region] | firm", "gaussian", ValueError, "'region' follows from the fixed effects"),
        ("count ~ [t ~ z1]", "poisson", NotImplementedError, "Two-stage least squares is linear"),
    ],
)
def test_refusals(formula, family, error, message):
    with pytest.raises(error, match=message):
        census(formula, family)


def test_instruments_that_the_clusters_cannot_judge():
    frame = WHOLE.assign(t=WHOLE["t"] + WHOLE["region"] % 3, court=WHOLE["region"] % 25)
    with pytest.raises(ValueError, match="Each cluster has an instrument of its own"):
        census("y ~ [t ~ C(region)]", frame=frame, clusters="region").robust_confset()
    with pytest.warns(SamplingWarning, match="too few clusters for so many instruments"):
        assert "Two-stage" in str(census("y ~ [t ~ C(region)]", frame=frame, clusters="court"))


def test_a_poisson_table_recovers_from_a_step_that_overflows():
    frame = WHOLE.assign(d=1 * (WHOLE.index < 2), count=WHOLE["count"].mask(WHOLE.index < 2, 5000))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TwoPhaseWarning)
        absorbed, dummies = (census(f"count ~ d {rest}", "poisson", frame) for rest in ("| year", "+ C(year)"))
    assert absorbed.params["d"] == pytest.approx(dummies.params["d"])


def test_what_has_no_meaning_is_refused():
    model = census("y ~ w + [t ~ z1] | year")
    with pytest.raises(ValueError, match="'year' is absorbed"):
        model.margins({"year": 1})
    with pytest.raises(ValueError, match="'z1' is only an instrument"):
        model.margins({"z1": 1})
    with pytest.raises(ValueError, match="no instrument"):
        census("y ~ t").first_stage()
    with pytest.raises(ValueError, match=r"baseline_strata=\['firm'\]"):
        TwoPhaseCox("weight ~ x | firm").fit(WHOLE, event=WHOLE["y"] > 0, sampled="one", sampling_prob=1)
    with pytest.raises(ValueError, match="The fixed effect 'firm' is missing on 1 sampled rows"):
        census("y ~ x | firm", frame=WHOLE.assign(firm=WHOLE["firm"].mask(WHOLE.index == 3)))


def test_plans_reports_subsets_and_pickles(tmp_path):
    formula = "y ~ w + [t ~ z1] | firm"
    model = TwoPhaseGLM(formula).fit(costly("t"), strata=WHOLE["w"] > 0, **DRAW)
    with pytest.warns(SamplingWarning, match="Each absorbed level uses up"):
        plan = design.Plan.from_fit(model, "t")
    assert plan.predicted_se([0.3, 0.6]).item() == pytest.approx(model.bse["t"], rel=0.1)
    page = model.report(tmp_path / "report.html").read_text()
    assert "first-stage F" in page and "Fixed effects of" in page
    assert pickle.loads(pickle.dumps(model)).robust_confset() == model.robust_confset()

    is_early = WHOLE["year"] < 4
    of_subset = TwoPhaseGLM(formula).fit(costly("t"), subset=is_early, **DRAW)
    dropped = TwoPhaseGLM(formula).fit(costly("t")[is_early], **{name: draw[is_early] for name, draw in DRAW.items()})
    np.testing.assert_allclose(of_subset.summary(), dropped.summary(), rtol=0.01, atol=1e-6)


def firms(seed, n=6000, n_firms=400):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"firm": np.arange(n) % n_firms, "wave": np.arange(n) // n_firms, "x": rng.normal(size=n)})
    return frame.assign(y=frame["x"] + rng.normal(size=n), count=rng.poisson(np.exp(-frame["x"]))), rng


@pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
def test_an_outlying_term_is_no_separation():
    frame, _ = firms(0, n=600, n_firms=20)
    outlying = pd.concat([frame, frame[:1].assign(x=300, count=0)], ignore_index=True)
    slopes = [TwoPhaseGLM("count ~ x | firm", "poisson").fit(f, sampling_prob=1).params["x"] for f in (frame, outlying)]
    assert slopes[1] == pytest.approx(slopes[0])


@pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
def test_a_plan_from_a_measured_subset_is_not_warned_of():
    frame, _ = firms(0)
    model = TwoPhaseGLM("y ~ x | firm").fit(frame, sampling_prob=1, subset=frame["wave"] < 2)
    assert design.Plan.from_fit(model, "x").predicted_se(1.0).item() == pytest.approx(model.bse["x"], rel=0.05)


def test_a_draw_of_both_tails_within_small_levels_is_warned_of():
    frame, rng = firms(0)
    q = np.where(frame["y"].abs() > 2, 0.9, 0.15)
    with pytest.warns(SamplingWarning, match="absorbed levels have few sampled units"):
        TwoPhaseGLM("y ~ x | firm").fit(frame, sampled=rng.random(len(q)) < q, sampling_prob=q)


def test_small_levels_that_a_random_draw_loses_are_warned_of():
    rng = np.random.default_rng(0)
    firm = np.repeat(np.arange(1530), [2] * 1500 + [100] * 30)
    x = rng.normal(size=len(firm))
    frame = pd.DataFrame({"firm": firm, "x": x, "y": x * (firm < 1500) + rng.normal(size=len(firm))})
    with pytest.warns(SamplingWarning) as raised:
        TwoPhaseGLM("y ~ x | firm").fit(frame, sampled=rng.random(len(firm)) < 0.1, sampling_prob=0.1)
    assert any("from small levels to large ones" in str(warning.message) for warning in raised)
    whole_firms = (rng.random(1530) < 0.5)[firm]
    assert not TwoPhaseGLM("y ~ x | firm").fit(frame, sampled=whole_firms, sampling_prob=0.5, clusters="firm").warnings


def test_a_robust_set_with_many_instruments_of_few_clusters_each():
    frame, rng = firms(0, n=3000, n_firms=200)
    frame = frame.assign(district=frame["firm"] % 20, z=rng.integers(2, size=3000))
    frame = frame.assign(t=frame["z"] + frame["x"], y=frame["z"] + frame["x"] + frame["y"])
    model = TwoPhaseGLM("y ~ C(district) + [t ~ z:C(district)]").fit(frame, sampling_prob=1, clusters="firm")
    ((lower, upper),) = model.robust_confset()
    assert lower < 1 < upper < lower + 1.5


def test_small_levels_under_unequal_chances_get_the_exact_variance_on_average():
    """Given the draw, the coefficient is linear in the errors, so its variance has a closed form."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": rng.integers(2000, size=100_000), "x": rng.standard_normal(100_000)})
    frame["q"] = np.where(rng.random(len(frame)) < 0.25, 0.25, 0.05)
    frame["sampled"] = rng.random(len(frame)) < frame["q"]
    frame["y"] = np.where(frame["sampled"], rng.standard_normal(len(frame)), np.nan)
    drawn = frame[frame["sampled"]].eval("w = 1 / q").eval("wx = w * x")
    totals = drawn.groupby("firm")[["w", "wx"]].transform("sum")
    centred = drawn["x"] - totals["wx"] / totals["w"]
    exact = np.linalg.norm(drawn["w"] * centred) / np.sum(drawn["w"] * centred**2)
    model = TwoPhaseGLM("y ~ x | firm").fit(frame, sampled="sampled", sampling_prob="q")
    assert model.bse["x"] == pytest.approx(exact, rel=0.035)  # With fixest's factor alone it is 6% short.


@pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
def test_pairs_with_very_unequal_chances_get_the_exact_variance_on_average():
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2, 2000, 21))  # In each set, the first unit and one of the other twenty are measured.
    frame = pd.DataFrame({"set": np.repeat(np.arange(2000), 21), "x": x.ravel(), "y": y.ravel()})
    place = frame.index % 21
    frame = frame.assign(q=np.where(place == 0, 1, 0.05), sampled=place < 2, y=frame["y"].where(place < 2))
    model = TwoPhaseGLM("y ~ x | set").fit(frame, sampled="sampled", sampling_prob="q")
    assert model.bse["x"] == pytest.approx(np.sqrt(2) / np.linalg.norm(x[:, 0] - x[:, 1]), rel=0.08)
