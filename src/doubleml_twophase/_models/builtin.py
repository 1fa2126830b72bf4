"""The model behind "auto" and ``stabilize``: a ridge regression on lines, curves, steps and their products."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._columns.covariates import Covariates
from .._common import CHUNK_ROWS, Array, chunks, some_rows, without_caches
from .._parallel import one_thread
from .._sample.regression import Regression
from .factors import Encoder
from .glm import information_weights, inverse_link
from .levels import Pooling
from .ridge import Ridge
from .selection import QUICK, Budget, Response, Selection, learn_terms

MOST_COLUMNS = 2_000
MOST_ROWS_TO_CHOOSE = 20_000  # So many rows settle which terms matter. All rows then fit those.
_ROUNDING = 1e-9  # Residuals under this share of the response's size are not scaled up any further.


def encoded_width(covariates: Covariates) -> int:
    return int(Pooling.of(covariates).matrix(covariates.take(slice(1))).shape[1])


def refuse_too_many_columns(covariates: Covariates, user: str, most: int = MOST_COLUMNS) -> None:
    if (width := encoded_width(covariates)) > most:
        raise ValueError(
            f"{user} takes at most {most:,} columns, counting one for each level of a category, but there "
            f"are {width:,}. Leave out or summarise some columns."
        )


class Standardisation(NamedTuple):
    """A continuous response's least-squares coefficients on the free rows, and the SD of what those leave."""

    coef: Array
    scale: float


@dataclass(frozen=True)
class Problem:
    """A regression as the ridge takes it: one response or, for the chances of three or more arms, one for each.

    The outcome is conditioned on each unit's arm, or linear in its exposure. Either has free coefficients, outside
    the prior. So adding a multiple of the treatment to a continuous outcome moves those alone.
    """

    regression: Regression
    weights: Array

    @property
    def binary(self) -> bool:
        return self.regression.binary and self.regression.exposure is None

    @property
    def n_responses(self) -> int:
        return self.regression.n_rows if self.regression.is_multinomial else 1

    @property
    def treatment(self) -> Array | None:
        """Each unit's arm or exposure, if the regression conditions on it."""
        return self.regression.exposure if self.regression.arm is None else self.regression.arm

    def conditions(self, at: Array | None, count: int) -> tuple[Array, Array]:
        """The free rows (n_free, count) and the slots (n_slots, count), for units with the treatment ``at``."""
        ones = np.ones((1, count))
        if self.treatment is None or at is None:
            return ones, ones
        if self.regression.arm is None:
            return np.vstack([ones, (at - self.treatment.mean()) / (self.treatment.std() or 1.0)]), ones
        n_arms = self.regression.n_rows
        in_arm = 1.0 * (at == np.arange(n_arms)[:, None])
        centred = in_arm - np.bincount(self.treatment, self.weights, n_arms)[:, None] / self.weights.sum()
        # Of two arms, one says all.
        return in_arm, np.vstack([ones, centred[1:] if n_arms == 2 else centred])

    def fitting_weights(self, weights: Array) -> Array:
        """Each arm counts as much as its own effective size, which is valid since the model conditions on the arm."""
        scaled = information_weights(weights)
        arms = self.regression.arm
        for arm in () if arms is None else np.unique(arms[weights > 0]):
            scaled[arms == arm] = information_weights(weights[arms == arm])
        return scaled

    @cached_property
    def _fitting_weights(self) -> Array:
        return self.fitting_weights(self.weights)

    @cached_property
    def standardisation(self) -> Standardisation:
        free, _ = self.conditions(self.treatment, len(self.weights))
        if self.binary:
            return Standardisation(np.zeros(len(free)), 1.0)
        y = self.regression.values
        root_weights = np.sqrt(self._fitting_weights)
        coef = np.linalg.lstsq((free * root_weights).T, y * root_weights, rcond=None)[0]
        residual_sd = np.sqrt(np.average((y - coef @ free) ** 2, weights=self._fitting_weights))
        return Standardisation(coef, float(max(residual_sd, _ROUNDING * np.abs(y).max())) or 1.0)

    def standardised(self, values: Array) -> list[Array]:
        """What the ridges fit in place of these values: their standardised residual, or each arm's indicator."""
        if self.regression.is_multinomial:
            return [1.0 * (values == arm) for arm in range(self.regression.n_rows)]
        free, _ = self.conditions(self.treatment, len(values))
        coef, scale = self.standardisation
        return [(values - coef @ free) / scale]

    def responses(self, rows: Array | slice = slice(None)) -> list[Response]:
        free, slots = self.conditions(self.treatment, len(self.weights))
        weights = self._fitting_weights[rows]
        starts = [Ridge.start(y[rows], weights, self.binary) for y in self.standardised(self.regression.values)]
        return [Response(start, free[:, rows], slots[:, rows]) for start in starts]


