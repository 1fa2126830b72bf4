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
    """A plan for phase 2: whom to sample, how many, and what standard error to expect.

    Make one with `Plan.from_phase1` before anyone is measured, or with `Plan.from_fit` from a pilot. It holds each
    stratum's size and the variance of its units' contributions to the estimate (the influence function). From those
    follow the Neyman allocation, the predicted standard errors, and the sample size for a given power.

    A plan *by unit* has no strata. Each unit is then a stratum of its own, and the sample is drawn with `draw_poisson`.
    With a ``response_rate``, all budgets, counts and probabilities are those of invitations. In a clustered cohort,
    units are drawn one by one.

    With several estimands or arms, a design is a compromise. It minimises a sum of the effects' variances, sum p_k
    sd_k^2 / q_k, where p_k is stratum k's share of the cohort and q_k its sampling probability. Each variance counts
    relative to its own optimum, and is weighted by ``importance``.

    Examples
    --------
    From a pilot of about 600 units, predict the standard error of an optimal phase 2 of 1,000.

    >>> from doubleml_twophase import ParametricTwoPhaseWATE, datasets, design
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = ParametricTwoPhaseWATE().fit(**study.fit_args)
    >>> plan = design.Plan.from_fit(model)
    >>> print(plan.predicted_se(plan.probabilities(1000)).round(3))
    ATE    0.024
    Name: se, dtype: float64

    Before anyone is measured, find the sample size for 80% power against a difference of 0.1.

    >>> treated = study.frame["a"]
    >>> plan = design.Plan.from_phase1(treated, strata=treated, outcome_sd=0.5)
    >>> print(plan.required_budget(effect=0.1, power=0.8)["size"])
    785.0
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
        """Make a plan from phase 1 alone, before any unit is measured.

        Units count for more where their own treatment was unlikely, since their inverse propensity weights are large.
        The rule assumes a constant effect, a constant residual variance, and a propensity score that depends on phase 1
        alone. With the outcome in the strata it is only a rough guide, and a pilot does better.

        Parameters
        ----------
        T : array-like of shape (n_units,)
            The treatment of every phase-1 unit. If the treatment is to be measured in phase 2, this is its cheap proxy.
            A continuous exposure is refused, since it needs a pilot.
        strata : array-like or data frame, optional
            The sampling stratum of every phase-1 unit. With several columns, each combination of their values is a
            stratum. Without strata the plan is by unit.
        phase1 : array-like or data frame, optional
            The covariates from which the propensity score is estimated. Keep an outcome's proxy out of them.
        estimands : str, Estimand or list of them, default="ATE"
            The effects to design for: "ATE", "ATT", "ATU", "ATO" or an `Estimand`.
        importance : array-like, optional
            How much each estimand counts when one design must serve several. Give one weight for each estimand or, with
            three or more arms, one for each estimand and pair of arms, in the order of `Plan.predicted_se`. By default
            all count alike.
        outcome_sd : float, optional
            A guess at the outcome's residual standard deviation. It is needed to predict standard errors and sample
            sizes. With ``confidence`` it is 0.5 by default, the most that a yes/no outcome can have.
        treated_level : label, optional
            The value of ``T`` that counts as treated, where the treatment is not coded 0 and 1.
        categories : list, optional
            The arms, with the reference first, if there are three or more. The design is a compromise over every pair
            of them.
        propensity : float or array-like of shape (n_units,), optional
            The known chance of treatment in a randomised trial. By default it is estimated from ``phase1``.
        confidence : array-like of shape (n_units,), optional
            For a yes/no outcome that phase 2 will measure: a machine's probability of a yes, or its confidence that its
            label is right. A unit with the confidence c has the doubt c (1 - c). That is mixed half and half with the
            cohort's mean doubt, since a machine can be sure and wrong.
        proxy_correlation : float, optional
            A guess at the correlation of a costly outcome with its proxy, given treatment and covariates. With
            ``confidence``, it replaces the machine's own view of how good it is on the whole.
        treatment_confidence : array-like of shape (n_units,), optional
            For a treatment that phase 2 will measure: a machine's confidence that its label ``T`` is right. The
            covariates are taken to be known, and so is the outcome unless it has a proxy too.
        proxy_accuracy : (float, float), optional
            For a misclassified treatment, in place of ``treatment_confidence``: a guess at the sensitivity and the
            specificity of ``T``. These say how often it is right among the treated and among the untreated. The outcome
            or a confounder is then taken to be costly as well.
        survey_weight : array-like of shape (n_units,), optional
            The weights of phase 1, if that is itself a survey. A unit of weight zero is not drawn, and costs nothing.
        design_effect : float, default=1.0
            A guess at the factor by which clustering raises the variance of a fully measured cohort.
        response_rate : float or array-like of shape (n_strata,), default=1.0
            The share of the invited who are expected to respond, overall or in each stratum.

        Returns
        -------
        Plan
            A plan by stratum or, without ``strata``, by unit.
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
        """Make a plan from a pilot or a finished study.

        The plan is for the same estimator, strata, survey weights and clusters. A small pilot gives noisy variances. So
        each stratum's variance is shrunk towards that of its arm and outcome, by the weight of four units.

        This also plans the first wave of a validation study, before anything is measured. For that, pass a regression
        of everyone on the error-prone columns, fitted with the ``strata`` to draw from and ``sampling_prob=1``.

        Parameters
        ----------
        model : fitted estimator
            The pilot: an estimator of effects or a regression. It must have been fitted to the whole cohort, and not to
            a ``subset``.
        estimands : str, Estimand or list of them, default="ATE"
            The effects to design for: "ATE", "ATT", "ATU", "ATO" or an `Estimand`. For a regression, you must name the
            coefficients to design for.
        importance : array-like, optional
            How much each estimand counts when one design must serve several. Give one weight for each estimand or, with
            three or more arms, one for each estimand and pair of arms, in the order of `Plan.predicted_se`. By default
            all count alike.
        response_rate : float or array-like of shape (n_strata,), optional
            The share of the invited who are expected to respond, overall or in each stratum. By default it is what the
            fit saw in each stratum.
        phase1 : array-like or data frame, optional
            Columns that are known for everyone, and may predict how much a unit adds to the variance. Giving this or
            either confidence makes the plan one by unit, for which the size of the pilot's residuals is regressed on
            them. If only a confidence is given, the phase-1 columns and proxies that the pilot's enrichment learned
            from stand in for ``phase1``.
        confidence : array-like of shape (n_units,), optional
            For a costly yes/no outcome: a machine's probability of a yes, or its confidence that its label is right. It
            counts only as far as the pilot bears it out.
        treatment_confidence : array-like of shape (n_units,), optional
            For a costly treatment: a machine's confidence that its label is right. It too counts only as far as the
            pilot bears it out.
        proxy_correlation : float, optional
            For a first wave only: a guess at the correlation of each coefficient's error-prone column with the true
            one. By default the allocation takes 0.71 for a column that the strata fix, and 1 for any other. Standard
            errors are then predicted as if all columns were exact. They are always per unit of the error-prone column,
            so rescale a measurement to the standard deviation that you expect of the true one.
        random_state : int, optional
            Has no effect, since the regression of the residuals' size uses the same folds every time.

        Returns
        -------
        Plan
            A plan by stratum or, with ``phase1`` or a confidence, by unit. It knows which units are already measured.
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
        """A data frame of what the plan knows, with one row for each stratum or, in a plan by unit, each unit.

        ``n`` is the phase-1 size, and ``measured`` the number of units measured so far. With non-response, ``invited``
        and ``response_rate`` take the place of ``measured``. Each effect has a column such as ``sd_ATE``, with the
        standard deviation of the units' contributions to its estimate.
        """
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
        """The cost of measuring everyone, which is the largest possible budget.

        Parameters
        ----------
        costs : float or array-like of shape (n_strata,), default=1.0
            The cost of measuring one unit, overall or in each stratum.

        Returns
        -------
        float
            The sum of the costs of all phase-1 units. With the default costs it is their number.
        """
        return float(self._cells.sizes.to_numpy() @ per_stratum(costs, "costs", self._cells.sizes))

    def probabilities(
        self, budget: float, rule: str = "neyman", *, floor: Any = None, costs: Any = 1.0, take_all: Any = None
    ) -> pd.Series:
        """Each stratum's sampling probability for a budget.

        Parameters
        ----------
        budget : float
            The expected number of units in phase 2 or, with ``costs``, their expected cost.
        rule : {"neyman", "ipsw", "equal", "proportional"}, default="neyman"
            How the budget is spread over the strata.

            - "neyman" is optimal for the enriched estimators, which are the default.
            - "ipsw" is optimal for the methods "siw" and "sdr", which have no enrichment. It needs a plan by stratum.
            - "equal" takes the same expected number of units from every stratum.
            - "proportional" gives every stratum the same probability.
        floor : float or array-like of shape (n_strata,), optional
            The lowest sampling probability allowed, which limits the design weights. A plan by stratum has none by
            default. In a plan by unit the default is a quarter of the average probability, so that a wrong guess costs
            little.
        costs : float or array-like of shape (n_strata,), default=1.0
            The cost of measuring one unit, overall or in each stratum.
        take_all : array-like, optional
            The strata to measure in full, such as those of the cases. Give a boolean for each stratum, or a list of
            their labels.

        Returns
        -------
        pandas.Series
            The sampling probability of each stratum or, in a plan by unit, of each unit. Pass it to `draw_poisson` or
            `predicted_se`.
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
        """Neyman allocation in whole numbers: how many units to sample from each stratum.

        It needs a plan by stratum, and assumes that all units cost the same.

        Parameters
        ----------
        total : int
            The phase-2 size, including the units already measured.
        minimum : int or array-like of shape (n_strata,), default=2
            The fewest units to take from a stratum. Two are the least from which a variance can be estimated. A smaller
            stratum is taken in full.
        take_all : array-like, optional
            The strata to measure in full, such as those of the cases. Give a boolean for each stratum, or a list of
            their labels.

        Returns
        -------
        pandas.Series
            The phase-2 size of each stratum, including the units already measured. Pass it to `draw_stratified`, or as
            ``counts`` to `predicted_se`.
        """
        cells = self._cells
        cells.require_strata()
        sd = self._sd(self._spread.variances)
        counts = allocate(cells.sizes, sd, total, minimum, measured=cells.n_drawn, take_all=take_all)
        return pd.Series(counts, cells.sizes.index, name="m")

    def next_wave(
        self, total: int, minimum: Any = 2, *, take_all: Any = None, random_state: RandomState = None
    ) -> pd.DataFrame:
        """Allocate and draw the next wave of a multi-wave design.

        It needs a plan by stratum, whose earlier waves gave all units of a stratum the same probability. Otherwise add
        the wave with ``draw_poisson(..., previous=...)``.

        Parameters
        ----------
        total : int
            The phase-2 size after this wave, including the units already measured.
        minimum : int or array-like of shape (n_strata,), default=2
            The fewest units to take from a stratum. Two are the least from which a variance can be estimated. A smaller
            stratum is taken in full.
        take_all : array-like, optional
            The strata to measure in full, such as those of the cases. Give a boolean for each stratum, or a list of
            their labels.
        random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
            The seed of the draw. Pass an integer to get the same sample every time.

        Returns
        -------
        pandas.DataFrame
            One row for each phase-1 unit. ``sampled`` and the inclusion probability ``q`` are for the analysis of all
            waves together. ``new`` marks the units that are still to be measured.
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
        """The standard error that each effect would have under a design.

        Give the design as either ``probabilities`` or ``counts``. A plan from phase 1 needs its ``outcome_sd``. The
        prediction is of the sampling error, and has no allowance for bias.

        Parameters
        ----------
        probabilities : float or array-like of shape (n_strata,), optional
            The sampling probability, overall or in each stratum. 1 gives the standard error with everyone measured.
        counts : array-like of shape (n_strata,), optional
            The phase-2 size of each stratum.
        enriched : bool, default=True
            Whether the analysis will use phase 1 to correct the weighted subsample, as the default estimators do. Pass
            False for the methods "siw" and "sdr" under Poisson sampling.

        Returns
        -------
        pandas.Series
            The standard error of each estimand or coefficient. With three or more arms there is one for each estimand
            and pair of arms.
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
        """The sample size, or the cost, that reaches a standard error or a power.

        Give either ``se`` or ``effect``. Where even measuring everyone falls short, a ValueError says what can be
        reached.

        Parameters
        ----------
        se : float, optional
            The standard error to reach.
        effect : float, optional
            The true effect that a two-sided test should detect. A coefficient's effect is on its own scale, so for a
            hazard ratio of 1.25 pass ``np.log(1.25)``.
        power : float, default=0.8
            The chance that the test detects ``effect``.
        alpha : float, default=0.05
            The significance level of that test.
        estimand : str or Estimand, optional
            The one of the plan's estimands or coefficients that must reach the target. By default all must. With three
            or more arms, the target must hold for every pair.
        rule : {"neyman", "ipsw", "equal", "proportional"}, default="neyman"
            How the budget is spread over the strata: optimally for the default estimators, optimally for the methods
            "siw" and "sdr", in equal numbers, or with equal probabilities.
        floor : float or array-like of shape (n_strata,), optional
            The lowest sampling probability allowed, which limits the design weights. A plan by stratum has none by
            default. In a plan by unit the default is a quarter of the average probability, so that a wrong guess costs
            little.
        costs : float or array-like of shape (n_strata,), default=1.0
            The cost of measuring one unit, overall or in each stratum.
        take_all : array-like, optional
            The strata to measure in full, such as those of the cases. Give a boolean for each stratum, or a list of
            their labels.

        Returns
        -------
        pandas.Series
            The smallest design that reaches the target, with these entries:

            - ``size``: the expected number of units in phase 2, rounded up.
            - ``cost``: its cost, which is the budget to pass to `probabilities`.
            - ``fraction``: the share of phase 1 that is sampled.
            - ``se``: the predicted standard error, or the largest if there are several effects.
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
