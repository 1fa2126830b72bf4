"""What phase 1 says of each unit's score.

A unit's score depends on its costly covariates only through a few numbers, its nuisance
predictions. Those are regressed on phase 1, and the score is averaged over the regression's
errors and, if that is costly too, over the treatment. One imputation thus serves every estimand.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._columns.covariates import Covariates, with_number
from .._common import Array
from .._crossfit.stack import Stack
from .._learners.learners import Learner
from .._models.expansion import Candidates
from .._models.levels import Pooling
from .._models.phase1 import chunked_rows, with_treatment
from .._models.smooth import SmoothModel
from .._parallel import one_thread
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .._targets.target import TermFunction, Units
from .._weights.treatment import ArmChances


def nuisance_indexes(regressions: Sequence[Regression], units: Units) -> Array:
    """The predictions on the scale on which they are imputed."""
    return np.concatenate([one.to_indexes(own) for one, own in zip(regressions, units.predictions, strict=True)])


class Residuals(NamedTuple):
    """Which residuals are imputed beside the nuisances: those of a costly outcome, and of a costly exposure."""

    outcome: bool
    exposure: bool

    def of(self, units: Units) -> Array:
        return np.array([units.y - units.mu_observed, units.a - units.pi[0]])[list(self)]


@dataclass(frozen=True)
class Imputation:
    """Held-out predictions for every phase-1 row.

    ``indexes`` is arms x indexes x n. It has the unit's own arm alone if phase 1 knows that, else all, which count
    by their ``chances``. The last indexes are the ``residuals``. ``errors`` (indexes x points) have the mean and
    covariance of their errors. ``scale`` multiplies the imputed outcome regressions. With ``is_exact``, the nuisance
    models have themselves predicted for every unit.
    """

    regressions: Sequence[Regression]
    residuals: Residuals
    indexes: Array
    chances: ArmChances
    outcome: Array | None
    errors: Array
    pi_range: tuple[Array, Array]
    scale: float = 1.0
    is_exact: bool = False

    @classmethod
    def of(
        cls,
        sample: TwoPhaseSample,
        regressions: Sequence[Regression],
        residuals: Residuals,
        units: Units,
        indexes: Array,
        chances: ArmChances,
        outcome: Array | None,
    ) -> "Imputation":
        actual = np.vstack([nuisance_indexes(regressions, units), residuals.of(units)])
        residual = actual - indexes[sample.arm if len(indexes) > 1 else 0, :, sample.rows].T
        covariance = (residual * sample.weight) @ residual.T / sample.weight.sum()
        # A root of the correlation matrix, so that the outcome's unit does not rotate the points.
        scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
        root = scale[:, None] * directions * np.sqrt(len(actual) * np.maximum(variances, 0))
        pi_range = units.pi.min(axis=1, keepdims=True), units.pi.max(axis=1, keepdims=True)
        return cls(regressions, residuals, indexes, chances, outcome, np.hstack([root, -root]), pi_range)

    def take(self, rows: Array) -> "Imputation":
        outcome = None if self.outcome is None else self.outcome[rows]
        return replace(self, indexes=self.indexes[:, :, rows], chances=self.chances.take(rows), outcome=outcome)

    def expected(self, function: TermFunction, rows: Array | slice) -> Array:
        """f~ = sum_k P(A = k | S) E[f | S, A = k], as terms x rows."""
        if len(self.indexes) == 1:
            return self._given_arm(function, rows, self.chances.values[rows], self.indexes[0])
        pairs = enumerate(zip(self.chances(rows), self.indexes, strict=True))
        parts = (chance * self._given_arm(function, rows, np.full(len(chance), k), own) for k, (chance, own) in pairs)
        return np.asarray(sum(parts))

    def _given_arm(self, function: TermFunction, rows: Array | slice, a: Array, indexes: Array) -> Array:
        (of_pi, of_mu), centre = self.regressions, indexes[:, rows]
        ends = np.cumsum([of_pi.n_rows - (of_pi.kind == "arms"), of_mu.n_rows])
        total: Array | float = 0.0
        for error in self.errors.T:
            pi, mu, residual = np.split(centre + error[:, None], ends)
            units = Units(a, a, np.clip(of_pi.from_indexes(pi), *self.pi_range), self.scale * of_mu.from_indexes(mu))
            y = units.mu_observed + self.scale * residual[0] if self.residuals.outcome else units.mu_observed
            seen = units.pi[0] + residual[-1] if self.residuals.exposure else a
            total = total + function(replace(units, y=y if self.outcome is None else self.outcome[rows], a=seen))
        return np.asarray(total / self.errors.shape[1])


@dataclass(frozen=True)
class Imputer:
    """Regresses on the ``known`` columns and the treatment, with the user's regressor or else the smooth model."""

    sample: TwoPhaseSample
    regressions: Sequence[Regression]
    residuals: Residuals
    known: Covariates
    regressor: Learner | None

    def fill(
        self,
        indexes: Array,
        units: Units,
        held_out: Units,
        training: Array,
        test: Array,
        seed: int,
        stacks: Sequence[Stack | None],
    ) -> None:
        """Write predictions for the test rows into ``indexes`` (arms x indexes x n), from the ``training`` units.

        There is one arm, the unit's own, if phase 1 knows it, and otherwise all of them. A nuisance with a stack needs
        no imputing. The residuals from the ``held_out`` predictions are also regressed on those predictions, so that
        a proxy less its mean is within the model's reach.
        """
        sample, (of_pi, of_mu) = self.sample, self.regressions
        seen, a, weights = self.known.take(sample.rows[training]), sample.arm[training], sample.weight[training]
        targets = [one.to_indexes(own) for one, own in zip(self.regressions, units.predictions, strict=True)]
        needed = [own[: len(own) * (stack is None)] for own, stack in zip(targets, stacks, strict=True)]
        regressed = self._fitted(seen, a, np.concatenate(needed), weights, seed)

        def nuisances(rows: Array, arm: Array) -> list[Array]:
            found = np.split(regressed(self.known.take(rows), arm).reshape(-1, len(rows)), [len(needed[0])])
            for j, stack in enumerate(stacks):
                if stack is not None and (everyone := sample.covariates_of_everyone) is not None:
                    found[j] = stack.regression.to_indexes(stack(everyone.take(rows)))
            return found

        def with_means(rows: Array, arm: Array, pi: Array, mu: Array) -> Covariates:
            known = with_number(self.known.take(rows), "mean", mu[arm if len(mu) > 1 else 0, np.arange(len(arm))])
            return with_number(known, "mean_exposure", pi[0]) if sample.is_continuous else known

        if any(self.residuals):
            rows = sample.rows[training]
            pi, mu = held_out.predictions
            if stacks[1] is None:
                pi, mu = (one.from_indexes(own) for one, own in zip(self.regressions, nuisances(rows, a), strict=True))
            of_residuals = self._fitted(with_means(rows, a, pi, mu), a, self.residuals.of(held_out), weights, seed)
        for part in chunked_rows(test):
            for k, own in enumerate(indexes):
                arm = np.full(len(part), k) if (arms := sample.arm_of_everyone) is None else arms[part]
                found = nuisances(part, arm)
                if any(self.residuals):
                    means = of_pi.from_indexes(found[0]), of_mu.from_indexes(found[1])
                    found.append(of_residuals(with_means(part, arm, *means), arm))
                own[:, part] = np.concatenate(found)

    def _fitted(
        self, seen: Covariates, a: Array, targets: Array, weights: Array, seed: int
    ) -> Callable[[Covariates, Array], Array]:
        """What predicts all the targets for other rows, given their arms."""
        if self.regressor is not None:
            fitted = [
                self.regressor.fit(with_treatment(seen, a, self.sample.n_arms), target, weights, seed)
                for target in targets
            ]
            return lambda known, arm: np.array(
                [one.predict(with_treatment(known, arm, self.sample.n_arms)) for one in fitted]
            )
        pooling, has_arms = Pooling.of(seen), not self.sample.is_continuous
        with one_thread():
            features = pooling.matrix(seen)
            candidates = Candidates(features, weights)
            own = a if has_arms else None
            models = [SmoothModel(False).fit(features, target, weights, own, candidates) for target in targets]

        def predict(known: Covariates, arm: Array) -> Array:
            with one_thread():
                features = pooling.matrix(known)
                return np.array([model.predict(features, arm if has_arms else None) for model in models])

        return predict
