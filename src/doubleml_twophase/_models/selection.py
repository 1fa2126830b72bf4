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
from .factors import Shape, flat_step
from .relevance import RANKING_DIGITS, Evidence, Relevances
from .ridge import Ridge
from .step_search import best_step
from .terms import FactorPool, Offer, Terms, distinct_terms, multiply_factors

# The evidence holds near the present fit alone. After a full step a large model finds no evidence for any further term,
# and a small one finds it for all, so the rounds would swing between the two. Half a step lets them settle.
RELAXATION = 0.5
KEPT_SHARE = 0.3  # Of a term's log variance, from round to round. Terms that say the same would otherwise take turns.
LEAST_FREEDOM = 1e-3  # A term that could take fewer degrees of freedom is not worth its time.
FREE_LOGIT_PENALTY = 1e-2  # Of a logit's free coefficients. It keeps the log odds of an empty arm finite.
FREE_LINEAR_PENALTY = 1e-9  # Of a linear model's free coefficients: next to nothing, but it can be divided by.
FIRST_NEWTON_STEPS = 2  # Of a logit, in the first round. Each later round starts close by, and takes one.
_LEAST_INFORMATION = 1e-9  # A term that is constant in its slot keeps this much, so that it can be divided by.


@dataclass(frozen=True)
class Budget:
    """``n_paired`` factors are offered in pairs. ``easing`` multiplies the prior variances of an outcome's terms.

    The counts are limits on the time alone.
    """

    rounds: int
    n_paired: int
    easing: float

    @property
    def n_tripled(self) -> int:
        """So many factors are offered in triples."""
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
    """One response, for which terms are to be chosen."""

    ridge: Ridge  # its fit before any term
    free: Array  # (n_free, n_rows) the rows of its design that are not shrunk
    slots: Array  # (n_slots, n_rows) Each term is offered once for each slot, which multiplies it.

    @cached_property
    def noise_variance(self) -> float:
        """Before any term, on the scale of the index: 1 for a number, and 1 / (p (1 - p)) for log odds."""
        return float(1 / self.ridge.slopes[0])

    @property
    def free_penalty(self) -> Array:
        return np.full(len(self.free), FREE_LOGIT_PENALTY if self.ridge.binary else FREE_LINEAR_PENALTY)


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
    """Each response's terms, penalties and fit, after the budget's rounds.

    ``x`` (n_columns, n_rows) has the encoded columns, and ``owners`` (n_columns,) the covariate of each.
    """
    pool = FactorPool(x, owners)
    n_slots = [len(response.slots) for response in responses]
    relevances = Relevances.neutral(pool.n_covariates, sum(n_slots))
    selections = [_without_terms(response, clusters) for response in responses]
    if not pool.factors:
        return selections
    for round_ in range(budget.rounds):
        if round_ == 0:
            # Steps and products wait until the first round has shown which covariates matter.
            n_paired = 0
            relaxation = 1.0
            newton_steps = FIRST_NEWTON_STEPS
        else:
            place_steps(pool, relevances, selections, budget.n_steps, clusters)
            n_paired = budget.n_paired
            relaxation = RELAXATION
            newton_steps = 1
        offer = Offer(pool, most_promising(pool, relevances)[:n_paired], budget.n_tripled)
        present = [selection.terms.members for selection in selections]
        members, (_, *places) = distinct_terms([offer.members, *present], len(pool.factors))

        contests = [
            Contest(response, Selection(terms, fit.calibrated()), pool, members, present_places, clusters)
            for response, (terms, fit), present_places in zip(responses, selections, places, strict=True)
        ]
        evidence = _stacked([contest.evidence(offer) for contest in contests])
        relevances, variances = relevances.updated(members, pool, evidence, relaxation)
        variances_by_response = np.split(variances, np.cumsum(n_slots)[:-1])
        selections = [
            contest.refitted(variance, budget.n_kept, newton_steps)
            for contest, variance in zip(contests, variances_by_response, strict=True)
        ]
    return selections


