"""The results of an estimator with an instrument."""

from typing import Any

import pandas as pd

from .._conventions import ROBUST_SET, carried_over
from .._results.fitted import fit_of
from .._scores.anderson_rubin import Intervals
from .._scores.instrument import robust_confidence_set
from .._targets.instrumented import FIRST_STAGE
from .effects import Effects


class InstrumentEffects(Effects):
    """Results that an estimator with an instrument offers once it is fitted."""

    def first_stage(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the instrument's effect on the treatment, given the covariates.

        For a yes/no instrument and treatment, its size is the share of compliers.

        Parameters
        ----------
        alpha : float, default=0.05
            The significance level. Confidence intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row, with the columns ``estimate``, ``std_error``, ``z``, ``p_value``, ``ci_lower`` and ``ci_upper``.
            The square of ``z`` is the first-stage F statistic, with the design's standard error.
        """
        return fit_of(self).effects([FIRST_STAGE]).table([FIRST_STAGE.name], alpha)

    @carried_over(ROBUST_SET)
    def robust_confset(self, level: float = 0.95) -> Intervals:
        """Give the Anderson-Rubin confidence set, which holds however weak the instrument is.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        list of (lower, upper)
            One interval or, where the first stage is not significant, two rays or the whole line.
        """
        return robust_confidence_set(fit_of(self), level)

    def __getattr__(self, name: str) -> Any:
        if name in ("policy_value", "policy_tree"):
            raise AttributeError(
                f"A model with an instrument has no {name}. To learn whom to make the offer to, fit TwoPhaseWATE with "
                "the instrument as its treatment."
            )
        return object.__getattribute__(self, name)
