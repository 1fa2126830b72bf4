"""The spread that a pilot shows, by stratum or by unit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks.subpopulation import refuse_domain
from .._columns.tables import Table
from .._common import Array
from .._regression.absorbed import Absorbed
from .._regression.fit import TableFit
from .._results import variance
from .._results.fitted import AnyFit
from .._sample.design import Design
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._warnings import SamplingWarning, warn
from ._cohort import relative_weights
from ._residual_size import predicted_size, size_predictors
from ._spread import Spread

# A stratum's variance is shrunk toward its kind's by the weight of this many units. So a stratum whose few pilot units
# happen to agree still gets a share of the sample, and one with many keeps nearly its own variance.
_PRIOR_UNITS = 4
_TOLERATED_INFLATION = 1.1  # A pilot's own noise moves a predicted standard error by about as much.


def check_draw(fit: AnyFit) -> None:
    """Refuse a fit to a subset, and warn where its influences do not carry over to another phase 2."""
    refuse_domain(fit.sample, "A plan, or a split of the variance,")
    if fit.sample.design.drew_whole_clusters:
        warn(
            "This fit's phase 2 holds whole clusters, but these figures are for units that are drawn one by one. Whole "
            "clusters give less precision for as many units; variance_split shows what they gave here.",
            SamplingWarning,
            safe=True,
        )
    if isinstance(fit, TableFit) and isinstance(fit.family, Absorbed):
        _warn_of_small_levels(fit.family.se_inflation_from_levels(fit.sample))


def _warn_of_small_levels(se_inflation: float) -> None:
    if se_inflation > _TOLERATED_INFLATION:
        warn(
            "Each absorbed level uses up one sampled unit, and these figures assume that the same share is lost at "
            "any size. A larger phase 2 loses less, so its standard errors are overstated: that of the whole cohort "
            f"about {se_inflation:.1f} times. Measure in waves and plan again after each, or absorb broader levels.",
            SamplingWarning,
            safe=True,
        )


def stratum_spread(fit: AnyFit, estimands: Sequence[Any]) -> Spread:
    """The influence function's moments in each stratum, times the stratum's mean squared survey weight."""
    check_draw(fit)
    influences = variance.by_effect(fit, estimands)
    mean_squared_weight = mean_squared_weights(fit.sample.design)
    variances, second_moments = np.zeros((2, len(influences), len(mean_squared_weight)))
    for effect, repetitions in enumerate(influences):
        variances[effect], second_moments[effect] = _stratum_moments(fit.sample, repetitions)
    variances = variances * mean_squared_weight
    second_moments = second_moments * mean_squared_weight
    return _as_spread(fit, estimands, influences, variances, variances, second_moments)


def mean_squared_weights(design: Design) -> Array:
    """E[w^2 | stratum] over the phase-1 units of positive weight, as (n_strata,)."""
    weight = relative_weights(design.survey_weight())
    sums = np.bincount(design.strata.codes, weight**2, design.strata.count)
    return np.asarray(sums / np.maximum(design.stratum_sizes, 1))


def _stratum_moments(sample: TwoPhaseSample, repetitions: list[variance.Influence]) -> tuple[Array, Array]:
    """Var(r | stratum) and E[phi^2 | stratum] for one effect, each (n_strata,) and averaged over the repetitions.

    phi is the full-data influence function, and r is the part of it that the enrichment leaves unexplained.
    """
    residual_variance = np.mean([_shrunk_variances(sample, influence.residual) for influence in repetitions], axis=0)
    phi_mean = np.mean([sample.design.stratum_means(influence.full_data) for influence in repetitions], axis=0)
    phi_variance = np.mean([_shrunk_variances(sample, influence.full_data) for influence in repetitions], axis=0)
    return residual_variance, phi_mean**2 + phi_variance


def _shrunk_variances(sample: TwoPhaseSample, values: Array) -> Array:
    """(SS_k + p v_k) / (dof_k + p): the variance of ``values`` (n_sampled,) in each stratum k, as (n_strata,).

    p is _PRIOR_UNITS. The prior variance v_k is that of the `_kinds`, mixed by their shares of the stratum. A kind's
    pools the sums of squares SS of its strata, with one more degree of freedom at the mean square of all values.
    """
    design = sample.design
    squared_weight = design.weight**2 * design.q  # w^2 / q, since a unit adds to the variance by w^2
    sum_of_squares, dof = _sums_of_squares(design, values, squared_weight)
    kind_share = design.stratum_means(_kinds(sample))  # (n_kinds, n_strata)
    mean_square = np.average(values**2, weights=squared_weight)
    kind_variance = (kind_share @ sum_of_squares + mean_square) / (kind_share @ dof + 1)
    prior_variance = kind_variance @ kind_share
    return np.asarray((sum_of_squares + _PRIOR_UNITS * prior_variance) / (dof + _PRIOR_UNITS))


def _kinds(sample: TwoPhaseSample) -> Array:
    """Whether each sampled unit is of each kind, as (n_kinds, m): its arm and, if that is cheap, being a case.

    Rare cases vary hundreds of times as much as the others, and must not lend them their variance. A case is a unit
    whose y, which in a Cox model is the event, differs from the weighted median. For a continuous y that is nearly
    everyone, so the kinds are the arms.
    """
    if sample.has_costly_outcome:
        return sample.in_arm
    is_case = sample.y != np.quantile(sample.y, 0.5, method="inverted_cdf", weights=sample.weight)
    return np.vstack([sample.in_arm & is_case, sample.in_arm & ~is_case])


def _sums_of_squares(design: Design, values: Array, weight: Array) -> tuple[Array, Array]:
    """SS = m E[(values - stratum mean)^2] and its m - 1 degrees of freedom, each (n_strata,).

    E is the stratum's mean under ``weight``, and m its effective sample size (Kish). The centre is the mean under the
    design's weights. The arguments are (n_sampled,).
    """
    stratum = design.stratum
    n_strata = design.strata.count
    centred = values - design.stratum_means(values)[stratum]
    total_weight = np.bincount(stratum, weight, n_strata)
    effective_size = total_weight**2 / np.bincount(stratum, weight**2, n_strata)
    weighted_squares = np.bincount(stratum, centred**2 * weight, n_strata)
    return effective_size * weighted_squares / total_weight, effective_size - 1


def unit_spread(fit: AnyFit, estimands: Sequence[Any], tables: dict[str, Table]) -> Spread:
    """Each unit's spread. Designs follow a regression of the residuals' size on phase 1 and the ``tables``.

    Standard errors are predicted from the residuals themselves, so they hold however poor that regression is.
    """
    check_draw(fit)
    sample = fit.sample
    influences = variance.by_effect(fit, estimands)
    weight = relative_weights(sample.design.survey_weight())
    predictors = size_predictors(sample, tables)
    variances, variances_for_se, second_moments = np.zeros((3, len(influences), sample.n))
    for effect, repetitions in enumerate(influences):
        residuals = np.array([influence.residual for influence in repetitions])
        # Horvitz-Thompson terms: zero outside the pilot, and divided by q within it.
        variances_for_se[effect, sample.rows] = np.mean(residuals**2, axis=0) / sample.design.q
        second_moments[effect, sample.rows] = _squared_influence(repetitions) / sample.design.q
        # The regression gives the variances up to a factor, and the residuals set their total.
        relative_variance = predicted_size(sample, np.mean(np.abs(residuals), axis=0), predictors) ** 2
        total = variances_for_se[effect] @ weight
        variances[effect] = relative_variance * total / (relative_variance @ weight)
    spread = _as_spread(fit, estimands, influences, variances, variances_for_se, second_moments)
    return spread.map(lambda by_unit: by_unit * weight**2)


def _squared_influence(repetitions: list[variance.Influence]) -> Array:
    """phi^2 for one effect's full-data influence function phi, averaged over the repetitions, as (n_sampled,)."""
    return np.asarray(np.mean([influence.full_data**2 for influence in repetitions], axis=0))