def _without_terms(response: Response, clusters: Array | None) -> Selection:
    return Selection(Terms.none(), response.ridge.fitted(response.free, response.free_penalty, clusters=clusters))


def _stacked(by_response: Sequence[Evidence]) -> Evidence:
    """The evidence in the slots of all responses, one below the other."""
    information = np.vstack([evidence.information for evidence in by_response])
    chi_square = np.vstack([evidence.chi_square for evidence in by_response])
    return Evidence(information, chi_square)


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
        design_effect = np.array([_design_effect_of(line(pool.x), fit, clusters) for _, fit in selections])
        step = best_step(pool.x, line, scores / design_effect, curvatures / design_effect)
        pool.set_step(number, flat_step(line) if step is None else step)


def _design_effect_of(column: Array, fit: Ridge, clusters: Array | None) -> Array:
    """Moulton's factor for a term with these values (n_rows,), as (1,)."""
    correlation = intraclass_correlations(column[None], fit.weights, clusters)
    return design_effects(correlation, fit.errors, fit.weights, clusters)


def scores_without(covariate: int, selection: Selection, pool: FactorPool) -> Array:
    """Each row's score (n_rows,), were the covariate's main effects taken out of the fit.

    To first order that is score + curvature * (their part of the index). A main effect is one factor, in slot 0.
    """
    terms, fit = selection
    first_factor = terms.members[:, 0]
    is_single = terms.members[:, 1] == 0
    is_main_effect = (pool.owner[first_factor] == covariate) & is_single & (terms.slot == 0)
    contribution = fit.coef[selection.shrunk][is_main_effect] @ pool.values[first_factor[is_main_effect]]
    return np.asarray(fit.scores + fit.curvature * contribution)


