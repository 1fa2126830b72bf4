"""The DoubleML model: the shared loop behind DoubleML's linear-score interface."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from doubleml.double_ml_score_mixins import LinearScoreMixin
from doubleml.utils.propensity_score_processing import PSProcessor, PSProcessorConfig

from ..._common import Array, RandomState, Stream, check_count, check_flag, root_seed, small_seed
from ..._conventions import DOUBLEML_MODEL, arguments_of, carried_over, refused_assignment
from ..._crossfit.hazards import censoring_library
from ..._engine.enriching import is_learned
from ..._engine.learning import Learning, PropensityProcessing
from ..._engine.steps import Engine
from ..._parallel import Execution
from ..._results import printing, sensitivity
from ..._results.fitted import estimand_of, fit_of
from ..._results.provenance import Provenance, detached
from ..._sample.folds import Folds
from ..._sample.gaps import check_missing, with_indicators
from ..._sample.sample import TwoPhaseSample
from ..._scores.fit import Fit
from ..._targets.arm_means import ArmMeans
from ..._targets.estimands import resolve
from ..._warnings import distinct, recording
from ..._weights.sampling_model import SamplingModel
from ..effects import Effects
from . import policy
from .data import DoubleMLTwoPhaseData
from .learners import NUISANCE_OF, WeightedLearners, predictions_of
from .model_data import ModelData
from .sensitivity import EnrichedSensitivity
from .splitting import TwoPhaseSplitting
from .survey_inference import SurveyInference
from .tuning import rows_of, target_of


def _shared(params: list[Any]) -> Any:
    """Parameters by repetition and fold, as one dict if they are all alike."""
    each = [one for folds in params for one in folds or []]
    return each[0] if all(str(one) == str(each[0]) for one in each) else params


class DoubleMLTwoPhaseWATE(
    Effects,
    LinearScoreMixin,  # type: ignore[misc]
    WeightedLearners,
    TwoPhaseSplitting,
    EnrichedSensitivity,
    SurveyInference,
):
    """Weighted average treatment effects under two-phase sampling, used like ``DoubleMLIRM``.

    Parameters
    ----------
    obj_dml_data : DoubleMLTwoPhaseData
        The sample.
    ml_g, ml_m : "auto", learner or list of those
        The models of the outcome, for each arm, and of the treatment. A learner is used as given; a list is
        stacked on its out-of-fold weighted loss.
    n_folds : int
        1 turns cross-fitting off.
    n_rep : int
        Repetitions of the cross-fitting.
    score : str or Estimand
        The estimand behind ``coef`` and ``summary``. ``wate_summary`` gives the others from the same fit.
    enrichment : "strata", "learned" or regressor
        Whether phase 1 enters through stratum means, or through a regression on all its columns.
    stabilize : bool
        Stack the learners with a regularised baseline. Recommended for any flexible learner.
    ps_processor_config : PSProcessorConfig, optional
        Clipping (0.01 by default) and isotonic calibration, which is weighted, of the propensity scores.
    draw_sample_splitting : bool
        Set False to give the folds with ``set_sample_splitting``.
    random_state : int, optional
        Seeds the folds, every unseeded learner, tuning and the bootstrap.
    ml_q : "auto" or classifier, optional
        Estimates the sampling probabilities of data with ``unknown_probabilities=True``, or those of
        responding for data with ``invited_col``; "auto" by default.
    check_learners : bool
        Compare the learners with a baseline, and warn if they predict poorly.
    progress : bool
        Show a progress bar.
    missing : "indicator", optional
        Fills the gaps in each covariate, and adjusts for whether the value was missing.
    horizon : number or timedelta, optional
        For a censored outcome: the time by which risks are compared. ``ml_g`` then models the event's hazard.
    ml_c : "auto", classifier or list of those, optional
        The model of the hazard of censoring. By default, the same as ``ml_g``.
    """

    @carried_over(DOUBLEML_MODEL)
    def __init__(
        self,
        obj_dml_data: DoubleMLTwoPhaseData,
        ml_g: Any = "auto",
        ml_m: Any = "auto",
        n_folds: int = 5,
        n_rep: int = 1,
        score: Any = "ATE",
        enrichment: Any = "strata",
        stabilize: bool = False,
        ps_processor_config: Any = None,
        draw_sample_splitting: bool = True,
        random_state: RandomState = None,
        *,
        ml_q: Any = None,
        check_learners: bool = True,
        progress: bool = False,
        missing: str | None = None,
        horizon: Any = None,
        ml_c: Any = None,
    ) -> None:
        if not isinstance(obj_dml_data, DoubleMLTwoPhaseData):
            raise TypeError(
                f"The data must be a DoubleMLTwoPhaseData, not {type(obj_dml_data).__name__}, which does not "
                "describe the sampling design. It takes cluster_cols too."
            )
        self._estimand, self._seed = resolve(score), root_seed(random_state)
        with recording() as self._data_warnings:
            data = ModelData(obj_dml_data)
            sample = data.sample_for(is_learned(enrichment), horizon)
            self._sample = with_indicators(sample) if check_missing(missing) else sample
        if ml_q is not None and not sample.design.is_estimated and data._reading.columns.invited is None:
            raise ValueError(
                "ml_q estimates unknown sampling probabilities. Drop it, or give the data unknown_probabilities=True."
            )
        n_folds, n_rep = check_count(n_folds, "n_folds", minimum=1), check_count(n_rep, "n_rep", minimum=1)
        super().__init__(data, n_folds, n_rep, score if isinstance(score, str) else self._estimand.name, False)
        self._learner = {"ml_g": ml_g, "ml_m": ml_m}
        self._stabilize = check_flag(stabilize, "stabilize")
        self._sampling = SamplingModel("auto" if ml_q is None else detached(ml_q), "ml_q")
        self._ps_processor_config = PSProcessorConfig() if ps_processor_config is None else ps_processor_config
        _ = self._libraries, self.ps_processor  # Each refuses a bad argument.
        self._tuning_sample: TwoPhaseSample | None = None
        self._enrichment, self._checks_learners, self._progress = detached(enrichment), check_learners, progress
        self._censoring = censoring_library(detached(ml_c), "ml_c", self._stabilize, horizon)
        self._design_settings = {"missing": missing, "horizon": horizon, "ml_c": ml_c}
        self._sensitivity_implemented, self._external_predictions_implemented = not sample.is_censored, True
        self._all_folds: list[Folds] = []
        self._initialize_ml_nuisance_params()
        if check_flag(draw_sample_splitting, "draw_sample_splitting"):
            self.draw_sample_splitting()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in DOUBLEML_MODEL:
            raise refused_assignment(self, name, DOUBLEML_MODEL[name].advice)
        if name in ("ml_g", "ml_m", "learner"):
            raise refused_assignment(self, name, "Assign to learner['ml_g'] or learner['ml_m'], and fit again.")
        if name in arguments_of(DoubleMLTwoPhaseWATE.__init__):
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
        self._tuning_sample = self._sampling.apply(self._tuning_sample or self._sample, self._seed)
        return self._tuning_sample

    def _settings(self) -> dict[str, Any]:
        treatment = self._dml_data.d_cols[0]
        params = {name: own[treatment] for name, own in self._params.items() if any(own[treatment])}
        return {
            **self._learner,
            **({"ml_q": self._sampling.specification} if self._sample.design.is_estimated else {}),
            **{f"parameters of {name}": _shared(own) for name, own in params.items()},
            **{name: value for name, value in self._design_settings.items() if value is not None},
            "score": self.score,
            "n_folds": self.n_folds,
            "n_rep": self.n_rep,
            "folds": self._origin_of_folds,
            "enrichment": self._enrichment,
            "stabilize": self._stabilize,
            "ps_processor_config": self._ps_processor_config,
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
        external = list((external_predictions or {}).get(self._dml_data.d_cols[0], {}))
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
        params = {(j, j and row): self._params[name][treatment] for name, (j, row) in NUISANCE_OF.items()}
        libraries = self._libraries["ml_m"], self._libraries["ml_g"]
        settings = self._seed, self._checks_learners, Execution(n_jobs, self._progress, keep_models), self._censoring
        method = Learning(self._sample, libraries, self._all_folds, processing, *settings, params)
        given = self._externals(external_predictions)
        return Engine(ArmMeans(), method, self._enrichment, self._seed, self._sampling, given=given)

    def _externals(self, external_predictions: Any) -> tuple[dict[int, Array], dict[int, Array]]:
        external = (external_predictions or {}).get(self._dml_data.d_cols[0], {})
        if self._sample.follow_up is not None and set(external) - {"ml_m"}:
            raise NotImplementedError(
                "With a censored outcome, ml_g models hazards. Give external_predictions for ml_m only."
            )
        given = {name: self._external(name, values) for name, values in external.items()}
        pi = given.pop("ml_m", None)
        return {} if pi is None else {0: 1 - pi, 1: pi}, {NUISANCE_OF[name][1]: mu for name, mu in given.items()}

    def _external(self, name: str, values: Array) -> Array:
        sampled = np.asarray(values, dtype=float)[self._sample.rows].T
        if not np.isfinite(sampled).all() or (name == "ml_m" and not 0 <= sampled.min() <= sampled.max() <= 1):
            kind = "probabilities" if name == "ml_m" else "finite"
            raise ValueError(f"external_predictions for {name} must be {kind} on every sampled row. Correct them.")
        return sampled

    def _nuisance_est(
        self, smpls: Any, n_jobs_cv: Any, external_predictions: Any, return_models: bool = False
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        fit, sample = fit_of(self), self._sample
        score = fit.scores[self._i_rep]
        # psi_b - theta D is the influence times E[D], so any correction for the nuisances lies inside psi_b.
        (effect,), (influence,) = score.effects(self._estimand)
        terms = score.enriched(lambda units: score.target.terms(units, self._estimand)[1][:1])[0]
        terms = np.array([influence * score.mean(terms) + effect * terms, terms])
        numerator, denominator = terms[:, score.enrichment.positions()] * sample.design.survey_weight()
        targets = {name: np.where(rows_of(sample, name), target_of(score.units, name), np.nan) for name in NUISANCE_OF}
        return {"psi_a": -denominator, "psi_b": numerator}, {
            "predictions": {
                name: sample.design.on_all_rows(values) for name, values in predictions_of(score.units).items()
            },
            "targets": {name: sample.design.on_all_rows(values) for name, values in targets.items()},
            "models": {name: self._stored_models(fit, name) for name in NUISANCE_OF} if return_models else None,
        }

    def _stored_models(self, fit: Fit, name: str) -> list[Any]:
        """For each fold the model, or a stack's members. Under censoring the outcome's are the event hazard's."""
        (nuisance, row), fitted = NUISANCE_OF[name], fit.fitted[self._i_rep]
        own = fitted["event hazard" if nuisance and fit.sample.is_censored else fit.regressions[nuisance].name]
        folds = [[getattr(one, "model", one) for one in parts[nuisance and row]] for parts in own.models]
        return [
            members if len(own.shares) > 1 else next(iter(members), None) for members in folds or [[]] * self.n_folds
        ]

    def policy_tree(self, features: Any, depth: int = 2, *, phase: int | None = None, **tree_params: Any) -> Any:
        """DoubleML's tree of whom to treat so that the cohort's mean outcome is highest, whatever the ``score``.

        Features known for everyone use the enriched scores of all rows. If one is known in phase 2 only, the sampled
        rows are used with their weights. ``phase`` is as in ``gate``; ``tree_params`` go to the tree.
        """
        seeded = {"random_state": small_seed(self._seed, Stream.LEARNERS)} | tree_params
        return policy.policy_tree(fit_of(self), features, depth, phase, seeded)

    def sensitivity_benchmark(
        self, benchmarking_set: Any, fit_args: Any = None, *, estimand: Any = None
    ) -> pd.DataFrame:
        """``cf_y``, ``cf_d`` and ``rho`` of some observed covariates, found by a fit with ``fit_args`` without them."""
        fit, arguments = fit_of(self), fit_args or {}
        external = arguments.get("external_predictions")
        self._check_fit(arguments.get("n_jobs_cv"), True, external, False)
        engine = self._fitted_engine
        if any(engine.given) and not external:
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
        return pd.DataFrame(
            [sensitivity.benchmark(fit, short, estimand_of(self, estimand))], index=self._dml_data.d_cols
        )

    def _format_learner_info_str(self) -> str:
        fitted = copy(self)
        fitted._learner = self._learner if self._fit is None else self._fitted_learners
        return str(WeightedLearners._format_learner_info_str(fitted))

    def _format_additional_info_str(self) -> str:
        if self._fit is None:
            return ""
        return f"All estimands:\n{self.wate_summary()}{printing.notes_as_text(self.warnings, self._changed())}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}(score={self.score!r}, n_folds={self.n_folds}, n_rep={self.n_rep})"

    def _repr_html_(self) -> str | None:
        return None if self._fit is None else printing.as_html(self, self.wate_summary())
