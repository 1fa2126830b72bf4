"""What a fitted estimator holds, whichever front it was fitted through."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._censoring.hazards import Hazards
from .._sample.sample import TwoPhaseSample
from .._targets.estimands import ATE, STANDARD, Estimand
from .inference import Estimates
from .jackknife import Jackknife, between_phases
from .plausibility import warn_if_out_of_range, warn_of_extreme_propensities
from .score import Score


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
    hazards: list[Hazards] = field(default_factory=list)
    _cache: dict[tuple[Estimand, ...], Estimates] = field(default_factory=dict)

    def arm_means(self, estimands: Sequence[Estimand]) -> Estimates:
        key = tuple(estimands)
        # A user's own h may be a lambda, which would make the fit unpicklable if it were kept.
        cache = self._cache if all(estimand in STANDARD for estimand in estimands) else {}
        if key not in cache:
            cache[key] = self._solve(estimands)
        warn_if_out_of_range(self.sample, [f"the {one.name}" for one in estimands], cache[key].point)
        return cache[key]

    def effects(self, estimands: Sequence[Estimand]) -> Estimates:
        return self.arm_means(estimands).arm_differences()

    def _solve(self, estimands: Sequence[Estimand]) -> Estimates:
        values, covariances, dof = [], [], self.sample.dof
        for score in self.scores:
            theta, influence = score.arm_means(estimands)
            covariance = score.covariance(influence)
            if self.jackknife is not None:
                unseen = between_phases(self.sample, score, influence)
                theta, covariance = self.jackknife.apply(estimands, theta, covariance, unseen)
                dof = self.jackknife.dof if self.jackknife.gives_variance else dof
            values.append(theta)
            covariances.append(covariance)
        return Estimates(np.array(values), np.array(covariances), dof)

    def standard_errors(self) -> dict[Estimand, float]:
        """Of the standard effects, or of the ATE alone if the weights of another do not sum to a positive number."""
        try:
            return dict(zip(STANDARD, self.effects(STANDARD).se, strict=True))
        except ValueError:
            return {ATE: float(self.effects([ATE]).se[0])}

    def warn_if_implausible(self) -> None:
        """Solving for the standard effects now puts any warning about them among those that the model keeps."""
        warn_of_extreme_propensities(self.sample, np.array([score.units.pi for score in self.scores]), self.clip)
        self.standard_errors()
