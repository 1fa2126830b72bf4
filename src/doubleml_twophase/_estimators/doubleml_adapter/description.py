"""How a DoubleML model describes itself: in the record of its fit, and in print."""

from copy import copy
from typing import Any

from doubleml.double_ml import DoubleML

from ..._results import printing
from ..._results.provenance import Provenance
from ..._warnings import TwoPhaseWarning
from .base import TwoPhaseBase
from .external import external_names
from .learners import params_of_every_fold


def _params_in_brief(by_repetition: list[Any]) -> Any:
    """A learner's parameters by repetition and fold, or one dict if they are all alike."""
    by_fold = params_of_every_fold(by_repetition)
    are_alike = all(str(params) == str(by_fold[0]) for params in by_fold)
    return by_fold[0] if are_alike else by_repetition


class Described(TwoPhaseBase):
    """What is printed describes the last fit, and says which settings have changed since."""

    def _settings(self) -> dict[str, Any]:
        """The settings as they are now, in the order in which a report lists them."""
        settings = dict(self._learner)
        if self._sample.drawn_design.is_estimated:
            settings["ml_q"] = self._sampling.specification
        treatment = self._dml_data.d_cols[0]
        for name, by_treatment in self._params.items():
            if any(by_treatment[treatment]):
                settings[f"parameters of {name}"] = _params_in_brief(by_treatment[treatment])
        if self._missing is not None:
            settings["missing"] = self._missing
        settings |= self._censoring.settings()
        settings |= self._settings_of_treatment()
        settings |= {
            "score": self.score,
            "n_folds": self.n_folds,
            "n_rep": self.n_rep,
            "folds": self._origin_of_folds,
            "enrichment": self._enrichment,
            "stabilize": self._stabilize,
            "bias_allowance": self._allows_for_bias,
        }
        if self._slots["ml_m"].is_propensity:  # Nothing else is clipped.
            settings["ps_processor_config"] = self._ps_processor_config
        return settings

    def _settings_of_treatment(self) -> dict[str, Any]:
        """Any arguments of the model that say how the treatment is read."""
        return {}

    def _record_fit(self, external_predictions: Any, warnings: tuple[TwoPhaseWarning, ...]) -> None:
        """Keep the learners, settings and warnings of the fit that was just made."""
        self._fitted_learners = {name: str(learner) for name, learner in self._learner.items()}
        settings = self._settings()
        if names := external_names(external_predictions):
            settings["external_predictions"] = names
        self._provenance = Provenance.of(repr(self), settings, self._seed, warnings, ("doubleml",))

    def _format_learner_info_str(self) -> str:
        """DoubleML's lines on the learners, but on those of the fit if ``learner`` was assigned to since."""
        as_fitted = copy(self)
        if self._fit is not None:
            as_fitted._learner = self._fitted_learners
        return str(DoubleML._format_learner_info_str(as_fitted))

    def _format_additional_info_str(self) -> str:
        if self._fit is None:
            return ""
        table, warnings = printing.with_warnings(self, self.wate_summary)
        lines = [*printing.method_facts(self._fit), "All estimands:", str(table)]
        return "\n".join(lines) + printing.notes_as_text(warnings, self._changed())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(score={self.score!r}, n_folds={self.n_folds}, n_rep={self.n_rep})"

    def _repr_html_(self) -> str | None:
        return None if self._fit is None else printing.as_html(self, self.wate_summary)
