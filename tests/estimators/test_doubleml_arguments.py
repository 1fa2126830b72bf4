"""Every argument of the DoubleML classes arrives where it is used.

The arguments are read from the signatures, so a new one fails here until it is passed on.
"""

from inspect import signature

import numpy as np
import pandas as pd
import pytest
from doubleml.utils import PSProcessorConfig
from sklearn.linear_model import LogisticRegression, Ridge

from doubleml_twophase import DoubleMLTwoPhaseAPOS, DoubleMLTwoPhaseData, DoubleMLTwoPhasePLR, DoubleMLTwoPhaseWATE
from doubleml_twophase._engine.engine import Engine
from doubleml_twophase._estimators.doubleml_adapter import reading
from doubleml_twophase._intake.roles import ROLES
from doubleml_twophase._sample.regression import OUTCOME, TREATMENT

# Each differs from its default and from the others, so that a swap shows too.
CODES = {
    "treated_level": "drug",
    "event_level": "ill",
    "censored_level": "lost",
    "outcome_phase": 1,
    "treatment_phase": 2,
    "instrument_phase": 2,
}


@pytest.fixture
def built(monkeypatch):
    """What `build_sample` was last called with. It builds nothing, so the columns need not make sense."""
    arguments = {}

    def build_sample(columns, codes, *, unknown_probabilities):
        arguments.update(columns=columns, codes=codes, unknown_probabilities=unknown_probabilities)

    monkeypatch.setattr(reading, "build_sample", build_sample)
    return arguments


def assert_arrived(built, function, column_of_role, column_arguments):
    assert set(signature(function).parameters) == {*column_arguments, *CODES, "unknown_probabilities"}
    for role, column in column_of_role.items():
        assert getattr(built["columns"], role).names == [column]
    for name, value in CODES.items():
        assert getattr(built["codes"], name) == value
    assert built["unknown_probabilities"] is True


def test_data_class_passes_on_every_argument(built):
    frame = pd.DataFrame({argument: [0.0, 1.0] for argument in ROLES})
    names = {argument: argument for argument in ROLES}
    column_of_role = {role: argument for argument, role in ROLES.items()}
    data = DoubleMLTwoPhaseData(frame, **names, **CODES, unknown_probabilities=True)
    assert_arrived(built, DoubleMLTwoPhaseData, column_of_role, ["data", *names])

    built.clear()
    data.data["y_col"] = [1.0, 0.0]
    data._current()
    assert_arrived(built, DoubleMLTwoPhaseData, column_of_role, ["data", *names])


def test_from_arrays_passes_on_every_argument(built):
    column_of_role = {role: role for role in ROLES.values()} | {"Y": "y", "T": "d", "Z": "z"}
    arrays = {argument: pd.Series([0.0, 1.0], name=argument) for argument in column_of_role.values()}
    DoubleMLTwoPhaseData.from_arrays(**arrays, **CODES, unknown_probabilities=True)
    assert_arrived(built, DoubleMLTwoPhaseData.from_arrays, column_of_role, arrays)


class Stopped(Exception):
    """Carries the engine that was about to fit, and its sample."""


@pytest.fixture
def stop_at_the_engine(monkeypatch):
    def fit(engine, sample):
        raise Stopped(engine, sample)

    monkeypatch.setattr(Engine, "fit", fit)


def engine_of(model):
    """The engine with which the model would fit. Its method has the sample."""
    with pytest.raises(Stopped) as stopped:
        model.fit()
    engine, sample = stopped.value.args
    assert engine.method.sample is sample
    return engine


