"""What a fitted estimator holds, whichever front it was fitted through."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._censoring.hazards import Hazards
from .._common import Array, block_diagonal
from .._crossfit.quality import Baseline
from .._models.fitted import Fitted
from .._sample.design import Parts
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .._targets.arm_means import ArmMeans
from .._targets.estimands import ATE, ATO, Estimand
from .._targets.target import Target, Units
from .._warnings import TwoPhaseWarning, release, silenced
from .enrichment import Enrichment
from .inference import Estimates, text_index
from .information import Support, support_of_effects
from .learned import LearnedEnrichment
from .plausibility import (
    warn_if_out_of_range,
    warn_of_extreme_propensities,
    warn_of_few_comparisons,
    warn_of_heavy_tailed_imputation,
    warn_of_little_variation,
)
from .score import Jackknife, Score


class Solved(NamedTuple):
    """Some estimands' ratios, by estimand and then ratio; and what their variances and the effects' rest on."""

    estimands: list[Estimand]
    ratios: Estimates
    ratio_support: Support
    effect_support: Support

    def take(self, estimands: Sequence[Estimand]) -> "Solved":
        """For some of the estimands, in the order given."""
        places = [self.estimands.index(estimand) for estimand in estimands]

        def rows_of(support: Support) -> Array:
            by_estimand = np.arange(support.n_quantities).reshape(len(self.estimands), -1)
            return by_estimand[places].ravel()

        ratio_rows, effect_rows = rows_of(self.ratio_support), rows_of(self.effect_support)
        supports = self.ratio_support.take(ratio_rows), self.effect_support.take(effect_rows)
        return Solved(list(estimands), self.ratios.take(ratio_rows), *supports)


@dataclass
class Fit:
    """One score per repetition. ``refit`` runs the same analysis on the same units with other covariates.

    ``fitted`` has, by repetition and name, what the models of each regression and hazard left beside predictions.
    The fit warns of its ``own`` estimand. Another is warned of when it is asked for, with whatever the checks of the
    fit have ``held`` back for it. ``resampling`` says what the built-in model left out.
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
    own: Estimand
    resampling: str | None
    held: dict[Estimand, list[TwoPhaseWarning]] = field(default_factory=dict)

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
        """By estimand, then ratio, with any warnings. ``singly`` says that they will be reported one by one."""
        solved = self._solved(estimands)
        self._warn_of_others(solved)
        if singly:
            names = [f"{estimand.name}, {arm}" for estimand in estimands for arm in self.sample.arm_names]
            solved.ratio_support.warn_if_few(names)
        return solved.ratios

    def effects(self, estimands: Sequence[Estimand]) -> Estimates:
        """By estimand, then pair of arms, with any warnings."""
        solved = self._solved(estimands)
        self._warn_of_others(solved)
        return self._effects(solved)

    def quiet_effects(self, estimands: Sequence[Estimand]) -> Estimates:
        """For checks and plans, which report no interval."""
        return self._effects(self._solved(estimands))

    def _effects(self, solved: Solved) -> Estimates:
        effects = solved.ratios.linear(self._contrasts(solved.estimands))
        return replace(effects, support_dof=solved.effect_support.dof())

    def log_effects(self, estimands: Sequence[Estimand], logarithms: Estimates) -> Estimates:
        """The contrasts of some ``logarithms``, such as each arm's log odds."""
        support_dof = self._solved(estimands).effect_support.dof(on_log_scale=True)
        return replace(logarithms.linear(self._contrasts(estimands)), support_dof=support_dof)

    def _contrasts(self, estimands: Sequence[Estimand]) -> Array:
        return block_diagonal(self.target.contrasts(self.target.n_ratios(self.scores[0].units)), len(estimands))

    @contextmanager
    def warning_of(self, estimands: Sequence[Estimand]) -> Iterator[None]:
        """Warnings in this block concern these estimands. Unless the fit's own is one, they wait for a call."""
        if self.own in estimands:
            yield
            return
        with silenced() as held:
            yield
        for estimand in estimands:
            self.held.setdefault(estimand, []).extend(held)

    def _warn_of_others(self, solved: Solved) -> None:
        if others := [estimand for estimand in solved.estimands if estimand != self.own]:
            self._warn_about(solved.take(others))

    def _warn_about(self, solved: Solved) -> None:
        estimands = solved.estimands
        if isinstance(self.target, ArmMeans):
            warn_if_out_of_range(self.sample, [f"the {estimand.name}" for estimand in estimands], solved.ratios.point)
        pairs = [f", {pair}" for pair in self.sample.contrast_names] if self.sample.n_arms > 2 else [""]
        solved.effect_support.warn_if_few([estimand.name + pair for estimand in estimands for pair in pairs])
        release(warning for estimand in estimands for warning in self.held.get(estimand, ()))

    @cached_property
    def _solved_once(self) -> Solved:
        """The standard estimands and the fit's own. Another's h may be a lambda, which could not be pickled.

        If the weights of any standard estimand do not sum to a positive number, the ATE alone stands for them.
        """
        usual = self.estimands(None)
        try:
            return self._solve_afresh(list(dict.fromkeys([*usual, self.own])))
        except ValueError:
            return self._solve_afresh(list(dict.fromkeys([usual[0], self.own])))

    def _solved(self, estimands: Sequence[Estimand]) -> Solved:
        if all(estimand in self._solved_once.estimands for estimand in estimands):
            return self._solved_once.take(estimands)
        return self._solve_afresh(estimands)

    def _solve_afresh(self, estimands: Sequence[Estimand]) -> Solved:
        design, jackknife = self.sample.design, self.jackknife
        values, covariances, biases, supports = [], [], [], list[Support]()
        for score in self.scores:
            theta, influence, scale = score.ratios(estimands)
            parts = design.independent_parts(influence, score.enrichment)
            supports = supports or self._supports(score, estimands, theta, parts, scale)
            biases.append(score.bias(estimands, theta, scale))
            covariance = parts.covariance
            if jackknife is not None:
                theta, covariance = jackknife.apply(estimands, score, theta, influence)
            values.append(theta)
            covariances.append(covariance)
        dof = jackknife.dof if jackknife is not None and jackknife.gives_variance else design.dof
        ratios = Estimates(np.array(values), np.array(covariances), dof, np.array(biases), supports[0].dof())
        return Solved(list(estimands), ratios, *supports)

    def _supports(
        self, score: Score, estimands: Sequence[Estimand], theta: Array, parts: Parts, scale: Array
    ) -> list[Support]:
        """Of the ratios, and of the effects."""
        rows = np.vstack([np.eye(len(theta)), self._contrasts(estimands)])
        moment = score.moment(estimands, theta)

        def influence(units: Units) -> Array:
            return np.asarray(rows / scale @ moment(units))

        support = support_of_effects(
            self.sample, influence, score.units, parts.combined(rows), score.enrichment.leverage
        )
        is_ratio = np.arange(len(rows)) < len(theta)
        return [support.take(is_ratio), support.take(~is_ratio)]

    def standard_errors(self) -> dict[Estimand, Array]:
        """Of the standard effects among those of `_solved_once`."""
        usual = [estimand for estimand in self.estimands(None) if estimand in self._solved_once.estimands]
        return dict(zip(usual, self.quiet_effects(usual).se.reshape(len(usual), -1), strict=True))

    def warn_if_implausible(self) -> None:
        """Solving for its own estimand now puts any warning about that among those that the model keeps."""
        pi = np.array([score.units.pi for score in self.scores])
        if self.sample.is_continuous:
            warn_of_little_variation(self.sample, pi[:, 0])
            if self.sample.has_costly_treatment and isinstance(self.enrichment, LearnedEnrichment):
                warn_of_heavy_tailed_imputation(self.sample, pi[:, 0])
        else:
            # The ATO gives next to no weight to extreme scores.
            with self.warning_of([estimand for estimand in (self.own, *self.estimands(None)) if estimand != ATO]):
                warn_of_extreme_propensities(self.sample, pi, self.clip)
        if (within := (units := self.scores[0].units).within) is not None:
            warn_of_few_comparisons(self.sample, within, self.target.reach(units, ATE))
        self._warn_about(self._solved([self.own]))
        if self.hazards:
            self.hazards[0].warn_of_heavy_censoring(self.sample)
