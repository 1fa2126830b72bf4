"""Ordinary studies in which phase 1 says little. A prediction that gave its unit away would seem to say everything."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.ensemble import ExtraTreesRegressor
from support import ALL_V, LOGIT

from benchmarks.processes import labels, scenarios
from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseCox, TwoPhaseGLM, TwoPhasePLR, TwoPhaseWATE, datasets

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
N = 3000


def cohort(seed=0):
    """The yes/no x and t are cheap. The outcomes and a useless marker are measured on a random fifth."""
    rng = np.random.default_rng(seed)
    x, t = rng.integers(2, size=(2, N))
    frame = pd.DataFrame({"x": x, "t": t, "dose": 0.4 * x + rng.normal(size=N), "marker": rng.normal(size=N)})
    frame["y"] = 0.5 * frame["dose"] + 0.5 * t + 0.3 * x + rng.normal(size=N)
    frame["ill"] = 1 * (rng.random(N) < expit(0.5 * t - 1))
    frame["time"] = rng.exponential(np.exp(-0.5 * t))
    frame["invited"] = rng.random(N) < 0.25
    return frame.assign(sampled=frame["invited"] & (rng.random(N) < 0.8))


FRAME = cohort()
SEEN = FRAME.where(FRAME["sampled"])
KNOWN = {"sampled": FRAME["sampled"], "sampling_prob": 0.2}
DESIGNS = {"known": KNOWN, "non-response": KNOWN | {"sampling_prob": 0.25, "invited": FRAME["invited"]}}


def assert_alike(learned, by_strata):
    estimate, error = by_strata[["estimate", "std_error"]].to_numpy().T
    np.testing.assert_array_less(np.abs(learned["estimate"] - estimate), 0.35 * error)
    np.testing.assert_allclose(learned["std_error"], error, rtol=0.05)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("estimator", [TwoPhaseWATE, ParametricTwoPhaseWATE])
def test_where_the_strata_are_all_that_is_known_an_effect_is_that_of_stratum_means(estimator, design):
    columns = {"Y": SEEN["y"], "T": FRAME["t"], "phase1": FRAME["x"], "strata": FRAME[["x", "t"]]}
    learned = estimator(enrichment="learned", random_state=0).fit(**columns, **DESIGNS[design])
    assert_alike(learned.summary(), estimator(random_state=0).fit(**columns, **KNOWN).summary())


@pytest.mark.parametrize("design", DESIGNS)
def test_a_slope_of_a_costly_outcome_is_that_of_least_squares_on_phase_2(design):
    model = TwoPhasePLR(enrichment="learned", random_state=0)
    model.fit(SEEN["y"], FRAME["dose"], phase1=FRAME["x"], **DESIGNS[design])
    line = smf.ols("y ~ dose + x", SEEN).fit(cov_type="HC1")
    assert model.ate() == pytest.approx(line.params["dose"], abs=0.35 * line.bse["dose"])
    assert model.ate_inference().stderr_mean == pytest.approx(line.bse["dose"], rel=0.1)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    ("formula", "family", "costly"),
    [
        ("ill ~ t", "binomial", "ill"),
        ("ill ~ t * x", "poisson", "ill"),
        ("y ~ t + x", "gaussian", "y"),
        ("ill ~ 1", "gaussian", "ill"),
        ("ill ~ I(marker > 0)", "binomial", "marker"),
        ("ill ~ I(marker > marker.median())", "binomial", "marker"),
    ],
)
def test_where_the_strata_are_all_that_is_known_a_table_is_that_of_the_designs_weights(formula, family, costly, design):
    frame, strata = FRAME.assign(**{costly: SEEN[costly]}), ["ill"] if costly == "marker" else ["t", "x"]
    learned = TwoPhaseGLM(formula, family, enrichment="learned").fit(frame, strata=strata, **DESIGNS[design])
    weighted = TwoPhaseGLM(formula, family).fit(frame, strata=strata, **KNOWN)
    assert_alike(learned.summary(), weighted.summary())
    assert_alike(learned.margins({}), weighted.margins({}))


def test_a_hazard_ratio_of_costly_follow_up_is_that_of_the_designs_weights():
    frame = FRAME.assign(time=SEEN["time"].clip(upper=1), event=(1 * (FRAME["time"] < 1)).where(FRAME["sampled"]))
    models = (TwoPhaseCox("time ~ t", enrichment=enrichment) for enrichment in ("learned", "strata"))
    assert_alike(*(model.fit(frame, event="event", strata="t", **KNOWN).summary() for model in models))


@pytest.mark.parametrize("seed", range(6))
def test_a_cheap_terms_standard_error_is_the_cohorts_if_the_costly_one_is_useless(seed):
    frame = cohort(seed)
    frame["event"], measured = 1 * (frame["time"] < 1), frame["marker"].where(frame["sampled"])
    frame["time"] = frame["time"].clip(upper=1)
    for model, ending in (
        (TwoPhaseGLM("y ~ dose + marker"), {}),
        (TwoPhaseCox("time ~ dose + marker"), {"event": "event"}),
    ):
        of_cohort = model.fit(frame, sampling_prob=1, **ending).bse["dose"]
        model.set_params(enrichment="learned").fit(
            frame.assign(marker=measured), sampled="sampled", sampling_prob=0.2, **ending
        )
        assert 0.98 < model.bse["dose"] / of_cohort < 1.1


@pytest.mark.parametrize("seed", [0, 14, 20, 24])
def test_a_useless_code_leaves_a_censored_risk_as_it_is(seed):
    """These are cohorts in which the code's coefficient in some hazard is next to zero."""
    rng = np.random.default_rng(seed)
    x, a = rng.integers(2, size=1000), rng.integers(2, size=1000)
    onset, loss = rng.exponential(np.exp(-0.4 * a)), rng.exponential(1.2, 1000)
    columns = {"Y": np.minimum(onset, loss), "T": a, "event": onset <= loss, "sampling_prob": 1}
    model = TwoPhaseWATE(horizon=1, random_state=0)
    assert_alike(model.fit(**columns, phase1=x).summary(), model.fit(**columns).summary())


