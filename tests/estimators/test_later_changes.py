"""A change after construction takes effect or is refused, and what is printed describes the fit."""

import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, r2_score, roc_auc_score
from support import LOGIT, assert_same, doubleml_model, logit_estimator, pairs

from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhaseWATE,
    ParametricTwoPhaseWATE,
    TwoPhaseWarning,
    datasets,
)


@pytest.fixture
def study():
    return datasets.make_dgp1(1200, 400, random_state=1)


def model_of(data, **settings):
    return DoubleMLTwoPhaseWATE(data, LOGIT, LOGIT, n_folds=2, random_state=0, check_learners=False, **settings)


def replace_column(frame):
    frame["y"] = 1 - frame["y"]


def edit_cell(frame):
    frame.loc[frame["sampled"].idxmax(), "w"] += 1


def drop_rows(frame):
    frame.drop(frame.index[:40], inplace=True)


def sort_rows(frame):
    frame.sort_values("w", inplace=True)


EDITS = [replace_column, edit_cell, drop_rows, sort_rows]


@pytest.mark.parametrize(("edit", "enrichment"), [(replace_column, "learned"), *((edit, "strata") for edit in EDITS)])
def test_edited_data_count_for_new_models_and_stop_old_ones(study, edit, enrichment):
    data = DoubleMLTwoPhaseData(study.frame, **study.roles)
    earlier = model_of(data).fit()
    printed = str(earlier)
    edit(data.data)
    fresh = DoubleMLTwoPhaseData(data.data.copy(), **study.roles)
    later = model_of(data, enrichment=enrichment).fit()
    assert_same(later, model_of(fresh, enrichment=enrichment).fit(), 0)
    assert later.wate() != earlier.wate()
    with pytest.raises(ValueError, match="edited in the data after this model"):
        earlier.fit()
    assert str(earlier) == printed


@pytest.mark.parametrize("edit", EDITS)
def test_edits_to_the_callers_frame_are_declined_aloud(study, edit):
    expected, frame = model_of(DoubleMLTwoPhaseData(study.frame, **study.roles)).fit(), study.frame.copy()
    model = model_of(DoubleMLTwoPhaseData(frame, **study.roles))
    edit(frame)
    with pytest.warns(TwoPhaseWarning, match="uses the earlier values"):
        assert_same(model.fit(), expected, 0)


def test_unused_columns_may_change_and_bad_edits_are_validated(study):
    data = DoubleMLTwoPhaseData(study.frame, **study.roles)
    model = model_of(data)
    data.data["note"], data.data["y"], study.frame["other"] = 1, data.data["y"].copy(), 2
    assert model.fit().warnings == ()
    del data.data["w"]
    with pytest.raises(ValueError, match="phase2_cols names 'w'"):
        model_of(data)


def test_arrays_changed_in_place_are_never_half_used(study):
    given = {name: values.to_numpy(copy=True) for name, values in study.fit_args.items()}
    data = DoubleMLTwoPhaseData.from_arrays(y := given.pop("Y"), given.pop("T"), **given)
    y[:] = 1 - y
    with pytest.raises(ValueError, match="changed in place"):
        model_of(data, enrichment="learned")
    data.data["y"] = y
    with pytest.raises(ValueError, match="from_arrays again"):
        model_of(data)


def test_a_frame_edited_between_two_fits_is_read_again(study):
    columns, model = study.fit_args | {"phase2": study.fit_args["phase2"].copy()}, ParametricTwoPhaseWATE()
    before = model.fit(**columns).ate()
    columns["phase2"]["w"] **= 2
    assert model.fit(**columns).ate() == pytest.approx(ParametricTwoPhaseWATE().fit(**deepcopy(columns)).ate())
    assert model.ate() != pytest.approx(before)


def test_data_share_the_frames_memory_and_are_pickled_once(study):
    data = DoubleMLTwoPhaseData(study.frame, **study.roles)
    assert np.shares_memory(data.data["w"].to_numpy(), study.frame["w"].to_numpy())
    saved = pickle.dumps(data)
    assert len(saved) < 1.1 * (len(pickle.dumps(study.frame)) + len(pickle.dumps(data._sample)))
    copy = pickle.loads(saved)
    replace_column(copy.data)
    assert model_of(copy).fit().wate() == pytest.approx(-model_of(data).fit().wate())


