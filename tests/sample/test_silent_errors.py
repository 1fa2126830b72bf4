"""Input that could give a wrong number either gives the right one or names the cause."""

import io
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit
from support import assert_same

from benchmarks.processes.clean import ordinary_columns
from doubleml_twophase import DoubleMLTwoPhaseData, ParametricTwoPhaseWATE, SamplingWarning, TwoPhaseWarning
from doubleml_twophase._checks import representation
from doubleml_twophase._checks.consistency import is_copy
from doubleml_twophase._checks.missing_codes import find_missing_codes
from doubleml_twophase._columns.covariates import Covariates

seeds = st.integers(0, 2**31)


def cohort(n=3000):
    rng = np.random.default_rng(0)
    f = pd.DataFrame({"age": rng.normal(50, 10, n).round(), "sex": rng.integers(2, size=n), "w": rng.normal(size=n)})
    f["site"] = rng.integers(1, 4, size=n)
    f["a"] = (rng.random(n) < expit(0.9 * f.w - 0.4)).astype(int)
    f["y"] = (rng.random(n) < expit(f.a + f.w + 0.03 * (f.age - 50) - 1)).astype(int)
    f["q"] = np.where(f.a == 1, 0.35, 0.15) + 0.1 * f.sex
    f["s"] = (rng.random(n) < f.q).astype(int)
    return f.assign(w=f.w.where(f.s == 1))


F = cohort()


def fit(f=F, settings=None, **changes):
    arguments = {"Y": f.y, "T": f.a, "phase1": f[["age", "sex"]], "phase2": f[["w"]], "sampled": f.s}
    arguments |= {"sampling_prob": f.q, "strata": f[["a", "sex"]]}
    return ParametricTwoPhaseWATE(**settings or {}).fit(**arguments | changes)


@contextmanager
def silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error", TwoPhaseWarning)
        yield


@pytest.fixture(scope="module")
def clean():
    with silence():
        return fit()


def assert_fits_as(clean, f=F, **changes):
    with silence():
        assert_same(fit(f, **changes), clean)


# Codes taken for measurements.


@given(st.lists(st.integers(-3, 100), min_size=2, max_size=2, unique=True).filter(lambda pair: set(pair) != {0, 1}))
def test_recoded_outcome_asks_for_the_event(clean, pair):
    y = F.y.map(dict(enumerate(pair)))
    with pytest.warns(TwoPhaseWarning, match="'y' takes only.*event_level"):
        fit(Y=y)
    assert_fits_as(clean, Y=y, event_level=pair[1])


@given(st.sampled_from(["y", "w", "age"]), st.sampled_from([-9, -99, -999, 99, 999, 9998, 888, 999.9]), seeds)
def test_missing_code_is_named(name, code, seed):
    hit = np.random.default_rng(seed).random(len(F)) < 0.03
    with pytest.warns(TwoPhaseWarning, match=f"'{name}' is {code} on {(hit & (F.s == 1)).sum()} rows"):
        fit(F.assign(**{name: F[name].astype(float).mask(hit, code)}))


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        ("likert_5", [8, 9]),
        ("count", [-1]),
        ("whole_cost", [-3, -2, -1]),
        ("cost", [999]),
        ("age_to_90", [-9, 999]),
        ("change", [-2147483648, 8.98846567431158e307]),
    ],
)
def test_codes_of_other_shapes_are_found(column, codes):
    values = ordinary_columns(np.random.default_rng(0), 1000)[column].to_numpy(dtype=float, copy=True)
    values[:30] = np.resize(codes, 30)
    assert find_missing_codes(values) == codes


@given(seeds, st.sampled_from([100, 1000, 5000]))
def test_ordinary_columns_hold_no_codes(seed, n):
    for name, values in ordinary_columns(np.random.default_rng(seed), n).items():
        assert find_missing_codes(values.to_numpy(dtype=float)) == [], name


def test_code_in_an_auxiliary_column_is_named():
    with pytest.warns(TwoPhaseWarning, match="'site' is 99"):
        fit(settings={"enrichment": "learned"}, auxiliary=F.site.mask(F.index % 40 == 0, 99))


def through_stata(frame, value_labels=None, **options):
    buffer = io.BytesIO()
    frame.to_stata(buffer, write_index=False, value_labels=value_labels)
    return pd.read_stata(io.BytesIO(buffer.getvalue()), **options)


@pytest.mark.parametrize("labels", [{999: "Refused"}, {50: "Fifty"}])
def test_partly_labelled_measurement_is_named(labels):
    roles = ("y", "a", ["age"], ["w"], "s", "q", ["a", "sex"])
    read = through_stata(F, {"age": labels})
    with pytest.warns(TwoPhaseWarning, match="'age' is categorical.*convert_categoricals=False"):
        DoubleMLTwoPhaseData(read, *roles)
    with silence():
        DoubleMLTwoPhaseData(read.assign(age=read.age.cat.rename_categories(str)), *roles)


# Rows that do not match.