@pytest.mark.parametrize(
    "process", [scenarios.strong_effect, lambda seed: datasets.make_dgp1(10_000, 500, phase1=ALL_V, random_state=seed)]
)
def test_sampling_on_the_outcome_does_not_inflate_a_strong_effect(process):
    """Logistic models are right in both processes, so their estimate on the same draw takes out most of the noise."""
    gaps = [
        TwoPhaseWATE(enrichment="learned", random_state=0).fit(**study.fit_args).ate()
        - ParametricTwoPhaseWATE(enrichment="learned", random_state=0).fit(**study.fit_args).ate()
        for study in map(process, range(6))
    ]
    assert abs(np.mean(gaps)) < 0.012


def test_a_learner_that_memorises_does_not_cost_the_proxy_its_gain():
    study, memoriser = labels.confounded(0, binary=False), ExtraTreesRegressor(10)
    model = TwoPhaseWATE(LOGIT, memoriser, enrichment="learned", check_learners=False, random_state=0)
    assert model.fit(**study.fit_args).ate_inference().stderr_mean < 1.35 * study.frame["oracle_score"].sem()


def test_many_cheap_codes_do_not_inflate_a_costly_terms_coefficient():
    """Without the correction for leverage, the coefficient is a standard error above the cohort's."""
    gaps = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        region, x, sampled = rng.integers(20, size=N), rng.integers(2, size=N), rng.random(N) < 0.1
        frame = pd.DataFrame({"region": region, "x": x, "y": 1.6 * x + np.sin(2 * region) + rng.normal(size=N)})
        model = TwoPhaseGLM("y ~ x + C(region)", enrichment="learned")
        model.fit(frame.assign(x=frame["x"].where(sampled)), sampled=sampled, sampling_prob=0.1)
        gaps.append((model.params["x"] - smf.ols("y ~ x + C(region)", frame).fit().params["x"]) / model.bse["x"])
    assert abs(np.mean(gaps)) < 0.7