def test_assignments_that_would_be_ignored_are_refused(study):
    data = DoubleMLTwoPhaseData(study.frame, **study.roles)
    for owner, names in (
        (data, ["cluster_cols", "x_cols", "y_col", "z_cols", "prob_col", "strata_cols", "treated_level", "data"]),
        (model_of(data), ["ml_m", "score", "n_folds", "enrichment", "random_state", "trimming_threshold", "weights"]),
        (logit_estimator(), ["ml_m", "n_folds", "treated_level", "model_y"]),
        (ParametricTwoPhaseWATE(), ["sampling_prob", "n_rep"]),
    ):
        for name in names:
            with pytest.raises(AttributeError, match=f"{name} (cannot be set|is no setting)"):
                setattr(owner, name, "v1")
        owner.my_note = "allowed"


def test_replaced_learner_counts_at_the_next_fit(study):
    weak, model = LogisticRegression(C=1e-3), doubleml_model(study, n_folds=2).fit()
    benchmark = model.sensitivity_benchmark(["w"])
    model.learner["ml_m"] = weak
    assert "C=0.001" not in str(model) and "'ml_m' changed after this fit" in str(model)
    pd.testing.assert_frame_equal(model.sensitivity_benchmark(["w"]), benchmark)
    assert_same(model.fit(), doubleml_model(study, ml_m=weak, n_folds=2).fit(), 0)
    assert "C=0.001" in str(model) and "changed after" not in str(model)
    model.set_ml_nuisance_params("ml_m", "a", {"C": 2}).learner["ml_m"] = "auto"
    with pytest.raises(ValueError, match="no parameters"):
        model.fit()
    model.learner["ml_g0"] = weak
    with pytest.raises(ValueError, match="keys 'ml_g' and 'ml_m'"):
        model.fit()


def test_edited_clipping_and_folds_count(study):
    model, folds = doubleml_model(study, n_folds=2), pairs(np.arange(1200) % 2)
    model.ps_processor_config.clipping_threshold = 0.2
    model.smpls[0] = folds
    assert np.nanmin(model.fit().predictions["ml_m"]) == model.ps_processor.clipping_threshold == 0.2
    direct = doubleml_model(study, ps_processor_config=model.ps_processor_config).set_sample_splitting(folds)
    assert_same(model, direct.fit(), 0)


def test_new_settings_do_not_relabel_an_old_fit(study):
    parametric = ParametricTwoPhaseWATE(method="eiw").fit(**study.fit_args).set_params(method="sdr")
    for shown in (str(parametric), parametric._repr_html_()):
        assert "eiw" in shown and "sdr" not in shown and "changed after this fit" in shown
    learned = logit_estimator(cv=2).set_params(model_propensity=LogisticRegression()).fit(**study.fit_args)
    assert "changed after" not in str(pickle.loads(pickle.dumps(learned)))
    benchmark = learned.sensitivity_benchmark(["w"])
    learned.set_params(model_propensity__C=1e-3)
    assert "'model_propensity' changed" in str(learned) and "0.001" not in str(learned)
    pd.testing.assert_frame_equal(learned.sensitivity_benchmark(["w"]), benchmark)


def test_metrics_are_called_by_keyword(study):
    def swapped(y_pred, y_true, sample_weight=None):
        return r2_score(y_true, y_pred, sample_weight=sample_weight)

    def keywords_only(*, sample_weight, y_pred, y_true):
        return swapped(y_pred, y_true, sample_weight)

    def weights_first(sample_weight, y_pred, y_true):
        return swapped(y_pred, y_true, sample_weight)

    def other_names(truth, guess, sample_weight):
        return swapped(guess, truth, sample_weight)

    model, frame = doubleml_model(study, n_folds=2).fit(), study.frame.query("sampled == 1")
    values = frame["a"], model.predictions["ml_m"][frame.index, 0, 0]
    for metric, reference in (
        *((own, r2_score) for own in (swapped, keywords_only, weights_first, other_names)),
        (roc_auc_score, roc_auc_score),
        (brier_score_loss, brier_score_loss),
    ):
        found = model.evaluate_learners("ml_m", metric)["ml_m"].item()
        assert found == pytest.approx(reference(*values, sample_weight=1 / frame["q"]))
