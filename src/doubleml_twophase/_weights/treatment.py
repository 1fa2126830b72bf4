"""What phase 1 says of each unit's treatment."""

from dataclasses import dataclass

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array
from .._models.out_of_fold import Phase1Regressions, Predictor
from .._models.phase1 import design_covariates
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample


@dataclass(frozen=True)
class ArmChances:
    """P(A = k | S) for the whole cohort, where S is what phase 1 knows and there are ``count`` arms.

    ``values`` are those chances, as (n_arms, n), or the arms themselves (n,) if phase 1 knows them.
    A continuous exposure T has one arm, and ``values`` (n,) are E[T | S].
    """

    values: Array
    count: int

    @property
    def is_exposure(self) -> bool:
        return self.count == 1

    def expected(self, rows: Array | slice) -> Array:
        """What a model of the treatment predicts: the chances (n_arms - 1, n_rows) of all arms but the first.

        For an exposure it is E[T | S], as (1, n_rows).
        """
        if self.is_exposure:
            return self.values[None, rows]
        return self(rows)[1:]

    def __call__(self, rows: Array | slice) -> Array:
        """The chances of these phase-1 rows, as (n_arms, n_rows). They are 0 or 1 where the arm is known."""
        if self.is_exposure:
            return np.ones((1, len(self.values[rows])))
        if self.values.ndim == 2:
            return np.asarray(self.values[:, rows])
        is_in_arm = self.values[rows] == np.arange(self.count)[:, None]
        return np.asarray(is_in_arm, dtype=float)


@dataclass(frozen=True)
class CostlyTreatment:
    """The regression on phase 1 of a treatment that only phase 2 has. ``known`` covers the whole cohort."""

    known: Covariates
    model: Phase1Regressions

    @classmethod
    def of(cls, sample: TwoPhaseSample, chooses_by_fold: bool) -> "CostlyTreatment":
        known = design_covariates(sample)
        regression = Regression("", sample.a, "continuous" if sample.is_continuous else "arms", n_rows=sample.n_arms)
        # Sampling depends on S alone, so a model given S needs no sampling weights.
        weight = sample.design.survey_weight(sample.rows)
        model = Phase1Regressions(known.take(sample.rows), [regression], weight, chooses_by_fold)
        return cls(known, model)

    def predictor(self, training: Array) -> Predictor:
        """Each arm's chance, or the exposure's mean, as (n_arms, n_rows), learnt from the ``training`` units."""
        (model,) = self.model.fitted(training)
        return lambda rows: model.problem.regression.as_rows(model.predict(self.known.take(rows)))

    def chances(self) -> ArmChances:
        """Of the whole cohort, learnt from all sampled units."""
        everyone = np.ones(len(self.model.weight), dtype=bool)
        predictions = self.predictor(everyone)(np.arange(self.known.n_rows))
        n_arms = len(predictions)
        return ArmChances(predictions[0] if n_arms == 1 else predictions, n_arms)
