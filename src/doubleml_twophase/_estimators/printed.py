"""A scikit-learn estimator that shows its summary once it is fitted."""

from typing import Any

from sklearn.base import BaseEstimator

from .._results import printing
from .._results.fitted import Recorded


class Printed(Recorded, BaseEstimator):  # type: ignore[misc]
    """Shown as its settings before a fit, and as the subclass's ``summary`` afterwards."""

    def _settings(self) -> dict[str, Any]:
        return dict(self.get_params(deep=False))

    def __sklearn_is_fitted__(self) -> bool:
        return self._fit is not None

    def __str__(self) -> str:
        return repr(self) if self._fit is None else printing.as_text(self, self.summary)

    def _repr_html_(self) -> str | None:
        return None if self._fit is None else printing.as_html(self, self.summary)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        """What a notebook shows. scikit-learn's own method would show the settings, even after a fit."""
        html = self._repr_html_()
        bundle = {"text/plain": str(self)}
        if html:
            bundle["text/html"] = html
        return bundle
