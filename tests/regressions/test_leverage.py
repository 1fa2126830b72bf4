"""Small strata and leverage, against textbook formulas and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.base import clone

from doubleml_twophase import ParametricTwoPhaseWATE, SamplingWarning, TwoPhaseCox, TwoPhaseGLM
from doubleml_twophase._regression.bias import _bias_of_glm
from doubleml_twophase._scores.leverage import Projection
from doubleml_twophase._warnings import silenced


def stratified(drawn, count=20, size=200):
    rng, stratum = np.random.default_rng(drawn), np.repeat(np.arange(count), size)
    sampled = np.tile(np.arange(size) < drawn, count)
    y = np.where(sampled, 0.02 * stratum + rng.normal(size=len(stratum)), np.nan)
    return pd.DataFrame({"stratum": stratum, "sampled": sampled, "y": y})


def double_sampling_se(frame, values):
    """Rao's (1973) estimate for the mean of the values, with strata of one size."""
    n, by_stratum = len(frame), values.groupby(frame["stratum"])
    size = n / by_stratum.ngroups
    within = np.sum((size - 1) / (n - 1) * size / n * by_stratum.var() / by_stratum.count())
    between = np.sum(size / n * (by_stratum.mean() - values.mean()) ** 2) / (n - 1)
    return np.sqrt(within + between)


@pytest.mark.parametrize("drawn", [2, 5, 9, 10, 11, 25, 35, 49, 50, 100])
def test_a_mean_has_the_variance_of_double_sampling_whatever_the_stratas_size(drawn):
    frame = stratified(drawn)
    found = TwoPhaseGLM("y ~ 1").fit(frame, sampled="sampled", strata="stratum").bse["Intercept"]
    assert found == pytest.approx(double_sampling_se(frame, frame["y"]), rel=0.001 if drawn <= 25 else 0.011)


@pytest.mark.parametrize("drawn", [9, 10])
def test_so_has_an_effect_that_is_not_cross_fitted(drawn):
    frame = stratified(drawn)
    t = frame["stratum"] % 2
    model = ParametricTwoPhaseWATE().fit(frame["y"], t, sampled=frame["sampled"], strata=frame["stratum"])
    influence = 2 * (2 * t - 1) * (frame["y"] - frame.groupby(t)["y"].transform("mean"))
    assert model.ate_inference().stderr_mean == pytest.approx(double_sampling_se(frame, influence), rel=0.002)


def test_a_term_for_each_stratum_is_not_corrected_twice():
    frame = stratified(8)
    found = TwoPhaseGLM("y ~ 0 + C(stratum)").fit(frame, sampled="sampled", strata="stratum").bse
    np.testing.assert_allclose(found, frame.groupby("stratum")["y"].sem(), rtol=0.005)


@pytest.mark.parametrize(("size", "kind"), [(4, "HC2"), (10, "HC2"), (25, "HC0"), (100, "HC0")])
def test_a_small_groups_mean_is_corrected_as_hc2_is_and_a_large_ones_not_at_all(size, kind):
    frame = pd.DataFrame({"group": np.arange(400) < size, "y": np.random.default_rng(0).normal(size=400)})
    found = TwoPhaseGLM("y ~ 0 + group").fit(frame.assign(group=1.0 * frame["group"]), sampling_prob=1).bse.item()
    assert found == pytest.approx(smf.ols("y ~ 0 + group", frame).fit(cov_type=kind).bse["group[True]"], rel=1e-6)


@pytest.mark.parametrize("is_clustered", [False, True])
def test_the_lost_variance_is_that_of_the_hat_matrix(is_clustered):
    rng, m = np.random.default_rng(0), 40
    roots, weight, expected = rng.normal(size=(m, 3)), rng.lognormal(size=m), rng.normal(size=(2, m))
    cluster = rng.integers(8, size=m) if is_clustered else np.arange(m)
    to_residuals = np.eye(m) - roots @ np.linalg.solve(roots.T * weight @ roots, roots.T * weight)
    members = cluster == np.arange(m)[:, None]
    wanted = [1 - np.sum((members * terms @ to_residuals) ** 2) / (terms @ terms) for terms in expected]
    projection = Projection.of(roots, weight, cluster if is_clustered else None)
    np.testing.assert_allclose(projection.lost_variance(expected), wanted)


def schools(n_marked):
    rng, school = np.random.default_rng(0), np.repeat(np.arange(50), 10)
    y = rng.normal(size=50)[school] + rng.normal(size=500)
    frame = pd.DataFrame({"pilot": 1 * (school < n_marked), "y": y})
    return TwoPhaseGLM("y ~ pilot").fit(frame, sampling_prob=1, clusters=school), frame["y"].groupby(school).mean()


