"""The treatment and the outcome: their values on the sampled rows, and the phase in which each is known."""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from .._checks import measurements
from .._checks.phases import Variable, warn_of_placeholder
from .._columns import coding
from .._columns.arms import refuse_absent_arms
from .._columns.follow_up import FollowUp
from .._columns.tables import Table
from .._common import Array
from .._sample.sample import TwoPhaseSample
from .._warnings import silenced
from .arms import TreatmentFields, count_arms, count_levels
from .continuous_exposure import treatment_kind
from .roles import Coding

_NOT_MEASURED = (
    "It must be known for every unit in phase 2. Fill it in; or mark those units as not sampled, and as invited "
    "(invited, or invited_col), so that their non-response is modelled."
)


def refuse_missing(values: Array, label: str, rows: Array, remedy: str = _NOT_MEASURED) -> None:
    """``values`` (m,) belong to the sampled ``rows``."""
    missing = np.isnan(values)
    if missing.any():
        raise ValueError(
            f"{label} is missing on {missing.sum()} sampled rows (first at position {rows[missing.argmax()]}). {remedy}"
        )


def cheap_tables(tables: dict[str, Table]) -> list[Table]:
    """The phase-1 tables from which someone may have filled a costly variable's gaps."""
    return [tables[role] for role in ("auxiliary", "strata", "phase1", "Z") if role in tables]


def read_treatment(column: pd.Series | None, sampled: Array, codes: Coding) -> TreatmentFields:
    """The sample's fields that describe the treatment. A sample without one has no ``column``."""
    if column is None:
        return TreatmentFields(a=np.empty(0))
    kind = treatment_kind(codes)
    label = f"The {codes.role} {column.name!r}"
    rows = np.flatnonzero(sampled)
    if _is_costly_treatment(column, sampled, codes):
        of_everyone = None
        a = kind.decode(column.iloc[rows])
    else:
        of_everyone = _treatment_of_everyone(column, rows, codes)
        a = of_everyone[rows]
    refuse_absent_arms(column, a if of_everyone is None else of_everyone, codes.categories or ())
    refuse_missing(a, label, rows)
    if of_everyone is not None:
        _refuse_partly_missing_treatment(of_everyone, label, codes.role)
    return kind.checked_fields(column, label, rows, a, of_everyone)


def _is_costly_treatment(column: pd.Series, sampled: Array, codes: Coding) -> bool:
    """Whether it belongs to phase 2: because the caller says so, or because no unsampled unit has it."""
    if codes.treatment_phase is not None:
        return codes.treatment_phase == 2
    if sampled.all():
        return False
    # One row usually settles it, which spares a large cohort a pass over a column of text.
    first_unsampled = int(sampled.argmin())
    if coding.is_measured(column.iloc[first_unsampled : first_unsampled + 1]).any():
        return False
    return not coding.is_measured(column)[~sampled].any()


def _treatment_of_everyone(column: pd.Series, rows: Array, codes: Coding) -> Array:
    """The decoded treatment (n,). If only the unsampled rows have further labels, a refusal suggests phase 2."""
    try:
        return treatment_kind(codes).decode(column)
    except ValueError as error:
        n_arms = count_arms(codes)
        if count_levels(column.iloc[rows]) == n_arms and count_levels(column) > n_arms:
            raise type(error)(
                f"{error} If it was measured in phase 2 only, set {codes.role}_phase=2 instead."
            ) from None
        raise


def _refuse_partly_missing_treatment(treatment: Array, label: str, role: str) -> None:
    missing = np.isnan(treatment)
    if missing.any():
        raise ValueError(
            f"{label} is missing on {missing.sum()} rows (first at position {missing.argmax()}), but not on all "
            f"unsampled ones. Fill in its true values or, if it was measured in phase 2 only, set {role}_phase=2. "
            "Units with every costly column known, as by design, can be marked as sampled with the probability 1."
        )


def warn_if_treatment_drove_sampling(sample: TwoPhaseSample, tables: dict[str, Table], codes: Coding) -> None:
    """Estimated probabilities leave out a treatment that is declared to be of phase 2, whatever its column holds."""
    if codes.treatment_phase != 2 or not sample.design.is_estimated:
        return
    values = treatment_kind(codes).apparent_values(next(tables["T"].columns()), sample)
    if values is not None:
        _treatment_variable(values, sample, codes).warn_if_it_drove_sampling(sample)


def treatment_is_placeholder(sample: TwoPhaseSample, tables: dict[str, Table], codes: Coding) -> bool:
    """Whether a treatment whose phase is not declared holds only a filler on the unsampled rows."""
    if codes.treatment_phase is not None or sample.treatment is None:
        return False
    return _treatment_variable(sample.treatment, sample, codes).holds_placeholder(sample, cheap_tables(tables))


