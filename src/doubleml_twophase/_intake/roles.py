"""The caller's columns by role, and how they are coded."""

from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

import numpy as np

from .._columns.tables import Table, as_table
from .._common import listing


@dataclass(frozen=True)
class Columns:
    """The data of a study by role, each in any container that ``as_table`` reads. Every front takes these.

    `TwoPhaseWATE.fit` describes the roles. A field's metadata names its argument in `DoubleMLTwoPhaseData`.
    """

    Y: Any = field(default=None, metadata={"doubleml": "y_col"})
    T: Any = field(default=None, metadata={"doubleml": "d_cols"})
    Z: Any = field(default=None, metadata={"doubleml": "z_cols"})
    phase1: Any = field(default=None, metadata={"doubleml": "phase1_cols"})
    phase2: Any = field(default=None, metadata={"doubleml": "phase2_cols"})
    sampled: Any = field(default=None, metadata={"doubleml": "sampled_col"})
    sampling_prob: Any = field(default=None, metadata={"doubleml": "prob_col"})
    strata: Any = field(default=None, metadata={"doubleml": "strata_cols"})
    auxiliary: Any = field(default=None, metadata={"doubleml": "auxiliary_cols"})
    invited: Any = field(default=None, metadata={"doubleml": "invited_col"})
    event: Any = field(default=None, metadata={"doubleml": "event_col"})
    clusters: Any = field(default=None, metadata={"doubleml": "cluster_cols"})
    survey_strata: Any = field(default=None, metadata={"doubleml": "survey_strata_cols"})
    survey_weight: Any = field(default=None, metadata={"doubleml": "survey_weight_col"})
    propensity: Any = field(default=None, metadata={"doubleml": "propensity_col"})
    subset: Any = field(default=None, metadata={"doubleml": "subset_col"})
    # No argument of a fit: `with_instrument_as_treatment` moves the treatment here.
    uptake: Any = None

    def tables(self, required: tuple[str, ...]) -> dict[str, Table]:
        """A table for each role that has data or is ``required``.

        The propensity is left out, since it need not have a row for each unit. A single number as ``sampling_prob`` is
        repeated for every row of the last required role.
        """
        data_by_role = dict(vars(self))
        del data_by_role["propensity"]
        if isinstance(self.sampling_prob, Real):
            last_required = required[-1]
            n_units = len(as_table(data_by_role[last_required], last_required))
            data_by_role["sampling_prob"] = np.full(n_units, self.sampling_prob)

        tables = {}
        for role, data in data_by_role.items():
            if data is not None or role in required:
                tables[role] = as_table(data, role)
        return tables


# From each of DoubleML's arguments that names columns to its role.
ROLES = {role.metadata["doubleml"]: role.name for role in fields(Columns) if role.metadata}


@dataclass(frozen=True)
class Coding:
    """How the treatment and the outcome are to be read. The first six fields are arguments of a fit."""

    treated_level: Any = None
    event_level: Any = None
    outcome_phase: int | None = None
    treatment_phase: int | None = None
    instrument_phase: int | None = None
    censored_level: Any = None
    # Set by the estimator, and no argument of a fit.
    categories: tuple[Any, ...] | None = None  # The listed arms, or None for a binary treatment.
    is_continuous: bool = False  # Whether the treatment is a continuous exposure.
    reads_treatment: bool = True  # False for a regression table, which has no treatment.

    # Set by `with_instrument_as_treatment`.
    has_instrument: bool = False
    role: str = "treatment"  # What messages call the column in the role "T".
    uptake_coding: "Coding | None" = None  # How the treatment is read, where that column is the instrument.

    def __post_init__(self) -> None:
        for name in ("outcome_phase", "instrument_phase", "treatment_phase"):
            phase = getattr(self, name)
            if phase not in (None, 1, 2):
                raise ValueError(f"{name} must be 1, 2 or None, not {phase!r}.")


def check_names(tables: dict[str, Table], codes: Coding) -> None:
    """Refuse a column in two roles that exclude each other, and a ``censored_level`` without an event column."""
    phase1 = _names_in(tables, "phase1")
    phase2 = _names_in(tables, "phase2")
    auxiliary = _names_in(tables, "auxiliary")
    listed = [*phase1, *phase2, *auxiliary]
    repeated = sorted({name for name in listed if listed.count(name) > 1})
    if repeated:
        raise ValueError(
            f"{listing(repeated)} is listed more than once among the phase-1, phase-2 and auxiliary columns. "
            "List a column known for every unit under phase 1 only."
        )

    costly_treatment = tables["T"].names if codes.treatment_phase == 2 else []
    costly_strata = [name for name in _names_in(tables, "strata") if name in phase2 + costly_treatment]
    if costly_strata:
        raise ValueError(
            f"The strata are built on the phase-2 column {listing(costly_strata)}, but must be known for every unit "
            "before sampling. Leave it out of the strata or, if it is known for everyone, list it under phase 1."
        )

    leaked = [name for name in costly_treatment if name in auxiliary]
    if leaked:
        raise ValueError(
            f"The phase-2 {codes.role} {leaked[0]!r} is among the auxiliary columns. List its proxy there."
        )

    if codes.censored_level is not None and "event" not in tables:
        raise ValueError("censored_level is a level of the event indicator. Pass event (event_col), or drop it.")


def _names_in(tables: dict[str, Table], role: str) -> list[str]:
    return tables[role].names if role in tables else []


def check_auxiliary_is_used(columns: Columns, learns: bool) -> None:
    """Refuse auxiliary columns unless enrichment is learned, as it always is under non-response (``invited``)."""
    if columns.auxiliary is not None and not learns and columns.invited is None:
        raise ValueError(
            "auxiliary columns feed learned enrichment only. Set enrichment='learned', or drop them. If they are "
            "meant for non-response, say who was invited (invited, or invited_col)."
        )