@pytest.mark.parametrize("n_marked", [1, 2, 4])
@pytest.mark.filterwarnings("ignore:The interval of")
def test_the_variance_of_a_dummy_for_a_few_schools_is_unbiased(n_marked):
    """The sandwich weights each group's sum of squares by 1 / k^2. That sum has the mean (k - 1) sigma^2."""
    model, means = schools(n_marked)
    groups = means.groupby(means.index < n_marked)
    sizes = groups.size()
    sigma_squared = np.sum(groups.var(ddof=0) / sizes) / np.sum((sizes - 1) / sizes**2)
    assert model.bse["pilot"] ** 2 == pytest.approx(sigma_squared * np.sum(1 / sizes), rel=1e-6)


def test_one_school_is_warned_of():
    with pytest.warns(SamplingWarning, match="most of the leverage"):
        schools(1)


def test_two_schools_give_about_one_degree_of_freedom():
    row = schools(2)[0].summary().loc["pilot"]
    assert stats.t.ppf(0.975, 1.5) < (row["ci_upper"] - row["estimate"]) / row["std_error"] < stats.t.ppf(0.975, 1)


def test_a_logged_marker_is_imputed_as_a_column_of_its_logarithms_is():
    rng, n = np.random.default_rng(0), 3000
    x, w, noise, error = rng.normal(size=(4, n))
    frame = pd.DataFrame({"x": x, "y": x + w + noise, "proxy": w + 0.3 * error, "logged": w})
    frame["logged"] = frame["logged"].where(rng.random(n) < 0.2)
    frame["marker"] = np.exp(frame["logged"])
    typed, made = (
        TwoPhaseGLM(f"y ~ x + {term}", enrichment="learned").fit(frame, sampling_prob=0.2, auxiliary="proxy").summary()
        for term in ("np.log(marker)", "logged")
    )
    assert np.all(np.abs(typed["estimate"].to_numpy() - made["estimate"]) < 0.3 * made["std_error"])
    np.testing.assert_allclose(typed["std_error"], made["std_error"], rtol=0.05)


@pytest.mark.parametrize("size", [2, 5])
def test_a_small_reference_level_has_no_say_in_a_contrast_of_two_others(size):
    frame = pd.DataFrame({"g": ["a"] * size + ["b", "c"] * 100, "y": np.random.default_rng(0).normal(size=size + 200)})
    model = TwoPhaseGLM("y ~ g").fit(frame, sampling_prob=1)
    wanted = TwoPhaseGLM("y ~ g").fit(frame[size:], sampling_prob=1).summary().loc["g[T.c]"]
    np.testing.assert_allclose(model.contrast({"g[T.c]": 1, "g[T.b]": -1}).iloc[0], wanted)
    weights = np.array([0, -1, 1])
    assert np.sqrt(weights @ model.cov_params() @ weights) == pytest.approx(wanted["std_error"], rel=0.01)


def test_a_term_that_imputed_values_leave_undefined_does_not_stop_learned_weights():
    rng, n = np.random.default_rng(0), 2000
    low, gap, noise = rng.normal(size=(3, n))
    high = np.where(rng.random(n) < 0.3, 3 * low + np.exp(gap), np.nan)
    frame = pd.DataFrame({"low": 3 * low, "high": high, "y": gap + noise})
    model = TwoPhaseGLM("y ~ np.log(high - low)", enrichment="learned").fit(frame, sampling_prob=0.3)
    assert abs(model.params.iloc[1] - 1) < 3 * model.bse.iloc[1] < 0.2


@pytest.mark.filterwarnings("ignore:The interval of")
def test_a_term_for_each_cluster_leaves_margins_as_they_are():
    rng, school = np.random.default_rng(0), np.repeat(np.arange(50), 20)
    t = rng.integers(2, size=1000)
    frame = pd.DataFrame({"school": school, "t": t, "y": t + rng.normal(size=50)[school] + rng.normal(size=1000)})
    model = TwoPhaseGLM("y ~ t + C(school)").fit(frame, sampling_prob=1, clusters="school")
    errors = model.margins({"t": 1}, reference=0)["std_error"]
    assert errors["difference"].item() == pytest.approx(model.bse["t"])
    assert errors["mean"].item() == pytest.approx(frame.groupby("school")["y"].mean().sem(), rel=0.1)


