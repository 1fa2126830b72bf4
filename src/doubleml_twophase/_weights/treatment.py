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
    """P(A = k | S). ``values`` are the arms themselves where phase 1 knows them, and otherwise arms x n.

    A continuous exposure has one arm, and ``values`` are E[T | S].
    """

    values: Array
    count: int

    def expected(self, rows: Array | slice) -> Array:
        """What a model of the treatment predicts: a row for each arm but the first, or the exposure."""
        return self.values[None, rows] if self.count == 1 else self(rows)[1:]

    def __call__(self, rows: Array | slice) -> Array:
        """Arms x rows."""
        if self.count == 1:
            return np.ones((1, len(self.values[rows])))
        if self.values.ndim == 2:
            return np.asarray(self.values[:, rows])
        return np.asarray(self.values[rows] == np.arange(self.count)[:, None], dtype=float)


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
        return cls(known, Phase1Regressions(known.take(sample.rows), [regression], weight, chooses_by_fold))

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
