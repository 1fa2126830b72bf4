"""Diagnostics of a fit. Each describes the cohort, so sampled units count with their weight, w/q."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, check_count, effective_size
from .._results import variance
from .._results.fitted import AnyFit, any_fit_of, chosen, estimand_of, fit_of
from .._sample.regression import OUTCOME
from .._scores.bounds import bounded
from .._scores.fit import Fit
from .._targets.estimands import Estimand


def _scores_shown(fit: Fit) -> Array:
    """By repetition: the chance of treatment, of the unit's own arm among several, or the predicted exposure."""
    sample = fit.sample
    rows = sample.arm if sample.n_arms > 2 else sample.n_arms - 1
    return np.array([score.units.pi[rows, np.arange(sample.m)] for score in fit.scores])


def propensity_scores(fit: Fit) -> Array:
    return np.asarray(_scores_shown(fit).mean(axis=0))


def exposure_spreads(fit: Fit) -> dict[str, Array]:
    return {"exposure": fit.sample.a, "residual": fit.sample.a - propensity_scores(fit)}


def _by_arm(fit: Fit, table: Any, columns: Any = None) -> pd.DataFrame:
    """From rows in the order of the arms' numbers."""
    rows = pd.DataFrame(table, columns=columns).iloc[list(fit.sample.arm_order)]
    return rows.set_axis(pd.Index(fit.sample.listed_arms, name="arm"))


def _influences(fit: AnyFit, estimands: list[Any]) -> Array:
    """Repetitions x effects x units."""
    return np.array([[one.enriched for one in own] for own in variance.by_effect(fit, estimands)]).swapaxes(0, 1)


def _analysis_weights(fit: Fit, estimand: Estimand) -> Array:
    sample, pi = fit.sample, np.mean([score.units.pi for score in fit.scores], axis=0)
    if sample.is_continuous:
        return np.asarray(sample.weight * (sample.a - pi[0]) ** 2)
    return np.asarray(sample.weight * estimand._tilt(pi)[0] / pi[sample.arm, np.arange(sample.m)])


def strata(model: Any, estimand: Any = None) -> pd.DataFrame:
    """For each stratum: its size ``n``, sampled units ``m``, mean probability ``q``, and share of the variance.

    With non-response it also has the number ``invited`` and their ``response_rate``, which ``q`` includes. With
    estimated probabilities, ``bounded`` counts the sampled units whose weight a bound has lowered. With several arms,
    the variance is summed over their pairs. For a regression, ``estimand`` names a coefficient; by default the
    shares of all are averaged.
    """
    fit = any_fit_of(model)
    design = fit.sample.drawn_design
    parts = map(fit.sample.design.variance_parts, np.concatenate(_influences(fit, chosen(model, estimand))))
    squares = sum(own if isinstance(fit, Fit) else own / max(own.sum(), 1e-300) for own in parts)
    by_stratum = np.bincount(design.strata.codes, squares)
    columns = {"n": design.stratum_sizes, "m": design.stratum_sampled, "q": design.stratum_means(design.q)}
    if (invited := design.stratum_invited) is not None:
        columns |= {"invited": invited, "response_rate": design.stratum_sampled / invited}
    if design.is_estimated:
        of_bounded = fit.sample.as_drawn.stratum[bounded(fit.sample, fit.enrichment)]
        columns["bounded"] = np.bincount(of_bounded, minlength=design.strata.count)
    return design.strata.table(columns | {"variance_share": by_stratum / by_stratum.sum()})


def standard_errors(model: Any, estimands: Any = None) -> pd.DataFrame:
    """Each effect's standard error from ``sampling`` alone, its ``allowance`` for bias, and the ``total``.

    The total is the one that is printed, and its square is the sum of the other two's. The sampling standard error is
    the one to set beside DoubleML's. The allowance is at most as large, and is 0 unless the built-in model was used.
    """
    fit = any_fit_of(model)
    resolved = fit.estimands(estimands)
    effects = fit.effects(resolved)
    sampling = np.minimum(effects.without_allowance().se, effects.se)
    columns = {"sampling": sampling, "allowance": np.sqrt(effects.se**2 - sampling**2), "total": effects.se}
    return pd.DataFrame(columns, fit.effect_index(resolved))


