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
    """The result of ``gate`` or ``cate``, under the names of DoubleML's ``DoubleMLBLP``."""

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
        """Their standard errors."""
        return self._estimates.se

    @property
    def all_coef(self) -> Array:
        """``coef`` in each repetition, as coefficients x repetitions."""
        return self._estimates.values.T.copy()

    @property
    def all_se(self) -> Array:
        """``se`` in each repetition, likewise."""
        return self._estimates.all_se.T

    @property
    def basis(self) -> pd.DataFrame:
        """The basis or the groups' indicators, on the rows that were used: all, or the sampled ones."""
        values = self._basis.sampled if self._basis.everyone is None else self._basis.everyone
        dtype = bool if self._basis.is_groups else float
        return pd.DataFrame(values.T, index=self._index, columns=self._names, dtype=dtype, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``coef``, whose diagonal is the square of ``se``."""
        index = by_contrast(self._names, self._contrasts)
        return pd.DataFrame(self._estimates.pooled_covariance, index, index)

    def equality_test(self) -> pd.DataFrame:
        """Wald's test that all groups have the same effect. With clusters it is an adjusted F test."""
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
        """The predicted effect at each row of ``X``, which has the basis's columns. Its intercept may be left out.

        ``T0`` and ``T1`` are read as in the model's ``wate``.
        """
        return self._predicted(self._combinations(X, T0, T1))

    def effect_interval(
        self, X: Any = None, *, T0: Any = UNTREATED, T1: Any = TREATED, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """The lower and the upper 1 - ``alpha`` limit at each row, pointwise. ``confint`` also gives joint ones."""
        return self._estimates.interval(alpha, basis=self._combinations(X, T0, T1))

    def _combinations(self, X: Any, T0: Any, T1: Any) -> Array:
        """The weights (n_rows, n_coefficients) that give the effect from T0 to T1 at each row of ``X``."""
        return np.kron(pair_weights(self._labels, T0, T1), effect_rows(self._basis, X))

    def _predicted(self, combinations: Array) -> Array:
        """The median over repetitions of each combination (n_rows, n_coefficients) of the coefficients."""
        return np.asarray(np.median(self._estimates.values @ combinations.T, axis=0))

    @property
    def summary(self) -> pd.DataFrame:
        """Estimates, tests and 95% intervals."""
        columns = ["coef", "std err", "t", "P>|t|", "[0.025", "0.975]"]
        return self._estimates.table(by_contrast(self._names, self._contrasts)).set_axis(columns, axis=1)

    def confint(
        self, basis: object = None, joint: bool = False, level: float = 0.95, n_rep_boot: int = JOINT_DRAWS
    ) -> pd.DataFrame:
        """Intervals for the coefficients, or for the predicted effect at each row of ``basis``.

        With ``joint``, they hold for all rows at once; the critical value rests on ``n_rep_boot`` draws.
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
