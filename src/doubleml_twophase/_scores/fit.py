"""What a fitted estimator holds, whichever front it was fitted through."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._censoring.hazards import Hazards
from .._common import Array, along_diagonal
from .._crossfit.quality import Baseline
from .._models.fitted import Fitted
from .._sample.design import Parts
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .._targets.arm_means import ArmMeans
from .._targets.estimands import ATE, Estimand
from .._targets.target import Target
from .enrichment import Enrichment
from .inference import Estimates, text_index
from .information import degrees_of_freedom, warn_if_few
from .plausibility import (
    warn_if_out_of_range,
    warn_of_extreme_propensities,
    warn_of_few_comparisons,
    warn_of_little_variation,
)
from .score import Jackknife, Score


@dataclass
class Fit:
    """One score per repetition. ``refit`` runs the same analysis on the same units with other covariates.

    ``fitted`` has, by repetition and name, what the models of each regression and hazard left beside predictions.
    """

    sample: TwoPhaseSample
    scores: list[Score]
    regressions: list[Regression]
    fitted: list[dict[str, Fitted]]
    refit: Callable[[TwoPhaseSample], "Fit"]
    clip: float
    in_sample: bool
    jackknife: Jackknife | None
    hazards: list[Hazards]
    _cache: dict[tuple[Estimand, ...], tuple[Estimates, Array]] = field(default_factory=dict)

    @property
    def target(self) -> Target:
        return self.scores[0].target

    @property
    def enrichment(self) -> Enrichment:
        return self.scores[0].enrichment

    @property
    def learner_weights(self) -> pd.DataFrame:
        rows = [
            (name, learner, np.mean([own[name].shares[learner] for own in self.fitted]))
            for name, first in self.fitted[0].items()
            for learner in first.shares
        ]
        return pd.DataFrame(rows, columns=["nuisance", "learner", "weight"]).set_index(["nuisance", "learner"])

    def baseline(self, **options: int) -> Baseline:
        """What the predictions are judged against. A censored outcome's stand-in is a number like any other."""
        regressions = list(self.regressions)
        if self.sample.is_censored:
            regressions[1] = replace(regressions[1], values=self.scores[0].units.y, kind="continuous")
        return Baseline.of(self.sample.covariates, regressions, self.sample.weight, **options)

    def estimands(self, given: Any) -> list[Estimand]:
        return self.target.estimands(given)

    def effect_index(self, estimands: Sequence[Estimand]) -> pd.Index:
        """The rows of `effects`: one for each estimand or, beyond two arms, for each estimand and pair of arms."""
        names = [estimand.name for estimand in estimands]
        if self.sample.n_arms <= 2:
            return text_index(names)
        return pd.MultiIndex.from_product([names, self.sample.contrast_names], names=["estimand", "contrast"])

    def ratios(self, estimands: Sequence[Estimand], *, singly: bool = False) -> Estimates:
        """By estimand, then ratio. ``singly`` says that they will be reported, and not only their contrasts."""
        estimates, dof = self._solved(estimands)
        if isinstance(self.target, ArmMeans):
            warn_if_out_of_range(self.sample, [f"the {one.name}" for one in estimands], estimates.point)
        # The usual effects were looked at in the fit.
        usual, count = self.estimands(None), len(estimates.point) // len(estimands)
        is_new = np.array([one not in usual for one in estimands])
        self._warn_if_few([one for one in estimands if one not in usual], dof[is_new, count:])
        if singly:
            warn_if_few(
                [f"{one.name}, {arm}" for one in estimands for arm in self.sample.arm_names], dof[:, :count].ravel()
            )
        return estimates

    def _warn_if_few(self, estimands: Sequence[Estimand], dof: Array) -> None:
        pairs = [f", {pair}" for pair in self.sample.contrast_names] if self.sample.n_arms > 2 else [""]
        warn_if_few([one.name + pair for one in estimands for pair in pairs], dof.ravel())

    def _solved(self, estimands: Sequence[Estimand]) -> tuple[Estimates, Array]:
        key, usual = tuple(estimands), self.estimands(None)
        # A user's own h may be a lambda, which would make the fit unpicklable if it were kept.
        cache = self._cache if all(estimand in usual for estimand in estimands) else {}
        if key not in cache:
            cache[key] = self._solve(estimands)
        return cache[key]

    def effects(self, estimands: Sequence[Estimand]) -> Estimates:
        return self.contrasted(self.ratios(estimands), len(estimands))

    def contrasted(self, ratios: Estimates, n_estimands: int) -> Estimates:
        contrasts = self.target.contrasts(ratios.values.shape[1] // n_estimands)
        return ratios.linear(along_diagonal(contrasts, n_estimands))

    def _solve(self, estimands: Sequence[Estimand]) -> tuple[Estimates, Array]:
        """The ratios; and by estimand, the degrees of freedom of each ratio's and then each effect's variance."""
        jackknife, found, support = self.jackknife, [], None
        for score in self.scores:
            theta, influence, scale = score.ratios(estimands)
            parts = self.sample.design.independent_parts(influence, score.enrichment)
            if support is None:
                support = self._support(score, estimands, theta, parts, scale)
            found.append(
                jackknife.apply(estimands, score, theta, influence) if jackknife else (theta, parts.covariance)
            )
        dof = jackknife.dof if jackknife is not None and jackknife.gives_variance else self.sample.design.dof
        values, covariances = zip(*found, strict=True)
        return Estimates(np.array(values), np.array(covariances), dof), np.asarray(support)

    def _support(self, score: Score, estimands: Sequence[Estimand], theta: Array, parts: Parts, scale: Array) -> Array:
        count, moment = len(theta) // len(estimands), score.moment(estimands, theta)
        rows = along_diagonal(np.vstack([np.eye(count), self.target.contrasts(count)]), len(estimands))
        found = degrees_of_freedom(
            self.sample, lambda units: rows / scale @ moment(units), score.units, parts.combined(rows)
        )
        return found.reshape(len(estimands), -1)

    def standard_errors(self) -> dict[Estimand, Array]:
        """Of the standard effects, or of the ATE alone if the weights of another do not sum to a positive number."""
        try:
            usual = self.estimands(None)
            return dict(zip(usual, self.effects(usual).se.reshape(len(usual), -1), strict=True))
        except ValueError:
            return {ATE: self.effects([ATE]).se}

    def allowance_shares(self) -> dict[Estimand, float]:
        """The part of each standard effect's variance that allows for bias."""
        if self.jackknife is not None and self.jackknife.gives_variance:
            return {}
        return {
            estimand: float(np.median([score.bias_allowance(estimand) for score in self.scores]) / (se @ se))
            for estimand, se in self.standard_errors().items()
            if se.any()
        }

    def warn_if_implausible(self) -> None:
        """Solving for the standard effects now puts any warning about them among those that the model keeps."""
        pi = np.array([score.units.pi for score in self.scores])
        if self.sample.is_continuous:
            warn_of_little_variation(self.sample, pi[:, 0])
        else:
            warn_of_extreme_propensities(self.sample, pi, self.clip)
        if (within := (units := self.scores[0].units).within) is not None:
            warn_of_few_comparisons(self.sample, within, self.target.reach(units, ATE))
        estimands = list(self.standard_errors())
        estimates, dof = self._solved(estimands)
        self._warn_if_few(estimands, dof[:, len(estimates.point) // len(estimands) :])
        if self.hazards:
            self.hazards[0].warn_of_heavy_censoring(self.sample)
