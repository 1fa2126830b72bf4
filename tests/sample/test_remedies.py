"""Make a mistake, read what the message advises, do that, and get the right number."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from doubleml_twophase import DoubleMLTwoPhaseData, ParametricTwoPhaseWATE, TwoPhaseWATE

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_twophase.TwoPhaseWarning")
N, HORIZON, END = 12_000, 5, 8


def case_cohort():
    rng = np.random.default_rng(0)
    x, w, noise = rng.normal(size=(3, N))
    a, lot = rng.binomial(1, expit(0.5 * x + 0.5 * w)), rng.random(N)
    rates, loss_rate = 0.06 * np.exp(0.4 * x + 0.4 * w - 0.6 * np.c_[[0, 1]]), 0.08 * np.exp(0.3 * x + 0.7 * a)
    wait, loss = rng.exponential(1 / rates[a, np.arange(N)]), rng.exponential(1 / loss_rate)
    f = pd.DataFrame({"x": x, "w": w, "a": a, "y": 1 * (wait <= HORIZON), "z": x + w + a + noise, "lot": lot})
    f = f.assign(time=np.minimum(wait, loss).clip(max=END), event=1 * (wait <= loss.clip(max=END)), loss_rate=loss_rate)
    f = f.assign(q=0.2 + 0.8 * f.y, q_case=0.2 + 0.8 * f.event, responds=rng.random(N) < expit(1 + x))
    return f.assign(s=lot < f.q, s_case=lot < f.q_case), (1 - np.exp(-HORIZON * rates)).mean(axis=1)


F, RISKS = case_cohort()


def binary(f=F, settings=(), **changes):
    columns = {"Y": f.y, "T": f.a, "phase1": f[["x"]], "phase2": f.w.where(f.s == 1), "sampled": f.s, "strata": f.y}
    return ParametricTwoPhaseWATE(random_state=0, **dict(settings)).fit(**columns | changes)


def censored(f=F, model=None, **changes):
    columns = {"Y": f.time, "event": f.event, "sampled": f.s_case, "phase2": f.w, "strata": f.event}
    return binary(f, {"horizon": HORIZON, "model_sampling": model}, **columns | changes)


def message(call):
    try:
        return " ".join(map(str, call().warnings))
    except (TypeError, ValueError) as error:
        return str(error)


def assert_right(model, truth=RISKS):
    means = model.arm_means("ATE")
    assert np.all(np.abs(means["estimate"] - truth) < 3.5 * means["std_error"]) and not model.warnings


ROWS, ANSWERED, ALONE = F[F.s], F.s & F.responds, {"sampled": None, "strata": None}
WEIGHTED = {"f": ROWS, **ALONE, "survey_weight": 1 / ROWS.q}
KNOWN = {"strata": None, "sampling_prob": F.q}
ESTIMATED = {"strata": None, "settings": {"model_sampling": "auto"}, "outcome_phase": 1}
INVITED = {"sampled": ANSWERED, "invited": F.s}
RANDOM = {"sampled": F.lot < 0.3, "phase2": F.w, "strata": None, "sampling_prob": 0.3}
ZEROS = RANDOM | {"Y": F.y * (F.lot < 0.3)}
# The mistake, words of the advice, and the call that follows it.
REMEDIES = {
    "sampled rows with q": ({"f": ROWS, **ALONE, "sampling_prob": ROWS.q}, "survey_weight=1/q", WEIGHTED),
    "and an indicator": ({"f": ROWS, "strata": None, "sampling_prob": ROWS.q}, "survey_weight=1/q", WEIGHTED),
    "sampled rows with strata": ({"f": ROWS}, "survey_weight=1/q", WEIGHTED),
    "sample_weight": ({"f": ROWS, "sample_weight": 1 / ROWS.q}, "as does 1/q", WEIGHTED),
    "q as the weight": (WEIGHTED | {"survey_weight": ROWS.q}, "pass its inverse", WEIGHTED),
    "final weights with strata": ({"survey_weight": F.s / F.q}, "phase-2 rows alone", WEIGHTED),
    "1/q as phase-1 weights": (KNOWN | {"survey_weight": 1 / F.q}, "phase-2 rows alone", WEIGHTED),
    "fraction for the cases": (KNOWN | {"sampling_prob": 0.2}, "'y' was sampled, as the cases", KNOWN),
    "also outcome_phase=2": (KNOWN | {"sampling_prob": 0.2, "outcome_phase": 2}, "probability is 1", KNOWN),
    "weights as q": (KNOWN | {"sampling_prob": 1 / F.q}, "1 / weight", KNOWN),
    "q of another draw": ({"sampling_prob": F.q * 0.7}, "pass the strata alone", {}),
    "q missing on some rows": ({"sampling_prob": F.q.mask(F.index < 50)}, "pass the strata alone", {}),
    "strata without the outcome": ({"strata": F.a}, "Add it to the strata", {"strata": F[["a", "y"]]}),
    "no strata, no design": ({"strata": None}, "model_sampling='auto'", ESTIMATED),
    "strata from a join": ({"strata": F.y.where(F.s)}, "phase-1 columns from which", {}),
    "non-response": ({"sampled": ANSWERED}, "say who was invited", INVITED),
    "non-response with q": (KNOWN | {"sampled": ANSWERED}, "say who was invited", KNOWN | INVITED),
    "swapped indicators": ({"invited": ANSWERED}, "not swapped", INVITED),
    "missing outcomes": (
        RANDOM | {"Y": F.y.where(F.responds)},
        "not sampled, and as invited",
        RANDOM | {"Y": F.y.where(F.responds), "sampled": (F.lot < 0.3) & F.responds, "invited": F.lot < 0.3},
    ),
    "a placeholder": (ZEROS, "set outcome_phase=2", ZEROS | {"outcome_phase": 2}),
    "an outcome coded 1/2": ({"Y": 2 - F.y}, "event_level=", {"Y": 2 - F.y, "event_level": 1}),
    "a labelled treatment": ({"T": 2 - F.a}, "treated_level=", {"T": 2 - F.a, "treated_level": 1}),
    "levels left unlisted": (
        {"Y": F.y * (1 + F.index % 2), "event_level": [1]},
        "all of them but one",
        {"Y": F.y * (1 + F.index % 2), "event_level": [1, 2]},
    ),
}


@pytest.mark.parametrize(("mistake", "advice", "mended"), REMEDIES.values(), ids=REMEDIES)
def test_following_the_advice_gives_the_true_risks(mistake, advice, mended):
    assert advice in message(lambda: binary(**mistake))
    assert_right(binary(**mended))


def test_a_code_in_the_outcome():
    assert "make them NaN" in message(lambda: binary(**RANDOM, Y=F.z.where(F.responds, -99)))
    changes = {"Y": F.z.where(F.responds), "sampled": (F.lot < 0.3) & F.responds, "invited": F.lot < 0.3}
    assert_right(binary(**RANDOM | changes), [0, 1])


def test_the_subcohorts_fraction_given_to_censored_cases_blames_no_placeholder():
    (warning,) = censored(strata=None, sampling_prob=0.2).warnings
    assert "their probability is 1" in str(warning)
    assert_right(censored(strata=None, sampling_prob=F.q_case))


def test_blank_times_and_endings_are_to_be_filled_in():
    times = message(lambda: censored(Y=F.time.where(F.event == 1)))
    endings = message(lambda: censored(event=F.event.where(F.event == 1)))
    assert "last seen" in times and "level for censored" in endings and "not sampled" not in times + endings


def test_controls_drawn_from_those_who_stayed():
    lost = (F.event == 0) & (F.time < END)
    stayed = F.s_case & ~lost
    assert "survey_weight=1/(q G)" in message(lambda: censored(sampled=stayed))
    assert "survey_weight=1/(q G)" in message(lambda: censored(sampled=stayed, strata=None, model="auto"))
    rows = F[stayed]
    assert_right(censored(rows, **ALONE, survey_weight=np.exp(rows.loss_rate * rows.time) / rows.q_case))
    assert_right(censored(sampled=stayed | (lost & (F.lot > 0.9)), strata=F.event + 2 * lost))


FRONTS = [
    lambda **extra: binary(**extra),
    lambda **extra: TwoPhaseWATE().fit(F.y, F.a, **extra),
    lambda **extra: DoubleMLTwoPhaseData(F, "y", "a", **extra),
    lambda **extra: DoubleMLTwoPhaseData.from_arrays(F.y, F.a, **extra),
]


@pytest.mark.parametrize("front", FRONTS)
def test_what_is_not_offered_says_what_to_do(front):
    assert "time from entry to exit" in message(lambda: front(entry=F.x))
    assert "each replicate" in message(lambda: front(replicate_weights=F[["q", "lot"]]))


def test_refitting_with_replicate_weights_gives_the_clusters_variance():
    rows = ROWS.iloc[:1500]
    cluster, weight = np.arange(1500) % 25, 1 / rows.q
    assert "each replicate" in message(lambda: binary(rows, **ALONE, survey_weight=rows[["q", "lot"]]))
    whole = binary(rows, **ALONE, survey_weight=weight, clusters=cluster)
    replicates = [binary(rows, **ALONE, survey_weight=weight * (cluster != k)).ate() for k in range(25)]
    assert np.sqrt(24 * np.var(replicates)) == pytest.approx(whole.ate_inference().stderr_mean, rel=0.1)


@pytest.mark.parametrize("fit", [binary, censored])
def test_blank_rows_are_named(fit):
    padded = F.astype({"s": float, "s_case": float}).reindex(range(N + 3))
    assert message(lambda: fit(padded, phase2=padded.w, sampled=padded.s)).startswith("3 rows are blank in every")


def test_blank_rows_that_could_be_units_are_warned_of():
    f = F.assign(s=1.0 * (F.lot < 0.3)).reindex(range(N + 30))
    columns = {"Y": f.y.where(f.s == 1), "T": f.a.where(f.s == 1), "phase2": f.w.where(f.s == 1), "sampling_prob": 0.3}
    assert "30 rows are blank" in message(lambda: ParametricTwoPhaseWATE().fit(**columns, sampled=f.s))
    assert not ParametricTwoPhaseWATE().fit(**columns).warnings
