"""What a regression takes and gives, and how it refuses the rest."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from doubleml_twophase import (
    OverlapWarning,
    SamplingWarning,
    TwoPhaseCox,
    TwoPhaseGLM,
    datasets,
    design,
    diagnostics,
)

pytestmark = pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
WHOLE = pd.read_csv(Path(__file__).parents[1] / "cases" / "regressions.csv")
SAMPLED = WHOLE["sampled"] == 1
FRAME = WHOLE.assign(z=WHOLE["z"].where(SAMPLED))
DESIGN = {"sampled": "sampled", "strata": "cell"}


def glm(formula="sick ~ x + z + g", frame=FRAME, family="binomial", enrichment="strata", **changes):
    return TwoPhaseGLM(formula, family, enrichment=enrichment).fit(frame, **DESIGN | changes)


def cox(formula="exit ~ x + z + g", frame=FRAME, enrichment="strata", **changes):
    return TwoPhaseCox(formula, enrichment=enrichment).fit(frame, **DESIGN | {"event": "event"} | changes)


def numbers(model):
    return model.summary().iloc[:, :2].to_numpy()


def test_prevalences_of_a_costly_variable_are_the_stratified_means():
    weight = SAMPLED / WHOLE.groupby("cell")["sampled"].transform("mean")
    expected = (weight * (WHOLE["z"] > 0)).groupby(WHOLE["g"]).sum() / weight.groupby(WHOLE["g"]).sum()
    np.testing.assert_allclose(glm("I(z > 0) ~ 0 + g", family="gaussian").params, expected)
    assert glm("z ~ 1", family="gaussian").params["Intercept"] == pytest.approx(np.average(WHOLE["z"], weights=weight))


@pytest.mark.parametrize("enrichment", ["strata", "learned"])
@pytest.mark.parametrize("fit", [glm, cox])
def test_containers_names_values_order_and_units_change_nothing(fit, enrichment):
    before, expected = FRAME.copy(), numbers(fit(enrichment=enrichment))
    frames = pl.DataFrame(FRAME.to_dict("list")), FRAME.iloc[::-1], FRAME.convert_dtypes()
    found = [numbers(fit(frame=frame, enrichment=enrichment)) for frame in frames]
    found.append(numbers(fit(enrichment=enrichment, sampled=None, strata=FRAME[["sick", "event"]].to_numpy())))
    rescaled = fit(frame=FRAME.eval("z = 1e6 * z").eval("exit = exit / 365.25"), enrichment=enrichment)
    found.append(numbers(rescaled) * np.where(rescaled.params.index == "z", 1e6, 1)[:, None])
    np.testing.assert_allclose(found, [expected] * 5, atol=0.01 * expected[:, 1].min())
    pd.testing.assert_frame_equal(FRAME, before)


def test_the_first_declared_level_is_the_reference_and_words_are_an_outcome():
    frame = FRAME.assign(
        g=pd.Categorical(FRAME["g"], ["c", "unused", "a", "b"]), sick=FRAME["sick"].map({0: "no", 1: "yes"})
    )
    model, usual = glm(frame=frame), glm()
    assert list(model.params.index[-2:]) == ["g[T.a]", "g[T.b]"]
    np.testing.assert_allclose(numbers(model)[-1], usual.contrast({"g[T.b]": 1, "g[T.c]": -1}).iloc[0, :2])
    assert model.wald_test("g")["statistic"] == pytest.approx(usual.wald_test(["g"])["statistic"])


def test_a_dot_is_every_column_that_is_not_the_designs():
    frame = FRAME[["sick", "x", "z", "sampled", "cell"]]
    np.testing.assert_allclose(numbers(glm("sick ~ .", frame)), numbers(glm("sick ~ x + z")))


def test_a_spline_keeps_its_knots_and_its_reference_column():
    at, options = {"z": [-1, 0, 2]}, {"horizon": 15, "reference": 0, "joint": True}
    model = cox("exit ~ cr(z, df=3) + x")
    centred = cox("exit ~ cr(z, df=2, constraints='center') + x")
    pd.testing.assert_frame_equal(table := model.margins(at, **options), centred.margins(at, **options), atol=1e-3)
    assert model.wald_test("cr(z,df=3)")["df"] == 2
    assert model.margins({"z": 2}, horizon=15)["estimate"].item() == pytest.approx(table.loc[("mean", 2), "estimate"])
    means, single = table.loc["mean", "estimate"], model.margins(at, horizon=15)
    np.testing.assert_allclose(table.loc["difference", "estimate"], means - means[0])
    np.testing.assert_allclose(table.loc["ratio", "estimate"], means / means[0])
    assert (table.loc["mean", "ci_lower"] < single["ci_lower"]).all()


def test_a_linear_models_differences_are_its_coefficients():
    model = glm("level ~ z + g", family="gaussian")
    table = model.margins({"z": [1], "g": ["a", "b"]}, reference={"z": 0})
    np.testing.assert_allclose(table.loc["difference"], model.summary().loc[["z", "z"]])


def test_a_competing_event_censors_and_lowers_the_risk():
    frame = FRAME.assign(end=np.where(FRAME["event"], "relapse", np.where(FRAME["x"] > 0, "death", "alive")))
    model = cox(frame=frame, event="end", event_level="relapse", censored_level="alive")
    np.testing.assert_allclose(numbers(model), numbers(cox()))
    with warnings.catch_warnings(action="ignore"):
        risks = [fit.margins({"z": 0}, horizon=15)["estimate"].item() for fit in (model, cox())]
    assert 0.8 * risks[1] < risks[0] < risks[1]


@pytest.mark.filterwarnings("ignore:The interval of")
@pytest.mark.parametrize("enrichment", ["strata", "learned"])
def test_a_nested_case_control_sample_is_calibrated_around_the_cohorts_fit(enrichment):
    rng, errors, added = np.random.default_rng(0), [], []
    for seed in range(20):
        x, marker = rng.standard_normal((2, 3000))
        onset, loss = rng.exponential(np.exp(2.5 - 0.5 * x - 0.5 * marker)), rng.uniform(0.2, 1.5, 3000)
        whole = pd.DataFrame({"x": x, "marker": marker, "time": np.minimum(onset, loss), "event": onset <= loss})
        drawn = design.draw_nested_case_control(whole["time"], whole["event"], 2, random_state=seed)
        model = TwoPhaseCox("time ~ x + marker", enrichment=enrichment)
        census = clone(model).fit(whole, event="event", sampling_prob=1)
        model.fit(whole.assign(marker=whole["marker"].where(drawn["sampled"])), event="event", sampling_prob=drawn["q"])
        errors.append(model.params - census.params)
        added.append(model.bse**2 - census.bse**2)
    assert np.sqrt(np.mean(np.square(errors)) / np.mean(added)) == pytest.approx(1, abs=0.3)


def test_timedeltas():
    frame = FRAME.assign(**{name: pd.to_timedelta(FRAME[name], "D") for name in ("exit", "entry")})
    found = cox(frame=frame, entry="entry").margins({"z": 0}, horizon=pd.Timedelta(days=15))
    pd.testing.assert_frame_equal(found, cox(entry="entry").margins({"z": 0}, horizon=15))


def first_sampled(column, value):
    return FRAME.assign(**{column: FRAME[column].mask(FRAME.index == SAMPLED.idxmax(), value)})


REFUSED = {
    r"Separation.*'g\[T.c\]' predicts 'sick'.*Merge": lambda: glm(
        frame=FRAME.assign(g=FRAME["g"].mask((FRAME["g"] == "c") & (FRAME["sick"] == 1), "a"))
    ),
    r"Separation.*'w' predicts 'exit'": lambda: cox("exit ~ x + w", FRAME.eval("w = 1 * (event == 0) * (x > 0)")),
    r"Separation.*'w' predicts 'visits'": lambda: glm(
        "visits ~ x + w", FRAME.eval("w = 1 * (visits == 0) * (x > 0)"), "poisson"
    ),
    r"'w' follows from 'x', 'z'.*Leave out": lambda: glm("sick ~ x + z + w", FRAME.eval("w = 2 * x - z + 1")),
    r"'w' is the same for all": lambda: cox("exit ~ x + w", FRAME.assign(w=3.0)),
    r"'g\[T.b\]', 'g\[T.c\]' .*baseline": lambda: cox(baseline_strata="g"),
    r"level 'd' of 'g'.*Merge": lambda: glm(
        frame=FRAME.assign(g=FRAME["g"].mask(FRAME.index == SAMPLED.idxmin(), "d"))
    ),
    r"level 9 of 'years'": lambda: glm(
        "sick ~ C(years)", FRAME.assign(years=FRAME["years"].mask(FRAME.index == SAMPLED.idxmin(), 9))
    ),
    r"entry 'entry' is not before the exit 'exit' on 1 sampled": lambda: cox(
        frame=FRAME.assign(entry=FRAME["entry"].mask(FRAME.index == SAMPLED.idxmax(), FRAME["exit"] + 0.5)),
        entry="entry",
    ),
    r"'x' is missing on 1 sampled rows.*Impute": lambda: glm(frame=first_sampled("x", np.nan)),
    r"'sick' is missing on 1 sampled rows": lambda: glm(frame=first_sampled("sick", np.nan)),
    r"'visits' runs from 0 to .*binomial": lambda: glm("visits ~ x"),
    r"'level' runs from .*never negative": lambda: glm("level ~ x", family="poisson"),
    r"formula names 'zz'.*Did you mean 'z'": lambda: glm("sick ~ x + zz"),
    r"one outcome on its left side": lambda: glm("x + z"),
    r"strata names 'cel'.*Did you mean 'cell'": lambda: glm(strata="cel"),
    r"R's Surv.*event=": lambda: cox("Surv(exit, event) ~ x"),
    r"no term to estimate": lambda: cox("exit ~ 1"),
    r"as event=": lambda: cox(event=None),
    r"family must be one of": lambda: glm(family="gamma"),
    r"Set enrichment='learned'": lambda: glm(auxiliary="level"),
    r"'g' cannot be set to 'd'.*'a', 'b', 'c'": lambda: glm().margins({"g": "d"}),
    r"'level', which is no column of the model": lambda: glm().margins({"level": 0}),
    r"changes with the other rows": lambda: glm(
        "sick ~ z.cumsum()", WHOLE, sampled=None, strata=None, sampling_prob=1
    ).margins({"z": 1}),
    r"horizon=99 is past the follow-up": lambda: cox().margins({"z": 0}, horizon=99),
    r"Give that as horizon": lambda: cox().margins({"z": 0}),
    r"horizon is for": lambda: glm().margins({"z": 0}, horizon=1),
    r"'zz' is no coefficient.*Did you mean 'z'": lambda: glm().contrast({"zz": 1}),
    r"matrix with 5 columns": lambda: glm().contrast([1, 0]),
    r"'w' is no term": lambda: glm().wald_test("w"),
    r"Name the coefficients to plan for": lambda: design.Plan.from_fit(glm()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_margins_outside_the_data_are_warned_of():
    with pytest.warns(OverlapWarning, match="z=9.0 lies outside the sampled values"):
        glm("level ~ z", family="gaussian").margins({"z": [0, 9]})


def test_a_placeholder_for_a_costly_value_is_not_taken_as_known():
    with pytest.raises(ValueError, match=r"'z' .* looks like a phase-2 column"):
        glm(frame=FRAME.fillna({"z": 3.0}), enrichment="learned")


def test_a_costly_column_that_was_filled_from_its_proxy_is_warned_of():
    frame = datasets.wilms_study().frame.eval("unfavourable = unfavourable.fillna(local_unfavourable)", engine="python")
    with pytest.warns(SamplingWarning) as caught:
        glm("relapse ~ unfavourable", frame, enrichment="learned", strata=["relapse", "local_unfavourable"])
    assert any("'unfavourable' follows from 'local_unfavourable'" in str(one.message) for one in caught)


def test_few_events_are_warned_of_kept_and_reported(tmp_path):
    frame = FRAME.assign(event=FRAME["event"] * (FRAME.index % 20 == 0), g=FRAME["g"].mask(FRAME.index < 12, "rare"))
    with pytest.warns(SamplingWarning) as caught:
        model = cox(frame=frame.assign(event=frame["event"].mask(FRAME.index < 6, 1)))
    assert {one.filename for one in caught} == {__file__}
    assert "events of 'exit' for 5 coefficients" in str(model.warnings[0]) and "for 5 coefficients" in str(model)
    page = model.report(tmp_path / "cox.html").read_text()
    assert "Hazard ratio" in page and "g[T.b]" in page and "for 5 coefficients" in page
    assert f"{np.exp(model.params['z']):#.4g}" in page
    assert "T.rare" not in page


def test_units_that_could_not_be_sampled_are_warned_of():
    frame = FRAME.assign(sampled=SAMPLED & (FRAME["x"] < 0.8))
    with pytest.warns((OverlapWarning, SamplingWarning)) as caught:
        TwoPhaseGLM("sick ~ x + z", "binomial", model_sampling="auto").fit(frame, sampled="sampled")
    assert any("almost no estimated chance" in str(one.message) for one in caught)


def test_controls_drawn_from_those_who_stayed_are_warned_of():
    stayed = (FRAME["event"] == 1) | (FRAME["exit"] > FRAME["exit"].median())
    with pytest.warns(SamplingWarning, match="drawn from those who stayed"):
        cox(frame=FRAME.assign(sampled=SAMPLED & stayed))


def doubled(values):
    return 2 * values


def test_clone_and_pickle():
    model = glm("sick ~ doubled(z) + bs(x, df=4)", enrichment="learned")
    copy = pickle.loads(pickle.dumps(model))
    pd.testing.assert_frame_equal(copy.margins({"z": [0, 1]}), model.margins({"z": [0, 1]}))
    with pytest.raises(NotFittedError):
        clone(model).summary()
    np.testing.assert_array_equal(numbers(clone(model).fit(FRAME, **DESIGN)), numbers(model))
    assert "'family' changed after this fit" in str(model.set_params(family="poisson"))


def test_learned_enrichment_recovers_most_of_what_the_cohort_knows_of_cheap_terms():
    """Over the real subcohort and four like it, since one sample's information is a few percent off by chance."""
    whole, formula = datasets.load_wilms(), "days ~ unfavourable + stage + age"
    census = TwoPhaseCox(formula).fit(whole, event="relapse", sampling_prob=1)
    drawn = np.random.default_rng(0).random((4, len(whole))) < 0.166
    parts = [whole.assign(unfavourable=whole["unfavourable"].where(own | (whole["relapse"] == 1))) for own in drawn]
    lost = left = 0
    for part in [datasets.wilms_study().frame, *parts]:
        plain, learned = (
            TwoPhaseCox(formula, enrichment=one).fit(part, event="relapse", strata=["relapse", "local_unfavourable"])
            for one in ("strata", "learned")
        )
        assert ((learned.params - census.params).abs() < 3 * np.sqrt(learned.bse**2 - census.bse**2)).all()
        lost, left = lost + plain.bse**2 - census.bse**2, left + learned.bse**2 - census.bse**2
    assert (left[1:] < 0.6 * lost[1:]).all() and left.iloc[0] < 1.1 * lost.iloc[0]