@dataclass(frozen=True)
class BuiltIn:
    """One regression's model, with one of ``fits`` for each response.

    ``groups`` numbers the training rows that are left out together. Lists of products, designs and indexes have an
    entry for each response.
    """

    covariates: Covariates
    problem: Problem
    encoder: Encoder
    fits: Sequence[Selection]
    groups: Array

    __getstate__ = without_caches

    def products(self, covariates: Covariates) -> list[Array]:
        return self._training_products if covariates is self.covariates else self._products(covariates)

    def _products(self, covariates: Covariates) -> list[Array]:
        x = self.encoder(covariates)
        return [terms.products(x) for terms, _ in self.fits]

    @cached_property
    def _training_products(self) -> list[Array]:
        return self._products(self.covariates)

    def designs(self, products: Sequence[Array], at: Array | None) -> list[Array]:
        free, slots = self.problem.conditions(at, products[0].shape[1])
        return [terms.design(product, free, slots) for (terms, _), product in zip(self.fits, products, strict=True)]

    def designs_by_row(
        self, covariates: Covariates, exposure: Array | None
    ) -> Iterator[tuple[Array | None, list[Array]]]:
        """The treatment and the designs behind each arm's predictions or, without arms, behind the only ones."""
        regression = self.problem.regression
        products = self.products(covariates)
        arms = (np.full(covariates.n_rows, arm) for arm in range(regression.n_rows))
        for at in [exposure] if regression.arm is None else arms:
            yield at, self.designs(products, at)

    def predict_rows(
        self, indexes: Callable[[list[Array]], Array], covariates: Covariates, exposure: Array | None
    ) -> Array:
        """Predictions with a row for each arm, or a single one. ``indexes`` takes the designs."""
        regression = self.problem.regression
        means = [self.means(indexes(designs), at) for at, designs in self.designs_by_row(covariates, exposure)]
        return regression.as_rows(means[0]) if regression.arm is None else np.array(means)

    def training_designs(self) -> list[Array]:
        return self.designs(self._training_products, self.problem.treatment)

    @cached_property
    def _kept_training_designs(self) -> list[Array]:
        """For the many refits of learned enrichment."""
        return self.training_designs()

    @cached_property
    def shifts(self) -> list[Array]:
        """What each group adds to the coefficients, as (n_groups, n_terms)."""
        pairs = zip(self.fits, self.training_designs(), strict=True)
        return [fit.shifts(design, self.groups) for (_, fit), design in pairs]

    def indexes(self, designs: Sequence[Array], without: Array | None = None) -> Array:
        """(n_responses, n_rows), on the ridges' own scale. ``without`` has for each row a group to leave out."""
        indexes = []
        for response, ((_, fit), design) in enumerate(zip(self.fits, designs, strict=True)):
            index = fit.coef @ design
            if without is not None:
                shifts = self.shifts[response].take(without, axis=0, mode="clip")
                has_training_rows = without <= self.groups.max()
                index -= np.einsum("ij,ji->i", shifts, design) * has_training_rows
            indexes.append(fit.moderated(index, design) if fit.binary else index)
        return np.array(indexes)

    def means(self, indexes: Array, at: Array | None) -> Array:
        """(n_rows,), or (n_arms, n_rows) for the chances of three or more arms."""
        problem = self.problem
        if problem.regression.is_multinomial:
            chances = inverse_link(indexes, True)
            return np.asarray(chances / chances.sum(axis=0))
        coef, scale = problem.standardisation
        free, _ = problem.conditions(at, indexes.shape[1])
        means = inverse_link(coef @ free + scale * indexes[0], problem.binary)
        return np.clip(means, 0, 1) if problem.regression.binary else means

    def predict(self, covariates: Covariates, at: Array | None = None) -> Array:
        """For units in these arms, or with these exposures. A chunk at a time, since this may be a whole cohort."""
        if covariates.n_rows <= CHUNK_ROWS:
            with one_thread():
                return self.means(self.indexes(self.designs(self.products(covariates), at)), at)
        parts = chunks(covariates.n_rows)
        by_part = [self.predict(covariates.take(part), None if at is None else at[part]) for part in parts]
        return np.concatenate(by_part, axis=-1)

    def refitted(self, values: Array) -> "BuiltIn":
        """The same terms and penalties, for another outcome of the same units."""
        problem = replace(self.problem, regression=replace(self.problem.regression, values=values))
        starts = [replace(fit, y=y) for (_, fit), y in zip(self.fits, problem.standardised(values), strict=True)]
        return self._with_ridges(starts, problem).solved()

    def precision(self, response: int, weights: Array) -> Array:
        """The weight that each unit would have in one response's likelihood, given these sampling weights."""
        _, fit = self.fits[response]
        return np.asarray(self.problem.fitting_weights(weights) * (fit.precision.sum() / fit.weights.sum()))

    def reweighted(self, weights: Array, values: Array | None = None, added_scores: Sequence[Array] = ()) -> "BuiltIn":
        """The same terms and penalties, fitted with other weights. A unit of weight 0 has no say in the predictions.

        ``values`` may replace the response, and each ridge may have a constant added to its score. The result serves
        only to predict: it cannot leave out further units.
        """
        ys = self.problem.standardised(self.problem.regression.values if values is None else values)
        ridges = []
        with one_thread():
            for response, (_, fit) in enumerate(self.fits):
                precision = self.precision(response, weights)
                start = replace(fit, y=ys[response], weights=precision, precision=precision)
                added_score = added_scores[response] if added_scores else 0.0
                ridges.append(start.solved(self._kept_training_designs[response], added_score))
        return self._with_ridges(ridges, self.problem)

    def solved(self) -> "BuiltIn":
        """With each ridge fitted to convergence, from where it stands."""
        with one_thread():
            pairs = zip(self.fits, self.training_designs(), strict=True)
            ridges = [fit.fitted(design, fit.penalty) for (_, fit), design in pairs]
        return self._with_ridges(ridges, self.problem)

    def on_all_rows(self) -> "BuiltIn":
        """From ridges that were fitted to some of the training rows, starts for all of them."""
        starts = []
        indexes = self.indexes(self.training_designs())
        for (_, fit), response, index in zip(self.fits, self.problem.responses(), indexes, strict=True):
            y, weights = response.ridge.y, response.ridge.weights
            precision = weights * (fit.precision.sum() / fit.weights.sum())
            # A row has more cluster mates among all rows.
            effects = 1 + (fit.design_effects - 1) * len(y) / len(fit.y)
            start = replace(fit, y=y, weights=weights, precision=precision, index=index, design_effects=effects)
            starts.append(replace(start, penalty=fit.penalty * effects / fit.design_effects))
        return self._with_ridges(starts, self.problem)

    def _with_ridges(self, ridges: Sequence[Ridge], problem: Problem) -> "BuiltIn":
        """The terms are the same, so their values for the training rows are shared."""
        fits = [Selection(terms, ridge) for (terms, _), ridge in zip(self.fits, ridges, strict=True)]
        model = replace(self, problem=problem, fits=fits)
        vars(model)["_training_products"] = self._training_products
        return model