def most_promising(pool: FactorPool, relevances: Relevances) -> Array:
    """The factors' numbers, in falling order of the prior variance that they would give a product.

    That is their mean square times their covariate's relevance, over their order squared. The constant, tails and flat
    steps are left out.
    """
    promise = pool.mean_squares * np.exp(relevances.beyond_a_line[pool.owner]) / pool.order**2
    is_tail = (pool.shape == Shape.CURVE) & (pool.order == 1)
    promise[is_tail] = 0.0
    promise = promise[1:]  # Number 0 is the constant.
    ranked = 1 + np.argsort(-promise.round(RANKING_DIGITS), kind="stable")
    return ranked[: np.count_nonzero(promise)]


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
        """Moulton's factor for each candidate, as (n_slots, n_candidates). All are 1 without clusters."""
        fit = self.present.fit
        of_factors = intraclass_correlations(self.pool.values, fit.weights, self.clusters)
        of_slots = intraclass_correlations(self.response.slots, fit.weights, self.clusters)
        # For factors that are unrelated, a product's correlation is that of its parts multiplied.
        of_terms = np.outer(of_slots, of_factors[self.members].prod(axis=1))
        return design_effects(of_terms, fit.errors, fit.weights, self.clusters)

    def evidence(self, offer: Offer) -> Evidence:
        """What the data say of each candidate, as (n_slots, n_candidates).

        The information and chi-square are divided by how far the score's variance exceeds the information: through
        clusters and, for a term on offer, through the rows on which it is large. The information is also multiplied by
        the noise variance, which puts every response on one scale.
        """
        fit = self.present.fit
        slots = self.response.slots
        information = np.zeros((len(slots), len(self.members)))
        score = np.zeros_like(information)
        excess_noise = self._design_effects.copy()

        offered = slice(len(offer.members))
        information[:, offered], score[:, offered], score_variance = _score_tests(offer, fit, slots)
        # A term that is large where weights or errors are has a noisier score than its information says.
        variance_ratio = score_variance / np.maximum(information[:, offered], _LEAST_INFORMATION)
        excess_noise[:, offered] *= np.maximum(variance_ratio, 1)

        information[self._present_cells], score[self._present_cells] = _evidence_behind(self.present)
        information = np.maximum(information, _LEAST_INFORMATION)
        chi_square = score**2 / information
        return Evidence(information * self.response.noise_variance / excess_noise, chi_square / excess_noise)

    def refitted(self, variance: Array, n_kept: int, steps: int) -> Selection:
        """The fit with the terms that are worth most under these prior variances (n_slots, n_candidates).

        The likelihood counts every row as independent. So a term's penalty is its design effect over its variance.
        """
        response = self.response
        variance = self._damped(variance * response.noise_variance)
        slot, candidate = self._most_worth(variance, n_kept)
        terms = Terms(tuple(self.pool.factors), self.members[candidate], slot)
        design = terms.design(multiply_factors(self.pool.values, terms.members), response.free, response.slots)
        design_effect = self._design_effects[slot, candidate]
        penalty = np.append(response.free_penalty, design_effect / variance[slot, candidate])
        start = replace(self.present.fit, design_effects=np.append(np.ones(len(response.free)), design_effect))
        return Selection(terms, start.fitted(design, penalty, steps, self.clusters))

    def _damped(self, variance: Array) -> Array:
        """The prior variances, with the present terms' drawn toward their last ones by a weighted geometric mean."""
        fit = self.present.fit
        last = (fit.design_effects / fit.penalty)[self.present.shrunk]
        damped = variance.copy()
        damped[self._present_cells] = variance[self._present_cells] ** (1 - KEPT_SHARE) * last**KEPT_SHARE
        return damped

    def _most_worth(self, variance: Array, count: int) -> tuple[Array, Array]:
        """The slots and places of every line, and of the ``count`` others that the prior expects to explain most.

        A term's worth is its prior variance times its mean square, which is taken as the product of its factors' and
        its slot's. Its worth times the total curvature is about the most degrees of freedom that it could take.
        """
        product_mean_squares = self.pool.mean_squares[self.members].prod(axis=1)
        slot_mean_squares = np.mean(self.response.slots**2, axis=1)
        worth = variance * np.outer(slot_mean_squares, product_mean_squares)
        is_line = (self.members[:, 1] == 0) & (self.pool.shape[self.members[:, 0]] == Shape.LINE)
        worth[0, is_line] = np.inf
        worth = worth.ravel()
        chosen = np.argsort(-worth, kind="stable")[: count + is_line.sum()]
        most_freedom = worth[chosen] * self.present.fit.curvature.sum()
        slot, candidate = np.divmod(chosen[most_freedom > LEAST_FREEDOM], len(self.members))
        return slot, candidate


def _score_tests(offer: Offer, fit: Ridge, slots: Array) -> tuple[Array, Array, Array]:
    """For each term x on offer: its information sum c x^2, its score sum s x, and that score's variance sum e^2 x^2.

    c and s are the rows' curvatures and scores, and e their left-out errors times their precisions. The information
    is not net of the present terms, so a term that repeats them has little chance. Each is (n_slots, n_offered).
    """
    squared_errors = (fit.precision * fit.errors) ** 2
    # One call gives both sums of squares, so that the factors are squared only once.
    weights = np.vstack([fit.curvature * slots**2, squared_errors * slots**2])
    information, score_variance = np.split(offer.sums(weights, power=2), 2)
    score = offer.sums(fit.scores * slots, power=1)
    return information, score, score_variance


def _evidence_behind(selection: Selection) -> tuple[Array, Array]:
    """The information 1 / V - P and the score coef / V of each term that is in the fit, as (n_terms,).

    V is its posterior variance and P its penalty. So these are what the data say of it, given the other terms.
    """
    fit = selection.fit
    posterior_variance = fit.variances[selection.shrunk]
    information = 1 / posterior_variance - fit.penalty[selection.shrunk]
    score = fit.coef[selection.shrunk] / posterior_variance
    return information, score
