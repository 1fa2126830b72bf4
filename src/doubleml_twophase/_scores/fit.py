"""What a fitted estimator holds, whichever front it was fitted through."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._sample.sample import TwoPhaseSample
from .._warnings import OverlapWarning, warn
from .estimands import STANDARD, Estimand
from .inference import Estimates
from .jackknife import Jackknife, between_phases
from .score import Score

_EXTREME = 0.01
_MANY_EXTREME = 0.05


@dataclass
class Fit:
    """One score per repetition. ``refit`` runs the same analysis on the same units with other covariates."""

    sample: TwoPhaseSample
    scores: list[Score]
    refit: Callable[[TwoPhaseSample], "Fit"]
    clip: float = 0.0
    in_sample: bool = True
    jackknife: Jackknife | None = None
    learner_weights: pd.DataFrame | None = None
    models: list[dict[str, Any]] | None = None
    _cache: dict[tuple[Estimand, ...], Estimates] = field(default_factory=dict)

    def arm_means(self, estimands: Sequence[Estimand]) -> Estimates:
        # A user's own h may be a lambda, which would make the fit unpicklable if it were kept.
        if any(estimand not in STANDARD for estimand in estimands):
            return self._solve(estimands)
        if (key := tuple(estimands)) not in self._cache:
            self._cache[key] = self._solve(estimands)
        return self._cache[key]

    def effects(self, estimands: Sequence[Estimand]) -> Estimates:
        return self.arm_means(estimands).arm_differences()

    def _solve(self, estimands: Sequence[Estimand]) -> Estimates:
        values, covariances, dof = [], [], np.inf
        for score in self.scores:
            theta, influence = score.arm_means(estimands)
            covariance = score.covariance(influence)
            if self.jackknife is not None:
                unseen = between_phases(self.sample, score, influence)
                theta, covariance = self.jackknife.apply(estimands, theta, covariance, unseen)
                dof = len(self.jackknife.replicates) - 1 if self.jackknife.gives_variance else np.inf
            values.append(theta)
            covariances.append(covariance)
        return Estimates(np.array(values), np.array(covariances), dof)

    def extreme_share(self, threshold: float) -> float:
        """The share of the cohort whose propensity score is at or beyond the threshold."""
        extreme = [(s.units.pi <= threshold) | (s.units.pi >= 1 - threshold) for s in self.scores]
        return float(np.mean(np.array(extreme) @ self.sample.weight) / self.sample.weight.sum())

    def warn_of_poor_overlap(self) -> None:
        threshold = max(self.clip, _EXTREME)
        if (share := self.extreme_share(threshold)) > _MANY_EXTREME:
            fate = "were clipped to" if self.clip == threshold else "lie outside"
            warn(
                f"The propensity scores of {share:.0%} of the cohort {fate} [{threshold:g}, {1 - threshold:g}]. "
                "Either the arms overlap poorly, which the ATO withstands best, or the propensity model "
                "overfits and needs regularising. Inspect diagnostics.overlap(model).",
                OverlapWarning,
            )
