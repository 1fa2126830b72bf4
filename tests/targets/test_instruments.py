"""The LATE and the partially linear model with an instrument, beside DoubleML, closed forms and the whole cohort."""

import pickle
import warnings

import doubleml
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold
from support import LOGIT, NeverFitted

from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhaseIIVM,
    DoubleMLTwoPhasePLIV,
    DoubleMLTwoPhasePLR,
    LearnerWarning,
    OverlapWarning,
    SamplingWarning,
    TwoPhaseLATE,
    TwoPhasePLIV,
    TwoPhaseWarning,
    TwoPhaseWATE,
    design,
    diagnostics,
)

LINE = LinearRegression()


@pytest.fixture(autouse=True)
def no_needless_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", TwoPhaseWarning)
        yield


def cohort(n=3000, compliers=0.5, always_takers=0.2, seed=0):
    """The compliers' effect is 1, and the always-takers' 3. ``dose`` has the slope 0.5 on ``response``."""
    rng = np.random.default_rng(seed)
    v, w, hidden = rng.standard_normal((3, n))
    z = 1 * (rng.random(n) < expit(0.5 * v + 0.5 * w))
    reluctance = pd.Series(rng.standard_normal(n) - hidden).rank().to_numpy() / n
    t = 1 * (reluctance <= always_takers + compliers * z)
    y = v + w + hidden + t * np.where(reluctance <= always_takers, 3, 1) + rng.standard_normal(n)
    score = 0.5 * w + rng.standard_normal(n)
    dose = compliers * score + v + hidden
    frame = pd.DataFrame({"v": v, "w": w, "z": z, "t": t, "y": y, "score": score, "dose": dose})
    frame["response"] = 0.5 * dose + w + hidden + rng.standard_normal(n)
    frame["q"] = 0.25 + 0.2 * (v > 0)
    return frame.assign(sampled=rng.random(n) < frame["q"], one=1.0)


FRAME = cohort()
ROLES = {TwoPhaseLATE: ("y", "t", "z"), TwoPhasePLIV: ("response", "dose", "score")}
TRUTH = {TwoPhaseLATE: 1.0, TwoPhasePLIV: 0.5}
FRONTS = pytest.mark.parametrize("front", ROLES)


def columns(front=TwoPhaseLATE, frame=FRAME, costly="w", **changes):
    """``costly`` is "w", or one of the roles "Y", "T" and "Z"."""
    given = dict(zip("YTZ", (frame[name] for name in ROLES[front]), strict=True))
    if costly == "w":
        given |= {"phase1": frame[["v"]], "phase2": frame.loc[frame["sampled"], ["w"]]}
    else:
        given |= {"phase1": frame[["v", "w"]], costly: given[costly].where(frame["sampled"])}
    return given | {"sampled": frame["sampled"], "sampling_prob": frame["q"]} | changes


def in_full(front=TwoPhaseLATE, frame=FRAME):
    return columns(front, frame.assign(sampled=True, q=1.0))


def numbers(model):
    return model.wate_summary()[["estimate", "std_error"]].to_numpy()[0]


def linear(front, **settings):
    learners = (LOGIT, LINE, LOGIT) if front is TwoPhaseLATE else (LINE, LINE, LINE)
    return front(*learners, **{"random_state": 0, "check_learners": False} | settings)


def beside_doubleml(front, frame, n_rep=1, **settings):
    """DoubleML's model, ours and the standalone one, with everyone measured and on the same folds."""
    y, d, z = ROLES[front]
    is_late = front is TwoPhaseLATE
    learners = (LINE, LOGIT, LOGIT) if is_late else (LINE, LINE, LINE)
    folds = [list(KFold(4, shuffle=True, random_state=seed).split(frame)) for seed in range(n_rep)]
    plain = doubleml.DoubleMLData(frame, y, d, ["v", "w"], z_cols=z)
    theirs = (doubleml.DoubleMLIIVM if is_late else doubleml.DoubleMLPLIV)(plain, *learners, **settings)
    data = DoubleMLTwoPhaseData(frame, y, d, ["v"], ["w"], prob_col="one", z_cols=z)
    ours = (DoubleMLTwoPhaseIIVM if is_late else DoubleMLTwoPhasePLIV)(data, *learners, **settings)
    standalone = linear(front, cv=folds[0], **settings.get("subgroups", {})).fit(**in_full(front, frame))
    return theirs.set_sample_splitting(folds).fit(), ours.set_sample_splitting(folds).fit(), standalone


