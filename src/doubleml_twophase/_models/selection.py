"""How the built-in model chooses its terms and their penalties.

Each round offers terms, weighs the evidence for each given the present fit, learns the prior variances from that
evidence, and refits with the terms that are worth most. Variances are in units of each response's noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common import Array
from .factors import Shape, best_step, flat_step
from .relevance import Evidence, Relevances
from .ridge import Ridge
from .terms import FactorPool, Offer, Terms, distinct_terms, multiply_factors

KEPT_SHARE = 0.3  # Of a term's log variance, from round to round. Terms that say the same would otherwise take turns.
LEAST_FREEDOM = 1e-3  # A term that could take fewer degrees of freedom is not worth its time.
FREE_PENALTY = {True: 1e-2, False: 1e-9}  # By whether it is a logit. It keeps the log odds of an empty arm finite.
_LEAST_INFORMATION = 1e-9  # Of a term that is constant in its slot.


@dataclass(frozen=True)
class Budget:
    """``n_paired`` factors are offered in pairs. ``easing`` multiplies the prior variances of an outcome's terms."""

    rounds: int
    n_paired: int
    easing: float

    @property
    def n_tripled(self) -> int:
        return self.n_paired // 3

    @property
    def n_steps(self) -> int:
        """So many columns may get a step in one round."""
        return self.n_paired // 6

    @property
    def n_kept(self) -> int:
        """So many terms are kept beyond the lines."""
        return 3 * self.n_paired


# Biases add up over the terms in full and errors only in squares, so an effect is best served by less shrinkage.
# The treatment's model is not eased, as its noise is inverted.
THOROUGH = Budget(rounds=7, n_paired=66, easing=5.0)  # For the treatment and the outcome.
QUICK = Budget(rounds=4, n_paired=33, easing=1.0)  # For the models that only serve them, such as imputations.
ROUGH = Budget(rounds=2, n_paired=15, easing=1.0)  # For a baseline.


@dataclass(frozen=True)
class Response:
    """``ridge`` has no terms yet. The ``free`` rows (n_free, n_rows) are not shrunk.

    Each term is offered once for each of the ``slots`` (n_slots, n_rows), which multiplies it.
    """

    ridge: Ridge
    free: Array
    slots: Array

    @cached_property
    def noise_variance(self) -> float:
        """On the scale of the index: 1 for a standardised number, and 1 / (p (1 - p)) for log odds."""
        return float(1 / self.ridge.slopes[0])

    @property
    def free_penalty(self) -> Array:
        return np.full(len(self.free), FREE_PENALTY[self.ridge.binary])


class Selection(NamedTuple):
    """One response's terms, and their fit. Its coefficients are those of the free rows, then of the terms."""

    terms: Terms
    fit: Ridge

    @property
    def shrunk(self) -> slice:
        """The terms' places among the coefficients."""
        return slice(len(self.fit.coef) - len(self.terms.slot), None)


def learn_terms(x: Array, owners: Array, responses: Sequence[Response], budget: Budget) -> list[Selection]:
    """``x`` (n_columns, n_rows) has the encoded columns, and ``owners`` the covariate that each belongs to."""
    pool = FactorPool(x, owners)
    n_slots = [len(response.slots) for response in responses]
    relevances = Relevances.neutral(pool.n_covariates, sum(n_slots))
    selections = [_without_terms(response) for response in responses]
    for round_ in range(budget.rounds if pool.factors else 0):
        # Steps and products wait until the first round has shown which covariates matter.
        is_first = round_ == 0
        if not is_first:
            place_steps(pool, relevances, selections, budget.n_steps)
        paired = most_promising(pool, relevances)[: 0 if is_first else budget.n_paired]
        offer = Offer(pool, paired, budget.n_tripled)
        present = [selection.terms.members for selection in selections]
        members, (_, *places) = distinct_terms([offer.members, *present], len(pool.factors))

        selections = [Selection(terms, fit.calibrated()) for terms, fit in selections]
        by_response = list(zip(responses, selections, places, strict=True))
        evidence = [weigh_evidence(*parts, offer, len(members)) for parts in by_response]
        relevances, variances = relevances.updated(members, pool, Evidence(*np.concatenate(evidence, axis=1)))

        selections = []
        variances_by_response = np.split(variances, np.cumsum(n_slots)[:-1])
        for (response, selection, place), variance in zip(by_response, variances_by_response, strict=True):
            variance = damped(variance * response.noise_variance, selection, place)
            slot, term = most_worth(variance, members, pool, response, selection.fit, budget.n_kept)
            terms = Terms(tuple(pool.factors), members[term], slot)
            design = terms.design(multiply_factors(pool.values, terms.members), response.free, response.slots)
            penalty = np.append(response.free_penalty, 1 / variance[slot, term])
            selections.append(Selection(terms, selection.fit.fitted(design, penalty, steps=2 if is_first else 1)))
    return selections


