"""The data backend of the DoubleML model."""

from difflib import get_close_matches
from typing import Any, Self

import numpy as np
import pandas as pd
from doubleml.data.base_data import DoubleMLBaseData

from ..._common import listing
from ..._sample.build import Coding, Columns, build_sample, with_phase1
from ..._sample.columns import Table, as_table, is_polars
from ..._sample.sample import TwoPhaseSample


class DoubleMLTwoPhaseData(DoubleMLBaseData):  # type: ignore[misc]
    """A two-phase sample for `DoubleMLTwoPhaseWATE`, validated at once. Only listed columns are used.

    Parameters
    ----------
    data : pandas or polars data frame
        One row for every phase-1 unit.
    y_col : str
        The outcome, binary or continuous. It may be missing on unsampled rows.
    d_cols : str
        The binary treatment.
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
    outcome_phase : {1, 2}, optional
        Set 2 if the unsampled rows hold outcomes that must not be used.
    cluster_cols : None
        Clustered data are refused.
    """

    is_cluster_data = False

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
        cluster_cols: None = None,
    ) -> None:
        if cluster_cols is not None:
            raise NotImplementedError(
                "cluster_cols is not supported: the two-phase variance assumes independent units. Analyse one "
                "row per cluster."
            )
        if is_polars(data):
            data = pd.concat(as_table(data, "data").columns(), axis=1)
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"data must be a data frame, not {type(data).__name__}. For arrays, use from_arrays.")
        if not data.columns.is_unique:
            repeated = data.columns[data.columns.duplicated()]
            raise ValueError(f"data has more than one column named {listing(repeated)}. Rename or drop one.")
        super().__init__(data.copy(deep=False))
        self._columns = Columns(
            Y=self._table(y_col, "y_col"),
            T=self._table(d_cols, "d_cols"),
            phase1=self._table(phase1_cols, "phase1_cols"),
            phase2=self._table(phase2_cols, "phase2_cols"),
            sampled=self._table(sampled_col, "sampled_col"),
            sampling_prob=self._table(prob_col, "prob_col"),
            strata=self._table(strata_cols, "strata_cols"),
            auxiliary=self._table(auxiliary_cols, "auxiliary_cols"),
        )
        if self._columns.Y is None or self._columns.T is None:
            raise ValueError("y_col and d_cols must each name a column of the data.")
        self._coding = Coding(treated_level, event_level, outcome_phase)
        self._sample = build_sample(self._columns, self._coding, unknown_probabilities=unknown_probabilities)

    @classmethod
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
    ) -> Self:
        """From the values themselves, as `TwoPhaseWATE.fit` takes them. ``data`` then holds outcome and treatment."""
        self = cls.__new__(cls)
        self._columns = Columns(
            as_table(y, "y"), as_table(d, "d"), phase1, phase2, sampled, sampling_prob, strata, auxiliary
        )
        self._coding = Coding(treated_level, event_level, outcome_phase)
        self._sample = build_sample(self._columns, self._coding, unknown_probabilities=unknown_probabilities)
        DoubleMLBaseData.__init__(
            self,
            pd.DataFrame(
                {
                    self.y_col: next(self._columns.Y.columns()).array,
                    self.d_cols[0]: next(self._columns.T.columns()).array,
                }
            ),
        )
        return self

    def _table(self, names: Any, argument: str) -> Table | None:
        if names is None:
            return None
        keys = list(names) if isinstance(names, list | tuple | pd.Index | np.ndarray) else [names]
        for key in keys:
            if not pd.api.types.is_hashable(key):
                raise TypeError(f"{argument} must name columns of the data, not hold their values.")
            if key not in self.data.columns:
                close = get_close_matches(str(key), [str(column) for column in self.data.columns], n=1)
                remedy = f"Did you mean {close[0]!r}?" if close else f"It has {listing(self.data.columns, 10)}."
                raise ValueError(f"{argument} names {key!r}, which is not a column of the data. {remedy}")
        return Table(self.data, [str(key) for key in keys], keys, self.data.index) if keys else None

    def _sample_for(self, learned_enrichment: bool) -> TwoPhaseSample:
        if self._sample.phase1 is not None:
            return self._sample
        if learned_enrichment:
            return with_phase1(self._sample, self._columns, self._coding)
        if self._columns.auxiliary is not None:
            raise ValueError("auxiliary_cols feed learned enrichment only. Set enrichment='learned', or drop them.")
        return self._sample

    @property
    def y_col(self) -> str:
        """The outcome."""
        return str(self._columns.Y.names[0])

    @property
    def d_cols(self) -> list[str]:
        """The treatment, in a list."""
        return list(self._columns.T.names)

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
        return [name for name in self.x_cols if name not in self._sample.phase1_names]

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
            f"Sampling: {self._sample.scheme}, {self._sample.strata.count} strata"
        )

    def __str__(self) -> str:
        return f"================== {type(self).__name__} Object ==================\n{self._data_summary_str()}"
