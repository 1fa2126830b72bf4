"""The treatment and the outcome: their values on the sampled rows, and the phase in which each is known."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import consistency, measurements
from .._checks.phases import Variable, warn_of_placeholder
from .._columns import coding
from .._columns.arms import listed_codes, refuse_absent_arms
from .._columns.endings import EVENT
from .._columns.follow_up import FollowUp, read_follow_up
from .._columns.tables import Table, single_column
from .._common import Array
from .._sample.sample import TwoPhaseSample
from .._warnings import silenced
from .roles import Coding


def read_treatment(column: pd.Series, sampled: Array, codes: Coding) -> dict[str, Any]:
    """The sample's fields that describe the treatment."""
    label, rows = f"The treatment {column.name!r}", np.flatnonzero(sampled)
    values = None if _is_costly(column, sampled, codes) else _treatment_of_everyone(column, rows, codes)
    a = _decoded(column.iloc[rows], codes) if values is None else values[rows]
    refuse_absent_arms(column, a if values is None else values, codes.categories or ())
    _refuse_missing(a, label, rows)
    if values is not None and (missing := np.isnan(values)).any():
        raise ValueError(
            f"{label} is missing on {missing.sum()} rows (first at position {missing.argmax()}), but not on all "
            "unsampled ones. Fill it in or, if it was measured in phase 2 only, set treatment_phase=2."
        )
    if codes.is_continuous:
        coding.refuse_infinite(a if values is None else values, label)
        measurements.check_exposure(a, label)
        measurements.warn_if_unordered(
            column, a, label, "To compare them as arms, list them with categories=... in TwoPhaseWATE."
        )
        return {"a": a, "treatment": values}
    listed = codes.categories or tuple(column.array[rows[[a.argmin(), a.argmax()]]].astype(object))
    names = ("untreated", "treated") if len(listed) == 2 else tuple(map(str, listed))
    consistency.check_arms(a, names, label)
    # Beyond two, arms are numbered as they appear, so that no fold or seed depends on the order of the list.
    places = pd.unique(a).astype(int) if len(listed) > 2 else np.arange(2)
    order = np.argsort(places).astype(np.min_scalar_type(-len(listed)))
    return {
        "a": order[a.astype(int)].astype(float),
        "treatment": None if values is None else order[values.astype(order.dtype)],
        "arm_names": tuple(names[k] for k in places),
        "arm_labels": tuple(listed[k] for k in places),
        "arm_order": tuple(order.tolist()),
    }


def _decoded(column: pd.Series, codes: Coding) -> Array:
    if codes.is_continuous and codes.treated_level is None and not _has_two_words(column):
        return coding.with_true_zeros(np.array(coding.numbers(column, f"The exposure {column.name!r}")))
    if codes.categories is None:
        return coding.treatment_codes(column, codes.treated_level)
    if codes.treated_level is not None:
        raise ValueError("The arms are listed, with the reference first, so treated_level says nothing. Leave it out.")
    return listed_codes(column, codes.categories)


def _has_two_words(column: pd.Series) -> bool:
    return coding.numbers_or_none(column) is None and len(coding.factorize(column)[1]) <= 2


def _treatment_of_everyone(column: pd.Series, rows: Array, codes: Coding) -> Array:
    try:
        return _decoded(column, codes)
    except ValueError as error:
        if (
            len(coding.factorize(column.iloc[rows])[1])
            == len(codes.categories or (0, 1))
            < len(coding.factorize(column)[1])
        ):
            raise type(error)(f"{error} If it was measured in phase 2 only, set treatment_phase=2 instead.") from None
        raise


def _is_costly(column: pd.Series, sampled: Array, codes: Coding) -> bool:
    if codes.treatment_phase is not None or sampled.all():
        return codes.treatment_phase == 2
    first = int(sampled.argmin())
    return (
        not coding.is_measured(column.iloc[first : first + 1]).any() and not coding.is_measured(column)[~sampled].any()
    )


def treatment_is_placeholder(sample: TwoPhaseSample, tables: dict[str, Table], codes: Coding) -> bool:
    column = next(tables["T"].columns())
    label, is_discrete = f"The treatment {sample.treatment_name!r}", not sample.is_continuous
    if codes.treatment_phase == 2 and sample.design.is_estimated:
        found, levels = coding.factorize(column)
        arm_of_level = np.full(len(levels) + 1, np.nan)
        arm_of_level[found[sample.rows]] = sample.a
        values = arm_of_level[found] if is_discrete else coding.numbers_or_none(column)
        if values is not None:
            Variable(label, "treatment_phase", values, is_discrete).warn_if_it_drove_sampling(sample)
    if codes.treatment_phase is not None or sample.treatment is None:
        return False
    return Variable(label, "treatment_phase", sample.treatment, is_discrete).holds_placeholder(sample, _cheap(tables))


def _cheap(tables: dict[str, Table]) -> list[Table]:
    return [tables[role] for role in ("auxiliary", "strata", "phase1") if role in tables]


