import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import log_loss
from support import doubleml_model, logit_estimator

from doubleml_twophase import ParametricTwoPhaseWATE, datasets, design, diagnostics


def test_tables_describe_the_cohort():
    study, cohort = (datasets.make_dgp1(60_000, m, random_state=0) for m in (15_000, 60_000))
    model, arms = ParametricTwoPhaseWATE().fit(**study.fit_args), cohort.frame.groupby("a")
    balance = diagnostics.balance(model)
    np.testing.assert_allclose(
        balance["before"], (arms.mean().diff().iloc[1] / np.sqrt(arms.var().mean()))[balance.index], atol=0.05
    )
    assert balance["after"].abs().max() < 0.04 and abs(balance.loc["v1", "phase2_only"]) < 0.1
    # Overlap weights from a logistic fit balance its covariates exactly.
    np.testing.assert_allclose(diagnostics.balance(model, "ATO")["after"], 0, atol=1e-7)
    np.testing.assert_allclose(diagnostics.overlap(model)["median"], arms["true_pi"].median(), atol=0.015)
    np.testing.assert_allclose(diagnostics.learners(model)["calibration_slope"], 1, atol=0.01)


def test_tables_by_hand(study):
    model, sampled = doubleml_model(study).fit(), study.frame.query("sampled == 1")
    table, cells = (
        diagnostics.strata(model),
        study.frame.assign(square=model.psi.ravel() ** 2).groupby(["a", "y", "v1"]),
    )
    assert list(table.index) == list(cells.size().index)
    np.testing.assert_allclose(
        table,
        np.column_stack(
            [cells.size(), cells["sampled"].sum(), cells["q"].mean(), cells["square"].sum() / (model.psi**2).sum()]
        ),
    )
    pi = model.predictions["ml_m"][sampled.index, 0, 0]
    weights = (1 / (sampled["q"] * pi))[sampled["a"] == 1]
    assert diagnostics.effective_sizes(model).loc["treated", "ATE"] == pytest.approx(
        weights.sum() ** 2 / (weights**2).sum()
    )
    assert diagnostics.learners(model).loc["propensity", "loss"] == pytest.approx(
        log_loss(sampled["a"], pi, sample_weight=1 / sampled["q"])
    )
    clipped = diagnostics.overlap(logit_estimator(min_propensity=0.06).fit(**study.fit_args)).loc["untreated"]
    assert clipped["clipped_low"] == pytest.approx(np.average(pi <= 0.06, weights=(1 - sampled["a"]) / sampled["q"]))


def test_influence_predicts_the_change_from_dropping_a_unit(study):
    study.frame.index += 500
    model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    top = diagnostics.influential_units(model, "ATO", 1)
    without = ParametricTwoPhaseWATE().fit(**datasets.Study(study.frame.drop(top.index), study.roles).fit_args)
    assert model.wate("ATO") - without.wate("ATO") == pytest.approx(top["influence"].item(), rel=0.25)


def test_figures_show_the_tables(study):
    model = logit_estimator().fit(**study.fit_args)
    ax = Figure().subplots()
    assert diagnostics.plot_effects({"one": model, "two": model.summary()}, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[1].get_xdata(), model.summary()["estimate"])
    assert len(diagnostics.plot_effects(model.gate(study.frame["v1"])).get_yticks()) == 2
    assert sum(bar.get_height() * bar.get_width() for bar in diagnostics.plot_overlap(model).patches) == pytest.approx(
        2
    )
    assert (
        diagnostics.plot_balance(model, top=1).get_yticklabels()[0].get_text()
        == diagnostics.balance(model)["before"].idxmax()
    )
    for source in (model, design.Plan.from_fit(model)):
        neyman, equal, _, full = (line.get_ydata() for line in diagnostics.plot_precision(source).lines)
        assert np.all(neyman <= equal + 1e-12) and neyman[-1] == pytest.approx(full[0])
    benchmark = model.sensitivity_benchmark(["v2"])
    assert (
        diagnostics.plot_sensitivity(model, benchmarks={"v2": benchmark}).lines[0].get_ydata()
        == benchmark["cf_y"].item()
    )


def test_rhc_labels_do_not_overlap(rhc):
    ax = diagnostics.plot_balance(
        ParametricTwoPhaseWATE(penalty="ridge").fit(**datasets.rhc_study(frame=rhc, random_state=0).fit_args)
    )
    ax.figure.savefig(io.BytesIO())
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) > 60 and ax.get_yticklabels()[0].get_fontsize() >= 8
    assert not any(boxes[j].overlaps(boxes[j + 1]) for j in range(len(boxes) - 1))


def test_unfitted_or_foreign_models_are_refused():
    with pytest.raises(ValueError, match="not fitted"):
        diagnostics.balance(logit_estimator())
    with pytest.raises(TypeError, match="two-phase estimator"):
        diagnostics.plot_effects("model")
