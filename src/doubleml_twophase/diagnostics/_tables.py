"""Diagnostics of a fit. Each describes the cohort, so sampled units count with their weight, w/q."""

from typing import Any

import numpy as np
import pandas as pd

from .._common import TINY, Array, check_count, effective_size
from .._results import variance
from .._results.fitted import AnyFit, any_fit_of, chosen, fit_of
from .._sample.regression import OUTCOME
from .._sample.sample import TwoPhaseSample
from .._scores.bounds import bounded
from .._scores.fit import Fit
from ._arms import table_by_arm
from ._treatment import treatment_diagnostics

BALANCE_LIMIT = 0.1  # A standardised difference within this of zero is commonly taken as balanced.


def _influences(fit: AnyFit, estimands: list[Any]) -> Array:
    """The enriched influence function of each effect or coefficient, as (n_repetitions, n_effects, n)."""
    by_effect = []
    for repetitions in variance.by_effect(fit, estimands):
        by_effect.append([influence.enriched for influence in repetitions])
    return np.array(by_effect).swapaxes(0, 1)


def strata(model: Any, estimand: Any = None) -> pd.DataFrame:
    """For each stratum: its size ``n``, sampled units ``m``, mean probability ``q``, and share of the variance.

    With non-response it also has the number ``invited`` and their ``response_rate``, which ``q`` includes. With
    estimated probabilities, ``bounded`` counts the sampled units whose weight a bound has lowered. With several arms,
    the variance is summed over their pairs. For a regression, ``estimand`` names a coefficient; by default the
    shares of all are averaged. With clusters a share is negative if the stratum's units offset others of theirs.
    """
    fit = any_fit_of(model)
    design = fit.sample.drawn_design
    stratum_variances = np.bincount(design.strata.codes, _unit_variances(fit, chosen(model, estimand)))
    columns = {"n": design.stratum_sizes, "m": design.stratum_sampled, "q": design.stratum_means(design.q)}
    n_invited = design.stratum_invited
    if n_invited is not None:
        columns["invited"] = n_invited
        columns["response_rate"] = design.stratum_sampled / n_invited
    if design.is_estimated:
        strata_of_bounded = fit.sample.as_drawn.stratum[bounded(fit.sample, fit.enrichment)]
        columns["bounded"] = np.bincount(strata_of_bounded, minlength=design.strata.count)
    columns["variance_share"] = stratum_variances / stratum_variances.sum()
    return design.strata.table(columns)


def _unit_variances(fit: AnyFit, estimands: list[Any]) -> Array:
    """Each phase-1 unit's part of the variance, (n,), summed over the repetitions and the effects or coefficients."""
    design = fit.sample.design
    influences = np.concatenate(_influences(fit, estimands))
    total = np.zeros(design.n)
    for influence in influences:
        parts = design.variance_parts(influence)
        if isinstance(fit, Fit):
            total += parts
        else:
            # Coefficients are in different units, so each is scaled to a variance of 1.
            total += parts / max(parts.sum(), TINY)
    return total


def standard_errors(model: Any, estimands: Any = None) -> pd.DataFrame:
    """Each effect's standard error from ``sampling`` alone, its ``allowance`` for bias, and the ``total``.

    The total is the one that is printed, and its square is the sum of the other two's. The sampling standard error is
    the one to set beside DoubleML's. The allowance is at most as large, and is 0 unless the built-in model was used.
    """
    fit = any_fit_of(model)
    resolved = fit.estimands(estimands)
    effects = fit.effects(resolved)
    sampling = np.minimum(effects.without_allowance().se, effects.se)
    allowance = np.sqrt(effects.se**2 - sampling**2)
    columns = {"sampling": sampling, "allowance": allowance, "total": effects.se}
    return pd.DataFrame(columns, fit.effect_index(resolved))


def balance(model: Any, estimand: Any = None) -> pd.DataFrame:
    """Standardised mean differences, treated minus untreated, of each covariate and level.

    ``phase2_only`` ignores the sampling, ``before`` describes the cohort, and ``after`` adds the estimand's
    propensity weights. All three divide by the cohort's pooled standard deviation. A covariate with missing
    values is compared where it is observed. With several arms, the difference is that of the two farthest apart.

    For a continuous exposure the columns hold correlations: with the exposure and, ``after``, with its residual.
    """
    fit = fit_of(model)
    covariates, names = fit.sample.covariates.encode(drop_first=False)
    columns = treatment_diagnostics(fit).balance_columns(model, estimand, covariates)
    return pd.DataFrame(columns, pd.Index(names, name="covariate"))