@given(seeds, st.sampled_from([int, "P{}".format]))
def test_reindexing_changes_nothing_or_is_named(clean, seed, label):
    f = F.set_axis(pd.Index(np.random.default_rng(seed).permutation(len(F)) + 10_000).map(label))
    lab = f.loc[f.s == 1, ["w"]].sort_index()
    assert_fits_as(clean, f, phase2=lab)
    with pytest.warns(SamplingWarning, match="by position"):
        fit(f, phase2=lab.reset_index(drop=True))


def test_identifiers_on_one_side_are_named_until_the_order_is_confirmed(clean):
    f = F.set_axis(F.index + 10_000)
    lab = f.loc[f.s == 1, ["w"]]
    arrays = {"Y": f.y, "T": f.a, "phase1": f[["age", "sex"]], "sampled": f.s, "sampling_prob": f.q}
    arrays = {role: values.to_numpy() for role, values in (arrays | {"strata": f[["a", "sex"]]}).items()}
    for changes in ({"phase2": pl.from_pandas(lab)}, arrays | {"phase2": lab}):
        with pytest.warns(SamplingWarning, match="holds identifiers"):
            assert_same(fit(f, **changes), clean)
    assert_fits_as(clean, f, phase2=lab.to_numpy())


def test_shuffled_rows_without_any_identifiers_are_noticed():
    with pytest.warns(SamplingWarning, match="related to neither"):
        fit(phase2=F[["w"]].dropna().sample(frac=1, random_state=0).reset_index(drop=True))


# A phase 2 that does not represent the cohort.

CODINGS = {
    "numbers": lambda column: column,
    "digits": lambda column: column.astype(str),
    "labels": lambda column: column.map("level {}".format),
    "bytes": lambda column: column.map(lambda value: f"é{value} ".encode("latin1")),
    "categories": lambda column: column.astype("category"),
    "nullable": lambda column: column.astype("Int64"),
}


def losing(units):
    """Two thirds of the sampled among these units do not respond, and the weights come from the strata."""
    return {"sampled": F.s.mask(units & (F.index % 3 > 0), 0), "sampling_prob": None}


@pytest.mark.parametrize("coding", CODINGS)
def test_lost_level_is_named_in_every_coding(coding):
    # The middle level, which leaves the mean where it was.
    with pytest.warns(SamplingWarning, match="column 'site' is .*2.*invited"):
        fit(phase1=CODINGS[coding](F.site), **losing(F.site == 2))
    y = CODINGS[coding](F.y)
    event = {"event_level": y[F.y == 1].iloc[0]}
    with pytest.warns(SamplingWarning, match="outcome 'y'"):
        fit(Y=y, **event, **losing(F.y == 1))


@pytest.mark.parametrize("lost", [F.age > 55, (F.age - 50).abs() > 8])
def test_lost_range_is_named(lost):
    with pytest.warns(SamplingWarning, match="Phase-1 column 'age'"):
        fit(**losing(lost))
    with pytest.warns(SamplingWarning, match="Auxiliary column 'age'"):
        fit(settings={"enrichment": "learned"}, phase1=F.sex, auxiliary=F.age, **losing(lost))


def test_case_cohort_without_the_outcome_among_the_strata_is_named():
    f = F.assign(s=F.s | F.y, w=np.cos(F.index))
    with pytest.warns(SamplingWarning, match="outcome 'y' averages"):
        fit(f, sampling_prob=None)


@pytest.mark.parametrize("compared", [100_000, 500])
def test_many_columns_share_one_false_alarm_rate(compared, monkeypatch):
    """Also where only a part of the unsampled units is compared, as in a huge cohort."""
    monkeypatch.setattr(representation, "_UNSAMPLED_COMPARED", compared)
    rng, n, alarms = np.random.default_rng(0), 4000, 0
    values = dict(ordinary_columns(rng, n).items())
    q, strata = expit(values["change"].to_numpy() / 4 - 2.5), rng.integers(4, size=n)
    for _ in range(40):
        rows = np.flatnonzero(rng.random(n) < q)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            representation.check_represents_cohort(values, rows, 1 / q[rows], strata, q)
        alarms += len(caught)
    assert alarms <= 1
    with pytest.warns(SamplingWarning, match="^change averages"):
        representation.check_represents_cohort(values, rows, np.full(len(rows), n / len(rows)), strata)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_group_without_a_sampled_unit_is_named(clean, dtype):
    with pytest.warns(SamplingWarning, match="No sampled unit is in the group 4"):
        clean.gate(F.site.mask((F.s == 0) & (F.index % 50 == 0), 4).astype(dtype))
    with silence():
        assert len(clean.gate(F.site.mask(F.s == 0, 4).astype(dtype)).coef) == 3


# Design columns filled on sampled rows only.


@given(st.sampled_from([np.nan, 0, -9, np.inf, ".", ""]), st.sampled_from([np.nan, None, ".", " "]), st.booleans())
def test_left_join_changes_nothing(clean, no_q, no_indicator, as_words):
    indicator = F.s.map({0: "no", 1: "yes"}) if as_words else F.s
    joined = F.assign(
        q=F.q.astype(object).where(F.s == 1, no_q), s=indicator.astype(object).where(F.s == 1, no_indicator)
    )
    assert_fits_as(clean, joined)


