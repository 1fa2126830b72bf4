"""The functions of the covariates that a target needs, and the regression that estimates each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._common import Array
from .._sample.regression import Kind, Regression
from .._sample.sample import TwoPhaseSample


class Nuisance(Protocol):
    """A function of the covariates, which says what regression on the sampled units estimates it."""

    def regression(self, sample: TwoPhaseSample) -> Regression: ...


@dataclass(frozen=True)
class Propensity:
    """Each arm's chance given the covariates."""

    label: str = "propensity"

    def regression(self, sample: TwoPhaseSample) -> Regression:
        return Regression(self.label, sample.a, "arms", n_rows=sample.n_arms)


@dataclass(frozen=True)
class ExposureMean:
    """The mean of a continuous exposure given the covariates."""

    label: str = "exposure"

    def regression(self, sample: TwoPhaseSample) -> Regression:
        return Regression(self.label, sample.a, _kind_of(sample.a))


@dataclass(frozen=True)
class OutcomeMean:
    """The outcome's mean given the covariates and, with ``by_arm``, the arm."""

    by_arm: bool = False

    def regression(self, sample: TwoPhaseSample) -> Regression:
        # Under censoring, hazards give the risk in each arm. Any other mean is regressed on the outcome's stand-in.
        is_binary = sample.binary_outcome if self.by_arm else sample.has_yes_no_outcome
        kind: Kind = "binary" if is_binary else "continuous"
        return _of_response("outcome", sample.y, kind, sample, self.by_arm)


@dataclass(frozen=True)
class UptakeMean:
    """In a study with an instrument: the treatment's mean given the covariates and, with ``by_arm``, the instrument."""

    by_arm: bool = False

    def regression(self, sample: TwoPhaseSample) -> Regression:
        values = sample.without_instrument.a
        # Without covariates it is a plain mean, which unlike a logit is finite where nobody is treated.
        kind: Kind = _kind_of(values) if sample.covariates.names else "continuous"
        return _of_response("treatment", values, kind, sample, self.by_arm)


@dataclass(frozen=True)
class Mean:
    """The mean of any other ``response`` of the sampled units, given the covariates and, with ``by_arm``, the arm.

    ``label`` is what messages and tables call it.
    """

    label: str
    response: Callable[[TwoPhaseSample], Array]
    by_arm: bool = False

    def regression(self, sample: TwoPhaseSample) -> Regression:
        values = np.asarray(self.response(sample), dtype=float)
        return _of_response(self.label, values, _kind_of(values), sample, self.by_arm)


def _kind_of(values: Array) -> Kind:
    return "binary" if np.isin(values, (0, 1)).all() else "continuous"


def _of_response(label: str, values: Array, kind: Kind, sample: TwoPhaseSample, by_arm: bool) -> Regression:
    """The regression of the sampled units' ``values`` (m,), with a row of predictions for each arm or a single row."""
    if by_arm:
        return Regression(label, values, kind, sample.arm, sample.n_arms, is_outcome=True)
    return Regression(label, values, kind, is_outcome=True, exposure=sample.exposure)
