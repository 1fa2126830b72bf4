"""The model behind "auto" and ``stabilize``: a ridge regression on lines, curves, steps and their products."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array, chunks, without_caches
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

    @cached_property
    def _fitting_weights(self) -> Array:
        """Each arm counts as much as its own effective size, which is valid since the model conditions on the arm."""
        weights, arms = information_weights(self.weights), self.regression.arm
        for arm in () if arms is None else np.unique(arms):
            weights[arms == arm] = information_weights(self.weights[arms == arm])
        return weights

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

    def responses(self, rows: Array | slice = slice(None)) -> list[Response]:
        (free, slots), (coef, scale) = self.conditions(self.seen, len(self.weights)), self.standardisation
        values = [(self.regression.values - coef @ free) / scale]
        if self.regression.is_multinomial:
            values = [1.0 * (self.regression.values == arm) for arm in range(self.regression.n_rows)]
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
        """Responses x rows, on the ridge's own scale. ``without`` has for each row a group to leave out, or -1."""
        found = np.array([fit.coef @ design for (_, fit), design in zip(self.fits, designs, strict=True)])
        for k, (index, design) in enumerate(zip(found, designs, strict=True)):
            if without is not None:
                shifts = self._shifts[k].take(without, axis=0, mode="clip")
                index -= np.einsum("ij,ji->i", shifts, design) * ((without >= 0) & (without <= self.groups.max()))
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

    def predict(self, covariates: Covariates, at: Array | None = None, without: Array | None = None) -> Array:
        """A chunk at a time, since this may be a whole cohort."""
        found = []
        with one_thread():
            for part in chunks(max(covariates.n_rows, 1)):
                own_at, own_without = (own if own is None else own[part] for own in (at, without))
                designs = self.designs(self.products(covariates.take(part)), own_at)
                found.append(self.means(self.indexes(designs, own_without), own_at))
        return np.concatenate(found, axis=-1)

    def refitted(self, values: Array) -> "BuiltIn":
        """The same terms and penalties, for another outcome of the same units."""
        problem = replace(self.problem, regression=replace(self.problem.regression, values=values))
        starts = [replace(fit, y=one.ridge.y) for (_, fit), one in zip(self.fits, problem.responses(), strict=True)]
        return self._solved(problem, starts, [fit.penalty for _, fit in self.fits])

    def _solved(self, problem: Problem, starts: Sequence[Ridge], penalties: Sequence[Array]) -> "BuiltIn":
        with one_thread():
            parts = zip(self.fits, starts, self.designs(self._own_products, problem.seen), penalties, strict=True)
            fits = [(terms, start.fitted(design, penalty)) for (terms, _), start, design, penalty in parts]
        solved = replace(self, problem=problem, fits=fits)
        vars(solved)["_own_products"] = self._own_products
        return solved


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


def fit_one(
    covariates: Covariates,
    values: Array,
    weights: Array,
    binary: bool,
    arms: Array | None = None,
    groups: Array | None = None,
) -> BuiltIn:
    arm, n_arms = (None, 1) if arms is None else (arms.astype(np.intp), int(arms.max()) + 1)
    regression = Regression("", values, "binary" if binary else "continuous", arm, n_arms)
    return fit_together(covariates, [regression], weights, groups)[0]
