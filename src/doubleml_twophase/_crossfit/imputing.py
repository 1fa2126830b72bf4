"""Regressions of phase-2 quantities on phase 1, each predicting for the rows that it was not trained on."""

from dataclasses import dataclass

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array
from .._learners.learners import Learner
from .._models.expansion import Candidates
from .._models.levels import Pooling
from .._models.phase1 import chunked_rows, with_treatment
from .._models.smooth import SmoothModel
from .._parallel import one_thread
from .._sample.sample import TwoPhaseSample


@dataclass(frozen=True)
class Imputer:
    """Regresses on the ``known`` columns and the treatment, with the user's regressor or else the smooth model."""

    sample: TwoPhaseSample
    known: Covariates
    regressor: Learner | None

    def fill(self, indexes: Array, targets: Array, training: Array, test: Array, seed: int) -> None:
        """Write predictions for the test rows into ``indexes`` (arms x targets x n).

        There is one arm, the unit's own, if phase 1 knows it, and otherwise all of them.
        """
        sample, known = self.sample, self.known
        seen, weights, a = known.take(sample.rows[training]), sample.weight[training], sample.a[training]

        def arms(rows: Array) -> list[Array]:
            return (
                [np.full(len(rows), arm) for arm in range(sample.n_arms)]
                if sample.treatment is None
                else [sample.treatment[rows]]
            )

        if self.regressor is not None:
            fitted = [self.regressor.fit(with_treatment(seen, a), target, weights, seed) for target in targets]
            for part in chunked_rows(test):
                new = [with_treatment(known.take(part), arm) for arm in arms(part)]
                indexes[:, :, part] = [[model.predict(rows) for model in fitted] for rows in new]
            return
        pooling = Pooling.of(seen)
        with one_thread():
            features = pooling.matrix(seen)
            candidates = Candidates(features, weights)
            models = [SmoothModel(False).fit(features, target, weights, a, candidates) for target in targets]
            for part in chunked_rows(test):
                features = pooling.matrix(known.take(part))
                indexes[:, :, part] = [[model.predict(features, arm) for model in models] for arm in arms(part)]
