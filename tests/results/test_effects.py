import numpy as np
import pytest
from scipy.stats import norm
from support import assert_calibrated, case, doubleml_model, logit_estimator

from doubleml_twophase import ParametricTwoPhaseWATE, datasets


@pytest.mark.parametrize(
    "estimator", [logit_estimator(), ParametricTwoPhaseWATE("siw"), ParametricTwoPhaseWATE(jackknife_groups=4)]
)
def test_measures_follow_from_the_arm_means(study, estimator):
    untreated, treated = estimator.fit(**study.fit_args).arm_means()["estimate"].to_numpy().reshape(4, 2).T
    np.testing.assert_allclose(estimator.summary()["estimate"], treated - untreated)
    np.testing.assert_allclose(estimator.risk_ratio()["estimate"], treated / untreated)
    np.testing.assert_allclose(
        estimator.odds_ratio()["estimate"], treated * (1 - untreated) / untreated / (1 - treated)
    )


def test_treated_mean_of_the_att_is_the_observed_one(study):
    row, y = (
        ParametricTwoPhaseWATE(variance="influence").fit(**study.fit_args).arm_means("ATT").loc["ATT", "treated"],
        study.frame.query("a == 1")["y"],
    )
    assert (row["estimate"], row["std_error"]) == pytest.approx((y.mean(), y.std(ddof=0) / len(y) ** 0.5))


def test_ratios_and_contrasts_are_calibrated():
    population = datasets.make_dgp1(1_000_000, 10, random_state=0)
    mu0, mu1 = population.frame[["true_mu0", "true_mu1"]].mean()
    truth = [
        np.log(mu1 / mu0),
        np.log(mu1 * (1 - mu0) / mu0 / (1 - mu1)),
        population.true_effects["ATT"] - population.true_effects["ATU"],
    ]
    estimates, errors = [], []
    for seed in range(150):
        model = ParametricTwoPhaseWATE().fit(**datasets.make_dgp1(6000, 2000, random_state=seed).fit_args)
        ratios, contrast = (
            [model.risk_ratio("ATE").iloc[0], model.odds_ratio("ATE").iloc[0]],
            model.contrast("ATT", "ATU"),
        )
        estimates.append([*(np.log(ratio["estimate"]) for ratio in ratios), contrast.mean_point])
        errors.append([*(ratio["std_error_of_log"] for ratio in ratios), contrast.stderr_mean])
    assert_calibrated(np.subtract(estimates, truth), errors)


def test_joint_intervals_lie_between_pointwise_and_bonferroni(study):
    model = logit_estimator().fit(**study.fit_args)

    def critical(estimands):
        row = model.summary(estimands=estimands, joint=True).iloc[0]
        return (row["ci_upper"] - row["estimate"]) / row["std_error"]

    assert 2.05 < critical(None) < norm.isf(0.025 / 4)
    assert critical(["ATE", "ATE"]) == pytest.approx(1.96, abs=0.02)


def test_undefined_ratios_are_refused():
    study = case("continuous_srswor")
    model = ParametricTwoPhaseWATE().fit(**study.fit_args | {"Y": study.frame["y"] - 100})
    with pytest.raises(ValueError, match="binary outcome"):
        model.odds_ratio()
    with pytest.raises(ValueError, match="not defined"):
        model.risk_ratio()


def test_reports_escape_column_names(study):
    name = "<script>&"
    renamed = datasets.Study(
        study.frame.rename(columns={"v1": name}), study.roles | {"phase1_cols": [name], "strata_cols": ["a", "y", name]}
    )
    for model in (logit_estimator().fit(**renamed.fit_args), doubleml_model(renamed).fit()):
        assert name in str(model) and "ATO" in str(model)
        assert "&lt;script&gt;&amp;" in model._repr_html_() and name not in model._repr_html_()
        assert name not in model.cate(renamed.frame[[name]])._repr_html_()
    assert "text/html" not in logit_estimator()._repr_mimebundle_()


@pytest.mark.parametrize("axis", ["index", "columns"])
def test_relabelling_one_table_in_place_leaves_the_next_alone(axis):
    model = ParametricTwoPhaseWATE().fit(**datasets.make_dgp1(2000, 500, random_state=0).fit_args)
    labels = getattr(model.summary(), axis)
    before = labels.tolist()
    try:
        labels.values[0] = "mine"
    except ValueError:
        pytest.skip("This version of pandas forbids it.")
    assert getattr(model.summary(), axis).tolist() == before
