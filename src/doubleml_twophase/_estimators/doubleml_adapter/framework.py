"""DoubleML's framework of results, with the design's degrees of freedom and a seeded bootstrap."""

import sys
from typing import Any, Self

import numpy as np
from doubleml.double_ml_framework import DoubleMLFramework
from scipy.special import ndtr

from ..._common import Array, Stream, check_count, chunks, generator, listing, quantile, two_sided
from ..._warnings import SamplingWarning, warn

_METHODS = ("Bayes", "normal", "wild")
_MOST_MULTIPLIERS = 2_000_000  # Drawn at once. This bounds the bootstrap's memory, whatever the number of rows.
# With fewer degrees of freedom than this, a normal interval is over 4% too short.
_FEW_DEGREES_OF_FREEDOM = 30
_HIGHEST_LEVEL = 1 - 1e-15  # DoubleML refuses a level that has rounded to 1.


def _multipliers(method: str, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Draws of mean 0 and variance 1.

    "Bayes" is E - 1 for a standard exponential E. For standard normal Z and Z', "normal" is Z, and "wild" is
    Z / sqrt(2) + (Z'^2 - 1) / 2.
    """
    if method == "Bayes":
        return rng.standard_exponential(shape) - 1
    normal = rng.standard_normal(shape)
    if method == "normal":
        return normal
    second_normal = rng.standard_normal(shape)
    return np.asarray(normal / np.sqrt(2) + (second_normal**2 - 1) / 2)


def multiplier_bootstrap(influence: Array, dof: float, method: str, n_draws: int, rng: np.random.Generator) -> Array:
    """Draws (n_draws, n_coefs) of t = sum_i xi_i psi_i / (s sqrt(sum_i psi_i^2)), for random multipliers xi.

    psi is the ``influence`` (n_independent, n_coefs). s^2 is a chi-squared draw over its ``dof``, or 1 if those are
    infinite: it stands for the noise of the standard error.
    """
    t_statistics = np.zeros((n_draws, influence.shape[1]))
    rows_per_chunk = max(_MOST_MULTIPLIERS // n_draws, 1)
    for rows in chunks(len(influence), rows_per_chunk):
        multipliers = _multipliers(method, (n_draws, rows.stop - rows.start), rng)
        t_statistics += multipliers @ influence[rows]
    if np.isfinite(dof):
        t_statistics /= np.sqrt(rng.chisquare(dof, (n_draws, 1)) / dof)
    t_statistics /= np.linalg.norm(influence, axis=0)
    return t_statistics


def equivalent_normal_level(level: float, dof: float) -> float:
    """Phi(t), for Student's quantile t at ``level``: the level at which the normal quantile is as large."""
    return min(float(ndtr(quantile(level, dof))), _HIGHEST_LEVEL)


class TwoPhaseFramework(DoubleMLFramework):  # type: ignore[misc]
    """Only the first ``n_independent`` rows of its scores are not zero. Sums and multiples keep its class.

    The degrees of freedom are one number, or one for each coefficient. ``dof`` is the fewest.
    """

    def __init__(self, plain: Any, dof: Any, n_independent: int, seed: int) -> None:
        super().__init__(plain.dml_core, plain.treatment_names)
        self._dofs = np.broadcast_to(dof, self.n_thetas)
        self.dof = float(self._dofs.min())
        self._n_independent = n_independent
        self._seed = seed

    def _combined(self, result: Any, other: Any) -> "TwoPhaseFramework":
        """DoubleML's sum or difference of this and ``other``, with the fewer degrees of freedom of the two."""
        if isinstance(other, TwoPhaseFramework):
            dofs = np.minimum(self._dofs, other._dofs)
            n_independent = max(self._n_independent, other._n_independent)
        else:
            # In DoubleML's own framework the intervals are normal, and every row is independent.
            dofs = self._dofs
            n_independent = max(self._n_independent, other.n_obs)
        return TwoPhaseFramework(result, dofs, n_independent, self._seed)

    def __add__(self, other: Any) -> "TwoPhaseFramework":
        return self._combined(super().__add__(other), other)

    def __sub__(self, other: Any) -> "TwoPhaseFramework":
        return self._combined(super().__sub__(other), other)

    def __rsub__(self, other: Any) -> "TwoPhaseFramework":
        return self._combined(DoubleMLFramework.__sub__(other, self), other)

    def __mul__(self, other: Any) -> "TwoPhaseFramework":
        product = super().__mul__(other)
        product.dml_core.all_ses = np.abs(product.dml_core.all_ses)  # DoubleML leaves them the factor's sign.
        return TwoPhaseFramework(product, self._dofs, self._n_independent, self._seed)

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def var_scaling_factors(self) -> Any:
        # DoubleML's concat makes its own class, and this is the one place where it can be noticed.
        # Before Python 3.12, its list comprehension stands between as a frame of its own.
        callers = sys._getframe(1).f_code.co_name, sys._getframe(2).f_code.co_name
        if self.dof < _FEW_DEGREES_OF_FREEDOM and "concat" in callers:
            warn(
                f"doubleml.concat forgets that this result has {self.dof:.0f} degrees of freedom, so its intervals "
                "are too short. Take each framework's own confint, at the level 1 - 0.05 / k for k joint ones.",
                SamplingWarning,
            )
        return super().var_scaling_factors

    @property
    def all_pvals(self) -> Array:
        return two_sided(self.all_t_stats, self._dofs[:, None])

    def confint(self, joint: bool = False, level: float = 0.95) -> Any:
        table = super().confint(joint, level)
        if joint:
            return table  # Its critical value comes from the bootstrap, which allows for the degrees of freedom.
        # Student's limits (n_coefs, n_repetitions), and their medians over the repetitions.
        margin = quantile((1 + level) / 2, self._dofs[:, None]) * self.all_ses
        lower = np.median(self.all_thetas - margin, axis=1)
        upper = np.median(self.all_thetas + margin, axis=1)
        table.loc[:, :] = np.column_stack([lower, upper])
        return table

    def bootstrap(self, method: str = "normal", n_rep_boot: int = 500) -> Self:
        """In chunks. Finite degrees of freedom add the noise of the standard error, which makes the statistics t."""
        if method not in _METHODS:
            raise ValueError(f"method must be one of {listing(_METHODS)}, not {method!r}.")
        n_draws = check_count(n_rep_boot, "n_rep_boot", minimum=1)
        self._boot_t_stat = np.zeros((n_draws, self.n_thetas, self.n_rep))
        for repetition in range(self.n_rep):
            rng = generator(self._seed, Stream.BOOTSTRAP, repetition)
            influence = self.scaled_psi[: self._n_independent, :, repetition]
            self._boot_t_stat[:, :, repetition] = multiplier_bootstrap(influence, self.dof, method, n_draws, rng)
        self._boot_method = method
        self._n_rep_boot = n_draws
        return self

    def _calc_sensitivity_analysis(self, cf_y: float, cf_d: float, rho: float, level: float) -> Any:
        """DoubleML takes normal quantiles, so the level is swapped for the one whose normal quantile is Student's."""
        is_valid = isinstance(level, float) and 0 < level < 1  # Any other goes on as it is, for DoubleML to refuse.
        if is_valid and np.isfinite(self.dof):
            level = equivalent_normal_level(level, self.dof)
        return super()._calc_sensitivity_analysis(cf_y, cf_d, rho, level)
