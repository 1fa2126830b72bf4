"""What the data sets share: a frame with the roles of its columns, and a reader for the package SurvSet."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .._intake.roles import ROLES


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
        """The same columns for the other estimators: ``estimator.fit(**study.fit_args)``."""
        arguments = {}
        for data_argument, fit_argument in ROLES.items():
            if names := self.roles.get(data_argument):
                arguments[fit_argument] = self.frame[names]
        return arguments


def read_survset(name: str) -> pd.DataFrame:
    from SurvSet.data import SurvLoader

    with warnings.catch_warnings():
        # Its pickles were written by NumPy 1, which no user can do anything about.
        warnings.filterwarnings("ignore", "numpy.core", DeprecationWarning)
        return SurvLoader().load_dataset(name)["df"]
