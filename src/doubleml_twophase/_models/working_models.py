"""The parametric estimators' logistic and linear models: of the treatment, the outcome and the hazards."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._censoring.periods import Periods
from .._common import Array, listing
from .._sample.folds import Training
from .._sample.regression import OUTCOME, Regression
from .._warnings import LearnerWarning, SeparationWarning, warn
from .design_matrix import DesignMatrix
from .fitted import Fitted, Linearised, by_row
from .glm import GLM, fit_glm, information_weights, inverse_link, penalty_share
from .multinomial import Multinomial, fit_multinomial, shared_penalty
from .shrinkage import fit_shrunk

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
        """By repetition and name. Nothing is random, so the repetitions are alike."""
        fitted = {}
        for name, regression in regressions.items():
            if regression.is_given:
                fitted[name] = Fitted.given(regression, repetition=0, n_folds=1)
            else:
                fitted[name] = self.fit_one(name, regression, trainings[0].weights[0])
        return [fitted] * len(trainings)

    def fit_one(self, nuisance: str, regression: Regression, weights: Array) -> Fitted:
        """A model for each arm, unless the design has the arm as a term."""
        design = self.designs[nuisance]
        parts = regression.parts if design.by_arm is None else [np.ones(len(weights), dtype=bool)]
        emphasised = weights * self.emphasis if regression.is_outcome else weights
        is_used = self.uses_outcome or not regression.is_outcome
        predictions, linearised, models = [], [], []
        for part, rows in enumerate(parts):
            trained = design.take(rows)
            values = regression.values[rows]
            scaled = information_weights(emphasised[rows])
            start = self.start[nuisance][part] if self.start else None
            model = self._fit_part(regression, trained, values, scaled, weights, start)
            models.append(model)
            if is_used:
                arm = f" of the {self.arm_names[part]}" if len(parts) > 1 else ""
                warn_if_separated(model, design.names, f"{regression.name} model{arm}")
            matrices = {part: design.matrix} if design.by_arm is None else dict(enumerate(design.by_arm))
            predictions += [regression.as_rows(model.predict(matrix)) for matrix in matrices.values()]
            if self.with_sandwich:
                scores = model.scores(trained.matrix, values) * (scaled / weights[rows])[:, None]
                linearised.append(Linearised(_jacobians(model, regression, matrices), rows, scores, model.hessian))
        if self.uses_outcome and not regression.binary and self.penalty != "ridge":
            _warn_if_saturated(min(int(rows.sum()) for rows in parts), len(design.names))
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
            return _fit_arms(design, values, regression.n_rows, weights, self.penalty, all_weights, start)
        is_propensity = not regression.is_outcome
        return fit_working_model(
            design, values, weights, regression.binary, self.penalty, all_weights, is_propensity, start
        )

    def fit_hazard(self, name: str, periods: Periods, trainings: Sequence[Training]) -> list[Fitted]:
        """For each arm, a logistic model with an intercept for every period."""
        design = self.censoring if name == "censoring" else self.designs[OUTCOME]
        hazard = partial(self._hazard, design, periods, trainings[0].weights[0], name)
        chances = [hazard(arm) for arm in range(len(self.arm_names))]
        return [Fitted(np.array([chances]))] * len(trainings)

    def _hazard(self, design: DesignMatrix, periods: Periods, weights: Array, name: str, arm: int) -> Array:
        """Periods x all units. Where nobody or everybody in the arm has the event, the hazard is 0 or 1."""
        units = np.flatnonzero(periods.arm == arm)
        happened, exposure = periods.happened[:, units], periods.exposure[:, units]
        some, others = happened.any(axis=1), ((exposure > 0) & ~happened).any(axis=1)
        chances = np.repeat(np.reshape(1.0 * (some & ~others), (-1, 1)), len(weights), axis=1)
        if not len(fitted := np.flatnonzero(some & others)):
            return chances
        period, unit = np.nonzero(exposure[fitted])
        slopes = [j for j, name in enumerate(design.names) if name != "Intercept"]
        matrix, names = design.matrix[:, slopes], ["Intercept"] * len(fitted) + [design.names[j] for j in slopes]
        rows = DesignMatrix(np.column_stack([np.eye(len(fitted))[period], matrix[units[unit]]]), names)
        scaled = information_weights(weights[units])[unit] * exposure[fitted][period, unit]
        model = fit_working_model(rows, 1.0 * happened[fitted][period, unit], scaled, True, self.penalty, weights)
        warn_if_separated(model, names, f"{name} hazard of the {self.arm_names[arm]}")
        chances[fitted] = inverse_link(model.coef[: len(fitted), None] + matrix @ model.coef[len(fitted) :], True)
        return chances


def _jacobians(model: GLM | Multinomial, regression: Regression, matrices: Mapping[int, Array]) -> dict[int, Array]:
    """The derivatives of each row of the predictions, from the design ``matrices`` at which they are made."""
    jacobians: dict[int, Array] = {}
    for row, matrix in matrices.items():
        jacobians |= by_row(regression, model.jacobian(matrix), row)
    return jacobians


def _warn_if_saturated(n_units: int, n_terms: int) -> None:
    """A linear model does not separate, but with few rows per term it fits its residuals away."""
    if n_units < 2 * n_terms:
        warn(
            f"An outcome model has {n_terms} terms for {n_units} sampled units, so the estimate is unstable and its "
            "standard error unreliable. Use penalty='ridge', or fewer outcome_terms.",
            LearnerWarning,
        )


def fit_working_model(
    design: DesignMatrix,
    target: Array,
    weights: Array,
    binary: bool,
    penalty: str | None,
    all_weights: Array,
    is_propensity: bool = False,
    start: GLM | None = None,
) -> GLM:
    """``all_weights`` are those of the whole phase 2, whose size eases a ridge penalty."""
    if penalty == "ridge":
        blocks = np.array([name != "Intercept" for name in design.names], dtype=int)
        share = penalty_share(len(blocks), all_weights, is_propensity)
        return _fit_ridge(design.matrix, target, weights, binary, blocks, share)
    coef = start.coef if start is not None and start.drift is None else None
    return fit_glm(design.matrix, target, weights, binary, firth=penalty == "firth", start=coef)


def _fit_arms(
    design: DesignMatrix,
    a: Array,
    n_arms: int,
    weights: Array,
    penalty: str | None,
    all_weights: Array,
    start: Multinomial | None,
) -> Multinomial:
    ridge = np.zeros(len(design.names))
    if penalty == "ridge":
        arms = (
            fit_working_model(design, 1.0 * (a == k), weights, True, penalty, all_weights, True) for k in range(n_arms)
        )
        ridge = shared_penalty(np.array([one.penalty for one in arms]))
    model = fit_multinomial(
        design.matrix, a, n_arms, weights, ridge, start.coef if start and start.drift is None else None
    )
    return replace(model, drift=None) if penalty else model


def warn_if_separated(model: GLM | Multinomial, names: list[str], label: str) -> None:
    if model.drift is None:
        return
    size = np.abs(model.drift) * (np.array(names) != "Intercept")
    culprits = [names[k] for k in np.argsort(-size) if size[k] > max(0.05 * size.max(), 1e-6)]
    warn(
        f"Separation in the {label}: {listing(culprits or ['Intercept'], 8)} predict some units "
        "perfectly, so the estimate is finite but unstable and its standard error unreliable. Use "
        "penalty='ridge' or penalty='firth', merge rare categories, or drop those columns.",
        SeparationWarning,
    )


def _fit_ridge(design: Array, y: Array, weights: Array, binary: bool, blocks: Array, share: float) -> GLM:
    # The penalty is searched on a unit scale; for least squares it then holds on any scale of y.
    scale = 1.0 if binary else float(y.std()) or 1.0
    fit = fit_shrunk(design, y / scale, weights, binary, blocks)
    return replace(fit_glm(design, y, weights, binary, penalty=share * fit.penalty, start=scale * fit.coef), drift=None)
