import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from support import doubleml_model, logit_estimator

from doubleml_twophase import Estimand, ParametricTwoPhaseWATE, datasets


@pytest.mark.parametrize("estimator", [logit_estimator(), ParametricTwoPhaseWATE(), ParametricTwoPhaseWATE("eiw")])
def test_other_spellings_of_the_standard_weights(study, estimator):
    estimator.fit(**study.fit_args)
    own = SimpleNamespace(h=lambda pi: 7 * pi * (1 - pi), h_prime=lambda pi: 7 - 14 * pi)
    spellings = [Estimand.beta(1), Estimand.beta(2, 1), Estimand.beta(1, 2), Estimand.beta(2), own]
    np.testing.assert_allclose(
        estimator.summary(estimands=spellings), estimator.summary().iloc[[0, 1, 2, 3, 3]], rtol=1e-5
    )
    assert pickle.loads(pickle.dumps(estimator)).ate() == estimator.ate()


def test_entropy_weights_reach_their_population_value():
    study = datasets.make_dgp1(100_000, 30_000, random_state=0)
    pi, effect = study.frame["true_pi"], study.frame["true_mu1"] - study.frame["true_mu0"]
    truth = np.average(effect, weights=-pi * np.log(pi) - (1 - pi) * np.log(1 - pi))
    model = doubleml_model(study, score=Estimand.entropy(), n_folds=2).fit()
    assert abs(model.coef[0] - truth) < 3 * model.se[0] < 0.015


@pytest.mark.parametrize(
    ("estimand", "message"),
    [
        ("LATE", "Unknown estimand"),
        (Estimand("bad", np.sqrt, np.ones_like), "not the derivative"),
        (Estimand("bad", np.log, np.reciprocal), "non-negative"),
    ],
)
def test_bad_estimands(study, estimand, message):
    with pytest.raises(ValueError, match=message):
        doubleml_model(study, score=estimand)


def test_an_estimand_may_hold_functions_that_cannot_be_hashed(study):
    square = np.poly1d([1, 0, 0])
    model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    by_lambdas = model.wate(Estimand("square", lambda pi: pi**2, lambda pi: 2 * pi))
    assert model.wate(Estimand("square", square, square.deriv())) == pytest.approx(by_lambdas)