def _treatment_variable(values: Array, sample: TwoPhaseSample, codes: Coding) -> Variable:
    label = f"The {codes.role} {sample.treatment_name!r}"
    return Variable(label, f"{codes.role}_phase", values, treatment_kind(codes).is_discrete)


@dataclass(frozen=True)
class Outcome:
    """A binary or continuous outcome. `CensoredOutcome` overrides what differs for a time to an event.

    A reading is a pair: the outcome's values, and the follow-up behind them, which is None here.
    """

    column: pd.Series
    codes: Coding
    cheap: list[Table]

    # Whether an unsampled unit may have had no chance of being drawn.
    allows_zero_probability: ClassVar[bool] = False
    # Whether unreadable text on the unsampled rows is taken for a placeholder, and not refused.
    allows_text_placeholder: ClassVar[bool] = True

    @property
    def label(self) -> str:
        return f"The outcome {self.column.name!r}"

    @property
    def columns(self) -> list[pd.Series]:
        """All of the caller's columns that make up the outcome."""
        return [self.column]

    @property
    def result_column(self) -> pd.Series:
        """The column that says what happened to a unit, which is the one that may be costly."""
        return self.column

    @property
    def is_costly(self) -> bool:
        return self.codes.outcome_phase == 2 or not coding.is_measured(self.result_column).all()

    def column_values(self, sample: TwoPhaseSample) -> Array:
        """The sampled units' values (m,) of ``column``."""
        return sample.y

    def result_values(self, sample: TwoPhaseSample) -> Array:
        """The sampled units' values (m,) of ``result_column``."""
        return sample.y

    def _read(self, rows: Array | slice) -> tuple[Array, FollowUp | None]:
        return coding.outcome(self.column, self.label, self.codes.event_level, rows), None

    def of_sampled(self, rows: Array) -> tuple[Array, FollowUp | None]:
        """The checked reading of the sampled ``rows``."""
        y, _ = self._read(rows)
        refuse_missing(y, self.label, rows)
        coding.refuse_infinite(y, self.label)
        if y.min() == y.max():
            raise ValueError(
                f"{self.label} is {y[0]:g} for every sampled unit, so it shows no effect. Check its coding."
            )
        measurements.check_outcome(y, self.column.name)
        measurements.warn_if_unordered(self.column, y, self.label, "To study the chance of one, make a yes/no column.")
        return y, None

    def of_everyone(self, sample: TwoPhaseSample) -> tuple[Array | None, FollowUp | None]:
        """The reading of all n rows, or two Nones if the outcome belongs to phase 2."""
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
            if phase == 1 or not self.allows_text_placeholder:
                raise
            # The sampled rows could be read, so the text that cannot is on the others.
            warn_of_placeholder(self.label, "outcome_phase")
            return None, None
        coding.refuse_infinite(values, self.label)
        if _has_other_codes(values, sample.binary_outcome):
            warn_of_placeholder(self.label, "outcome_phase")
            return None, None
        if phase is None and self._variable(values, follow_up, sample).holds_placeholder(sample, self.cheap):
            return None, None
        return values, follow_up

    def _variable(self, values: Array, follow_up: FollowUp | None, sample: TwoPhaseSample) -> Variable:
        """A reading of all n rows, in the form that the checks of its phase take."""
        return Variable(self.label, "outcome_phase", values, sample.binary_outcome)

    def _read_leniently(self) -> tuple[Array, FollowUp | None] | None:
        """The reading of all n rows, for a check. It is None if the unsampled rows cannot be read."""
        with suppress(ValueError), silenced():
            return self._read(slice(None))
        return None

    def warn_if_it_drove_sampling(self, sample: TwoPhaseSample) -> None:
        """Estimated probabilities leave out an outcome that is declared to be of phase 2, whatever its column holds."""
        if self.codes.outcome_phase != 2:
            return
        reading = self._read_leniently()
        if reading is not None:
            values, follow_up = reading
            self._variable(values, follow_up, sample).warn_if_it_drove_sampling(sample)

    def follow_up_of_everyone(self) -> FollowUp | None:
        """None, since nobody is followed over time."""
        return None

    def check_follow_up(self, sample: TwoPhaseSample) -> None:
        """There is no follow-up to check."""


def _has_other_codes(values: Array, is_binary: bool) -> bool:
    """Whether the cohort's outcomes (n,) include NaN or, for a binary outcome, anything but 0 and 1."""
    if is_binary:
        return not np.all((values == 0) | (values == 1))
    return bool(np.isnan(values).any())
