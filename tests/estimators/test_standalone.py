import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import StratifiedKFold
from support import assert_calibrated, assert_same, doubleml_model, logit_estimator, numbers

from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWATE, datasets

FOREST = RandomForestClassifier(3, min_samples_leaf=20)


@pytest.mark.parametrize(
    ("learner", "settings"), [("auto", {}), (FOREST, {}), (FOREST, {"stabilize": True, "enrichment": "learned"})]
)
def test_both_classes_give_the_same_numbers(study, learner, settings):
    model = doubleml_model(study, learner, learner, n_folds=2, n_rep=3, score="ATO", **settings).fit()
    twin = TwoPhaseWATE(learner, learner, 2, 3, random_state=0, check_learners=False, **settings).fit(**study.fit_args)
    assert_same(model, twin, 0)
    np.testing.assert_allclose(
        [model.coef[0], model.se[0], *model.confint().iloc[0]], twin.summary().loc["ATO"].iloc[[0, 1, 4, 5]]
    )


def test_seed_decides_and_nothing_of_the_callers_changes(study):
    frame, state = study.frame.copy(), np.random.get_state()
    results = [
        TwoPhaseWATE(FOREST, FOREST, 2, random_state=seed, check_learners=False).fit(**study.fit_args).ate()
        for seed in (1, 1, 2, None)
    ]
    doubleml_model(study, FOREST, FOREST, n_folds=2, random_state=None).fit().bootstrap()
    assert results[0] == results[1] and len(set(results)) == 3
    assert FOREST.random_state is None and not hasattr(FOREST, "estimators_")
    np.testing.assert_equal(np.random.get_state(), state)
    pd.testing.assert_frame_equal(study.frame, frame)


def test_econml_conventions(study):
    estimator = logit_estimator().fit(**study.fit_args)
    inference = estimator.ate_inference()
    assert estimator.ate() == inference.mean_point == estimator.wate("ate")
    assert inference.zstat() == pytest.approx(inference.mean_point / inference.stderr_mean)
    assert inference.pvalue(value=0.35) == pytest.approx(
        2 * norm.sf(abs(inference.mean_point - 0.35) / inference.stderr_mean)
    )
    assert estimator.ate_interval(0.1) == pytest.approx(norm.interval(0.9, inference.mean_point, inference.stderr_mean))
    assert (estimator.wate("atte"), estimator.wate("ATC")) == (estimator.wate("ATT"), estimator.wate("ATU"))
    with pytest.raises(NotFittedError):
        clone(estimator).summary()


@pytest.mark.parametrize(
    "estimator", [TwoPhaseWATE(cv=2, enrichment="learned"), ParametricTwoPhaseWATE(jackknife_groups=3)]
)
def test_pickle_and_clone(study, estimator):
    fitted = estimator.set_params(random_state=0).fit(**study.fit_args)
    assert_same(pickle.loads(pickle.dumps(fitted)), fitted, 0)
    assert_same(clone(fitted).fit(**study.fit_args), fitted, 0)


def test_splitter_equals_its_index_pairs(study):
    splitter, frame = StratifiedKFold(3, shuffle=True, random_state=0), study.frame
    listed = list(splitter.split(frame, 2 * frame["sampled"] + frame["a"]))
    assert_same(*(logit_estimator(cv=cv).fit(**study.fit_args) for cv in (splitter, listed)), 0)


def test_doubleml_is_never_imported():
    program = """
import sys
sys.modules["doubleml"] = None
import doubleml_twophase as package
model = package.TwoPhaseWATE(cv=2).fit(**package.datasets.make_dgp1(2000, 500).fit_args)
print(len(model.summary()))
try:
    package.DoubleMLTwoPhaseWATE
except ImportError as error:
    print(error)
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert output.startswith("4\nThe DoubleML classes need")


def test_case_cohort_intervals_are_calibrated():
    results = []
    for seed in range(80):
        study, rng = datasets.make_dgp1(3000, 3000, random_state=seed), np.random.default_rng(seed)
        q = np.where(study.frame["y"] == 1, 1, 0.4)
        fitted = logit_estimator(cv=2).fit(**study.fit_args | {"sampled": rng.random(3000) < q, "sampling_prob": q})
        results.append(numbers(fitted).T - [list(study.true_effects.values()), np.zeros(4)])
    assert_calibrated(*np.swapaxes(results, 0, 1))


def test_a_subclass_has_its_own_settings():
    class OnlyMethod(ParametricTwoPhaseWATE):
        def __init__(self, method="sdr"):
            super().__init__(method)

    class Inheriting(OnlyMethod):
        pass

    assert clone(Inheriting("eiw")).get_params() == {"method": "eiw"}
    assert repr(OnlyMethod()) == "OnlyMethod()" and "penalty" in ParametricTwoPhaseWATE().get_params()
