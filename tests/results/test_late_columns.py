"""Groups, rules and features that the treatment has moved are warned of, and honest ones are not."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from doubleml_twophase import TwoPhasePLR, TwoPhaseWarning, TwoPhaseWATE

N = 3000


def study():
    """An offer that depends on age and region, and is taken up more by those who would have earned more anyway."""
    rng = np.random.default_rng(0)
    age, drive, height = rng.standard_normal((3, N))
    region = 1 * (rng.random(N) < 0.5)
    offer = 1 * (rng.random(N) < expit(0.5 * age + region - 0.5))
    enrolled = 1 * (drive + 1.5 * offer > 0.75)
    earnings = age + region + drive + enrolled + rng.standard_normal(N)
    frame = pd.DataFrame({"age": age, "height": height, "region": region, "offer": offer, "enrolled": enrolled})
    return frame.assign(earnings=earnings, sampled=rng.random(N) < 0.4)


FRAME = study()
DESIGN = {"data": FRAME, "sampled": "sampled", "sampling_prob": 0.4}
MODEL = TwoPhaseWATE(random_state=0).fit("earnings", "offer", phase1=["age", "region"], **DESIGN)
QUESTIONS = {
    "gate": lambda column: MODEL.gate(column),
    "cate": lambda column: MODEL.cate(column.astype(float).to_frame().assign(constant=1.0)),
    "policy_value": lambda column: MODEL.policy_value(column),
    "policy_tree": lambda column: MODEL.policy_tree(column.to_frame()),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_take_up_and_a_band_of_the_outcome_are_named(question):
    with pytest.warns(TwoPhaseWarning, match="'enrolled'.* goes with both the treatment and the outcome"):
        QUESTIONS[question](FRAME["enrolled"] == 1)
    with pytest.warns(TwoPhaseWarning, match="'earnings'.* rises or falls exactly with the outcome"):
        QUESTIONS[question](FRAME["earnings"] > 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("column", [FRAME["age"] > 0.5, FRAME["region"] == 1, FRAME["height"] > 0])
def test_confounders_that_were_adjusted_for_and_idle_columns_pass(question, column):
    QUESTIONS[question](column)


def test_a_confounder_that_was_left_out_is_named_for_a_slope_too():
    model = TwoPhasePLR(LinearRegression(), LinearRegression(), random_state=0)
    model.fit("earnings", FRAME["offer"] + 0.3 * FRAME["height"], phase1="age", **DESIGN)
    with pytest.warns(TwoPhaseWarning, match="'region' goes with both.*add it to the covariates"):
        model.gate(FRAME["region"])


def test_only_the_column_at_fault_is_named():
    with pytest.warns(TwoPhaseWarning, match="^'is_rich' rises"):
        MODEL.cate(FRAME[["age"]].assign(constant=1, is_rich=1 * (FRAME["earnings"] > 1)))


def test_a_basis_without_a_constant_is_warned_of():
    with pytest.warns(TwoPhaseWarning, match="'age' has no constant"):
        MODEL.cate(FRAME[["age"]])


@pytest.mark.parametrize("question", ["cate", "policy_tree"])
@pytest.mark.parametrize("made", [lambda y: pd.qcut(y, 3, labels=False), lambda y: -2 * y])
def test_any_monotone_function_of_the_outcome_is_named(question, made):
    with pytest.warns(TwoPhaseWarning, match="'earnings'.* rises or falls exactly with the outcome"):
        QUESTIONS[question](made(FRAME["earnings"]))
