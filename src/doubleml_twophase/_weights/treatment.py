"""What phase 1 says of each unit's treatment."""

from dataclasses import dataclass, replace

import numpy as np

from .._common import Array
from .._models.builtin import fit_together
from .._models.phase1 import design_covariates, left_out_together
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample


@dataclass(frozen=True)
class ArmChances:
    """P(A = k | S). ``values`` are the arms themselves where phase 1 knows them, and otherwise arms x n.

    A continuous exposure has one arm, and ``values`` are E[T | S].
    """

    values: Array
    count: int

    @classmethod
    def of(cls, sample: TwoPhaseSample) -> "ArmChances":
        if sample.treatment is not None:
            return cls(sample.treatment, sample.n_arms)
        known = design_covariates(sample)
        regression = Regression("", sample.a, "continuous" if sample.is_continuous else "arms", n_rows=sample.n_arms)
        # Sampling depends on S alone, so a model given S needs no sampling weights.
        groups, weights = left_out_together(sample), sample.design.survey_weight(sample.rows)
        (model,) = fit_together(known.take(sample.rows), [regression], weights, groups[sample.rows])
        chances = regression.as_rows(model.predict(known, None, groups))
        return cls(chances[0] if sample.is_continuous else chances, sample.n_arms)

    def take(self, rows: Array) -> "ArmChances":
        return replace(self, values=self.values[..., rows])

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
