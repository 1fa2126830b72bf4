"""The result of ``gate`` and ``cate``: its tables, intervals and predictions."""

from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, block_diagonal, check_count, check_fraction
from .._intake.basis import Basis, read_basis
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._scores.inference import JOINT_DRAWS, Estimates
from .._scores.instrument import warn_of_weak_groups
from .._targets.estimands import Estimand
from .._targets.instrumented import FIRST_STAGE
from .._warnings import TwoPhaseWarning, silenced
from .arms import by_contrast
from .basis_rows import effect_rows, warn_if_groups_are_added
from .pairs import TREATED, UNTREATED, pair_weights
from .printing import notes_as_html, notes_as_text
from .projection import projected_effects

_SAMPLED_ROWS_ONLY = "The columns were read on the sampled rows only. If no part of them is costly, set phase=1."


class SubgroupEffects:
    """Effects by subgroup or along covariates, under the names of DoubleML's ``DoubleMLBLP``.

    ``gate`` of a fitted estimator returns it with the average effect in each group. ``cate`` returns it with the
    coefficients of the best linear predictor of the effect.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> groups = ParametricTwoPhaseWATE().fit(**study.fit_args).gate(study.frame["v1"])
    >>> print(groups.confint().round(2))
             2.5 %  effect  97.5 %
    Group_0   0.26    0.35    0.43
    Group_1   0.39    0.47    0.54
    """

    def __init__(
        self, estimates: Estimates, basis: Basis, index: pd.Index, sample: TwoPhaseSample, estimand: Estimand
    ) -> None:
        self._estimand_name = estimand.name
        self._n_arms = sample.n_arms
        self._estimates = estimates  # By pair of arms, and then by column of the basis.
        self._basis = basis
        self._names = basis.names
        self._index = index
        self._labels = sample.without_instrument.listed_labels
        self._contrasts = sample.contrast_names
        self._warnings: tuple[TwoPhaseWarning, ...] = ()
        self._note = _SAMPLED_ROWS_ONLY if basis.everyone is None and not sample.design.is_census else ""

    @property
    def warnings(self) -> tuple[TwoPhaseWarning, ...]:
        """The model's warnings, then those about these groups or this basis."""
        return self._warnings

    @property
    def coef(self) -> Array:
        """The effect in each group, or the coefficient of each basis column."""
        return self._estimates.point

    @property
    def se(self) -> Array:
        """The standard error of each group's effect, or of each coefficient."""
        return self._estimates.se

    @property
    def all_coef(self) -> Array:
        """The estimates in each repetition of the cross-fitting, as an array of coefficients by repetitions."""
        return self._estimates.values.T.copy()

    @property
    def all_se(self) -> Array:
        """The standard errors in each repetition of the cross-fitting, as an array of coefficients by repetitions."""
        return self._estimates.all_se.T

    @property
    def basis(self) -> pd.DataFrame:
        """The basis or the groups' indicators, on the rows that were used: all, or the sampled ones."""
        values = self._basis.sampled if self._basis.everyone is None else self._basis.everyone
        dtype = bool if self._basis.is_groups else float
        return pd.DataFrame(values.T, index=self._index, columns=self._names, dtype=dtype, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of ``coef``.

        Returns
        -------
        DataFrame
            A row and a column for each coefficient. The diagonal is the square of ``se``.
        """
        index = by_contrast(self._names, self._contrasts)
        return pd.DataFrame(self._estimates.pooled_covariance, index, index)

    def equality_test(self) -> pd.DataFrame:
        """Test that all groups of ``gate`` have the same effect, which is a test of effect modification.

        It is Wald's test or, with clusters, an adjusted F test. No group may be made up of others.

        Returns
        -------
        DataFrame
            One row, with the columns ``chi_square``, ``df`` and ``p_value``.
        """
        n_groups = len(self._names)
        if not self._basis.is_groups:
            raise ValueError("equality_test compares the groups of gate. A trend of cate is tested in its summary.")
        if n_groups < 2 or np.linalg.matrix_rank(self._basis.sampled) < n_groups:
            raise ValueError(
                "equality_test needs two or more groups, of which none is made up of others. Pass one column of labels."
            )
        against_first_group = np.eye(n_groups)[1:] - np.eye(n_groups)[0]
        # The effects start with those of the other arms against the first, and the rest follow from these.
        n_free_effects = max(self._n_arms - 1, 1)
        free_effects = np.eye(n_free_effects, len(self.coef) // n_groups)
        differences = np.kron(free_effects, against_first_group)
        test = self._estimates.linear(differences).wald_test(len(differences))
        return pd.DataFrame([test], index=[self._estimand_name], columns=["chi_square", "df", "p_value"])

    def effect(self, X: Any = None, *, T0: Any = UNTREATED, T1: Any = TREATED) -> Array:
        """Predict the effect at given values of the basis.

        Parameters
        ----------
        X : data frame or array, optional
            The rows at which to predict, with the columns of the basis. Its intercept may be left out. For groups, each
            row has the indicators of exactly one. ``X`` is needed unless the basis is a constant.
        T0 : label or number, optional
            The arm to compare with, by its label. By default it is the first arm or, where 0 and 1 label two of
            several, the arm 0. For a continuous exposure it is a value, by default 0.
        T1 : label or number, optional
            The arm whose effect is wanted, by its label. By default it is the second arm or, where 0 and 1 label two of
            several, the arm 1. For a continuous exposure it is a value, by default 1.

        Returns
        -------
        ndarray
            The effect of ``T1`` against ``T0`` at each row of ``X``.
        """
        return self._predicted(self._combinations(X, T0, T1))

    def effect_interval(
        self, X: Any = None, *, T0: Any = UNTREATED, T1: Any = TREATED, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """Give pointwise confidence intervals of the predicted effect. ``confint`` also gives simultaneous ones.

        Parameters
        ----------
        X : data frame or array, optional
            The rows at which to predict, with the columns of the basis. Its intercept may be left out. For groups, each
            row has the indicators of exactly one. ``X`` is needed unless the basis is a constant.
        T0 : label or number, optional
            The arm to compare with, by its label. By default it is the first arm or, where 0 and 1 label two of
            several, the arm 0. For a continuous exposure it is a value, by default 0.
        T1 : label or number, optional
            The arm whose effect is wanted, by its label. By default it is the second arm or, where 0 and 1 label two of
            several, the arm 1. For a continuous exposure it is a value, by default 1.
        alpha : float, default=0.05
            The significance level. Confidence intervals have the level ``1 - alpha``.

        Returns
        -------
        tuple of ndarray
            The lower limits and the upper limits, with an entry for each row of ``X``.
        """
        return self._estimates.interval(alpha, basis=self._combinations(X, T0, T1))

    def _combinations(self, X: Any, T0: Any, T1: Any) -> Array:
        """The weights (n_rows, n_coefficients) that give the effect from T0 to T1 at each row of ``X``."""
        return np.kron(pair_weights(self._labels, T0, T1), effect_rows(self._basis, X))

    def _predicted(self, combinations: Array) -> Array:
        """The median over repetitions of each combination (n_rows, n_coefficients) of the coefficients."""
        return np.asarray(np.median(self._estimates.values @ combinations.T, axis=0))

    @property
    def summary(self) -> pd.DataFrame:
        """A table of the groups' effects or the coefficients, with standard errors, tests and 95% intervals."""
        columns = ["coef", "std err", "t", "P>|t|", "[0.025", "0.975]"]
        return self._estimates.table(by_contrast(self._names, self._contrasts)).set_axis(columns, axis=1)

    def confint(
        self, basis: object = None, joint: bool = False, level: float = 0.95, n_rep_boot: int = JOINT_DRAWS
    ) -> pd.DataFrame:
        """Give confidence intervals for the coefficients, or for the predicted effect at given rows.

        Parameters
        ----------
        basis : data frame or array, optional
            The rows at which to predict the effect, with the columns of the fitted basis. By default the intervals are
            those of the groups' effects or the coefficients.
        joint : bool, default=False
            Whether the confidence intervals are simultaneous, so that they hold for all rows at once.
        level : float, default=0.95
            The confidence level.
        n_rep_boot : int, default=100000
            The number of random draws on which the critical value of simultaneous intervals rests.

        Returns
        -------
        DataFrame
            The lower limit, the ``effect`` and the upper limit. The limits' columns are named by their percentages,
            such as ``2.5 %`` and ``97.5 %``.
        """
        alpha = 1 - check_fraction(level, "level")
        n_draws = check_count(n_rep_boot, "n_rep_boot", 1)
        if basis is None:
            rows: Array = np.eye(len(self._names))
            index = pd.Index(self._names)
        else:
            rows, index = read_basis(basis, self._names)
            warn_if_groups_are_added(self._basis, rows)
        index = by_contrast(pd.RangeIndex(len(rows)) if index is None else index, self._contrasts)
        n_contrasts = max(len(self._contrasts), 1)  # A continuous exposure has no pair of arms, but one slope.
        combinations = block_diagonal(rows, n_contrasts)
        lower, upper = self._estimates.interval(alpha, joint, combinations, n_draws)
        effect = self._predicted(combinations)
        columns = {f"{50 * alpha:.1f} %": lower, "effect": effect, f"{100 - 50 * alpha:.1f} %": upper}
        return pd.DataFrame(columns, index=index)

    def __repr__(self) -> str:
        note = f"\n{self._note}" if self._note else ""
        return str(self.summary) + note + notes_as_text(self._warnings)

    def _repr_html_(self) -> str:
        note = f"<p>{self._note}</p>" if self._note else ""
        return str(self.summary.to_html()) + note + notes_as_html(self._warnings)


def subgroup_effects(fit: Fit, estimand: Estimand, basis: Basis) -> SubgroupEffects:
    """The effect in each group, or the coefficients of its best linear predictor from the basis."""
    sample = fit.sample
    estimates = projected_effects(fit, estimand, basis)
    if sample.has_instrument and basis.is_groups:
        with silenced():  # The effects have raised any warning about small groups.
            first_stages = projected_effects(fit, FIRST_STAGE, basis)
        warn_of_weak_groups(first_stages, basis.names)
    index = pd.RangeIndex(sample.n) if sample.index is None else sample.index
    rows_used = index[sample.rows] if basis.everyone is None else index
    return SubgroupEffects(estimates, basis, rows_used, sample, estimand)
