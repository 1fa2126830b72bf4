"""Each phase-1 unit's estimating function, averaged over what its costly variables may be."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from .._columns.covariates import Covariates, with_number
from .._common import Array, chunked_rows, chunks, rows_per_chunk
from .._models.builtin import BuiltIn
from .._models.out_of_fold import OutOfFold, Phase1Regressions, Predictor
from .._models.phase1 import design_covariates
from .._sample.folds import Folds
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .scales import Scale
from .solver import Rows, State
from .terms import Terms

# A costly category with more levels is not imputed, since each level costs an evaluation of the formula.
_MOST_LEVELS = 20
# Gauss and Hermite's three points lie at 0 and this many standard deviations either way.
_OUTER_NODE = np.sqrt(3)
_OUTER_MASS = 1 / 6


class Alternative(NamedTuple):
    """Another value that a costly column may have, and its chance. Both are (n_units,)."""

    name: str
    values: Array
    chance: Array


class Imputed(NamedTuple):
    """With c the root of a unit's information at its imputed covariates."""

    scores: OutOfFold  # (n_terms, ...)
    information: Array  # (n_terms, n_terms) sum w c c' / n over the cohort
    sampled_roots: Array  # (n_terms, m) the sampled units' c


@dataclass(frozen=True)
class ScoreImputer:
    """E[U | S], by models outside each of the ``folds``. ``measured`` are the sampled units' rows.

    The model of a costly outcome's residual chooses its terms at the ``first`` estimate.
    """

    sample: TwoPhaseSample
    terms: Terms
    measured: Rows
    folds: Folds
    first: State

    def imputed(self, state: State) -> Imputed:
        """At some coefficients. A fold's sampled and unsampled rows get the same function, as in `OutOfFold.of`."""
        design, n_terms = self.sample.design, len(state.coef)
        cohort, by_fold = np.empty((n_terms, design.n)), np.empty((self.folds.count, n_terms, design.m))
        information, sampled_roots = np.zeros((n_terms, n_terms)), np.empty((n_terms, design.m))
        for fold, training in enumerate(self.folds.training):
            predict = self._predictor(state, fold, training)
            by_fold[fold], roots = predict(design.rows)
            is_tested = self.folds.sampled_labels == fold
            sampled_roots[:, is_tested] = roots[:, is_tested]
            for rows in chunked_rows(self.folds.labels == fold, n_terms):
                cohort[:, rows], roots = predict(rows)
                information += (roots * design.survey_weight(rows)) @ roots.T / design.n
        return Imputed(OutOfFold(cohort, by_fold), information, sampled_roots)

    @property
    def _rows_per_chunk(self) -> int:
        return rows_per_chunk(len(self.first.coef))

    @property
    def _outcome(self) -> Array | None:
        """Of everyone, unless it is costly."""
        assert self.sample.phase1 is not None
        return self.sample.phase1.outcome

    @cached_property
    def _typical(self) -> Covariates:
        """Everyone's covariates: the cheap ones as they are, and the costly ones at the sample's median."""
        sample, columns = self.sample, {}
        for name, column in sample.covariates.columns.items():
            if name in sample.phase1_names:
                values = self._within_range(name, sample.cheap_covariates.columns[name].values)
            else:
                values = np.broadcast_to(np.quantile(column.values, 0.5, method="lower"), sample.n)
            columns[name] = replace(column, values=values)
        return Covariates(columns, sample.n)

    def _within_range(self, name: str, values: Array) -> Array:
        """A spline or a logarithm may not be defined beyond the sampled values."""
        sampled = self.sample.covariates.columns[name].values
        return np.asarray(np.clip(values, sampled.min(), sampled.max()))

    @cached_property
    def _known(self) -> Covariates:
        """What the models learn from, for everyone.

        A costly outcome's residual is about a proxy less the fitted mean. So that mean is added as a column.
        """
        known, everyone = design_covariates(self.sample), np.arange(self.sample.n)
        if self._outcome is not None:
            return known
        parts = (everyone[part] for part in chunks(self.sample.n, self._rows_per_chunk))
        means = [self.first.expected(self._rows(self._typical.take(rows), rows)) for rows in parts]
        return with_number(known, "mean", np.concatenate(means))

    @cached_property
    def _known_of_sampled(self) -> Covariates:
        """One object for every fold, so that the built-in model evaluates its terms on these units only once."""
        return self._known.take(self.sample.rows)

    def _on_phase1(self, regressions: Sequence[Regression]) -> Phase1Regressions:
        """Sampling depends on S alone, so a model given S needs no sampling weights."""
        return Phase1Regressions(
            self._known_of_sampled, regressions, self.sample.design.survey_weight(self.sample.rows)
        )

    @cached_property
    def _scales(self) -> dict[str, Scale]:
        columns = self.sample.covariates.columns
        costly = [name for name in columns if name not in self.sample.phase1_names]
        return {name: Scale.in_formula(self.terms, name, columns[name].values) for name in costly}

    @cached_property
    def _of_covariates(self) -> Phase1Regressions:
        """A regression for each costly covariate."""
        regressions = []
        for name, column in self.sample.covariates.columns.items():
            if name in self.sample.phase1_names:
                continue
            levels, codes = np.unique(column.values, return_inverse=True)
            if not self.terms.is_discrete(name):
                regressions.append(Regression(name, self._scales[name].scaled(column.values), "continuous"))
            elif 1 < len(levels) <= _MOST_LEVELS:
                regressions.append(Regression(name, codes.astype(float), "arms", n_rows=len(levels)))
        return self._on_phase1(regressions)

    @cached_property
    def _of_residual(self) -> Phase1Regressions:
        """The regression of a costly outcome's residual."""
        return self._on_phase1([Regression("", self.first.residuals(self.measured), "continuous")])

    @cached_property
    def _covariate_models(self) -> list[tuple[list[BuiltIn], list[float]]]:
        """For each fold: the costly covariates' models, and the SDs of their errors."""
        by_fold = [(self._of_covariates.fitted(training), training) for training in self.folds.training]
        return [(models, [self._error_sd(model, training) for model in models]) for models, training in by_fold]

    def _predictor(self, state: State, fold: int, training: Array) -> Predictor:
        """It gives the expected scores and the roots of the information, as (2, n_terms, n_rows)."""
        models, spreads = self._covariate_models[fold]
        state = state.among(training)
        of_residual = None
        if self._outcome is None:
            (of_residual,) = self._of_residual.fitted(training, [state.residuals(self.measured)])

        def predict(rows: Array) -> Array:
            known = self._known_of_sampled if rows is self.sample.rows else self._known.take(rows)
            central, alternatives = self._covariates(rows, known, models, spreads)
            moved = [self.terms.changed(central, name, values) for name, values, _ in alternatives]
            evaluated = self._rows_of_each([central, *moved], rows)
            at_centre, at_alternatives = next(evaluated), evaluated
            chances = [alternative.chance for alternative in alternatives]
            if of_residual is None:
                scores = expectation(state.scores, at_centre, at_alternatives, chances).T
            else:
                scores = expectation(attrgetter("x"), at_centre, at_alternatives, chances).T * of_residual.predict(
                    known
                )
            return np.array([scores, state.information_roots(at_centre).T])

        return predict

    def _error_sd(self, model: BuiltIn, training: Array) -> float:
        """Of a continuous covariate's regression, among the training units."""
        regression = model.problem.regression
        if regression.kind == "arms":
            return 0.0
        errors = regression.values - model.predict(model.covariates)
        return float(np.sqrt(np.average(errors**2, weights=self.sample.weight * training)))

    def _covariates(
        self, rows: Array, known: Covariates, models: Sequence[BuiltIn], spreads: Sequence[float]
    ) -> tuple[Covariates, list[Alternative]]:
        """These rows' covariates with the costly ones at their likeliest values, and their other possible values."""
        central, alternatives = self._typical.take(rows), []
        for model, spread in zip(models, spreads, strict=True):
            regression, predictions = model.problem.regression, model.predict(known)
            name = regression.name
            if regression.kind == "arms":
                levels, chances = (
                    np.unique(self.sample.covariates.columns[name].values),
                    regression.as_rows(predictions),
                )
                likeliest = levels[chances.argmax(axis=0)]
                others = [(np.full(len(rows), level), chance) for level, chance in zip(levels, chances, strict=True)]
            else:
                unscaled = self._scales[name].unscaled
                likeliest = unscaled(predictions)
                nodes = (unscaled(predictions + sign * _OUTER_NODE * spread) for sign in (-1, 1))
                others = [(node, np.full(len(rows), _OUTER_MASS)) for node in nodes]
            central = self.terms.changed(central, name, likeliest)
            alternatives += [Alternative(name, values, chance) for values, chance in others]
        return central, alternatives

    def _rows_of_each(self, versions: Sequence[Covariates], rows: Array) -> Iterator[Rows]:
        """For each version of these rows' covariates. Several share one evaluation of the formula, which is slow."""
        for batch in chunks(len(versions), max(self._rows_per_chunk // len(rows), 1)):
            stacked = self._rows(_stacked(versions[batch]), np.tile(rows, len(versions[batch])))
            yield from map(stacked.take, chunks(len(stacked.y), len(rows)))

    def _rows(self, covariates: Covariates, rows: Array) -> Rows:
        """These covariates, with what phase 1 knows of these rows' outcome."""
        assert self.sample.phase1 is not None
        follow_up = self.sample.phase1.follow_up
        y = np.zeros(len(rows)) if self._outcome is None else self._outcome[rows]
        return self.terms.rows(covariates, y, follow_up and follow_up.take(rows))


def expectation(
    function: Callable[[Rows], Array], central: Rows, alternatives: Iterable[Rows], chances: Sequence[Array]
) -> Array:
    """E[f] = f(central) + sum of chance (f(alternative) - f(central)), as (n_rows, n_terms).

    One costly covariate is moved at a time, which leaves out how several interact.
    """
    at_centre = function(central)
    pairs = zip(alternatives, chances, strict=True)
    return np.asarray(at_centre + sum(chance[:, None] * (function(moved) - at_centre) for moved, chance in pairs))


def _stacked(versions: Sequence[Covariates]) -> Covariates:
    """One below the other."""
    columns = {
        name: replace(column, values=np.concatenate([version.columns[name].values for version in versions]))
        for name, column in versions[0].columns.items()
    }
    return Covariates(columns, sum(version.n_rows for version in versions))
