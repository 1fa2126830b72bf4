"""From an estimator to its fit."""

from typing import Any

from sklearn.exceptions import NotFittedError

from .._regression.fit import TableFit
from .._scores.fit import Fit
from .._targets.estimands import ATE, Estimand, resolve
from .._targets.target import Target
from .._warnings import TwoPhaseWarning
from .provenance import Provenance

AnyFit = Fit | TableFit


class Recorded:
    """An estimator that remembers how its fit came about."""

    _provenance: Provenance

    def _settings(self) -> dict[str, Any]:
        """The estimator's present settings, by name."""
        raise NotImplementedError

    def _changed(self) -> list[str]:
        """The settings that were changed after the last fit."""
        return self._provenance.changed(self._settings())

    @property
    def warnings(self) -> tuple[TwoPhaseWarning, ...]:
        """This package's warnings about the data and the last fit, whether or not Python showed them."""
        any_fit_of(self)  # Refuses an estimator that is not fitted.
        return self._provenance.warnings


class HoldsFit(Recorded):
    """What the results need of an estimator of effects."""

    _fit: Fit | None = None
    _estimand: Estimand = ATE


def any_fit_of(model: Any) -> AnyFit:
    """The fit of an estimator of either kind. Anything else, or one that is not fitted, is refused."""
    if not isinstance(model, Recorded):
        raise TypeError(f"Pass a fitted two-phase estimator, not {type(model).__name__}.")
    fit: AnyFit | None = getattr(model, "_fit", None)
    if fit is None:
        raise NotFittedError(f"This {type(model).__name__} is not fitted yet. Call fit() first.")
    return fit


def fit_of(model: Any) -> Fit:
    """The fit of an estimator of effects."""
    fit = any_fit_of(model)
    if isinstance(fit, TableFit):
        raise TypeError(f"This is for an estimator of effects, and {type(model).__name__} has no treatment.")
    return fit


def table_of(model: Any) -> TableFit:
    """The fit of a regression table."""
    fit = any_fit_of(model)
    if not isinstance(fit, TableFit):
        raise TypeError(f"Pass a fitted TwoPhaseGLM or TwoPhaseCox, not {type(model).__name__}.")
    return fit


def chosen(model: Any, given: Any) -> list[Any]:
    """One estimand or, of a regression, the coefficients asked for."""
    fit = any_fit_of(model)
    return fit.estimands(given) if isinstance(fit, TableFit) else [estimand_of(model, given)]


def estimand_of(model: Any, estimand: Any) -> Estimand:
    """The one estimand asked for, or else the model's own."""
    if estimand is None:
        estimand = getattr(model, "_estimand", ATE)
    is_fitted = getattr(model, "_fit", None) is not None
    if not is_fitted:
        return resolve(estimand)
    return only_estimand(fit_of(model).target, estimand)


def only_estimand(target: Target, given: Any) -> Estimand:
    """The estimand that ``given`` names. A name that stands for one in each of several arms is refused."""
    first, *others = target.estimands([given])
    if others:
        raise ValueError(f"{given!r} does not say which arm's population is meant. Name one, as in {first.name!r}.")
    return first
