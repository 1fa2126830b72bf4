"""Judge the learners' predictions against a cheap baseline, and say so when they are poor."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array, effective_size, some_rows
from .._models.builtin import refuse_too_many_columns
from .._sample.regression import Regression
from .._warnings import LearnerWarning, warn
from .held_out import leave_one_out
from .losses import calibration_slope, unit_losses

_MOST_ROWS = 2_500
_SURE_Z = 3.0
# The bias grows with the excess loss while the standard error falls as 1 / sqrt(m), so the bar falls too.
_EXCESS_LOSS = 0.05
_EXCESS_LOSS_PER_ROOT_SIZE = 1.25
# Least squares with p terms for m units adds p / (m - p) to the squared error: 0.2 at one term for every six units.
_MOST_EXCESS_FROM_NOISE = 0.2
_IN_SAMPLE_GAIN = 0.2


@dataclass(frozen=True)
class Judgement:
    """``excess`` is the loss above the baseline's, as a share of it."""

    loss: float
    baseline_loss: float
    excess: float
    excess_se: float
    calibration_slope: float
    effective_size: float

    @property
    def is_poor(self) -> bool:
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
        return self.beats_baseline and self.excess < -_IN_SAMPLE_GAIN


@dataclass(frozen=True)
class Baseline:
    """The built-in model's leave-one-out predictions of each regression, for some ``rows`` of the units."""

    rows: Array
    weight: Array
    regressions: dict[str, Regression]
    predictions: dict[str, Array]

    @classmethod
    def of(
        cls, covariates: Covariates, regressions: Mapping[str, Regression], weight: Array, most_rows: int = _MOST_ROWS
    ) -> "Baseline":
        refuse_too_many_columns(covariates, "The baseline that learners are compared with")
        rows = some_rows(len(weight), most_rows)
        of_rows = {name: regression.take(rows) for name, regression in regressions.items()}
        return cls(rows, weight, of_rows, leave_one_out(covariates.take(rows), of_rows, weight[rows]))

    @property
    def share(self) -> Array:
        return np.asarray(self.weight[self.rows] / self.weight[self.rows].sum())

    def judge(self, nuisance: str, predictions: Array, values: Array | None = None) -> Judgement:
        """Compare the loss of these predictions of one regression, which cover all units, as do any new ``values``."""
        regression, share, own = self.regressions[nuisance], self.share, predictions[:, self.rows]
        regression = regression if values is None else replace(regression, values=values[self.rows])
        arms = regression.values == np.arange(regression.n_rows)[:, None]
        constant = np.broadcast_to(
            (arms @ share)[:, None] if regression.kind == "arms" else share @ regression.values, own.shape
        )
        predicted, actual = regression.observed(np.array([own, self.predictions[nuisance], constant]))
        losses, reference, null = unit_losses(actual, predicted, regression.binary)
        loss, baseline_loss = float(share @ losses), float(share @ reference)
        # A baseline that is all but perfect must not make a trifle look large.
        scale = max(baseline_loss, 0.01 * float(share @ null), 1e-300)
        spread = float(np.linalg.norm(share * (losses - reference - (loss - baseline_loss))))
        pairs = zip(1.0 * arms[1:], own[1:], strict=True) if regression.kind == "arms" else [(actual, predicted[0])]
        slopes = [calibration_slope(target, values, share, regression.binary) for target, values in pairs]
        excess, size = (loss - baseline_loss) / scale, effective_size(self.weight)
        return Judgement(loss, baseline_loss, excess, spread / scale, float(np.mean(slopes)), size)


def warn_if_poor(judgement: Judgement, label: str, target: str, in_sample: bool) -> bool:
    """Of a loss above the baseline's or, in sample, far below it. It says whether it has warned."""
    if judgement.is_poor:
        warn(
            f"{label} predicts {target} poorly: its {'' if in_sample else 'out-of-fold '}sampling-weighted loss is "
            f"{judgement.excess:.0%} above that of a regularised baseline ({judgement.loss:.3g} against "
            f"{judgement.baseline_loss:.3g}), and its calibration slope is {judgement.calibration_slope:.2f} "
            "where 1 is ideal. That can bias the estimate. Set stabilize=True, use 'auto', or tune the learner.",
            LearnerWarning,
        )
    elif in_sample and judgement.memorises:
        warn(
            f"{label} is not cross-fitted, and its loss for {target} is {-judgement.excess:.0%} below what a "
            "regularised baseline reaches on held-out units. If it has memorised the data, the estimate is biased "
            "and its standard error too small. Cross-fit with five folds, and consider stabilize=True.",
            LearnerWarning,
        )
    return judgement.is_poor or (in_sample and judgement.memorises)
