"""Which phase knows a column, subpopulations, and survey weights and clusters that are not what they seem."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import assert_same

from doubleml_twophase import DoubleMLTwoPhaseData, ParametricTwoPhaseWATE, TwoPhasePLR

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
N = 4000


def cohort():
    rng = np.random.default_rng(0)
    x, w, u = rng.normal(size=(3, N))
    a, smoker = rng.binomial(1, expit(0.5 * x - 1)), rng.binomial(1, 0.4, N)
    wait, loss = rng.exponential(25 * np.exp(0.5 * a - 0.4 * w - smoker)), np.minimum(rng.exponential(15, N), 8)
    columns = {"x": x, "w": w, "a": a, "smoker": smoker, "y": 1 * (wait < 3), "z": x + a + u, "lot": rng.random(N)}
    return pd.DataFrame(columns | {"time": np.minimum(wait, loss), "event": 1 * (wait <= loss)})


F = cohort()
CASE_COHORT = (F.y == 1) | (F.lot < 0.25)


def fit(sampled, f=F, horizon=None, **changes):
    estimated = None if {"strata", "sampling_prob"} & set(changes) else "auto"
    columns = {"Y": f.y, "T": f.a, "phase1": f[["x"]], "phase2": f[["w"]], "sampled": sampled}
    return ParametricTwoPhaseWATE(model_sampling=estimated, horizon=horizon, random_state=0).fit(**columns | changes)


def said(model):
    return " ".join(map(str, model.warnings))


@pytest.mark.parametrize(
    ("driver", "argument", "options"),
    [
        (F.y, "outcome_phase", {}),
        (F.y, "outcome_phase", {"Y": 1 - F.y}),
        (F.a, "treatment_phase", {}),
        (F.event, "outcome_phase", {"Y": F.time, "event": F.event, "horizon": 5}),
    ],
)
def test_every_case_measured_with_estimated_probabilities(driver, argument, options):
    sampled = (driver == 1) | (F.lot < 0.25)
    default, first, second = (fit(sampled, **options, **{argument: phase}) for phase in (None, 1, 2))
    assert_same(default, first)
    assert not first.warnings and f"set {argument}=1" in said(second)
    assert not default.warnings if "event" in options else "taken as real" in said(default)


@pytest.mark.parametrize(("y", "high"), [(F.y, F.y == 1), (F.z, F.z > 1.5)])
def test_an_outcome_of_phase_2_is_warned_of_only_if_it_drove_sampling(y, high):
    assert "decided who was measured" in said(fit(F.lot < np.where(high, 0.8, 0.2), Y=y, outcome_phase=2))
    assert not fit(F.lot < 0.3, Y=y, outcome_phase=2).warnings
    assert not fit(F.lot < 0.3, Y=y.where(F.lot < 0.3, -9), outcome_phase=2).warnings


def test_a_continuous_exposure_of_phase_2_that_drove_sampling():
    model = TwoPhasePLR(model_sampling="auto", cv=2, random_state=0)
    model.fit(F.y, F.z, phase1=F.x, sampled=F.lot < np.where(F.z > 1.5, 0.8, 0.2), treatment_phase=2)
    assert "set treatment_phase=1" in said(model)


def test_a_column_that_is_read_twice_warns_once():
    with pytest.warns(UserWarning, match="taken as real") as caught:
        fit(CASE_COHORT)
    assert len(caught) == 1


def test_fillers_that_no_measured_unit_has_are_still_placeholders():
    s = F.lot < 0.3
    filled = fit(s, Y=F.time.where(s, 0), event=F.event.where(s, 0), horizon=5)
    assert "placeholder" in said(filled)
    assert_same(filled, fit(s, Y=F.time.where(s), event=F.event.where(s), horizon=5))


@pytest.mark.parametrize("design", [{"strata": F.y}, {"sampling_prob": 0.25 + 0.75 * F.y}, {"outcome_phase": 1}])
def test_zero_weights_by_a_phase2_column(design):
    def weighted(left_out):
        return said(fit(CASE_COHORT, survey_weight=1.0 - left_out, **design))

    assert "pass subset=" in weighted(CASE_COHORT & (F.smoker == 0))
    if "outcome_phase" not in design:
        assert "pass subset=" in weighted(CASE_COHORT & (F.smoker == 0) | (F.x > 1))
    assert not weighted(F.x > 0.5)


def test_zero_weights_by_a_phase1_column_that_goes_with_being_sampled():
    assert not fit(F.lot < expit(F.x), survey_weight=1.0 * (F.x < 0.5)).warnings
    clinic = F.index // 40
    assert "gate" not in said(
        fit(clinic % 3 == 0, sampling_prob=1 / 3, clusters=clinic, survey_weight=1.0 * (clinic > 0))
    )


def test_rows_dropped_by_a_phase2_column():
    kept = F[~CASE_COHORT | (F.smoker == 1)]
    s = CASE_COHORT[kept.index]
    assert "pass subset=" in said(fit(s, kept, strata=kept.y, phase2=kept[["w", "smoker"]]))


def test_the_zero_of_a_sas_file_is_a_weight_of_zero():
    def final(zero):
        return (4.0 - 3 * F.y).where(CASE_COHORT, zero)

    w = F.w.where(CASE_COHORT)
    assert_same(*(ParametricTwoPhaseWATE().fit(F.y, F.a, phase1=w, survey_weight=final(z)) for z in (0, 16.0**-65)))
    with pytest.raises(ValueError, match="zero on every unsampled row"):
        fit(CASE_COHORT, strata=F.y, survey_weight=final(16.0**-65))


@pytest.mark.parametrize("count", [0, 1, 3, 60])
def test_wild_weights_on_unsampled_rows(count):
    weight = (1000 * np.exp(F.w)).mask(F.index.isin(F.index[~CASE_COHORT][:count]), 99_999_999)
    text = said(fit(CASE_COHORT, strata=F.y, survey_weight=weight))
    assert f"(up to 99999999) on {count} of the units" in text if count else not text


def crossing(cluster, stratum, y=F.z):
    data = DoubleMLTwoPhaseData.from_arrays(y, F.a, sampling_prob=1, clusters=cluster, survey_strata=stratum)
    return any("cross the survey strata" in str(one) for one in data._reading.warnings)


def test_clusters_that_cross_survey_strata():
    rng = np.random.default_rng(1)
    school, band, effect = np.arange(N) // 40, rng.integers(0, 4, N), rng.normal(size=100)
    shuffled = rng.permutation(school)
    assert crossing(school, band) and crossing(shuffled, band, F.z + effect[shuffled])
    assert crossing(shuffled, np.where(F.lot < 0.002, band, shuffled // 10))
    for per_stratum in (2, 25):
        for own in (school, shuffled):
            assert not crossing(own % per_stratum, own // per_stratum, F.z + effect[own])