@pytest.mark.parametrize(
    ("front", "frame", "settings"),
    [
        (TwoPhaseLATE, FRAME, {}),
        (TwoPhaseLATE, FRAME.assign(z=1 - FRAME["z"]), {}),
        (TwoPhaseLATE, cohort(always_takers=0), {"subgroups": {"always_takers": False, "never_takers": True}}),
        (TwoPhaseLATE, cohort(compliers=0.8), {"subgroups": {"always_takers": True, "never_takers": False}}),
        (TwoPhaseLATE, cohort(compliers=0.01), {}),
        (TwoPhasePLIV, FRAME, {}),
        (TwoPhasePLIV, FRAME.assign(score=-FRAME["score"]), {}),
        (TwoPhasePLIV, FRAME.assign(response=FRAME["y"], dose=FRAME["t"], score=FRAME["z"]), {}),
    ],
)
def test_a_census_equals_doubleml(front, frame, settings):
    warnings.filterwarnings("ignore", ".*is weak")
    theirs, ours, standalone = beside_doubleml(front, frame, **settings)
    assert isinstance(ours, doubleml.double_ml_score_mixins.LinearScoreMixin)
    np.testing.assert_allclose(ours.summary, theirs.summary, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(numbers(standalone), [theirs.coef[0], theirs.se[0]], rtol=1e-8)
    for name, loss in theirs.nuisance_loss.items():
        # A chance that is known to be 0 is clipped at 1e-6 in our loss.
        np.testing.assert_allclose(ours.nuisance_loss[name], loss, atol=2e-6, err_msg=name)
    # DoubleML's formula for the set reads only the score, which its PLIV has too.
    expected = doubleml.DoubleMLIIVM.robust_confset(theirs, 0.9)
    np.testing.assert_allclose(ours.robust_confset(0.9), expected, rtol=1e-8)
    np.testing.assert_allclose(standalone.robust_confset(0.9), expected, rtol=1e-8)


def test_repetitions_are_pooled_as_in_doubleml():
    theirs, ours, _ = beside_doubleml(TwoPhaseLATE, FRAME, n_rep=3)
    np.testing.assert_allclose(ours.summary, theirs.summary, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(ours.robust_confset(), theirs.robust_confset(), rtol=1e-8)
    for name, predictions in theirs.predictions.items():
        np.testing.assert_allclose(ours.predictions[name], predictions, atol=1e-8)


@pytest.mark.parametrize("always_takers", [0.2, 0])
def test_without_covariates_it_is_walds_ratio(always_takers):
    frame = cohort(always_takers=always_takers)
    y, t, z = frame[["y", "t", "z"]].to_numpy(float).T
    wald = np.cov(y, z)[0, 1] / np.cov(t, z)[0, 1]
    influence = (z - z.mean()) * (y - y.mean() - wald * (t - t.mean())) / np.cov(t, z, ddof=0)[0, 1]
    for front in ROLES:
        model = front().fit(frame["y"], frame["t"], Z=frame["z"], sampled=frame["one"], sampling_prob=1)
        np.testing.assert_allclose(numbers(model), [wald, influence.std() / np.sqrt(len(y))], rtol=2e-3)
        assert model.first_stage()["estimate"].item() == pytest.approx(t[z == 1].mean() - t[z == 0].mean())


def test_the_first_stage_is_the_instruments_effect_on_the_treatment():
    folds = list(KFold(4, shuffle=True, random_state=0).split(FRAME))
    given = columns(strata=FRAME["v"] > 0)
    model = linear(TwoPhaseLATE, cv=folds).fit(**given)
    z = given.pop("Z")
    on_treatment, on_outcome = (
        TwoPhaseWATE(LOGIT, learner, cv=folds, check_learners=False).fit(**given | {"Y": FRAME[name], "T": z})
        for name, learner in (("t", LOGIT), ("y", LINE))
    )
    np.testing.assert_allclose(model.first_stage(), on_treatment.summary(estimands="ATE"), rtol=1e-8)
    assert model.ate() == pytest.approx(on_outcome.ate() / on_treatment.ate())


@FRONTS
@pytest.mark.parametrize("costly", ["w", "Y", "T", "Z"])
def test_any_variable_may_be_costly_and_a_proxy_helps(front, costly):
    real = FRAME["w"] if costly == "w" else in_full(front)[costly]
    proxy = (real + 0.3 * real.std() * np.random.default_rng(1).standard_normal(len(real))).rename("proxy")
    whole, whole_se = numbers(front(random_state=0).fit(**in_full(front)))
    by_strata, strata_se = numbers(front(random_state=0).fit(**columns(front, costly=costly)))
    learned = front(enrichment="learned", random_state=0).fit(**columns(front, costly=costly, auxiliary=proxy))
    estimate, se = numbers(learned)
    assert abs(whole - TRUTH[front]) < 3 * whole_se
    assert abs(by_strata - whole) < 3 * strata_se and abs(estimate - whole) < 2 * se
    assert 0.9 * whole_se < se < 0.8 * strata_se


@FRONTS
def test_turning_the_instrument_round_changes_only_the_first_stage(front):
    given = columns(front, strata=FRAME["v"] > 0)
    folds = list(KFold(4, shuffle=True, random_state=0).split(FRAME))
    one, other = (
        linear(front, cv=folds, enrichment="learned").fit(**given | {"Z": z}) for z in (given["Z"], 1 - given["Z"])
    )
    np.testing.assert_allclose(numbers(one), numbers(other), rtol=1e-3)
    np.testing.assert_allclose(one.robust_confset(), other.robust_confset(), rtol=1e-3)
    assert one.first_stage()["estimate"].item() == pytest.approx(-other.first_stage()["estimate"].item(), rel=1e-2)
    groups = FRAME["v"] > 0
    np.testing.assert_allclose(one.gate(groups).coef, other.gate(groups).coef, rtol=1e-2)


@pytest.mark.parametrize(("always_takers", "compliers"), [(0, 0.5), (0.5, 0.5), (0, 1)])
@pytest.mark.parametrize("enrichment", ["strata", "learned"])
def test_one_sided_non_compliance_needs_no_setting(always_takers, compliers, enrichment):
    frame = cohort(always_takers=always_takers, compliers=compliers)
    model = TwoPhaseLATE(enrichment=enrichment, random_state=0).fit(**columns(frame=frame))
    estimate, se = numbers(model)
    assert abs(estimate - 1) < 3 * se
    assert model.first_stage()["estimate"].item() == pytest.approx(compliers, abs=0.07)


def test_denied_always_takers_are_warned_of():
    with pytest.warns(TwoPhaseWarning, match="always_takers is False, but some units are treated although 'z'"):
        linear(TwoPhaseLATE, always_takers=False).fit(**columns())


@FRONTS
def test_a_weak_instrument_is_warned_of_and_its_set_is_unbounded(front):
    with pytest.warns(SamplingWarning, match="is weak: its first-stage F is .* robust_confset"):
        model = linear(front).fit(**columns(front, cohort(compliers=0.001)))
    assert model.first_stage()["p_value"].item() > 0.05
    assert np.isinf(model.robust_confset()).any()


def test_a_strong_instruments_set_is_near_the_interval():
    model = TwoPhaseLATE(random_state=0).fit(**columns(clusters=np.arange(len(FRAME)) // 20))
    (robust,) = model.robust_confset()
    np.testing.assert_allclose(robust, model.ate_interval(), atol=0.25 * numbers(model)[1])


def test_groups_have_their_own_ratios_and_a_weak_one_is_warned_of():
    frame = pd.concat(
        [cohort().assign(group="a"), cohort(compliers=0.001, seed=1).assign(group="b")], ignore_index=True
    )
    model = linear(TwoPhaseLATE).fit(**columns(frame=frame))
    with pytest.warns(SamplingWarning, match="weak in 'Group_b':"):
        effects = model.gate(frame["group"], phase=1)
    sums = model.scores().groupby(frame["group"]).sum()
    np.testing.assert_allclose(effects.coef, sums["enriched_outcome_score"] / sums["enriched_treatment_score"])
    with pytest.raises(ValueError, match="the treatment or the instrument"):
        model.gate(frame["t"])


def test_the_treatments_labels_name_the_effect():
    labelled = FRAME["t"].map({0: "usual care", 1: "surgery"})
    model = linear(TwoPhaseLATE).fit(**columns(T=labelled, treated_level="surgery", Z=FRAME["z"] == 1))
    assert model.ate() == linear(TwoPhaseLATE).fit(**columns()).ate() == -model.ate(T0="surgery", T1="usual care")
    assert "The treated have t = 'surgery'" in str(model)
    slope = linear(TwoPhasePLIV).fit(**columns(TwoPhasePLIV))
    assert slope.ate(T0=1, T1=4) == pytest.approx(3 * slope.ate())


def test_known_chances_of_the_instrument():
    chance = expit(0.5 * FRAME["v"] + 0.5 * FRAME["w"])
    model = TwoPhaseLATE(NeverFitted(), random_state=0).fit(**columns(propensity=chance))
    assert abs(model.ate() - 1) < 3 * numbers(model)[1]
    with pytest.warns(SamplingWarning, match="The instrument 'z' departs from its declared chances"):
        linear(TwoPhaseLATE).fit(**columns(propensity=0.8))


@FRONTS
@pytest.mark.parametrize(("role", "argument"), [("T", "treatment_phase"), ("Z", "instrument_phase")])
def test_a_filler_on_the_unsampled_rows_is_seen(front, role, argument):
    given = columns(front, costly=role)
    expected = numbers(linear(front, enrichment="learned").fit(**given))
    filled = given | {role: given[role].fillna(0)}
    with pytest.warns(SamplingWarning, match=f"placeholder.*{argument}=2"):
        guessed = linear(front, enrichment="learned").fit(**filled)
    declared = linear(front, enrichment="learned").fit(**filled, **{argument: 2})
    np.testing.assert_allclose([numbers(guessed), numbers(declared)], [expected, expected])


def test_sampling_on_the_treatment_that_was_not_declared_is_warned_of():
    sampled = pd.Series(np.random.default_rng(0).random(len(FRAME)) < 0.2 + 0.2 * FRAME["t"])
    with pytest.warns(SamplingWarning, match="The treatment 't' averages"):
        linear(TwoPhaseLATE).fit(**columns(frame=FRAME.assign(sampled=sampled), sampling_prob=None, strata=FRAME["z"]))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"Z": FRAME[["z", "score"]]}, ValueError, "2 instruments .* Combine them into a score"),
        ({"Z": FRAME["score"]}, ValueError, "The instrument 'score' .* use TwoPhasePLIV"),
        ({"T": FRAME["dose"]}, ValueError, "The treatment 'dose' .* use TwoPhasePLIV"),
        ({"Z": FRAME["z"].map({0: "far", 1: "near"})}, ValueError, "1 for the level that encourages"),
        ({"Z": FRAME["z"].mask(FRAME.index == 5)}, ValueError, "The instrument 'z' is missing on"),
        ({"phase1": FRAME[["v", "z"]]}, ValueError, "Covariate 'z' is the instrument"),
        ({"phase1": FRAME[["v", "t"]]}, ValueError, "Covariate 't' is the treatment"),
        ({"Y": FRAME["z"].rename("y")}, ValueError, "The instrument 'z' is the outcome"),
        ({"Z": None}, ValueError, "Pass it as Z"),
        ({"event": FRAME["t"]}, TypeError, "A censored outcome cannot be analysed with an instrument"),
    ],
)
def test_refusals(changes, error, message):
    with pytest.raises(error, match=message):
        TwoPhaseLATE(NeverFitted()).fit(**columns(**changes))


