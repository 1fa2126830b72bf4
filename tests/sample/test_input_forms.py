"""Input as people have it gives the result of clean input."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lightgbm import LGBMClassifier
from support import LOGIT, assert_same, case, logit_estimator, numbers
from xgboost import XGBClassifier

from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhaseWATE,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    TwoPhaseWATE,
)
from doubleml_twophase.datasets import Study, make_dgp1

BINARY = ["y", "a", "sampled"]


def through_stata(frame):
    buffer = io.BytesIO()
    frame.to_stata(buffer, write_index=False, value_labels={name: {0: "No", 1: "Yes"} for name in BINARY})
    return pd.read_stata(io.BytesIO(buffer.getvalue()))


def relabel(no, yes):
    return lambda frame: frame.assign(**{name: frame[name].map({0: no, 1: yes}) for name in BINARY})


FORMS = {
    "booleans": lambda frame: frame.astype(dict.fromkeys(BINARY, bool)),
    "floats": lambda frame: frame.astype(float),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "stata": through_stata,
    "digits": relabel("0", "1"),
    "words": relabel("no", " YES"),
    "numbers as text": lambda frame: frame.assign(w=frame["w"].map(repr), q=frame["q"].map(repr)),
    "text index": lambda frame: frame.set_axis([f"id{j}" for j in range(len(frame))]),
    "repeated index": lambda frame: frame.set_axis(np.zeros(len(frame))),
    "leftovers": lambda frame: frame.assign(w=frame["w"].fillna(np.inf), v2=frame["v2"].astype(object).fillna("n/a")),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("enrichment", ["strata", "learned"])
def test_form_of_the_columns_does_not_matter(study, form, enrichment):
    clean, frame = logit_estimator(enrichment=enrichment).fit(**study.fit_args), FORMS[form](study.frame)
    assert_same(logit_estimator(enrichment=enrichment).fit(**Study(frame, study.roles).fit_args), clean)
    data = DoubleMLTwoPhaseData(frame, **study.roles)
    assert_same(
        DoubleMLTwoPhaseWATE(data, LOGIT, LOGIT, enrichment=enrichment, random_state=0, check_learners=False).fit(),
        clean,
    )


def test_arrays_and_polars(study):
    clean = logit_estimator().fit(**study.fit_args)
    arrays = {name: values.to_numpy() for name, values in study.fit_args.items()}
    assert_same(logit_estimator().fit(**arrays), clean)
    assert_same(
        logit_estimator().fit(**{name: pl.from_pandas(values) for name, values in study.fit_args.items()}), clean
    )
    for data in (
        DoubleMLTwoPhaseData(pl.from_pandas(study.frame), **study.roles),
        DoubleMLTwoPhaseData.from_arrays(arrays.pop("Y"), arrays.pop("T"), **arrays),
    ):
        assert_same(DoubleMLTwoPhaseWATE(data, LOGIT, LOGIT, random_state=0).fit(), clean)


def test_phase2_may_hold_sampled_rows_only_in_any_order(study):
    arguments, clean = study.fit_args, logit_estimator().fit(**study.fit_args)
    short = arguments["phase2"].dropna()
    for phase2 in (short, short.to_numpy(), short.sample(frac=1, random_state=0)):
        assert_same(logit_estimator().fit(**arguments | {"phase2": phase2}), clean)


def test_indicator_is_read_from_the_missing_pattern(study):
    assert_same(logit_estimator().fit(**study.fit_args | {"sampled": None}), logit_estimator().fit(**study.fit_args))


@given(st.integers(0, 2**31))
def test_row_order_does_not_matter(seed):
    study = make_dgp1(1500, 500, random_state=2)
    shuffled = Study(study.frame.sample(frac=1, random_state=seed), study.roles)
    assert_same(*(ParametricTwoPhaseWATE().fit(**one.fit_args) for one in (study, shuffled)))


@given(st.floats(-8, 8), st.floats(-1e3, 1e3))
def test_units_of_outcome_and_covariates_do_not_matter(power, shift):
    study, scale = case("continuous_srswor"), 10**power
    rescaled = Study(study.frame.assign(y=(study.frame["y"] + shift) * scale, w=study.frame["w"] / scale), study.roles)
    for estimator in (TwoPhaseWATE(cv=2, random_state=0), ParametricTwoPhaseWATE(penalty="ridge")):
        np.testing.assert_allclose(
            numbers(estimator.fit(**rescaled.fit_args)) / scale, numbers(estimator.fit(**study.fit_args)), rtol=1e-4
        )


def test_swapping_the_arms_negates_the_effect_and_swaps_att_with_atu(study):
    frame = study.frame.assign(a=study.frame["a"].map({0: "placebo", 1: "drug"}))
    arguments = Study(frame, study.roles).fit_args
    drug, placebo = (
        numbers(ParametricTwoPhaseWATE().fit(**arguments, treated_level=level)) for level in ("drug", "placebo")
    )
    np.testing.assert_allclose(drug, numbers(ParametricTwoPhaseWATE().fit(**study.fit_args)))
    np.testing.assert_allclose(placebo[[0, 2, 1, 3]] * [-1, 1], drug)


def test_redundant_columns_and_unsampled_categories_change_nothing():
    study = case("continuous_srswor")
    arguments = study.fit_args
    site = study.frame["site"].fillna("never sampled").astype("category")
    padded = arguments["phase2"].assign(site=site, constant=3.0, twice=2 * study.frame["w"], word="same")
    assert_same(
        *(ParametricTwoPhaseWATE().fit(**arguments | {"phase2": w}) for w in (arguments["phase2"], padded)), 1e-7
    )


@pytest.mark.parametrize("learner", [LGBMClassifier(n_estimators=5, n_jobs=1), XGBClassifier(n_estimators=5, n_jobs=1)])
def test_awkward_column_names(study, learner):
    arguments, estimator = (study.fit_args, TwoPhaseWATE(learner, learner, cv=2, random_state=0, check_learners=False))
    renamed = arguments["phase2"].rename(columns={"w": "âge [ans] <5", "v2": 'a:"b", c', "v3": 7})
    np.testing.assert_allclose(
        numbers(estimator.fit(**arguments | {"phase2": renamed})), numbers(estimator.fit(**arguments))
    )


def test_probabilities_alone_give_the_designs_cells(study):
    assert_same(*(ParametricTwoPhaseWATE().fit(**study.fit_args | change) for change in ({}, {"strata": None})))


def test_sampled_shares_as_probabilities_mean_srswor():
    study = make_dgp1(3000, 600, scheme="srswor", random_state=0)
    assert_same(
        *(ParametricTwoPhaseWATE("sdr").fit(**study.fit_args | change) for change in ({}, {"sampling_prob": None}))
    )


def test_zeros_standing_in_for_an_unmeasured_outcome_are_not_used():
    study = make_dgp1(3000, 600, outcome_dependent=False, random_state=0)
    with pytest.warns(SamplingWarning, match="placeholder"):
        filled = logit_estimator(enrichment="learned").fit(**study.fit_args | {"Y": study.frame["y"].fillna(0)})
    assert_same(filled, logit_estimator(enrichment="learned").fit(**study.fit_args))
