"""Judge the learners' predictions against a cheap baseline, and say so when they are poor."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._columns.covariates import Covariates
from .._common import TINY, Array, effective_size, some_rows
from .._models.builtin import refuse_too_many_columns
from .._sample.regression import Regression
from .._warnings import LearnerWarning, warn
from .held_out import leave_one_out
from .losses import calibration_slope, unit_losses

_MOST_ROWS = 2_500  # The baseline is fitted to so many units at most, which limits its time.
_SURE_Z = 3.0  # A difference between two losses counts only beyond so many of its standard errors.
# The bar for a poor loss is the lower of these. The bias grows with the excess loss while the standard error falls as
# 1 / sqrt(m), so the bar falls too.
_EXCESS_LOSS = 0.05
_EXCESS_LOSS_PER_ROOT_SIZE = 1.25
# Least squares with p terms for m units adds p / (m - p) to the squared error: 0.2 at one term for every six units.
_MOST_EXCESS_FROM_NOISE = 0.2
_IN_SAMPLE_GAIN = 0.2  # A loss on the training units that is below the baseline's by this share suggests memorising.
# The excess is measured against at least this share of a constant's loss. A baseline that is all but perfect must not
# make a trifle look large.
_LEAST_SHARE_OF_NULL_LOSS = 0.01


@dataclass(frozen=True)
class Judgement:
    """How some predictions compare with the baseline's. A loss is a weighted mean of log losses or squared errors."""

    loss: float
    baseline_loss: float
    excess: float  # (loss - baseline_loss) / baseline_loss, with a floor under the denominator
    excess_se: float  # Its standard error.
    calibration_slope: float  # Below 1, the predictions spread too far.
    effective_size: float  # Of the whole sample.

    @property
    def is_poor(self) -> bool:
        """Whether the excess loss is both large enough to matter and beyond chance."""
        bar = min(_EXCESS_LOSS, _EXCESS_LOSS_PER_ROOT_SIZE / np.sqrt(self.effective_size))
        return bool(self.excess > max(bar, _SURE_Z * self.excess_se))

    @property
    def may_be_noise(self) -> bool:
        """Whether it is poor as a right model with many terms is: mildly, and by predictions that spread too far.

        The standard error allows for such noise, so it matters only if it also implies a bias.
        """
        return self.is_poor and self.excess < _MOST_EXCESS_FROM_NOISE and self.calibration_slope < 1

    @property
    def beats_baseline(self) -> bool:
        return self.excess < -_SURE_Z * self.excess_se

    @property
    def memorises(self) -> bool:
        """For predictions of the training units: whether they are too good to be true."""
        return self.beats_baseline and self.excess < -_IN_SAMPLE_GAIN


@dataclass(frozen=True)
class Baseline:
    """The built-in model's leave-one-out predictions of each regression, for some of the m units."""

    rows: Array  # (n_judged,) the positions of those units
    weight: Array  # (m,)
    regressions: dict[str, Regression]  # On those units.
    predictions: dict[str, Array]  # Each is (n_rows, n_judged), with a row for each arm or a single one.

    @classmethod
    def of(
        cls, covariates: Covariates, regressions: Mapping[str, Regression], weight: Array, most_rows: int = _MOST_ROWS
    ) -> "Baseline":
        refuse_too_many_columns(covariates, "The baseline that learners are compared with")
        rows = some_rows(len(weight), most_rows)
        of_rows = {name: regression.take(rows) for name, regression in regressions.items()}
        predictions = leave_one_out(covariates.take(rows), of_rows, weight[rows])
        return cls(rows, weight, of_rows, predictions)

    @property
    def share(self) -> Array:
        """The judged units' weights, scaled to sum to 1, as (n_judged,)."""
        return np.asarray(self.weight[self.rows] / self.weight[self.rows].sum())

    def judge(self, nuisance: str, predictions: Array, values: Array | None = None) -> Judgement:
        """Compare these predictions (n_rows, m) of one regression with the baseline's.

        Any ``values`` (m,) replace the regression's response. With the units' shares s and the differences d between
        their two losses, the mean difference has the standard error sqrt(sum s^2 (d - sum s d)^2).
        """
        regression = self.regressions[nuisance]
        if values is not None:
            regression = replace(regression, values=values[self.rows])
        share = self.share
        judged = predictions[:, self.rows]
        constant = np.broadcast_to(_null_predictions(regression, share), judged.shape)
        predicted, actual = regression.observed(np.array([judged, self.predictions[nuisance], constant]))
        losses, baseline_losses, null_losses = unit_losses(actual, predicted, regression.binary)

        loss = float(share @ losses)
        baseline_loss = float(share @ baseline_losses)
        null_loss = float(share @ null_losses)
        difference = loss - baseline_loss
        difference_se = float(np.linalg.norm(share * (losses - baseline_losses - difference)))
        scale = max(baseline_loss, _LEAST_SHARE_OF_NULL_LOSS * null_loss, TINY)
        return Judgement(
            loss,
            baseline_loss,
            excess=difference / scale,
            excess_se=difference_se / scale,
            calibration_slope=_mean_calibration_slope(regression, judged, share),
            effective_size=effective_size(self.weight),
        )


def _arm_indicators(regression: Regression) -> Array:
    """1{A = k} for a regression of the arm A, as (n_arms, n_units)."""
    return np.asarray(regression.values == np.arange(regression.n_rows)[:, None], dtype=float)


def _null_predictions(regression: Regression, share: Array) -> Array:
    """The prediction without covariates: each arm's share, as (n_arms, 1), or else the response's weighted mean."""
    if regression.kind == "arms":
        return np.asarray((_arm_indicators(regression) @ share)[:, None])
    return np.asarray(share @ regression.values)


def _mean_calibration_slope(regression: Regression, predictions: Array, share: Array) -> float:
    """Of the predictions (n_rows, n_units). For the arms' chances it is the mean over all arms but the first."""
    if regression.kind != "arms":
        predicted, actual = regression.observed(predictions)
        return calibration_slope(actual, predicted, share, regression.binary)
    in_arm = _arm_indicators(regression)
    slopes = [calibration_slope(in_arm[arm], predictions[arm], share, binary=True) for arm in range(1, len(in_arm))]
    return float(np.mean(slopes))


def warn_if_poor(judgement: Judgement, label: str, target: str, in_sample: bool) -> bool:
    """Warn of a loss above the baseline's or, in sample, far below it. Return whether there was a warning."""
    if judgement.is_poor:
        warn(
            f"{label} predicts {target} poorly: its {'' if in_sample else 'out-of-fold '}sampling-weighted loss is "
            f"{judgement.excess:.0%} above that of a regularised baseline ({judgement.loss:.3g} against "
            f"{judgement.baseline_loss:.3g}), and its calibration slope is {judgement.calibration_slope:.2f} "
            "where 1 is ideal. That can bias the estimate. Set stabilize=True, use 'auto', or tune the learner.",
            LearnerWarning,
        )
        return True
    if in_sample and judgement.memorises:
        warn(
            f"{label} is not cross-fitted, and its loss for {target} is {-judgement.excess:.0%} below what a "
            "regularised baseline reaches on held-out units. If it has memorised the data, the estimate is biased "
            "and its standard error too small. Cross-fit with five folds, and consider stabilize=True.",
            LearnerWarning,
        )
        return True
    return False
