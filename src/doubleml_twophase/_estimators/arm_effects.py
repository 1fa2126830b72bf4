"""The results that compare the arms of a treatment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._common import block_diagonal
from .._results import survival
from .._results.fitted import estimand_of, fit_of
from .._results.hazard_ratio import log_hazards
from .._results.pairs import TREATED, UNTREATED, arm_weights, pair_weights
from .._scores.effect_inference import EffectInference
from .._scores.fit import Fit
from .._scores.inference import Estimates
from .._targets.estimands import Estimand
from .effects import Effects

_ROUNDING = 1e-8


class ArmEffects(Effects):
    def contrast(
        self, first: Any, second: Any = None, *, T0: Any = UNTREATED, T1: Any = TREATED, estimand: Any = None
    ) -> EffectInference:
        """The first estimand minus the second, allowing for their correlation; or a weighted sum of the arms' means.

        For the latter, pass a dict of weights by label, such as ``{"low": 1, "high": 1, "none": -2}``. An arm that it
        leaves out has the weight 0, and ``estimand`` names the population.
        """
        fit = fit_of(self)
        if isinstance(first, Mapping | pd.Series):
            if T0 is not UNTREATED or T1 is not TREATED or not (second is None or estimand is None):
                raise ValueError("The weights already name the arms. Leave T0 and T1 out, and name one estimand.")
            resolved = estimand_of(self, second if estimand is None else estimand)
            weights = arm_weights(fit.sample.arm_labels, dict(first))
            terms = " ".join(f"{weight:+g} [{label}]" for label, weight in first.items())
            return EffectInference(f"{resolved.name}, {terms}", fit.ratios([resolved]).linear(weights[None]))
        if estimand is not None:
            raise ValueError("Pass two estimands, as in contrast('ATT', 'ATU'); or a dict of weights by arm.")
        pair = [estimand_of(self, first), estimand_of(self, second)]
        weights = np.kron([[1, -1]], pair_weights(fit.sample.listed_labels, T0, T1))
        return EffectInference(f"{pair[0].name} - {pair[1].name}", fit.effects(pair).linear(weights))

    def equality_test(self, estimands: Any = None) -> pd.DataFrame:
        """For each estimand, Wald's test that all arms have the same mean. With clusters it is an adjusted F test."""
        fit = fit_of(self)
        resolved = fit.estimands(estimands)
        rows = [fit.effects([one]).wald_test(fit.sample.n_arms - 1) for one in resolved]
        return pd.DataFrame(rows, [one.name for one in resolved], ["chi_square", "df", "p_value"])

    def arm_means(self, estimands: Any = None, alpha: float = 0.05, *, joint: bool = False) -> pd.DataFrame:
        """The mean outcome of each estimand's population in each arm. ``joint`` is as in ``wate_summary``."""
        fit = fit_of(self)
        sample, resolved = fit.sample, fit.estimands(estimands)
        index = pd.MultiIndex.from_product([[e.name for e in resolved], sample.listed_arms], names=["estimand", "arm"])
        as_listed = block_diagonal(np.eye(sample.n_arms)[list(sample.arm_order)], len(resolved))
        return (
            fit.ratios(resolved, singly=True)
            .linear(as_listed)
            .table(index, alpha, joint)
            .drop(columns=["z", "p_value"])
        )

    def risk_ratio(self, estimands: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The treated mean over the untreated mean. Test and interval are made on the log scale."""
        resolved = fit_of(self).estimands(estimands)
        means = self._arm_means_below(np.inf, resolved, "risk ratio")
        return _ratio_table(fit_of(self), means.linked("log"), resolved, alpha)

    def odds_ratio(self, estimands: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The marginal odds ratio of a binary outcome. Test and interval are made on the log scale."""
        if not fit_of(self).sample.binary_outcome:
            raise ValueError("An odds ratio needs a binary outcome. Use wate or risk_ratio for this one.")
        resolved = fit_of(self).estimands(estimands)
        means = self._arm_means_below(1.0, resolved, "odds ratio")
        return _ratio_table(fit_of(self), means.linked("logit"), resolved, alpha)

    def hazard_ratio(self, estimands: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """For a censored outcome: the marginal hazard ratio up to the horizon, with its interval on the log scale.

        It is what a Cox model of the treatment alone would find if the estimand's population were put in each arm
        and nobody were censored. So if the ratio changes over time, times count by their events in that population.
        It is not the conditional ratio of a Cox model with covariates. With competing events it is the ratio of the
        subdistribution hazards, as in Fine and Gray's model, and the table is headed so.
        """
        fit = fit_of(self)
        resolved = fit.estimands(estimands)
        table = _ratio_table(fit, log_hazards(fit, resolved), resolved, alpha)
        competes = survival.follow_up_of(fit, "hazard_ratio").has_competing_events
        return table.rename_axis(columns="Subdistribution hazard ratio") if competes else table

    def _arm_means_below(self, limit: float, estimands: list[Estimand], measure: str) -> Estimates:
        means = fit_of(self).ratios(estimands, singly=True)
        # An arm without events has the mean 0 only up to rounding, which may have either sign.
        rounding = _ROUNDING * np.abs(means.values).max()
        if len(
            outside := np.flatnonzero(((means.values <= rounding) | (means.values >= limit - rounding)).any(axis=0))
        ):
            first, name = outside[0], estimands[outside[0] // fit_of(self).sample.n_arms].name
            raise ValueError(
                f"An arm mean of {name} is estimated at {means.point[first]:.3g}, where the "
                f"{measure} is not defined. Report the difference or, if that arm has no events, the counts."
            )
        return means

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
        return survival.restricted_mean(fit_of(self), fit_of(self).estimands(estimands), alpha)


def _ratio_table(fit: Fit, linked_means: Estimates, estimands: list[Estimand], alpha: float) -> pd.DataFrame:
    return fit.log_effects(estimands, linked_means).exponentiated(fit.effect_index(estimands), alpha)
