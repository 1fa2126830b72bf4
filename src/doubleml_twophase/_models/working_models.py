"""The parametric estimators' propensity and outcome models."""

from dataclasses import dataclass, replace

import numpy as np

from .._common import Array, listing
from .._warnings import LearnerWarning, SeparationWarning, warn
from .design_matrix import Design
from .glm import GLM, fit_glm, information_weights, penalty_share
from .shrinkage import fit_shrunk

PENALTIES = ("ridge", "firth")


@dataclass(frozen=True)
class WorkingFit:
    """The propensity model and one outcome model per arm, with the weights on the scale each was fitted on."""

    models: tuple[GLM, ...]
    weights: Array
    pi: Array
    mu: Array


@dataclass(frozen=True)
class WorkingModels:
    """Everything needed to fit the models, none of it about an unsampled unit."""

    propensity: Design
    outcome: Design
    y: Array
    a: Array
    binary_outcome: bool
    penalty: str | None

    def take(self, rows: Array) -> "WorkingModels":
        propensity = self.propensity.take(rows)
        outcome = propensity if self.outcome is self.propensity else self.outcome.take(rows)
        return WorkingModels(propensity, outcome, self.y[rows], self.a[rows], self.binary_outcome, self.penalty)

    def fit(self, weights: Array, start: tuple[GLM, ...] | None = None) -> WorkingFit:
        problems = [(self.propensity, self.a, slice(None), True)] + [
            (self.outcome, self.y, np.flatnonzero(self.a == arm), self.binary_outcome) for arm in (0, 1)
        ]
        models, used = [], np.zeros((3, len(weights)))
        for j, (design, target, rows, binary) in enumerate(problems):
            scaled = used[j, rows] = information_weights(weights[rows])
            own = design.take(rows), target[rows], scaled, binary
            models.append(fit_working_model(*own, self.penalty, weights, j == 0, start[j] if start else None))
        mu = np.array([model.predict(self.outcome.matrix) for model in models[1:]])
        return WorkingFit(tuple(models), used, models[0].predict(self.propensity.matrix), mu)

    def warn_of_saturation(self) -> None:
        """A linear model does not separate, but with few rows per term it fits its residuals away."""
        fewest, terms = int(min(self.a.sum(), len(self.a) - self.a.sum())), len(self.outcome.names)
        if not self.binary_outcome and self.penalty != "ridge" and fewest < 2 * terms:
            warn(
                f"An outcome model has {terms} terms for {fewest} sampled units, so the estimate is unstable and its "
                "standard error unreliable. Use penalty='ridge', or fewer outcome_terms.",
                LearnerWarning,
            )

    def warn_of_separation(self, fit: WorkingFit, outcome_is_used: bool) -> None:
        labels = ("propensity model", "outcome model of the untreated", "outcome model of the treated")
        for j, model in enumerate(fit.models[: 3 if outcome_is_used else 1]):
            warn_if_separated(model, (self.outcome if j else self.propensity).names, labels[j])


def fit_working_model(
    design: Design,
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


def warn_if_separated(model: GLM, names: list[str], label: str) -> None:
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
    fit = fit_shrunk(design, y / scale, weights, binary, blocks).glm
    return replace(fit_glm(design, y, weights, binary, penalty=share * fit.penalty, start=scale * fit.coef), drift=None)
