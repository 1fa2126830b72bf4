"""The same values give the same result, however each column stores them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import assert_same

from doubleml_twophase import ParametricTwoPhaseWATE

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
N = 700


def survey():
    """Every value is exact in each of the types, and large enough for small integers to overflow in arithmetic."""
    rng = np.random.default_rng(0)
    highest = {"a": 2, "event": 2, "sex": 2, "band": 3, "region": 3, "clinic": 120, "age": 120, "w": 120, "proxy": 9}
    f = pd.DataFrame({name: rng.integers(0, high, N) for name, high in highest.items()})
    f = f.assign(time=rng.integers(1, 121, N), y=rng.integers(0, 2, N), weight=rng.integers(40, 120, N))
    f = f.assign(q=0.5 + f.band / 8, pi=0.375 + f.sex / 4, region=f.clinic % 3)
    f["invited"] = 1 * (rng.random(N) < f.q)
    return f.assign(s=f.invited * (rng.random(N) < 0.8))


F = survey()
FLOATS = ["float64", "float32", "float16", "Float32", "Float64", ">f8", "object", "str", "string", "sparse"]
INTEGERS = ["int8", "uint8", "int16", "uint64", "Int8", "UInt8", "Int64", ">i4", *FLOATS]


def kinds(name):
    # A covariate stored as a category is meant as labels.
    labels = [] if name in ("age", "w", "proxy", "sex") else ["category"]
    flags = ["bool", "boolean"] if F[name].isin([0, 1]).all() else []
    return (INTEGERS if F[name].dtype.kind == "i" else FLOATS) + labels + flags


def stored(column, kind):
    return column.astype(pd.SparseDtype(column.dtype, 0) if kind == "sparse" else kind)


def fit(f, study):
    columns = {"Y": f["y"], "T": f["a"], "phase1": [f["age"], f["sex"]], "phase2": f["w"], "sampled": f["s"]}
    design = {"strata": f["band"], "invited": f["invited"], "sampling_prob": f["q"]}
    options, more = {
        "survey": ({}, design | {"clusters": f["clinic"], "survey_strata": f["region"], "survey_weight": f["weight"]}),
        "censored": ({"horizon": 60}, {"Y": f["time"], "event": f["event"], "strata": [f["band"], f["event"]]}),
        "trial": ({"enrichment": "learned"}, design | {"Y": f["time"], "propensity": f["pi"], "auxiliary": f["proxy"]}),
    }[study]
    return ParametricTwoPhaseWATE(random_state=0, **options).fit(**columns | more)


@pytest.mark.parametrize("study", ["survey", "censored", "trial"])
def test_results_do_not_depend_on_storage_types(study):
    plain = fit(F, study)

    @settings(
        max_examples=12,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        report_multiple_bugs=False,
    )
    @given(st.fixed_dictionaries({name: st.sampled_from(kinds(name)) for name in F}))
    def check(chosen):
        model = fit({name: stored(F[name], kind) for name, kind in chosen.items()}, study)
        assert_same(model, plain)
        assert len(model.warnings) == len(plain.warnings)

    check()
