"""A regression in the form that the built-in model's ridges take: its responses, their weights and their free rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._sample.regression import Regression
from .glm import information_weights
from .ridge import Ridge
from .selection import Response

_LEAST_RESIDUAL_SHARE = 1e-9  # Residuals under this share of the response's size are not scaled up any further.


class Standardisation(NamedTuple):
    """A continuous response's least-squares coefficients on the free rows, and the SD of what those leave."""

    coef: Array  # (n_free,)
    scale: float


def arm_conditions(at: Array, arm_shares: Array) -> tuple[Array, Array]:
    """The free rows and the slots of units in the arms ``at`` (n_rows,).

    The free rows are the arms' indicators. The slots are a row of ones, and the indicators less ``arm_shares``
    (n_arms,), which are the arms' shares of the training weights.
    """
    n_arms = len(arm_shares)
    in_arm = (at == np.arange(n_arms)[:, None]).astype(float)
    centred = in_arm - arm_shares[:, None]
    if n_arms == 2:
        centred = centred[1:]  # The first is minus the second.
    return in_arm, np.vstack([np.ones((1, len(at))), centred])


def exposure_conditions(at: Array, training_exposure: Array) -> tuple[Array, Array]:
    """The free rows and the slots of units with the exposures ``at`` (n_rows,).

    The free rows are an intercept and the exposure, standardised as in training. The only slot is a row of ones.
    """
    ones = np.ones((1, len(at)))
    standardised = (at - training_exposure.mean()) / (training_exposure.std() or 1.0)
    return np.vstack([ones, standardised]), ones


@dataclass(frozen=True)
class Problem:
    """A regression as the ridge takes it: one response or, for the chances of three or more arms, one for each.

    The outcome is conditioned on each unit's arm, or linear in its exposure. Either has free coefficients, outside
    the prior. So adding a multiple of the treatment to a continuous outcome moves those alone.
    """

    regression: Regression
    weights: Array  # (n_training,) the sampling weights

    @property
    def binary(self) -> bool:
        """Whether the ridges are logits. A yes/no outcome that is linear in an exposure is fitted by least squares."""
        return self.regression.binary and self.regression.exposure is None

    @property
    def n_responses(self) -> int:
        return self.regression.n_rows if self.regression.is_multinomial else 1

    @property
    def treatment(self) -> Array | None:
        """Each unit's arm or exposure, if the regression conditions on it."""
        return self.regression.exposure if self.regression.arm is None else self.regression.arm

    def conditions(self, at: Array | None, count: int) -> tuple[Array, Array]:
        """The free rows (n_free, count) and the slots (n_slots, count), for units with the treatment ``at`` (count,).

        The free rows enter the design without shrinkage. Each term may enter it once for each slot, times that slot.
        """
        if self.treatment is None or at is None:
            ones = np.ones((1, count))
            return ones, ones
        if self.regression.arm is None:
            return exposure_conditions(at, self.treatment)
        arm_shares = np.bincount(self.treatment, self.weights, self.regression.n_rows) / self.weights.sum()
        return arm_conditions(at, arm_shares)

    def fitting_weights(self, weights: Array) -> Array:
        """The ``weights`` (n_training,), scaled to sum to their effective size.

        If the model conditions on the arm, that is done within each arm, which the conditioning makes valid.
        """
        scaled = information_weights(weights)
        arms = self.regression.arm
        if arms is None:
            return scaled
        for arm in np.unique(arms[weights > 0]):
            in_arm = arms == arm
            scaled[in_arm] = information_weights(weights[in_arm])
        return scaled

    @cached_property
    def _fitting_weights(self) -> Array:
        return self.fitting_weights(self.weights)

    @cached_property
    def standardisation(self) -> Standardisation:
        """The ridge fits (y - coef @ free) / scale. For a logit that is y itself."""
        free, _ = self.conditions(self.treatment, len(self.weights))
        if self.binary:
            return Standardisation(np.zeros(len(free)), 1.0)
        y = self.regression.values
        root_weights = np.sqrt(self._fitting_weights)
        coef = np.linalg.lstsq((free * root_weights).T, y * root_weights, rcond=None)[0]
        residual_sd = np.sqrt(np.average((y - coef @ free) ** 2, weights=self._fitting_weights))
        scale = float(max(residual_sd, _LEAST_RESIDUAL_SHARE * np.abs(y).max()))
        return Standardisation(coef, scale or 1.0)

    def standardised(self, values: Array) -> list[Array]:
        """What the ridges fit in place of these values: their standardised residual, or each arm's indicator."""
        if self.regression.is_multinomial:
            return [(values == arm).astype(float) for arm in range(self.regression.n_rows)]
        free, _ = self.conditions(self.treatment, len(values))
        coef, scale = self.standardisation
        return [(values - coef @ free) / scale]

    def responses(self, rows: Array | slice = slice(None)) -> list[Response]:
        """Each response before any term, on these training rows."""
        free, slots = self.conditions(self.treatment, len(self.weights))
        weights = self._fitting_weights[rows]
        starts = [Ridge.start(y[rows], weights, self.binary) for y in self.standardised(self.regression.values)]
        return [Response(start, free[:, rows], slots[:, rows]) for start in starts]