def test_an_instrument_and_a_model_must_go_together():
    plain = DoubleMLTwoPhaseData(FRAME, "y", "t", ["v"], ["w"], "sampled", "q")
    with_instrument = DoubleMLTwoPhaseData(FRAME, "y", "t", ["v"], ["w"], "sampled", "q", z_cols="z")
    with pytest.raises(ValueError, match="needs an instrument"):
        DoubleMLTwoPhaseIIVM(plain)
    with pytest.raises(ValueError, match="would ignore"):
        DoubleMLTwoPhasePLR(with_instrument)
    with pytest.raises(TypeError, match="use TwoPhaseLATE or TwoPhasePLIV"):
        TwoPhaseWATE().fit(**columns())
    with pytest.raises(ValueError, match="Combine them"):
        DoubleMLTwoPhasePLIV(DoubleMLTwoPhaseData(FRAME, "y", "t", ["v"], prob_col="one", z_cols=["z", "score"]))


def test_warnings_call_each_variable_by_its_role():
    fixed = FRAME.assign(z=1 * (FRAME["w"] + 0.1 * FRAME["v"] ** 2 > 0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        overlap = linear(TwoPhaseLATE).fit(**columns(frame=fixed)).warnings
        curved = FRAME.assign(dose=FRAME["dose"] + 3 * FRAME["v"] ** 2)
        poor = linear(TwoPhasePLIV, check_learners=True).fit(**columns(TwoPhasePLIV, curved)).warnings
    (text,) = (
        str(warning) for warning in overlap if isinstance(warning, OverlapWarning) and "overfits" in str(warning)
    )
    assert "all but fix the instrument" in text and "ATO" not in text
    (text,) = (str(warning) for warning in poor if isinstance(warning, LearnerWarning))
    assert text.startswith("model_t") and "predicts the treatment poorly" in text


@FRONTS
def test_reports_plans_and_diagnostics(front, tmp_path):
    model = front(random_state=0).fit(**columns(front, sampling_prob=FRAME["q"], strata=FRAME["v"] > 0))
    page = model.report(tmp_path / "report.html").read_text()
    (lower, _), f_statistic = *model.robust_confset(), model.first_stage()["z"].item() ** 2
    assert f"{lower:#.4g}" in page and f"{f_statistic:,.1f}" in page and f"The effect of {ROLES[front][1]} on" in page
    assert list(diagnostics.learners(model).index) == ["instrument", "outcome", "treatment"]
    assert diagnostics.balance(model)["after"].abs().max() < 0.1
    assert "instrument" in diagnostics.influential_units(model)
    np.testing.assert_array_equal(numbers(pickle.loads(pickle.dumps(model))), numbers(model))
    assert len((model.models_z if front is TwoPhasePLIV else model.models_treatment)[0]) == 5

    plan = design.Plan.from_fit(model)
    sampling_se = diagnostics.standard_errors(model)["sampling"].item()
    assert plan.predicted_se([0.25, 0.45]).item() == pytest.approx(sampling_se, rel=0.05)
    assert design.unit_probabilities(500, FRAME[ROLES[front][1]], FRAME[["v"]], pilot=model).sum() == pytest.approx(500)
    with pytest.raises(NotImplementedError, match="not offered with an instrument"):
        model.sensitivity_bounds()
    with pytest.raises(ValueError, match="'ATT' is no estimand of a model with an instrument"):
        model.wate("ATT")


def test_doublemls_methods():
    data = DoubleMLTwoPhaseData(FRAME, "y", "t", ["v"], ["w"], "sampled", "q", z_cols="z")
    model = DoubleMLTwoPhaseIIVM(data, LINE, LOGIT, LOGIT, random_state=0).fit(store_models=True)
    assert model.coef[0] == pytest.approx(linear(TwoPhaseLATE).fit(**columns()).ate())
    assert set(model.nuisance_loss) == set(model.models) == {"ml_g0", "ml_g1", "ml_m", "ml_r0", "ml_r1"}
    assert "Instrument variable: z" in str(model) and "The first stage is" in str(model)
    given = {"t": {name: np.nan_to_num(values[:, :, 0], nan=0.5) for name, values in model.predictions.items()}}
    again = DoubleMLTwoPhaseIIVM(data, LINE, LOGIT, LOGIT, random_state=0).fit(external_predictions=given)
    assert again.coef[0] == pytest.approx(model.coef[0], abs=0.1 * model.se[0])
    model.tune({"ml_g": {"fit_intercept": [True]}, "ml_m": {"C": [1.0]}, "ml_r": {"C": [1e-6, 1.0]}}, n_folds_tune=2)
    assert model.params["ml_r1"]["t"][0][0].keys() == {"C"}


def test_a_treatment_that_was_filled_in_with_the_offer_is_taken_as_costly():
    frame = cohort(always_takers=0)
    sampled = np.random.default_rng(1).random(len(frame)) < 0.3
    columns = {"Z": frame["z"], "phase1": frame[["v", "w"]], "sampled": sampled, "sampling_prob": 0.3}
    model = TwoPhaseLATE(enrichment="learned", random_state=0)
    with_blanks = model.fit(frame["y"], frame["t"].where(sampled), **columns).summary()
    with pytest.warns(SamplingWarning, match="follows from 'z' on every unsampled row"):
        filled = model.fit(frame["y"], frame["t"].where(sampled, frame["z"]), **columns).summary()
    pd.testing.assert_frame_equal(filled, with_blanks)