def _without_terms(response: Response) -> Selection:
    return Selection(Terms.none(), response.ridge.fitted(response.free, response.free_penalty))


def place_steps(pool: FactorPool, relevances: Relevances, selections: Sequence[Selection], count: int) -> None:
    """Look for a step in each of the ``count`` most relevant columns, and put it in the pool."""
    steps = np.flatnonzero(pool.shape == Shape.STEP)
    most_relevant = np.argsort(-relevances.beyond_a_line[pool.owner[steps]], kind="stable")
    curvatures = np.array([selection.fit.curvature for selection in selections])
    for number in steps[most_relevant[:count]]:
        line = pool.line_of_step[number]
        scores = np.array([scores_without(line.owner, selection, pool) for selection in selections])
        pool.set_step(number, best_step(pool.x, line, scores, curvatures) or flat_step(line))


def scores_without(covariate: int, selection: Selection, pool: FactorPool) -> Array:
    """Each row's score, were the terms of this covariate alone taken out of the fit."""
    terms, fit = selection
    first, second = terms.members.T[:2]
    is_alone = (pool.owner[first] == covariate) & (second == 0) & (terms.slot == 0)
    contribution = fit.coef[selection.shrunk][is_alone] @ pool.values[first[is_alone]]
    return np.asarray(fit.scores + fit.curvature * contribution)


def most_promising(pool: FactorPool, relevances: Relevances) -> Array:
    """The factors' numbers, by the prior variance that they would give a product. Tails and flat steps are left out."""
    is_tail = (pool.shape == Shape.CURVE) & (pool.order == 1)
    promise = ~is_tail * pool.mean_squares() * np.exp(relevances.beyond_a_line[pool.owner]) / pool.order**2
    ranked = 1 + np.argsort(-promise[1:].round(8), kind="stable")
    return ranked[: np.count_nonzero(promise[1:])]


def weigh_evidence(response: Response, selection: Selection, places: Array, offer: Offer, n_terms: int) -> Evidence:
    """For one response's slots. The offered terms come first, and its present terms stand at ``places``.

    A new term x has the information sum c x^2 and the score sum s x, with c and s the rows' curvatures and scores. A
    present one, with the posterior variance V and the penalty P, has 1 / V - P and coef / V.
    """
    terms, fit = selection
    information, score = np.zeros((2, len(response.slots), n_terms))
    new = slice(len(offer.members))
    squared_errors = (fit.precision * fit.errors) ** 2
    weights = np.vstack([fit.curvature * response.slots**2, squared_errors * response.slots**2])
    information[:, new], score_variance = np.split(offer.sums(weights, power=2), 2)
    score[:, new] = offer.sums(fit.scores * response.slots, power=1)
    # A term that is large where weights or errors are has a noisier score than its information says.
    excess_noise = np.ones(score.shape)
    excess_noise[:, new] = np.maximum(score_variance / np.maximum(information[:, new], 1e-12), 1)

    posterior_variance = fit.variances[selection.shrunk]
    information[terms.slot, places] = 1 / posterior_variance - fit.penalty[selection.shrunk]
    score[terms.slot, places] = fit.coef[selection.shrunk] / posterior_variance
    information = np.maximum(information, _LEAST_INFORMATION)
    unit = response.noise_variance
    return Evidence(information * unit / excess_noise, score * np.sqrt(unit) / excess_noise)


def damped(variance: Array, selection: Selection, places: Array) -> Array:
    """The new prior variances (n_slots, n_terms), with those of the present terms drawn toward their last ones."""
    present = selection.terms.slot, places
    before = 1 / selection.fit.penalty[selection.shrunk]
    variance = variance.copy()
    variance[present] = variance[present] ** (1 - KEPT_SHARE) * before**KEPT_SHARE
    return variance


def most_worth(
    variance: Array, members: Array, pool: FactorPool, response: Response, fit: Ridge, count: int
) -> tuple[Array, Array]:
    """The slots and terms of every line, and of the ``count`` others that the prior expects to explain most."""
    mean_square = pool.mean_squares()[members].prod(axis=1) * np.mean(response.slots**2, axis=1, keepdims=True)
    worth = variance * mean_square
    is_line = (members[:, 1] == 0) & (pool.shape[members[:, 0]] == Shape.LINE)
    worth[0, is_line] = np.inf
    chosen = np.argsort(-worth.ravel(), kind="stable")[: count + is_line.sum()]
    most_freedom = worth.ravel()[chosen] * fit.curvature.sum()
    slot, term = np.divmod(chosen[most_freedom > LEAST_FREEDOM], len(members))
    return slot, term