@pytest.mark.filterwarnings("ignore:The interval of")
def test_a_level_of_two_clusters_leaves_a_joint_test_its_power():
    psu = np.arange(2000) // 10
    region = np.where(psu < 2, "tiny", np.where(psu % 2, "east", "north"))
    frame = pd.DataFrame(
        {"region": region, "y": 0.3 * (region == "north") + np.random.default_rng(0).normal(size=2000)}
    )
    model = TwoPhaseGLM("y ~ region").fit(frame, sampling_prob=1, clusters=psu)
    of_each = stats.norm.isf(model.pvalues.iloc[1:] / 2)
    assert stats.chi2.isf(model.wald_test("region")["p_value"], 2) == pytest.approx(of_each @ of_each, rel=0.05)
    with pytest.raises(ValueError, match="reference level's is 0"):
        model.contrast({"region[T.east]": 1})


@pytest.mark.parametrize("term", ["C(site)", "name"])
@pytest.mark.filterwarnings("ignore:The interval of")
def test_learned_weights_gain_where_each_cluster_has_a_term(term):
    """The outcome all but reveals the costly treatment, so little is lost beside the cohort."""
    rng, site = np.random.default_rng(0), np.arange(3000) // 60
    t = rng.integers(2, size=3000)
    frame = pd.DataFrame({"site": site, "t": t, "y": 5 * t + 0.6 * rng.normal(size=50)[site] + rng.normal(size=3000)})
    frame["name"] = frame["site"].map("site {}".format)
    in_full = TwoPhaseGLM(f"y ~ t + {term}").fit(frame, sampling_prob=1, clusters="site")
    part = TwoPhaseGLM(f"y ~ t + {term}", enrichment="learned")
    part.fit(frame.assign(t=frame["t"].where(rng.random(3000) < 0.3)), sampling_prob=0.3, clusters="site")
    assert part.bse["t"] < 1.4 * in_full.bse["t"]
    assert abs(part.params["t"] - in_full.params["t"]) < 2 * in_full.bse["t"]


def test_a_subset_is_not_corrected_twice():
    frame = stratified(8, count=4)
    arguments = {"sampled": "sampled", "strata": "stratum"}
    subset = frame["y"].notna() & (frame.index != 0)
    with pytest.warns(SamplingWarning, match="for 4 coefficients"):
        found = TwoPhaseGLM("y ~ 0 + C(stratum)").fit(frame, **arguments, subset=subset).bse
    np.testing.assert_allclose(found[1:], frame.groupby("stratum")["y"].sem()[1:], rtol=0.005)


