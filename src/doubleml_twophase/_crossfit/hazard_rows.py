"""A hazard as a binary regression, whose rows are person-periods."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from .._censoring.periods import Periods
from .._columns.covariates import Covariates, with_number
from .._common import Array
from .._sample.folds import OWN_FOLDS, Training, inner_folds
from .._sample.regression import Regression

SMALLEST_HAZARD = 1e-9  # Hazards are kept this far from 0 and 1, so that their log odds are finite.
# The time at risk of a row past the end of a unit's follow-up. Such rows are predicted for, but must not count.
_NOT_AT_RISK = 1e-12
_WEIGHT_BOUND = 0.5  # In a hazard's model no unit weighs more than this many times sqrt(m) mean weights.
_LARGEST_PERIOD_LOG_ODDS = 5.0  # Caps that column in a period whose hazard is 1, or nearly so.


def hazard_log_odds(hazard: Array) -> Array:
    """log(h / (1 - h)), element by element, with the hazard h kept away from 0 and 1."""
    return np.asarray(logit(np.clip(hazard, SMALLEST_HAZARD, 1 - SMALLEST_HAZARD)))


def share_of_weight_kept(weight: Array) -> Array:
    """min(bound / w, 1), as (m,): the share of its weight w that a unit has in the hazards' models.

    A nested case-control sample can hold one early dropout who stands for thousands, and would alone decide how
    censoring depends on the covariates. In the estimate every unit keeps all of its weight.
    """
    bound = _WEIGHT_BOUND * np.sqrt(len(weight)) * weight.mean()
    return np.asarray(np.minimum(bound / weight, 1.0))


@dataclass(frozen=True)
class HazardRows:
    """Each of the m sampled units has a row in every active period. The rows are ordered by period, then by unit.

    The arrays have an entry for each row.
    """

    periods: Periods
    unit: Array  # Its position among the sampled units.
    is_at_risk: Array
    share: Array  # Of its unit's weight: `share_of_weight_kept` times the share of the period at risk.
    weight: Array  # That share of the design's weight.
    covariates: Covariates
    regression: Regression

    @classmethod
    def of(cls, name: str, periods: Periods, covariates: Covariates, unit_weight: Array) -> "HazardRows":
        """From the sampled units' covariates and their design weights (m,)."""
        active = periods.active
        m = len(periods.arm)
        unit = np.tile(np.arange(m), len(active))
        time_at_risk = periods.exposure[active].ravel()
        share = share_of_weight_kept(unit_weight)[unit] * np.maximum(time_at_risk, _NOT_AT_RISK)
        weight = unit_weight[unit] * share

        happened = periods.happened[active]
        crude_hazard = np.average(happened, axis=1, weights=weight.reshape(-1, m))
        row_covariates = _covariates_of_rows(covariates, unit, active, crude_hazard)

        n_arms = int(periods.arm.max()) + 1
        arm = periods.arm[unit] if n_arms > 1 else None
        regression = Regression(name, happened.ravel().astype(float), "binary", arm, n_arms, is_outcome=True)
        return cls(periods, unit, time_at_risk > 0, share, weight, row_covariates, regression)

    def training(self, of_units: Training) -> Training:
        """The units' folds and weights, for the rows. Only a row at risk trains a model."""
        return Training(
            labels=of_units.labels[self.unit],
            rows=of_units.rows[:, self.unit] & self.is_at_risk,
            weights=of_units.weights[:, self.unit] * self.share,
            weight=self.weight,
            whole=self._whole_weight(of_units),
        )

    def _whole_weight(self, of_units: Training) -> Array | None:
        """Each row's weight in a model of all rows. It is None on the user's own folds, which allow no such model.

        Raking balances each unit against the others, who so keep a trace of it when it is left out. A model that leaves
        out one unit at a time therefore gets the design's weights.
        """
        if of_units.whole is None:
            return None
        unit_weight = of_units.whole if of_units.count == 1 else of_units.weight
        return np.asarray(unit_weight[self.unit] * self.share)

    def draw_folds(self, rng: np.random.Generator) -> Array:
        """A fold for each row. The folds are balanced by arm, and hold whole units or clusters."""
        return inner_folds(self.periods.arm[self.unit], self.covariates.clusters, OWN_FOLDS, rng)

    def by_period(self, values: Array) -> Array:
        """From (..., n_active * m) to (..., n_active, m)."""
        return values.reshape(*values.shape[:-1], -1, len(self.periods.arm))


def _covariates_of_rows(covariates: Covariates, unit: Array, active: Array, crude_hazard: Array) -> Covariates:
    """Each row has its unit's covariates, and two columns that tell the periods apart.

    Those are the period's number, from ``active``, and the log odds of its hazard without covariates, from
    ``crude_hazard``. Both arrays are (n_active,). A unit's rows form a cluster, unless the unit lies in a larger one.
    """
    m = covariates.n_rows
    clusters = unit if covariates.clusters is None else covariates.clusters[unit]
    period_log_odds = np.minimum(hazard_log_odds(crude_hazard), _LARGEST_PERIOD_LOG_ODDS)
    of_rows = replace(covariates.take(unit), clusters=clusters)
    of_rows = with_number(of_rows, "period", np.repeat(active, m))
    return with_number(of_rows, "period_log_odds", np.repeat(period_log_odds, m))
