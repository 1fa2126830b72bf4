import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from doubleml_twophase._models.glm import fit_glm
from doubleml_twophase._models.smooth import SmoothModel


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


@pytest.mark.parametrize("binary", [False, True])
def test_influence_of_a_row_matches_a_nudge_of_its_outcome(binary):
    rng = np.random.default_rng(0)
    x, a, weights, slopes = (
        rng.standard_normal((400, 2)),
        1.0 * rng.integers(2, size=400),
        rng.uniform(1, 5, 400),
        rng.random((1, 400)),
    )
    y = 1.0 * (rng.random(400) < expit(x[:, 0])) if binary else 50 * (x[:, 0] + rng.standard_normal(400))
    model = SmoothModel(binary).fit(x, y, weights, a)
    model.undersmooth(1.0, x, y, weights, a)
    before = model.predict(x, a)
    direction = np.linalg.solve(model.smooth.hessian, slopes[0] @ model.jacobian(x, a))
    influence = weights[0] * model.scores(x, y, weights, a)[0][0] @ direction
    model.undersmooth(1.0, x, y + 1e-3 * (y - before) * (np.arange(400) == 0), weights, a)
    assert slopes[0] @ (model.predict(x, a) - before) / 1e-3 == pytest.approx(influence, rel=1e-2)
