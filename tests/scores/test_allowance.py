"""The allowance for the built-in model's bias: its bound, its switch, and that each quantity has its own."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import doubleml_model

from doubleml_twophase import (
    DoubleMLTwoPhaseAPOS,
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhasePLR,
    TwoPhasePLR,
    TwoPhaseWATE,
    design,
    diagnostics,
)
from doubleml_twophase._results.fitted import fit_of
from doubleml_twophase.datasets import Study

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")


def weakly_confounded():
    """Eighty columns that each confound a little, all in one direction. Half of the units are measured."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((800, 80))
    signal = 0.15 * x.sum(axis=1)
    frame = pd.DataFrame({"y": signal + rng.standard_normal(800), "a": 1 * (rng.random(800) < expit(signal))})
    frame = frame.assign(chance=expit(signal), q=0.5, sampled=rng.random(800) < 0.5)
    costly = pd.DataFrame(x).add_prefix("x").where(frame["sampled"], axis=0)
    roles = {"y_col": "y", "d_cols": "a", "phase2_cols": list(costly), "sampled_col": "sampled", "prob_col": "q"}
    return Study(frame.join(costly), roles | {"phase1_cols": []})


STUDY = weakly_confounded()


@pytest.fixture(scope="module")
def allowed():
    return TwoPhaseWATE(random_state=0).fit(**STUDY.fit_args)


@pytest.fixture(scope="module")
def plain():
    return TwoPhaseWATE(random_state=0, bias_allowance=False).fit(**STUDY.fit_args)


def test_the_switch_leaves_the_estimate_and_gives_the_sampling_error(allowed, plain):
    table = diagnostics.standard_errors(allowed)
    pd.testing.assert_series_equal(allowed.summary()["estimate"], plain.summary()["estimate"])
    np.testing.assert_allclose(table["sampling"], plain.summary()["std_error"])
    np.testing.assert_allclose(table["total"], allowed.summary()["std_error"])
    np.testing.assert_allclose(np.hypot(table["sampling"], table["allowance"]), table["total"])
    assert not diagnostics.standard_errors(plain)["allowance"].any()


def test_an_effect_is_the_same_whatever_is_asked_for_beside_it(allowed):
    """Entropy weights are no standard estimand, so with them everything is solved afresh."""
    afresh = allowed.wate_summary(["ATO", "entropy", "ATT"])
    pd.testing.assert_frame_equal(allowed.wate_summary(["ATO", "ATT"]), afresh.loc[["ATO", "ATT"]], rtol=1e-9)
    pd.testing.assert_frame_equal(allowed.wate_summary().loc[["ATT"]], afresh.loc[["ATT"]], rtol=1e-9)


def test_it_is_at_most_the_sampling_error(allowed):
    table = diagnostics.standard_errors(allowed)
    assert (table["allowance"] / table["sampling"]).max() == pytest.approx(1)


def test_there_is_next_to_none_where_nothing_confounds_and_none_in_a_trial():
    shuffled = np.random.default_rng(1).permutation(STUDY.frame["a"])
    table = diagnostics.standard_errors(TwoPhaseWATE(random_state=0).fit(**STUDY.fit_args | {"T": shuffled}))
    assert (table["total"] < 1.05 * table["sampling"]).all()
    trial = TwoPhaseWATE(random_state=0).fit(**STUDY.fit_args, propensity=STUDY.frame["chance"])
    assert not diagnostics.standard_errors(trial)["allowance"].any()


def test_a_mean_that_needs_no_model_gets_none(allowed, plain):
    ratios = allowed.arm_means()["std_error"] / plain.arm_means()["std_error"]
    assert ratios[[("ATT", "treated"), ("ATU", "untreated")]].tolist() == pytest.approx([1, 1])
    assert ratios["ATT", "untreated"] > 1.1


def test_a_group_of_everyone_gets_the_effects_own(allowed):
    everyone = allowed.cate(np.ones((800, 1)))
    assert everyone.se == pytest.approx([allowed.ate_inference().stderr_mean])


def test_plans_use_the_sampling_error(allowed, plain):
    pd.testing.assert_frame_equal(design.variance_split(allowed), design.variance_split(plain))
    plans = [design.Plan.from_fit(model) for model in (allowed, plain)]
    with_allowance, without = (plan.predicted_se(counts=plan.table["measured"]) for plan in plans)
    np.testing.assert_allclose(with_allowance, without)


@pytest.mark.parametrize("switch", [True, False])
def test_every_front_has_the_switch(switch, allowed, plain):
    standalone, settings = allowed if switch else plain, {"random_state": 0, "bias_allowance": switch}
    data, wanted = DoubleMLTwoPhaseData(STUDY.frame, **STUDY.roles), standalone.ate_inference().stderr_mean
    assert doubleml_model(STUDY, "auto", "auto", bias_allowance=switch).fit().se == pytest.approx([wanted])
    means = DoubleMLTwoPhaseAPOS(data, treatment_levels=[0, 1], **settings).fit()
    np.testing.assert_allclose(means.se, standalone.arm_means("ATE")["std_error"])
    np.testing.assert_allclose(means.causal_contrast(0).confint().iloc[0], standalone.ate_interval())
    slope = TwoPhasePLR(**settings).fit(**STUDY.fit_args)
    assert DoubleMLTwoPhasePLR(data, **settings).fit().se == pytest.approx([slope.ate_inference().stderr_mean])
    assert diagnostics.standard_errors(slope)["allowance"].any() == switch


def test_a_printed_fit_says_how_much_it_adds(allowed, plain, tmp_path):
    page = allowed.report(tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (str(allowed), str(doubleml_model(STUDY, "auto", "auto").fit()), page):
        assert re.search(r"allowance for bias adds up to (\d+)%", text)[1] == "41"
    assert "allowance for bias" not in str(plain)


def test_the_shared_noise_is_the_sum_of_each_units_own_products():
    """The errors are linear in the coefficients of a slope's two models, so each unit's part can be written out."""
    model = TwoPhasePLR(random_state=0).fit(**STUDY.fit_args | {"T": STUDY.frame["chance"] + STUDY.frame["a"]})
    outcome = fit_of(model).scores[0].linearised["outcome"]
    (part,) = outcome.splits
    by_unit = []
    for built_in, at in ((part.treatment, None), (part.model, part.exposure)):
        ((_, fit),), (shifts,) = built_in.fits, built_in.shifts
        (terms,) = built_in.designs(built_in.products(built_in.covariates), at)
        by_unit.append([built_in.problem.standardisation.scale * fit.shortfall(shift) @ terms for shift in shifts])
    np.testing.assert_allclose(outcome.shortfall.shared_noise[0, 0], np.prod(by_unit, axis=0).sum(axis=0), atol=1e-8)
