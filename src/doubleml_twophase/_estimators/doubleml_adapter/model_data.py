"""The data as one model sees them: fixed when the model is built."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._common import Array, listing
from ..._intake.build import build_sample, with_phase1
from ..._intake.roles import check_horizon_is_given
from ..._sample.sample import TwoPhaseSample
from ..._warnings import TwoPhaseWarning, release, run_holding_warnings, warn
from .data import DoubleMLTwoPhaseData, _checksum, _Reading


class ModelData(DoubleMLTwoPhaseData):
    """``scale`` is how the model reads the treatment. Listed arms count as DoubleML's treatments, one estimate each."""

    def __init__(self, data: DoubleMLTwoPhaseData, **scale: Any) -> None:
        data._current()
        self.__dict__.update(vars(data))
        self._coding, self._reads_anew = replace(self._coding, **scale), bool(scale) or not self._reading.is_binary

    @property
    def d_cols(self) -> list[str]:
        return super().d_cols if self._coding.categories is None else list(map(str, self._coding.categories))

    @property
    def n_treat(self) -> int:
        return len(self.d_cols)

    n_coefs = n_treat

    def set_x_d(self, treatment: str) -> None:
        """All arms share their covariates."""

    def _current(self) -> _Reading:
        return self._reading

    @property
    def is_cluster_data(self) -> bool:
        """Folds and variance by cluster are this package's, so DoubleML's own must stay out of it."""
        return False

    def sample_for(self, learned_enrichment: bool, horizon: Any) -> TwoPhaseSample:
        sample, columns = self._reading.sample, self._reading.columns
        check_horizon_is_given(columns.event is not None, horizon)
        if (
            columns.auxiliary is not None
            and not learned_enrichment
            and not sample.drawn_design.is_estimated
            and columns.invited is None
        ):
            raise ValueError("auxiliary_cols feed learned enrichment only. Set enrichment='learned', or drop them.")
        # How a subset is read depends on the enrichment.
        is_as_read = horizon is None and not self._reads_anew and not (learned_enrichment and sample.subset_name)
        if is_as_read and (sample.phase1 is not None or not learned_enrichment):
            return sample
        if _checksum(columns) != self._reading.checksum:
            raise ValueError(
                "An array behind the data was changed in place after they were validated, so the fit would mix "
                "old and new values. Build the DoubleMLTwoPhaseData again."
            )
        if is_as_read:
            return with_phase1(sample, columns, self._coding)
        options = {"keep_phase1": learned_enrichment, "unknown_probabilities": self._unknown_probabilities}
        sample, raised = run_holding_warnings(partial(build_sample, columns, self._coding, horizon=horizon, **options))
        seen = {str(one) for one in self._reading.warnings}
        if self._reads_anew:
            self._reading = replace(self._reading, sample=sample)
        release(one for one in raised if str(one) not in seen)
        return sample

    def check_unedited(self) -> None:
        snapshot = self._reading.snapshot
        if edited := snapshot.edited():
            raise ValueError(
                f"{listing(edited)} was edited in the data after this model was built and its folds drawn. Build a "
                "new model from the same DoubleMLTwoPhaseData, which will use the new values."
            )
        # Only a warning: a loop may well reuse one frame for several data objects.
        if edited := snapshot.edited_by_caller():
            warn(
                f"{listing(edited)} was changed in your data frame after the DoubleMLTwoPhaseData was built. This fit "
                "uses the earlier values. To use the new ones, build the data and the model again.",
                TwoPhaseWarning,
            )

    @property
    def n_obs(self) -> int:
        return self._reading.sample.n

    @property
    def y(self) -> Array:
        """For DoubleML's ``gain_statistics``, which needs a finite variance of it that then cancels out."""
        return np.asarray(self._reading.sample.y)
