"""How endings and times are read: every coding gives the risks of the plain one, or a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LOGIT

from doubleml_twophase import (
    DoubleMLTwoPhaseData,
    DoubleMLTwoPhaseWATE,
    ParametricTwoPhaseWATE,
    SamplingWarning,
    design,
)

EVENT, COMPETING, LOST, STUDY_END = range(4)
WORDS = ["relapse seen", "other cause", "lost to follow up", "end of study"]


def cohort(n=1200, end=8.0):
    rng = np.random.default_rng(1)
    x, a = rng.normal(size=n), rng.integers(2, size=n)
    rates = 0.08 * np.exp(0.4 * x - 0.6 * a), np.full(n, 0.03), 0.08 * np.exp(0.3 * x + 0.5 * a)
    times = np.array([*(rng.exponential(1 / rate) for rate in rates), np.full(n, end)])
    return pd.DataFrame({"x": x, "a": a, "time": times.min(axis=0), "why": times.argmin(axis=0)})


FRAME = cohort()
SEEN = (FRAME["why"] == EVENT).astype(int)


def coded(*levels):
    return FRAME["why"].map(dict(enumerate(levels)))


def fit(frame=FRAME, horizon=5, **changes):
    columns = {"Y": frame["time"], "T": frame["a"], "event": frame["why"] == EVENT, "phase1": frame["x"]}
    return ParametricTwoPhaseWATE(horizon=horizon).fit(**columns | changes, sampling_prob=1)


def risks(model):
    return pytest.approx(model.arm_means("ATE")["estimate"].tolist(), abs=1e-7)


def assert_reads_as(model, plain):
    assert model.arm_means("ATE")["estimate"].tolist() == risks(plain)


@pytest.fixture(scope="module")
def with_competitor():
    return fit(event=coded(1, 2, 0, 0), event_level=1)


@pytest.fixture(scope="module")
def plain():
    return fit()


def spellings(words):
    case, gap = st.sampled_from([str.lower, str.upper, str.title]), st.sampled_from([" ", "_", "-", "  "])
    return st.builds(lambda case, gap, pad: case(words).replace(" ", gap) + pad, case, gap, st.sampled_from(["", " "]))


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    spelled=st.tuples(*(st.lists(spellings(words), min_size=3, max_size=3) for words in WORDS)),
    dtype=st.sampled_from([object, "string", "category", "S"]),
    container=st.sampled_from([list, tuple, set, np.array]),
)
def test_spellings_change_nothing(with_competitor, spelled, dtype, container):
    event = pd.Series([spelled[why][row % 2] for row, why in FRAME["why"].items()]).astype(dtype)
    levels = {"event_level": spelled[EVENT][2], "censored_level": container([spelled[LOST][2], spelled[STUDY_END][2]])}
    model = fit(event=event, **levels)
    assert_reads_as(model, with_competitor)
    assert not model.warnings and not with_competitor.warnings
    assert design.draw_case_cohort(event, 10, **levels)["case"].tolist() == SEEN.tolist()


def test_lists_of_levels_in_the_doubleml_front_and_the_nested_design():
    frame = FRAME.assign(why=FRAME["why"].mask((FRAME["why"] == EVENT) & (FRAME.index % 2 == 0), 7), seen=SEEN, q=1.0)
    levels, found = {"event_level": [EVENT, 7], "censored_level": [COMPETING, LOST, STUDY_END]}, []
    for column, options in (("why", levels), ("seen", {})):
        data = DoubleMLTwoPhaseData(frame, "time", "a", phase1_cols=["x"], prob_col="q", event_col=column, **options)
        effect = DoubleMLTwoPhaseWATE(data, LOGIT, LOGIT, n_folds=2, horizon=5, random_state=0).fit().coef[0]
        found.append([effect, *design.nested_case_control_probabilities(frame["time"], frame[column], **options)])
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize(
    ("levels", "options", "message", "remedy"),
    [
        (("dead", "other", "Lost to follow-up", "censored"), {}, "'Lost to follow-up', which is read as censored",
         ["censored", "Lost to follow-up"]),
        (("dead", "other", "gone", "censored"), {}, "'gone', 'other', which is read as a competing",
         ["censored", "gone"]),
        (("dead", "other", "withdrew", "alive"), {"censored_level": "alive"}, "'withdrew', which is read as a compet",
         ["alive", "withdrew"]),
        (("dead", "other", "gone", "alive"), {"censored_level": ["alive", "goen"]}, "has no level 'goen'",
         ["alive", "gone"]),
        ((1, 2, -9, 0), {}, "has -9, which is read as a competing", [0, -9]),
    ],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore::doubleml_twophase.SamplingWarning")
def test_a_guessed_role_is_warned_of_and_the_remedy_is_right(with_competitor, levels, options, message, remedy):
    event = coded(*levels)
    assert any(message in str(one) for one in fit(event=event, event_level=levels[0], **options).warnings)
    mended = fit(event=event, event_level=levels[0], censored_level=remedy)
    assert_reads_as(mended, with_competitor)
    assert not mended.warnings


def test_a_lone_second_cause_is_warned_of_unless_nobody_is_said_to_be_censored():
    event = SEEN.map({1: "relapse", 0: "death"})
    with pytest.warns(SamplingWarning, match=r"'death', which is read as censored.*censored_level=\[\]"):
        fit(event=event, event_level="relapse")
    declared = event.astype(pd.CategoricalDtype(["censored", "relapse", "death"]))
    binary = ParametricTwoPhaseWATE().fit(SEEN * (FRAME["time"] <= 5), FRAME["a"], phase1=FRAME["x"], sampling_prob=1)
    for column, nobody in ((event, []), (event, 0), (declared, "censored")):
        assert_reads_as(fit(event=column, event_level="relapse", censored_level=nobody), binary)


@pytest.mark.parametrize("levels", [(2, 1), (0, 1), ("Dead", "Alive"), ("event", "Censored")])
def test_the_usual_pairs_of_levels_are_quiet(plain, levels):
    model = fit(event=SEEN.map({1: levels[0], 0: levels[1]}), event_level=levels[0])
    assert_reads_as(model, plain)
    assert not model.warnings


def test_spellings_that_are_given_different_roles_differ(plain):
    assert_reads_as(fit(event=SEEN.map({1: "D", 0: "d"}), event_level="D", censored_level="d"), plain)
    with pytest.raises(ValueError, match="censored_level='D' is not among the levels beside the event"):
        fit(event=SEEN.map({1: "D", 0: "d"}), event_level="D", censored_level="D")


@pytest.mark.parametrize(("name", "message"), [("CNSR", "named like a censoring flag"), ("status", "event_level=0")])
def test_a_censoring_flag_is_noticed_by_its_name_or_by_the_end_of_the_study(plain, name, message):
    flag = (1 - SEEN).rename(name)
    with warnings.catch_warnings(action="ignore"):
        assert any(message in str(one) for one in fit(event=flag).warnings)
    mended = fit(event=flag, event_level=0)
    assert_reads_as(mended, plain)
    assert not mended.warnings


def test_the_printed_model_counts_every_ending_and_the_report_withholds_a_rare_one(tmp_path):
    event = coded("relapse", "death", "moved", "alive").mask(FRAME.index < 3, "struck by lightning")
    model, counts = fit(event=event, event_level="relapse", censored_level=["moved", "alive"]), event.value_counts()
    assert f"the event: 'relapse' ({counts['relapse']}); competing: 'death' ({counts['death']}), " in str(model)
    assert "'struck by lightning' (3); censored: " in str(model)
    page = model.report(tmp_path / "report.html").read_text("utf-8")
    assert "lightning" not in page and "other levels (fewer than 10 each)" in page
    assert f"(about {round(counts['relapse'], -1)})" in page


@pytest.mark.parametrize(
    ("time", "horizon", "message"),
    [
        (FRAME["time"].where(SEEN == 1, 0), 5, "is 0 for .* censored units"),
        (FRAME["time"].where(SEEN == 1, 9999), 5, "the value 9999"),
        ((12 * FRAME["time"]).clip(upper=60).mask(FRAME.index == 4, 99).where(SEEN == 1, 99), 48, "the value 99"),
        (FRAME["time"].clip(upper=5), 5, "more events exactly at horizon=5"),
        (np.ceil(4 * FRAME["time"]).clip(upper=12), 12, "more events exactly at horizon=12"),
        (FRAME["time"].mask((SEEN == 1) & (FRAME["time"] > 5), 5), 5, "more events exactly at horizon=5"),
        (FRAME["time"] + 40 + FRAME.index % 25, 65, "as when it is an age"),
    ],
)
def test_times_that_are_not_the_time_followed_are_warned_of(time, horizon, message):
    with warnings.catch_warnings(action="ignore"):
        model = fit(Y=time, horizon=horizon)
    with pytest.warns(SamplingWarning, match=message):
        for one in model.warnings:
            warnings.warn(one, stacklevel=1)


@pytest.mark.parametrize("per_year", [1, 12, 365])
def test_tied_times_and_events_cut_with_their_indicator_are_quiet(per_year):
    time, horizon = np.ceil(per_year * FRAME["time"]), 5 * per_year
    cut = fit(Y=time.clip(upper=horizon), event=SEEN * (time <= horizon), horizon=horizon)
    assert_reads_as(cut, fit(Y=time, horizon=horizon))
    assert not cut.warnings


@pytest.mark.parametrize(("end", "dtype"), [(4.7, "float32"), (4.6999999, float), (1716 / 365.25, float)])
def test_a_study_that_ends_within_rounding_of_the_horizon_reaches_it(end, dtype):
    frame = cohort(end=end)
    model = fit(frame, 4.7, Y=frame["time"].astype(dtype))
    assert model.ate() == pytest.approx(fit(cohort(end=4.7), 4.7).ate(), abs=1e-5) and not model.warnings


@pytest.mark.parametrize("kind", ["both", "censoring", "event", "later record"])
def test_an_auxiliary_column_is_warned_of_only_if_it_drives_both_censoring_and_the_event(kind):
    rng, n = np.random.default_rng(2), 6000
    entry, other = rng.uniform(0, 8, (2, n))
    x, a, sampled = rng.normal(size=n), rng.integers(2, size=n), rng.random(n) < 0.4
    onset = rng.exponential(4 * np.exp(0.3 * (other if kind == "censoring" else entry) + 0.5 * a))
    leaves = 9 - (other if kind == "event" else entry)
    record = (onset <= leaves) + rng.normal(0, 0.3, n)
    columns = {"event": onset <= leaves, "phase2": np.where(sampled, x, np.nan), "sampled": sampled}
    with warnings.catch_warnings(action="ignore"):
        model = ParametricTwoPhaseWATE(horizon=5, enrichment="learned", random_state=0).fit(
            np.minimum(onset, leaves),
            a,
            auxiliary=record if kind == "later record" else entry,
            sampling_prob=0.4,
            **columns,
        )
    assert any("predicts both censoring and the event" in str(one) for one in model.warnings) == (kind == "both")