def test_a_contrast_of_single_clusters_is_warned_of():
    frame = pd.DataFrame({"site": np.arange(1500) // 50, "y": np.random.default_rng(0).normal(size=1500)})
    model = TwoPhaseGLM("y ~ 0 + C(site)").fit(frame, sampling_prob=1, clusters="site")
    np.testing.assert_allclose(model.bse, frame.groupby("site")["y"].sem(ddof=0))
    with pytest.warns(SamplingWarning, match="these very clusters"):
        model.contrast([1, 1, -1, -1] + [0] * 26)
    with pytest.warns(SamplingWarning, match="these very clusters"):
        TwoPhaseGLM("y ~ C(treated)").fit(frame.assign(treated=frame["site"] % 3), sampling_prob=1, clusters="treated")
    with pytest.warns(SamplingWarning) as caught:
        TwoPhaseGLM("y ~ I(site == 1)").fit(frame, sampling_prob=1, clusters="site", subset=frame["site"] < 2)
    assert any("these very clusters" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore::doubleml_twophase.SamplingWarning")
def test_two_huge_schools_leave_a_difference_of_margins_equal_to_its_coefficient():
    rng, school = np.random.default_rng(1), np.repeat(np.arange(50), [600] * 2 + [40] * 48)
    t = rng.binomial(1, 0.4, len(school))
    frame = pd.DataFrame({"t": t, "y": 0.3 * t + rng.normal(0, 0.5, 50)[school] + rng.normal(size=len(t))})
    model = TwoPhaseGLM("y ~ t").fit(frame, sampling_prob=1, clusters=school)
    np.testing.assert_allclose(model.margins({"t": 1}, reference=0).loc["difference"].iloc[0], model.summary().loc["t"])


@pytest.mark.filterwarnings("ignore:The interval of")
def test_a_joint_test_does_not_depend_on_the_reference_level():
    rng, school = np.random.default_rng(0), np.arange(1500) // 30
    kind = np.where(school < 2, "academy", np.where(school < 15, "faith", "state"))
    frame = pd.DataFrame(
        {"kind": kind, "y": (kind == "academy") + rng.normal(0, 0.3, 50)[school] + rng.normal(size=1500)}
    )
    first, second = (
        TwoPhaseGLM(f"y ~ C(kind, contr.treatment(base='{base}'))")
        .fit(frame, sampling_prob=1, clusters=school)
        .wald_test("kind")
        for base in ("academy", "state")
    )
    pd.testing.assert_series_equal(first, second, rtol=1e-6)


def hospitals(n=6000):
    """Patients are independent, so the fit without clusters has the right standard errors."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"h": rng.integers(30, size=n), "x": rng.normal(size=n)})
    onset = rng.exponential(8 * np.exp(-frame["x"] / 2))
    frame = frame.assign(time=np.minimum(onset, 2), died=1 * (onset < 2))
    frame["sampled"] = rng.random(n) < np.where(frame["died"], 0.8, 0.25)
    return frame.assign(x=frame["x"].where(frame["sampled"]))


@pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
@pytest.mark.parametrize(
    ("estimator", "ending"),
    [
        (TwoPhaseCox("time ~ x + C(h)"), {"event": "died"}),
        (TwoPhaseGLM("died ~ x + C(h)", "binomial"), {}),
        (TwoPhaseGLM("died ~ x + C(h)", "binomial", enrichment="learned"), {}),
    ],
)
def test_the_clusters_own_terms_have_the_errors_of_independent_units(estimator, ending):
    design = {"sampled": "sampled", "strata": "died"} | ending
    independent = clone(estimator).set_params(enrichment="strata").fit(hospitals(), **design)
    clustered = clone(estimator).fit(hospitals(), clusters="h", **design)
    np.testing.assert_allclose(clustered.bse.filter(like="C(h)"), independent.bse.filter(like="C(h)"), rtol=0.25)
    with pytest.warns(SamplingWarning, match="these very clusters"):
        assert clustered.wald_test("h")["statistic"] < 1.25 * independent.wald_test("h")["statistic"]


def test_a_joint_test_of_equal_groups_does_not_depend_on_the_reference_either():
    group = np.repeat(np.arange(4), 6)
    frame = pd.DataFrame({"g": group, "y": np.random.default_rng(1).normal(size=24) * (1 + group) + group})
    with silenced():
        fits = [TwoPhaseGLM(f"y ~ C(g, contr.treatment(base={g}))").fit(frame, sampling_prob=1) for g in range(4)]
        p_values = [fit.wald_test("g")["p_value"] for fit in fits]
    np.testing.assert_allclose(p_values, p_values[0], rtol=1e-6)


def test_a_difference_of_risks_allows_for_few_events_whatever_the_link():
    frame = pd.DataFrame({"drug": np.repeat([0, 1], 200), "y": 1 * np.isin(np.arange(400), [0, 200, 201])})
    with silenced():
        fits = [TwoPhaseGLM("y ~ drug", family).fit(frame, sampling_prob=1) for family in ("binomial", "gaussian")]
        logistic, linear = (fit.margins({"drug": 1}, reference=0).loc["difference", "ci_upper"] for fit in fits)
    np.testing.assert_allclose(logistic, linear, rtol=1e-3)


def test_the_bias_of_a_log_odds_is_the_textbooks():
    """That of logit(mean) is (2 p - 1) / (2 n p (1 - p))."""
    frame = pd.DataFrame({"y": 1 * (np.arange(200) < 40)})
    fit = TwoPhaseGLM("y ~ 1", "binomial").fit(frame, sampling_prob=1)._fit
    bias = fit.terms.to_coefficients @ _bias_of_glm(fit, fit.state.mean_curvature(fit.rows))
    assert bias.item() == pytest.approx(-0.6 / (2 * 200 * 0.16))


def test_a_logit_with_many_fixed_effects_is_warned_of_its_bias():
    rng, school = np.random.default_rng(0), np.arange(3000) % 100
    x = rng.normal(size=3000)
    frame = pd.DataFrame({"school": school, "x": x, "y": 1 * (x + rng.logistic(size=3000) > 0)})
    with pytest.warns(SamplingWarning, match="biases the one of 'x'"):
        TwoPhaseGLM("y ~ x + C(school)", "binomial").fit(frame, sampling_prob=1)
    assert not TwoPhaseGLM("y ~ x", "binomial").fit(frame, sampling_prob=1).warnings
    assert not TwoPhaseGLM("y ~ x + C(school)").fit(frame, sampling_prob=1).warnings
