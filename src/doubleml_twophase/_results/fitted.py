"""From an estimator to its fit."""

from typing import Any

from sklearn.exceptions import NotFittedError

from .._scores.fit import Fit
from .._targets.estimands import ATE, Estimand, resolve
from .._targets.target import Target
from .provenance import Provenance


class HoldsFit:
    """What the results need of an estimator."""

    _fit: Fit | None = None
    _provenance: Provenance
    _estimand: Estimand = ATE

    def _settings(self) -> dict[str, Any]:
        raise NotImplementedError

    def _changed(self) -> list[str]:
        return self._provenance.changed(self._settings())


def fit_of(model: Any) -> Fit:
    if not isinstance(model, HoldsFit):
        raise TypeError(f"Pass a fitted two-phase estimator, not {type(model).__name__}.")
    if model._fit is None:
        raise NotFittedError(f"This {type(model).__name__} is not fitted yet. Call fit() first.")
    return model._fit


def estimand_of(model: Any, estimand: Any) -> Estimand:
    """The one estimand asked for, or else the model's own."""
    given = getattr(model, "_estimand", ATE) if estimand is None else estimand
    return resolve(given) if getattr(model, "_fit", None) is None else only_estimand(fit_of(model).target, given)


def only_estimand(target: Target, given: Any) -> Estimand:
    first, *others = target.estimands([given])
    if others:
        raise ValueError(f"{given!r} does not say which arm's population is meant. Name one, as in {first.name!r}.")
    return first
