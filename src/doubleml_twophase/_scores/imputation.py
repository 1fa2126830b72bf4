"""What phase 1 says of each unit's score.

A unit's score depends on its costly covariates only through a few numbers, its nuisance
predictions. Those are regressed on phase 1, and the score is averaged over the regression's
errors and, if that is costly too, over the treatment. One imputation thus serves every estimand.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._columns.covariates import Covariates, with_number
from .._common import Array
from .._crossfit.stack import Stack
from .._learners.learners import Learner
from .._models.builtin import fit_together
from .._models.phase1 import chunked_rows, left_out_together, with_treatment
from .._sample.folds import Folds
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


# The columns of some phase-1 rows, were they in these arms, and the place of those arms among the imputations.
Features = Callable[[Array, Array, Array | int], Covariates]


@dataclass(frozen=True)
class Imputer:
    """Regresses on the ``known`` columns and the treatment, so that no unit's own phase 2 has a say in its imputation.

    The user's regressor is cross-fitted on ``folds``. The built-in model leaves out each unit or cluster alone.
    """

    sample: TwoPhaseSample
    regressions: Sequence[Regression]
    residuals: Residuals
    known: Covariates
    regressor: Learner | None
    folds: Folds
    seed: Callable[[int], int]

    def indexes(self, units: Units, stacks: Sequence[Sequence[Stack | None]]) -> Array:
        """Arms x indexes x n. There is one arm, the unit's own, if phase 1 knows it, and otherwise all of them.

        A nuisance with a stack in each fold needs no imputing. The residuals are also regressed on the imputed means,
        so that a proxy less its mean is within the model's reach.
        """
        sample, (of_pi, of_mu) = self.sample, self.regressions
        targets = [one.to_indexes(own) for one, own in zip(self.regressions, units.predictions, strict=True)]
        is_exact = [bool(stacks) and stacks[0][j] is not None for j in range(2)]
        needed = [own[: len(own) * (not exact)] for own, exact in zip(targets, is_exact, strict=True)]
        regressed = self._regressed(np.concatenate(needed), lambda rows, *_: self.known.take(rows))
        found = np.split(regressed, [len(needed[0])], axis=1)
        for j in np.flatnonzero(is_exact).tolist():
            exact = self._predicted([own[j] for own in stacks], targets[j])
            found[j] = np.broadcast_to(exact, (len(regressed), *exact.shape))

        def with_means(rows: Array, arm: Array, place: Array | int) -> Covariates:
            pi, mu = (one.from_indexes(own[place, :, rows].T) for one, own in zip((of_pi, of_mu), found, strict=True))
            known = with_number(self.known.take(rows), "mean", mu[arm if len(mu) > 1 else 0, np.arange(len(arm))])
            return with_number(known, "mean_exposure", pi[0]) if sample.is_continuous else known

        return np.concatenate([*found, self._regressed(self.residuals.of(units), with_means)], axis=1)

    def _predicted(self, stacks: Sequence[Stack | None], held_out: Array) -> Array:
        indexes, everyone = np.empty((len(held_out), self.sample.n)), self.sample.covariates_of_everyone
        indexes[:, self.sample.rows] = held_out
        for k, stack in enumerate(stacks):
            assert stack is not None and everyone is not None
            for rows in chunked_rows((self.folds.labels == k) & ~self.sample.design.sampled):
                indexes[:, rows] = stack.regression.to_indexes(stack(everyone.take(rows)))
        return indexes

    def _regressed(self, targets: Array, features: Features) -> Array:
        """Arms x targets x n."""
        sample, arms = self.sample, self.sample.arm_of_everyone
        found = np.empty((sample.n_arms if arms is None else 1, len(targets), sample.n))
        seen = features(sample.rows, sample.arm, sample.arm if arms is None else 0) if len(targets) else None
        for test, predict in () if seen is None else self._models(seen, targets):
            for rows, (place, own) in product(chunked_rows(test), enumerate(found)):
                arm = np.full(len(rows), place) if arms is None else arms[rows].astype(np.intp)
                own[:, rows] = predict(features(rows, arm, place), arm, rows)
        return found

    def _models(self, seen: Covariates, targets: Array) -> Iterator[tuple[Array, Callable[..., Any]]]:
        """Some phase-1 rows, and what predicts all the targets for any of them from their columns and arms."""
        sample = self.sample
        if self.regressor is None:
            arm, groups = None if sample.is_continuous else sample.arm, left_out_together(sample)
            regressions = [Regression("", own, "continuous", arm, sample.n_arms) for own in targets]
            models = fit_together(seen, regressions, sample.weight, groups[sample.rows])
            yield np.ones(sample.n, dtype=bool), lambda x, a, rows: [one.predict(x, a, groups[rows]) for one in models]
            return
        for k, training in enumerate(self.folds.training):
            rows = np.flatnonzero(training)
            columns = with_treatment(seen.take(rows), sample.arm[rows], sample.n_arms)
            fitted = [self.regressor.fit(columns, own[rows], sample.weight[rows], self.seed(k)) for own in targets]
            yield self.folds.labels == k, partial(_predict_all, fitted, sample.n_arms)


def _predict_all(fitted: Sequence[Any], n_arms: int, known: Covariates, arm: Array, _: Array) -> list[Array]:
    return [one.predict(with_treatment(known, arm, n_arms)) for one in fitted]