@pytest.mark.parametrize("enrichment", ["strata", "learned"])
def test_a_plan_predicts_its_pilot_and_improves_on_it(enrichment):
    model = glm(enrichment=enrichment)
    plan = design.Plan.from_fit(model, "z")
    assert plan.predicted_se(counts=plan.table["measured"])["z"] == pytest.approx(model.bse["z"], rel=0.03)
    assert plan.predicted_se(1.0)["z"] == pytest.approx(
        glm(frame=WHOLE, sampled=None, strata=None, sampling_prob=1).bse["z"], rel=0.1
    )
    wave = plan.next_wave(1000, random_state=0)
    larger = glm(
        frame=WHOLE.assign(z=WHOLE["z"].where(wave["sampled"]), sampled=wave["sampled"]), enrichment=enrichment
    )
    assert larger.bse["z"] == pytest.approx(plan.predicted_se(counts=plan.allocate(1000))["z"], rel=0.06)
    assert plan.required_budget(model.bse["z"], estimand="z")["size"] == pytest.approx(SAMPLED.sum(), rel=0.05)


def test_influential_units_are_those_whose_loss_moves_a_coefficient():
    model = glm("level ~ x + z", WHOLE, "gaussian", sampled=None, strata=None, sampling_prob=1)
    first = diagnostics.influential_units(model, "z").iloc[0]
    without = glm("level ~ x + z", WHOLE.drop(first.name), "gaussian", sampled=None, strata=None, sampling_prob=1)
    assert model.params["z"] - without.params["z"] == pytest.approx(first["influence"], rel=0.05)
    assert diagnostics.strata(glm())["variance_share"].sum() == pytest.approx(1)
    with pytest.raises(TypeError, match="TwoPhaseGLM has no treatment"):
        diagnostics.overlap(model)


