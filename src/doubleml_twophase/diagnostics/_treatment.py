"""The diagnostics that depend on the kind of treatment, and the choice between a continuous exposure and arms."""

from typing import Any, Protocol

import pandas as pd

from .._common import Array
from .._scores.fit import Fit
from .._targets.estimands import Estimand
from . import _arms, _exposure


class TreatmentDiagnostics(Protocol):
    """The functions that the modules `_arms` and `_exposure` both have. ``m`` is the number of sampled units."""

    BALANCE_MEASURE: str  # What the columns of `balance` hold.

    def analysis_weights(self, fit: Fit, estimand: Estimand) -> Array:
        """The weight of each sampled unit in the estimate, (m,)."""

    def balance_columns(self, model: Any, estimand: Any, covariates: Array) -> dict[str, Array]:
        """The columns of `balance`. ``covariates`` is (m, n_columns), with NaN where a value is missing."""

    def overlap_table(self, fit: Fit) -> pd.DataFrame:
        """The table of `overlap`."""

    def draw_overlap(self, ax: Any, fit: Fit, bins: int) -> None:
        """Draw the histograms of `plot_overlap`, and label their horizontal axis."""

    def unit_columns(self, fit: Fit, columns: dict[str, Any], effect: Array) -> dict[str, Any]:
        """These ``columns`` of `influential_units`, with those that describe each unit's treatment.

        ``effect`` (m,) numbers the effect that each unit moves most.
        """


def treatment_diagnostics(fit: Fit) -> TreatmentDiagnostics:
    if fit.sample.is_continuous:
        return _exposure
    return _arms
