"""The arms' means of a censored outcome at any times up to the horizon, from the hazards that were fitted once.

The outcome at time t is 1{event by t}. With ``time_lost`` it is (1 - T / t) times that: the share of t that is lost.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._censoring.hazards import Hazards
from .._common import Array, block_diagonal
from .._crossfit.held_out import HeldOut
from .._sample.regression import OUTCOME, TREATMENT
from .._sample.sample import TwoPhaseSample
from .._scores.enrichment import Predictions
from .._scores.fit import Fit
from .._scores.infer import Solution, pooled
from .._scores.inference import Estimates
from .._scores.learned import LearnedEnrichment
from .._scores.score import Score
from .._targets.estimands import Estimand
from .arms import difference_names


def arms_and_differences(fit: Fit) -> tuple[list[str], Array]:
    """The curves to report, first each arm's and then the differences: their names and weights (n_curves, n_arms)."""
    sample = fit.sample
    arms = np.eye(sample.n_arms)[list(sample.arm_order)]
    differences = fit.target.contrasts(sample.n_arms)
    return [*sample.listed_arms, *difference_names(sample)], np.vstack([arms, differences])


def arm_means_at(
    fit: Fit, estimands: Sequence[Estimand], times: Sequence[float], time_lost: bool
) -> tuple[Estimates, Array]:
    """The means by time, then estimand, then arm; and Satterthwaite's degrees of freedom (n_curves, n_times).

    Those are for the variances of the first estimand's `arms_and_differences`, and are averaged over repetitions.
    """
    sample = fit.sample
    _, curve_weights = arms_and_differences(fit)
    first_estimand_arms = np.eye(sample.n_arms, len(estimands) * sample.n_arms)
    to_curves = block_diagonal(curve_weights @ first_estimand_arms, len(times))
    solutions = []
    dofs = []
    for score, hazards in zip(fit.scores, fit.hazards, strict=True):
        by_time = [_solve(_score_at(sample, score, hazards, time, time_lost), estimands) for time in times]
        means, influence, bias = map(np.concatenate, zip(*by_time, strict=True))
        independent_terms = sample.design.independent_parts(influence, score.enrichment)
        solutions.append(Solution(means, independent_terms.spread, bias=bias))
        dof = independent_terms.combined(to_curves).dof()
        dofs.append(dof.reshape(len(times), -1))
    return pooled(solutions, sample.design.dof), np.mean(dofs, axis=0).T


def _solve(score: Score, estimands: Sequence[Estimand]) -> tuple[Array, Array, Array]:
    """The arms' means (n_means,), their influence (n_means, n_entries), and the bias to allow for (n_means,)."""
    means, influence, scale = score.solved_and_widened(estimands)
    return means, influence, score.bias(estimands, means, scale)


def _score_at(sample: TwoPhaseSample, score: Score, hazards: Hazards, time: float, time_lost: bool) -> Score:
    """One repetition's estimating equations, with the outcome at ``time`` in place of the risk by the horizon."""
    assert sample.follow_up is not None
    if time == sample.follow_up.horizon and not time_lost:
        return score
    y, mu = hazards.outcomes(sample.follow_up, sample.arm, time, time_lost)

    # Of a working model's sandwich, only the propensity's part holds for another outcome.
    linearised = {name: models for name, models in score.linearised.items() if name == TREATMENT}
    outcome_model = score.linearised.get(OUTCOME)
    if isinstance(outcome_model, HeldOut):  # The built-in model, which is refitted to the new outcome.
        refitted = outcome_model.for_outcome(y)
        linearised[OUTCOME] = refitted
        mu = refitted.predictions()

    enrichment = score.enrichment
    outside = None
    if isinstance(enrichment, LearnedEnrichment):
        # The imputation is not fitted again. The horizon's predictions are scaled to the mean of the new ones.
        scale = np.sum(mu @ sample.weight) / np.sum(score.units.mu @ sample.weight)
        enrichment = enrichment.for_outcome(hazards.phase1_outcome(sample, time, time_lost), float(scale))
        outside = [units.with_outcome(y, scale * units.mu) for units in score.predictions.outside or ()]

    predictions = Predictions(score.units.with_outcome(y, mu), outside=outside)
    return replace(score, predictions=predictions, enrichment=enrichment, linearised=linearised)
