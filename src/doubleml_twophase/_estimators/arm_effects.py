"""The results that compare the arms of a treatment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._common import block_diagonal
from .._results import survival
from .._results.fitted import estimand_of, fit_of
from .._results.hazard_ratio import log_hazard_ratios
from .._results.pairs import TREATED, UNTREATED, arm_weights, pair_weights
from .._results.policy_value import BASELINES, Rule, check_policy, policy_values
from .._scores.effect_inference import EffectInference
from .._scores.fit import Fit
from .._scores.inference import Estimates
from .._targets.estimands import Estimand
from .effects import Effects

# An arm without events has the mean 0 only up to rounding, which may have either sign. So a mean counts as on a limit
# of its range if it is within this share of the largest mean.
_ROUNDING = 1e-8


class ArmEffects(Effects):
    """Results that an estimator offers once it is fitted, if its treatment has arms."""

    def contrast(
        self, first: Any, second: Any = None, *, T0: Any = UNTREATED, T1: Any = TREATED, estimand: Any = None
    ) -> EffectInference:
        """The first estimand minus the second, allowing for their correlation; or a weighted sum of the arms' means.

        For the latter, pass a dict of weights by label, such as ``{"low": 1, "high": 1, "none": -2}``. An arm that it
        leaves out has the weight 0, and ``estimand`` names the population.
        """
        fit = fit_of(self)
        if isinstance(first, Mapping | pd.Series):
            names_arms = T0 is not UNTREATED or T1 is not TREATED
            names_two_estimands = second is not None and estimand is not None
            if names_arms or names_two_estimands:
                raise ValueError("The weights already name the arms. Leave T0 and T1 out, and name one estimand.")
            resolved = estimand_of(self, second if estimand is None else estimand)
            return _sum_of_arm_means(fit, resolved, first)
        if estimand is not None:
            raise ValueError("Pass two estimands, as in contrast('ATT', 'ATU'); or a dict of weights by arm.")
        return _difference_of_effects(fit, estimand_of(self, first), estimand_of(self, second), T0, T1)

    def equality_test(self, estimands: Any = None) -> pd.DataFrame:
        """For each estimand, Wald's test that all arms have the same mean. With clusters it is an adjusted F test."""
        fit = fit_of(self)
        resolved = fit.estimands(estimands)
        # The effects start with those of the other arms against the first. If these are 0, all means are the same.
        n_contrasts = fit.sample.n_arms - 1
        rows = [fit.effects([estimand]).wald_test(n_contrasts) for estimand in resolved]
        names = [estimand.name for estimand in resolved]
        return pd.DataFrame(rows, index=names, columns=["chi_square", "df", "p_value"])

    def arm_means(self, estimands: Any = None, alpha: float = 0.05, *, joint: bool = False) -> pd.DataFrame:
        """The mean outcome of each estimand's population in each arm. ``joint`` is as in ``wate_summary``."""
        fit = fit_of(self)
        sample = fit.sample
        resolved = fit.estimands(estimands)
        names = [estimand.name for estimand in resolved]
        index = pd.MultiIndex.from_product([names, sample.listed_arms], names=["estimand", "arm"])
        to_listed_order = np.eye(sample.n_arms)[list(sample.arm_order)]
        means = fit.ratios(resolved, singly=True).linear(block_diagonal(to_listed_order, len(resolved)))
        return means.table(index, alpha, joint).drop(columns=["z", "p_value"])

    def policy_value(
        self, treat: Any, *, cost: float = 0.0, alpha: float = 0.05, phase: int | None = None
    ) -> pd.DataFrame:
        """How much higher the cohort's mean outcome is under a rule than with "nobody", and "everyone", treated.

        Parameters
        ----------
        treat : column
            Yes for each unit that the rule treats. It may be costly. Fix the rule before seeing these outcomes: one
            that was learnt from them looks better than it is, so for a tree use its ``value``.
        cost : float
            What treating one unit costs, in the outcome's unit. It is taken off for each one treated.
        alpha : float
            The intervals have the level 1 - ``alpha``.
        phase : {1, 2}, optional
            The phase in which the rule is known, as in ``gate``.
        """
        fit = fit_of(self)
        check_policy(fit, cost)
        return policy_values(fit, Rule.read(fit.sample, treat, phase), cost).table(BASELINES, alpha)

    def risk_ratio(self, estimands: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The treated mean over the untreated mean. Test and interval are made on the log scale."""
        fit = fit_of(self)
        resolved = fit.estimands(estimands)
        means = _positive_arm_means(fit, resolved, upper_limit=np.inf, measure="risk ratio")
        return _ratio_table(fit, means.linked("log"), resolved, alpha)

    def odds_ratio(self, estimands: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The marginal odds ratio of a binary outcome. Test and interval are made on the log scale."""
        fit = fit_of(self)
        if not fit.sample.binary_outcome:
            raise ValueError("An odds ratio needs a binary outcome. Use wate or risk_ratio for this one.")
        resolved = fit.estimands(estimands)
        means = _positive_arm_means(fit, resolved, upper_limit=1.0, measure="odds ratio")
        return _ratio_table(fit, means.linked("logit"), resolved, alpha)

    def hazard_ratio(self, estimands: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """For a censored outcome: the marginal hazard ratio up to the horizon, with its interval on the log scale.

        It is what a Cox model of the treatment alone would find if the estimand's population were put in each arm
        and nobody were censored. So if the ratio changes over time, times count by their events in that population.
        It is not the conditional ratio of a Cox model with covariates. With competing events it is the ratio of the
        subdistribution hazards, as in Fine and Gray's model, and the table is headed so.
        """
        fit = fit_of(self)
        resolved = fit.estimands(estimands)
        table = _ratio_table(fit, log_hazard_ratios(fit, resolved), resolved, alpha)
        if survival.follow_up_of(fit, "hazard_ratio").has_competing_events:
            return table.rename_axis(columns="Subdistribution hazard ratio")
        return table

    def risk_curve(self, times: Any = None, estimand: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """For a censored outcome: the adjusted risk over time in each arm, and the difference.

        Rows are indexed by ``curve`` ("untreated", "treated", "difference") and ``time``; with more arms, the
        curves are named by label and by pair. ``ci_lower`` and ``ci_upper`` hold at each time alone; ``band_lower``
        and ``band_upper`` at all times of a curve at once. By default the times are the ends of the periods into
        which follow-up is cut, the last being the horizon.
        """
        return survival.risk_curve(fit_of(self), estimand_of(self, estimand), times, alpha)

    def restricted_mean(self, estimands: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """For a censored outcome: the mean time up to the horizon that is free of the event, and its difference.

        With competing events it is the horizon less the time lost to the named event. Timedeltas count in days.
        """
        fit = fit_of(self)
        return survival.restricted_mean(fit, fit.estimands(estimands), alpha)


def _sum_of_arm_means(fit: Fit, estimand: Estimand, weight_by_label: Any) -> EffectInference:
    """sum_a c_a mu_a, where mu_a is the mean outcome of the estimand's population in arm a, and c_a its weight."""
    weights = arm_weights(fit.sample.arm_labels, dict(weight_by_label))
    terms = " ".join(f"{weight:+g} [{label}]" for label, weight in weight_by_label.items())
    weighted_sum = fit.ratios([estimand]).linear(weights[None])
    return EffectInference(f"{estimand.name}, {terms}", weighted_sum)


def _difference_of_effects(fit: Fit, first: Estimand, second: Estimand, T0: Any, T1: Any) -> EffectInference:
    """The effect from ``T0`` to ``T1`` under the first estimand, minus that under the second."""
    of_pairs = pair_weights(fit.sample.listed_labels, T0, T1)  # (n_pairs,)
    weights = np.concatenate([of_pairs, -of_pairs])
    difference = fit.effects([first, second]).linear(weights[None])
    return EffectInference(f"{first.name} - {second.name}", difference)


def _positive_arm_means(fit: Fit, estimands: list[Estimand], upper_limit: float, measure: str) -> Estimates:
    """The means by estimand, then arm. ``measure`` needs each to lie strictly between 0 and ``upper_limit``."""
    means = fit.ratios(estimands, singly=True)
    values = means.values  # (n_repetitions, n_estimands * n_arms)
    rounding = _ROUNDING * np.abs(values).max()
    is_outside = (values <= rounding) | (values >= upper_limit - rounding)
    outside = np.flatnonzero(is_outside.any(axis=0))
    if len(outside) > 0:
        first = outside[0]
        estimand = estimands[first // fit.sample.n_arms]
        raise ValueError(
            f"An arm mean of {estimand.name} is estimated at {means.point[first]:.3g}, where the "
            f"{measure} is not defined. Report the difference or, if that arm has no events, the counts."
        )
    return means


def _ratio_table(fit: Fit, linked_means: Estimates, estimands: list[Estimand], alpha: float) -> pd.DataFrame:
    """exp(l_b - l_a) for each estimand and pair of arms (a, b), with l an arm's log mean, log odds or log hazard."""
    log_ratios = fit.log_effects(estimands, linked_means)
    return log_ratios.exponentiated(fit.effect_index(estimands), alpha)