def test_blank_indicator_beside_zeros_is_read_from_phase_2(clean):
    assert_fits_as(clean, sampled=F.s.mask((F.s == 0) & (F.index % 2 == 0)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sampling_prob": F.q.where(F.s == 1), "strata": F.a}, "'q'.*varies within 'a=.*every phase-1 unit"),
        ({"sampling_prob": F.q.where(F.s == 1), "strata": None}, "'q'.*varies within"),
        ({"sampling_prob": (1 / F.q).where(F.s == 1)}, "1 / weight"),
        ({"sampled": F.s.mask(F.index < 20)}, "'s' is missing on 20 rows"),
        ({"strata": F.site.where(F.s == 1)}, "'site' is missing on every unsampled row"),
        ({"strata": F.site.where(F.s == 1, 0)}, "'site=0'.*placeholder"),
        ({"T": F.a.mask(F.index < 20)}, "'a' is missing"),
    ],
)
def test_unclear_design_is_refused_without_advice_to_drop_units(changes, message):
    with pytest.raises(ValueError, match=message) as caught:
        fit(**changes)
    assert not any(word in str(caught.value).lower() for word in ("drop", "remove", "exclude", "leave "))


def test_units_without_a_chance_are_to_be_left_out_only_if_that_is_true():
    with pytest.raises(ValueError, match=r"'q' is zero or negative.*before the draw.*If those units truly.*eligible"):
        fit(sampling_prob=F.q.mask((F.s == 0) & (F.age > 60), 0))


# What file readers leave.


@given(st.sampled_from([None, "utf-8", "latin1", "utf-16", "cp850"]), st.sampled_from(["{}", "{}  ", " {}\0"]))
def test_relabelling_changes_nothing(encoding, padding):
    def written(*labels):
        return [padding.format(label).encode(encoding) if encoding else padding.format(label) for label in labels]

    arms, sites = written("témoin", "traité"), written("", "Bâle", "Genève", "Zürich")
    changes = {"T": F.a.map(arms.__getitem__), "treated_level": arms[1], "phase1": F.site.map(sites.__getitem__)}
    assert_fits_as(fit(phase1=F.site.astype("category")), **changes)


MEASURED = F.assign(y=F.y.where(F.s == 1), q=F.q.where(F.s == 1), s=F.s.where(F.s == 1))
LEFTOVERS = {
    "stata objects": lambda: through_stata(MEASURED, convert_missing=True),
    "dots": lambda: MEASURED.astype(object).fillna("."),
    "extended dots": lambda: MEASURED.astype(object).fillna(".a"),
    "spreadsheet errors": lambda: MEASURED.astype(object).fillna("#N/A"),
    "sas transport zeros": lambda: F.assign(q=F.q * F.s).astype(float).replace(0, 16.0**-65),
    "sparse columns": lambda: F.astype(pd.SparseDtype(float, 0)),
}


@pytest.mark.parametrize("form", LEFTOVERS)
def test_leftovers_change_nothing(clean, form):
    f = LEFTOVERS[form]()
    assert_fits_as(clean, f)
    assert_fits_as(clean, f, sampled=None)


def test_dot_on_a_sampled_row_is_a_missing_value():
    dotted = F.astype(object).mask(np.outer(F.index == F.s.idxmax(), F.columns.isin(["age"])), ".")
    with pytest.raises(ValueError, match="'age' has missing values"):
        fit(dotted)


def test_sparse_matrices_and_tuple_names(clean):
    assert_fits_as(clean, phase1=sparse.csr_matrix(F[["age", "sex"]]), phase2=sparse.coo_array(F[["w"]].dropna()))
    nested = pd.concat({"visit": F}, axis=1)
    assert_fits_as(clean, Y=nested["visit", "y"], phase1=nested[[("visit", "age"), ("visit", "sex")]])


def test_ordered_categories_keep_their_order_but_not_in_the_encoding():
    band = pd.Series(pd.Categorical(["old ", "young", None, "middle"], ["young", "middle", "old "], ordered=True))
    covariates = Covariates.clean([("band", band)], 4).take(np.array([0, 1, 2]))
    for frame in (covariates.as_given(), covariates.as_categorical()):
        assert frame.band.cat.ordered and frame.band.cat.categories.tolist() == ["young", "middle", "old"]
        assert frame.band.cat.codes.tolist() == [2, 0, -1]
    assert not covariates.as_categorical(keep_order=False).band.cat.ordered
    assert covariates.encoded[1] == ["band=old", "band=young"]


def test_a_column_that_only_begins_like_another_is_no_copy():
    values = np.tile([0.0, 1], 50)
    assert is_copy(values.copy(), values) and is_copy(1 - values, values)
    assert not is_copy(np.append(values[:-1], 0), values)
