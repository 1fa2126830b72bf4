"""From the columns by role to a checked sample, before any model has said how it reads them."""

import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._columns.coding import UnclearTreatment
from ..._common import chunks
from ..._intake.build import build_sample
from ..._intake.roles import Coding, Columns
from ..._sample.sample import TwoPhaseSample
from ..._warnings import TwoPhaseWarning, release, run_holding_warnings, silenced
from .snapshot import Snapshot


@dataclass(frozen=True)
class Reading:
    """One state of the data, and the sample that it gave. Unless ``is_binary``, a model must read it again."""

    snapshot: Snapshot
    columns: Columns
    checksum: int
    sample: TwoPhaseSample
    warnings: list[TwoPhaseWarning]
    is_binary: bool

    def check_arrays_unchanged(self) -> None:
        """Call this before ``columns`` are read a second time."""
        if _checksum(self.columns) != self.checksum:
            raise ValueError(
                "An array behind the data was changed in place after they were validated, so the fit would mix "
                "old and new values. Build the DoubleMLTwoPhaseData again."
            )


def read(snapshot: Snapshot, columns: Columns, coding: Coding, unknown_probabilities: bool) -> Reading:
    """Validate the columns and build their sample, with the treatment if that is binary and has no instrument."""
    build = partial(build_sample, columns, unknown_probabilities=unknown_probabilities)
    if columns.Z is None:
        with suppress(UnclearTreatment):
            sample, warnings = run_holding_warnings(partial(build, coding))
            release(warnings)
            return Reading(snapshot, columns, _checksum(columns), sample, warnings=warnings, is_binary=True)

    # Only a model knows whether the levels are arms, amounts or a mistake, so the rest is checked without them.
    with silenced():
        sample = build(replace(coding, reads_treatment=False))
    return Reading(snapshot, columns, _checksum(columns), sample, warnings=[], is_binary=False)


def _checksum(columns: Columns) -> int:
    """A checksum of the plain numeric columns that learned enrichment reads again when a model is built.

    They may share their memory with a NumPy array of the caller's, which can change without pandas noticing.
    """
    checksum = 0
    for table in (columns.Y, columns.T, columns.Z, columns.event, columns.phase1, columns.auxiliary, columns.subset):
        if not table:
            continue
        for _, column in table.arrays():
            if isinstance(column, np.ndarray):
                for rows in chunks(len(column)):  # So that a long column is never copied whole.
                    checksum = zlib.crc32(column[rows].tobytes(), checksum)
    return checksum
