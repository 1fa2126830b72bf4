"""Predictions, absolute risks and the checks of a Cox model, beside R, statsmodels and closed forms."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases.cohort_paper import COHORT, SAMPLE, assert_as_in_r, split
from lifelines import AalenJohansenFitter

from doubleml_twophase import OverlapWarning, SamplingWarning, TwoPhaseCox, TwoPhaseGLM, TwoPhaseWarning, diagnostics
from doubleml_twophase._regression.risks import aalen_johansen
from doubleml_twophase._results.fitted import table_of

pytestmark = pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
PROFILES = pd.DataFrame({"x": [-1, 1], "z": [0, 0.5], "g": ["a", "c"]}, ["low", "high"])
TIES = pytest.mark.parametrize("ties", ["efron", "breslow"])


def stratified(ties="efron", frame=COHORT, **columns):
    columns = {"event": "event", "sampling_prob": 1, "baseline_strata": "g"} | columns
    return TwoPhaseCox("exit ~ x + z", ties=ties).fit(frame, **columns)


def competing(ties="breslow", frame=COHORT, **columns):
    return stratified(ties, frame, event="ending", event_level=1, **columns)


@TIES
def test_residuals_and_baseline_are_those_of_r(ties):
    model = stratified(ties, entry="entry")
    for kind in ("martingale", "dfbeta"):
        assert_as_in_r(model.residuals(kind)[::50], f"{ties} {kind}")
    assert_as_in_r(model.residuals("schoenfeld").groupby("time").sum()[:10], f"{ties} schoenfeld")
    assert_as_in_r(model.baseline_hazard().xs(15, level="time"), f"{ties} baseline")


@TIES
@pytest.mark.parametrize("start", [0, 5])
def test_risks_are_those_of_survfit(ties, start):
    risks = stratified(ties, entry="entry").predict(PROFILES, horizon=[10, 20], start=start)
    assert risks.index.tolist() == [("low", 10), ("low", 20), ("high", 10), ("high", 20)]
    assert_as_in_r(risks["estimate"], f"{ties} risks from {start}")


@TIES
@pytest.mark.filterwarnings("ignore:Many events are tied")
def test_incidence_is_that_of_risk_regression(ties):
    model = competing(ties)
    assert_as_in_r(model.predict(PROFILES, horizon=[10, 20])["estimate"], f"{ties} incidence")
    assert_as_in_r(model.margins({}, horizon=20)["estimate"], f"{ties} mean incidence")


def test_incidence_under_a_term_without_effect_is_aalen_and_johansens():
    untied = COHORT.assign(exit=COHORT["exit"] + COHORT["row"] / 1e4)
    twins = pd.concat([untied.assign(x=0), untied.assign(x=1)], ignore_index=True)
    model = TwoPhaseCox("exit ~ x", ties="breslow").fit(twins, event="ending", event_level=1, sampling_prob=1)
    later = untied[untied["exit"] > 5]
    curve = AalenJohansenFitter(calculate_variance=False).fit(later["exit"], later["ending"], 1).cumulative_density_
    assert model.predict({"x": 0}, horizon=20, start=5)["estimate"].item() == pytest.approx(
        curve[:20.0].iloc[-1].item()
    )


def test_slopes_of_the_incidence_also_where_hazards_exceed_one():
    hazards = np.random.default_rng(0).uniform(0, 0.3, (2, 2, 5))
    hazards[:, 1, 3] = 0.9, 0.7
    risk, slopes = aalen_johansen(hazards)
    assert risk[1] + aalen_johansen(hazards[::-1])[0][1] == pytest.approx(1)
    for cause, unit, time in np.ndindex(hazards.shape):
        moved = hazards.copy()
        moved[cause, unit, time] += 1e-7
        assert (aalen_johansen(moved)[0] - risk)[unit] / 1e-7 == pytest.approx(slopes[cause, unit, time], abs=1e-5)


@pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
def test_variance_of_the_incidence_is_the_sum_of_squared_derivatives_in_the_weights(monkeypatch):
    monkeypatch.setattr("doubleml_twophase._scores.leverage._NEGLIGIBLE_LEVERAGE", 1.0)
    frame = COHORT[:90].assign(ending=COHORT["ending"].clip(None, 2))

    def risks(weight):
        model = TwoPhaseCox("exit ~ z").fit(frame, event="ending", event_level=1, survey_weight=weight)
        return pd.concat([model.predict(PROFILES, horizon=25, start=3), model.margins({}, horizon=25)])

    at_ones = risks(np.ones(90))
    slopes = np.array([(risks(1 + 1e-5 * unit) - at_ones)["estimate"] / 1e-5 for unit in np.eye(90)])
    np.testing.assert_allclose(at_ones["std_error"], np.linalg.norm(slopes, axis=0), rtol=0.007)


@pytest.mark.parametrize("enrichment", ["strata", "learned"])
def test_a_profile_is_the_margin_with_every_column_set(enrichment):
    model = TwoPhaseCox("exit ~ x + z + g", ties="breslow", enrichment=enrichment)
    model.fit(SAMPLE, event="ending", event_level=1, strata="cell")
    margins = model.margins({"x": 1, "z": [0, 0.5], "g": "c"}, reference={"z": 0}, horizon=[10, 20], start=2)
    np.testing.assert_allclose(margins.loc["mean"][2:], model.predict(PROFILES[1:], horizon=[10, 20], start=2))
    by_horizon = margins.loc["mean", "estimate"].to_numpy().reshape(2, 2)
    np.testing.assert_allclose(margins.loc["difference", "estimate"][2:], by_horizon[1] - by_horizon[0])


@pytest.mark.parametrize(("outcome", "family"), [("level", "Gaussian"), ("sick", "Binomial"), ("visits", "Poisson")])
def test_means_are_those_of_statsmodels(outcome, family):
    formula, frame = f"{outcome} ~ x * z + g", COHORT.assign(time=np.log(COHORT["years"]))
    theirs = smf.glm(formula, frame, family=getattr(sm.families, family)(), offset=frame["time"]).fit(cov_type="HC0")
    model = TwoPhaseGLM(formula, family.lower()).fit(frame, sampling_prob=1, offset="time")
    expected = theirs.get_prediction(frame[:5], offset=frame["time"][:5]).summary_frame()
    found = model.predict(frame[:5])[["estimate", "std_error", "ci_lower", "ci_upper"]]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "times", "message"),
    [
        (PROFILES, {}, "Give that as horizon"),
        (PROFILES, {"horizon": 5, "start": 10}, "not after start=10"),
        (PROFILES, {"horizon": [10, 99]}, "past the follow-up"),
        (PROFILES.drop(columns="g"), {"horizon": 10}, "data lacks 'g'"),
        (PROFILES.assign(g="d"), {"horizon": 10}, "'g' cannot be set to 'd'"),
        (SAMPLE, {"horizon": 10}, r"'z' is missing on \d+ rows of data"),
    ],
)
def test_refusals(data, times, message):
    with pytest.raises(ValueError, match=message):
        stratified().predict(data, **times)


def test_doubtful_risks_are_warned_of():
    with pytest.warns(OverlapWarning, match="x=9.0 lies outside"):
        stratified().predict(PROFILES.assign(x=9), horizon=10)
    by_age = stratified(frame=COHORT.assign(entry=COHORT["entry"] + 40, exit=COHORT["exit"] + 40), entry="entry")
    for start in (0, 20):
        with pytest.warns(SamplingWarning, match=f"start={start} lies before the first entry"):
            by_age.predict(PROFILES, start=start, horizon=60)
    with pytest.warns(TwoPhaseWarning, match="ties='breslow'"):
        competing("efron", COHORT.assign(exit=np.ceil(COHORT["exit"] / 8)), baseline_strata=None).predict(
            PROFILES, horizon=3
        )
    spared = COHORT.assign(ending=COHORT["ending"].mask((COHORT["ending"] == 3) & (COHORT["g"] == "a"), 0))
    model = TwoPhaseCox("exit ~ g", ties="breslow").fit(spared, event="ending", event_level=1, sampling_prob=1)
    with pytest.warns(SamplingWarning, match="competing event 3 has too few"):
        assert model.predict(PROFILES, horizon=20)["std_error"].between(0.005, 0.05).all()


def test_the_test_of_proportional_hazards_is_the_score_test_of_a_product_with_time():
    model = TwoPhaseCox("exit ~ z", ties="breslow").fit(COHORT, event="event", sampling_prob=1)
    times, counts = np.unique(COHORT.query("event == 1")["exit"], return_counts=True)
    rank = (np.cumsum(counts) - counts / 2) / counts.sum()
    z, exit_ = COHORT[["z", "exit"]].to_numpy().T
    risk = np.exp(model.params["z"] * z) * (exit_ >= times[:, None])
    expected = counts[:, None] * risk / risk.sum(axis=1, keepdims=True)
    centred = z - (expected @ z / counts)[:, None]
    by_time = centred * ((exit_ == times[:, None]) * COHORT["event"].to_numpy() - expected)
    information = np.sum(expected * centred**2, axis=1)
    scores = (rank - np.average(rank, weights=information)) @ by_time
    table = model.proportional_hazards_test()
    assert table.loc["z", "statistic"] == pytest.approx(scores.sum() ** 2 / (scores @ scores))


def test_a_fading_effect_is_found_and_drawn():
    rng = np.random.default_rng(0)
    frame = COHORT.assign(a=rng.integers(2, size=len(COHORT)), entry=0)
    early = rng.exponential(8 * np.exp(-1.5 * frame["a"]))
    onset = np.where(early < 2, early, 2 + rng.exponential(8, len(frame)))
    frame = frame.assign(exit=np.minimum(onset, 12), event=1 * (onset < 12))
    model = TwoPhaseCox("exit ~ a + g").fit(frame, event="event", sampling_prob=1)
    table = model.proportional_hazards_test()
    assert table["df"].to_dict() == {"a": 1, "g": 2, "all": 3}
    assert table.loc["a", "p_value"] < 1e-6 < table.loc["g", "p_value"]
    other = frame.assign(exit=frame["exit"] ** 2, g=frame["g"].replace("a", "z"))
    recoded = TwoPhaseCox("exit ~ a + g").fit(
        split(other, [9]), event="event", entry="entry", id="row", sampling_prob=1
    )
    np.testing.assert_allclose(recoded.proportional_hazards_test()["statistic"], table["statistic"], rtol=1e-3)
    _, curve, _ = diagnostics.plot_proportional_hazards(model, "a").lines
    assert curve.get_ydata()[[5, -5]] == pytest.approx([1.5, 0], abs=0.5)


def cohort_of_ten_sites(rng, n, shortest_follow_up):
    """The frame, and everyone's uncensored time of onset."""
    frame = pd.DataFrame({"x": rng.standard_normal(n), "w": rng.standard_normal(n), "site": rng.integers(10, size=n)})
    onset = rng.exponential(80 * np.exp(-0.4 * frame["x"] - 0.3 * frame["w"]))
    end = rng.uniform(shortest_follow_up, 12, n)
    return frame.assign(time=np.minimum(onset, end), case=onset < end), onset