def test_figures_show_the_tables():
    model = glm()
    ax = diagnostics.plot_coefficients(model, exponentiate=True)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.exp(model.params[1:]))
    table = model.margins({"z": [1, -1, 0], "g": ["a", "b"]})
    curve = diagnostics.plot_precision(model, "x").lines[-1].get_ydata()[0]
    assert curve == pytest.approx(design.Plan.from_fit(model, "x").predicted_se(1.0)["x"])
    ax = diagnostics.plot_margins(table)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table.xs("b", level="g")["estimate"].sort_index())
    assert len(diagnostics.plot_margins(model.margins({"g": ["a", "b"]})).lines[0].get_ydata()) == 2


@pytest.mark.parametrize(("n_strata", "of_cases", "is_biased"), [(1, 1, False), (12, 1, True), (12, 0.2, False)])
def test_risk_sets_with_few_sampled_units_are_warned_of(n_strata, of_cases, is_biased):
    """A sample that ignores the outcome is a cohort of its own, and has no such bias."""
    rng, n = np.random.default_rng(0), 8000
    w, entry = rng.standard_normal(n), rng.uniform(40, 70, n)
    onset = rng.exponential(120, n) / np.exp(0.7 * w)
    q = np.where(onset < 6, 1, 0.05) if of_cases == 1 else np.full(n, of_cases)
    sampled = rng.random(n) < q
    frame = pd.DataFrame({"age": entry + np.minimum(onset, 6), "w": np.where(sampled, w, np.nan), "entry": entry})
    columns = {"event": onset < 6, "entry": "entry", "baseline_strata": "site", "sampled": sampled, "sampling_prob": q}
    with warnings.catch_warnings(action="ignore"):
        model = TwoPhaseCox("age ~ w").fit(frame.assign(site=np.arange(n) % n_strata), **columns)
    assert any("at risk at each event" in str(warning) for warning in model.warnings) == is_biased
    with warnings.catch_warnings(action="ignore"):
        model.fit(frame.assign(site=np.arange(n) % n_strata), **columns, subset=frame["w"] > -2)
    assert any("at risk at each event" in str(warning) for warning in model.warnings) == is_biased


