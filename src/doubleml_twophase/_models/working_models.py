"""The parametric estimators' logistic and linear models: of the treatment, the outcome and the hazards."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._censoring.periods import Periods
from .._common import Array
from .._sample.folds import Training
from .._sample.regression import OUTCOME, Regression
from .design_matrix import DesignMatrix
from .fitted import Fitted, Linearised, by_row
from .glm import GLM, information_weights
from .multinomial import Multinomial
from .working_censoring import pooled_logistic_hazards
from .working_fits import fit_chances_of_arms, fit_working_model, warn_if_saturated, warn_if_separated

PENALTIES = ("ridge", "firth")


@dataclass(frozen=True)
class WorkingModels:
    """Everything needed to fit the models, none of it about an unsampled unit.

    ``designs`` are the nuisances' by name; the outcome's also serves the hazards of events. ``emphasis`` multiplies the
    outcome model's weights, and ``start`` has a nearby fit's models to begin from, by name and part.
    """

    designs: Mapping[str, DesignMatrix]
    censoring: DesignMatrix
    arm_names: tuple[str, ...]
    penalty: str | None = None
    with_sandwich: bool = True
    uses_outcome: bool = True
    emphasis: Array | float = 1.0
    start: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    def take(self, rows: Array) -> "WorkingModels":
        """For a jackknife replicate. Models that share a design go on sharing it, since every replicate is held."""
        distinct = {id(design): design for design in (*self.designs.values(), self.censoring)}
        taken = {key: design.take(rows) for key, design in distinct.items()}
        return replace(
            self,
            designs={name: taken[id(design)] for name, design in self.designs.items()},
            censoring=taken[id(self.censoring)],
            with_sandwich=False,
            emphasis=self.emphasis[rows] if isinstance(self.emphasis, np.ndarray) else self.emphasis,
        )

    def fit(self, regressions: Mapping[str, Regression], trainings: Sequence[Training]) -> list[dict[str, Fitted]]:
        """The fits, by repetition and name. Nothing is random, so the repetitions are alike."""
        fitted = {}
        for name, regression in regressions.items():
            if regression.is_given:
                fitted[name] = Fitted.given(regression, repetition=0, n_folds=1)
            else:
                fitted[name] = self.fit_one(name, regression, trainings[0].weights[0])
        return [fitted] * len(trainings)

    def fit_one(self, nuisance: str, regression: Regression, weights: Array) -> Fitted:
        """One nuisance's fit, with the sampling ``weights`` (m,).

        A regression by arm gets a model for each arm, unless the design has the arm as a term. A part is the set of
        units to which one model is fitted.
        """
        design = self.designs[nuisance]
        units_by_part = regression.parts if design.by_arm is None else [np.ones(len(weights), dtype=bool)]
        emphasised = weights * self.emphasis if regression.is_outcome else weights
        enters_estimate = self.uses_outcome or not regression.is_outcome
        predictions = []
        linearised = []
        models = []
        for part, in_part in enumerate(units_by_part):
            training_design = design.take(in_part)
            values = regression.values[in_part]
            fitting_weights = information_weights(emphasised[in_part])
            start = self.start[nuisance][part] if self.start else None
            model = self._fit_part(regression, training_design, values, fitting_weights, weights, start)
            models.append(model)
            if enters_estimate:
                of_arm = f" of the {self.arm_names[part]}" if len(units_by_part) > 1 else ""
                warn_if_separated(model, design.names, f"{regression.name} model{of_arm}")

            # The matrices at which this model predicts, by the row of the predictions that each gives.
            matrices = {part: design.matrix} if design.by_arm is None else dict(enumerate(design.by_arm))
            predictions += [regression.as_rows(model.predict(matrix)) for matrix in matrices.values()]
            if self.with_sandwich:
                per_sampling_weight = fitting_weights / weights[in_part]
                scores = model.scores(training_design.matrix, values) * per_sampling_weight[:, None]
                linearised.append(Linearised(_jacobians(model, regression, matrices), in_part, scores, model.hessian))
        if self.uses_outcome and not regression.binary and self.penalty != "ridge":
            fewest_units = min(int(in_part.sum()) for in_part in units_by_part)
            warn_if_saturated(fewest_units, len(design.names))
        return Fitted(np.concatenate(predictions)[None], linearised, models=[models])

    def _fit_part(
        self,
        regression: Regression,
        design: DesignMatrix,
        values: Array,
        weights: Array,
        all_weights: Array,
        start: Any,
    ) -> GLM | Multinomial:
        if regression.is_multinomial:
            return fit_chances_of_arms(design, values, regression.n_rows, weights, self.penalty, all_weights, start)
        is_propensity = not regression.is_outcome
        return fit_working_model(
            design, values, weights, regression.binary, self.penalty, all_weights, is_propensity, start
        )

    def fit_hazard(self, name: str, periods: Periods, trainings: Sequence[Training]) -> list[Fitted]:
        """The hazards (1, n_arms, n_periods, m) of each repetition, from a pooled logistic model for each arm."""
        design = self.censoring if name == "censoring" else self.designs[OUTCOME]
        weights = trainings[0].weights[0]
        hazards = [
            pooled_logistic_hazards(design, periods, arm, weights, self.penalty, f"{name} hazard of the {arm_name}")
            for arm, arm_name in enumerate(self.arm_names)
        ]
        return [Fitted(np.array([hazards]))] * len(trainings)


def _jacobians(model: GLM | Multinomial, regression: Regression, matrices: Mapping[int, Array]) -> dict[int, Array]:
    """The derivatives of each row of the predictions, from the design ``matrices`` at which they are made."""
    jacobians: dict[int, Array] = {}
    for row, matrix in matrices.items():
        jacobians |= by_row(regression, model.jacobian(matrix), row)
    return jacobians