def test_learned_enrichment_is_steady_where_baseline_strata_leave_small_risk_sets():
    """Late risk sets hold few sampled controls or none. A cheap term must still come near the cohort's coefficient."""
    warnings.filterwarnings("ignore", "So few sampled units are at risk")
    gaps = {"strata": [], "learned": []}
    for seed in range(8):
        rng, n = np.random.default_rng(seed), 4000
        frame, _ = cohort_of_ten_sites(rng, n, shortest_follow_up=4)
        frame["sampled"] = frame["case"] | (rng.random(n) < 0.08)
        model = {"event": "case", "baseline_strata": "site"}
        in_full = TwoPhaseCox("time ~ x + w").fit(frame.drop(columns="sampled"), sampling_prob=1, **model)
        frame["w"] = frame["w"].where(frame["sampled"])
        for enrichment, found in gaps.items():
            fit = TwoPhaseCox("time ~ x + w", enrichment=enrichment).fit(
                frame, sampled="sampled", strata="case", **model
            )
            found.append(fit.params["x"] - in_full.params["x"])
    assert np.linalg.norm(gaps["learned"]) < 0.7 * np.linalg.norm(gaps["strata"])


def test_risk_sets_of_many_cases_and_few_controls_are_warned_of():
    """With five controls in each baseline stratum, the coefficient is far too large, and the sample hides that."""
    for seed in range(5):
        rng, n = np.random.default_rng(seed), 4000
        frame = pd.DataFrame({"x": rng.gamma(4, 0.5, n) - 2, "site": rng.integers(40, size=n)})
        onset = rng.exponential(50 * np.exp(-0.7 * frame["x"]))
        frame = frame.assign(time=np.minimum(onset, 10), case=onset < 10)
        design = {"sampled": frame["case"] | (rng.random(n) < 0.06), "strata": "case"}
        with pytest.warns(TwoPhaseWarning) as raised:
            TwoPhaseCox("time ~ x").fit(frame, event="case", baseline_strata="site", **design)
        assert any("several times too large" in str(entry.message) for entry in raised)


