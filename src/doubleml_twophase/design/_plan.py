"""A study's strata with their variances, and the designs and precision that follow."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtri

from .._common import Array, RandomState, check_choice, check_fraction, group_sums, listing
from .._results import variance
from .._targets.estimands import resolve, resolve_many
from ._allocation import allocate
from ._drawing import stratified_wave
from ._inputs import per_stratum, stratum_mask
from ._probabilities import equal_probabilities, neyman_probabilities, proportional_probabilities
from ._spread import compromise, phase1_variances, read_phase1, shrunk_variances, unweighted_fit
from ._strata import read_strata

RULES = ("neyman", "ipsw", "equal", "proportional")


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What is known about a study's strata. Make one with `Plan.from_phase1` or `Plan.from_fit`.

    With several estimands, designs are a compromise: they minimise the sum of the estimands' variances
    sum p_k sd_k^2 / q_k, each relative to its own optimum and weighted by ``importance``.

    With a ``response_rate``, budgets, counts and probabilities are those of invitations.
    """

    _sizes: pd.Series
    _codes: Array
    _index: pd.Index | None
    _names: list[str]
    _variances: Array
    _second_moments: Array
    _full_data_variance: Array | None
    _importance: Any
    _measured: Array
    _response: Array
    _is_self_weighting: bool = True

    @classmethod
    def from_phase1(
        cls,
        T: Any,
        *,
        strata: Any,
        phase1: Any = None,
        estimands: Any = "ATE",
        importance: Any = None,
        outcome_sd: float | None = None,
        treated_level: Any = None,
        proxy_accuracy: Any = None,
        response_rate: Any = 1.0,
    ) -> "Plan":
        """The paper's rule, before any unit is measured.

        It assumes a constant effect, a constant residual variance, and a propensity score that depends on
        phase 1 alone. With the outcome in the strata it is only a rough guide; a pilot does better there.

        Parameters
        ----------
        T, strata, phase1 : column or columns
            The treatment, the strata, and the covariates from which the propensity score is estimated.
        estimands : optional
            What to design for.
        importance : array-like, optional
            One weight for each estimand.
        outcome_sd : float, optional
            A guess at the outcome's residual standard deviation. Only predictions of the SE need it.
        treated_level : optional
            The label that counts as treated.
        proxy_accuracy : (sensitivity, specificity), optional
            For a treatment that phase 2 will measure: ``T`` is then its cheap proxy, and this a guess at how often
            that is right among the treated and among the untreated.
        response_rate : float or array-like
            The share of the invited who are expected to respond, overall or for each stratum.
        """
        if outcome_sd is not None and not 0 < outcome_sd < np.inf:
            raise ValueError(f"outcome_sd must be a positive number, not {outcome_sd!r}.")
        resolved, (codes, sizes, index) = resolve_many(estimands), read_strata(strata)
        a, matrix = read_phase1(T, phase1, treated_level, strata=strata)
        by_unit = phase1_variances(a, matrix, resolved, proxy_accuracy) * (outcome_sd or 1) ** 2
        variances = group_sums(by_unit, codes, len(sizes)) / sizes.to_numpy()
        full_data = None if outcome_sd is None else by_unit.mean(axis=1) / len(codes)
        names, nobody = [estimand.name for estimand in resolved], np.zeros(len(codes), dtype=bool)
        response = _response_rates(response_rate, sizes)
        return cls(sizes, codes, index, names, variances, variances, full_data, importance, nobody, response)

    @classmethod
    def from_fit(
        cls, model: Any, estimands: Any = "ATE", *, importance: Any = None, response_rate: Any = None
    ) -> "Plan":
        """From a pilot or a finished study, for the same estimator and strata.

        Each stratum's variance is shrunk toward that of its treatment arm, by the weight of four units.
        ``response_rate`` is as in `from_phase1`; by default it is what the fit saw in each stratum.
        """
        fit, resolved = unweighted_fit(model), resolve_many(estimands)
        sample, order = fit.sample, fit.sample.design.strata.sorted_order()
        variances, second_moments = [], []
        for estimand in resolved:
            own = variance.influences(fit, estimand)
            variances.append(np.mean([shrunk_variances(sample, one.residual) for one in own], axis=0))
            means = np.mean([sample.design.stratum_means(one.full_data) for one in own], axis=0)
            second_moments.append(means**2 + np.mean([shrunk_variances(sample, one.full_data) for one in own], axis=0))
        sizes = pd.Series(sample.design.stratum_sizes[order], sample.design.strata.labels()[order], name="n")
        drawn, q, seen = sample.design.sampled, sample.design.q, np.ones(len(sizes))
        if sample.design.invitation is not None and (invited := sample.design.stratum_invited) is not None:
            drawn, q, seen = (
                sample.design.invitation.invited,
                sample.design.invitation.q[sample.rows],
                sample.design.stratum_sampled / invited,
            )
        return cls(
            sizes,
            np.argsort(order)[sample.design.strata.codes],
            sample.index,
            [estimand.name for estimand in resolved],
            np.array(variances)[:, order],
            np.array(second_moments)[:, order],
            np.array([variance.split(fit, estimand)[0] for estimand in resolved]),
            importance,
            drawn,
            _response_rates(seen[order] if response_rate is None else response_rate, sizes),
            (not sample.design.is_estimated or sample.design.stratum_invited is not None)
            and np.allclose(q, sample.design.stratum_means(q)[sample.design.stratum]),
        )

    @property
    def table(self) -> pd.DataFrame:
        """For each stratum: its size, the units measured (or invited) so far, and the sd for each estimand."""
        spreads = {f"sd_{name}": np.sqrt(own) for name, own in zip(self._names, self._variances, strict=True)}
        drawn = {"invited": self._done, "response_rate": self._response}
        return self._sizes.to_frame().assign(
            **(drawn if self._response.min() < 1 else {"measured": self._done}), **spreads
        )

    @property
    def _done(self) -> Array:
        return np.bincount(self._codes[self._measured], minlength=len(self._sizes))

    def _sd(self, variances: Array) -> Array:
        return compromise(variances / self._response, self._sizes.to_numpy() / len(self._codes), self._importance)

    def full_cost(self, costs: Any = 1.0) -> float:
        """The cost of measuring everyone."""
        return float(self._sizes.to_numpy() @ per_stratum(costs, "costs", self._sizes))

    def probabilities(
        self, budget: float, rule: str = "neyman", *, floor: Any = 0.0, costs: Any = 1.0, take_all: Any = None
    ) -> pd.Series:
        """Each stratum's sampling probability.

        Parameters
        ----------
        budget : float
            The expected phase-2 size or, with ``costs``, the expected cost.
        rule : {"neyman", "ipsw", "equal", "proportional"}
            Optimal for the enriched estimators, optimal for SIW and SDR, or a simple rule to compare with.
        floor, costs, take_all : optional
            As in `neyman_probabilities`.
        """
        rule, full_cost = check_choice(rule, "rule", RULES), self.full_cost(costs)
        if not isinstance(budget, Real) or not 0 < budget <= full_cost * (1 + 1e-12):
            raise ValueError(
                f"budget must be positive and at most {full_cost:g}, the cost of measuring everyone, not {budget!r}."
            )
        if budget < 1 and np.all(np.asarray(costs) == 1):
            raise ValueError(
                f"budget is a number of units, not a fraction like {budget}. Multiply it by {len(self._codes)}."
            )
        fraction, constraints = (min(budget / full_cost, 1.0), {"floor": floor, "costs": costs, "take_all": take_all})
        if rule in ("equal", "proportional"):
            q = (equal_probabilities if rule == "equal" else proportional_probabilities)(
                self._sizes, fraction, **constraints
            )
        else:
            sd = self._sd(self._variances if rule == "neyman" else self._second_moments)
            q = neyman_probabilities(self._sizes, sd, fraction, **constraints)
        return pd.Series(q, self._sizes.index, name="q")

    def allocate(self, total: int, minimum: Any = 2, *, take_all: Any = None) -> pd.Series:
        """Each stratum's optimal whole number of units. ``total`` and the result include those already measured."""
        counts = allocate(
            self._sizes, self._sd(self._variances), total, minimum, measured=self._done, take_all=take_all
        )
        return pd.Series(counts, self._sizes.index, name="m")

    def next_wave(
        self, total: int, minimum: Any = 2, *, take_all: Any = None, random_state: RandomState = None
    ) -> pd.DataFrame:
        """Allocate and draw units until phase 2 has ``total``.

        The result has ``sampled`` and ``q`` for the analysis of all waves, and ``new`` for the units to measure.
        """
        if not self._is_self_weighting:
            raise ValueError(
                "The fit's sampling probabilities vary within its strata, so m_k / n_k would be wrong after another "
                "wave. Add the wave with draw_poisson(..., previous=...)."
            )
        counts = self.allocate(total, minimum, take_all=take_all).to_numpy()
        drawn = stratified_wave(self._codes, self._sizes, counts, self._measured.astype(int), self._index, random_state)
        return drawn.drop(columns="wave").assign(new=drawn["sampled"].to_numpy() & ~self._measured)

    def predicted_se(self, probabilities: Any = None, *, counts: Any = None, enriched: bool = True) -> pd.Series:
        """Each estimand's standard error under per-stratum ``probabilities`` or ``counts``.

        ``enriched=False`` is for SIW and SDR under Poisson sampling.
        """
        if (probabilities is None) == (counts is None):
            raise ValueError("Pass either probabilities or counts, with one entry for each stratum.")
        if self._full_data_variance is None:
            raise ValueError(
                "A standard error needs the outcome's scale. Pass outcome_sd to from_phase1, or use a pilot."
            )
        sizes = self._sizes.to_numpy()
        q = (
            per_stratum(probabilities, "probabilities", self._sizes)
            if counts is None
            else per_stratum(counts, "counts", self._sizes) / sizes
        )
        if (wrong := (q <= 0) | (q > 1)).any():
            raise ValueError(
                f"The strata {listing(self._sizes.index[wrong])} get no units or more than they have. "
                "Probabilities must be in (0, 1]; pass numbers of units as counts=."
            )
        added = (
            (self._variances if enriched else self._second_moments)
            @ (sizes * (1 / (q * self._response) - 1))
            / sizes.sum() ** 2
        )
        return pd.Series(np.sqrt(self._full_data_variance + added), self._names, name="se")

    def required_budget(
        self,
        se: float | None = None,
        *,
        effect: float | None = None,
        power: float = 0.8,
        alpha: float = 0.05,
        estimand: Any = None,
        rule: str = "neyman",
        floor: Any = 0.0,
        costs: Any = 1.0,
        take_all: Any = None,
    ) -> pd.Series:
        """The smallest design that reaches a standard error, or a power against ``effect`` in a two-sided test.

        The target must hold for ``estimand`` or, without one, for all of the plan's. Where even measuring
        everyone falls short, a ValueError says what can be reached. The result has the phase-2 ``size``, its
        ``cost``, its ``fraction`` of phase 1 and the predicted ``se``.
        """
        target = _target_se(se, effect, power, alpha)
        names = self._names if estimand is None else [resolve(estimand).name]
        if not set(names) <= set(self._names):
            raise ValueError(
                f"The plan is for {listing(self._names)}, not {listing(names)}. Make one for that estimand."
            )
        unit_costs = per_stratum(costs, "costs", self._sizes)

        def design(budget: float) -> pd.Series:
            return self.probabilities(budget, rule, floor=floor, costs=costs, take_all=take_all)

        def reached(budget: float) -> float:
            return float(self.predicted_se(design(budget), enriched=rule.lower() != "ipsw")[names].max())

        most = self.full_cost(costs)
        if (best := reached(most)) > target:
            raise ValueError(
                f"The target needs a standard error of {target:.4g}, but even measuring all {len(self._codes):,} units "
                f"gives {best:.4g}. Enlarge phase 1, or relax the target."
            )
        fixed = np.where(stratum_mask(take_all, self._sizes), 1.0, per_stratum(floor, "floor", self._sizes))
        least = min(float(unit_costs @ np.maximum(self._sizes * fixed, np.minimum(self._sizes, 2))), most)
        budget = _smallest(reached, target, least, most)
        size = float(self._sizes @ design(budget))
        return pd.Series(
            {"size": np.ceil(size - 1e-6), "cost": budget, "fraction": size / len(self._codes), "se": reached(budget)}
        )

    def __repr__(self) -> str:
        return str(self.table)

    def _repr_html_(self) -> str:
        return str(self.table.to_html())


def _response_rates(rates: Any, sizes: pd.Series) -> Array:
    values = per_stratum(rates, "response_rate", sizes)
    if not (values.min() > 0 and values.max() <= 1):
        raise ValueError(f"response_rate must be a share in (0, 1], not {listing(np.unique(values))}.")
    return values


def _target_se(se: float | None, effect: float | None, power: float, alpha: float) -> float:
    if se is not None and effect is None and se > 0:
        return se
    if se is None and effect and check_fraction(power, "power") > check_fraction(alpha, "alpha"):
        return float(abs(effect) / (ndtri(1 - alpha / 2) + ndtri(power)))
    raise ValueError("Give either a positive se, or a non-zero effect with a power above alpha.")


def _smallest(reached: Callable[[float], float], target: float, least: float, most: float) -> float:
    return least if reached(least) <= target else float(brentq(lambda budget: reached(budget) - target, least, most))
