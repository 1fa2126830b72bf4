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
    """Each sampling stratum's size in both phases, and its share of the variance.

    Parameters
    ----------
    model : fitted estimator
        An estimator of effects, such as `TwoPhaseWATE`, or a regression (`TwoPhaseGLM` or `TwoPhaseCox`).
    estimand : str or Estimand, optional
        The effect whose variance is shared out. By default it is the model's own estimand, which for most is the ATE.
        With several arms, the variance is summed over their pairs. For a regression, name a coefficient; by default the
        shares of all are averaged.

    Returns
    -------
    pandas.DataFrame
        One row for each stratum, with these columns:

        - ``n`` and ``m``: the number of units in phase 1 and in phase 2.
        - ``q``: the mean probability of being measured.
        - ``invited`` and ``response_rate``, with non-response: the number invited, and the share of them who responded.
          ``q`` includes that rate.
        - ``bounded``, with estimated probabilities: the number of sampled units whose weight a bound has lowered.
        - ``variance_share``: the stratum's share of the variance. With clusters it is negative if the stratum's units
          offset others in their clusters.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, diagnostics
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> print(diagnostics.strata(model).round(2))
              n   m     q  variance_share
    a y v1
    0 0 0   648  61  0.11            0.12
        1   490  69  0.15            0.13
      1 0   118  64  0.57            0.05
        1   145  81  0.52            0.07
    1 0 0    82  67  0.87            0.16
        1    98  84  0.86            0.11
      1 0   133  88  0.71            0.18
        1   286  78  0.27            0.17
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
    """Split each standard error into the sampling error and the allowance for bias.

    The built-in model of the nuisance functions is shrunk, which can leave a little confounding. The allowance widens
    the standard error for that. It is at most as large as the sampling error, and is 0 unless the built-in model was
    used.

    Parameters
    ----------
    model : fitted estimator
        An estimator of effects, such as `TwoPhaseWATE`, or a regression (`TwoPhaseGLM` or `TwoPhaseCox`).
    estimands : str, Estimand or list of them, optional
        The effects to show. By default they are the model's usual ones, which for a binary treatment are the ATE, ATT,
        ATU and ATO. For a regression, name coefficients; by default all are shown.

    Returns
    -------
    pandas.DataFrame
        One row for each effect, with these columns:

        - ``sampling``: the standard error from sampling alone. This is the one to set beside DoubleML's.
        - ``allowance``: the allowance for bias.
        - ``total``: the standard error that the results show. Its square is the sum of the other two's squares.

    Examples
    --------
    >>> from doubleml_twophase import TwoPhaseWATE, datasets, diagnostics
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = TwoPhaseWATE(random_state=0).fit(**study.fit_args)
    >>> print(diagnostics.standard_errors(model, "ATE").round(3))
         sampling  allowance  total
    ATE     0.031      0.001  0.031
    """
    fit = any_fit_of(model)
    resolved = fit.estimands(estimands)
    effects = fit.effects(resolved)
    sampling = np.minimum(effects.without_allowance().se, effects.se)
    allowance = np.sqrt(effects.se**2 - sampling**2)
    columns = {"sampling": sampling, "allowance": allowance, "total": effects.se}
    return pd.DataFrame(columns, fit.effect_index(resolved))


def balance(model: Any, estimand: Any = None) -> pd.DataFrame:
    """Covariate balance: standardised mean differences before and after propensity score weighting.

    Each is the treated units' mean less the untreated units', over the cohort's pooled standard deviation. One within
    0.1 of zero is commonly taken as balanced. With several arms, the difference is that of the two farthest apart. A
    covariate with missing values is compared where it is observed.

    For a continuous exposure the table holds correlations instead. They are with the exposure or, under ``after``, with
    its residual given the covariates.

    Parameters
    ----------
    model : fitted estimator
        An estimator of effects, such as `TwoPhaseWATE`, `ParametricTwoPhaseWATE` or `TwoPhasePLR`.
    estimand : str or Estimand, optional
        The effect whose propensity score weights are applied, such as "ATO" for overlap weights. By default it is the
        model's own estimand, which for most is the ATE.

    Returns
    -------
    pandas.DataFrame
        One row for each covariate, or for each level of a categorical one, with these columns:

        - ``phase2_only``: the difference among the measured units, which ignores how they were sampled.
        - ``before``: the difference in the cohort, as the design weights estimate it.
        - ``after``: the difference under both the design weights and the propensity score weights.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, diagnostics
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> print(diagnostics.balance(model).round(2))
               phase2_only  before  after
    covariate
    v1               -0.07    0.38   0.02
    v2                0.14    0.03  -0.02
    v3                0.15    0.37   0.03
    v4                0.27    0.35   0.02
    v5               -0.01    0.03   0.00
    v6                0.38    0.34  -0.02
    v7                0.08    0.21   0.05
    v8               -0.05   -0.02   0.05
    w                 0.26    0.67   0.05
    """
    fit = fit_of(model)
    covariates, names = fit.sample.covariates.encode(drop_first=False)
    columns = treatment_diagnostics(fit).balance_columns(model, estimand, covariates)
    return pd.DataFrame(columns, pd.Index(names, name="covariate"))


def effective_sizes(model: Any, estimands: Any = None) -> pd.DataFrame:
    """The effective sample size of each arm: how many equally weighted units it is worth.

    This is Kish's (sum w)^2 / sum w^2, for the weights w. A size far below the number measured shows that a few units
    carry most of the weight. The sizes take no account of clusters.

    Parameters
    ----------
    model : fitted estimator
        An estimator of effects, such as `TwoPhaseWATE`, `ParametricTwoPhaseWATE` or `TwoPhasePLR`.
    estimands : str, Estimand or list of them, optional
        The effects to show. By default they are the model's usual ones, which for a binary treatment are the ATE, ATT,
        ATU and ATO.

    Returns
    -------
    pandas.DataFrame
        One row for each arm, with these columns:

        - ``n``: the arm's units in phase 1. It is an estimate if the treatment or a subset is measured in phase 2.
        - ``m``: its units in phase 2.
        - ``sampling_weights``: the effective size under the design weights alone.
        - One for each estimand: the effective size under the design weights times its propensity score weights.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, diagnostics
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> print(diagnostics.effective_sizes(model, ["ATE", "ATO"]).round())
                  n    m  sampling_weights    ATE    ATO
    arm
    untreated  1401  275             192.0  193.0  171.0
    treated     599  317             237.0  222.0  245.0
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
    """Check overlap, or positivity, by the distribution of the propensity score in each arm.

    Positivity means that every kind of unit has some chance of each treatment. Scores near 0 or 1 put it in doubt. The
    sampled units are weighted, so that the figures describe the cohort. With several arms the score is the chance of
    the arm's own treatment, whose inverse is the unit's weight.

    Parameters
    ----------
    model : fitted estimator
        An estimator of effects, such as `TwoPhaseWATE`, `ParametricTwoPhaseWATE` or `TwoPhasePLR`.

    Returns
    -------
    pandas.DataFrame
        One row for each arm, with the score's quantiles from ``min`` to ``max``. ``clipped_low`` and ``clipped_high``
        are the shares of the arm whose score was clipped at either end. A continuous exposure has a row for itself and
        one for its residual given the covariates, with their quantiles and standard deviation ``sd``.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, diagnostics
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> print(diagnostics.overlap(model)[["min", "median", "max", "clipped_low", "clipped_high"]].round(2))
                min  median   max  clipped_low  clipped_high
    arm
    untreated  0.05    0.25  0.76          0.0           0.0
    treated    0.05    0.39  0.83          0.0           0.0
    """
    fit = fit_of(model)
    return treatment_diagnostics(fit).overlap_table(fit)


