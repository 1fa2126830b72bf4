"""The model behind "auto" and ``stabilize``: a ridge regression on lines, curves, steps and their products."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._columns.covariates import Covariates
from .._common import CHUNK_ROWS, Array, chunks, some_rows, without_caches
from .._parallel import one_thread
from .._sample.regression import Regression
from .encoder import Encoder
from .glm import inverse_link
from .levels import Pooling
from .problem import Problem
from .ridge import Ridge
from .selection import QUICK, Budget, Selection, learn_terms

MOST_COLUMNS = 2_000  # More are refused. Every column's line is a term, and a fit's time grows as the terms cubed.
MOST_ROWS_TO_CHOOSE = 20_000  # So many rows settle which terms matter. All rows then fit those.


def encoded_width(covariates: Covariates) -> int:
    """The number of columns once each category is an indicator for each level, with the rare levels pooled."""
    first_row = Pooling.of(covariates).matrix(covariates.take(slice(1)))
    return int(first_row.shape[1])


def refuse_too_many_columns(covariates: Covariates, user: str, most: int = MOST_COLUMNS) -> None:
    """``user`` names, for the message, what was to take the columns."""
    width = encoded_width(covariates)
    if width > most:
        raise ValueError(
            f"{user} takes at most {most:,} columns, counting one for each level of a category, but there "
            f"are {width:,}. Leave out or summarise some columns."
        )


@dataclass(frozen=True)
class BuiltIn:
    """One regression's model, with one of ``fits`` for each response.

    A prediction goes from covariates to `products` of factors, to `designs` at some treatment, to linear predictors
    (`indexes`), to `means`. The first three have an entry for each response. ``at`` is each unit's arm or exposure.
    """

    covariates: Covariates  # of the training rows
    problem: Problem
    encoder: Encoder
    fits: Sequence[Selection]
    groups: Array  # (n_training,) Rows with the same number are left out together.

    __getstate__ = without_caches

    def products(self, covariates: Covariates) -> list[Array]:
        """The terms before their slots, each as (n_terms, n_rows). Those of the training rows are worked out once."""
        return self._training_products if covariates is self.covariates else self._products(covariates)

    def _products(self, covariates: Covariates) -> list[Array]:
        x = self.encoder(covariates)
        return [terms.products(x) for terms, _ in self.fits]

    @cached_property
    def _training_products(self) -> list[Array]:
        return self._products(self.covariates)

    def designs(self, products: Sequence[Array], at: Array | None) -> list[Array]:
        """The free rows and the terms, each as (n_free + n_terms, n_rows)."""
        free, slots = self.problem.conditions(at, products[0].shape[1])
        return [terms.design(product, free, slots) for (terms, _), product in zip(self.fits, products, strict=True)]

    def designs_by_row(
        self, covariates: Covariates, exposure: Array | None
    ) -> Iterator[tuple[Array | None, list[Array]]]:
        """The treatment and the designs behind each arm's predictions or, without arms, behind the only ones.

        They come one arm at a time, to save memory.
        """
        regression = self.problem.regression
        products = self.products(covariates)
        if regression.arm is None:
            yield exposure, self.designs(products, exposure)
            return
        for arm in range(regression.n_rows):
            at = np.full(covariates.n_rows, arm)
            yield at, self.designs(products, at)

    def predict_rows(
        self, indexes: Callable[[list[Array]], Array], covariates: Covariates, exposure: Array | None
    ) -> Array:
        """Predictions with a row for each arm, or a single one. ``indexes`` turns designs into linear predictors."""
        regression = self.problem.regression
        means = [self.means(indexes(designs), at) for at, designs in self.designs_by_row(covariates, exposure)]
        return regression.as_rows(means[0]) if regression.arm is None else np.array(means)

    def training_designs(self) -> list[Array]:
        return self.designs(self._training_products, self.problem.treatment)

    @cached_property
    def _kept_training_designs(self) -> list[Array]:
        """`training_designs`, which are large and so are kept only for the many refits of learned enrichment."""
        return self.training_designs()

    @cached_property
    def shifts(self) -> list[Array]:
        """For each response, what each group adds to the coefficients, as (n_groups, n_free + n_terms)."""
        designs = self.training_designs()
        return [fit.shifts(design, self.groups) for (_, fit), design in zip(self.fits, designs, strict=True)]

    def indexes(self, designs: Sequence[Array], without: Array | None = None) -> Array:
        """x'b on the ridges' own scale, as (n_responses, n_rows). Log odds are moderated: see `Ridge.moderated`.

        ``without`` (n_rows,) has for each row a group, whose `shifts` are first taken off b.
        """
        indexes = []
        for response, ((_, fit), design) in enumerate(zip(self.fits, designs, strict=True)):
            index = fit.coef @ design
            if without is not None:
                index -= self._added_by_groups(response, design, without)
            indexes.append(fit.moderated(index, design) if fit.binary else index)
        return np.array(indexes)

    def _added_by_groups(self, response: int, design: Array, groups: Array) -> Array:
        """x' shift: what each row's group adds to its index, as (n_rows,). A group without training rows adds 0."""
        shifts = self.shifts[response].take(groups, axis=0, mode="clip")
        has_shift = groups <= self.groups.max()
        return np.where(has_shift, np.einsum("ij,ji->i", shifts, design), 0.0)

    def means(self, indexes: Array, at: Array | None) -> Array:
        """The predictions (n_rows,) on the response's own scale, from the ``indexes`` (n_responses, n_rows).

        The chances of three or more arms are (n_arms, n_rows): each arm's against the rest, scaled to add up to 1.
        """
        problem = self.problem
        if problem.regression.is_multinomial:
            chances = inverse_link(indexes, binary=True)
            return np.asarray(chances / chances.sum(axis=0))
        coef, scale = problem.standardisation
        free, _ = problem.conditions(at, indexes.shape[1])
        means = inverse_link(coef @ free + scale * indexes[0], problem.binary)
        return np.clip(means, 0, 1) if problem.regression.binary else means

    def predict(self, covariates: Covariates, at: Array | None = None) -> Array:
        """The `means` of units in these arms, or with these exposures. A chunk at a time, as this may be a cohort."""
        if covariates.n_rows <= CHUNK_ROWS:
            with one_thread():
                designs = self.designs(self.products(covariates), at)
                return self.means(self.indexes(designs), at)
        by_chunk = [
            self.predict(covariates.take(rows), None if at is None else at[rows]) for rows in chunks(covariates.n_rows)
        ]
        return np.concatenate(by_chunk, axis=-1)

    def refitted(self, values: Array) -> "BuiltIn":
        """The same terms and penalties, for another outcome of the same units."""
        problem = replace(self.problem, regression=replace(self.problem.regression, values=values))
        starts = [replace(fit, y=y) for (_, fit), y in zip(self.fits, problem.standardised(values), strict=True)]
        return self._with_ridges(starts, problem).converged()

    def precision(self, response: int, weights: Array) -> Array:
        """The weight that each unit would have in one response's likelihood, given these sampling weights."""
        _, fit = self.fits[response]
        return np.asarray(self.problem.fitting_weights(weights) * fit.precision_per_weight)

    def reweighted(self, weights: Array, values: Array | None = None, added_scores: Sequence[Array] = ()) -> "BuiltIn":
        """The same terms and penalties, fitted with other weights. A unit of weight 0 has no say in the predictions.

        ``values`` may replace the response, and each ridge may have a constant added to its score. The result serves
        only to predict: it cannot leave out further units.
        """
        y_by_response = self.problem.standardised(self.problem.regression.values if values is None else values)
        ridges = []
        with one_thread():
            for response, (_, fit) in enumerate(self.fits):
                precision = self.precision(response, weights)
                start = replace(fit, y=y_by_response[response], weights=precision, precision=precision)
                added_score = added_scores[response] if added_scores else 0.0
                ridges.append(start.solved(self._kept_training_designs[response], added_score))
        return self._with_ridges(ridges, self.problem)

    def converged(self) -> "BuiltIn":
        """With each ridge fitted to convergence, from where it stands."""
        with one_thread():
            designs = self.training_designs()
            ridges = [fit.fitted(design, fit.penalty) for (_, fit), design in zip(self.fits, designs, strict=True)]
        return self._with_ridges(ridges, self.problem)

    def on_all_rows(self) -> "BuiltIn":
        """With ridges that were fitted to some of the training rows made into starts for all of them."""
        indexes = self.indexes(self.training_designs())
        starts = [
            _start_on_more_rows(fit, response.ridge.y, response.ridge.weights, index)
            for (_, fit), response, index in zip(self.fits, self.problem.responses(), indexes, strict=True)
        ]
        return self._with_ridges(starts, self.problem)

    def _with_ridges(self, ridges: Sequence[Ridge], problem: Problem) -> "BuiltIn":
        """The same terms with other fits."""
        fits = [Selection(terms, ridge) for (terms, _), ridge in zip(self.fits, ridges, strict=True)]
        model = replace(self, problem=problem, fits=fits)
        # This fills the new model's cache, so that all refits share one copy of these large arrays.
        vars(model)["_training_products"] = self._training_products
        return model


