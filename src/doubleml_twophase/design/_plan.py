"""A study's strata or units with their variances, and the designs and precision that follow."""

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, RandomState, check_choice
from .._regression.fit import TableFit
from .._results.fitted import any_fit_of
from ._allocation import allocate
from ._arms import effect_names
from ._cells import Cells
from ._cohort import Cohort
from ._drawing import stratified_wave
from ._first_wave import with_errors
from ._guess import Guesses, guessed_spread
from ._inputs import per_stratum, read_tables, stratum_mask
from ._pilot import stratum_spread, unit_spread
from ._precision import least_budget, smallest_budget, standard_errors, target_se
from ._probabilities import ROUNDING, equal_probabilities, neyman_probabilities, proportional_probabilities
from ._spread import Spread, compromise_sd

RULES = ("neyman", "ipsw", "equal", "proportional")
# The default floor of a plan by unit, as a share of the average probability. However wrong the guessed variances are,
# no design weight is then more than four times that of a simple random sample.
_FLOOR_SHARE_OF_RATE = 0.25
# The probability of a unit of weight zero, since every probability must be positive.
_NEVER = 1e-12
# An expected size that exceeds a whole number by less than this does so by numerical error, and is not rounded up.
_SIZE_ROUNDING = 1e-6
# A plan by unit has a row for everyone in the cohort, so a notebook shows only this many.
_UNIT_ROWS_SHOWN = 10


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What is known about a study's strata or units. Make one with `Plan.from_phase1` or `Plan.from_fit`.

    With several estimands or arms, designs are a compromise: they minimise the sum of the effects' variances
    sum p_k sd_k^2 / q_k, each relative to its own optimum and weighted by ``importance``.

    In a plan by unit, each unit is a stratum of its own, and is drawn with `draw_poisson`. With a ``response_rate``,
    budgets, counts and probabilities are those of invitations. In a clustered cohort, units are drawn one by one.
    """

    _cells: Cells
    _spread: Spread
    _importance: Any

    @classmethod
    def from_phase1(
        cls,
        T: Any,
        *,
        strata: Any = None,
        phase1: Any = None,
        estimands: Any = "ATE",
        importance: Any = None,
        outcome_sd: float | None = None,
        treated_level: Any = None,
        categories: Any = None,
        propensity: Any = None,
        confidence: Any = None,
        proxy_correlation: float | None = None,
        treatment_confidence: Any = None,
        proxy_accuracy: Any = None,
        survey_weight: Any = None,
        design_effect: float = 1.0,
        response_rate: Any = 1.0,
    ) -> "Plan":
        """The paper's rule, before any unit is measured.

        It assumes a constant effect, a constant residual variance, and a propensity score that depends on
        phase 1 alone. With the outcome in the strata it is only a rough guide; a pilot does better there.

        Parameters
        ----------
        T, strata, phase1 : column or columns
            The treatment, the strata, and the covariates from which the propensity score is estimated. Without
            strata the plan is by unit.
        estimands : optional
            What to design for.
        importance : array_like, optional
            One weight for each estimand or, with three or more arms, for each row of `predicted_se`.
        outcome_sd : float, optional
            A guess at the outcome's residual standard deviation. Only predictions of the SE need it. With
            ``confidence`` it is 0.5 by default, the most that a yes/no outcome can have.
        treated_level : optional
            The label that counts as treated.
        categories : list, optional
            The arms, with the reference first, if there are three or more. Every pair of them is designed for.
        propensity : float or column, optional
            A trial's known chance of treatment, as in ``fit``.
        confidence : column, optional
            For a yes/no outcome that phase 2 will measure: a machine's probability of a yes, or its confidence that
            its label is right. Each unit's doubt c (1 - c) is mixed half and half with the cohort's mean.
        proxy_correlation : float, optional
            A guess at the correlation of a costly outcome with its proxy, given treatment and covariates. With
            ``confidence``, it replaces the machine's own view of how good it is on the whole.
        treatment_confidence : column, optional
            For a treatment that phase 2 will measure: ``T`` is then a machine's label, and this its confidence. The
            covariates are taken to be known, and so is the outcome unless it has a proxy too.
        proxy_accuracy : (sensitivity, specificity), optional
            In place of ``treatment_confidence``: a guess at how often ``T`` is right among the treated and among the
            untreated. The outcome or a confounder is then taken to be costly as well.
        survey_weight : column, optional
            The phase-1 weights. A unit of weight zero is not drawn, and costs nothing.
        design_effect : float
            The factor by which clusters raise the variance of a fully measured cohort.
        response_rate : float or array_like
            The share of the invited who are expected to respond, overall or for each stratum.
        """
        guesses = Guesses(outcome_sd, propensity, proxy_accuracy, proxy_correlation, design_effect)
        cohort = Cohort.read(
            T,
            treated_level,
            categories,
            phase1=phase1,
            strata=strata,
            survey_weight=survey_weight,
            confidence=confidence,
            treatment_confidence=treatment_confidence,
        )
        spread = guessed_spread(cohort, estimands, guesses)
        cells, spread = Cells.of_cohort(cohort, spread, response_rate)
        return cls(cells, spread, importance)

    @classmethod
    def from_fit(
        cls,
        model: Any,
        estimands: Any = "ATE",
        *,
        importance: Any = None,
        response_rate: Any = None,
        phase1: Any = None,
        confidence: Any = None,
        treatment_confidence: Any = None,
        proxy_correlation: float | None = None,
        random_state: RandomState = None,
    ) -> "Plan":
        """From a pilot or a finished study, for the same estimator, strata, survey weights and clusters.

        Each stratum's variance is shrunk toward that of its arm and outcome, by the weight of four units.

        Before anything is measured, pass a regression of everyone on the error-prone columns, fitted with the
        ``strata`` to draw from and ``sampling_prob=1``. The plan is then for the first wave.

        Parameters
        ----------
        model : fitted estimator
            The pilot, which was fitted on the whole cohort.
        estimands, importance : optional
            As in `from_phase1`. For a regression, ``estimands`` names the coefficients to design for.
        response_rate : float or array_like, optional
            By default, what the fit saw in each stratum.
        phase1, confidence, treatment_confidence : column or columns, optional
            Any of these makes the plan one by unit. The size of the pilot's residuals is regressed on them, so a
            confidence counts only as far as the pilot bears it out. Without ``phase1``, the phase-1 columns and proxies
            that the pilot's enrichment learned from stand in for it.
        proxy_correlation : float, optional
            For a first wave: a guess at the correlation of each coefficient's error-prone column with the true one. By
            default a design takes 0.71 for a column that the strata fix, and 1 for any other.
        random_state : int, optional
            Has no effect: that regression's folds are the same every time.
        """
        fit = any_fit_of(model)
        if isinstance(fit, TableFit) and isinstance(estimands, str) and estimands == "ATE":
            raise ValueError(f"Name the coefficients to plan for, as in Plan.from_fit(model, {fit.terms.names[-1]!r}).")
        resolved = fit.estimands(estimands)
        tables = read_tables(phase1=phase1, confidence=confidence, treatment_confidence=treatment_confidence)
        by_unit = len(tables) > 0
        spread = unit_spread(fit, resolved, tables) if by_unit else stratum_spread(fit, resolved)
        spread = with_errors(spread, fit, resolved, proxy_correlation, by_unit)
        cells, spread = Cells.of_pilot(fit, spread, response_rate, by_unit)
        return cls(cells, spread, importance)

    @property
    def table(self) -> pd.DataFrame:
        """For each stratum: its size, the units measured (or invited) so far, and the sd for each effect."""
        cells = self._cells
        if cells.response_rate.min() < 1:
            columns = {"invited": cells.n_drawn, "response_rate": cells.response_rate}
        else:
            columns = {"measured": cells.n_drawn}
        for name, variances in zip(effect_names(self._spread.effects), self._spread.variances, strict=True):
            columns[f"sd_{name}"] = np.sqrt(variances)
        return cells.sizes.to_frame().assign(**columns)

    def _sd(self, variances: Array) -> Array:
        """The standard deviation to design for, (n_cells,), from the effects' ``variances``, (n_effects, n_cells).

        With the response rate r, an invitation is worth r measurements, so each variance is divided by r.
        """
        importance = self._spread.importance_by_effect(self._importance)
        shares = self._cells.sizes.to_numpy() / self._cells.n
        return compromise_sd(variances / self._cells.response_rate, shares, importance)

    def full_cost(self, costs: Any = 1.0) -> float:
        """The cost of measuring everyone."""
        return float(self._cells.sizes.to_numpy() @ per_stratum(costs, "costs", self._cells.sizes))

    def probabilities(
        self, budget: float, rule: str = "neyman", *, floor: Any = None, costs: Any = 1.0, take_all: Any = None
    ) -> pd.Series:
        """Each stratum's sampling probability.

        Parameters
        ----------
        budget : float
            The expected phase-2 size or, with ``costs``, the expected cost.
        rule : {"neyman", "ipsw", "equal", "proportional"}
            Optimal for the enriched estimators, optimal for SIW and SDR, or a simple rule to compare with.
        floor, costs, take_all : optional
            As in `neyman_probabilities`. In a plan by unit the floor is by default a quarter of the average
            probability, so that a wrong guess costs little.
        """
        rule = check_choice(rule, "rule", RULES)
        full_cost = self.full_cost(costs)
        self._check_budget(budget, full_cost, costs)
        fraction = min(budget / full_cost, 1.0)
        if floor is None:
            floor = self._default_floor(budget, full_cost, costs, take_all)
        sizes = self._cells.sizes
        if rule == "equal":
            q = equal_probabilities(sizes, fraction, floor=floor, costs=costs, take_all=take_all)
        elif rule == "proportional":
            q = proportional_probabilities(sizes, fraction, floor=floor, costs=costs, take_all=take_all)
        else:
            if rule == "ipsw" and self._cells.are_units:
                raise ValueError("The rule 'ipsw' needs a plan by stratum. Use 'neyman', and an enriched estimator.")
            sd = self._sd(self._spread.variances if rule == "neyman" else self._spread.second_moments)
            q = neyman_probabilities(sizes, sd, fraction, floor=floor, costs=costs, take_all=take_all)
        return pd.Series(np.where(sizes > 0, q, _NEVER), sizes.index, name="q")

    def _check_budget(self, budget: float, full_cost: float, costs: Any) -> None:
        if not isinstance(budget, Real) or not 0 < budget <= full_cost * (1 + ROUNDING):
            raise ValueError(
                f"budget must be positive and at most {full_cost:g}, the cost of measuring everyone, not {budget!r}."
            )
        if budget < 1 and np.all(np.asarray(costs) == 1):
            raise ValueError(
                f"budget is a number of units, not a fraction like {budget}. Multiply it by {self._cells.n}."
            )

    def _default_floor(self, budget: float, full_cost: float, costs: Any, take_all: Any) -> float:
        """Zero for strata. For units, a share of the probability that the budget buys after the take-all units."""
        if not self._cells.are_units:
            return 0.0
        unit_costs = per_stratum(costs, "costs", self._cells.sizes)
        is_taken = stratum_mask(take_all, self._cells.sizes)
        take_all_cost = self.full_cost(np.where(is_taken, unit_costs, 0.0))
        return _FLOOR_SHARE_OF_RATE * max(budget - take_all_cost, 0) / full_cost

    def allocate(self, total: int, minimum: Any = 2, *, take_all: Any = None) -> pd.Series:
        """Each stratum's optimal whole number of units. ``total`` and the result include those already measured."""
        cells = self._cells
        cells.require_strata()
        sd = self._sd(self._spread.variances)
        counts = allocate(cells.sizes, sd, total, minimum, measured=cells.n_drawn, take_all=take_all)
        return pd.Series(counts, cells.sizes.index, name="m")

    def next_wave(
        self, total: int, minimum: Any = 2, *, take_all: Any = None, random_state: RandomState = None
    ) -> pd.DataFrame:
        """Allocate and draw units until phase 2 has ``total``.

        The result has ``sampled`` and ``q`` for the analysis of all waves, and ``new`` for the units to measure.
        """
        cells = self._cells
        codes = cells.require_strata()
        if not cells.is_self_weighting:
            raise ValueError(
                "The fit's sampling probabilities vary within its strata, so m_k / n_k would be wrong after another "
                "wave. Add the wave with draw_poisson(..., previous=...)."
            )
        counts = self.allocate(total, minimum, take_all=take_all).to_numpy()
        earlier_wave = cells.drawn.astype(int)
        all_waves = stratified_wave(
            codes, cells.sizes, counts, earlier_wave, cells.index, random_state, eligible=cells.has_weight
        )
        is_new = all_waves["sampled"].to_numpy() & ~cells.drawn
        return all_waves.drop(columns="wave").assign(new=is_new)

    def predicted_se(self, probabilities: Any = None, *, counts: Any = None, enriched: bool = True) -> pd.Series:
        """Each effect's standard error under per-stratum ``probabilities`` or ``counts``.

        ``enriched=False`` is for SIW and SDR under Poisson sampling.
        """
        if (probabilities is None) == (counts is None):
            raise ValueError("Pass either probabilities or counts, with one entry for each stratum.")
        sizes = self._cells.sizes
        if counts is None:
            q = per_stratum(probabilities, "probabilities", sizes)
        else:
            q = per_stratum(counts, "counts", sizes) / np.maximum(sizes.to_numpy(), 1)
        self._spread.warn_of_doubt_about_se()
        return standard_errors(self._cells, self._spread, q, enriched)

    def required_budget(
        self,
        se: float | None = None,
        *,
        effect: float | None = None,
        power: float = 0.8,
        alpha: float = 0.05,
        estimand: Any = None,
        rule: str = "neyman",
        floor: Any = None,
        costs: Any = 1.0,
        take_all: Any = None,
    ) -> pd.Series:
        """The smallest design that reaches a standard error, or a power against ``effect`` in a two-sided test.

        The target must hold for ``estimand`` or, without one, for all of the plan's, and for every pair of arms. Where
        even measuring everyone falls short, a ValueError says what can be reached. The result has the phase-2 ``size``,
        its ``cost``, its ``fraction`` of phase 1 and the predicted ``se``. A coefficient's ``effect`` is on its own
        scale, so for a hazard ratio of 1.25 pass ``np.log(1.25)``.
        """
        target = target_se(se, effect, power, alpha, self._spread.dof)
        is_wanted = self._spread.of_estimand(estimand)
        probabilities_at = partial(self.probabilities, rule=rule, floor=floor, costs=costs, take_all=take_all)

        def largest_se_at(budget: float) -> float:
            q = probabilities_at(budget).to_numpy()
            errors = standard_errors(self._cells, self._spread, q, rule.lower() != "ipsw")
            return float(errors[is_wanted].max())

        self._spread.warn_of_doubt_about_se()
        most = self.full_cost(costs)
        best_se = largest_se_at(most)
        if best_se > target:
            raise ValueError(
                f"The target needs a standard error of {target:.4g}, but even measuring all {self._cells.n:,} units "
                f"gives {best_se:.4g}. Enlarge phase 1, or relax the target."
            )
        least = min(least_budget(self._cells, floor, costs, take_all), most)
        budget = smallest_budget(largest_se_at, target, least, most)
        size = float(self._cells.sizes @ probabilities_at(budget))
        return pd.Series(
            {
                "size": np.ceil(size - _SIZE_ROUNDING),
                "cost": budget,
                "fraction": size / self._cells.n,
                "se": largest_se_at(budget),
            }
        )

    def __repr__(self) -> str:
        return str(self.table)

    def _repr_html_(self) -> str:
        max_rows = _UNIT_ROWS_SHOWN if self._cells.are_units else None
        return str(self.table.to_html(max_rows=max_rows))
