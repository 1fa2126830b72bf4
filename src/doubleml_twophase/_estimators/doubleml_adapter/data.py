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
    """A two-phase sample for the DoubleML models: a data frame, the roles of its columns, and the sampling design.

    The data are validated at once, and only the listed columns are used. It keeps the columns as they are now. Edits to
    its ``data`` count for the models built afterwards.

    Parameters
    ----------
    data : pandas or polars data frame
        The cohort, with a row for every phase-1 unit, sampled or not.
    y_col : str
        The outcome, binary or continuous. If it is missing on the unsampled rows, it belongs to phase 2. With
        ``event_col``, it is the time followed.
    d_cols : str
        The one treatment or exposure. The model checks it if it is not binary. If it is missing on the unsampled rows,
        it belongs to phase 2.
    phase1_cols : list of str, optional
        The confounders that are known for everyone. Without any in either phase, the arms are compared as they are.
    phase2_cols : list of str, optional
        The costly confounders, which are known for the sampled units only. What the unsampled rows hold is ignored.
    sampled_col : str, optional
        Yes or no: whether the unit was measured in phase 2. Without it, the pattern of missing values in the costly
        columns must show that.
    prob_col : str, optional
        Each unit's known probability of entering phase 2, as in Bernoulli (Poisson) sampling. It is a probability, not
        a weight or a percentage.
    strata_cols : list of str, optional
        The phase-1 columns within which phase 2 was drawn. Each combination of their values is a stratum. Without
        ``prob_col``, they mean stratified sampling without replacement.
    auxiliary_cols : list of str, optional
        Phase-1 columns that are not adjusted for but predict the costly ones, such as a proxy with measurement error.
        They need learned enrichment, which estimated probabilities of sampling or of responding imply.
    unknown_probabilities : bool, default=False
        Set True if the subsample was not designed. The model then estimates the sampling probabilities with its
        ``ml_q``, which assumes that the costly columns are missing at random given phase 1.
    treated_level : label, optional
        The label that means treated, where the treatment's labels do not say.
    event_level : label or list of labels, optional
        The label of a binary outcome that counts as 1, where its labels do not say. With ``event_col``, it is the level
        of the event of interest, or a list of them.
    outcome_phase : 1 or 2, optional
        The phase in which the outcome is known. By default that is read from the data. Set 2 if the unsampled rows hold
        placeholders or other values that must not be used. Set 1 to confirm that they are real.
    cluster_cols : str, optional
        One column that labels groups whose units may resemble each other, such as the pupils of one school. The
        standard errors are then cluster-robust. Labels count within survey strata.
    treatment_phase : 1 or 2, optional
        The phase in which the treatment is known. By default that is read from the data. Set 2 if the unsampled rows
        hold values that must not be used.
    invited_col : str, optional
        For non-response: who was drawn for phase 2, where only some of them (``sampled_col``) were measured.
        ``prob_col`` and ``strata_cols`` then describe the invitation, and the probability of responding is estimated.
    survey_strata_cols : list of str, optional
        Where phase 1 is itself a survey: the strata within which its clusters, or units, were drawn.
    survey_weight_col : str, optional
        Each unit's survey weight in phase 1, which must not contain the inverse of ``prob_col``. Given with no phase-2
        design, it is the final weight of a file that holds the phase-2 rows only.
    event_col : str, optional
        For a censored outcome, how follow-up ended: 1 for the event, 0 for censored. With more levels, ``event_level``
        names the event of interest. The estimator needs a ``horizon``.
    censored_level : label or list of labels, optional
        The level of ``event_col`` that means censored, or a list of them, where that is not 0. All other levels are
        competing events.
    propensity_col : str or list of str, optional
        In a randomised trial, each unit's known probability of treatment. It takes the place of ``ml_m``, and is never
        clipped. Several arms have a column each: named after the arms, or in the order in which the model lists them.
    subset_col : str, optional
        Yes or no for each unit: the subgroup (domain) to analyse. It may be known in phase 2 only. Every row stays in
        the design, so use this in place of dropping rows.
    z_cols : str, optional
        The instrumental variable, for `DoubleMLTwoPhaseIIVM` and `DoubleMLTwoPhasePLIV`. It may be missing on the
        unsampled rows.
    instrument_phase : 1 or 2, optional
        The phase in which the instrument is known. By default that is read from the data. Set 2 if the unsampled rows
        hold values that must not be used.

    Examples
    --------
    ``v2`` and ``w`` were measured for a subsample, drawn within strata of the treatment, the outcome and ``v1``.

    >>> from doubleml_twophase import DoubleMLTwoPhaseData, datasets
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> data = DoubleMLTwoPhaseData(
    ...     study.frame,
    ...     y_col="y",
    ...     d_cols="a",
    ...     phase1_cols=["v1"],
    ...     phase2_cols=["v2", "w"],
    ...     sampled_col="sampled",
    ...     prob_col="q",
    ...     strata_cols=["a", "y", "v1"],
    ... )
    >>> print(data.n_sampled, "of", data.n_obs)
    592 of 2000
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
        """Build the data from the columns' values, in place of their names.

        A column is a pandas, polars or NumPy object, with a row for every phase-1 unit.

        Parameters
        ----------
        y : column
            The outcome, binary or continuous. If it is missing on the unsampled rows, it belongs to phase 2. With
            ``event``, it is the time followed.
        d : column
            The treatment or exposure. If it is missing on the unsampled rows, it belongs to phase 2.
        phase1 : columns, optional
            The confounders that are known for everyone. Without any in either phase, the arms are compared as they are.
        phase2 : columns, optional
            The costly confounders, which are known for the sampled units only. What the unsampled rows hold is ignored.
            It may have rows for the sampled units alone.
        sampled : column, optional
            Yes or no: whether the unit was measured in phase 2. Without it, the pattern of missing values in the costly
            columns must show that.
        sampling_prob : number or column, optional
            Each unit's known probability of entering phase 2, as in Bernoulli (Poisson) sampling. It is a probability,
            not a weight or a percentage. Give 1 if everyone was measured.
        strata : column or columns, optional
            The phase-1 columns within which phase 2 was drawn. Each combination of their values is a stratum. Without
            ``sampling_prob``, they mean stratified sampling without replacement.
        auxiliary : columns, optional
            Phase-1 columns that are not adjusted for but predict the costly ones, such as a proxy with measurement
            error. They need learned enrichment, which estimated probabilities of sampling or of responding imply.
        unknown_probabilities : bool, default=False
            Set True if the subsample was not designed. The model then estimates the sampling probabilities with its
            ``ml_q``, which assumes that the costly columns are missing at random given phase 1.
        treated_level : label, optional
            The label that means treated, where the treatment's labels do not say.
        event_level : label or list of labels, optional
            The label of a binary outcome that counts as 1, where its labels do not say. With ``event``, it is the level
            of the event of interest, or a list of them.
        outcome_phase : 1 or 2, optional
            The phase in which the outcome is known. By default that is read from the data. Set 2 if the unsampled rows
            hold placeholders or other values that must not be used. Set 1 to confirm that they are real.
        treatment_phase : 1 or 2, optional
            The phase in which the treatment is known. By default that is read from the data. Set 2 if the unsampled
            rows hold values that must not be used.
        invited : column, optional
            For non-response: who was drawn for phase 2, where only some of them (``sampled``) were measured.
            ``sampling_prob`` and ``strata`` then describe the invitation, and the probability of responding is
            estimated.
        clusters : column, optional
            Labels of groups whose units may resemble each other, such as the pupils of one school. The standard errors
            are then cluster-robust. Labels count within survey strata.
        survey_strata : column or columns, optional
            Where phase 1 is itself a survey: the strata within which its clusters, or units, were drawn.
        survey_weight : column, optional
            Each unit's survey weight in phase 1, which must not contain the inverse of ``sampling_prob``. Given with no
            phase-2 design, it is the final weight of a file that holds the phase-2 rows only.
        event : column, optional
            For a censored outcome, how follow-up ended: 1 for the event, 0 for censored. With more levels,
            ``event_level`` names the event of interest. The estimator needs a ``horizon``.
        censored_level : label or list of labels, optional
            The level of ``event`` that means censored, or a list of them, where that is not 0. All other levels are
            competing events.
        propensity : number, column, columns or dict, optional
            In a randomised trial, the known probability of treatment. It takes the place of the propensity model, and
            is never clipped. For several arms give a dict by label, or a column for each: named after the arms, or in
            their order.
        subset : column, optional
            Yes or no for each unit: the subgroup (domain) to analyse. It may be known in phase 2 only. Every row stays
            in the design, so use this in place of dropping rows.
        z : column, optional
            The instrumental variable, for `DoubleMLTwoPhaseIIVM` and `DoubleMLTwoPhasePLIV`. It may be missing on the
            unsampled rows.
        instrument_phase : 1 or 2, optional
            The phase in which the instrument is known. By default that is read from the data. Set 2 if the unsampled
            rows hold values that must not be used.

        Returns
        -------
        DoubleMLTwoPhaseData
            The validated sample. Its ``data`` holds the outcome and the treatment.
        """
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
        """The name of the outcome's column."""
        return str(self._reading.columns.Y.names[0])

    @property
    def d_cols(self) -> list[str]:
        """The name of the treatment's column, in a list."""
        return list(self._reading.columns.T.names)

    @property
    def z_cols(self) -> list[str] | None:
        """The name of the instrument's column in a list, or None without an instrument."""
        instrument = self._reading.columns.Z
        return None if instrument is None else list(instrument.names)

    @property
    def x_cols(self) -> list[str]:
        """The names of the confounders of both phases."""
        return self._sample.covariates.names

    @property
    def phase1_cols(self) -> list[str]:
        """The names of the confounders that are known for everyone."""
        return list(self._sample.phase1_names)

    @property
    def phase2_cols(self) -> list[str]:
        """The names of the confounders that are known for the sampled units only."""
        sample = self._sample
        return [name for name in sample.covariates.names if name not in sample.phase1_names]

    @property
    def cluster_cols(self) -> list[str] | None:
        """The name of the column of cluster labels in a list, or None without clusters."""
        clusters = self._reading.columns.clusters
        return None if clusters is None else as_table(clusters, "clusters").names

    @property
    def n_cluster_vars(self) -> int:
        """The number of cluster variables: 1 with clusters, and otherwise 0."""
        return len(self.cluster_cols or [])

    @property
    def is_cluster_data(self) -> bool:
        """Whether clusters were given."""
        return self.cluster_cols is not None

    @property
    def n_sampled(self) -> int:
        """The number of units in phase 2. ``n_obs`` is the number in phase 1."""
        return self._sample.m

    @property
    def n_coefs(self) -> int:
        """The number of treatment columns, which is always 1."""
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