def balance(model: Any, estimand: Any = None) -> pd.DataFrame:
    """Standardised mean differences, treated minus untreated, of each covariate and level.

    ``phase2_only`` ignores the sampling, ``before`` describes the cohort, and ``after`` adds the estimand's
    propensity weights. All three divide by the cohort's pooled standard deviation. A covariate with missing
    values is compared where it is observed. With several arms, the difference is that of the two farthest apart.

    For a continuous exposure the columns hold correlations: with the exposure and, ``after``, with its residual.
    """
    fit = fit_of(model)
    sample = fit.sample
    matrix, names = sample.covariates.encode(drop_first=False)
    observed, values = ~np.isnan(matrix), np.nan_to_num(matrix)

    index = pd.Index(names, name="covariate")
    if sample.is_continuous:
        pairs = {"phase2_only": (sample.a, np.ones(sample.m)), "before": (sample.a, sample.weight)}
        pairs["after"] = sample.a - propensity_scores(fit), sample.weight
        return pd.DataFrame({name: _correlations(matrix, *pair) for name, pair in pairs.items()}, index)

    def arm_means(columns: Array, weights: Array) -> Array:
        by_arm = sample.in_arm * weights
        total = by_arm @ observed
        return np.asarray(np.divide(by_arm @ columns, total, out=np.full(total.shape, np.nan), where=total > 0))

    centre = arm_means(values, sample.weight)
    deviations = np.where(observed, values - centre[sample.arm], 0)
    sd = np.sqrt(arm_means(deviations**2, sample.weight).mean(axis=0))
    sd = np.where(sd > 1e-12 * np.abs(centre).max(axis=0), sd, np.inf)
    weights = {
        "phase2_only": np.ones(sample.m),
        "before": sample.weight,
        "after": _analysis_weights(fit, estimand_of(model, estimand)),
    }
    means = {name: arm_means(values, own) for name, own in weights.items()}
    columns = {name: (own[1] - own[0] if len(own) == 2 else np.ptp(own, axis=0)) / sd for name, own in means.items()}
    return pd.DataFrame(columns, index)


def _correlations(matrix: Array, values: Array, weight: Array) -> Array:
    """Of each column with the values, where it is observed."""
    share = ~np.isnan(matrix) * weight[:, None]
    share = share / np.maximum(share.sum(axis=0), 1e-300)
    x, t = (own - (share * own).sum(axis=0) for own in (np.nan_to_num(matrix), values[:, None]))
    spread = np.sqrt((share * x**2).sum(axis=0) * (share * t**2).sum(axis=0))
    varies = np.fmax.reduce(matrix) > np.fmin.reduce(matrix)
    return np.asarray(np.divide((share * x * t).sum(axis=0), spread, out=np.zeros(len(spread)), where=varies))


def effective_sizes(model: Any, estimands: Any = None) -> pd.DataFrame:
    """For each arm: its units in both phases, and Kish's effective size under each set of weights.

    If the treatment or a subset is measured in phase 2, ``n`` is an estimate. The sizes take no account of clusters.
    """
    fit = fit_of(model)
    sample = fit.sample
    weights = {"sampling_weights": sample.weight} | {
        e.name: _analysis_weights(fit, e) for e in fit.estimands(estimands)
    }
    in_arms = np.bincount(sample.arm, 1 / sample.as_drawn.q).round().astype(int)
    if (arms := sample.arm_of_everyone) is not None and sample.whole is None:
        in_arms = np.bincount(arms[sample.design.counted])
    counts = {"n": in_arms, "m": np.bincount(sample.arm)}
    sizes = {name: [effective_size(own[inside]) for inside in sample.in_arm] for name, own in weights.items()}
    return _by_arm(fit, counts | sizes)


