"""What the data sets share: a frame with the roles of its columns, and a reader for the package SurvSet."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .._intake.roles import ROLES


@dataclass(frozen=True)
class Study:
    """A two-phase study, ready for any of the estimators: a data frame with the roles of its columns.

    Attributes
    ----------
    frame : pandas.DataFrame
        One row for each phase-1 unit. The phase-2 columns are missing where the unit was not sampled.
    roles : dict
        Which columns are the outcome, the treatment, the covariates and the design. The keys are the arguments in
        ``DoubleMLTwoPhaseData(study.frame, **study.roles)``.
    true_effects : dict
        For a simulated study, the population's true "ATE", "ATT", "ATU" and "ATO", found by numerical integration. For
        real data it is empty.

    Examples
    --------
    >>> from doubleml_twophase import datasets
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> print(study.frame.shape, study.roles["phase2_cols"], round(study.true_effects["ATE"], 3))
    (2000, 18) ['v2', 'v3', 'v4', 'v5', 'v6', 'v7', 'v8', 'w'] 0.369
    >>> print(sorted(study.fit_args))
    ['T', 'Y', 'phase1', 'phase2', 'sampled', 'sampling_prob', 'strata']
    """

    frame: pd.DataFrame
    roles: dict[str, Any]
    true_effects: dict[str, float] = field(default_factory=dict)

    @property
    def fit_args(self) -> dict[str, Any]:
        """A dict of the study's columns under the names that ``fit`` takes, as in ``model.fit(**study.fit_args)``.

        It serves the standalone estimators of effects, such as `TwoPhaseWATE`. Those in DoubleML's style take
        ``roles``.
        """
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
