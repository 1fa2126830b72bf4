"""Omitted-variable bounds of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, with enriched elements."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from .._common import Array, check_fraction, listing, quantile
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._scores.inference import Estimates
from .._scores.score import Score
from .._targets.estimands import Estimand
from .._warnings import LearnerWarning, warn

_STRONGEST = 1 - 1e-9


@dataclass(frozen=True)
class Elements:
    """sigma^2 = E[(Y - mu)^2] and nu^2 = E[alpha^2], with their influence functions."""

    sigma2: float
    nu2: float
    psi_sigma2: Array
    psi_nu2: Array
    mean_weight: float
    is_orthogonal: bool

    @classmethod
    def of(cls, score: Score, estimand: Estimand) -> "Elements":
        terms = score.enriched(partial(score.target.sensitivity_terms, estimand, score.point_estimates([estimand])))
        sigma2, orthogonal, plain, weight = score.mean(terms)
        row = 1 if orthogonal > 0 else 2
        nu2 = max(orthogonal if orthogonal > 0 else plain, 1e-300) / weight**2
        psi_nu2 = terms[row] / weight**2 - nu2 - 2 * nu2 * (terms[3] / weight - 1)
        return cls(max(sigma2, 1e-300), nu2, terms[0] - sigma2, psi_nu2, weight, orthogonal > 0)

    @property
    def max_bias(self) -> float:
        return float(np.sqrt(self.sigma2) * np.sqrt(self.nu2))

    @property
    def psi_max_bias(self) -> Array:
        return np.asarray((self.sigma2 * self.psi_nu2 + self.nu2 * self.psi_sigma2) / (2 * self.max_bias))


def warn_of_fallback() -> None:
    warn(
        "The debiased estimate of nu^2 is not positive, a sign of a poor propensity model, so the bounds rest "
        "on its plug-in estimate. Refit with stabilize=True or a regularised model.",
        LearnerWarning,
    )


def refuse_unsupported(sample: TwoPhaseSample) -> None:
    if sample.n_arms > 2:
        raise NotImplementedError(
            "Sensitivity bounds are for two arms. For one contrast, fit its two arms alone; the effect is then that "
            "among the units who got either."
        )
    if sample.is_censored:
        raise NotImplementedError(
            "Sensitivity bounds are not available for a censored outcome: cf_y is a share of the outcome's variance, "
            "and a hidden confounder could drive censoring too. Use a horizon before which nobody is censored."
        )


def _elements(fit: Fit, estimand: Estimand) -> list[Elements]:
    refuse_unsupported(fit.sample)
    elements = [Elements.of(score, estimand) for score in fit.scores]
    if not all(one.is_orthogonal for one in elements):
        warn_of_fallback()
    return elements


def effect_and_max_bias(fit: Fit, estimand: Estimand) -> Estimates:
    effect, values, covariances = fit.effects([estimand]), [], []
    for r, (score, elements) in enumerate(zip(fit.scores, _elements(fit, estimand), strict=True)):
        covariance = score.covariance(np.vstack([score.effects(estimand)[1], elements.psi_max_bias]))
        # The effect keeps its reported variance, which may be the jackknife's.
        scale = np.array([effect.all_se[r, 0] / np.sqrt(covariance[0, 0]), 1.0])
        values.append([effect.values[r, 0], elements.max_bias])
        covariances.append(covariance * np.outer(scale, scale))
    return Estimates(np.array(values), np.array(covariances), np.min(effect.interval_dof))


def strength(cf_y: Any, cf_d: Any, rho: float) -> Array:
    return np.asarray(abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d)))


def bound(pair: Estimates, signed_strength: Any, level: float) -> Array:
    """theta + strength x max bias, moved outward to its one-sided limit. A level of 0.5 leaves it in place."""
    shift = np.ravel(signed_strength)
    limits = pair.limit(np.copysign(quantile(level, pair.dof), shift), np.column_stack([np.ones(len(shift)), shift]))
    return limits.reshape(np.shape(signed_strength))


def _robustness_value(pair: Estimates, rho: float, level: float, null: float) -> float:
    """The smallest cf_y = cf_d at which the bound reaches the null hypothesis."""
    side = 1.0 if null > pair.point[0] else -1.0

    def gap(share: float) -> float:
        return side * float(null - bound(pair, side * strength(share, share, rho), level))

    return 0.0 if gap(0.0) <= 0 else 1.0 if gap(_STRONGEST) > 0 else float(brentq(gap, 0.0, _STRONGEST))


def bounds(
    fit: Fit, estimands: list[Estimand], cf_y: float, cf_d: float, rho: float, level: float, null: float
) -> pd.DataFrame:
    for name, share in (("cf_y", cf_y), ("cf_d", cf_d)):
        if not 0 <= share < 1:
            raise ValueError(f"{name} is a share of variance, so it must be in [0, 1), not {share!r}.")
    if not abs(rho) <= 1:
        raise ValueError(f"rho is a correlation, so it must be in [-1, 1], not {rho!r}.")
    level, size, rows = check_fraction(level, "level"), float(strength(cf_y, cf_d, rho)), []
    for estimand in estimands:
        pair = effect_and_max_bias(fit, estimand)
        both = pair.linear(np.array([[1, -size], [1, size]]))
        limits = [float(bound(pair, side * size, level)) for side in (-1, 1)]
        robustness = [_robustness_value(pair, rho, own, null) for own in (0.5, level)]
        rows.append([pair.point[0], *both.point, *both.se, *limits, *robustness])
    columns = ["estimate", "lower", "upper", "se_lower", "se_upper", "ci_lower", "ci_upper", "rv", "rva"]
    return pd.DataFrame(rows, [estimand.name for estimand in estimands], columns)


def without(fit: Fit, benchmarking_set: Any) -> Any:
    """The fit's sample without the covariates to benchmark against."""
    names = [benchmarking_set] if isinstance(benchmarking_set, str) else [str(name) for name in benchmarking_set]
    refuse_unsupported(fit.sample)
    covariates, indicators = fit.sample.covariates, fit.sample.indicators
    kept = [name for name in covariates.names if name not in names + [indicators.get(one) for one in names]]
    if not names or not kept or not set(names) <= set(covariates.names):
        raise ValueError(
            f"benchmarking_set must name some, but not all, of the covariates {listing(covariates.names, 15)}. "
            f"It is {names}."
        )
    flags = {name: flag for name, flag in indicators.items() if flag in kept}
    return replace(fit.sample, covariates=covariates.select(kept), indicators=flags)


def benchmark(long: Fit, short: Fit, estimand: Estimand, label: str) -> pd.DataFrame:
    """How strong the covariates that ``short`` lacks are as confounders."""
    (sigma2, nu2), (short_sigma2, short_nu2) = (
        np.array([(one.sigma2, one.nu2) for one in _elements(fit, estimand)]).T for fit in (long, short)
    )
    change = (short.effects([estimand]).values - long.effects([estimand]).values)[:, 0]
    gain_y, gain_d = np.maximum(short_sigma2 - sigma2, 0), np.maximum(nu2 - short_nu2, 0)
    largest = np.sqrt(gain_y * gain_d)
    measures = {
        "cf_y": np.minimum(gain_y / sigma2, 1),
        "cf_d": np.minimum(gain_d / short_nu2, 1),
        "rho": np.clip(np.divide(change, largest, out=np.sign(change), where=largest > 0), -1, 1),
        "delta_theta": change,
    }
    return pd.DataFrame({name: np.median(values) for name, values in measures.items()}, [label])
