"""Whether the treatment looks as if it had been assigned with its declared chances."""

from itertools import product

import numpy as np

from .._common import Array, quantile
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn

_FALSE_ALARM_RATE = 0.002


def check_randomisation(sample: TwoPhaseSample) -> None:
    """Under the declared chances, 1{A = k} - pi_k has mean zero, whatever pi_k and the covariates are."""
    assert sample.propensity is not None
    design, pi, treatment = sample.design, sample.propensity, sample.treatment
    sampled = sample.rows, sample.in_arm, 1 / design.q
    everyone = sampled
    if treatment is not None and not np.isnan(pi).any():
        everyone = np.arange(sample.n), treatment == np.arange(sample.n_arms)[:, None], np.ones(sample.n)
    matrix, names = sample.covariates.encoded
    tests = [("in all", everyone, None), ("where its declared chance is high or low", everyone, pi[-1, everyone[0]])]
    tests += [
        (f"by the covariate {name.partition('=')[0]!r}", sampled, x) for name, x in zip(names, matrix.T, strict=True)
    ]
    arms = range(int(sample.n_arms == 2), sample.n_arms)
    bound = quantile(1 - _FALSE_ALARM_RATE / 2 / len(tests) / len(arms), design.dof)
    for (where, (rows, in_arm, inverse_q), column), arm in product(tests, arms):
        weight, chance = design.survey_weight(rows) * inverse_q, pi[arm, rows]
        loading = np.ones(len(rows)) if column is None else _centred(column, weight)
        total = weight * loading @ (in_arm[arm] - chance)
        # The larger of two variances, so that neither a rare column nor randomised clusters raise a false alarm.
        scores = np.zeros((1, sample.n))
        scores[0, rows] = inverse_q * loading * (in_arm[arm] - chance)
        variance = (weight * loading) ** 2 @ (chance * (1 - chance))
        if design.clusters is not None or not design.is_census:
            variance = max(variance, sample.n**2 * design.covariance(scores - total / sample.n)[0, 0])
        if abs(total) > bound * np.sqrt(variance) > 0:
            seen, declared = np.average([in_arm[arm], chance], axis=1, weights=weight)
            warn(
                f"The treatment {sample.treatment_name!r} departs from its declared chances {where}, by more than "
                f"chance explains ({seen:.1%} are {sample.arm_names[arm]}, for {declared:.1%} declared). The estimate "
                "trusts those chances, so it may be biased. Check that they are the chances of the treated level, that "
                "the treatment is the assigned one, and that no units were lost; or leave propensity out.",
                SamplingWarning,
                safe=True,
            )
            return


def _centred(column: Array, weight: Array) -> Array:
    known = ~np.isnan(column)
    if not known.any() or np.ptp(column[known]) < 1e-12 * np.abs(column[known]).max():
        return np.zeros(len(column))
    return np.where(known, column - np.average(column[known], weights=weight[known]), 0)
