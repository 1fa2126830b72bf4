"""The sampling indicator, strata and probabilities, which a left join fills on the sampled rows only."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from .._checks.draw import ONLY_SAMPLED_ROWS
from .._columns import coding, strata
from .._columns.strata import Strata
from .._columns.tables import Table, single_column
from .._common import Array
from .._warnings import SamplingWarning, warn

# Probabilities that differ by at most this share of the larger count as one, so that rounding splits no cell.
_SAME_PROBABILITY = 1e-6
# Units with q = 0 draw a warning only above this share of the cohort.
_MANY_NEVER_DRAWN = 0.01
MISSING_DESIGN = (
    "The sampling design is missing. Pass the probabilities of entering phase 2 (sampling_prob, or prob_col), the "
    "sampling strata (strata, or strata_cols), or both. If the subsample was not designed, have the probabilities "
    "estimated (model_sampling='auto', or unknown_probabilities=True). A file of phase-2 rows with their final "
    "weights needs only those, as survey_weight (survey_weight_col). If the file is a whole cohort, with "
    "everyone measured, pass sampling_prob=1 (or a prob_col of ones)."
)


def read_indicator(column: pd.Series, phase2: Table | None, kind: str = "sampling", who: str = "in phase 2") -> Array:
    """Who is in phase 2, or was invited to it. A blank means "not sampled", unless the data leave room for doubt."""
    label = f"The {kind} indicator {column.name!r}"
    remedy = f"Recode it to 1 for the units {who} and 0 for the rest."
    values = coding.binary(column, label, remedy)
    sampled = np.asarray(values == 1)
    blank = np.isnan(values)
    if not blank.any():
        return sampled
    blank_is_the_only_no = np.all(sampled | blank)
    blank_means_no = sampled.any() and (blank_is_the_only_no or _were_not_measured(blank, sampled, phase2))
    if not blank_means_no:
        raise ValueError(
            f"{label} is missing on {blank.sum()} rows (first at position {blank.argmax()}), and the data do not "
            f"show whether those units were sampled. {remedy} Every phase-1 unit must stay in the data."
        )
    return sampled


def _were_not_measured(units: Array, sampled: Array, phase2: Table | None) -> bool:
    """Whether the phase-2 table shows that none of ``units`` (n,) was measured: by its length, or by its blanks."""
    if phase2 is None or not phase2.names:
        return False
    if len(phase2) != len(units):
        return bool(len(phase2) == sampled.sum())
    return not any(coding.is_measured(column)[units].any() for column in phase2.columns())


def read_strata(table: Table, sampled: Array) -> Strata:
    """The sampling strata. A column that only the sampled rows have is refused with its likely cause."""
    try:
        return strata.from_columns(table.columns())
    except ValueError:
        for column in table.columns():
            if not sampled.all() and np.array_equal(coding.is_measured(column), sampled):
                raise ValueError(
                    f"Stratum column {column.name!r} is missing on every unsampled row, as a left join or a "
                    "phase-2 column leaves it. The weights need each stratum's size in the whole cohort: pass "
                    "as strata the phase-1 columns from which it was built."
                ) from None
        raise


def read_probabilities(
    column: pd.Series,
    label: str,
    sampled: Array,
    cells: Strata,
    allows_zero: bool = False,
    cheap: Iterable[pd.Series] = (),
) -> Array:
    """Every unit's q. An unsampled unit without one gets the q that all others in its cell share.

    ``allows_zero`` is for nested case-control samples, in which some units are in no risk set. Where q varies
    within the cells, a ``cheap`` column whose levels fix it takes their place.
    """
    values = coding.numbers(column, label)
    all_are_valid = values.min() > coding.SAS_ZERO_BELOW and values.max() <= 1
    if not all_are_valid:
        values = coding.with_true_zeros(values.copy())
        blank = _blank_probabilities(values, sampled)
        if blank.any() and not np.isnan(values[sampled]).any():
            # Weights or percentages are refused as such before anything is completed from them.
            coding.probabilities(pd.Series(values[~blank]), label)
            values[blank] = _shared_probabilities(values, blank, cells, cheap, label)[blank]
        never_drawn = (values == 0) & ~sampled
        if allows_zero and never_drawn.any():
            _warn_if_many_never_drawn(float(never_drawn.mean()), label)
            # An unsampled unit's q only picks its enrichment cell.
            values[never_drawn] = values[~never_drawn].min()
    return coding.probabilities(pd.Series(values, copy=False), label)


def _warn_if_many_never_drawn(share: float, label: str) -> None:
    if share > _MANY_NEVER_DRAWN:
        warn(
            f"{label} is zero for {share:.1%} of the cohort, so phase 2 says nothing of these units. They stay in "
            "the estimate, on the assumption that they are like the others of their stratum. If that is doubtful, "
            "redefine the cohort as those who could be drawn, and report the effect as theirs.",
            SamplingWarning,
            safe=True,
        )


def _blank_probabilities(values: Array, sampled: Array) -> Array:
    """The unsampled units (n,) without a q: those with NaN, or all if they share one number that is no probability.

    So a zero is a blank only if no unsampled unit has a probability. Otherwise it means "could not be drawn".
    """
    of_unsampled = values[~sampled & ~np.isnan(values)]
    is_constant = len(of_unsampled) > 0 and of_unsampled.min() == of_unsampled.max()
    if is_constant and not 0 < of_unsampled[0] <= 1:
        return ~sampled
    return np.asarray(~sampled & np.isnan(values))


def _range_by_cell(values: Array, blank: Array, codes: Array) -> tuple[Array, Array]:
    """The lowest and the highest known q of each cell, or NaN. The arguments are (n,), and the results (n_cells,)."""
    known = pd.Series(values[~blank]).groupby(codes[~blank]).agg(["min", "max"])
    low, high = known.reindex(range(codes.max() + 1)).to_numpy().T
    return low, high


def _shared_probabilities(values: Array, blank: Array, cells: Strata, cheap: Iterable[pd.Series], label: str) -> Array:
    """For each unit (n,), the q that the others of its cell share, or else those of its level of a cheap column."""
    low, high = _range_by_cell(values, blank, cells.codes)
    has_blanks = np.bincount(cells.codes[blank], minlength=len(low)) > 0
    varies = high - low > _SAME_PROBABILITY * high
    unclear = np.flatnonzero(has_blanks & varies)
    if not len(unclear):
        # A cell with no known q has no sampled unit, and is refused for that later.
        return np.asarray(np.nan_to_num(high, nan=1.0)[cells.codes])
    for column in cheap:
        codes, _ = coding.factorize(column)
        codes, _ = pd.factorize(codes)  # Blanks, whose code is -1, become a level.
        low, high = _range_by_cell(values, blank, codes)
        if np.all(high - low <= _SAME_PROBABILITY * high):
            return np.asarray(high[codes])
    raise ValueError(
        f"{label} is missing or a placeholder on {blank.sum()} unsampled rows, as a left join leaves it, and "
        f"cannot be completed because it varies within {cells.describe(unclear)}. Give every phase-1 unit the "
        "probability that it had of entering phase 2, or pass strata within which that is constant."
    )


def read_sampled(tables: dict[str, Table], is_designed: bool) -> Array:
    """Who is in phase 2 (n,): by the sampling indicator or, without one, by who has the costly columns."""
    if "sampled" in tables:
        column = single_column(tables["sampled"], "The sampling indicator")
        return read_indicator(column, tables.get("phase2"))
    if not is_designed:
        return np.ones(len(tables["Y"]), dtype=bool)
    return _measured_units(tables)


def _measured_units(tables: dict[str, Table]) -> Array:
    """The units (n,) that have the costly columns, if those show without doubt who was sampled."""
    remedy = "Pass the sampling indicator (sampled, or sampled_col)."
    if "phase2" in tables and len(tables["phase2"]) != len(tables["Y"]):
        raise ValueError(f"phase2 has no rows for some units, so it does not show who was sampled. {remedy}")
    costly = _costly_columns(tables)
    first = next(costly)
    measured = coding.is_measured(first)
    for column in costly:
        if not np.array_equal(measured, coding.is_measured(column)):
            raise ValueError(
                f"The phase-2 columns {first.name!r} and {column.name!r} are missing on different rows, so "
                f"they do not show without doubt who was sampled. {remedy}"
            )
    if measured.all() and _may_have_unsampled_units(tables):
        raise ValueError(
            f"No phase-2 value is missing, so the data do not show who was sampled. {ONLY_SAMPLED_ROWS} If they hold "
            "the whole cohort, pass the sampling indicator (sampled, or sampled_col)."
        )
    return measured


def _costly_columns(tables: dict[str, Table]) -> Iterator[pd.Series]:
    """The phase-2 covariates. Without any, the outcome, treatment or instrument with gaps, or else the outcome."""
    if "phase2" in tables and tables["phase2"].names:
        return tables["phase2"].columns()
    variables = list(tables["Y"].columns())
    for role in ("T", "Z", "uptake"):
        if role in tables:
            variables += tables[role].columns()
    with_gaps = [column for column in variables if not coding.is_measured(column).all()]
    if with_gaps:
        return iter(with_gaps)
    return iter(variables[:1])


def _may_have_unsampled_units(tables: dict[str, Table]) -> bool:
    """True unless the caller gave probabilities, and none is below 1."""
    if "sampling_prob" not in tables:
        return True
    q = coding.numbers(next(tables["sampling_prob"].columns()), "q")
    return bool(q.min() < 1)


def read_invited(table: Table, sampled: Array) -> Array:
    """Who was drawn for phase 2 (n,), whether or not they responded."""
    column = single_column(table, "The invitation indicator")
    invited = read_indicator(column, None, "invitation", "that were drawn")
    uninvited = sampled & ~invited
    if uninvited.any():
        raise ValueError(
            f"{uninvited.sum()} units were measured but not invited according to {column.name!r} (first at position "
            f"{uninvited.argmax()}). invited marks everyone who was drawn, and sampled those of them who were "
            "measured: check that they are not swapped. A volunteer has no known probability, so mark it as "
            "not sampled."
        )
    return invited
