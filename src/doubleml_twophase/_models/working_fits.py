"""One working model's fit, under the penalty that was asked for, and the warnings about it."""

from dataclasses import replace

import numpy as np

from .._common import Array, listing
from .._warnings import LearnerWarning, SeparationWarning, warn
from .design_matrix import INTERCEPT, DesignMatrix
from .glm import GLM, fit_glm, penalty_share
from .multinomial import Multinomial, fit_multinomial, shared_penalty
from .shrinkage import fit_shrunk

_FEWEST_UNITS_PER_TERM = 2  # With fewer, a linear model takes over half of the degrees of freedom, and is warned of.
# A warning of separation names the terms whose last step exceeded both a share of the largest one, and a floor.
_NAMED_SHARE_OF_DRIFT = 0.05
_LEAST_NAMED_DRIFT = 1e-6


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
    """The logistic or linear regression of ``target`` (n_rows,), under the ``penalty`` "ridge", "firth" or None.

    ``weights`` are (n_rows,). ``all_weights`` are those of the whole phase 2, whose size eases a ridge penalty.
    """
    if penalty == "ridge":
        blocks = np.array([name != INTERCEPT for name in design.names], dtype=int)
        share = penalty_share(len(blocks), all_weights, is_propensity)
        return _fit_ridge(design.matrix, target, weights, binary, blocks, share)
    return fit_glm(design.matrix, target, weights, binary, firth=penalty == "firth", start=_warm_start(start))


def fit_chances_of_arms(
    design: DesignMatrix,
    a: Array,
    n_arms: int,
    weights: Array,
    penalty: str | None,
    all_weights: Array,
    start: Multinomial | None,
) -> Multinomial:
    """As `fit_working_model`, for the multinomial logit of the arms ``a`` (n_rows,).

    ``penalty`` is "ridge" or None. A ridge takes its penalties from the logits of each arm against the rest.
    """
    ridge = np.zeros(len(design.names))
    if penalty == "ridge":
        penalties = []
        for arm in range(n_arms):
            in_arm = (a == arm).astype(float)
            against_rest = fit_working_model(design, in_arm, weights, True, penalty, all_weights, is_propensity=True)
            penalties.append(against_rest.penalty)
        ridge = shared_penalty(np.array(penalties))
    model = fit_multinomial(design.matrix, a, n_arms, weights, ridge, _warm_start(start))
    return replace(model, drift=None) if penalty else model


def _warm_start(nearby: GLM | Multinomial | None) -> Array | None:
    """The coefficients of a nearby fit, unless there is none or it was separated."""
    if nearby is None or nearby.drift is not None:
        return None
    return nearby.coef


def _fit_ridge(design: Array, y: Array, weights: Array, binary: bool, blocks: Array, share: float) -> GLM:
    """The fit with this ``share`` of the penalties that `fit_shrunk` learns. It is never reported as separated."""
    # The penalty is searched on a unit scale; for least squares it then holds on any scale of y.
    scale = 1.0 if binary or y.std() == 0 else float(y.std())
    best_predicting = fit_shrunk(design, y / scale, weights, binary, blocks)
    eased_penalty = share * best_predicting.penalty
    model = fit_glm(design, y, weights, binary, penalty=eased_penalty, start=scale * best_predicting.coef)
    return replace(model, drift=None)


def warn_if_separated(model: GLM | Multinomial, names: list[str], label: str) -> None:
    """Name the terms whose coefficients were still moving when the fit gave up, the fastest first."""
    if model.drift is None:
        return
    drift = np.where(np.array(names) == INTERCEPT, 0.0, np.abs(model.drift))
    threshold = max(_NAMED_SHARE_OF_DRIFT * drift.max(), _LEAST_NAMED_DRIFT)
    culprits = [names[k] for k in np.argsort(-drift) if drift[k] > threshold]
    # Firth's penalty is for a logit of two classes.
    penalties = "penalty='ridge'" if isinstance(model, Multinomial) else "penalty='ridge' or penalty='firth'"
    warn(
        f"Separation in the {label}: {listing(culprits or [INTERCEPT], 8)} predict some units "
        "perfectly, so the estimate is finite but unstable and its standard error unreliable. Use "
        f"{penalties}, merge rare categories, or drop those columns.",
        SeparationWarning,
    )


def warn_if_saturated(n_units: int, n_terms: int) -> None:
    """A linear model does not separate, but with few rows per term it fits its residuals away."""
    if n_units < _FEWEST_UNITS_PER_TERM * n_terms:
        warn(
            f"An outcome model has {n_terms} terms for {n_units} sampled units, so the estimate is unstable and its "
            "standard error unreliable. Use penalty='ridge', or fewer outcome_terms.",
            LearnerWarning,
        )