def required_arguments(model_class, n=400):
    """Data that every setting applies to: censored, with a gap in a covariate and unknown sampling probabilities."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((n, 4)), columns=["v", "u", "w", "d"])
    frame["time"] = rng.exponential(2, n)
    frame["event"] = rng.binomial(1, 0.7, n)
    frame["sampled"] = rng.binomial(1, 0.6, n)
    frame["w"] = frame["w"].where(rng.random(n) < 0.9)
    frame.loc[frame["sampled"] == 0, ["u", "w"]] = np.nan
    arguments = {"horizon": 1.0, "random_state": 0}
    if model_class is DoubleMLTwoPhaseWATE:
        frame["d"] = rng.integers(2, size=n)
    if model_class is DoubleMLTwoPhaseAPOS:
        frame["d"] = rng.integers(3, size=n)
        arguments["treatment_levels"] = [0, 1, 2]
    data = DoubleMLTwoPhaseData(
        frame, "time", "d", "v", ["u", "w"], "sampled", event_col="event", unknown_probabilities=True
    )
    return arguments | {"obj_dml_data": data}


LEARNER = LogisticRegression(C=0.123)


def is_the_learner(estimator):
    return repr(estimator) == repr(LEARNER)


def has_the_learner(library):
    return library is not None and any(is_the_learner(learner.estimator) for learner in library.learners)


# For each argument, a value and whether an engine shows it.
SETTINGS = {
    "ml_g": (LEARNER, lambda engine: has_the_learner(engine.method.libraries[OUTCOME])),
    "ml_l": (LEARNER, lambda engine: has_the_learner(engine.method.libraries[OUTCOME])),
    "ml_m": (LEARNER, lambda engine: has_the_learner(engine.method.libraries[TREATMENT])),
    "ml_c": (LEARNER, lambda engine: has_the_learner(engine.method.censoring)),
    "ml_q": (LEARNER, lambda engine: is_the_learner(engine.sampling.specification)),
    "treatment_levels": ([2, 0, 1], lambda engine: list(engine.method.sample.listed_labels) == [2, 0, 1]),
    "n_folds": (3, lambda engine: engine.method.all_folds[0].count == 3),
    "n_rep": (2, lambda engine: len(engine.method.all_folds) == 2),
    "score": ("ATO", lambda engine: engine.estimand.name == "ATO"),
    "enrichment": (Ridge(), lambda engine: isinstance(engine.enrichment, Ridge)),
    "ps_processor_config": (PSProcessorConfig(clipping_threshold=0.07), lambda engine: engine.method.clip == 0.07),
    "random_state": (17, lambda engine: engine.seed == engine.method.seed == 17),
    "check_learners": (False, lambda engine: not engine.method.check_learners),
    "progress": (True, lambda engine: engine.method.execution.progress),
    "missing": ("indicator", lambda engine: "w_missing" in engine.method.sample.covariates.names),
    "horizon": (0.5, lambda engine: engine.method.sample.follow_up.horizon == 0.5),
    "bias_allowance": (False, lambda engine: not engine.allows_for_bias),
}
MODELS = [DoubleMLTwoPhaseWATE, DoubleMLTwoPhaseAPOS, DoubleMLTwoPhasePLR]


def cases():
    """Each model with each of its arguments, but for the data and those that have a test of their own below."""
    for model_class in MODELS:
        apart = {"obj_dml_data", "stabilize", "draw_sample_splitting"}
        if model_class is DoubleMLTwoPhasePLR:
            apart.add("score")
        for argument in signature(model_class).parameters:
            if argument not in apart:
                yield model_class, argument


@pytest.mark.usefixtures("stop_at_the_engine")
@pytest.mark.parametrize(("model_class", "argument"), list(cases()))
def test_argument_reaches_the_engine(model_class, argument):
    value, shows_it = SETTINGS[argument]
    required = required_arguments(model_class)
    assert not shows_it(engine_of(model_class(**required)))
    assert shows_it(engine_of(model_class(**required | {argument: value})))


@pytest.mark.usefixtures("stop_at_the_engine")
@pytest.mark.parametrize("model_class", MODELS)
@pytest.mark.parametrize("stabilize", [False, True])
def test_stabilize_reaches_every_library(model_class, stabilize):
    required = required_arguments(model_class)
    model = model_class(required.pop("obj_dml_data"), LEARNER, LEARNER, ml_c=LEARNER, stabilize=stabilize, **required)
    method = engine_of(model).method
    for library in (*method.libraries.values(), method.censoring):
        assert library.has_built_in == stabilize


@pytest.mark.parametrize("model_class", MODELS)
def test_folds_are_not_drawn_if_declined(model_class):
    model = model_class(**required_arguments(model_class), draw_sample_splitting=False)
    with pytest.raises(ValueError, match="no folds"):
        model.fit()


def test_the_slope_refuses_another_score():
    with pytest.raises(ValueError, match="not supported"):
        DoubleMLTwoPhasePLR(**required_arguments(DoubleMLTwoPhasePLR), score="IV-type")