def test_with_a_perfect_proxy_a_small_case_control_sample_comes_near_the_cohorts_table():
    """The design's weights alone miss it by several of the cohort's standard errors."""
    formula, gaps = "ill ~ t + w + a + b + c + d", []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.integers(2, size=(N, 6)), columns=["t", "w", *"abcd"])
        frame["ill"] = 1 * (rng.random(N) < expit(frame.eval("1.5 * t + 0.8 * w + 0.5 * a - 3")))
        sampled = frame.groupby("ill").cumcount() < 100
        seen = frame.assign(w=frame["w"].where(sampled), proxy=frame["w"] + 0.01 * rng.normal(size=N))
        model = TwoPhaseGLM(formula, "binomial", enrichment="learned")
        model.fit(seen, sampled=sampled, strata="ill", auxiliary="proxy")
        of_cohort = smf.logit(formula, frame).fit(disp=0)
        gaps.append((model.params - of_cohort.params) / of_cohort.bse)
    assert np.sqrt(np.mean(np.square(gaps))) < 0.5


def test_neither_the_order_of_clusters_nor_rows_without_weight_move_a_learned_table():
    frame = FRAME.assign(y=SEEN["y"], cluster=np.arange(N) // 30, weight=1.0)
    weightless = frame[~frame["sampled"]].iloc[:90].assign(weight=0.0)
    design = {"sampled": "sampled", "sampling_prob": 0.2, "clusters": "cluster", "survey_weight": "weight"}
    frames = frame, frame.sample(frac=1, random_state=0), pd.concat([frame, weightless], ignore_index=True)
    first, *others = (
        TwoPhaseGLM("y ~ t + x", enrichment="learned").fit(own, auxiliary="dose", **design) for own in frames
    )
    for other in others:
        np.testing.assert_array_less(np.abs(other.params - first.params), 0.02 * first.bse)


def test_a_costly_treatments_effect_is_not_shrunk_by_many_cheap_codes():
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        region, sampled = rng.integers(20, size=N), rng.random(N) < 0.1
        t = 1 * (rng.random(N) < expit(0.4 * np.sin(2 * region)))
        y = 2 * t + 0.8 * np.sin(2 * region) + rng.normal(size=N)
        columns = {"phase1": pd.Series(region).astype("category"), "sampled": sampled, "sampling_prob": 0.1}
        effect = TwoPhaseWATE(enrichment="learned", random_state=0).fit(y, np.where(sampled, t, np.nan), **columns)
        errors.append((effect.ate() - 2) / effect.ate_inference().stderr_mean)
    assert abs(np.mean(errors)) < 0.7


@pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
def test_an_outcome_beyond_the_sampled_range_does_not_pull_the_slope_of_a_costly_exposure():
    """An unmeasured unit lies far out on the same line as the rest, where its exposure cannot be imputed."""
    rng, n = np.random.default_rng(0), 4000
    age = rng.standard_normal(n)
    exposure = np.exp(0.3 * age + 0.7 * rng.standard_normal(n))
    sampled = (rng.random(n) < 0.1) & (np.arange(n) > 0)
    noise, misreading = rng.standard_normal(n), rng.lognormal(0, 0.3, n)
    slopes = []
    for first in (10, 100):
        exposure[0] = first
        columns = {"phase1": age, "auxiliary": pd.DataFrame({"proxy": exposure * misreading}), "sampled": sampled}
        model = TwoPhasePLR(enrichment="learned", random_state=0)
        model.fit(1.5 * exposure + age + noise, np.where(sampled, exposure, np.nan), **columns, sampling_prob=0.1)
        slopes.append(model.ate_inference())
    assert any("has a long tail" in str(warning) for warning in model.warnings)
    assert abs(slopes[1].mean_point - slopes[0].mean_point) < 0.5 * slopes[0].stderr_mean
