"""Every argument of a front's ``fit`` reaches `build_sample`, in the field of its own name."""

from inspect import signature

import numpy as np
import pandas as pd
import pytest

from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseCox, TwoPhaseGLM, TwoPhasePLR, TwoPhaseWATE
from doubleml_twophase._estimators import regressions, standalone

# No two are equal, so that a swap shows too.
CODES = {"treated_level": "a", "event_level": "b", "censored_level": "c", "outcome_phase": 1, "treatment_phase": 2}
# A regression reads these as it reads its covariates.
READ_AS_COVARIATES = ("offset", "entry", "baseline_strata")


class Reached(Exception):
    """Stops a fit, and holds the columns and the coding that `build_sample` was called with."""


def sample_inputs(monkeypatch, module, estimator, arguments):
    def stop(columns, codes, **options):
        raise Reached(columns, codes)

    monkeypatch.setattr(module, "build_sample", stop)
    with pytest.raises(Reached) as reached:
        estimator.fit(**arguments)
    return reached.value.args


@pytest.mark.parametrize("front", [TwoPhaseWATE, TwoPhasePLR, ParametricTwoPhaseWATE])
def test_an_effects_arguments_reach_the_sample(monkeypatch, front):
    estimator = front(horizon=1)
    arguments = {name: CODES.get(name, object()) for name in signature(estimator.fit).parameters if name != "data"}
    columns, codes = sample_inputs(monkeypatch, standalone, estimator, arguments)
    for name, value in arguments.items():
        assert getattr(codes if name in CODES else columns, name) is value, name


@pytest.mark.parametrize("front", [TwoPhaseGLM, TwoPhaseCox])
def test_a_tables_arguments_reach_the_sample(monkeypatch, front):
    estimator = front("y ~ x")
    names = [name for name in signature(estimator.fit).parameters if name not in ("data", "id")]
    roles = [name for name in names if name not in CODES]
    # Each role is played by the column of its own name.
    data = pd.DataFrame({"y": np.arange(1.0, 7), "x": np.arange(6.0)} | dict.fromkeys(roles, 1))
    arguments = {name: CODES.get(name, name) for name in names}
    columns, codes = sample_inputs(monkeypatch, regressions, estimator, {"data": data} | arguments)
    for name in names:
        if name in CODES:
            assert getattr(codes, name) == CODES[name], name
        elif name in READ_AS_COVARIATES:
            assert name in columns.phase1.names
        else:
            assert getattr(columns, name).names == [name]
