"""A formula gives the fit of the same columns worked out beforehand, or is refused."""

import pickle
from dataclasses import replace
from math import exp  # noqa: F401  (it must not hide the formula's exp)

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from support import assert_same

from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWarning
from doubleml_twophase._models.design_matrix import build_designs

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(rng.standard_normal((600, 3)), columns=["age", "w", "z"])
FRAME["a"] = (rng.random(600) < 1 / (1 + np.exp(-FRAME["w"]))).astype(int)
FRAME["y"] = FRAME["a"] + FRAME["w"] + FRAME["z"] ** 2 + FRAME["age"] + rng.standard_normal(600)
SAMPLED = rng.random(600) < 0.5
AGE, W, Z = FRAME["age"], FRAME["w"], FRAME["z"]


def fit(terms=None, columns=None, argument="outcome_terms", penalty=None):
    columns = {"age": AGE, "w": W, "z": Z} if columns is None else columns
    model = ParametricTwoPhaseWATE(**{"propensity_terms": ["w"], argument: terms}, penalty=penalty)
    return model.fit(FRAME["y"], FRAME["a"], phase2=columns, sampled=SAMPLED, sampling_prob=np.full(600, 0.5))


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("y ~ .", {"age": AGE, "z": Z}),
        (".", {"age": AGE, "z": Z}),
        ("y ~ . - age", {"z": Z}),
        ("~ . + I(z ** 2)", {"age": AGE, "z": Z, "square": Z**2}),
        ("w + exp(z)", {"exp": np.exp(Z)}),
    ],
)
def test_formula_equals_its_columns(formula, columns):
    assert_same(fit(formula), fit(None, {"w": W} | columns))


def test_own_functions_and_constants_are_used_and_not_kept():
    knot, C = 0.3, 1.0  # noqa: F841

    def hinge(x, at):
        return np.maximum(x - at, 0)

    model = fit("w + hinge(z, knot) + C(age > 0)")
    assert_same(model, fit(None, {"w": W, "hinge": hinge(Z, knot), "old": AGE > 0}))
    assert_same(pickle.loads(pickle.dumps(model)), model)
    assert clone(model).outcome_terms == model.outcome_terms


def test_own_function_comes_before_the_standard_one_unless_it_fails():
    def center(x):
        return x**2

    def log(message, level):
        raise AssertionError("It takes two arguments.")

    data = {"Y": FRAME["y"], "T": FRAME["a"], "sampled": SAMPLED, "sampling_prob": np.full(600, 0.5)}
    data["phase2"] = {"w": W, "z": Z}
    model = ParametricTwoPhaseWATE(propensity_terms=["w"], outcome_terms="w + center(z)").fit(**data)
    assert_same(model, fit("w + I(z ** 2)"))
    with pytest.warns(TwoPhaseWarning, match="your own 'log'"):
        model.set_params(outcome_terms="w + log(z + 9)").fit(**data)
    assert_same(model, fit(None, {"w": W, "log": np.log(Z + 9)}))


def test_ordered_categories_keep_their_order():
    band = pd.cut(AGE, [-9, -0.5, 0.5, 9], labels=["young", "middle", "old"])
    assert_same(fit("w + I(band > 'young')", {"w": W, "band": band}), fit(None, {"w": W, "older": AGE > -0.5}))


def test_true_and_false_combine():
    columns = {"w": W, "old": AGE > 0, "high": Z > 0}
    assert_same(fit("w + I(old & ~high)", columns), fit(None, {"w": W, "both": (AGE > 0) & (Z <= 0)}))


@pytest.mark.parametrize("formula", ["w + {}", "0 + w + {}", "."])
def test_a_column_named_intercept_is_a_covariate(formula):
    assert_same(*(fit(formula.format(name), {"w": W, name: AGE}, penalty="ridge") for name in ("Intercept", "age")))


def test_a_column_of_ones_named_intercept_is_the_intercept():
    columns = {"w": W, "Intercept": np.ones(600)}
    assert_same(fit("0 + Intercept + w", columns, penalty="ridge"), fit("w", penalty="ridge"))


@pytest.mark.parametrize("left", ["log(y)", "I(-y)", "y + z", "y:z", "z", "y | z"])
@pytest.mark.parametrize("argument", ["outcome_terms", "propensity_terms"])
def test_left_side_that_is_not_the_bare_variable_is_refused(left, argument):
    with pytest.raises(ValueError, match=f"left side of {argument}.*must be the bare"):
        fit(f"{left} ~ w", argument=argument)


@pytest.mark.parametrize("left", ["a", "log_y"])
def test_left_side_that_names_another_variable_is_refused(left):
    sample = replace(fit()._fit.sample, outcome_name="y", treatment_name="a")
    assert build_designs(sample, "a ~ w", "y ~ z")["outcome"].names == ["Intercept", "z"]
    with pytest.raises(ValueError, match="must be the bare outcome, 'y'"):
        build_designs(sample, None, f"{left} ~ w")


@pytest.mark.parametrize("term", ["smoke.now", "`smoke.now`", "C(`smoke.now`)", "Q('smoke.now')", "w:smoke.now", "."])
def test_missing_values_under_a_dotted_name_are_refused(term):
    smoke = pd.Series(np.where(Z > 0, "yes", "no")).mask(AGE > 1)
    with pytest.raises(ValueError, match=r"'smoke\.now' has missing values"):
        fit(f"w + {term}", {"w": W, "smoke.now": smoke})


def test_missing_values_in_an_unused_column_do_no_harm():
    assert_same(fit("w + I(`z.lab` ** 2)", {"w": W, "z.lab": Z, "z": Z.mask(AGE > 1)}), fit("w + I(z ** 2)"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("w + pd.cut(z, [-1, 0, 1])", "NaN or infinite"),
        ("w + I(w * AGE)", "holds a row per unit"),
        ("w + AGE", "not a phase-1 or phase-2 covariate"),
        ("w | z", "several parts"),
        ("w + unknown(z)", "could not be evaluated"),
    ],
)
def test_terms_that_would_misplace_units_are_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula)
