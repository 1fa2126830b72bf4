"""One fit of the built-in model, and its predictions for the units that it is tested on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array, without_caches
from .._models.builtin import BuiltIn
from .._models.glm import inverse_link
from .._models.levels import level_shifts
from .._parallel import one_thread
from .._sample.folds import Training
from .sandwich import (
    Linearisation,
    influence_through_all,
    influence_through_same_group,
    whitened_jacobians,
    whitened_scores,
)


@dataclass(frozen=True)
class SplitModel:
    """A model that was fitted to the ``training`` units and predicts for the ``test`` units.

    Where the test units include the training units, a prediction is held out in one of two ways. With ``refits``, it
    comes from the model that was fitted outside the unit's fold. Otherwise, with ``leaves_out``, the unit's group is
    taken out of ``model`` in closed form.
    """

    model: BuiltIn
    training: Array  # (n_training,) positions among the sampled units
    test: Array  # (n_test,) likewise
    covariates: Covariates  # Of the test units.
    groups: Array  # (n_test,) numbers the units that are left out together
    leaves_out: bool
    treatment: BuiltIn | None = None  # The treatment's model, if it was learnt together with this one.
    exposure: Array | None = None  # (n_test,) the continuous exposure at which the outcome is predicted
    share: float = 1.0  # The model's weight in its stack.
    folds: Training | None = None
    refits: Sequence[BuiltIn] = ()  # One for each of the folds.

    __getstate__ = without_caches

    def predictions(self) -> Array:
        """(n_rows, n_test), with a row for each arm or a single one."""
        return self.model.predict_rows(self._indexes, self.covariates, self.exposure)

    def _indexes(self, designs: list[Array]) -> Array:
        """The linear predictors (n_responses, n_test), from each response's design (n_terms, n_test).

        Chances of the arms that leave out a group are then corrected by `_with_rare_levels`.
        """
        if self.refits:
            indexes = self._indexes_by_refits(designs)
        elif self.leaves_out:
            indexes = self.model.indexes(designs, self.groups)
        else:
            indexes = self.model.indexes(designs)
        leaves_out_training_units = self.leaves_out and len(self.test) == len(self.training)
        if leaves_out_training_units and self.model.problem.regression.kind == "arms":
            return _with_rare_levels(indexes, self.model, self.covariates, self.groups)
        return indexes

    def _indexes_by_refits(self, designs: list[Array]) -> Array:
        assert self.folds is not None
        indexes = np.empty((len(designs), len(self.test)))
        for fold, refit in enumerate(self.refits):
            is_tested = self.folds.labels == fold
            indexes[:, is_tested] = refit.indexes([design[:, is_tested] for design in designs])
        return indexes

    def refitted_on(self, folds: Training | None) -> "SplitModel":
        """With a model for each of these folds: the same terms and penalties, fitted outside it with its weights."""
        if folds is None:
            return self
        weights = folds.weights * folds.rows  # (n_folds, m), and 0 for a unit that does not train the fold
        added_by_response: list[Array] = []
        if folds.added_scores is not None:
            with one_thread():
                added_by_response = folds.added_scores(self.model, weights)
        refits = []
        for fold, weight in enumerate(weights):
            added_scores = [by_fold[fold] for by_fold in added_by_response]
            refits.append(self.model.reweighted(weight, added_scores=added_scores))
        return replace(self, folds=folds, refits=refits)

    @cached_property
    def _linearisation(self) -> Linearisation:
        jacobians = whitened_jacobians(self.model, self.covariates, self.exposure, self.share)
        return Linearisation(jacobians, whitened_scores(self.model))

    def influence(self, slopes: Array) -> Array:
        """How each training unit's outcome moves some sums, through the predictions that do not leave it out.

        ``slopes`` (n_rows, n_sums, m) are the sums' derivatives in the predictions. The result is (n_sums, n_training).
        It follows ``model`` even where there are ``refits``, which lie around that.
        """
        test_slopes = slopes[..., self.test]
        influence = influence_through_all(test_slopes, self._linearisation)
        if self.leaves_out:
            influence -= influence_through_same_group(test_slopes, self._linearisation, self.groups)
        return influence


def _with_rare_levels(indexes: Array, model: BuiltIn, covariates: Covariates, groups: Array) -> Array:
    """The arms' log odds (n_responses, n_training), plus a random intercept for each level of each pooled category.

    The arms' chances may differ between levels that are too rare for an indicator.
    """
    shifted = indexes.copy()
    for name in model.encoder.pooling.common:
        levels = covariates.columns[name].values
        for response, (_, fit) in enumerate(model.fits):
            chance = inverse_link(shifted[response], binary=True)
            score = fit.precision * (fit.y - chance)
            curvature = fit.precision * chance * (1 - chance)
            shifted[response] += level_shifts(levels, groups, score, curvature)
    return shifted


def plain_predictions(model: BuiltIn, covariates: Covariates, exposure: Array | None) -> Array:
    """A model's predictions with no unit left out, as (n_rows, n_units), with a row for each arm or a single one."""
    with one_thread():
        return model.predict_rows(model.indexes, covariates, exposure)
