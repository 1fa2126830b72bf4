"""A scikit-learn estimator that shows its summary once it is fitted."""

from inspect import isfunction, signature
from typing import Any

from sklearn.base import BaseEstimator

from .._results import printing
from .._results.fitted import Recorded


class Printed(Recorded, BaseEstimator):  # type: ignore[misc]
    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if isfunction(constructor := vars(cls).get("__init__")):
            # scikit-learn would work it out anew for every get_params and repr, which shows in a small fit.
            vars(constructor)["__signature__"] = signature(constructor)

    def _settings(self) -> dict[str, Any]:
        return dict(self.get_params(deep=False))

    def __sklearn_is_fitted__(self) -> bool:
        return self._fit is not None

    def __str__(self) -> str:
        return repr(self) if self._fit is None else printing.as_text(self, self.summary)

    def _repr_html_(self) -> str | None:
        return None if self._fit is None else printing.as_html(self, self.summary)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        html = self._repr_html_()
        return {"text/plain": str(self)} | ({"text/html": html} if html else {})
