"""``data=`` with names gives what the columns themselves give."""

import pandas as pd
import polars as pl
import pytest
from cases.cohort_paper import SAMPLE

from doubleml_twophase import ParametricTwoPhaseWATE, TwoPhaseLATE, TwoPhasePLR, TwoPhaseWATE

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
FRAME = SAMPLE.assign(offer=SAMPLE["sick"] | (SAMPLE["row"] % 2), p=0.35, not_p=0.65).set_index("row")
DESIGN = {"phase1": ["g"], "phase2": "z", "sampled": "sampled", "strata": ["cell"]}


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (TwoPhaseWATE(random_state=0), {"T": "sick", "propensity": "p", "clusters": "psu"}),
        (ParametricTwoPhaseWATE(), {"T": "sick", "subset": "offer"}),
        (TwoPhasePLR(random_state=0), {"T": "x"}),
        (TwoPhaseLATE(random_state=0), {"T": "sick", "Z": "offer"}),
    ],
)
def test_names_give_what_values_give(model, names):
    names = {"Y": "level"} | DESIGN | names
    expected = model.fit(**{role: FRAME[name] for role, name in names.items()}).summary()
    for data in (FRAME, pl.from_pandas(FRAME)):
        pd.testing.assert_frame_equal(model.fit(data=data, **names).summary(), expected)


def test_names_and_values_mix():
    model = ParametricTwoPhaseWATE()
    expected = model.fit("level", "sick", data=FRAME, propensity=0.35, **DESIGN).summary("ATE")
    mixed = DESIGN | {"phase2": FRAME[["z"]].dropna(), "auxiliary": []}
    for propensity in ({0: "not_p", 1: "p"}, FRAME["p"]):
        found = model.fit(FRAME["level"], "sick", data=FRAME, propensity=propensity, **mixed).summary("ATE")
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"Y": "levle"}, ValueError, "Did you mean 'level'"),
        ({"T": FRAME["sick"].sort_values()}, ValueError, "index of T differs"),
        ({"data": None}, TypeError, "pass data=frame"),
        ({"data": None, "Y": FRAME["level"], "T": FRAME["sick"]}, TypeError, r"phase1 must hold.*data=frame"),
        ({"data": FRAME.to_numpy()}, TypeError, "data frame"),
    ],
)
def test_refusals(changes, error, message):
    with pytest.raises(error, match=message):
        ParametricTwoPhaseWATE().fit(**{"Y": "level", "T": "sick", "data": FRAME} | DESIGN | changes)