def cohort_with_non_response(seed, rate_of_controls_in_two_sites):
    """The frame, its design, and the cohort's risk by the time 5. Everyone else responds at the rate 0.7."""
    rng, n = np.random.default_rng(seed), 6000
    frame, onset = cohort_of_ten_sites(rng, n, shortest_follow_up=5)
    frame["invited"] = frame["case"] | (rng.random(n) < 0.15)
    is_apart = (frame["site"] < 2) & ~frame["case"]
    frame["sampled"] = frame["invited"] & (rng.random(n) < np.where(is_apart, rate_of_controls_in_two_sites, 0.7))
    frame["w"] = frame["w"].where(frame["sampled"])
    return frame, {"sampled": "sampled", "invited": "invited", "strata": "case"}, np.mean(onset < 5)


def test_raking_keeps_the_number_of_cases():
    """The cases' scores vary most, so a tilt alone would add some percent to their weight, and to every risk."""
    frame, design, _ = cohort_with_non_response(0, 0.7)
    model = TwoPhaseCox("time ~ x + w + C(site)").fit(frame, event="case", **design)
    is_case = frame["case"][frame["sampled"]]
    assert table_of(model).enrichment.weight[is_case].sum() == pytest.approx(frame["case"].sum())


@pytest.mark.parametrize("seed", range(6))
def test_a_risk_holds_where_two_sites_lose_nearly_all_their_controls(seed):
    warnings.simplefilter("ignore", TwoPhaseWarning)
    frame, design, cohorts_risk = cohort_with_non_response(seed, 0.02)
    model = TwoPhaseCox("time ~ x + w").fit(frame, event="case", baseline_strata="site", **design)
    risk = model.margins({}, horizon=5).iloc[0]
    assert abs(risk["estimate"] - cohorts_risk) < 3 * risk["std_error"]


@pytest.mark.parametrize(("formula", "strata"), [("time ~ x + C(site)", None), ("time ~ x", "site")])
def test_a_small_site_without_a_sampled_control_is_named(formula, strata):
    rng, n = np.random.default_rng(0), 4000
    frame = pd.DataFrame({"x": rng.standard_normal(n), "site": np.where(np.arange(n) < 60, 3, rng.integers(3, size=n))})
    onset = rng.exponential(80 * np.exp(-0.4 * frame["x"]))
    frame = frame.assign(time=np.minimum(onset, 10), case=onset < 10)
    in_subcohort = rng.random(n) < 0.15

    def fit(controls):
        design = {"sampled": frame["case"] | controls, "strata": "case"}
        return TwoPhaseCox(formula).fit(frame, event="case", baseline_strata=strata, **design)

    assert not fit(in_subcohort).warnings
    with pytest.warns(TwoPhaseWarning) as raised:
        fit(in_subcohort & (frame["site"] != 3))
    assert any("Where 'site' is '3', every sampled unit has the event" in str(entry.message) for entry in raised)
