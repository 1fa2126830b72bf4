"""The values that a unit's costly covariates may have, given what phase 1 knows of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array
from .._models.builtin import BuiltIn
from .._models.out_of_fold import Phase1Regressions
from .._sample.folds import Folds
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .scales import Scale
from .terms import Terms

# A costly category with more levels is not imputed, since each level costs an evaluation of the formula.
_MOST_LEVELS = 20
# The three-point Gauss-Hermite rule has its nodes at the mean and this many standard deviations either way.
_OUTER_NODE = np.sqrt(3)
_OUTER_MASS = 1 / 6  # Of each outer node. The mean has the rest.


class Alternative(NamedTuple):
    """A value that the costly covariate ``name`` may have in place of its likeliest one, and the chance of that."""

    name: str
    values: Array  # (n_units,)
    chance: Array  # (n_units,)


@dataclass(frozen=True)
class CategoryModel:
    """The chances of a costly category's sampled ``levels``, given phase 1."""

    name: str
    model: BuiltIn
    levels: Array

    def possible_values(self, known: Covariates) -> tuple[Array, list[Alternative]]:
        """Each unit's likeliest level (n_units,), and every level with its chance."""
        chances = self.model.problem.regression.as_rows(self.model.predict(known))
        alternatives = [
            Alternative(self.name, np.full(known.n_rows, level), chance)
            for level, chance in zip(self.levels, chances, strict=True)
        ]
        return self.levels[chances.argmax(axis=0)], alternatives


@dataclass(frozen=True)
class MeasurementModel:
    """A costly measurement that is normal on its ``scale`` given phase 1, with the model's mean and a constant SD."""

    name: str
    model: BuiltIn
    scale: Scale
    error_sd: float

    def possible_values(self, known: Covariates) -> tuple[Array, list[Alternative]]:
        """Each unit's central Gauss-Hermite node (n_units,), and the two outer ones with their chances."""
        mean = self.model.predict(known)
        reach = _OUTER_NODE * self.error_sd
        chance = np.full(known.n_rows, _OUTER_MASS)
        lower = Alternative(self.name, self.scale.unscaled(mean - reach), chance)
        upper = Alternative(self.name, self.scale.unscaled(mean + reach), chance)
        return self.scale.unscaled(mean), [lower, upper]


CovariateModel = CategoryModel | MeasurementModel


def covariate_models(
    sample: TwoPhaseSample, terms: Terms, known: Covariates, folds: Folds
) -> list[list[CovariateModel]]:
    """For each fold, a model of each costly covariate, fitted to the sampled units outside that fold.

    ``known`` has the sampled units' phase-1 columns. A category with one level, or with too many, gets no model.
    """
    regressions = []
    scales = {}
    levels_of = {}
    for name, column in sample.covariates.columns.items():
        if name in sample.phase1_names:
            continue
        if not terms.is_discrete(name):
            scales[name] = Scale.in_formula(terms, name, column.values)
            regressions.append(Regression(name, scales[name].scaled(column.values), "continuous"))
            continue
        levels, codes = np.unique(column.values, return_inverse=True)
        if 1 < len(levels) <= _MOST_LEVELS:
            levels_of[name] = levels
            regressions.append(Regression(name, codes.astype(float), "arms", n_rows=len(levels)))

    on_phase1 = regressions_on_phase1(sample, known, regressions)
    by_fold = []
    for is_training in folds.training:
        models: list[CovariateModel] = []
        for regression, model in zip(regressions, on_phase1.fitted(is_training), strict=True):
            name = regression.name
            if name in levels_of:
                models.append(CategoryModel(name, model, levels_of[name]))
            else:
                training_weight = np.where(is_training, sample.weight, 0)
                models.append(MeasurementModel(name, model, scales[name], _error_sd(model, training_weight)))
        by_fold.append(models)
    return by_fold


def regressions_on_phase1(
    sample: TwoPhaseSample, known: Covariates, regressions: Sequence[Regression]
) -> Phase1Regressions:
    """With the survey weights alone. Sampling depends only on phase 1, so a model given that needs no others."""
    return Phase1Regressions(known, regressions, sample.design.survey_weight(sample.rows))


def _error_sd(model: BuiltIn, weight: Array) -> float:
    """sqrt(sum w (value - prediction)^2 / sum w) over the sampled units, with the ``weight`` w as (m,)."""
    errors = model.problem.regression.values - model.predict(model.covariates)
    return float(np.sqrt(np.average(errors**2, weights=weight)))


def typical_covariates(sample: TwoPhaseSample) -> Covariates:
    """The whole cohort's covariates: the cheap ones as they are, and the costly ones at the sampled units' median.

    The cheap ones are held within the sampled range, beyond which a spline or a logarithm may not be defined.
    """
    columns = {}
    for name, sampled in sample.covariates.columns.items():
        if name in sample.phase1_names:
            of_cohort = sample.cheap_covariates.columns[name].values
            values = np.clip(of_cohort, sampled.values.min(), sampled.values.max())
        else:
            median = np.quantile(sampled.values, 0.5, method="lower")  # A sampled value, so it serves a category too.
            values = np.broadcast_to(median, sample.n)
        columns[name] = replace(sampled, values=values)
    return Covariates(columns, sample.n)
