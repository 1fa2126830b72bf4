"""A data frame together with the roles of its columns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Study:
    """A two-phase study, ready for any of the estimators.

    Attributes
    ----------
    frame : pandas.DataFrame
        One row per phase-1 unit. Phase-2 columns are missing where the unit was not sampled.
    roles : dict
        The roles of its columns: ``DoubleMLTwoPhaseData(study.frame, **study.roles)``.
    true_effects : dict
        For a simulated study, the population's ATE, ATT, ATU and ATO, by quadrature.
    """

    frame: pd.DataFrame
    roles: dict[str, Any]
    true_effects: dict[str, float] = field(default_factory=dict)

    @property
    def fit_args(self) -> dict[str, Any]:
        """The same columns for the other two estimators: ``estimator.fit(**study.fit_args)``."""
        roles = {
            "Y": "y_col",
            "T": "d_cols",
            "phase1": "phase1_cols",
            "phase2": "phase2_cols",
            "sampled": "sampled_col",
            "sampling_prob": "prob_col",
            "strata": "strata_cols",
            "auxiliary": "auxiliary_cols",
            "invited": "invited_col",
            "event": "event_col",
            "clusters": "cluster_cols",
            "survey_strata": "survey_strata_cols",
            "survey_weight": "survey_weight_col",
        }
        return {argument: self.frame[self.roles[role]] for argument, role in roles.items() if self.roles.get(role)}
