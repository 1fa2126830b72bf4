"""Regression tables against R's survey and survival, statsmodels, and numerical derivatives."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from doubleml_twophase import TwoPhaseCox, TwoPhaseGLM, datasets
from doubleml_twophase._warnings import silenced

pytestmark = pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
CASES = Path(__file__).parents[1] / "cases"
WHOLE = pd.read_csv(CASES / "regressions.csv").eval("log_years = log(years)")
WHOLE["q"] = WHOLE.groupby("cell")["sampled"].transform("mean")
PART = WHOLE.assign(z=WHOLE["z"].where(WHOLE["sampled"] == 1))
EXPECTED = pd.read_csv(CASES / "regressions_expected.csv").set_index(["design", "model"]).sort_index(kind="stable")
SURVEY = {"clusters": "psu", "survey_strata": "h", "survey_weight": "weight"}
DESIGNS = {
    "census": (WHOLE, {"sampling_prob": 1}),
    "survey": (WHOLE, SURVEY),
    "coin_tosses": (PART, {"sampling_prob": "q"}),
    "fixed_numbers": (PART, {"strata": "cell"}),
    "survey_and_phase2": (PART, SURVEY | {"strata": "cell"}),
}
GLMS = {
    "gaussian": (TwoPhaseGLM("level ~ x * z"), {}),
    "binomial": (TwoPhaseGLM("sick ~ x + z", "binomial"), {}),
    "poisson": (TwoPhaseGLM("visits ~ x + z", "poisson"), {"offset": "log_years"}),
}
COXES = {
    "efron": (TwoPhaseCox("exit ~ x + z + g"), {"event": "event"}),
    "breslow": (TwoPhaseCox("exit ~ x + z + g", ties="breslow"), {"event": "event"}),
    "entry": (TwoPhaseCox("exit ~ x + z"), {"event": "event", "entry": "entry", "baseline_strata": "g"}),
}


def fitted(design, model):
    (frame, arguments), (estimator, more) = DESIGNS[design], (GLMS | COXES)[model]
    return estimator.fit(frame, **arguments, **more)


def assert_as_in_r(table, design, model, tolerance=0.02):
    expected = EXPECTED.loc[[(design, model)]]
    np.testing.assert_allclose(table["estimate"], expected["estimate"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(table["std_error"], expected["std_error"], rtol=tolerance)


@pytest.mark.parametrize("model", GLMS | COXES)
@pytest.mark.parametrize("design", list(DESIGNS)[1:])
def test_survey_package(design, model):
    # With clusters and a phase 2 together, R estimates the same variance in another way.
    tolerance = {"survey": 1e-5, "survey_and_phase2": 0.025}.get(design, 0.01)
    assert_as_in_r(fitted(design, model).summary(), design, model, tolerance)


@pytest.mark.parametrize("model", COXES)
def test_survival_package_with_everyone_measured(model):
    fit = fitted("census", model)
    assert_as_in_r(fit.summary(), "census", model, 1e-6)
    risks = fit.margins({"z": [-1, 1]}, horizon=15)["estimate"]
    np.testing.assert_allclose(risks, EXPECTED.loc[[("census", f"{model} margins")], "estimate"], atol=1e-6)


@pytest.mark.parametrize("design", ["survey", "coin_tosses"])
@pytest.mark.parametrize("model", ["gaussian", "binomial"])
def test_predictive_margins(design, model):
    estimator = TwoPhaseGLM(GLMS[model][0].formula + " + g", model).fit(DESIGNS[design][0], **DESIGNS[design][1])
    assert_as_in_r(estimator.margins({"g": ["a", "b", "c"]}), design, f"{model} margins")


@pytest.mark.parametrize(
    ("model", "estimator", "more"),
    [
        ("binomial", TwoPhaseGLM("relapse ~ unfavourable + stage + age", "binomial"), {}),
        ("efron", TwoPhaseCox("days ~ unfavourable + stage + age"), {"event": "relapse"}),
        ("entry", TwoPhaseCox("I(age + days / 365.25) ~ unfavourable + stage"), {"event": "relapse", "entry": "age"}),
    ],
)
def test_wilms(model, estimator, more):
    estimator.fit(datasets.wilms_study().frame, strata=["relapse", "local_unfavourable"], **more)
    assert_as_in_r(estimator.summary(), "wilms", model)


@pytest.mark.parametrize(
    ("formula", "family"),
    [("level ~ C(years) + g * x", "Gaussian"), ("sick ~ 0 + g + I(x ** 2)", "Binomial"), ("visits ~ x + z", "Poisson")],
)
def test_statsmodels_with_everyone_measured(formula, family):
    ours = TwoPhaseGLM(formula, family).fit(WHOLE, sampling_prob=1, offset=np.log(WHOLE["years"]))
    peer = smf.glm(formula, WHOLE, family=getattr(sm.families, family)(), offset=WHOLE["log_years"])
    peer, names = peer.fit(cov_type="HC0", tol=1e-12), ours.params.index
    for name in ("params", "bse", "pvalues"):
        np.testing.assert_allclose(getattr(ours, name), getattr(peer, name)[names], rtol=1e-5, atol=1e-12)
    np.testing.assert_allclose(ours.conf_int(0.1), peer.conf_int(0.1).loc[names], rtol=1e-5)
    np.testing.assert_allclose(ours.cov_params(), peer.cov_params().loc[names, names], rtol=1e-4, atol=1e-12)
    matrix = pd.DataFrame(np.eye(len(names))[1:3] - np.eye(len(names))[:2], columns=names)
    theirs = peer.t_test(matrix[peer.params.index].to_numpy())
    np.testing.assert_allclose(ours.contrast(matrix.to_numpy()).iloc[:, :2].T, [theirs.effect, theirs.sd], rtol=1e-5)
    test = peer.wald_test(np.array([peer.params.index == name for name in names[1:3]], dtype=float), scalar=True)
    np.testing.assert_allclose(ours.wald_test(names[1:3]), [test.statistic, 2, test.pvalue], rtol=1e-4)


@pytest.mark.parametrize("model", ["poisson", "breslow", "entry"])
def test_margins_variance_is_the_sum_of_squared_derivatives_in_the_weights(model, monkeypatch):
    """So it holds the covariates' distribution, the coefficients and the baseline hazard. Efron's is approximate."""
    monkeypatch.setattr("doubleml_twophase._scores.leverage._NEGLIGIBLE_LEVERAGE", 1)  # It is corrected on top of this.
    frame, (estimator, more), step = WHOLE.iloc[::25].reset_index(drop=True), (GLMS | COXES)[model], 1e-5
    horizon = None if model == "poisson" else 15

    def margin(**design):
        with silenced():
            return estimator.fit(frame, **more, **design).margins({"z": 0.5}, horizon=horizon).iloc[0, :2].to_numpy()

    estimate, std_error = margin(sampling_prob=1)
    slopes = [(margin(survey_weight=1 + step * row)[0] - estimate) / step for row in np.eye(len(frame))]
    assert std_error == pytest.approx(np.linalg.norm(slopes), rel=0.02 if model == "entry" else 1e-4)
