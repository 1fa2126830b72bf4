"""The data backend of the DoubleML model."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from doubleml.data.base_data import DoubleMLBaseData

from ..._columns.coding import UnclearTreatment
from ..._columns.tables import Table, as_table, is_polars
from ..._common import listing, suggestion
from ..._conventions import DOUBLEML_DATA, arguments_of, carried_over, refused_assignment
from ..._intake.build import build_sample
from ..._intake.propensity import is_constant
from ..._intake.roles import ROLES, Coding, Columns, picked
from ..._sample.sample import TwoPhaseSample
from ..._warnings import TwoPhaseWarning, release, run_holding_warnings, silenced
from .snapshot import Snapshot, checksum, detached_table

# What learned enrichment reads again when a model is built.
_READ_LATER = ("Y", "T", "event", "phase1", "auxiliary", "subset")


@dataclass(frozen=True)
class _Reading:
    """One state of the data, and the sample that it gave. Unless ``is_binary``, a model must read it again."""

    snapshot: Snapshot
    columns: Columns
    checksum: int
    sample: TwoPhaseSample
    warnings: list[TwoPhaseWarning]
    is_binary: bool


def _checksum(columns: Columns) -> int:
    return checksum(getattr(columns, role) for role in _READ_LATER)


class DoubleMLTwoPhaseData(DoubleMLBaseData):  # type: ignore[misc]
    """A two-phase sample for the DoubleML models, validated at once. Only listed columns are used.

    It keeps the columns as they are now. Edits to its ``data`` count for the models built afterwards.

    Parameters
    ----------
    data : pandas or polars data frame
        One row for every phase-1 unit.
    y_col : str
        The outcome, binary or continuous. It may be missing on unsampled rows.
    d_cols : str
        The treatment, which the model checks if it is not binary. If it is missing on the unsampled rows, it belongs
        to phase 2.
    phase1_cols, phase2_cols : list of str
        The confounders known for everyone, and those known for the sampled units.
    sampled_col : str, optional
        Whether the unit is in phase 2. Without it, the missing pattern of ``phase2_cols`` must show that.
    prob_col : str, optional
        Each unit's known probability of entering phase 2.
    strata_cols : list of str, optional
        The sampling strata. Without ``prob_col``, they mean stratified sampling without replacement.
    auxiliary_cols : list of str, optional
        Phase-1 columns that are no confounders, and feed learned enrichment only.
    unknown_probabilities : bool
        The subsample was not designed, so the model must estimate the probabilities with its ``ml_q``.
    treated_level, event_level : optional
        The label that counts as 1, where the treatment's or the outcome's labels do not say.
    outcome_phase, treatment_phase : {1, 2}, optional
        Set 2 if the unsampled rows hold outcomes, or treatments, that must not be used.
    invited_col : str, optional
        Who was drawn, where only some of them were measured. ``prob_col`` and ``strata_cols`` describe that draw.
    cluster_cols : str, optional
        One column of cluster labels, which count within survey strata.
    survey_strata_cols : list of str, optional
        The strata within which phase 1's clusters, or units, were drawn.
    survey_weight_col : str, optional
        Each unit's weight in phase 1; or, with no phase-2 design, the final weight of a file of phase-2 rows.
    event_col : str, optional
        For a censored outcome, how follow-up ended: 1 for the event, 0 for censored. ``y_col`` is then the time
        followed. With more levels, ``event_level`` names the event of interest, as a level or a list of them.
    censored_level : optional
        The level of ``event_col`` that means censored, or a list of them, where that is not 0. All other levels
        compete with the event.
    propensity_col : str or list of str, optional
        In a trial, each unit's known chance of treatment. It takes the place of ``ml_m``, and is never clipped.
        Several arms have a column each: named after the arms, or in the order in which the model lists them.
    subset_col : str, optional
        Yes or no for each unit: the subgroup to analyse. It may be costly. Every row stays in the design.
    """

    @carried_over(DOUBLEML_DATA)
    def __init__(
        self,
        data: Any,
        y_col: Any,
        d_cols: Any,
        phase1_cols: Any = None,
        phase2_cols: Any = None,
        sampled_col: Any = None,
        prob_col: Any = None,
        strata_cols: Any = None,
        *,
        auxiliary_cols: Any = None,
        unknown_probabilities: bool = False,
        treated_level: Any = None,
        event_level: Any = None,
        outcome_phase: int | None = None,
        cluster_cols: Any = None,
        treatment_phase: int | None = None,
        invited_col: Any = None,
        survey_strata_cols: Any = None,
        survey_weight_col: Any = None,
        event_col: Any = None,
        censored_level: Any = None,
        propensity_col: Any = None,
        subset_col: Any = None,
    ) -> None:
        given = dict(locals())
        if is_polars(data):
            data = pd.concat(as_table(data, "data").columns(), axis=1)
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"data must be a data frame, not {type(data).__name__}. For arrays, use from_arrays.")
        self._set_options(given)
        self._roles = {argument: _keys(data, given[argument], argument) for argument in ROLES}
        if not (self._roles["y_col"] and self._roles["d_cols"]):
            raise ValueError("y_col and d_cols must each name a column of the data.")
        used = list(dict.fromkeys(key for keys in self._roles.values() for key in keys))
        self._read_frame(Snapshot(data.copy(deep=False), used, data))

    @classmethod
    @carried_over(DOUBLEML_DATA, "Call from_arrays(y, d, phase1=..., phase2=...): the covariates go last, by phase.")
    def from_arrays(
        cls,
        y: Any,
        d: Any,
        *,
        phase1: Any = None,
        phase2: Any = None,
        sampled: Any = None,
        sampling_prob: Any = None,
        strata: Any = None,
        auxiliary: Any = None,
        unknown_probabilities: bool = False,
        treated_level: Any = None,
        event_level: Any = None,
        outcome_phase: int | None = None,
        treatment_phase: int | None = None,
        invited: Any = None,
        clusters: Any = None,
        survey_strata: Any = None,
        survey_weight: Any = None,
        event: Any = None,
        censored_level: Any = None,
        propensity: Any = None,
        subset: Any = None,
    ) -> Self:
        """From the values themselves, as `TwoPhaseWATE.fit` takes them. ``data`` then holds outcome and treatment."""
        given = dict(locals(), Y=as_table(y, "y"), T=as_table(d, "d"))
        # The sample is built again, whole, if the model brings a horizon or its own reading of the treatment.
        for role in ROLES.values():
            if role == "propensity" and isinstance(propensity, Mapping):
                given[role] = deepcopy(propensity)
            elif given[role] is not None and not is_constant(given[role]):
                given[role] = detached_table(as_table(given[role], role))
        self = cls.__new__(cls)
        self._set_options(given)
        self._roles = {}
        shown = {given[role].names[0]: next(given[role].columns()) for role in ("Y", "T") if given[role].names}
        frame = pd.DataFrame({name: column.reset_index(drop=True) for name, column in shown.items()})
        self._read(Snapshot(frame, list(shown)), picked(Columns, given))
        return self

    def _set_options(self, given: dict[str, Any]) -> None:
        self._coding = picked(Coding, given)
        self._unknown_probabilities = given["unknown_probabilities"]

    def _read_frame(self, snapshot: Snapshot) -> None:
        frame, tables = snapshot.frame, {}
        for argument, role in ROLES.items():
            keys = _keys(frame, self._roles[argument], argument)
            tables[role] = Table(frame, [str(key) for key in keys], keys, frame.index) if keys else None
        self._read(snapshot, Columns(**tables))

    def _read(self, snapshot: Snapshot, columns: Columns) -> None:
        build = partial(build_sample, codes=self._coding, unknown_probabilities=self._unknown_probabilities)
        try:
            sample, warnings = run_holding_warnings(partial(build, columns))
            release(warnings)
            is_binary = True
        except UnclearTreatment:
            # Only a model knows whether the levels are arms or a mistake, so the rest is checked without them.
            with silenced():
                sample = build(columns, codes=replace(self._coding, reads_treatment=False))
            warnings, is_binary = [], False
        self._reading = _Reading(snapshot, columns, _checksum(columns), sample, warnings, is_binary)

    def _current(self) -> _Reading:
        """The reading, made anew if ``data`` was edited."""
        if edited := self._reading.snapshot.edited():
            if not self._roles:
                raise ValueError(
                    f"{listing(edited)} was edited in data, which only shows the arrays that were given. Call "
                    "from_arrays again with the new values."
                )
            self._read_frame(self._reading.snapshot.renewed())
        return self._reading

    def __setattr__(self, name: str, value: Any) -> None:
        if name in DOUBLEML_DATA or name in ("y", "d", *arguments_of(DoubleMLTwoPhaseData.__init__)):
            advice = getattr(DOUBLEML_DATA.get(name), "advice", "Its columns and their roles are validated together.")
            raise refused_assignment(self, name, f"Build a new one. {advice}")
        super().__setattr__(name, value)

    @property
    def _sample(self) -> TwoPhaseSample:
        return self._current().sample

    @property
    def data(self) -> pd.DataFrame:
        """The data frame. After an edit it is validated again, and models built from then on use the new values."""
        return self._reading.snapshot.live

    @property
    def y_col(self) -> str:
        """The outcome."""
        return str(self._reading.columns.Y.names[0])

    @property
    def d_cols(self) -> list[str]:
        """The treatment, in a list."""
        return list(self._reading.columns.T.names)

    @property
    def x_cols(self) -> list[str]:
        """The confounders of both phases."""
        return self._sample.covariates.names

    @property
    def phase1_cols(self) -> list[str]:
        """The confounders known for everyone."""
        return list(self._sample.phase1_names)

    @property
    def phase2_cols(self) -> list[str]:
        """The confounders known for the sampled units."""
        sample = self._sample
        return [name for name in sample.covariates.names if name not in sample.phase1_names]

    @property
    def cluster_cols(self) -> list[str] | None:
        """The column of cluster labels, in a list."""
        clusters = self._reading.columns.clusters
        return None if clusters is None else as_table(clusters, "clusters").names

    @property
    def n_cluster_vars(self) -> int:
        """1 with clusters, else 0."""
        return len(self.cluster_cols or [])

    @property
    def is_cluster_data(self) -> bool:
        """Whether clusters were given."""
        return self.cluster_cols is not None

    @property
    def n_sampled(self) -> int:
        """The size of phase 2. ``n_obs`` is that of phase 1."""
        return self._sample.m

    @property
    def n_coefs(self) -> int:
        return 1

    def _data_summary_str(self) -> str:
        return (
            f"Outcome variable: {self.y_col}\nTreatment variable: {self.d_cols[0]}\n"
            f"Phase-1 covariates: {listing(self.phase1_cols, 10)}\n"
            f"Phase-2 covariates: {listing(self.phase2_cols, 10)}\n"
            f"No. Observations: {self.n_obs}, of which {self.n_sampled} in phase 2\n"
            f"Sampling: {self._sample.drawn_design.scheme}, {self._sample.drawn_design.strata.count} strata"
        )

    def __str__(self) -> str:
        return f"================== {type(self).__name__} Object ==================\n{self._data_summary_str()}"


def _keys(frame: pd.DataFrame, names: Any, argument: str) -> list[Any]:
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()]
        raise ValueError(f"data has more than one column named {listing(repeated)}. Rename or drop one.")
    if names is None:
        return []
    is_one_name = isinstance(names, tuple) and pd.api.types.is_hashable(names) and names in list(frame.columns)
    keys = list(names) if isinstance(names, list | tuple | pd.Index | np.ndarray) and not is_one_name else [names]
    for key in keys:
        if not pd.api.types.is_hashable(key):
            raise TypeError(f"{argument} must name columns of the data, not hold their values.")
        if key not in frame.columns:
            remedy = suggestion(key, frame.columns)
            raise ValueError(f"{argument} names {key!r}, which is not a column of the data. {remedy}")
    return keys
