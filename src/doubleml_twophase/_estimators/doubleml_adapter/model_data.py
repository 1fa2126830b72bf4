"""The data as one model sees them: fixed when the model is built."""

import numpy as np

from ..._common import Array, listing
from ..._sample.build import with_phase1
from ..._sample.sample import TwoPhaseSample
from ..._warnings import TwoPhaseWarning, warn
from .data import DoubleMLTwoPhaseData, _checksum, _Reading


class ModelData(DoubleMLTwoPhaseData):
    def __init__(self, data: DoubleMLTwoPhaseData) -> None:
        data._current()
        self.__dict__.update(vars(data))

    def _current(self) -> _Reading:
        return self._reading

    def sample_for(self, learned_enrichment: bool) -> TwoPhaseSample:
        sample, columns = self._reading.sample, self._reading.columns
        if sample.phase1 is not None:
            return sample
        if learned_enrichment:
            if _checksum(columns) != self._reading.checksum:
                raise ValueError(
                    "An array behind the data was changed in place after they were validated, so the fit would mix "
                    "old and new values. Build the DoubleMLTwoPhaseData again."
                )
            return with_phase1(sample, columns, self._coding)
        if columns.auxiliary is not None:
            raise ValueError("auxiliary_cols feed learned enrichment only. Set enrichment='learned', or drop them.")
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
