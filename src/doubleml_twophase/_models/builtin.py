"""The model behind "auto" and ``stabilize``: a ridge regression on lines, curves, steps and their products."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from .._columns.covariates import Covariates
from .._common import CHUNK_ROWS, Array, chunks, without_caches
from .._parallel import one_thread
from .._sample.regression import Regression
from .factors import Encoder
from .glm import information_weights, inverse_link
from .levels import Pooling
from .relevance import QUICK, Budget, Response, Terms, learn_terms
from .ridge import Ridge

MOST_COLUMNS = 2_000
# So many rows settle which terms matter. All rows then fit those.
_MOST_ROWS_TO_CHOOSE = 20_000


def encoded_width(covariates: Covariates) -> int:
    return int(Pooling.of(covariates).matrix(covariates.take(slice(1))).shape[1])


def refuse_too_many_columns(covariates: Covariates, user: str, most: int = MOST_COLUMNS) -> None:
    if (width := encoded_width(covariates)) > most:
        raise ValueError(
            f"{user} takes at most {most:,} columns, counting one for each level of a category, but there "
            f"are {width:,}. Leave out or summarise some columns."
        )


@dataclass(frozen=True)
class Problem:
    """A regression as the ridge takes it: one response or, for the chances of three or more arms, one for each.

    The outcome is conditioned on each unit's arm, or linear in its exposure. Either has coefficients that are never
    shrunk, so adding a multiple of the treatment to the outcome moves those alone.
    """

    regression: Regression
    weights: Array

    @property
    def binary(self) -> bool:
        return self.regression.binary and self.regression.exposure is None

    @property
    def seen(self) -> Array | None:
        return self.regression.exposure if self.regression.arm is None else self.regression.arm

    def conditions(self, at: Array | None, count: int) -> tuple[Array, Array]:
        """The free rows and the slots, for units in these arms or with these exposures."""
        ones, seen, n_arms = np.ones((1, count)), self.seen, self.regression.n_rows
        if seen is None or at is None:
            return ones, ones
        if self.regression.arm is None:
            return np.vstack([ones, (at - seen.mean()) / (seen.std() or 1.0)]), ones
        arms = 1.0 * (at == np.arange(n_arms)[:, None])
        centred = arms - np.bincount(seen, self.weights, n_arms)[:, None] / self.weights.sum()
        # Of two arms, one says all.
        return arms, np.vstack([ones, centred[int(n_arms == 2) :]])

    def fitting_weights(self, weights: Array) -> Array:
        """Each arm counts as much as its own effective size, which is valid since the model conditions on the arm."""
        scaled, arms = information_weights(weights), self.regression.arm
        for arm in () if arms is None else np.unique(arms[weights > 0]):
            scaled[arms == arm] = information_weights(weights[arms == arm])
        return scaled

    @cached_property
    def _fitting_weights(self) -> Array:
        return self.fitting_weights(self.weights)

    @cached_property
    def standardisation(self) -> tuple[Array, float]:
        """Of a continuous response: its coefficients on the free rows, and the size of what those leave."""
        free, y = self.conditions(self.seen, len(self.weights))[0], self.regression.values
        if self.binary:
            return np.zeros(len(free)), 1.0
        root = np.sqrt(self._fitting_weights)
        coef = np.linalg.lstsq((free * root).T, y * root, rcond=None)[0]
        size = np.sqrt(np.average((y - coef @ free) ** 2, weights=root**2))
        return coef, float(max(size, 1e-9 * np.abs(y).max())) or 1.0

    def standardised(self, values: Array) -> list[Array]:
        """What the ridges fit in place of these values: their standardised residual, or each arm's indicator."""
        if self.regression.is_multinomial:
            return [1.0 * (values == arm) for arm in range(self.regression.n_rows)]
        free, _ = self.conditions(self.seen, len(values))
        coef, scale = self.standardisation
        return [(values - coef @ free) / scale]

    def responses(self, rows: Array | slice = slice(None)) -> list[Response]:
        free, slots = self.conditions(self.seen, len(self.weights))
        values = self.standardised(self.regression.values)
        weights = self._fitting_weights[rows]
        return [Response(Ridge.start(y[rows], weights, self.binary), free[:, rows], slots[:, rows]) for y in values]


