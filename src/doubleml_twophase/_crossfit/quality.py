"""Judge the learners' predictions against a cheap baseline, and say so when they are poor."""

from dataclasses import dataclass

import numpy as np

from .._common import Array, Stream, effective_size, generator
from .._models.smooth import SmoothModel
from .._parallel import one_thread
from .._sample.sample import TwoPhaseSample
from .._warnings import LearnerWarning, warn
from .losses import calibration_slope, unit_losses

_MOST_ROWS = 2_500
_SURE_Z = 3.0
# The bias grows with the excess loss while the standard error falls as 1 / sqrt(m), so the bar falls too.
_EXCESS_LOSS = 0.05
_EXCESS_LOSS_PER_ROOT_SIZE = 1.25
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
    def memorises(self) -> bool:
        return self.excess < -max(_IN_SAMPLE_GAIN, _SURE_Z * self.excess_se)


def judge(sample: TwoPhaseSample, predictions: Array, of_outcome: bool, most_rows: int = _MOST_ROWS) -> Judgement:
    """Compare predictions of the treatment, or of the observed outcome, with the smooth model's leave-one-out ones."""
    rows = np.arange(sample.m)
    if sample.m > most_rows:
        rows = np.sort(generator(0, Stream.CHECK).choice(sample.m, most_rows, replace=False))
    target, binary = (sample.y[rows], sample.binary_outcome) if of_outcome else (sample.a[rows], True)
    data = sample.covariates.take(rows).encode(drop_first=False)[0], target, sample.weight[rows]
    a, share = sample.a[rows] if of_outcome else None, data[2] / data[2].sum()
    with one_thread():
        baseline = SmoothModel(binary).fit(*data, a).leave_one_out(*data, a)
    own, reference = unit_losses(target, predictions[rows], binary), unit_losses(target, baseline, binary)
    loss, baseline_loss = float(share @ own), float(share @ reference)
    # A baseline that is all but perfect must not make a trifle look large.
    scale = max(
        baseline_loss, 0.01 * float(share @ unit_losses(target, np.full(len(rows), share @ target), binary)), 1e-300
    )
    spread = float(np.linalg.norm(share * (own - reference - (loss - baseline_loss))))
    slope = calibration_slope(target, predictions[rows], share, binary)
    return Judgement(
        loss, baseline_loss, (loss - baseline_loss) / scale, spread / scale, slope, effective_size(sample.weight)
    )


def warn_if_poor(judgement: Judgement, label: str, target: str, in_sample: bool) -> None:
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