def eased(selection: Selection, easing: float) -> Selection:
    """With the terms' prior variances multiplied, and the weights calibrated on the last round's errors."""
    penalty = selection.fit.penalty.copy()
    penalty[selection.shrunk] /= easing
    return Selection(selection.terms, replace(selection.fit.calibrated(), penalty=penalty))


def fit_together(
    covariates: Covariates,
    regressions: Sequence[Regression],
    weights: Array,
    groups: Array | None = None,
    budget: Budget = QUICK,
) -> list[BuiltIn]:
    """A model for each regression. They learn together which covariates are relevant."""
    n_rows = covariates.n_rows
    groups = np.arange(n_rows) if groups is None else groups
    encoder = Encoder.of(covariates)
    problems = [Problem(regression, weights) for regression in regressions]
    choosing = some_rows(n_rows, MOST_ROWS_TO_CHOOSE)
    with one_thread():
        responses = [response for problem in problems for response in problem.responses(choosing)]
        clusters = None if covariates.clusters is None else pd.factorize(covariates.clusters[choosing])[0]
        selections = iter(learn_terms(encoder(covariates.take(choosing)), encoder.owners, responses, budget, clusters))
    models = []
    for problem in problems:
        easing = budget.easing if problem.regression.is_outcome else 1.0
        fits = [eased(next(selections), easing) for _ in range(problem.n_responses)]
        model = BuiltIn(covariates, problem, encoder, fits, groups)
        models.append((model if len(choosing) == n_rows else model.on_all_rows()).solved())
    return models


def fit_one(covariates: Covariates, values: Array, weights: Array, binary: bool, arms: Array | None = None) -> BuiltIn:
    regression = Regression("", values, "binary" if binary else "continuous")
    if arms is not None:
        regression = replace(regression, arm=arms.astype(np.intp), n_rows=int(arms.max()) + 1)
    return fit_together(covariates, [regression], weights)[0]
