"""Omitted-variable bounds of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, with enriched elements.

A hidden confounder biases the effect theta by at most `strength` times sigma nu, which is called the maximal bias.
sigma^2 = E[(Y - mu)^2] is the outcome's residual variance, and nu^2 = E[alpha^2], with the Riesz representer alpha.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from .._common import TINY, Array, check_fraction, listing, quantile
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._scores.inference import Estimates, checked_alpha
from .._scores.score import Score
from .._targets.estimands import Estimand
from .._warnings import LearnerWarning, warn
from .arms import refuse_sensitivity_of_several_arms
from .censoring import refuse_sensitivity_under_censoring
from .instrument import refuse_sensitivity_with_instrument

_LARGEST_SHARE = 1 - 1e-9  # The search for a robustness value stops short of cf_d = 1, where the strength is infinite.
_LEVEL_OF_ESTIMATE = 0.5  # A one-sided limit at this level is the estimate itself.


@dataclass(frozen=True)
class Elements:
    """sigma^2 and nu^2 in one repetition, with their enriched influence functions."""

    sigma2: float
    nu2: float
    psi_sigma2: Array  # (n_entries,)
    psi_nu2: Array  # (n_entries,)
    mean_weight: float  # E[D], by which the target's representer is divided to give alpha
    is_orthogonal: bool  # whether nu^2 is the debiased estimate, and not the plug-in one

    @classmethod
    def of(cls, score: Score, estimand: Estimand) -> "Elements":
        """nu^2 = E[s] / E[D]^2, with the influence s / E[D]^2 - nu^2 - 2 nu^2 (D / E[D] - 1).

        s is the debiased term for the representer's square or, if its mean is not positive, the plug-in one.
        """
        theta = score.point_estimates([estimand])
        terms = score.enriched(partial(score.target.sensitivity_terms, estimand, theta))
        squared_residual, debiased, plug_in, weight = terms
        sigma2, mean_debiased, mean_plug_in, mean_weight = score.mean(terms)

        is_orthogonal = mean_debiased > 0
        square = debiased if is_orthogonal else plug_in
        mean_square = mean_debiased if is_orthogonal else mean_plug_in
        nu2 = max(mean_square, TINY) / mean_weight**2
        psi_nu2 = square / mean_weight**2 - nu2 - 2 * nu2 * (weight / mean_weight - 1)
        psi_sigma2 = squared_residual - sigma2
        return cls(max(sigma2, TINY), nu2, psi_sigma2, psi_nu2, mean_weight, is_orthogonal)

    @property
    def max_bias(self) -> float:
        """sigma nu."""
        return float(np.sqrt(self.sigma2) * np.sqrt(self.nu2))

    @property
    def psi_max_bias(self) -> Array:
        """The influence (n_entries,) of sigma nu, by the delta method."""
        return np.asarray((self.sigma2 * self.psi_nu2 + self.nu2 * self.psi_sigma2) / (2 * self.max_bias))


def warn_of_fallback() -> None:
    warn(
        "The debiased estimate of nu^2 is not positive, a sign of a poor propensity model, so the bounds rest "
        "on its plug-in estimate. Refit with stabilize=True or a regularised model.",
        LearnerWarning,
    )


def refuse_unsupported(sample: TwoPhaseSample) -> None:
    refuse_sensitivity_with_instrument(sample)
    refuse_sensitivity_of_several_arms(sample)
    refuse_sensitivity_under_censoring(sample)


def _elements_by_repetition(fit: Fit, estimand: Estimand) -> list[Elements]:
    refuse_unsupported(fit.sample)
    by_repetition = [Elements.of(score, estimand) for score in fit.scores]
    if not all(elements.is_orthogonal for elements in by_repetition):
        warn_of_fallback()
    return by_repetition


def effect_and_max_bias(fit: Fit, estimand: Estimand) -> Estimates:
    """The pair (theta, sigma nu), with its covariance. Every bound is a linear combination of the two."""
    effect = fit.effects([estimand])
    by_repetition = _elements_by_repetition(fit, estimand)
    values = []
    covariances = []
    for repetition, (score, elements) in enumerate(zip(fit.scores, by_repetition, strict=True)):
        _, influence = score.effects(estimand)
        covariance = score.covariance(np.vstack([influence, elements.psi_max_bias]))
        # The effect keeps its reported variance, which may be the jackknife's.
        reported_se = effect.all_se[repetition, 0]
        scale = np.array([reported_se / np.sqrt(covariance[0, 0]), 1.0])
        values.append([effect.values[repetition, 0], elements.max_bias])
        covariances.append(covariance * np.outer(scale, scale))
    return Estimates(np.array(values), np.array(covariances), np.min(effect.interval_dof))


def strength(cf_y: Any, cf_d: Any, rho: float) -> Array:
    """|rho| sqrt(cf_y cf_d / (1 - cf_d)), element by element."""
    return np.asarray(abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d)))


def bound(pair: Estimates, signed_strength: Any, level: float) -> Array:
    """theta + signed_strength * sigma nu, moved outward to its one-sided limit. A level of 0.5 leaves it in place.

    ``pair`` is from `effect_and_max_bias`. The result has the shape of ``signed_strength``, whose sign says which way
    is outward, even that of -0.0.
    """
    strengths = np.ravel(signed_strength)
    combinations = np.column_stack([np.ones(len(strengths)), strengths])
    critical = np.copysign(1, strengths) * quantile(level, pair.dof)
    return pair.limit(critical, combinations).reshape(np.shape(signed_strength))


def _distance_to_null(share: float, pair: Estimates, rho: float, level: float, null: float) -> float:
    """How far the `bound` at cf_y = cf_d = ``share`` stays short of the null hypothesis. It is negative beyond it."""
    towards_null = 1.0 if null > pair.point[0] else -1.0
    limit = bound(pair, towards_null * strength(share, share, rho), level)
    return towards_null * float(null - limit)


def _robustness_value(pair: Estimates, rho: float, level: float, null: float) -> float:
    """The smallest cf_y = cf_d at which the `bound` reaches the null hypothesis, or 1 if it never does."""
    distance = partial(_distance_to_null, pair=pair, rho=rho, level=level, null=null)
    if distance(0.0) <= 0:
        return 0.0
    if distance(_LARGEST_SHARE) > 0:
        return 1.0
    return float(brentq(distance, 0.0, _LARGEST_SHARE))


def bounds(
    fit: Fit, estimands: list[Estimand], cf_y: float, cf_d: float, rho: float, level: float, null: float
) -> pd.DataFrame:
    """The table of ``sensitivity_bounds``, with a row for each estimand."""
    for name, share in (("cf_y", cf_y), ("cf_d", cf_d)):
        if not 0 <= share < 1:
            raise ValueError(f"{name} is a share of variance, so it must be in [0, 1), not {share!r}.")
    if not abs(rho) <= 1:
        raise ValueError(f"rho is a correlation, so it must be in [-1, 1], not {rho!r}.")
    level = check_fraction(level, "level")
    checked_alpha(1 - level)
    confounding = float(strength(cf_y, cf_d, rho))

    rows = []
    for estimand in estimands:
        pair = effect_and_max_bias(fit, estimand)
        lower_and_upper = pair.linear(np.array([[1, -confounding], [1, confounding]]))
        ci_lower = float(bound(pair, -confounding, level))
        ci_upper = float(bound(pair, confounding, level))
        rv = _robustness_value(pair, rho, _LEVEL_OF_ESTIMATE, null)
        rva = _robustness_value(pair, rho, level, null)
        rows.append([pair.point[0], *lower_and_upper.point, *lower_and_upper.se, ci_lower, ci_upper, rv, rva])
    columns = ["estimate", "lower", "upper", "se_lower", "se_upper", "ci_lower", "ci_upper", "rv", "rva"]
    return pd.DataFrame(rows, [estimand.name for estimand in estimands], columns)


def sample_without(fit: Fit, benchmarking_set: Any) -> TwoPhaseSample:
    """The fit's sample without the covariates to benchmark against, and without the flags of their filled gaps."""
    names = [benchmarking_set] if isinstance(benchmarking_set, str) else [str(name) for name in benchmarking_set]
    sample = fit.sample
    refuse_unsupported(sample)
    covariates = sample.covariates
    flags = [sample.indicators[name] for name in names if name in sample.indicators]
    kept = [name for name in covariates.names if name not in names and name not in flags]
    if not names or not kept or not set(names) <= set(covariates.names):
        raise ValueError(
            f"benchmarking_set must name some, but not all, of the covariates {listing(covariates.names, 15)}. "
            f"It is {names}."
        )
    kept_indicators = {name: flag for name, flag in sample.indicators.items() if flag in kept}
    return replace(sample, covariates=covariates.select(kept), indicators=kept_indicators)


