"""A formula's operators go by a column's values and labels, however these are stored."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import assert_same

from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseWarning
from doubleml_twophase._columns.covariates import Covariates
from doubleml_twophase._models.formulas import Formula

rng = np.random.default_rng(0)
N = 300
AGE, DOSE = rng.integers(18, 100, N), rng.choice([0.1, 0.3, 0.7], N)
SMOKER, DIABETIC, TREATED = rng.integers(2, size=(3, N))
SEX = rng.choice(["F", "M^2"], N)
COLUMNS = {"age": AGE, "dose": DOSE, "smoker": SMOKER, "has.dm": DIABETIC, "sex": SEX}
RISKS = np.linspace(0, 1, 101) ** 2

WHOLE = ["int8", "uint8", "int64", "float32", "Int8", "UInt8", "Float32", object, str]
YES_NO = [*WHOLE, bool, "boolean", "category", "words"]
STORAGE = {"age": WHOLE, "dose": [float, "float32", "Float32", str], "smoker": YES_NO, "has.dm": YES_NO}
STORAGE["sex"] = [object, "string", "category"]
TERMS = {
    "I(age^2)": AGE**2,
    "{2 * age^2 + 1}": 2 * AGE**2 + 1,
    "I(-(age - 50)^2 / 4)": -((AGE - 50) ** 2) / 4,
    "log(age^2^0.5)": np.sqrt(2) * np.log(AGE),
    "I(age^-1)": 1 / AGE,
    "I(age * age * age)": AGE**3,
    "I(smoker + `has.dm`)": SMOKER + DIABETIC,
    "I(smoker - `has.dm`)": SMOKER - DIABETIC,
    "I((age > 50) + (dose > 0.1))": 1 * (AGE > 50) + (DOSE > 0.1),
    "I(smoker & ~`has.dm`)": SMOKER * (1 - DIABETIC),
    "I(~smoker)": 1 - SMOKER,
    "I(Q('has.dm') | (sex == 'M^2'))": DIABETIC | (SEX == "M^2"),
    "I(dose == 0.3)": DOSE == 0.3,
    "I(0.1 >= dose)": DOSE <= 0.1,
    "I(dose.isin(['0.1', 0.7]))": DOSE != 0.3,
    "I(smoker == 'yes')": SMOKER,
    "I(smoker != True)": 1 - SMOKER,
    "I(RISKS[age + 1])": RISKS[AGE + 1],
    "I(RISKS[smoker])": RISKS[SMOKER],
    "neither(smoker, `has.dm`)": (1 - SMOKER) * (1 - DIABETIC),
    "I(age.map(lambda years: years^2))": AGE**2,
}


def neither(first, second):
    return ~(first | second)


def stored(values, kind):
    return pd.Series(np.where(values, "yes", "no")) if kind == "words" else pd.Series(values).astype(kind)


def evaluate(text, columns=COLUMNS):
    covariates = Covariates.clean([(name, pd.Series(values)) for name, values in columns.items()], N)
    return Formula(text, covariates, "outcome_terms").evaluate({}, N)[:2]


@settings(max_examples=20, phases=[Phase.generate], derandomize=True, deadline=None, database=None)
@given(st.fixed_dictionaries({name: st.sampled_from(kinds) for name, kinds in STORAGE.items()}))
def test_terms_do_not_depend_on_storage(kinds):
    # The user's own code sees words as words.
    own = ("I(RISKS[smoker", "neither") if "words" in kinds.values() else ()
    terms = {term: values for term, values in TERMS.items() if not term.startswith(own)}
    found, _ = evaluate(" + ".join(terms), {name: stored(COLUMNS[name], kind) for name, kind in kinds.items()})
    np.testing.assert_allclose(found, np.column_stack(list(terms.values())), rtol=1e-12)


def test_terms_keep_their_names_and_a_caret_between_terms_crosses_them():
    assert evaluate("(age + dose)^2 + I(`has.dm` * 2)")[1] == ["age", "dose", "I(`has.dm` * 2)", "age:dose"]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(sex == 'f')", "compares 'sex' with 'f', which no sampled unit has. Choose from 'F', 'M"),
        ("I('Femal' != sex):age", "compares 'sex' with 'Femal'"),
        ("I(sex.eq(1))", "compares 'sex' with 1"),
        ("I(sex.isin(['f', 'm']))", "compares 'sex' with 'f', 'm'"),
        ("I(age == 'old')", "compares 'age' with 'old'"),
        ("I(dose > 0.2 & smoker)", "need yes/no values. Put each comparison in brackets"),
    ],
)
def test_labels_that_are_not_held_are_refused(term, message):
    with pytest.raises(ValueError, match=message):
        evaluate(term)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(sex.isin(['F', 'X']))", "with 'X', which no sampled unit has"),
        ("I((smoker == 2) | (age > 50))", "compares 'smoker' with 2"),
        ("I(age > 50 & smoker)", "bit by bit"),
        ("I(smoker ^ `has.dm`)", "exclusive or"),
        ("I(sex > 'F')", "by the alphabet"),
        ("I(sex.str.startswith('f')):age", "zero for every sampled unit"),
    ],
)
def test_doubtful_terms_are_warned_of(term, message):
    with pytest.warns(TwoPhaseWarning, match=message):
        evaluate(term)


def pooled(terms, labels=(0, 1)):
    y = TREATED * AGE / 20 + np.random.default_rng(1).standard_normal(N)
    drug = pd.Series(np.array(labels)[TREATED], name="drug")
    model = ParametricTwoPhaseWATE("gcomp", outcome_terms=terms)
    return model.fit(y, drug, phase1={"age": AGE}, sampling_prob=np.ones(N), treated_level=labels[1])


@pytest.mark.parametrize(
    ("labels", "term"),
    [
        (("no", "yes"), "I(drug == 'yes'):age"),
        (("no", "yes"), "I(drug == 1):age"),
        (("b", "a"), "I(drug != 'b'):age"),
        (("b", "a"), "I(drug.isin(['a']) * age)"),
        (("b", "a"), "I(drug * age)"),
        ((1, 2), "I(drug == 2):age"),
        ((2, 1), "I(drug < 2):age"),
        ((False, True), "I(drug == True):age"),
    ],
)
def test_the_pooled_model_knows_the_treatments_labels(labels, term):
    assert_same(pooled(term, labels), pooled("drug:age"))


@pytest.mark.parametrize(("labels", "term"), [(("no", "yes"), "I(drug == 'active')"), ((1, 2), "I(drug == 0)")])
def test_the_pooled_model_refuses_other_labels(labels, term):
    with pytest.raises(ValueError, match="compares 'drug' with"):
        pooled(f"{term}:age", labels)


@pytest.mark.parametrize("labels", [["none", "low", "high"], [0, 10, 5]])
def test_three_arms_are_a_category_in_the_pooled_model(labels):
    code = np.arange(N) % 3
    y = np.array([0, 3, 1])[code] * AGE / 20 + np.random.default_rng(1).standard_normal(N)
    drug = pd.Series(np.array(labels)[code], name="drug")
    lines = [np.polyval(np.polyfit(AGE[code == arm], y[code == arm], 1), AGE.mean()) for arm in range(3)]
    for terms in ("age * drug", f"age + I(drug == {labels[1]!r}):age + I(drug == {labels[2]!r}):age"):
        model = ParametricTwoPhaseWATE("gcomp", outcome_terms=terms, categories=labels)
        model.fit(y, drug, phase1={"age": AGE}, sampling_prob=np.ones(N))
        np.testing.assert_allclose(model.arm_means("ATE")["estimate"], lines, atol=1e-8)
