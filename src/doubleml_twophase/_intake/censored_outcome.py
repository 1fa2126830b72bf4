"""All that differs for a censored outcome when the columns are read."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._checks import consistency
from .._checks.follow_up import check_horizon
from .._checks.phases import Variable
from .._columns.endings import EVENT
from .._columns.follow_up import FollowUp, read_follow_up
from .._columns.tables import Table, single_column
from .._common import Array
from .._sample.sample import TwoPhaseSample
from .roles import Coding, Columns
from .variables import Outcome, cheap_tables, refuse_missing

_LAST_SEEN = (
    "A unit without the event needs the time at which it was last seen, or at which the study ended. Fill that in: "
    "leaving such units out, or giving them 0 or another filler, biases the risks."
)
_HOW_IT_ENDED = (
    "If a blank means that no event was seen, fill it with the level for censored, such as 0. If the ending is "
    "unknown, count the unit as censored when it was last known to be free of the event."
)


@dataclass(frozen=True)
class CensoredOutcome(Outcome):
    """``column`` is the follow-up time and ``event`` how it ended. The outcome is an event seen by the ``horizon``."""

    event: pd.Series
    horizon: Any

    # In a nested case-control sample, some units are in no risk set.
    allows_zero_probability: ClassVar[bool] = True
    allows_text_placeholder: ClassVar[bool] = False

    @property
    def columns(self) -> list[pd.Series]:
        return [self.column, self.event]

    @property
    def result_column(self) -> pd.Series:
        return self.event

    def column_values(self, sample: TwoPhaseSample) -> Array:
        assert sample.follow_up is not None
        return sample.follow_up.time

    def result_values(self, sample: TwoPhaseSample) -> Array:
        assert sample.follow_up is not None
        return sample.follow_up.status

    def _read(self, rows: Array | slice) -> tuple[Array, FollowUp]:
        time = self.column.iloc[rows]
        event = self.event.iloc[rows]
        follow_up = read_follow_up(time, event, self.horizon, self.codes.event_level, self.codes.censored_level)
        return follow_up.event_seen, follow_up

    def of_sampled(self, rows: Array) -> tuple[Array, FollowUp]:
        y, follow_up = self._read(rows)
        remedy = _LAST_SEEN
        if np.any(follow_up.status[np.isnan(follow_up.time)] == EVENT):
            remedy += " For an event without a date, impute one."
        refuse_missing(follow_up.time, f"The follow-up time {self.column.name!r}", rows, remedy)
        refuse_missing(follow_up.status, f"The event indicator {self.event.name!r}", rows, _HOW_IT_ENDED)
        return y, follow_up

    def _variable(self, values: Array, follow_up: FollowUp | None, sample: TwoPhaseSample) -> Variable:
        assert follow_up is not None
        event_seen = np.where(np.isnan(follow_up.status), np.nan, values)
        return Variable(self.label, "outcome_phase", event_seen, is_discrete=True, time=follow_up.time)

    def follow_up_of_everyone(self) -> FollowUp | None:
        """For a check of the draw. It is None if the outcome belongs to phase 2, or cannot be read on every row."""
        if self.codes.outcome_phase == 2:
            return None
        reading = self._read_leniently()
        if reading is None:
            return None
        _, follow_up = reading
        return follow_up

    def check_follow_up(self, sample: TwoPhaseSample) -> None:
        """Whether the event indicator is among the covariates, and whether the follow-up suits the horizon."""
        assert sample.follow_up is not None
        consistency.check_role(sample.covariates, "event indicator", self.event.name, sample.follow_up.status)
        check_horizon(sample, sample.follow_up)


def outcome_from(tables: dict[str, Table], codes: Coding, horizon: Any) -> Outcome:
    """What reads the outcome. No other step of the intake asks whether it is censored."""
    if "event" not in tables:
        return Outcome(single_column(tables["Y"], "The outcome"), codes, cheap_tables(tables))
    event = single_column(tables["event"], "The event indicator")
    time = single_column(tables["Y"], "The outcome")
    return CensoredOutcome(time, codes, cheap_tables(tables), event, horizon)


def check_horizon_is_given(columns: Columns, horizon: Any) -> None:
    """Refuse an event column without a horizon, and a horizon without an event column."""
    has_event = columns.event is not None
    if has_event and horizon is None:
        raise ValueError(
            "The outcome is censored, so the effect is on the risk by some time. Give the estimator that time as "
            "horizon=..., in the unit of the follow-up times."
        )
    if horizon is not None and not has_event:
        raise ValueError(
            "horizon is for a censored outcome. Pass the follow-up time as the outcome, and how it ended as event "
            "(event_col); or drop horizon."
        )
