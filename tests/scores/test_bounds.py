"""Bounds on estimated weights are always shown, and the variance allows for heavy units that were not drawn."""

import warnings

import numpy as np
import pytest
from support import LOGIT

from benchmarks.processes import williamson
from doubleml_twophase import OverlapWarning, ParametricTwoPhaseWATE, diagnostics
from doubleml_twophase._results.fitted import fit_of
from doubleml_twophase._targets.estimands import ATE


def fitted(study):
    return ParametricTwoPhaseWATE(model_sampling=LOGIT, random_state=0).fit(**study.fit_args)


def test_a_bound_that_cannot_matter_is_shown_but_not_warned_of():
    study = williamson.study("simple", "simple", 80, seed=0, n=5000)
    # An untreated survivor with a low risk has a residual of next to nothing, whatever its weight.
    study.frame.loc[study.frame.query("sampled and a == 0 and y == 0").index[0], ["zs", "zw", "ws"]] = [7.0, 7.0, 3.0]
    with warnings.catch_warnings():
        warnings.simplefilter("error", OverlapWarning)
        model = fitted(study)
    counts = diagnostics.strata(model)["bounded"]
    assert counts.loc[0, 0] >= 1
    assert f"weights of {counts.sum()} measured unit" in str(model)


def test_losing_the_heaviest_units_does_not_make_the_interval_much_shorter():
    study = williamson.study("simple", "simple", 80, seed=0, n=5000)
    heaviest = fitted(study).scores().eval("enriched_score ** 2 * sampled").nlargest(10).index
    study.frame.loc[heaviest, ["sampled", "ws", "ww"]] = [False, np.nan, np.nan]
    model = fitted(study)
    score = fit_of(model).scores[0]
    seen = np.sqrt(score.covariance(np.diff(score.solved([ATE])[1], axis=0))[0, 0])
    assert model.ate_inference().stderr_mean == pytest.approx(score.widening(ATE) * seen)
    assert score.widening(ATE) > 1.1