def effective_sizes(model: Any, estimands: Any = None) -> pd.DataFrame:
    """For each arm: its units in both phases, and Kish's effective size under each set of weights.

    If the treatment or a subset is measured in phase 2, ``n`` is an estimate. The sizes take no account of clusters.
    """
    fit = fit_of(model)
    sample = fit.sample
    weights = {"sampling_weights": sample.weight}
    for estimand in fit.estimands(estimands):
        weights[estimand.name] = treatment_diagnostics(fit).analysis_weights(fit, estimand)
    columns: dict[str, Any] = {"n": _phase1_arm_sizes(sample), "m": np.bincount(sample.arm)}
    for name, weight in weights.items():
        columns[name] = [effective_size(weight[in_arm]) for in_arm in sample.in_arm]
    return table_by_arm(sample, pd.DataFrame(columns))


def _phase1_arm_sizes(sample: TwoPhaseSample) -> Array:
    """The number of phase-1 units in each arm, (n_arms,), or its estimate sum 1 / q if phase 1 cannot count them."""
    arms = sample.arm_of_everyone
    if arms is not None and sample.whole is None:
        return np.bincount(arms[sample.design.counted])
    return np.bincount(sample.arm, 1 / sample.as_drawn.q).round().astype(int)


def overlap(model: Any) -> pd.DataFrame:
    """For each arm: quantiles of the propensity score, and the shares that were clipped at either end.

    With several arms the score is the chance of the arm's own treatment, whose inverse is the unit's weight. A
    continuous exposure has a row for itself and one for its residual, with their standard deviations.
    """
    fit = fit_of(model)
    return treatment_diagnostics(fit).overlap_table(fit)


def learners(model: Any) -> pd.DataFrame:
    """Loss and calibration of each nuisance model, beside a regularised baseline's held-out loss.

    The loss is the log loss, or the squared error of a continuous outcome. A calibration slope below 1 means
    overconfidence. Without cross-fitting, ``held_out`` is False and the model's own loss is optimistic. A censored
    outcome's row is the squared error of the predicted risks around the doubly robust stand-in for the outcome.
    """
    fit = fit_of(model)
    baseline = fit.baseline(most_rows=fit.sample.m)
    rows = {}
    for name, regression in fit.regressions.items():
        measures = []
        for score in fit.scores:
            # A censored outcome's stand-in differs between repetitions.
            observed = score.units.y if name == OUTCOME else None
            judgement = baseline.judge(name, score.units.predictions[name], observed)
            measures.append((judgement.loss, judgement.baseline_loss, judgement.excess, judgement.calibration_slope))
        rows[regression.name] = np.mean(measures, axis=0)
    table = pd.DataFrame.from_dict(rows, "index", columns=["loss", "baseline_loss", "excess_loss", "calibration_slope"])
    return table.assign(held_out=not fit.in_sample).rename_axis("nuisance")


def influential_units(model: Any, estimand: Any = None, count: int = 10) -> pd.DataFrame:
    """The sampled units that move the estimate most, under the data's index.

    ``influence`` is about how far the estimate would fall without the unit. With several arms it is for the
    ``contrast`` that the unit moves most. For a regression it is for the ``coefficient`` that the unit moves by the
    most standard errors, among those that ``estimand`` names.
    """
    fit = any_fit_of(model)
    estimands = chosen(model, estimand)
    sample = fit.sample
    influence = _influences(fit, estimands).mean(axis=0) * sample.design.survey_weight()
    sizes = _influence_sizes(fit, influence)
    most_moved = sizes.argmax(axis=0)
    unit_influence = influence[most_moved, sample.rows]
    variances = (influence**2).sum(axis=1)

    columns: dict[str, Any] = {"outcome": sample.y, "q": sample.as_drawn.q}
    if isinstance(fit, Fit):
        columns = treatment_diagnostics(fit).unit_columns(fit, columns, most_moved)
    else:
        columns["coefficient"] = pd.Index(estimands)[most_moved]
    columns["influence"] = unit_influence / sample.n
    columns["variance_share"] = unit_influence**2 / variances[most_moved]
    index = sample.rows if sample.index is None else sample.index[sample.rows]
    table = pd.DataFrame(columns, index)

    largest_first = np.argsort(-sizes.max(axis=0), kind="stable")
    count = check_count(count, "count", minimum=1)
    return table.iloc[largest_first[:count]]


def _influence_sizes(fit: AnyFit, influence: Array) -> Array:
    """|influence| of the sampled units, from (n_effects, n) to (n_effects, m).

    Coefficients are in different units, so each one's is divided by its norm, which makes it a number of standard
    errors.
    """
    sizes = np.abs(influence[:, fit.sample.rows])
    if isinstance(fit, Fit):
        return np.asarray(sizes)
    norms = np.linalg.norm(influence, axis=1, keepdims=True)
    return np.asarray(sizes / (norms + TINY))
