"""Workers, local or on a Dask cluster, give the numbers of a serial run."""

import os
import pickle
import warnings
from pathlib import Path

import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from lightgbm import LGBMClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from support import assert_same, doubleml_model, logit_estimator
from threadpoolctl import threadpool_info, threadpool_limits
from xgboost import XGBClassifier

from benchmarks.studies import sensitivity
from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWATE, datasets
from doubleml_twophase import _parallel as parallel
from doubleml_twophase._crossfit import members
from doubleml_twophase._engine import jackknife

FOREST = RandomForestClassifier(3, min_samples_leaf=20)


def test_local_workers_match_and_boosters_share_the_cores(study):
    learners = LGBMClassifier(n_estimators=5), XGBClassifier(n_estimators=5)
    serial = doubleml_model(
        study, learners[0].__class__(n_estimators=5, n_jobs=1), XGBClassifier(n_estimators=5, n_jobs=1), n_folds=2
    ).fit()
    model = doubleml_model(study, *learners, n_folds=2).fit(n_jobs_cv=2, store_models=True)
    assert_same(model, serial, 1e-12)
    assert {model.models[name]["a"][0][0].n_jobs for name in ("ml_g0", "ml_m")} == {max(joblib.cpu_count() // 2, 1)}


@pytest.mark.parametrize(
    ("module", "estimator"),
    [(members, logit_estimator(enrichment="learned")), (jackknife, ParametricTwoPhaseWATE(jackknife_groups=3))],
)
def test_jobs_carry_phase2_rows_only(monkeypatch, module, estimator):
    sizes = []

    def measure(jobs, *arguments):
        sizes.extend(len(pickle.dumps(job)) for job in jobs)
        return parallel.run_jobs(jobs, *arguments)

    monkeypatch.setattr(module, "run_jobs", measure)
    estimator.fit(**datasets.make_dgp1(200_000, 500, random_state=0).fit_args)
    assert 0 < max(sizes) < 200_000


def test_progress_bar(study, capsys):
    logit_estimator(progress=True).fit(**study.fit_args)
    assert "15/15" in capsys.readouterr().err


def dying_once(marker):
    class Dying(LogisticRegression):
        """Takes its process down in the first fit of an outcome model."""

        def fit(self, X, y, sample_weight=None):
            try:
                Path(marker).touch(exist_ok=False)
            except FileExistsError:
                return super().fit(X, y, sample_weight)
            os._exit(1)

    return Dying()


def test_dask_cluster_even_if_a_worker_is_lost(study, tmp_path):
    estimators = [
        TwoPhaseWATE(FOREST, FOREST, 2, 2, stabilize=True, random_state=0),
        ParametricTwoPhaseWATE(jackknife_groups=4, random_state=0),
        TwoPhaseWATE(LogisticRegression(), LogisticRegression(), random_state=0),
    ]
    serial = [estimator.fit(**study.fit_args).summary() for estimator in estimators]
    estimators[2].set_params(model_regression=dying_once(str(tmp_path / "died")))
    sensitivity.main(["--quick", "--jobs", "1", "--checkpoints", str(tmp_path / "serial")])
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster:
        sensitivity.main(["--quick", "--scheduler", cluster.scheduler_address, "--checkpoints", str(tmp_path / "dask")])
        with Client(cluster), joblib.parallel_config(backend="dask"):
            remote = [estimator.set_params(n_jobs=-1).fit(**study.fit_args).summary() for estimator in estimators]
    assert (tmp_path / "died").exists()
    for first, second in zip(serial, remote, strict=True):
        pd.testing.assert_frame_equal(first, second, rtol=1e-9)
    assert len({(tmp_path / name / "quick" / "sensitivity.csv").read_text() for name in ("serial", "dask")}) == 1


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_progress_bar_on_any_backend(study, capsys, backend):
    with joblib.parallel_config(backend=backend):
        model = logit_estimator(progress=True, n_jobs=2).fit(**study.fit_args)
    assert "15/15" in capsys.readouterr().err
    assert_same(model, logit_estimator().fit(**study.fit_args))


def leaves_a_thread_s_state_behind():
    """What threads do that end out of order, without the race."""
    warnings.catch_warnings(record=True, action="ignore").__enter__()


class LeakyFit(LogisticRegression):
    def fit(self, X, y, sample_weight=None):
        leaves_a_thread_s_state_behind()
        return super().fit(X, y, sample_weight)

    def predict_proba(self, X):
        leaves_a_thread_s_state_behind()
        return super().predict_proba(X)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_threads_leave_the_warning_state_alone(study, n_jobs):
    estimator = TwoPhaseWATE(LeakyFit(), LeakyFit(), cv=2, n_jobs=n_jobs, min_propensity=0.3, random_state=0)
    with warnings.catch_warnings(record=True, action="always") as caught, joblib.parallel_config("threading"):
        filters, contents = warnings.filters, list(warnings.filters)
        estimator.fit(**study.fit_args)
        assert warnings.filters is filters and filters == contents
    assert "were clipped" in " ".join(str(one.message) for one in caught)


def test_threads_leave_the_thread_limits_alone():
    with threadpool_limits(2), joblib.parallel_config("threading"):
        before = threadpool_info()
        parallel.run_jobs([lambda: bool(parallel.one_thread())] * 2, parallel.Execution(n_jobs=2), "")
        assert threadpool_info() == before
