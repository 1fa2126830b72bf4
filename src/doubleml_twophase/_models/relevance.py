"""The prior variance of every term of the built-in model, learnt from several responses together.

A term is a product of up to three factors. Its log variance is the sum of an amplitude for its kind and response, and
of its covariates' relevances, which all responses share. So what predicts the treatment is shrunk less in the outcome.
The relevances and amplitudes maximise the marginal likelihood, with each term's evidence taken given the other terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array

from .._common import Array, chunks
from .factors import Factor, Shape, best_step, evaluate, lines_and_curves
from .ridge import Ridge

# Before the data speak, each kind of term explains this share of the noise's variance.
_SHARE = 0.03
# The prior SD of a log relevance or amplitude: a factor of 20 either way is two of these.
_SPREAD = 1.5
# A few terms stand out from their kind by these factors, with Pareto chances. Finer ones would select noise.
_STANDING = 30.0 ** np.arange(3)
_N_KINDS = len(Shape) + 2


@dataclass(frozen=True)
class Budget:
    """Each round learns the relevances anew, offers products, and refits.

    ``leading`` factors are offered in pairs. The first third of those also come in triples, and half as many
    covariates may get a step. Three times as many terms are kept, beyond the lines. ``easing`` multiplies the prior
    variances of an outcome's terms.
    """

    rounds: int
    leading: int
    easing: float


# For the treatment and the outcome; for the models that only serve them, such as imputations; and for a baseline.
# Biases add up over the terms in full and errors only in squares, so an effect is best served by less shrinkage.
# The treatment's model is left alone, as its noise is inverted.
THOROUGH, QUICK, ROUGH = Budget(7, 66, 5.0), Budget(4, 33, 1.0), Budget(2, 15, 1.0)


@dataclass(frozen=True)
class Response:
    """``free`` rows are not shrunk. Each term is offered once for each row of ``slots``, which multiplies it."""

    ridge: Ridge
    free: Array
    slots: Array


@dataclass(frozen=True)
class Terms:
    """``members`` (terms x 3) point into ``factors`` from 1, and 0 stands for none."""

    factors: Sequence[Factor]
    members: Array
    slot: Array

    def products(self, x: Array) -> Array:
        used = np.union1d(0, self.members)
        values = evaluate([self.factors[j - 1] for j in used[1:]], x)
        return _products(values, np.searchsorted(used, self.members))

    def uses_only(self, columns: Array) -> Array:
        """For each term, whether all its factors are of the encoded columns that are marked."""
        is_allowed = np.array([True, *(columns[factor.column] for factor in self.factors)])
        return np.asarray(is_allowed[self.members].all(axis=1))

    def design(self, products: Array, free: Array, slots: Array) -> Array:
        design = np.vstack([free, products])
        design[len(free) :][self.slot > 0] *= slots[self.slot[self.slot > 0]]
        return design


def _products(values: Array, members: Array) -> Array:
    """``values`` begins with a row of ones."""
    products = values[members[:, 0]]
    for own in members.T[1:]:
        products[own > 0] *= values[own[own > 0]]
    return np.asarray(products)


def learn_terms(x: Array, owners: Array, responses: Sequence[Response], budget: Budget) -> list[tuple[Terms, Ridge]]:
    """For each response, its terms and their fit."""
    learner = _Learner(x, owners, responses, budget.leading)
    for round_ in range(budget.rounds if learner.factors else 0):
        if round_:
            learner.place_steps()
        learner.refit(with_products=round_ > 0)
    return learner.fits


class _Learner:
    """``logs`` holds each covariate's relevance, its further one beyond a line, and each slot's amplitudes."""

    def __init__(self, x: Array, owners: Array, responses: Sequence[Response], leading: int) -> None:
        self.leading = leading
        self.x, self.responses, self.factors = x, responses, lines_and_curves(x, owners)
        curved = {one.column for one in self.factors if one.order > 1}
        self.lines = [one for one in self.factors if one.shape == Shape.LINE and one.column in curved]
        self.factors += [Factor(one.column, one.owner, Shape.STEP, 1, np.zeros(1), np.zeros(1)) for one in self.lines]
        self.values = evaluate(self.factors, x)
        described = [(-1, 0, 1), *((one.owner, one.shape, one.order) for one in self.factors)]
        self.owner, self.shape, self.order = np.array(described).T
        self.count, self.n_slots = int(owners.max(initial=0)) + 1, sum(len(one.slots) for one in responses)
        self.logs = np.zeros(2 * self.count + self.n_slots * _N_KINDS)
        self.units = [1 / one.ridge.slopes[0] for one in responses]
        none = Terms((), np.empty((0, 3), dtype=np.intp), np.empty(0, dtype=np.intp))
        self.fits = [(none, one.ridge.fitted(one.free, _free_penalty(one))) for one in responses]

    @property
    def relevance(self) -> Array:
        """Of each factor's covariate, beyond a line. Rounded, so that the last digit decides no tie."""
        return np.asarray(self.logs[: 2 * self.count].reshape(2, -1).sum(axis=0)[self.owner].round(8))

    def place_steps(self) -> None:
        steps = np.flatnonzero(self.shape == Shape.STEP)
        curvatures = np.array([fit.precision * fit.slopes for _, fit in self.fits])
        for place in np.argsort(-self.relevance[steps], kind="stable")[: self.leading // 6]:
            j, scores = steps[place], np.array([fit.precision * fit.residuals for _, fit in self.fits])
            for score, curvature, (terms, fit) in zip(scores, curvatures, self.fits, strict=True):
                first = terms.members[:, 0]
                own = (self.owner[first] == self.owner[j]) & (terms.members[:, 1] == 0) & (terms.slot == 0)
                score += curvature * (fit.coef[len(fit.coef) - len(own) :][own] @ self.values[first[own]])
            step = best_step(self.x, self.lines[place], scores, curvatures)
            self.factors[j - 1] = step or Factor(self.lines[place].column, 0, Shape.STEP, 1, np.zeros(1), np.zeros(1))
            self.values[j] = self.factors[j - 1](self.x)

    def refit(self, with_products: bool) -> None:
        sizes = np.einsum("ij,ij->i", self.values, self.values) / self.values.shape[1]
        promise = np.where(self.order > 1, self.order**-2.0, self.shape != Shape.CURVE) * sizes * np.exp(self.relevance)
        leading = 1 + np.argsort(-promise[1:].round(8), kind="stable")[: np.count_nonzero(promise[1:]) * with_products]
        members, places, sums = self._candidates(leading)
        self.fits = [(terms, fit.calibrated()) for terms, fit in self.fits]
        evidence = [self._evidence(k, places[k], sums, len(members)) for k in range(len(self.fits))]
        information, scores, before = (np.concatenate(own) for own in zip(*evidence, strict=True))
        variances = self._variances(members, information, scores)
        # Terms that say the same would otherwise take turns.
        variances = np.where(before > 0, variances**0.7 * before**0.3, variances)
        is_line = (members[:, 1] == 0) & (self.shape[members[:, 0]] == Shape.LINE)
        ends, size = np.cumsum([len(one.slots) for one in self.responses])[:-1], sizes[members].prod(axis=1)
        for k, (one, own) in enumerate(zip(self.responses, np.split(variances, ends), strict=True)):
            worth = own * size * np.mean(one.slots**2, axis=1, keepdims=True)
            worth[0, is_line] = np.inf
            chosen = np.argsort(-worth.ravel(), kind="stable")[: 3 * self.leading + is_line.sum()]
            # A term that could take no thousandth of a degree of freedom is not worth its time.
            fit = self.fits[k][1]
            chosen = chosen[worth.ravel()[chosen] * self.units[k] * (fit.precision @ fit.slopes) > 1e-3]
            slot, term = np.divmod(chosen, len(members))
            terms = Terms(tuple(self.factors), members[term], slot)
            design = terms.design(_products(self.values, terms.members), one.free, one.slots)
            penalty = np.append(_free_penalty(one), 1 / (self.units[k] * own.ravel()[chosen]))
            self.fits[k] = terms, fit.fitted(design, penalty, steps=1 if with_products else 2)

    def _candidates(self, leading: Array) -> "tuple[Array, list[Array], _Sums]":
        """Their members; where each response's present terms are among them; and what sums over the new ones."""
        sums = _Sums(self.values, self.owner, leading[: self.leading], self.leading // 3)
        members = np.concatenate([sums.members, *(terms.members for terms, _ in self.fits)])
        _, first, places = np.unique(members @ len(self.values) ** np.arange(3), return_index=True, return_inverse=True)
        ends = np.cumsum([len(sums.members), *(len(terms.slot) for terms, _ in self.fits)])
        places = np.argsort(np.argsort(first))[places]
        return members[np.sort(first)], np.split(places, ends)[1:-1], sums

    def _evidence(self, k: int, places: Array, sums: "_Sums", count: int) -> Array:
        """Each candidate's information and score given the other terms, and its present variance, by slot."""
        response, (terms, fit), unit = self.responses[k], self.fits[k], self.units[k]
        found = np.zeros((3, len(response.slots), count))
        excess, new = np.ones(found.shape[1:]), slice(len(sums.members))
        curvatures, noises = fit.precision * fit.slopes, (fit.precision * fit.errors) ** 2
        squared = sums(np.vstack([curvatures * response.slots**2, noises * response.slots**2]), squared=True)
        found[0, :, new], noise = np.split(squared, 2)
        found[1, :, new] = sums(fit.precision * fit.residuals * response.slots, squared=False)
        # A term that is large where weights or errors are has a noisier score than its information says.
        excess[:, new] = np.maximum(noise / np.maximum(found[0, :, new], 1e-12), 1)
        variance, penalty, coef = (own[len(response.free) :] for own in (fit.variances, fit.penalty, fit.coef))
        found[:, terms.slot, places] = 1 / variance - penalty, coef / variance, 1 / penalty
        found[0] = np.maximum(found[0], 1e-9)
        found[:2] /= excess
        return np.asarray(found * np.array([unit, np.sqrt(unit), 1 / unit])[:, None, None])

    def _variances(self, members: Array, information: Array, scores: Array) -> Array:
        """By slot and term, the Gaussian variance that shrinks as much as the posterior over `_STANDING` does."""
        count, degree = self.count, np.count_nonzero(members, axis=1)
        kind = np.where(degree == 1, self.shape[members[:, 0]], len(Shape) - 2 + degree)
        possible = np.array([count] * len(Shape) + [max(comb(count, 2), 1), max(comb(count, 3), 1)])
        centre = np.log(_SHARE / possible[kind]) - 2 * np.log(self.order[members]).sum(axis=1)
        term, place = np.nonzero(members)
        owner, is_bent = self.owner[members[term, place]], kind[term] != Shape.LINE
        cells = np.append(term, term[is_bent]), np.append(owner, count + owner[is_bent])
        loadings = csr_array((np.ones(len(cells[0])), cells), (len(members), 2 * count))
        standing, chi_square, transposed = _STANDING[:, None, None], scores**2 / information, loadings.T

        def posterior(logs: Array) -> tuple[Array, Array, Array, float]:
            amplitudes = logs[2 * count :].reshape(-1, _N_KINDS)[:, kind]
            variances = standing * np.exp(np.minimum(centre + loadings @ logs[: 2 * count] + amplitudes, 15))
            shrunk = 1 / (1 + variances * information)
            fits = ((1 - shrunk) * chi_square + np.log(shrunk)).sum(axis=1, keepdims=True) / 2 - 1.5 * np.log(standing)
            chances = np.exp(fits - (best := fits.max(axis=0)))
            return variances, shrunk, chances / chances.sum(axis=0), float(np.sum(best + np.log(chances.sum(axis=0))))

        def objective(logs: Array) -> tuple[float, Array]:
            _, shrunk, chances, likelihood = posterior(logs)
            slopes = (chances * (1 - shrunk) * (shrunk * chi_square - 1)).sum(axis=0) / 2
            gradient = np.append(transposed @ slopes.sum(axis=0), [np.bincount(kind, own, _N_KINDS) for own in slopes])
            return logs @ logs / _SPREAD**2 / 2 - likelihood, logs / _SPREAD**2 - gradient

        # A few steps, since the evidence holds only near the present variances.
        self.logs = minimize(objective, self.logs, jac=True, method="L-BFGS-B", options={"maxiter": 8}).x
        variances, shrunk, chances, _ = posterior(self.logs)
        return np.asarray((chances * shrunk * variances).sum(axis=0) / (chances * shrunk).sum(axis=0))


def _free_penalty(response: Response) -> Array:
    """Keeps an arm's log odds finite where it has no events."""
    return np.full(len(response.free), 1e-2 if response.ridge.binary else 1e-9)


class _Sums:
    """Weighted sums over the rows of every factor and of the leading factors' products, without forming those."""

    def __init__(self, values: Array, owner: Array, leading: Array, tripled: int) -> None:
        self._paired, self._tripled = leading, leading[:tripled]
        self._pairs, self._triples = (
            np.array([one for one in combinations(range(len(own)), size) if len({own[j] for j in one}) == size], int)
            .reshape(-1, size)
            .T
            for own, size in ((owner[self._paired].tolist(), 2), (owner[self._tripled].tolist(), 3))
        )
        parts = [np.arange(1, len(values))[None], leading[self._pairs], leading[self._triples]]
        self.members = -np.sort(-np.hstack([np.pad(part, ((0, 3 - len(part)), (0, 0))) for part in parts]).T, axis=1)
        starts, self._start = np.unique(self._triples[:2], axis=1, return_inverse=True)
        self._singles = values[1:]
        self._leading = values[self._paired], values[leading[starts[0]]] * values[leading[starts[1]]]
        self._squares = tuple(own**2 for own in self._leading)

    def __call__(self, weights: Array, squared: bool) -> Array:
        """Of the terms or of their squares, for each row of ``weights``."""
        # A few factors at a time, since the squares of all would double the model's memory.
        blocks = (self._singles[part] for part in chunks(len(self._singles), 32))
        singles = np.hstack([(block**2 if squared else block) @ weights[..., None] for block in blocks])[..., 0]
        (leading, starts), products = self._squares if squared else self._leading, []
        for weighted in (leading * own for own in weights):
            pairs = (weighted @ leading.T)[*self._pairs]
            triples = (starts @ weighted[: len(self._tripled)].T)[self._start.ravel(), self._triples[2]]
            products.append(np.append(pairs, triples))
        return np.hstack([singles, products])
