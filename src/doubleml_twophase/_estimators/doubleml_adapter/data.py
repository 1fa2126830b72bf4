"""The data backend of the DoubleML model."""

from typing import Any, Self

import pandas as pd
from doubleml.data.base_data import DoubleMLBaseData

from ..._columns.tables import as_table, is_polars
from ..._common import listing
from ..._conventions import DOUBLEML_DATA, arguments_of, carried_over, refused_assignment
from ..._intake.roles import Coding, Columns
from ..._sample.sample import TwoPhaseSample
from .columns import column_keys, detached_columns, outcome_and_treatment, tables_in_frame, used_keys
from .reading import Reading, read
from .snapshot import Snapshot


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
    z_cols : str, optional
        The instrument, for `DoubleMLTwoPhaseIIVM` and `DoubleMLTwoPhasePLIV`. It may be missing on unsampled rows.
    instrument_phase : {1, 2}, optional
        As ``treatment_phase``, for the instrument.
    """

    # For each role, the frame's columns. None if the values were given as arrays.
    _keys: Columns | None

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
        z_cols: Any = None,
        instrument_phase: int | None = None,
    ) -> None:
        if is_polars(data):
            data = pd.concat(as_table(data, "data").columns(), axis=1)
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"data must be a data frame, not {type(data).__name__}. For arrays, use from_arrays.")
        self._coding = Coding(
            treated_level=treated_level,
            event_level=event_level,
            outcome_phase=outcome_phase,
            treatment_phase=treatment_phase,
            instrument_phase=instrument_phase,
            censored_level=censored_level,
        )
        self._unknown_probabilities = unknown_probabilities
        names = Columns(
            Y=y_col,
            T=d_cols,
            Z=z_cols,
            phase1=phase1_cols,
            phase2=phase2_cols,
            sampled=sampled_col,
            sampling_prob=prob_col,
            strata=strata_cols,
            auxiliary=auxiliary_cols,
            invited=invited_col,
            event=event_col,
            clusters=cluster_cols,
            survey_strata=survey_strata_cols,
            survey_weight=survey_weight_col,
            propensity=propensity_col,
            subset=subset_col,
        )
        self._keys = column_keys(data, names)
        if not (self._keys.Y and self._keys.T):
            raise ValueError("y_col and d_cols must each name a column of the data.")
        snapshot = Snapshot(data.copy(deep=False), used_keys(self._keys), callers=data)
        columns = tables_in_frame(snapshot.frame, self._keys)
        self._reading = read(snapshot, columns, self._coding, unknown_probabilities)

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
        z: Any = None,
        instrument_phase: int | None = None,
    ) -> Self:
        """From the values themselves, as `TwoPhaseWATE.fit` takes them. ``data`` then holds outcome and treatment."""
        arrays = Columns(
            Y=as_table(y, "y"),
            T=as_table(d, "d"),
            Z=None if z is None else as_table(z, "z"),
            phase1=phase1,
            phase2=phase2,
            sampled=sampled,
            sampling_prob=sampling_prob,
            strata=strata,
            auxiliary=auxiliary,
            invited=invited,
            event=event,
            clusters=clusters,
            survey_strata=survey_strata,
            survey_weight=survey_weight,
            propensity=propensity,
            subset=subset,
        )
        columns = detached_columns(arrays)
        self = cls.__new__(cls)
        self._coding = Coding(
            treated_level=treated_level,
            event_level=event_level,
            outcome_phase=outcome_phase,
            treatment_phase=treatment_phase,
            instrument_phase=instrument_phase,
            censored_level=censored_level,
        )
        self._unknown_probabilities = unknown_probabilities
        self._keys = None
        shown = outcome_and_treatment(columns)
        snapshot = Snapshot(shown, list(shown.columns))
        self._reading = read(snapshot, columns, self._coding, unknown_probabilities)
        return self

    def _current(self) -> Reading:
        """The reading, made anew if ``data`` was edited."""
        edited = self._reading.snapshot.edited()
        if not edited:
            return self._reading
        if self._keys is None:
            raise ValueError(
                f"{listing(edited)} was edited in data, which only shows the arrays that were given. Call "
                "from_arrays again with the new values."
            )
        snapshot = self._reading.snapshot.renewed()
        keys = column_keys(snapshot.frame, self._keys)  # The edit may have removed a column.
        columns = tables_in_frame(snapshot.frame, keys)
        self._reading = read(snapshot, columns, self._coding, self._unknown_probabilities)
        return self._reading

    def __setattr__(self, name: str, value: Any) -> None:
        if name in DOUBLEML_DATA:
            raise refused_assignment(self, name, f"Build a new one. {DOUBLEML_DATA[name].advice}")
        if name in ("y", "d", "z") or name in arguments_of(DoubleMLTwoPhaseData.__init__):
            raise refused_assignment(self, name, "Build a new one. Its columns and their roles are validated together.")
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
    def z_cols(self) -> list[str] | None:
        """The instrument, in a list."""
        instrument = self._reading.columns.Z
        return None if instrument is None else list(instrument.names)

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
        instrument = "" if self.z_cols is None else f"Instrument variable: {', '.join(self.z_cols)}\n"
        return (
            f"Outcome variable: {self.y_col}\nTreatment variable: {self.d_cols[0]}\n{instrument}"
            f"Phase-1 covariates: {listing(self.phase1_cols, 10)}\n"
            f"Phase-2 covariates: {listing(self.phase2_cols, 10)}\n"
            f"No. Observations: {self.n_obs}, of which {self.n_sampled} in phase 2\n"
            f"Sampling: {self._sample.drawn_design.scheme}, {self._sample.drawn_design.strata.count} strata"
        )

    def __str__(self) -> str:
        return f"================== {type(self).__name__} Object ==================\n{self._data_summary_str()}"