@dataclass(frozen=True)
class BuiltIn:
    """One regression's model. ``groups`` numbers the training rows that are left out together."""

    covariates: Covariates
    problem: Problem
    encoder: Encoder
    fits: Sequence[tuple[Terms, Ridge]]
    groups: Array

    __getstate__ = without_caches

    def products(self, covariates: Covariates) -> list[Array]:
        if covariates is self.covariates:
            return self._own_products
        x = self.encoder(covariates)
        return [terms.products(x) for terms, _ in self.fits]

    @cached_property
    def _own_products(self) -> list[Array]:
        return self.products(replace(self.covariates))

    def designs(self, products: Sequence[Array], at: Array | None) -> list[Array]:
        conditions = self.problem.conditions(at, products[0].shape[1])
        return [terms.design(own, *conditions) for (terms, _), own in zip(self.fits, products, strict=True)]

    @cached_property
    def _shifts(self) -> list[Array]:
        """Groups x terms."""
        pairs = zip(self.fits, self.designs(self._own_products, self.problem.seen), strict=True)
        return [fit.shifts(design, self.groups) for (_, fit), design in pairs]

    def indexes(self, designs: Sequence[Array], without: Array | None = None) -> Array:
        """Responses x rows, on the ridge's own scale. ``without`` has for each row a group to leave out."""
        found = np.array([fit.coef @ design for (_, fit), design in zip(self.fits, designs, strict=True)])
        for k, (index, design) in enumerate(zip(found, designs, strict=True)):
            if without is not None:
                # A group that has no training rows moves nothing.
                shifts = self._shifts[k].take(without, axis=0, mode="clip")
                index -= np.einsum("ij,ji->i", shifts, design) * (without <= self.groups.max())
            if self.problem.binary:
                index[:] = self.fits[k][1].moderated(index, design)
        return found

    def means(self, indexes: Array, at: Array | None) -> Array:
        """A vector, or arms x rows for three or more."""
        problem = self.problem
        if problem.regression.is_multinomial:
            chances = inverse_link(indexes, True)
            return np.asarray(chances / chances.sum(axis=0))
        coef, scale = problem.standardisation
        means = inverse_link(coef @ problem.conditions(at, indexes.shape[1])[0] + scale * indexes[0], problem.binary)
        return np.clip(means, 0, 1) if problem.regression.binary else means

    def predict(self, covariates: Covariates, at: Array | None = None) -> Array:
        """For units in these arms, or with these exposures. A chunk at a time, since this may be a whole cohort."""
        with one_thread():
            if covariates.n_rows <= CHUNK_ROWS:
                return self.means(self.indexes(self.designs(self.products(covariates), at)), at)
        parts = chunks(covariates.n_rows)
        return np.concatenate([self.predict(covariates.take(p), None if at is None else at[p]) for p in parts], axis=-1)

    def refitted(self, values: Array) -> "BuiltIn":
        """The same terms and penalties, for another outcome of the same units."""
        problem = replace(self.problem, regression=replace(self.problem.regression, values=values))
        starts = [replace(fit, y=one.ridge.y) for (_, fit), one in zip(self.fits, problem.responses(), strict=True)]
        return self._solved(problem, starts, [fit.penalty for _, fit in self.fits])

    @cached_property
    def _own_designs(self) -> list[Array]:
        return self.designs(self._own_products, self.problem.seen)

    def precision(self, ridge: int, weights: Array) -> Array:
        """The weight that each unit would have in one of the ridges' likelihood, given these sampling weights."""
        _, fit = self.fits[ridge]
        return np.asarray(self.problem.fitting_weights(weights) * (fit.precision.sum() / fit.weights.sum()))

    def reweighted(self, weights: Array, values: Array | None = None, added_scores: Sequence[Array] = ()) -> "BuiltIn":
        """The same terms and penalties, fitted with other weights. A unit of weight 0 has no say in the predictions.

        ``values`` may replace the response, and each ridge may have a constant added to its score. The result serves
        only to predict: it cannot leave out further units.
        """
        responses = self.problem.standardised(self.problem.regression.values if values is None else values)
        fits = []
        with one_thread():
            for ridge, (terms, fit) in enumerate(self.fits):
                precision = self.precision(ridge, weights)
                start = replace(fit, y=responses[ridge], weights=precision, precision=precision)
                fits.append((terms, start.solved(self._own_designs[ridge], added_scores[ridge] if added_scores else 0)))
        return self._with_fits(self.problem, fits)

    def _solved(self, problem: Problem, starts: Sequence[Ridge], penalties: Sequence[Array]) -> "BuiltIn":
        with one_thread():
            parts = zip(self.fits, starts, self.designs(self._own_products, problem.seen), penalties, strict=True)
            fits = [(terms, start.fitted(design, penalty)) for (terms, _), start, design, penalty in parts]
        return self._with_fits(problem, fits)

    def _with_fits(self, problem: Problem, fits: Sequence[tuple[Terms, Ridge]]) -> "BuiltIn":
        """The terms are the same, so their values for the training rows are shared."""
        model = replace(self, problem=problem, fits=fits)
        vars(model)["_own_products"] = self._own_products
        return model


def fit_together(
    covariates: Covariates,
    regressions: Sequence[Regression],
    weights: Array,
    groups: Array | None = None,
    budget: Budget = QUICK,
) -> list[BuiltIn]:
    """A model for each regression."""
    count, encoder = covariates.n_rows, Encoder.of(covariates)
    rows = np.linspace(0, count - 1, min(count, _MOST_ROWS_TO_CHOOSE)).astype(np.intp)
    problems, models = [Problem(one, weights) for one in regressions], []
    with one_thread():
        responses, x = [problem.responses(rows) for problem in problems], encoder(covariates.take(rows))
        found = iter(learn_terms(x, encoder.owners, list(chain.from_iterable(responses)), budget))
    for problem, own in zip(problems, responses, strict=True):
        fits = [(terms, fit.calibrated()) for terms, fit in (next(found) for _ in own)]
        model = BuiltIn(covariates, problem, encoder, fits, np.arange(count) if groups is None else groups)
        starts, penalties = [fit for _, fit in fits], [fit.penalty.copy() for _, fit in fits]
        if len(rows) < count:
            indexes = model.indexes(model.designs(model.products(covariates), problem.seen))
            for k, (fit, ridge) in enumerate(zip(starts, (one.ridge for one in problem.responses()), strict=True)):
                starts[k] = replace(ridge, index=indexes[k], precision=ridge.weights * (fit.precision / fit.weights)[0])
        for penalty in penalties if problem.regression.is_outcome else ():
            penalty[len(own[0].free) :] /= budget.easing
        models.append(model._solved(problem, starts, penalties))
    return models


def fit_one(covariates: Covariates, values: Array, weights: Array, binary: bool, arms: Array | None = None) -> BuiltIn:
    arm, n_arms = (None, 1) if arms is None else (arms.astype(np.intp), int(arms.max()) + 1)
    regression = Regression("", values, "binary" if binary else "continuous", arm, n_arms)
    return fit_together(covariates, [regression], weights)[0]