_NOT_MEASURED = (
    "It must be known for every unit in phase 2. Fill it in; or mark those units as not sampled, and as invited "
    "(invited, or invited_col), so that their non-response is modelled."
)
_LAST_SEEN = (
    "A unit without the event needs the time at which it was last seen, or at which the study ended. Fill that in: "
    "leaving such units out, or giving them 0 or another filler, biases the risks."
)
_HOW_IT_ENDED = (
    "If a blank means that no event was seen, fill it with the level for censored, such as 0. If the ending is "
    "unknown, count the unit as censored when it was last known to be free of the event."
)


def _refuse_missing(values: Array, label: str, rows: Array, remedy: str = _NOT_MEASURED) -> None:
    if (missing := np.isnan(values)).any():
        raise ValueError(
            f"{label} is missing on {missing.sum()} sampled rows (first at position {rows[missing.argmax()]}). {remedy}"
        )


@dataclass(frozen=True)
class Outcome:
    """With ``event``, ``column`` is the follow-up time, and the outcome is an event seen by the horizon."""

    column: pd.Series
    event: pd.Series | None
    codes: Coding
    horizon: Any
    cheap: list[Table]

    @classmethod
    def of(cls, tables: dict[str, Table], codes: Coding, horizon: Any) -> "Outcome":
        event = single_column(tables["event"], "The event indicator") if "event" in tables else None
        return cls(single_column(tables["Y"], "The outcome"), event, codes, horizon, _cheap(tables))

    @property
    def label(self) -> str:
        return f"The outcome {self.column.name!r}"

    @property
    def columns(self) -> list[pd.Series]:
        return [self.column] if self.event is None else [self.column, self.event]

    @property
    def is_costly(self) -> bool:
        return self.codes.outcome_phase == 2 or not coding.is_measured(self.columns[-1]).all()

    def _read(self, rows: Array | slice) -> tuple[Array, FollowUp | None]:
        if self.event is None:
            return coding.outcome(self.column, self.label, self.codes.event_level, rows), None
        levels = self.codes.event_level, self.codes.censored_level
        follow_up = read_follow_up(self.column.iloc[rows], self.event.iloc[rows], self.horizon, *levels)
        return follow_up.event_seen, follow_up

    def of_sampled(self, rows: Array) -> tuple[Array, FollowUp | None]:
        y, follow_up = self._read(rows)
        if follow_up is not None and self.event is not None:
            is_of_events = np.any(follow_up.status[np.isnan(follow_up.time)] == EVENT)
            remedy = f"{_LAST_SEEN} For an event without a date, impute one." if is_of_events else _LAST_SEEN
            _refuse_missing(follow_up.time, f"The follow-up time {self.column.name!r}", rows, remedy)
            _refuse_missing(follow_up.status, f"The event indicator {self.event.name!r}", rows, _HOW_IT_ENDED)
            return y, follow_up
        _refuse_missing(y, self.label, rows)
        coding.refuse_infinite(y, self.label)
        if y.min() == y.max():
            raise ValueError(
                f"{self.label} is {y[0]:g} for every sampled unit, so it shows no effect. Check its coding."
            )
        measurements.check_outcome(y, self.column.name)
        measurements.warn_if_unordered(self.column, y, self.label, "To study the chance of one, make a yes/no column.")
        return y, None

    def of_everyone(self, sample: TwoPhaseSample) -> tuple[Array | None, FollowUp | None]:
        """Two Nones if it belongs to phase 2."""
        phase = self.codes.outcome_phase
        if phase == 2:
            return None, None
        if not all(coding.is_measured(column).all() for column in self.columns):
            if phase == 1:
                raise ValueError(f"{self.label} is missing for some units. Fill it in, or set outcome_phase=2.")
            return None, None
        try:
            values, follow_up = self._read(slice(None))
        except ValueError:
            if phase == 1 or self.event is not None:
                raise
            # The sampled rows could be read, so the text that cannot is on the others.
            values, follow_up = np.full(sample.n, np.nan), None
        coding.refuse_infinite(values, self.label)
        other_codes = not np.all((values == 0) | (values == 1)) if sample.binary_outcome else np.isnan(values).any()
        if other_codes:
            warn_of_placeholder(self.label, "outcome_phase")
        if other_codes or (
            phase is None and self._variable(values, follow_up, sample).holds_placeholder(sample, self.cheap)
        ):
            return None, None
        return values, follow_up

    def _variable(self, values: Array, follow_up: FollowUp | None, sample: TwoPhaseSample) -> Variable:
        if follow_up is None:
            return Variable(self.label, "outcome_phase", values, sample.binary_outcome)
        values = np.where(np.isnan(follow_up.status), np.nan, values)
        return Variable(self.label, "outcome_phase", values, True, follow_up.time)

    def _leniently(self) -> tuple[Array, FollowUp | None] | None:
        """Of everyone, for a check. What the unsampled rows hold need not be readable."""
        with suppress(ValueError), silenced():
            return self._read(slice(None))
        return None

    def follow_up_of_everyone(self) -> FollowUp | None:
        read = None if self.event is None or self.codes.outcome_phase == 2 else self._leniently()
        return None if read is None else read[1]

    def warn_if_it_drove_sampling(self, sample: TwoPhaseSample) -> None:
        if self.codes.outcome_phase == 2 and (read := self._leniently()) is not None:
            self._variable(*read, sample).warn_if_it_drove_sampling(sample)
