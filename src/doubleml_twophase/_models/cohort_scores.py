"""What the cohort adds to the built-in model's estimating equations.

Raked weights give a model phase 1's precision in the lines of the cheap columns. The built-in model also has curves and
products of those columns, too many to rake on. So its score is enriched, as the effect's own is:

    sum_sampled W x r  +  (sum_cohort w x r~  -  sum_sampled W x r~)

Here x is a term of cheap columns alone, r the model's residual, and r~ what phase 1 predicts of r. The bracket is
the added score. Its mean is zero, and it takes out the part of the score's noise that phase 1 can see.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._columns.covariates import Covariates
from .._common import TINY, Array, chunks
from .._sample.design import Design
from .._sample.folds import Folds
from .builtin import BuiltIn


@dataclass(frozen=True)
class CohortScores:
    """What phase 1 knows for the added scores. ``cheap`` (coded as for the sampled) and ``treatment`` cover the cohort.

    ``residuals`` gives, for any phase-1 rows, those of some models of phase 1 alone, as (n_residuals, n_rows).
    Below, a group is an arm if the built-in model conditions on the arm. Otherwise all units are one group.
    """

    design: Design
    folds: Folds
    cheap: Covariates
    treatment: Array
    residuals: Callable[[Array | slice], Array]

    def added_scores(self, model: BuiltIn, weights: Array) -> list[Array]:
        """For each of the model's ridges, the added score of each fold's training units, as (n_folds, n_terms).

        ``weights`` (n_folds, m) are 0 outside the training units. The result is on the scale of the ridge's own score.
        """
        arm = model.problem.regression.arm
        group = np.zeros(self.design.m, dtype=np.intp) if arm is None else arm
        n_groups = group.max() + 1
        in_group = group[:, None] == np.arange(n_groups)
        slopes = [self._slopes(fit.errors) for _, fit in model.fits]
        cohort_totals = self._totals_outside(model, slopes, n_groups)
        sampled_scores = self._scores(model, slopes, self.design.rows)
        added_scores = []
        for response in range(len(model.fits)):
            precisions = np.array([model.precision(response, weight) for weight in weights])
            # The ridge rescales each arm's weights (`Problem.fitting_weights`), so the cohort's totals get that scale.
            scale = (precisions @ in_group) / np.maximum(weights @ in_group, TINY)
            # The axes are the folds k, the groups g and the terms t.
            over_cohort = np.einsum("kg,kgt->kt", scale, cohort_totals[response])
            over_sampled = precisions @ sampled_scores[response].T
            added_scores.append(over_cohort - over_sampled)
        return added_scores

    def _slopes(self, errors: Array) -> Array:
        """The least-squares slopes (n_residuals,) of a ridge's residuals ``errors`` (m,) on those of phase 1.

        Each unit counts by W^2 (1 - q), the variance that its sampling adds.
        """
        root_weight = self.design.weight * np.sqrt(1 - self.design.q)
        weighted_residuals = self.residuals(self.design.rows) * root_weight
        return np.asarray(np.linalg.lstsq(weighted_residuals.T, errors * root_weight)[0])

    def _scores(self, model: BuiltIn, slopes: list[Array], rows: Array | slice) -> list[Array]:
        """x r~ for each ridge, as (n_terms, n_rows). It is 0 for a term with a costly factor."""
        x, is_known = model.encoder.of_some(self.cheap.take(rows), model.covariates.names)
        n_rows = x.shape[1]
        free, slots = model.problem.conditions(self.treatment[rows], n_rows)
        residuals = self.residuals(rows)
        scores = []
        for (terms, fit), slope in zip(model.fits, slopes, strict=True):
            is_cheap = terms.uses_only(is_known)
            cheap_terms = replace(terms, members=terms.members[is_cheap], slot=terms.slot[is_cheap])
            cheap_design = cheap_terms.design(cheap_terms.products(x), free, slots)
            is_free_or_cheap = np.append(np.ones(len(free), dtype=bool), is_cheap)
            predicted_residual = slope @ residuals
            score = np.zeros((len(fit.coef), n_rows))
            score[is_free_or_cheap] = cheap_design * predicted_residual
            scores.append(score)
        return scores

    def _totals_outside(self, model: BuiltIn, slopes: list[Array], n_groups: int) -> list[Array]:
        """For each ridge, sum w x r~ over the phase-1 rows outside each fold, as (n_folds, n_groups, n_terms).

        The cohort is read once, a chunk at a time, into the totals of each cell of fold and group.
        """
        n_cells = self.folds.count * n_groups
        totals = [np.zeros((n_cells, len(fit.coef))) for _, fit in model.fits]
        for rows in chunks(self.design.n):
            group = self.treatment[rows].astype(np.intp) if n_groups > 1 else 0
            cell = self.folds.labels[rows].astype(np.intp) * n_groups + group
            in_cell = cell == np.arange(n_cells)[:, None]
            weight_by_cell = np.where(in_cell, self.design.survey_weight(rows), 0.0)
            for total, scores in zip(totals, self._scores(model, slopes, rows), strict=True):
                total += weight_by_cell @ scores.T
        totals_by_fold = [total.reshape(self.folds.count, n_groups, -1) for total in totals]
        return [by_fold.sum(axis=0) - by_fold for by_fold in totals_by_fold]