def learners(model: Any) -> pd.DataFrame:
    """How well each nuisance model predicts: its loss and calibration, beside those of a regularised baseline.

    The nuisance models are those that the estimate rests on, such as the propensity score and the outcome regression.
    The loss is the log loss, or the squared error of a continuous variable. For a censored outcome it is the squared
    error of the predicted risks around the doubly robust stand-in for the outcome.

    Parameters
    ----------
    model : fitted estimator
        An estimator of effects, such as `TwoPhaseWATE`, `ParametricTwoPhaseWATE` or `TwoPhasePLR`.

    Returns
    -------
    pandas.DataFrame
        One row for each nuisance model, with these columns:

        - ``loss``: the model's mean loss, weighted to the cohort.
        - ``baseline_loss``: the baseline's loss on held-out units.
        - ``excess_loss``: their difference, as a share of the baseline's loss. It is positive if the model is worse.
        - ``calibration_slope``: 1 for calibrated predictions. Below 1 they are overconfident.
        - ``held_out``: whether the model's loss is on held-out units. Without cross-fitting it is False, and the loss
          is optimistic.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, diagnostics
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> print(diagnostics.learners(model)[["loss", "baseline_loss", "held_out"]].round(2))
                loss  baseline_loss  held_out
    nuisance
    propensity  0.56           0.58     False
    outcome     0.50           0.52     False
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
    """The sampled units that move the estimate most.

    Parameters
    ----------
    model : fitted estimator
        An estimator of effects, such as `TwoPhaseWATE`, or a regression (`TwoPhaseGLM` or `TwoPhaseCox`).
    estimand : str or Estimand, optional
        The effect to examine. By default it is the model's own estimand, which for most is the ATE. For a regression,
        name one or more coefficients; by default all are examined.
    count : int, default=10
        The number of units to list.

    Returns
    -------
    pandas.DataFrame
        One row for each unit, under the data's index, with the most influential first. The columns are:

        - ``outcome`` and ``q``: the unit's outcome and its sampling probability.
        - For an estimator of effects, its treatment and ``propensity`` score, or its exposure and ``residual``.
        - ``contrast``, with several arms: the pair of arms that the unit moves most.
        - ``coefficient``, for a regression: the one that the unit moves by the most standard errors.
        - ``influence``: about how far that estimate would fall without the unit, like a DFBETA.
        - ``variance_share``: the unit's share of the sum of all squared influences on that estimate.

    Examples
    --------
    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, diagnostics
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> print(diagnostics.influential_units(model, count=3).round(3))
          treated  outcome      q  propensity  influence  variance_share
    864         1      1.0  0.711       0.070      0.006           0.045
    1446        1      1.0  0.266       0.213      0.005           0.029
    854         1      1.0  0.266       0.150      0.005           0.027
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
