"""All that differs for a continuous exposure when the columns are read."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from .._checks import measurements
from .._columns import coding
from .._common import Array
from .._sample.sample import TwoPhaseSample
from .arms import Arms, TreatmentFields, count_levels
from .roles import Coding


@dataclass(frozen=True)
class ContinuousExposure:
    """How a dose or a measurement is read. `Arms` answers the same questions."""

    codes: Coding
    is_discrete: ClassVar[bool] = False

    def decode(self, column: pd.Series) -> Array:
        """Each row's exposure, or NaN. One with two words, or with a named treated level, counts as 0 and 1."""
        if self.codes.treated_level is not None or _has_two_words(column):
            return Arms(self.codes).decode(column)
        role = self.codes.role if self.codes.has_instrument else "exposure"
        exposure = coding.numbers(column, f"The {role} {column.name!r}")
        return coding.with_true_zeros(np.array(exposure))

    def checked_fields(
        self, column: pd.Series, label: str, rows: Array, a: Array, of_everyone: Array | None
    ) -> TreatmentFields:
        """From the exposure of the sampled ``rows``, ``a`` (m,), and of everyone (n,) if phase 1 knows it."""
        coding.refuse_infinite(a if of_everyone is None else of_everyone, label)
        measurements.check_exposure(a, label)
        remedy = "To compare them as arms, list them with categories=... in TwoPhaseWATE."
        if self.codes.has_instrument:
            remedy = "Code them as numbers in a meaningful order, or as yes and no."
        measurements.warn_if_unordered(column, a, label, remedy)
        return TreatmentFields(a=a, treatment=of_everyone, treatment_name=column.name)

    def apparent_values(self, column: pd.Series, sample: TwoPhaseSample) -> Array | None:
        """Every row's exposure (n,), or None if the column holds words."""
        return coding.numbers_or_none(column)

    def has_expected_levels(self, column: pd.Series) -> bool:
        """An exposure may take any number of values."""
        return True

    def check_takes_propensity(self) -> None:
        if self.codes.has_instrument:
            raise ValueError(
                "propensity is the known chance of a yes/no instrument. Use TwoPhaseLATE, or leave it out."
            )
        raise ValueError(
            "propensity is the known chance of an arm, and a continuous exposure has none. Leave it out; if the "
            "dose was assigned at random, the exposure's model will find that nothing predicts it."
        )


def treatment_kind(codes: Coding) -> Arms | ContinuousExposure:
    """What reads the treatment. No other step of the intake asks whether it is continuous."""
    return ContinuousExposure(codes) if codes.is_continuous else Arms(codes)


def _has_two_words(column: pd.Series) -> bool:
    return coding.numbers_or_none(column) is None and count_levels(column) <= 2
