"""Judge the learners' predictions against a cheap baseline, and say so when they are poor."""

from dataclasses import dataclass

import numpy as np

from .._common import Array, Stream, effective_size, generator
from .._models.builtin import FittedBuiltIn, Target, fit_together, refuse_too_many_columns
from .._parallel import one_thread
from .._sample.sample import TwoPhaseSample
from .._targets.estimands import Estimand
from .._targets.terms import Units, cross_derivatives
from .._warnings import LearnerWarning, warn
from .losses import calibration_slope, unit_losses

_MOST_ROWS = 2_500
_SURE_Z = 3.0
# The bias grows with the excess loss while the standard error falls as 1 / sqrt(m), so the bar falls too.
_EXCESS_LOSS = 0.05
_EXCESS_LOSS_PER_ROOT_SIZE = 1.25
_IN_SAMPLE_GAIN = 0.2
# A bias of half a standard error takes a 95% interval down to 92%.
_TOLERATED_BIAS = 0.5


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
    def beats_baseline(self) -> bool:
        return self.excess < -_SURE_Z * self.excess_se

    @property
    def memorises(self) -> bool:
        return self.beats_baseline and self.excess < -_IN_SAMPLE_GAIN


@dataclass(frozen=True)
class Baseline:
    """The built-in smooth models' leave-one-out predictions for some of the sampled units."""

    sample: TwoPhaseSample
    rows: Array
    units: Units

    @classmethod
    def of(cls, sample: TwoPhaseSample, most_rows: int = _MOST_ROWS) -> "Baseline":
        refuse_too_many_columns(sample.covariates, "The baseline that learners are compared with")
        rows = np.arange(sample.m)
        if sample.m > most_rows:
            rows = np.sort(generator(0, Stream.CHECK).choice(sample.m, most_rows, replace=False))
        covariates, y, a, weights = sample.covariates.take(rows), sample.y[rows], sample.a[rows], sample.weight[rows]
        pi, mu = fit_together(covariates, [Target(a, True), Target(y, sample.binary_outcome, a)], weights, 0)
        matrix = pi.pooling.matrix(covariates)
        with one_thread():
            by_arm = [mu.smooth.leave_one_out(matrix, y, weights, a, np.full(len(a), arm)) for arm in (0.0, 1.0)]
            return cls(sample, rows, Units(y, a, pi.smooth.leave_one_out(matrix, a, weights), np.array(by_arm)))

    @property
    def _share(self) -> Array:
        return np.asarray(self.sample.weight[self.rows] / self.sample.weight[self.rows].sum())

    def judge(self, units: Units, of_outcome: bool) -> Judgement:
        """Compare the loss for the treatment, or for the observed outcome."""
        own, share, binary = units.take(self.rows), self._share, self.sample.binary_outcome or not of_outcome
        target = own.y if of_outcome else own.a
        predictions = [one.mu_observed if of_outcome else one.pi for one in (own, self.units)]
        losses, reference = (unit_losses(target, one, binary) for one in predictions)
        loss, baseline_loss = float(share @ losses), float(share @ reference)
        # A baseline that is all but perfect must not make a trifle look large.
        null_loss = float(share @ unit_losses(target, np.full(len(target), share @ target), binary))
        scale = max(baseline_loss, 0.01 * null_loss, 1e-300)
        spread = float(np.linalg.norm(share * (losses - reference - (loss - baseline_loss))))
        slope = calibration_slope(target, predictions[0], share, binary)
        size = effective_size(self.sample.weight)
        return Judgement(loss, baseline_loss, (loss - baseline_loss) / scale, spread / scale, slope, size)

    def implied_bias(self, units: Units, estimand: Estimand) -> float:
        """The effect's bias if the baseline were the truth: the product of the two models' departures from it.

        This is how far the estimate would move with the baseline's predictions, without the noise of the residuals.
        """
        own = units.take(self.rows)
        by_arm = cross_derivatives(own.pi, estimand) * (own.pi - self.units.pi) * (own.mu - self.units.mu)
        return float((by_arm[1] - by_arm[0]) @ self._share / np.sum(estimand.h(own.pi) * self._share))

    def warn_if_biased(self, units: Units, standard_errors: dict[Estimand, float], label: str, advice: str) -> None:
        # A baseline that has seen only some rows is itself as uncertain as an estimate from those.
        bar = _TOLERATED_BIAS * np.sqrt(self.sample.m / len(self.rows))
        for estimand, standard_error in standard_errors.items():
            if abs(bias := self.implied_bias(units, estimand)) > bar * standard_error > 0:
                warn(
                    f"With {label}, the {estimand.name} is about {abs(bias):.2g} {'higher' if bias > 0 else 'lower'} "
                    f"than a regularised baseline's predictions imply, which is {abs(bias) / standard_error:.1f} "
                    "standard errors. The models probably shrink or miss part of the confounding, so the interval "
                    f"may not hold. {advice}",
                    LearnerWarning,
                )
                return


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


def warn_of_sparse_levels(built_in: dict[str, list[FittedBuiltIn]]) -> None:
    """Shrunk level effects leave confounding behind if the levels differ in both treatment and outcome."""
    if len(built_in) < 2:
        return
    evidence = [
        {
            name: np.mean([one.z for model in models for one in model.level_effects if one.name == name])
            for name in models[0].pooling.common
        }
        for models in built_in.values()
    ]
    for name in evidence[0]:
        if min(evidence[0][name], evidence[1][name]) > _SURE_Z:
            warn(
                f"Both the treatment and the outcome differ between the many rare levels of {name!r}. Each level has "
                "too few sampled units to be adjusted for in full, so some confounding may remain. Group the levels "
                "into broader ones, or add columns that describe them.",
                LearnerWarning,
            )
