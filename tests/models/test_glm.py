import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from doubleml_twophase._models.glm import fit_glm


@given(st.integers(0, 2**31), st.booleans())
def test_weights_equal_repetition_in_statsmodels(seed, binary):
    rng = np.random.default_rng(seed)
    design, counts = sm.add_constant(rng.standard_normal((200, 3))), rng.integers(1, 4, 200)
    y = 1.0 * (rng.random(200) < expit(design[:, 1])) if binary else design[:, 1] + rng.standard_normal(200)
    reference = (sm.Logit if binary else sm.OLS)(y.repeat(counts), design.repeat(counts, axis=0))
    np.testing.assert_allclose(
        fit_glm(design, y, 1.0 * counts, binary).coef, reference.fit(**{"disp": 0} if binary else {}).params, atol=1e-8
    )


def test_firth_adds_a_half_to_each_cell_of_a_table():
    x, y = np.repeat([0.0, 1.0], 10), np.repeat([0.0, 1.0, 1.0], [7, 3, 10])
    design = sm.add_constant(x)
    assert fit_glm(design, y, np.ones(20), True, firth=True).predict(design)[[0, -1]] == pytest.approx(
        [3.5 / 11, 10.5 / 11], abs=1e-5
    )