def _start_on_more_rows(fit: Ridge, y: Array, weights: Array, index: Array) -> Ridge:
    """A fit to a subsample, as a start on all rows. ``y``, ``weights`` and ``index`` are theirs, as (n_rows,).

    A row's cluster mates grow in proportion to the rows. So does each design effect's excess over 1, and the penalties
    follow the design effects.
    """
    design_effects = 1 + (fit.design_effects - 1) * len(y) / len(fit.y)
    return replace(
        fit,
        y=y,
        weights=weights,
        precision=weights * fit.precision_per_weight,
        index=index,
        design_effects=design_effects,
        penalty=fit.penalty * design_effects / fit.design_effects,
    )


def eased(selection: Selection, easing: float) -> Selection:
    """With the terms' prior variances multiplied by ``easing``, and the weights calibrated on the last errors."""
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
    """A model for each regression. They learn together which covariates are relevant.

    ``weights`` and ``groups`` are (n_rows,). Rows of one group are left out together; by default each is alone.
    """
    n_rows = covariates.n_rows
    groups = np.arange(n_rows) if groups is None else groups
    encoder = Encoder.of(covariates)
    problems = [Problem(regression, weights) for regression in regressions]
    choosing_rows = some_rows(n_rows, MOST_ROWS_TO_CHOOSE)
    with one_thread():
        responses = [response for problem in problems for response in problem.responses(choosing_rows)]
        clusters = None if covariates.clusters is None else pd.factorize(covariates.clusters[choosing_rows])[0]
        selections = learn_terms(encoder(covariates.take(choosing_rows)), encoder.owners, responses, budget, clusters)

    remaining = iter(selections)  # Each problem takes as many as it has responses.
    models = []
    for problem in problems:
        easing = budget.easing if problem.regression.is_outcome else 1.0
        fits = [eased(next(remaining), easing) for _ in range(problem.n_responses)]
        model = BuiltIn(covariates, problem, encoder, fits, groups)
        if len(choosing_rows) < n_rows:
            model = model.on_all_rows()
        models.append(model.converged())
    return models


def fit_one(covariates: Covariates, values: Array, weights: Array, binary: bool, arms: Array | None = None) -> BuiltIn:
    """The model of a single response. With ``arms`` it conditions on each unit's arm. The arrays are (n_rows,)."""
    regression = Regression("", values, "binary" if binary else "continuous")
    if arms is not None:
        regression = replace(regression, arm=arms.astype(np.intp), n_rows=int(arms.max()) + 1)
    return fit_together(covariates, [regression], weights)[0]
