import numpy as np
import pytest

from doubleml_twophase import datasets


def test_dgp1_has_the_effects_of_its_printed_equations():
    effects = datasets.make_dgp1(100, 50).true_effects
    assert effects == pytest.approx({"ATE": 0.369314, "ATT": 0.434568, "ATU": 0.343813, "ATO": 0.412144}, abs=1e-6)


@pytest.mark.parametrize("make", [datasets.make_dgp1, datasets.make_dgp2, datasets.make_rough])
def test_draws_agree_with_the_computed_truth(make):
    study = make(400_000, 20_000, random_state=0)
    frame = study.frame
    difference = frame["y1"] - frame["y0"]
    assert difference.mean() == pytest.approx(study.true_effects["ATE"], abs=0.004)
    assert difference[frame["a"] == 1].mean() == pytest.approx(study.true_effects["ATT"], abs=0.006)
    np.testing.assert_allclose(frame.groupby(study.roles["strata_cols"])["sampled"].sum(), 2500, rtol=0.08)
    assert frame[study.roles["phase2_cols"]].notna().all(axis=1).equals(frame["sampled"] == 1)


def test_nonlinear_dgp2_recodes_the_same_cohort():
    linear, nonlinear = (
        datasets.make_dgp2(nonlinear=flag, random_state=0).frame.query("sampled == 1") for flag in (False, True)
    )
    np.testing.assert_array_equal(nonlinear["w1"].astype(int), linear["w1"] + 2 * linear["w2"])
    np.testing.assert_array_equal(nonlinear["w10"], linear["w2"] * linear["w6"] * linear["w10"])
