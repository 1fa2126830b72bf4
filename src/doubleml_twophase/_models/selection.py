"""How the built-in model chooses its terms and their penalties.

Each round offers terms, weighs the evidence for each given the present fit, learns the prior variances from that
evidence, and refits with the terms that are worth most. Variances are in units of each response's noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common import Array
from .clustering import design_effects, intraclass_correlations
from .factors import Shape, best_step, flat_step
from .relevance import Evidence, Relevances
from .ridge import Ridge
from .terms import FactorPool, Offer, Terms, distinct_terms, multiply_factors

# The evidence holds near the present fit alone. After a full step a large model finds no evidence for any further term,
# and a small one finds it for all, so the rounds would swing between the two. Half a step lets them settle.
RELAXATION = 0.5
KEPT_SHARE = 0.3  # Of a term's log variance, from round to round. Terms that say the same would otherwise take turns.
LEAST_FREEDOM = 1e-3  # A term that could take fewer degrees of freedom is not worth its time.
FREE_PENALTY = {True: 1e-2, False: 1e-9}  # By whether it is a logit. It keeps the log odds of an empty arm finite.
FIRST_NEWTON_STEPS = 2  # Of a logit, in the first round. Each later round starts close by, and takes one.
_LEAST_INFORMATION = 1e-9  # Of a term that is constant in its slot.


@dataclass(frozen=True)
class Budget:
    """``n_paired`` factors are offered in pairs. ``easing`` multiplies the prior variances of an outcome's terms.

    The counts are limits on the time alone. They give about as many triples as pairs.
    """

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
THOROUGH = Budget(rounds=7, n_paired=66, easing=3.0)  # For the treatment and the outcome.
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
        """Before any term, on the scale of the index: 1 for a number, and 1 / (p (1 - p)) for log odds."""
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


def learn_terms(
    x: Array, owners: Array, responses: Sequence[Response], budget: Budget, clusters: Array | None = None
) -> list[Selection]:
    """``x`` (n_columns, n_rows) has the encoded columns, and ``owners`` the covariate that each belongs to."""
    pool = FactorPool(x, owners)
    n_slots = [len(response.slots) for response in responses]
    relevances = Relevances.neutral(pool.n_covariates, sum(n_slots))
    selections = [_without_terms(response, clusters) for response in responses]
    for round_ in range(budget.rounds if pool.factors else 0):
        # Steps and products wait until the first round has shown which covariates matter.
        is_first = round_ == 0
        if not is_first:
            place_steps(pool, relevances, selections, budget.n_steps, clusters)
        paired = most_promising(pool, relevances)[: 0 if is_first else budget.n_paired]
        offer = Offer(pool, paired, budget.n_tripled)
        present = [selection.terms.members for selection in selections]
        members, (_, *places) = distinct_terms([offer.members, *present], len(pool.factors))

        contests = [
            Contest(response, Selection(terms, fit.calibrated()), pool, members, present_places, clusters)
            for response, (terms, fit), present_places in zip(responses, selections, places, strict=True)
        ]
        evidence = Evidence(*np.concatenate([contest.evidence(offer) for contest in contests], axis=1))
        relevances, variances = relevances.updated(members, pool, evidence, 1.0 if is_first else RELAXATION)
        by_response = zip(contests, np.split(variances, np.cumsum(n_slots)[:-1]), strict=True)
        steps = FIRST_NEWTON_STEPS if is_first else 1
        selections = [contest.refitted(variance, budget.n_kept, steps) for contest, variance in by_response]
    return selections


def _without_terms(response: Response, clusters: Array | None) -> Selection:
    return Selection(Terms.none(), response.ridge.fitted(response.free, response.free_penalty, clusters=clusters))


def place_steps(
    pool: FactorPool, relevances: Relevances, selections: Sequence[Selection], count: int, clusters: Array | None
) -> None:
    """Look for a step in each of the ``count`` most relevant columns, and put it in the pool."""
    steps = np.flatnonzero(pool.shape == Shape.STEP)
    most_relevant = np.argsort(-relevances.beyond_a_line[pool.owner[steps]], kind="stable")
    curvatures = np.array([fit.curvature for _, fit in selections])
    for number in steps[most_relevant[:count]]:
        line = pool.line_of_step[number]
        scores = np.array([scores_without(line.owner, selection, pool) for selection in selections])
        effects = np.array([_design_effect_of(line(pool.x), fit, clusters) for _, fit in selections])
        pool.set_step(number, best_step(pool.x, line, scores / effects, curvatures / effects) or flat_step(line))


def _design_effect_of(column: Array, fit: Ridge, clusters: Array | None) -> Array:
    return design_effects(
        intraclass_correlations(column[None], fit.weights, clusters), fit.errors, fit.weights, clusters
    )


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
    promise = ~is_tail * pool.mean_squares * np.exp(relevances.beyond_a_line[pool.owner]) / pool.order**2
    ranked = 1 + np.argsort(-promise[1:].round(8), kind="stable")
    return ranked[: np.count_nonzero(promise[1:])]


@dataclass(frozen=True)
class Contest:
    """One round for one response, between its ``present`` terms and those on offer.

    ``members`` (n_candidates, 3) lists all of them, the offered ones first. The present ones stand at ``places``.
    """

    response: Response
    present: Selection
    pool: FactorPool
    members: Array
    places: Array
    clusters: Array | None

    @property
    def _present_cells(self) -> tuple[Array, Array]:
        """Where the present terms stand in an array of (n_slots, n_candidates)."""
        return self.present.terms.slot, self.places

    @cached_property
    def _design_effects(self) -> Array:
        """(n_slots, n_candidates). All are 1 without clusters."""
        fit = self.present.fit
        of_factors = intraclass_correlations(self.pool.values, fit.weights, self.clusters)
        of_slots = intraclass_correlations(self.response.slots, fit.weights, self.clusters)
        # For factors that are unrelated, a product's correlation is that of its parts multiplied.
        of_terms = np.outer(of_slots, of_factors[self.members].prod(axis=1))
        return design_effects(of_terms, fit.errors, fit.weights, self.clusters)

    def evidence(self, offer: Offer) -> Evidence:
        """A new term x has the information sum c x^2 and the score sum s x, from the rows' curvatures and scores.

        A present one, with the posterior variance V and the penalty P, has 1 / V - P and coef / V. A new term's
        information is not net of the present terms, so one that repeats them has little chance.
        The information and chi-square are then divided by how far the score's variance exceeds the information.
        """
        fit, shrunk, slots = self.present.fit, self.present.shrunk, self.response.slots
        information, score = np.zeros((2, len(slots), len(self.members)))
        new = slice(len(offer.members))
        squared_errors = (fit.precision * fit.errors) ** 2
        weights = np.vstack([fit.curvature * slots**2, squared_errors * slots**2])
        information[:, new], score_variance = np.split(offer.sums(weights, power=2), 2)
        score[:, new] = offer.sums(fit.scores * slots, power=1)
        # A term that is large where weights or errors are has a noisier score than its information says.
        excess_noise = self._design_effects.copy()
        excess_noise[:, new] *= np.maximum(score_variance / np.maximum(information[:, new], _LEAST_INFORMATION), 1)

        posterior_variance = fit.variances[shrunk]
        information[self._present_cells] = 1 / posterior_variance - fit.penalty[shrunk]
        score[self._present_cells] = fit.coef[shrunk] / posterior_variance
        information = np.maximum(information, _LEAST_INFORMATION)
        chi_square = score**2 / information
        return Evidence(information * self.response.noise_variance / excess_noise, chi_square / excess_noise)

    def refitted(self, variance: Array, n_kept: int, steps: int) -> Selection:
        """With the terms that are worth most under these prior variances (n_slots, n_candidates).

        The likelihood counts every row as independent. So a term's penalty is its design effect over its variance.
        """
        response = self.response
        variance = self._damped(variance * response.noise_variance)
        chosen = slot, candidate = self._most_worth(variance, n_kept)
        terms = Terms(tuple(self.pool.factors), self.members[candidate], slot)
        design = terms.design(multiply_factors(self.pool.values, terms.members), response.free, response.slots)
        penalty = np.append(response.free_penalty, self._design_effects[chosen] / variance[chosen])
        effects = np.append(np.ones(len(response.free)), self._design_effects[chosen])
        start = replace(self.present.fit, design_effects=effects)
        return Selection(terms, start.fitted(design, penalty, steps, self.clusters))

    def _damped(self, variance: Array) -> Array:
        """With the present terms' variances drawn toward their last ones."""
        fit = self.present.fit
        last = (fit.design_effects / fit.penalty)[self.present.shrunk]
        damped = variance.copy()
        damped[self._present_cells] = variance[self._present_cells] ** (1 - KEPT_SHARE) * last**KEPT_SHARE
        return damped

    def _most_worth(self, variance: Array, count: int) -> tuple[Array, Array]:
        """The slots and places of every line, and of the ``count`` others that the prior expects to explain most."""
        of_products = self.pool.mean_squares[self.members].prod(axis=1)
        worth = variance * np.outer(np.mean(self.response.slots**2, axis=1), of_products)
        is_line = (self.members[:, 1] == 0) & (self.pool.shape[self.members[:, 0]] == Shape.LINE)
        worth[0, is_line] = np.inf
        chosen = np.argsort(-worth.ravel(), kind="stable")[: count + is_line.sum()]
        most_freedom = worth.ravel()[chosen] * self.present.fit.curvature.sum()
        slot, candidate = np.divmod(chosen[most_freedom > LEAST_FREEDOM], len(self.members))
        return slot, candidate
