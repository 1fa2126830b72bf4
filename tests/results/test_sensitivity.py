import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLData, DoubleMLIRM
from support import LOGIT, doubleml_model, logit_estimator

from benchmarks.studies import sensitivity
from doubleml_twophase import ParametricTwoPhaseWATE, datasets


def test_full_measurement_equals_doubleml_but_for_its_swapped_errors():
    study = datasets.make_dgp1(1500, 1500, random_state=0)
    ours = doubleml_model(study).fit().sensitivity_analysis(0.1, 0.2)
    irm = DoubleMLIRM(
        DoubleMLData(study.frame, "y", "a", ["v1", *study.roles["phase2_cols"]]),
        LOGIT,
        LOGIT,
        draw_sample_splitting=False,
    )
    theirs = irm.set_sample_splitting(ours.smpls).fit().sensitivity_analysis(0.1, 0.2).sensitivity_params
    for side, other in (("lower", "upper"), ("upper", "lower")):
        assert ours.sensitivity_params["theta"][side] == pytest.approx(theirs["theta"][side])
        assert ours.sensitivity_params["se"][side] == pytest.approx(theirs["se"][other])
    pd.testing.assert_frame_equal(
        ours.sensitivity_benchmark(["v2", "w"]), irm.sensitivity_benchmark(["v2", "w"]), atol=1e-8
    )


@pytest.mark.parametrize("score", ["ATE", "ATO"])
def test_table_agrees_with_doublemls_summary(study, score):
    model = doubleml_model(study, score=score, n_rep=3).fit().sensitivity_analysis(0.05, 0.1, rho=0.8)
    row, params = (model.sensitivity_bounds(score, cf_y=0.05, cf_d=0.1, rho=0.8).iloc[0], model.sensitivity_params)
    listed = [params[kind][side] for kind in ("theta", "se", "ci") for side in ("lower", "upper")] + [
        params["rv"],
        params["rva"],
    ]
    np.testing.assert_allclose(row.iloc[1:], np.ravel(listed), atol=1e-4)
    assert model.sensitivity_plot(grid_size=10).data[0].type == "contour"


@pytest.mark.parametrize(
    "estimator", [logit_estimator(cv=2), ParametricTwoPhaseWATE(enrichment="learned", random_state=0)]
)
def test_two_phase_bound_reaches_the_population_value(estimator):
    study = datasets.make_dgp1(60_000, 15_000, random_state=0)
    pi, mu0, mu1 = (study.frame[f"true_{name}"] for name in ("pi", "mu0", "mu1"))
    sigma2 = np.mean(pi * mu1 * (1 - mu1) + (1 - pi) * mu0 * (1 - mu0))
    nu2 = [np.mean(h**2 / (pi * (1 - pi))) / np.mean(h) ** 2 for h in (1, pi, 1 - pi, pi * (1 - pi))]
    table = estimator.fit(**study.fit_args).sensitivity_bounds(cf_y=0.25, cf_d=0.5)
    np.testing.assert_allclose(table["upper"] - table["lower"], np.sqrt(sigma2 * np.array(nu2)), rtol=0.03)
    strong, idle = (estimator.sensitivity_benchmark(names).iloc[0] for names in (["v1", "v2", "w"], ["v8"]))
    assert strong["cf_y"] > 0.02 > 0.002 > idle["cf_y"]


def test_standard_errors_belong_to_their_own_bound(tmp_path):
    sensitivity.main(["--replications", "60", "--jobs", "1", "--checkpoints", str(tmp_path), "--output", str(tmp_path)])
    table = pd.read_csv(tmp_path / "sensitivity.csv").set_index(["setting", "bound"]).loc["two_phase"]
    assert table.loc["upper", "mean_se"] > 1.3 * table.loc["lower", "mean_se"]
    assert (abs(table["mean_se"] - table["emp_se"]) < 3.5 * table["emp_se_mcse"]).all()


def test_bad_arguments(study):
    model = logit_estimator().fit(**study.fit_args)
    with pytest.raises(ValueError, match="cf_y is a share"):
        model.sensitivity_bounds(cf_y=3)
    with pytest.raises(ValueError, match="benchmarking_set"):
        model.sensitivity_benchmark(["age"])
