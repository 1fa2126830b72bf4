"""What the DoubleML models share: the engine behind DoubleML's linear-score interface."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from doubleml.double_ml_score_mixins import LinearScoreMixin
from doubleml.utils.propensity_score_processing import PSProcessor, PSProcessorConfig

from ..._common import Array, check_count, check_flag, root_seed
from ..._conventions import DOUBLEML_MODEL, arguments_of, refused_assignment
from ..._crossfit.hazards import censoring_library
from ..._engine.arm_chances import PropensityProcessing
from ..._engine.engine import Engine
from ..._engine.enriching import is_learned
from ..._engine.learning import Learning
from ..._models.builtin import BuiltIn
from ..._parallel import Execution
from ..._results import printing, sensitivity
from ..._results.fitted import estimand_of, fit_of, only_estimand
from ..._results.provenance import Provenance, detached
from ..._sample.folds import Folds
from ..._sample.gaps import check_missing, with_indicators
from ..._sample.regression import OUTCOME, TREATMENT
from ..._sample.sample import TwoPhaseSample
from ..._scores.final_weights import Weighting, with_final_weights
from ..._scores.fit import Fit
from ..._scores.inference import Estimates
from ..._targets.estimands import Estimand
from ..._warnings import distinct, recording
from ..._weights.sampling_model import SamplingModel
from ..effects import Effects
from ..labelled import with_labels
from ..nuisance_models import built_in_model
from .data import DoubleMLTwoPhaseData
from .learners import WeightedLearners
from .model_data import ModelData
from .sensitivity import EnrichedSensitivity
from .splitting import TwoPhaseSplitting
from .survey_inference import SurveyInference


def _shared(params: list[Any]) -> Any:
    """Parameters by repetition and fold, as one dict if they are all alike."""
    each = [one for folds in params for one in folds or []]
    return each[0] if all(str(one) == str(each[0]) for one in each) else params


def _part(nuisance: str, row: int) -> int:
    """Which of a nuisance's models predicts this row. One model has all the arms' chances."""
    return 0 if nuisance == TREATMENT else row


class TwoPhaseModel(
    Effects,
    LinearScoreMixin,  # type: ignore[misc]
    WeightedLearners,
    TwoPhaseSplitting,
    EnrichedSensitivity,
    SurveyInference,
):
    def _set_up(self, given: dict[str, Any], **scale: Any) -> None:
        """``given`` are the constructor's arguments, and ``scale`` says how to read the treatment."""
        obj_dml_data, enrichment, horizon, ml_q, ml_c = map(
            given.get, ("obj_dml_data", "enrichment", "horizon", "ml_q", "ml_c")
        )
        if not isinstance(obj_dml_data, DoubleMLTwoPhaseData):
            raise TypeError(
                f"The data must be a DoubleMLTwoPhaseData, not {type(obj_dml_data).__name__}, which does not "
                "describe the sampling design. It takes cluster_cols too."
            )
        self._seed = root_seed(given["random_state"])
        with recording() as self._data_warnings:
            data = ModelData(obj_dml_data, **scale)
            sample = data.sample_for(is_learned(enrichment), horizon)
            self._sample = with_indicators(sample) if check_missing(given["missing"]) else sample
        if ml_q is not None and not sample.drawn_design.is_estimated and data._reading.columns.invited is None:
            raise ValueError(
                "ml_q estimates unknown sampling probabilities. Drop it, or give the data unknown_probabilities=True."
            )
        self._estimand, score = self._resolved(given["score"]), given["score"]
        n_folds, n_rep = (check_count(given[name], name, minimum=1) for name in ("n_folds", "n_rep"))
        super().__init__(data, n_folds, n_rep, score if isinstance(score, str) else self._estimand.name, False)
        self._learner = {name: given[name] for name in (self._outcome_learner, "ml_m")}
        self._stabilize = check_flag(given["stabilize"], "stabilize")
        self._sampling = SamplingModel("auto" if ml_q is None else detached(ml_q), "ml_q")
        self._ps_processor_config = given.get("ps_processor_config") or PSProcessorConfig()
        _ = self._libraries, self.ps_processor  # Each refuses a bad argument.
        self._tuning_sample: TwoPhaseSample | None = None
        self._enrichment = detached(enrichment)
        self._checks_learners, self._progress = given["check_learners"], given["progress"]
        self._allows_for_bias = check_flag(given["bias_allowance"], "bias_allowance")
        self._censoring = censoring_library(detached(ml_c), "ml_c", self._stabilize, horizon)
        self._design_settings = {name: given[name] for name in ("missing", "horizon", "ml_c")}
        self._sensitivity_implemented = not sample.is_censored and data.n_coefs == 1
        self._external_predictions_implemented = True
        self._all_folds: list[Folds] = []
        self._initialize_ml_nuisance_params()
        if check_flag(given["draw_sample_splitting"], "draw_sample_splitting"):
            self.draw_sample_splitting()

    def _resolved(self, score: Any) -> Estimand:
        return only_estimand(self._target.of(self._sample), score)

    def _coefficients(self, n_ratios: int) -> Array:
        """What ``coef`` holds, as coefficients x the target's ratios."""
        return fit_of(self).target.contrasts(n_ratios)

    def _coefficient_estimates(self) -> Estimates:
        return fit_of(self).effects([self._estimand])

    def __setattr__(self, name: str, value: Any) -> None:
        if name in DOUBLEML_MODEL:
            raise refused_assignment(self, name, DOUBLEML_MODEL[name].advice)
        if name in (self._outcome_learner, "ml_m", "learner"):
            advice = f"Assign to learner[{self._outcome_learner!r}] or learner['ml_m'], and fit again."
            raise refused_assignment(self, name, advice)
        if name in arguments_of(type(self).__init__):
            raise refused_assignment(self, name, f"Build a new one, and pass {name} there.")
        super().__setattr__(name, value)

    @property
    def ps_processor(self) -> Any:
        """DoubleML's ``PSProcessor`` with these settings. Its own ``adjust_ps`` calibrates without sampling weights."""
        return PSProcessor.from_config(self._ps_processor_config)

    @property
    def ps_processor_config(self) -> Any:
        """How the propensity scores are calibrated and clipped."""
        return self._ps_processor_config

    @property
    def learner_weights(self) -> pd.DataFrame:
        """The weight that each learner got in its stack."""
        return fit_of(self).learner_weights

    def _weighted_sample(self) -> TwoPhaseSample:
        self._dml_data.check_unedited()
        weighting = Weighting(self._sampling, self._seed)
        self._tuning_sample = with_final_weights(self._tuning_sample or self._sample, weighting)
        return self._tuning_sample

    def _settings(self) -> dict[str, Any]:
        treatment = self._dml_data.d_cols[0]
        params = {name: own[treatment] for name, own in self._params.items() if any(own[treatment])}
        return {
            **self._learner,
            **({"ml_q": self._sampling.specification} if self._sample.drawn_design.is_estimated else {}),
            **{f"parameters of {name}": _shared(own) for name, own in params.items()},
            **{name: value for name, value in self._design_settings.items() if value is not None},
            **({"treatment_levels": self._sample.listed_labels} if self._dml_data.n_coefs > 1 else {}),
            "score": self.score,
            "n_folds": self.n_folds,
            "n_rep": self.n_rep,
            "folds": self._origin_of_folds,
            "enrichment": self._enrichment,
            "stabilize": self._stabilize,
            "bias_allowance": self._allows_for_bias,
            **({} if self._sample.is_continuous else {"ps_processor_config": self._ps_processor_config}),
        }

    def fit(
        self,
        n_jobs_cv: int | None = None,
        store_predictions: bool = True,
        external_predictions: Any = None,
        store_models: bool = False,
    ) -> Self:
        """Fit the model, with DoubleML's arguments.

        Predictions, stored or external, count on sampled rows only. The stratum means of external predictions
        come from those held-out values, so feeding a fit's own back gives a valid but slightly different result.
        """
        self._adopt_edited_folds()
        self._check_fit(n_jobs_cv, store_predictions, external_predictions, store_models)
        with recording() as raised:
            self._dml_data.check_unedited()
            self._check_params_suit_learners()
            self._forget_fit()
            self._fitted_engine = self._engine(n_jobs_cv, external_predictions, store_models)
            self._fit = self._fitted_engine.fit(self._sample)
        self._nu2_is_orthogonal = True
        self._fitted_learners = {name: str(own) for name, own in self._learner.items()}
        warnings = distinct(self._dml_data._reading.warnings, self._data_warnings, self._fold_warnings, raised)
        external = list(dict.fromkeys(name for own in (external_predictions or {}).values() for name in own))
        settings = self._settings() | ({"external_predictions": external} if external else {})
        self._provenance = Provenance.of(repr(self), settings, self._seed, warnings, ("doubleml",))
        super().fit(n_jobs_cv, store_predictions, None, store_models)
        return self

    def _engine(self, n_jobs: int | None, external_predictions: Any, keep_models: bool) -> Engine:
        if not self._all_folds:
            raise ValueError("There are no folds. Call draw_sample_splitting() or set_sample_splitting() first.")
        treatment, processor = self._dml_data.d_cols[0], self.ps_processor
        isotonic = processor.calibration_method == "isotonic"
        processing = PropensityProcessing(processor.clipping_threshold, isotonic, processor.cv_calibration)
        params = {
            (nuisance, _part(nuisance, rows[0])): self._params[name][treatment]
            for name, (nuisance, rows) in self._slots.items()
        }
        by_argument = self._libraries
        libraries = {TREATMENT: by_argument["ml_m"], OUTCOME: by_argument[self._outcome_learner]}
        settings = self._seed, self._checks_learners, Execution(n_jobs, self._progress, keep_models), self._censoring
        method = Learning(self._sample, libraries, self._all_folds, processing, *settings, params)
        given = self._externals(external_predictions)
        engine = Engine(self._target, method, self._enrichment, self._seed, self._sampling, given=given)
        return replace(engine, estimand=self._estimand, allows_for_bias=self._allows_for_bias)

    def _externals(self, external_predictions: Any) -> dict[str, dict[int, Array]]:
        """By nuisance and row."""
        given: dict[str, dict[int, Array]] = {}
        for coef, treatment in enumerate(self._dml_data.d_cols):
            for name, values in (external_predictions or {}).get(treatment, {}).items():
                if self._sample.follow_up is not None and name != "ml_m":
                    raise NotImplementedError(
                        f"With a censored outcome, {self._outcome_learner} is fitted with the hazards. Give "
                        "external_predictions for ml_m only."
                    )
                nuisance, rows = self._slots[name]
                given.setdefault(nuisance, {})[rows[coef]] = self._external(name, values)
        chances = given.get(TREATMENT, {})
        if len(chances) == 1 and self._sample.n_arms == 2:
            ((row, chance),) = chances.items()
            chances[1 - row] = 1 - chance
        if 0 < len(chances) < self._sample.n_arms:
            raise ValueError(
                "The arms' chances are one model's. Give external_predictions of ml_m for every level, or none."
            )
        return given

    def _external(self, name: str, values: Array) -> Array:
        sampled = np.asarray(values, dtype=float)[self._sample.rows].T
        are_chances = name == "ml_m" and self._sample.n_arms > 1
        if not np.isfinite(sampled).all() or (are_chances and not 0 <= sampled.min() <= sampled.max() <= 1):
            kind = "probabilities" if are_chances else "finite"
            raise ValueError(f"external_predictions for {name} must be {kind} on every sampled row. Correct them.")
        return sampled

    def _nuisance_est(
        self, smpls: Any, n_jobs_cv: Any, external_predictions: Any, return_models: bool = False
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        fit = fit_of(self)
        design = fit.sample.design
        score = fit.scores[self._i_rep]
        theta, influence, _ = score.ratios([self._estimand])
        weights = self._coefficients(len(theta))[self._i_treat]
        # psi_b - theta D is the influence times E[D], so any correction for the nuisances lies inside psi_b.
        # DoubleML takes the standard error from psi, so the allowance for bias stretches it.
        influence = influence * self._coefficient_estimates().stretch[self._i_rep, self._i_treat]
        terms = score.enriched(lambda units: score.target.terms(units, self._estimand)[1][:1])[0]
        terms = np.array([weights @ influence * score.mean(terms) + weights @ theta * terms, terms])
        numerator, denominator = terms[:, score.enrichment.positions()] * design.survey_weight()
        seen = {name: self._seen(name, self._i_rep, self._i_treat) for name in self._slots}
        return {"psi_a": -denominator, "psi_b": numerator}, {
            "predictions": {name: design.on_all_rows(values) for name, (_, values) in seen.items()},
            "targets": {
                name: design.on_all_rows(np.where(one.rows, one.target, np.nan)) for name, (one, _) in seen.items()
            },
            "models": {name: self._stored_models(fit, name) for name in self._slots} if return_models else None,
        }

    def _stored_models(self, fit: Fit, name: str) -> list[Any]:
        """For each fold the model, or a stack's members. Under censoring the outcome's are the event hazard's."""
        (nuisance, rows), fitted = self._slots[name], fit.fitted[self._i_rep]
        of_hazards = nuisance == OUTCOME and fit.sample.is_censored and not fit.sample.is_continuous
        own = fitted["event hazard" if of_hazards else fit.regressions[nuisance].name]
        part = _part(nuisance, rows[self._i_treat])
        folds = []
        for fold, parts in enumerate(own.models):
            members = [member.model for member in parts[part] if not isinstance(member, BuiltIn)]
            if nuisance == TREATMENT and not fit.sample.is_continuous:
                members = [with_labels(member, fit.sample) for member in members]
            if "auto" in own.shares:
                members.append(built_in_model(fit, self._i_rep, own, fold, part))
            folds.append(members)
        is_stack = len(own.shares) > 1 or "auto" in own.shares
        return [members if is_stack else next(iter(members), None) for members in folds or [[]] * self.n_folds]

    def sensitivity_benchmark(
        self, benchmarking_set: Any, fit_args: Any = None, *, estimand: Any = None
    ) -> pd.DataFrame:
        """``cf_y``, ``cf_d`` and ``rho`` of some observed covariates, found by a fit with ``fit_args`` without them."""
        fit, arguments = fit_of(self), fit_args or {}
        external = arguments.get("external_predictions")
        self._check_fit(arguments.get("n_jobs_cv"), True, external, False)
        engine = self._fitted_engine
        if engine.given and not external:
            raise ValueError(
                "The fit used external predictions, so the benchmark needs ones made without its covariates: pass "
                "fit_args={'external_predictions': ...}."
            )
        assert isinstance(engine.method, Learning)
        method = replace(
            engine.method, check_learners=False, execution=Execution(arguments.get("n_jobs_cv"), self._progress)
        )
        engine = replace(engine, method=method, given=self._externals(external))
        short = engine.fit(sensitivity.without(fit, benchmarking_set))
        return sensitivity.benchmark(fit, short, estimand_of(self, estimand), fit.sample.treatment_name)

    def _format_learner_info_str(self) -> str:
        fitted = copy(self)
        fitted._learner = self._learner if self._fit is None else self._fitted_learners
        return str(WeightedLearners._format_learner_info_str(fitted))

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