def _sigma2_and_nu2(fit: Fit, estimand: Estimand) -> tuple[Array, Array]:
    """Each as (n_repetitions,)."""
    by_repetition = _elements_by_repetition(fit, estimand)
    sigma2 = np.array([elements.sigma2 for elements in by_repetition])
    nu2 = np.array([elements.nu2 for elements in by_repetition])
    return sigma2, nu2


def benchmark(long: Fit, short: Fit, estimand: Estimand, label: str) -> pd.DataFrame:
    """How strong the covariates that ``short`` lacks are as confounders, as medians over the repetitions.

    They lower sigma^2 by g_y and raise nu^2 by g_d, and leaving them out moves the effect by delta_theta. Then
    cf_y = g_y / sigma^2_long, cf_d = g_d / nu^2_short and rho = delta_theta / sqrt(g_y g_d), each within its range.
    """
    long_sigma2, long_nu2 = _sigma2_and_nu2(long, estimand)
    short_sigma2, short_nu2 = _sigma2_and_nu2(short, estimand)
    change = short.effects([estimand]).values[:, 0] - long.effects([estimand]).values[:, 0]
    gain_y = np.maximum(short_sigma2 - long_sigma2, 0)
    gain_d = np.maximum(long_nu2 - short_nu2, 0)
    largest_change = np.sqrt(gain_y * gain_d)
    rho = np.divide(change, largest_change, out=np.sign(change), where=largest_change > 0)
    measures = {
        "cf_y": np.minimum(gain_y / long_sigma2, 1),
        "cf_d": np.minimum(gain_d / short_nu2, 1),
        "rho": np.clip(rho, -1, 1),
        "delta_theta": change,
    }
    return pd.DataFrame({name: np.median(values) for name, values in measures.items()}, [label])
