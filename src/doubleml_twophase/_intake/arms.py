"""A treatment with arms, and all that differs between two arms and several when the columns are read."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from .._checks import consistency
from .._columns import coding
from .._columns.arms import listed_codes
from .._columns.labels import parse_number, place_of
from .._common import Array
from .._sample.sample import TwoPhaseSample
from .roles import Coding

_NAMES_OF_TWO_ARMS = {"treatment": ("untreated", "treated"), "instrument": ("Z=0", "Z=1")}


class TreatmentFields(NamedTuple):
    """The fields of a `TwoPhaseSample` that describe the treatment. By default all units are in one arm."""

    a: Array
    treatment: Array | None = None
    treatment_name: str = TwoPhaseSample.treatment_name
    arm_names: tuple[str, ...] = TwoPhaseSample.arm_names
    arm_labels: tuple[Any, ...] = TwoPhaseSample.arm_labels
    arm_order: tuple[int, ...] = TwoPhaseSample.arm_order


@dataclass(frozen=True)
class Arms:
    """How a treatment with arms is read. `ContinuousExposure` answers the same questions."""

    codes: Coding
    is_discrete: ClassVar[bool] = True

    def decode(self, column: pd.Series) -> Array:
        """Each row's place among the listed arms, or 0 for untreated and 1 for treated. It is NaN where missing."""
        if self.codes.has_instrument:
            return coding.codes_beside_instrument(column, self.codes.role, self.codes.treated_level)
        if self.codes.categories is None:
            return coding.treatment_codes(column, self.codes.treated_level)
        if self.codes.treated_level is not None:
            raise ValueError(
                "The arms are listed, with the reference first, so treated_level says nothing. Leave it out."
            )
        return listed_codes(column, self.codes.categories)

    def checked_fields(
        self, column: pd.Series, label: str, rows: Array, a: Array, of_everyone: Array | None
    ) -> TreatmentFields:
        """From the decoded treatment of the sampled ``rows``, ``a`` (m,), and of everyone (n,) if phase 1 knows it."""
        if self.codes.categories:
            labels = self.codes.categories
        else:
            untreated_and_treated = rows[[a.argmin(), a.argmax()]]
            labels = tuple(column.array[untreated_and_treated].astype(object))
        names = _NAMES_OF_TWO_ARMS[self.codes.role] if len(labels) == 2 else tuple(map(str, labels))
        consistency.check_arms(a, names, label)

        place_of_arm = _places_in_list(a, len(labels))
        smallest_signed_type = np.min_scalar_type(-len(labels))
        arm_at_place = np.argsort(place_of_arm).astype(smallest_signed_type)
        return TreatmentFields(
            a=arm_at_place[a.astype(int)].astype(float),
            treatment=None if of_everyone is None else arm_at_place[of_everyone.astype(smallest_signed_type)],
            treatment_name=column.name,
            arm_names=tuple(names[place] for place in place_of_arm),
            arm_labels=tuple(labels[place] for place in place_of_arm),
            arm_order=tuple(arm_at_place.tolist()),
        )

    def apparent_values(self, column: pd.Series, sample: TwoPhaseSample) -> Array | None:
        """Every row's arm (n,), or NaN where it has a label that no sampled unit has."""
        level_of_row, levels = coding.factorize(column)
        arm_of_level = np.full(len(levels) + 1, np.nan)  # The last entry serves a blank, whose code is -1.
        arm_of_level[level_of_row[sample.rows]] = sample.a
        return np.asarray(arm_of_level[level_of_row])

    def has_expected_levels(self, column: pd.Series) -> bool:
        """Whether the column has as many labels as there are arms."""
        return count_levels(column) == count_arms(self.codes)

    def check_takes_propensity(self) -> None:
        """Any arms may have been assigned with known chances."""


def count_arms(codes: Coding) -> int:
    """A treatment whose arms are not listed has two."""
    return len(codes.categories) if codes.categories else 2


def count_levels(column: pd.Series) -> int:
    """The number of different labels, apart from blanks."""
    _, levels = coding.factorize(column)
    return len(levels)


def _places_in_list(a: Array, n_arms: int) -> Array:
    """For the arms numbered 0, 1, ..., their places in the caller's list. ``a`` (m,) has the sampled units' places.

    Beyond two, arms are numbered as they appear, so that no fold or seed depends on the order of the list.
    """
    if n_arms > 2:
        return np.asarray(pd.unique(a).astype(int))
    return np.arange(2)


def labelled_treatment(treatment: Array, labels: tuple[Any, ...], role: str = "treatment") -> pd.Series:
    """The treatment (n,) as a column for tables and messages. Several arms go by their labels, and two by 0 and 1."""
    values = pd.Categorical.from_codes(treatment, pd.Index(labels)) if len(labels) > 2 else treatment
    return pd.Series(values, name=role, copy=False)


def stratifying_column(treatment: Array | None, labels: tuple[Any, ...], n: int, role: str) -> pd.Series:
    """A column that makes each arm a stratum. It is constant if there is one arm, or if phase 1 does not know them."""
    if treatment is None or len(labels) == 1:
        return pd.Series(np.ones(n, dtype=np.int8), name="cohort")
    return labelled_treatment(treatment, labels, role)


def chances_from_single_row(chance: Array, n_arms: int) -> Array:
    """From (1, k) to (n_arms, k). A single chance is that of the treated arm of two, or that of each of several."""
    if n_arms == 2:
        return np.vstack([1 - chance, chance])
    return np.tile(chance, (n_arms, 1))


def are_enough_chances(n_given: int, n_arms: int) -> bool:
    """Whether chances by label cover the arms. Of two arms, one's chance gives the other's."""
    return n_given == n_arms or (n_arms == 2 and n_given == 1)


def chances_in_arm_order(chances: Array, arms: list[int]) -> Array:
    """The rows of ``chances``, which belong to ``arms``, by arm. The untreated arm's alone becomes the treated's."""
    if arms == [0]:
        return 1 - chances
    return chances[np.argsort(arms)]


def names_untreated_arm(name: str, labels: tuple[Any, ...]) -> bool:
    """Whether a column's name is the label of the untreated arm of two. A number may be only the column's position."""
    return len(labels) == 2 and place_of(name, labels) == 0 and parse_number(name) is None