@pytest.mark.parametrize(("slope", "auxiliary", "is_warned"), [(2, None, True), (2, "said", False), (0, None, False)])
def test_an_unused_column_that_drives_response_is_named_if_it_matters(slope, auxiliary, is_warned):
    rng, n = np.random.default_rng(0), 5000
    said, invited = rng.random(n) < 0.3, rng.random(n) < 0.4
    sampled = invited & (rng.random(n) < np.where(said, 0.5, 0.8))
    y = np.where(sampled, slope * said + rng.normal(size=n), np.nan)
    frame = pd.DataFrame({"y": y, "said": np.where(said, "yes", "no"), "id": np.arange(n), "high": y > 1})
    frame["visits"] = [[1, 2]] * n
    with warnings.catch_warnings(action="ignore"):
        model = TwoPhaseGLM("y ~ 1").fit(frame, invited=invited, sampling_prob=0.4, auxiliary=auxiliary)
    assert ["depends on 'said', which" in str(warning) for warning in model.warnings] == [True] * is_warned


def test_habits_from_r_and_stata_work_or_are_answered():
    frame = pd.DataFrame({"y": [0, 1, 1, 0, 1] * 20, "x": np.arange(100.0), "sex": "F"})
    model = TwoPhaseGLM("y ~ x", "quasibinomial").fit(frame, sampling_prob=1)
    pd.testing.assert_frame_equal(
        model.summary(), TwoPhaseGLM("y ~ x", "binomial").fit(frame, sampling_prob=1).summary()
    )
    with pytest.raises(TypeError, match="subset="):
        model.margins({"x": 1}, over="sex")
    with pytest.raises(TypeError, match="clusters="):
        model.fit(frame, cluster="sex")
    with pytest.raises(ValueError, match="'sex' is the same for all"):
        TwoPhaseGLM("y ~ x + sex").fit(frame, sampling_prob=1)