def overlap(model: Any) -> pd.DataFrame:
    """For each arm: quantiles of the propensity score, and the shares that were clipped at either end.

    With several arms the score is the chance of the arm's own treatment, whose inverse is the unit's weight. A
    continuous exposure has a row for itself and one for its residual, with their standard deviations.
    """
    fit, rows = fit_of(model), []
    all_pi, pi = _scores_shown(fit), propensity_scores(fit)
    levels = {"min": 0, "5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95, "max": 1}
    quantiles_of = partial(np.quantile, q=list(levels.values()), method="inverted_cdf")
    if fit.sample.is_continuous:
        weights, spreads = fit.sample.weight, exposure_spreads(fit)
        rows = [[*quantiles_of(own, weights=weights), np.cov(own, aweights=weights) ** 0.5] for own in spreads.values()]
        return pd.DataFrame(rows, list(spreads), [*levels, "sd"])
    for inside in fit.sample.in_arm:
        weights = fit.sample.weight[inside]
        quantiles = quantiles_of(pi[inside], weights=weights)
        clipped = [
            np.average(at_end[:, inside].mean(axis=0), weights=weights)
            for at_end in (all_pi <= fit.clip, all_pi >= 1 - fit.clip)
        ]
        rows.append([*quantiles, *clipped])
    return _by_arm(fit, rows, [*levels, "clipped_low", "clipped_high"])


def learners(model: Any) -> pd.DataFrame:
    """Loss and calibration of both nuisance models, beside a regularised baseline's held-out loss.

    The loss is the log loss, or the squared error of a continuous outcome. A calibration slope below 1 means
    overconfidence. Without cross-fitting, ``held_out`` is False and the model's own loss is optimistic. A censored
    outcome's row is the squared error of the predicted risks around the doubly robust stand-in for the outcome.
    """
    fit = fit_of(model)
    baseline, rows = fit.baseline(most_rows=fit.sample.m), {}
    for name, regression in fit.regressions.items():
        found = [
            baseline.judge(name, score.units.predictions[name], score.units.y if name == OUTCOME else None)
            for score in fit.scores
        ]
        rows[regression.name] = np.mean(
            [(one.loss, one.baseline_loss, one.excess, one.calibration_slope) for one in found], axis=0
        )
    table = pd.DataFrame.from_dict(rows, "index", columns=["loss", "baseline_loss", "excess_loss", "calibration_slope"])
    return table.assign(held_out=not fit.in_sample).rename_axis("nuisance")


def influential_units(model: Any, estimand: Any = None, count: int = 10) -> pd.DataFrame:
    """The sampled units that move the estimate most, under the data's index.

    ``influence`` is about how far the estimate would fall without the unit. With several arms it is for the
    ``contrast`` that the unit moves most. For a regression it is for the ``coefficient`` that the unit moves by the
    most standard errors, among those that ``estimand`` names.
    """
    fit, names = any_fit_of(model), chosen(model, estimand)
    sample = fit.sample
    influence = _influences(fit, names).mean(axis=0) * sample.design.survey_weight()
    scale = 1 if isinstance(fit, Fit) else np.linalg.norm(influence, axis=1, keepdims=True) + 1e-300
    effect = (sizes := np.abs(influence[:, sample.rows]) / scale).argmax(axis=0)
    own = influence[effect, sample.rows]
    columns: dict[str, Any] = {
        "outcome": sample.y,
        "q": sample.as_drawn.q,
    }
    if not isinstance(fit, Fit):
        columns["coefficient"] = pd.Index(names)[effect]
    elif sample.is_continuous:
        columns = exposure_spreads(fit) | columns
    else:
        arms = {"arm": pd.Index(sample.arm_labels)[sample.arm], "contrast": pd.Index(sample.contrast_names)[effect]}
        columns = (arms if sample.n_arms > 2 else {"treated": sample.arm}) | columns
        columns["propensity"] = propensity_scores(fit)
    columns |= {"influence": own / sample.n, "variance_share": own**2 / (influence**2).sum(axis=1)[effect]}
    table = pd.DataFrame(columns, sample.rows if sample.index is None else sample.index[sample.rows])
    return table.iloc[np.argsort(-sizes.max(axis=0), kind="stable")[: check_count(count, "count", minimum=1)]]
