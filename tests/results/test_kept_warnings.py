"""A result keeps the package's warnings, and shows them under its estimates."""

import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from html import escape

import pytest
from joblib import parallel_config
from sklearn.linear_model import LogisticRegression
from support import LOGIT, doubleml_model, logit_estimator

from doubleml_twophase import LearnerWarning, ParametricTwoPhaseWATE, SamplingWarning, TwoPhaseWATE, datasets
from doubleml_twophase._warnings import warn

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
FITS = {
    "parametric": lambda study: ParametricTwoPhaseWATE().fit(**study.fit_args),
    "standalone": lambda study: logit_estimator(cv=2).fit(**study.fit_args),
    "doubleml": lambda study: doubleml_model(study, n_folds=2).fit(),
}


@pytest.fixture
def study():
    return datasets.make_dgp1(1200, 400, random_state=1)


@pytest.fixture
def doubtful(study):
    """Its weights add up to twice the cohort."""
    return datasets.Study(study.frame.assign(**{"<q>": study.frame["q"] / 2}), study.roles | {"prob_col": "<q>"})


@pytest.mark.parametrize("name", FITS)
def test_warnings_are_kept_whatever_the_filters(study, doubtful, name):
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        FITS[name](doubtful)
    model = pickle.loads(pickle.dumps(FITS[name](doubtful)))
    assert shown and [(type(one), str(one)) for one in model.warnings] == [(w.category, str(w.message)) for w in shown]
    message, text, html = str(model.warnings[0]), str(model), model._repr_html_()
    assert text.index(message) > text.rindex("ATO") and html.index(escape(message)) > html.index("</table>")
    clean = FITS[name](study)
    assert clean.warnings == () and "Warnings" not in str(clean) + clean._repr_html_()


def test_a_refit_starts_afresh(study, doubtful):
    assert ParametricTwoPhaseWATE().fit(**doubtful.fit_args).fit(**study.fit_args).warnings == ()
    model = doubleml_model(doubtful, ml_m=LogisticRegression(C=1e-9), n_folds=2, check_learners=True).fit()
    assert any("ml_m=LogisticRegression predicts" in str(one) for one in model.warnings)
    model.learner["ml_m"] = LOGIT
    assert not any("ml_m=LogisticRegression predicts" in str(one) for one in model.fit().warnings)
    assert isinstance(model.warnings[0], SamplingWarning), "The data's own warning stays."


def test_threads_keep_their_own(study, doubtful):
    both_fitting = threading.Barrier(2, timeout=60)

    class Waiting(LogisticRegression):
        def fit(self, X, y, sample_weight=None):
            both_fitting.wait()
            warn(f"From thread {threading.get_ident()}.", LearnerWarning)
            return super().fit(X, y, sample_weight)

    def fit(own):
        return TwoPhaseWATE(Waiting(), LOGIT, cv=2, check_learners=False).fit(**own.fit_args).warnings

    with ThreadPoolExecutor(2) as pool:
        clean, flagged = pool.map(fit, [study, doubtful])
    assert len(clean) == 1 and len(flagged) > 1 and str(clean[0]) not in map(str, flagged)


@pytest.mark.parametrize(("backend", "progress"), [("loky", False), ("threading", True)])
def test_workers_warnings_are_shown_and_kept(study, backend, progress):
    class Complaining(LogisticRegression):
        def fit(self, X, y, sample_weight=None):
            warn("From a worker.", LearnerWarning)
            return super().fit(X, y, sample_weight)

    model = TwoPhaseWATE(Complaining(), LOGIT, cv=2, n_jobs=2, check_learners=False, progress=progress)
    with parallel_config(backend), pytest.warns(LearnerWarning, match="From a worker"):
        model.fit(**study.fit_args)
    assert [str(one) for one in model.warnings] == ["From a worker."]


def test_subgroups_keep_theirs_and_the_models(doubtful):
    model, frame = FITS["parametric"](doubtful), doubtful.frame
    small = frame.index.isin(frame.query("sampled == 1").groupby("a").head(5).index)
    groups = pickle.loads(pickle.dumps(model.gate(small)))
    assert "fewer than 30" in str(groups.warnings[-1]) and "fewer than 30" not in str(model)
    assert str(groups.warnings[0]) == str(model.warnings[0])
    assert all(str(one) in str(groups) and escape(str(one)) in groups._repr_html_() for one in groups.warnings)