def _as_spread(
    fit: AnyFit,
    estimands: Sequence[Any],
    influences: list[list[variance.Influence]],
    variances: Array,
    variances_for_se: Array,
    second_moments: Array,
) -> Spread:
    """The cells' moments, together with what the fit says of its effects as a whole."""
    full_data = _full_data_variances(fit, estimands, influences)
    return Spread(
        target=fit.target if isinstance(fit, Fit) else None,
        effects=fit.effect_index(estimands),
        variances=variances,
        variances_for_se=variances_for_se,
        second_moments=second_moments,
        full_data=full_data,
        dof=fit.sample.design.dof,
    )


def _full_data_variances(fit: AnyFit, estimands: Sequence[Any], influences: list[list[variance.Influence]]) -> Array:
    """Each effect's variance if everyone were measured, as (n_effects,).

    With clusters it is at least that of independent units, sum w^2 phi^2 / (q n^2). What a few sampled units per
    cluster say of the clustering is noisy, so it may only add to the variance.
    """
    design = fit.sample.design
    full_data, _ = variance.split(fit, estimands, influences)
    if design.clusters is None:
        return np.asarray(full_data)
    squares = np.array([_squared_influence(repetitions) for repetitions in influences])
    if_independent = squares @ (design.weight**2 * design.q) / design.n**2
    return np.asarray(np.maximum(full_data, if_independent))
