"""What phase 1 says of each unit's treatment."""

from dataclasses import dataclass, replace

import numpy as np

from .._common import Array, Stream, generator
from .._models.builtin import fit_together
from .._models.phase1 import chunked_rows, design_covariates
from .._sample.folds import own_folds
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
    def of(cls, sample: TwoPhaseSample, seed: int) -> "ArmChances":
        if sample.treatment is not None:
            return cls(sample.treatment, sample.n_arms)
        known, chances = design_covariates(sample), np.empty((sample.n_arms, sample.n))
        folds = own_folds(sample, generator(seed, Stream.TREATMENT))
        regression = Regression("", sample.a, "continuous" if sample.is_continuous else "arms", n_rows=sample.n_arms)
        for k, training in enumerate(folds.training):
            # Sampling depends on S alone, so a model given S needs no sampling weights.
            rows = sample.rows[training]
            (model,) = fit_together(known.take(rows), [regression.take(training)], sample.design.survey_weight(rows), 0)
            for part in chunked_rows(folds.labels == k):
                chances[:, part] = regression.as_rows(model.predict(known.take(part))[-1])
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
