"""The delete-a-group jackknife, over the replicates that the design drew."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common import Array
from .._targets.estimands import Estimand
from .score import Score


@dataclass(frozen=True)
class Jackknife:
    """The settings and, once they are fitted, the replicates with the degrees of freedom of their variance."""

    groups: int
    corrects_bias: bool
    gives_variance: bool
    replicates: Sequence[Score] = ()
    dof: float = np.inf

    def apply(self, estimands: Sequence[Estimand], score: Score) -> tuple[Array, Array]:
        """G theta - (G - 1) mean(theta_g), and (G - 1) / G sum (theta_g - mean)^2."""
        theta, influence = score.ratios(estimands)
        values = np.array([replicate.point_estimates(estimands) for replicate in self.replicates])
        centre, count = values.mean(axis=0), self.groups
        covariance = score.covariance(influence)
        if self.gives_variance:
            covariance = (count - 1) / count * (values - centre).T @ (values - centre)
            covariance += score.enrichment.design.unseen_by_replicates(influence, score.enrichment)
        return (count * theta - (count - 1) * centre if self.corrects_bias else theta), covariance
