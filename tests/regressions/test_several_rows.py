"""Several rows for a person: beside R, beside one row each, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from cases.cohort_paper import COHORT, SAMPLE, assert_as_in_r, split

from doubleml_twophase import TwoPhaseCox, TwoPhaseWarning, design, diagnostics

pytestmark = pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
TIMES = {"event": "event", "entry": "entry"}
LONG = split(COHORT, [8, 16]).eval("z = z + x * period")
LONG_SAMPLE = LONG.assign(z=LONG["z"].where(LONG["sampled"] == 1))


def cox(frame, formula="exit ~ x + z + g", enrichment="strata", **columns):
    return TwoPhaseCox(formula, enrichment=enrichment, ties=columns.pop("ties", "efron")).fit(frame, **TIMES | columns)


def numbers(model):
    return model.summary()[["estimate", "std_error"]]


def test_as_in_r():
    model = cox(LONG, id="row", sampling_prob=1)
    assert_as_in_r(numbers(model), "rows")
    assert_as_in_r(model.residuals("martingale")[::50], "rows martingale")
    # R has the factor m / (m - 1).
    assert_as_in_r(numbers(cox(LONG_SAMPLE, id="row", sampling_prob="q")), "sampled rows", tolerance=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"enrichment": "learned", "event": "ending", "event_level": 1, "ties": "breslow"},
        {"enrichment": "learned", "clusters": "psu", "survey_weight": "weight", "baseline_strata": "years"},
        {"subset": "is_high"},
    ],
)
@pytest.mark.parametrize("who", ["everyone", "the sampled"])
def test_splitting_rows_changes_nothing(settings, who):
    frame = SAMPLE.assign(is_high=SAMPLE["z"] > -0.5)
    is_split = (frame["sampled"] == 1) | (who == "everyone")
    long = pd.concat([split(frame[is_split], [3.5, 8, 16]), frame[~is_split]])
    long = long.sort_values(["row", "entry"], ascending=[True, False])
    plain, by_rows = cox(frame, strata="cell", **settings), cox(long, strata="cell", id="row", **settings)
    np.testing.assert_allclose(numbers(by_rows), numbers(plain), rtol=1e-6)
    np.testing.assert_allclose(*(model.margins({"x": 1}, horizon=15) for model in (by_rows, plain)), rtol=1e-5)
    if not settings:
        np.testing.assert_allclose(diagnostics.strata(by_rows), diagnostics.strata(plain))
        plans = [design.Plan.from_fit(model, "z").allocate(1000) for model in (by_rows, plain)]
        assert plans[0].equals(plans[1])


def test_learned_weights_use_a_cheap_path():
    frame = LONG_SAMPLE.assign(v=LONG["x"] * LONG["period"], proxy=LONG["z"] + np.cos(LONG["row"]) / 2)
    formula = "exit ~ v + z"
    census = cox(frame.assign(z=LONG["z"]), formula, id="row", sampling_prob=1)
    weighted = cox(frame, formula, id="row", strata="cell")
    learned = cox(frame, formula, "learned", id="row", strata="cell", auxiliary="proxy")
    assert np.all((census.bse < 1.05 * learned.bse) & (learned.bse < weighted.bse))
    assert np.all((learned.params - census.params).abs() < 2 * learned.bse)


@pytest.mark.parametrize("kept", ["first", "last"])
def test_a_column_that_only_phase_2_updated_is_costly(kept):
    frame = LONG.assign(z=LONG["z"].where(LONG["sampled"] == 1, LONG.groupby("row")["z"].transform(kept)))
    settings = {"enrichment": "learned", "id": "row", "strata": "cell", "sampled": "sampled"}
    np.testing.assert_allclose(numbers(cox(frame, **settings)), numbers(cox(LONG_SAMPLE, **settings)))


def test_a_level_on_nobodys_last_row_and_a_term_that_starts_at_zero():
    is_last = ~LONG.duplicated("row", keep="last")
    state = np.where(is_last, LONG["g"], np.where(LONG["row"] % 2, "before", LONG["g"]))
    frame = LONG.assign(state=state, dose=(LONG["entry"] >= 8) * LONG["x"].abs())
    frame.loc[(frame["state"] == "before") & (frame["row"] % 14 == 1), "event"] = 1
    formula = "exit ~ state + cr(dose, df=3)"
    model = cox(frame, formula, id="row", sampling_prob=1)
    assert model.params["state[T.before]"] == pytest.approx(
        cox(frame, formula, sampling_prob=1).params["state[T.before]"], abs=0.05
    )
    with pytest.raises(ValueError, match="repeated events"):
        model.margins({"state": "a", "dose": 0}, horizon=10)


def test_margins_average_over_people_at_their_first_values():
    model = cox(LONG, id="row", sampling_prob=1)
    with pytest.warns(TwoPhaseWarning, match="'z' changes over time"):
        mean = model.margins({}, horizon=15)["estimate"].item()
    assert mean == pytest.approx(model.predict(COHORT, horizon=15)["estimate"].mean())


def changed(column, value, row=1):
    frame = LONG_SAMPLE.astype({column: float})
    frame.loc[frame.index[(frame["sampled"] == 1) & (frame["period"] == 1)][row], column] = value
    return frame


@pytest.mark.parametrize(
    ("frame", "columns", "message"),
    [
        (changed("entry", 7), {}, r"rows of 1 people \(row \d+\) overlap"),
        (pd.concat([LONG_SAMPLE, LONG_SAMPLE[:1]]), {}, "overlap"),
        (changed("exit", 2), {}, "'entry' is not before the exit"),
        (changed("row", np.nan), {}, "id 'row' is missing on 1 rows"),
        (changed("z", np.nan), {}, "'z' is missing on some but not all rows"),
        (changed("z", np.nan), {"sampled": "sampled"}, "'z' is missing on 1 sampled rows"),
        (changed("q", 0.1), {"sampling_prob": "q"}, "'q', which is given as sampling_prob, differs"),
        (LONG_SAMPLE, {"strata": "event"}, r"'event', which is given as strata.*transform\('max'\)"),
        (LONG_SAMPLE.assign(event=LONG.groupby("row")["event"].transform("max")), {}, "final status"),
        (LONG_SAMPLE, {"entry": None}, "entry=..."),
    ],
)
def test_refusals(frame, columns, message):
    with pytest.raises(ValueError, match=message):
        cox(frame, **{"id": "row", "strata": "cell"} | columns)


def test_a_column_that_is_updated_at_each_of_the_sampled_peoples_many_rows():
    is_split = (COHORT["sampled"] == 1) | (COHORT["row"] % 10 == 0)
    frame = pd.concat([split(SAMPLE[is_split], [4, 8, 12, 16]), SAMPLE[~is_split]]).eval("x = x + entry / 20")
    assert cox(frame, enrichment="learned", id="row", strata="cell")._fit.terms.known_intervals is None


def test_a_period_cannot_be_held_across_its_end():
    model = cox(LONG, "exit ~ x:C(period)", id="row", sampling_prob=1)
    model.predict({"x": 1, "period": 1}, start=8, horizon=16)
    for ask in (model.predict, model.margins):
        with pytest.warns(TwoPhaseWarning, match="hold 'period' at a value that nobody has"):
            ask({"x": 1, "period": 0}, horizon=16)


def test_an_auxiliary_column_that_changes_only_for_the_sampled_is_warned_of():
    frame = LONG_SAMPLE.assign(proxy=LONG["z"].where(LONG["sampled"] == 1, LONG["x"]) + np.cos(LONG["row"]))
    with pytest.warns(TwoPhaseWarning) as raised:
        cox(frame, enrichment="learned", id="row", strata="cell", auxiliary="proxy")
    assert "'proxy' changes over time for the sampled" in str(raised[0].message)


def test_the_entry_cannot_be_set():
    with pytest.raises(ValueError, match="'entry' is the time of entry"):
        cox(COHORT, sampling_prob=1).margins({"entry": [1, 2]}, horizon=10)


def test_rows_that_were_drawn_together_are_named_if_the_id_is_forgotten():
    with pytest.warns(TwoPhaseWarning, match="same 'row' were always sampled together.*id="):
        cox(LONG_SAMPLE, sampling_prob="q")
    with pytest.warns(TwoPhaseWarning, match="same 'row' were always sampled together.*one row for each"):
        diagnostics.describe(LONG_SAMPLE[["row", "x", "z", "q"]], ["x", "z"], sampling_prob="q")


def test_a_forgotten_entry_is_named_where_people_are_clusters():
    without_entry = {"entry": None, "clusters": "row", "sampling_prob": 1}
    with pytest.warns(TwoPhaseWarning, match="'entry' starts each row where.*pass entry='entry'"):
        cox(LONG, **without_entry)
    with pytest.warns(TwoPhaseWarning, match="'entry' starts each row where"):
        cox(LONG.assign(**{name: pd.to_timedelta(LONG[name], "D") for name in ("entry", "exit")}), **without_entry)
    with_common_end = COHORT.assign(exit=COHORT["exit"].clip(None, 5), planned=5.0, row=COHORT["row"] // 40)
    assert not cox(with_common_end.eval("event = event * (exit < 5)"), "exit ~ x", **without_entry).warnings
    # Wei, Lin and Weissfeld's marginal model counts each row from time 0, in a stratum of its own.
    assert not cox(LONG, baseline_strata="period", **without_entry).warnings


def test_groups_whose_members_were_drawn_one_by_one_pass():
    with_households = SAMPLE.assign(household=np.arange(len(SAMPLE)) // 2)
    pd.testing.assert_frame_equal(*(numbers(cox(frame, strata="cell")) for frame in (with_households, SAMPLE)))
