"""The data as one model sees them: fixed when the model is built."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._common import Array, listing
from ..._intake.build import build_sample, with_phase1
from ..._intake.censored_outcome import check_horizon_is_given
from ..._sample.sample import TwoPhaseSample
from ..._warnings import TwoPhaseWarning, release, run_holding_warnings, warn
from .data import DoubleMLTwoPhaseData
from .reading import Reading


class ModelData(DoubleMLTwoPhaseData):
    """``treatment_coding`` has the fields of `Coding` that the model sets. Without any, the treatment is binary.

    Listed arms count as DoubleML's treatments, with one estimate each.
    """

    def __init__(self, data: DoubleMLTwoPhaseData, treatment_coding: Mapping[str, Any]) -> None:
        data._current()  # Takes in any edits to its frame.
        self.__dict__.update(vars(data))
        self._coding = replace(self._coding, **treatment_coding)
        self._rereads_treatment = bool(treatment_coding) or not self._reading.is_binary

    def _current(self) -> Reading:
        """Later edits do not count for this model. `check_unedited` refuses them."""
        return self._reading

    def sample_for(self, learned_enrichment: bool, horizon: Any) -> TwoPhaseSample:
        """The sample that the model fits. It is that of the data class, unless the model's settings change it."""
        sample = self._reading.sample
        columns = self._reading.columns
        check_horizon_is_given(columns, horizon)
        if columns.auxiliary is not None and not learned_enrichment and not self.needs_sampling_model(sample):
            raise ValueError("auxiliary_cols feed learned enrichment only. Set enrichment='learned', or drop them.")
        # How a subset is read depends on the enrichment.
        rereads_subset = learned_enrichment and bool(sample.subset_name)
        if horizon is not None or self._rereads_treatment or rereads_subset:
            self._reading.check_arrays_unchanged()
            return self._rebuilt_sample(learned_enrichment, horizon)
        if learned_enrichment and sample.phase1 is None:
            self._reading.check_arrays_unchanged()
            return with_phase1(sample, columns, self._coding)
        return sample

    def _rebuilt_sample(self, learned_enrichment: bool, horizon: Any) -> TwoPhaseSample:
        """Build the sample from the columns again, and raise only the warnings that the data class has not."""
        build = partial(
            build_sample,
            self._reading.columns,
            self._coding,
            keep_phase1=learned_enrichment,
            unknown_probabilities=self._unknown_probabilities,
            horizon=horizon,
        )
        sample, warnings = run_holding_warnings(build)
        if self._rereads_treatment:
            self._reading = replace(self._reading, sample=sample)
        already_raised = {str(warning) for warning in self._reading.warnings}
        release(warning for warning in warnings if str(warning) not in already_raised)
        return sample

    def needs_sampling_model(self, sample: TwoPhaseSample) -> bool:
        """Whether the chances of being sampled, or of responding, are to be estimated."""
        return sample.drawn_design.is_estimated or self._reading.columns.invited is not None

    def check_unedited(self) -> None:
        """Refuse edits to ``data`` since the model was built, and warn of edits to the caller's own frame."""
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

    # The rest is what DoubleML asks of its data.

    @property
    def d_cols(self) -> list[str]:
        if self._coding.categories is None:
            return super().d_cols
        return [str(arm) for arm in self._coding.categories]

    @property
    def n_treat(self) -> int:
        return len(self.d_cols)

    @property
    def n_coefs(self) -> int:
        return self.n_treat

    def set_x_d(self, treatment: str) -> None:
        """All arms share their covariates."""

    @property
    def is_cluster_data(self) -> bool:
        """Folds and variance by cluster are this package's, so DoubleML's own must stay out of it."""
        return False

    @property
    def n_obs(self) -> int:
        return self._reading.sample.n

    @property
    def y(self) -> Array:
        """For DoubleML's ``gain_statistics``, which needs a finite variance of it that then cancels out."""
        return np.asarray(self._reading.sample.y)
