"""The parametric estimator's hazards: for each arm, a logistic model with an intercept for every period."""

from dataclasses import dataclass

import numpy as np

from .._censoring.hazards import Hazards
from .._censoring.periods import Periods, person_periods
from .._censoring.timeline import Timeline
from .._common import Array
from .._sample.sample import TwoPhaseSample
from .design_matrix import Design
from .glm import information_weights, inverse_link
from .working_models import fit_working_model, warn_if_separated


@dataclass(frozen=True)
class HazardModels:
    """``event`` also serves a competing event."""

    event: Design
    censoring: Design
    penalty: str | None

    def take(self, rows: Array) -> "HazardModels":
        return HazardModels(self.event.take(rows), self.censoring.take(rows), self.penalty)

    def fit(self, sample: TwoPhaseSample, weights: Array, warns: bool) -> Hazards:
        assert sample.follow_up is not None
        timeline, chances = Timeline.of(sample.follow_up, sample.a, weights), {}
        for name, periods in person_periods(timeline, sample.follow_up, sample.a).items():
            design = self.censoring if name == "censoring" else self.event
            labels = [f"{name} hazard of the {arm}" if warns else None for arm in ("untreated", "treated")]
            chances[name] = np.array(
                [self._fit_arm(design, periods, weights, np.flatnonzero(sample.a == a), labels[a]) for a in (0, 1)]
            )
        return Hazards(timeline, chances)

    def _fit_arm(self, design: Design, periods: Periods, weights: Array, units: Array, label: str | None) -> Array:
        """Periods x all units. Where nobody or everybody in the arm has the event, the hazard is 0 or 1."""
        own, slopes = periods.take(units), [j for j, name in enumerate(design.names) if name != "Intercept"]
        some, others = own.happened.any(axis=1), ((own.exposure > 0) & ~own.happened).any(axis=1)
        chances = np.repeat(np.reshape(1.0 * (some & ~others), (-1, 1)), len(weights), axis=1)
        if not len(fitted := np.flatnonzero(some & others)):
            return chances
        period, unit = np.nonzero(own.exposure[fitted])
        matrix = design.matrix[:, slopes]
        names = ["Intercept"] * len(fitted) + [design.names[j] for j in slopes]
        rows = Design(np.column_stack([np.eye(len(fitted))[period], matrix[units[unit]]]), names)
        scaled = information_weights(weights[units])[unit] * own.exposure[fitted][period, unit]
        model = fit_working_model(rows, 1.0 * own.happened[fitted][period, unit], scaled, True, self.penalty, weights)
        if label is not None:
            warn_if_separated(model, names, label)
        chances[fitted] = inverse_link(model.coef[: len(fitted), None] + matrix @ model.coef[len(fitted) :], True)
        return chances
