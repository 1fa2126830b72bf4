"""E[U | S]: each unit's score U, averaged over what its costly variables may be given its phase-1 data S."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._columns.covariates import Covariates, with_number
from .._common import Array, chunked_rows, chunks, rows_per_chunk
from .._models.builtin import BuiltIn
from .._models.out_of_fold import OutOfFold, Phase1Regressions
from .._models.phase1 import design_covariates
from .._sample.folds import Folds
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .costly_covariates import CovariateModel, covariate_models, regressions_on_phase1, typical_covariates
from .solver import Rows, State
from .terms import Terms, with_values


class Imputed(NamedTuple):
    """What phase 1 predicts of a regression. c is the root of a unit's information at its likeliest covariates."""

    scores: OutOfFold  # E[U | S], with a row for each of `State.raking_scores`
    information: Array  # (n_terms, n_terms) sum w c c' / n over the cohort
    sampled_roots: Array  # (n_terms, m) the sampled units' c


class _FoldModels(NamedTuple):
    """What one fold's scores are imputed with. All of it is fitted to the sampled units outside the fold."""

    state: State
    covariates: list[CovariateModel]
    residual: BuiltIn | None  # The regression of the residual on phase 1, if the outcome is costly.


@dataclass(frozen=True)
class ScoreImputer:
    """Imputes the scores of the whole cohort, by models outside each of the ``folds``.

    ``measured`` are the sampled units' rows. The model of a costly outcome's residual chooses its terms once, at the
    ``first_pilot``. What does not depend on the coefficients is kept, since each pilot asks for an imputation.
    """

    sample: TwoPhaseSample
    terms: Terms
    measured: Rows
    folds: Folds
    first_pilot: State

    def imputed(self, state: State) -> Imputed:
        """At the state's coefficients. A fold's sampled and unsampled rows get one function, as in `OutOfFold.of`.

        The cohort goes a chunk at a time, and its c are added to the information at once, so that they are never held.
        """
        design = self.sample.design
        n_terms = len(state.coef)
        n_scores = state.raking_scores(self.measured).shape[1]
        cohort_scores = np.empty((n_scores, design.n))
        scores_by_fold = np.empty((self.folds.count, n_scores, design.m))
        information = np.zeros((n_terms, n_terms))
        sampled_roots = np.empty((n_terms, design.m))
        for fold, is_training in enumerate(self.folds.training):
            models = self._fold_models(state, fold, is_training)

            scores_by_fold[fold], roots = self._scores_and_roots(models, design.rows, self._known_of_sampled)
            is_in_fold = self.folds.sampled_labels == fold
            sampled_roots[:, is_in_fold] = roots[:, is_in_fold]

            for units in chunked_rows(self.folds.labels == fold, n_scores):
                cohort_scores[:, units], roots = self._scores_and_roots(models, units, self._known.take(units))
                information += (roots * design.survey_weight(units)) @ roots.T / design.n
        return Imputed(OutOfFold(cohort_scores, scores_by_fold), information, sampled_roots)

    def _fold_models(self, state: State, fold: int, is_training: Array) -> _FoldModels:
        covariates = self._covariate_models[fold]
        state = state.among(is_training)
        if self._cheap_outcome is not None:
            return _FoldModels(state, covariates, residual=None)
        (residual,) = self._residual_regression.fitted(is_training, [state.residuals(self.measured)])
        return _FoldModels(state, covariates, residual)

    def _scores_and_roots(self, models: _FoldModels, units: Array, known: Covariates) -> tuple[Array, Array]:
        """E[U | S] (n_scores, n_units) and c (n_terms, n_units) for these rows of the cohort. ``known`` is their S.

        With a costly outcome, E[U | S] is taken as E[x | S] E[residual | S].
        """
        likeliest = self._typical.take(units)
        alternatives = []
        for model in models.covariates:
            likeliest_values, other_values = model.possible_values(known)
            likeliest = with_values(likeliest, model.name, likeliest_values)
            alternatives += other_values
        moved = [with_values(likeliest, alternative.name, alternative.values) for alternative in alternatives]
        chances = [alternative.chance for alternative in alternatives]

        # The first version is taken here. The others are evaluated as the expectation asks for them.
        versions = self._rows_of_each([likeliest, *moved], units)
        at_likeliest = next(versions)
        residuals = None if models.residual is None else models.residual.predict(known)
        raking_scores = partial(models.state.raking_scores, residuals=residuals)
        scores = expectation(raking_scores, at_likeliest, versions, chances).T
        return scores, models.state.information_roots(at_likeliest).T

    def _rows_of_each(self, versions: Sequence[Covariates], units: Array) -> Iterator[Rows]:
        """The rows for each version of these units' covariates.

        Evaluating the formula is slow, so as many versions as fit in a chunk share one evaluation.
        """
        versions_per_batch = max(self._rows_per_chunk // len(units), 1)
        for batch in chunks(len(versions), versions_per_batch):
            n_versions = len(versions[batch])
            stacked = self._rows(_stacked(versions[batch]), np.tile(units, n_versions))
            for version in chunks(n_versions * len(units), len(units)):
                yield stacked.take(version)

    def _rows(self, covariates: Covariates, units: Array) -> Rows:
        """These covariates, with what phase 1 knows of these units' outcome. A costly outcome is set to 0."""
        assert self.sample.phase1 is not None
        y = np.zeros(len(units)) if self._cheap_outcome is None else self._cheap_outcome[units]
        follow_up = self.sample.phase1.follow_up
        levels = None if self._levels is None else self._levels[units]
        rows = self.terms.of_imputed(covariates, y, None if follow_up is None else follow_up.take(units), levels)
        return self.terms.with_known_history(rows, covariates, units)

    @cached_property
    def _levels(self) -> Array | None:
        """The whole cohort's absorbed levels, as far as phase 1 knows them."""
        groupings = self.terms.groupings
        return None if groupings is None else groupings.as_phase1_knows(self.sample)

    @property
    def _rows_per_chunk(self) -> int:
        return rows_per_chunk(len(self.first_pilot.coef))

    @property
    def _cheap_outcome(self) -> Array | None:
        """The whole cohort's outcome (n,), or None if it is costly."""
        assert self.sample.phase1 is not None
        return self.sample.phase1.outcome

    @cached_property
    def _typical(self) -> Covariates:
        return typical_covariates(self.sample)

    @cached_property
    def _known(self) -> Covariates:
        """S, the columns that the models learn from, for the whole cohort.

        A costly outcome's residual is about a proxy of the outcome less the fitted mean. So that mean is added to them.
        """
        known = design_covariates(self.sample)
        if self._cheap_outcome is not None:
            return known
        fitted_means = []
        for chunk in chunks(self.sample.n, self._rows_per_chunk):
            units = np.arange(chunk.start, chunk.stop)
            rows = self._rows(self._typical.take(units), units)
            fitted_means.append(self.first_pilot.expected(rows))
        return with_number(known, "mean", np.concatenate(fitted_means))

    @cached_property
    def _known_of_sampled(self) -> Covariates:
        """One object for every fold, so that the built-in model evaluates its terms on these units only once."""
        return self._known.take(self.sample.rows)

    @cached_property
    def _covariate_models(self) -> list[list[CovariateModel]]:
        return covariate_models(self.sample, self.terms, self._known_of_sampled, self.folds)

    @cached_property
    def _residual_regression(self) -> Phase1Regressions:
        """The regression of a costly outcome's residual on S."""
        regression = Regression("", self.first_pilot.residuals(self.measured), "continuous")
        return regressions_on_phase1(self.sample, self._known_of_sampled, [regression])


def expectation(
    function: Callable[[Rows], Array], likeliest: Rows, alternatives: Iterable[Rows], chances: Sequence[Array]
) -> Array:
    """E[f] = f(likeliest) + sum chance (f(alternative) - f(likeliest)), as (n_units, n_terms).

    Each chance is (n_units,). An alternative moves one costly covariate, which leaves out how several interact.
    """
    at_likeliest = function(likeliest)
    expected_change = np.zeros_like(at_likeliest)
    for alternative, chance in zip(alternatives, chances, strict=True):
        expected_change += chance[:, None] * (function(alternative) - at_likeliest)
    return np.asarray(at_likeliest + expected_change)


def _stacked(versions: Sequence[Covariates]) -> Covariates:
    """The versions' rows, one version below the other."""
    columns = {}
    for name, column in versions[0].columns.items():
        values = np.concatenate([version.columns[name].values for version in versions])
        columns[name] = replace(column, values=values)
    return Covariates(columns, sum(version.n_rows for version in versions))