def test_a_refused_refit_leaves_no_stale_table():
    for model, setting, roles in [(glm(), "family", {}), (cox(), "ties", {"event": "event"})]:
        with pytest.raises(ValueError, match=setting):
            model.set_params(**{setting: "other"}).fit(FRAME, **DESIGN, **roles)
        with pytest.raises(NotFittedError):
            model.summary()


def test_an_empty_list_of_columns_is_none():
    np.testing.assert_array_equal(numbers(glm(auxiliary=[])), numbers(glm()))
    np.testing.assert_array_equal(numbers(cox(baseline_strata=[])), numbers(cox()))


def test_margins_take_an_iterator_of_values():
    pd.testing.assert_frame_equal(glm().margins({"x": iter([0, 1])}), glm().margins({"x": [0, 1]}))


def test_a_stratum_that_was_left_out_is_found_among_the_other_columns():
    rng = np.random.default_rng(0)
    exposed = rng.random(5000) < 0.3
    frame = pd.DataFrame({"y": rng.random(5000) < 0.1 + 0.1 * exposed, "says": exposed ^ (rng.random(5000) < 0.1)})
    frame["exposed"] = np.where(
        rng.random(5000) < np.where(frame["y"], 0.5, 0.07 + 0.1 * frame["says"]), exposed, np.nan
    )
    model = TwoPhaseGLM("y ~ exposed", "binomial")
    with pytest.warns(SamplingWarning, match="does not match the cohort in 'says'"):
        model.fit(frame, strata="y")
    assert not model.fit(frame, strata=["y", "says"]).warnings
