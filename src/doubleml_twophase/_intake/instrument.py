"""All that differs for a study with an instrument when the columns are read.

The instrument is what is as good as randomised, so it is read in the treatment's role "T". The caller's treatment moves
to the role "uptake". It is read and checked by the same steps, on the sample `TwoPhaseSample.without_instrument`.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import consistency
from .._columns import strata
from .._columns.tables import Table, as_table, single_column
from .._common import Array, listing
from .._sample.sample import TwoPhaseSample, Uptake
from .roles import Coding, Columns, check_names
from .variables import read_treatment


def with_instrument_as_treatment(columns: Columns, codes: Coding) -> tuple[Columns, Coding]:
    """The columns and their coding as the later steps read them. Without an instrument they stay as they are."""
    if columns.Z is None or not codes.reads_treatment:
        return columns, codes
    instrument = as_table(columns.Z, "Z")
    _refuse_several_instruments(instrument)
    if columns.event is not None:
        raise NotImplementedError(
            "A censored outcome cannot be analysed with an instrument. If everyone's status at some time is known, "
            "pass that as a yes/no outcome, without event."
        )
    columns = replace(columns, T=instrument, Z=None, uptake=as_table(columns.T, "T"))
    uptake_coding = replace(codes, has_instrument=True)
    codes = replace(
        uptake_coding,
        role="instrument",
        treated_level=None,
        treatment_phase=codes.instrument_phase,
        uptake_coding=uptake_coding,
    )
    return columns, codes


def _refuse_several_instruments(table: Table) -> None:
    if len(table.names) > 1:
        raise ValueError(
            f"There are {len(table.names)} instruments ({listing(table.names)}), and this model takes one. Combine "
            "them into a score with weights from other data, such as a genetic risk score or a plain sum, and pass "
            "that to TwoPhasePLIV. Or use two-stage least squares, which takes several: "
            "TwoPhaseGLM('y ~ x + [t ~ z1 + z2]')."
        )


def tables_of_uptake(tables: dict[str, Table]) -> dict[str, Table]:
    """The tables that belong to `TwoPhaseSample.without_instrument`.

    The instrument, which is stored as T, becomes Z again, so that a take-up which was filled in from it is noticed.
    """
    return tables | {"T": tables["uptake"], "Z": tables["T"]}


def read_uptake(tables: dict[str, Table], sampled: Array, codes: Coding) -> Uptake | None:
    """The treatment of a study with an instrument, or else None."""
    if codes.uptake_coding is None:
        return None
    check_names(tables_of_uptake(tables), codes.uptake_coding)
    column = single_column(tables["uptake"], "The treatment")
    fields = read_treatment(column, sampled, codes.uptake_coding)
    return Uptake(fields.treatment_name, fields.a, fields.treatment, fields.arm_names, fields.arm_labels)


def check_uptake(sample: TwoPhaseSample) -> None:
    """Refuse a treatment that is among the covariates, and an instrument that is the outcome."""
    if sample.uptake is None:
        return
    consistency.check_role(sample.covariates, "treatment", sample.uptake.name, sample.uptake.values)
    if consistency.is_copy(sample.a, sample.y):
        raise ValueError(
            f"The instrument {sample.treatment_name!r} is the outcome, or a copy of it. Pass as Z a column that moves "
            "the outcome only through the treatment."
        )


def with_uptake_column(columns: list[pd.Series], sample: TwoPhaseSample) -> list[pd.Series]:
    """The columns that make the cells of enrichment, and a cheap yes/no treatment if it leaves no cell thin."""
    if sample.uptake is None or sample.uptake.of_everyone is None:
        return columns
    uptake = sample.uptake.of_everyone
    if not np.isin(uptake, (0, 1)).all():
        return columns
    with_uptake = [*columns, pd.Series(uptake.astype(np.int8), name="treatment")]
    cells = strata.from_columns(with_uptake)
    n_sampled = np.bincount(cells.codes[sample.rows], minlength=cells.count)
    return with_uptake if n_sampled.min() >= strata.THIN_STRATUM else columns
