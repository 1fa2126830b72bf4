"""DoubleML's framework of results, with the design's degrees of freedom and a seeded bootstrap."""

import sys
from typing import Any, Self

import numpy as np
from doubleml.double_ml_framework import DoubleMLFramework
from scipy.special import ndtr

from ..._common import Array, Stream, check_count, chunks, generator, listing, quantile, two_sided
from ..._warnings import SamplingWarning, warn

_METHODS = ("Bayes", "normal", "wild")
_MOST_MULTIPLIERS = 2_000_000
# With fewer degrees of freedom than this, a normal interval is over 4% too short.
_FEW_DEGREES_OF_FREEDOM = 30


def _multipliers(method: str, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    if method == "Bayes":
        return rng.standard_exponential(shape) - 1
    normal = rng.standard_normal(shape)
    return normal if method == "normal" else np.asarray(normal / np.sqrt(2) + (rng.standard_normal(shape) ** 2 - 1) / 2)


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

    def _like(self, result: Any, other: Any = None) -> "TwoPhaseFramework":
        rows = max(self._n_independent, getattr(other, "_n_independent", getattr(other, "n_obs", 0)))
        return TwoPhaseFramework(result, np.minimum(self._dofs, getattr(other, "_dofs", np.inf)), rows, self._seed)

    def __add__(self, other: Any) -> "TwoPhaseFramework":
        return self._like(super().__add__(other), other)

    def __sub__(self, other: Any) -> "TwoPhaseFramework":
        return self._like(super().__sub__(other), other)

    def __rsub__(self, other: Any) -> "TwoPhaseFramework":
        return self._like(DoubleMLFramework.__sub__(other, self), other)

    def __mul__(self, other: Any) -> "TwoPhaseFramework":
        product = super().__mul__(other)
        product.dml_core.all_ses = np.abs(product.dml_core.all_ses)  # DoubleML leaves them the factor's sign.
        return self._like(product)

    __radd__, __rmul__ = __add__, __mul__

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
        if not joint:
            margin = quantile((1 + level) / 2, self._dofs[:, None]) * self.all_ses
            table.loc[:, :] = np.median([self.all_thetas - margin, self.all_thetas + margin], axis=2).T
        return table

    def bootstrap(self, method: str = "normal", n_rep_boot: int = 500) -> Self:
        """In chunks. Finite degrees of freedom add the noise of the standard error, which makes the statistics t."""
        if method not in _METHODS:
            raise ValueError(f"method must be one of {listing(_METHODS)}, not {method!r}.")
        draws = check_count(n_rep_boot, "n_rep_boot", minimum=1)
        self._boot_t_stat = np.zeros((draws, self.n_thetas, self.n_rep))
        for r in range(self.n_rep):
            rng, total = generator(self._seed, Stream.BOOTSTRAP, r), self._boot_t_stat[:, :, r]
            influence = self.scaled_psi[: self._n_independent, :, r]
            for part in chunks(len(influence), max(_MOST_MULTIPLIERS // draws, 1)):
                total += _multipliers(method, (draws, part.stop - part.start), rng) @ influence[part]
            if np.isfinite(self.dof):
                total /= np.sqrt(rng.chisquare(self.dof, (draws, 1)) / self.dof)
            total /= np.linalg.norm(influence, axis=0)
        self._boot_method, self._n_rep_boot = method, draws
        return self

    def _calc_sensitivity_analysis(self, cf_y: float, cf_d: float, rho: float, level: float) -> Any:
        """DoubleML takes normal quantiles, so the level is swapped for the one whose normal quantile is Student's."""
        widens = np.isfinite(self.dof) and isinstance(level, float) and 0 < level < 1
        widened = min(float(ndtr(quantile(level, self.dof))), 1 - 1e-15) if widens else level
        return super()._calc_sensitivity_analysis(cf_y, cf_d, rho, widened)
