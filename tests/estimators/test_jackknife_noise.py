"""Nothing random may differ between the jackknife's replicates, or it is multiplied by their number."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.processes import study_designs
from doubleml_twophase import ParametricTwoPhaseWATE

STUDIES = {"non_response": study_designs.non_response(0, 2400), "validation": study_designs.validation(0, 2000)}


@pytest.mark.parametrize(
    ("name", "method"), [("non_response", "edr"), ("non_response", "gcomp"), ("validation", "edr")]
)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**31))
def test_the_seed_moves_the_jackknife_little(name, method, seed):
    estimator = ParametricTwoPhaseWATE(method, "learned", random_state=seed)
    plain = estimator.fit(**STUDIES[name].fit_args).ate_inference()
    jackknifed = estimator.set_params(jackknife_groups=50, variance="jackknife").fit(**STUDIES[name].fit_args)
    assert jackknifed.ate() == pytest.approx(plain.mean_point, abs=0.2 * plain.stderr_mean)
    assert np.log(jackknifed.ate_inference().stderr_mean / plain.stderr_mean) == pytest.approx(0, abs=0.3)
