"""What the DoubleML models share: from a constructor's settings to the engine, and from its fit to DoubleML's."""

from dataclasses import replace
from typing import Any, Self

import pandas as pd
from doubleml.utils.propensity_score_processing import PSProcessor, PSProcessorConfig

from ..._common import Array, check_count, check_flag, listing, root_seed
from ..._conventions import DOUBLEML_MODEL, arguments_of, refused_assignment
from ..._engine.arm_chances import PropensityProcessing
from ..._engine.engine import Engine
from ..._engine.enriching import is_learned
from ..._engine.learning import Learning
from ..._parallel import Execution
from ..._results import sensitivity
from ..._results.censoring import allows_sensitivity_analysis
from ..._results.fitted import estimand_of, fit_of, only_estimand
from ..._results.provenance import detached
from ..._sample.gaps import check_missing, with_indicators
from ..._sample.sample import TwoPhaseSample
from ..._targets.estimands import Estimand
from ..._targets.instrumented import Instrumented
from ..._warnings import distinct, recording
from ..._weights.sampling_model import SamplingModel
from ..effects import Effects
from .censoring import Censoring
from .data import DoubleMLTwoPhaseData
from .description import Described
from .evaluation import WeightedEvaluation
from .external import external_by_nuisance
from .linear_score import EnrichedScore
from .model_data import ModelData
from .sensitivity import EnrichedSensitivity
from .settings import Settings
from .splitting import TwoPhaseSplitting
from .survey_inference import SurveyInference
from .tuning import WeightedTuning


def _sample_to_fit(data: ModelData, settings: Settings) -> TwoPhaseSample:
    """The data's sample under the settings that change it: the enrichment, the horizon and ``missing``."""
    sample = data.sample_for(is_learned(settings.enrichment), settings.horizon)
    if check_missing(settings.missing):
        return with_indicators(sample)
    return sample


class TwoPhaseModel(
    Described,
    Effects,
    EnrichedScore,
    WeightedTuning,
    WeightedEvaluation,
    TwoPhaseSplitting,
    EnrichedSensitivity,
    SurveyInference,
):
    """`Effects` adds the results that every estimator has. Each other base replaces DoubleML's methods on one topic."""

    def _set_up(self, obj_dml_data: DoubleMLTwoPhaseData, settings: Settings, **treatment_coding: Any) -> None:
        """The work of a constructor. The keywords are fields of `Coding`, and say how to read the treatment."""
        if not isinstance(obj_dml_data, DoubleMLTwoPhaseData):
            raise TypeError(
                f"The data must be a DoubleMLTwoPhaseData, not {type(obj_dml_data).__name__}, which does not "
                "describe the sampling design. It takes cluster_cols too."
            )
        self._check_instrument(obj_dml_data.z_cols)
        self._seed = root_seed(settings.random_state)
        with recording() as self._data_warnings:
            data = ModelData(obj_dml_data, treatment_coding)
            self._sample = _sample_to_fit(data, settings)
        if settings.ml_q is not None and not data.needs_sampling_model(self._sample):
            raise ValueError(
                "ml_q estimates unknown sampling probabilities. Drop it, or give the data unknown_probabilities=True."
            )
        self._estimand = self._estimand_of_score(settings.score)

        n_folds = check_count(settings.n_folds, "n_folds", minimum=1)
        n_rep = check_count(settings.n_rep, "n_rep", minimum=1)
        score_name = settings.score if isinstance(settings.score, str) else self._estimand.name
        super().__init__(data, n_folds, n_rep, score_name, draw_sample_splitting=False)
        # DoubleML's constructor resets what follows, so it must come first.
        has_one_plain_effect = data.n_coefs == 1 and not self._sample.has_instrument
        self._sensitivity_implemented = has_one_plain_effect and allows_sensitivity_analysis(self._sample)
        self._external_predictions_implemented = True
        self._keep_settings_of_fit(settings)
        self._initialize_ml_nuisance_params()
        if check_flag(settings.draw_sample_splitting, "draw_sample_splitting"):
            self.draw_sample_splitting()

    def _check_instrument(self, z_cols: list[str] | None) -> None:
        """Refuse data without the instrument that the model needs, or with one that it would ignore."""
        needs_instrument = isinstance(self._target, Instrumented)
        if needs_instrument and z_cols is None:
            raise ValueError(f"{type(self).__name__} needs an instrument. Name it as z_cols in DoubleMLTwoPhaseData.")
        if z_cols is not None and not needs_instrument:
            raise ValueError(
                f"The data have the instrument {listing(z_cols)}, which {type(self).__name__} would ignore. Use "
                "DoubleMLTwoPhaseIIVM or DoubleMLTwoPhasePLIV, or leave z_cols out."
            )

    def _keep_settings_of_fit(self, settings: Settings) -> None:
        """Check and keep what `_engine` will pass on."""
        self._learner = dict(settings.learners)
        self._stabilize = check_flag(settings.stabilize, "stabilize")
        ml_q = "auto" if settings.ml_q is None else detached(settings.ml_q)
        self._sampling = SamplingModel(ml_q, "ml_q")
        self._ps_processor_config = settings.ps_processor_config or PSProcessorConfig()
        # Each fit builds these two anew. Building them now refuses a bad argument at once.
        self._libraries()
        self._propensity_processing()
        self._enrichment = detached(settings.enrichment)
        self._checks_learners = settings.check_learners
        self._progress = settings.progress
        self._allows_for_bias = check_flag(settings.bias_allowance, "bias_allowance")
        self._missing = settings.missing
        self._censoring = Censoring.of(settings.horizon, settings.ml_c, self._stabilize)

    def _estimand_of_score(self, score: Any) -> Estimand:
        return only_estimand(self._target.of(self._sample), score)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in DOUBLEML_MODEL:
            raise refused_assignment(self, name, DOUBLEML_MODEL[name].advice)
        if name == "learner" or (name.startswith("ml_") and name in self._learner_arguments.values()):
            entries = " or ".join(f"learner[{argument!r}]" for argument in self._learner_arguments.values())
            raise refused_assignment(self, name, f"Assign to {entries}, and fit again.")
        if name in arguments_of(type(self).__init__):
            raise refused_assignment(self, name, f"Build a new one, and pass {name} there.")
        super().__setattr__(name, value)

    @property
    def ps_processor(self) -> Any:
        """DoubleML's ``PSProcessor``, with the settings of ``ps_processor_config``.

        Its own ``adjust_ps`` calibrates without the sampling weights, unlike the fit.
        """
        return PSProcessor.from_config(self._ps_processor_config)

    @property
    def ps_processor_config(self) -> Any:
        """How the propensity scores are calibrated and clipped."""
        return self._ps_processor_config

    @property
    def learner_weights(self) -> pd.DataFrame:
        """The weight that each learner got in its stack, as a table by nuisance function and learner."""
        return fit_of(self).learner_weights

    def fit(
        self,
        n_jobs_cv: int | None = None,
        store_predictions: bool = True,
        external_predictions: Any = None,
        store_models: bool = False,
    ) -> Self:
        """Cross-fit the nuisance functions, and estimate the effect.

        Parameters
        ----------
        n_jobs_cv : int, optional
            The number of parallel workers, shared by the learners, folds and repetitions. -1 uses all processors.
        store_predictions : bool, default=True
            Whether to keep the nuisance functions' held-out predictions in ``predictions``. They are NaN on the
            unsampled rows.
        external_predictions : dict, optional
            Held-out predictions of your own, in place of a learner's. The keys are the treatment's name and then the
            nuisance's, as in ``{"drug": {"ml_m": values}}``. Each array has a row for every phase-1 unit and a column
            for each repetition. Only the sampled rows are read. The stratum means then come from those held-out values,
            so feeding a fit's own predictions back gives a valid but slightly different result.
        store_models : bool, default=False
            Whether to keep each fold's fitted learners in ``models``.

        Returns
        -------
        self
            The fitted model.
        """
        self._adopt_edited_folds()
        self._check_fit(n_jobs_cv, store_predictions, external_predictions, store_models)
        with recording() as fit_warnings:
            self._dml_data.check_unedited()
            self._check_params_suit_learners()
            self._forget_fit()
            self._fitted_engine = self._engine(n_jobs_cv, external_predictions, store_models)
            self._fit = self._fitted_engine.fit(self._sample)
        warnings = distinct(self._dml_data._reading.warnings, self._data_warnings, self._fold_warnings, fit_warnings)
        self._record_fit(external_predictions, warnings)

        # DoubleML's own fit learns nothing more. For each repetition and coefficient it calls
        #   EnrichedScore._nuisance_est, for the score that it solves,
        #   WeightedEvaluation._calc_nuisance_loss,
        #   SurveyInference._se_causal_pars, for the standard error, and
        #   EnrichedSensitivity._sensitivity_element_est, which may clear the flag below.
        # Last it calls construct_framework, for the intervals and tests.
        self._nu2_is_orthogonal = True
        super().fit(n_jobs_cv, store_predictions, external_predictions=None, store_models=store_models)
        return self

    def _engine(self, n_jobs: int | None, external_predictions: Any, keep_models: bool) -> Engine:
        """The engine for the learners, parameters, clipping and folds as they are now."""
        if not self._all_folds:
            raise ValueError("There are no folds. Call draw_sample_splitting() or set_sample_splitting() first.")
        processing = self._propensity_processing()
        libraries = self._libraries()
        method = Learning(
            sample=self._sample,
            libraries={name: libraries[self._learner_arguments[name]] for name in self._target.nuisances},
            all_folds=self._all_folds,
            processing=processing,
            seed=self._seed,
            check_learners=self._checks_learners,
            execution=Execution(n_jobs=n_jobs, progress=self._progress, keep_models=keep_models),
            censoring=self._censoring.library,
            params=self._params_by_model(),
        )
        return Engine(
            target=self._target,
            method=method,
            enrichment=self._enrichment,
            seed=self._seed,
            sampling=self._sampling,
            given=self._external_by_nuisance(external_predictions),
            estimand=self._estimand,
            allows_for_bias=self._allows_for_bias,
        )

    def _propensity_processing(self) -> PropensityProcessing:
        processor = self.ps_processor
        return PropensityProcessing(
            clip=processor.clipping_threshold,
            isotonic=processor.calibration_method == "isotonic",
            cross_validated=processor.cv_calibration,
        )

    def _external_by_nuisance(self, external_predictions: Any) -> dict[str, dict[int, Array]]:
        return external_by_nuisance(external_predictions, self._dml_data.d_cols, self._slots, self._sample)

    def sensitivity_benchmark(
        self, benchmarking_set: Any, fit_args: Any = None, *, estimand: Any = None
    ) -> pd.DataFrame:
        """Measure the strength of observed confounders, as a yardstick for an unmeasured one.

        The models are fitted again without them.

        Parameters
        ----------
        benchmarking_set : str or list of str
            The names of the covariates to leave out. At least one covariate must remain.
        fit_args : dict, optional
            ``n_jobs_cv`` and ``external_predictions`` for that second fit. If the first fit used external predictions,
            this one needs some that were made without those covariates.
        estimand : str or Estimand, optional
            The population, such as ``"ATT"`` for the treated. By default it is the model's ``score``.

        Returns
        -------
        DataFrame
            One row. ``cf_y``, ``cf_d`` and ``rho`` are the strength of those covariates, in the terms of
            ``sensitivity_bounds``. ``delta_theta`` is how far leaving them out moves the estimate.
        """
        fit = fit_of(self)
        fit_args = fit_args or {}
        engine = self._benchmark_engine(fit_args.get("n_jobs_cv"), fit_args.get("external_predictions"))
        short_fit = engine.fit(sensitivity.sample_without(fit, benchmarking_set))
        return sensitivity.benchmark(fit, short_fit, estimand_of(self, estimand), fit.sample.treatment_name)

    def _benchmark_engine(self, n_jobs: int | None, external_predictions: Any) -> Engine:
        """The engine of the last fit, with other external predictions and without the checks of the learners."""
        self._check_fit(n_jobs, store_predictions=True, external_predictions=external_predictions, store_models=False)
        engine = self._fitted_engine
        if engine.given and not external_predictions:
            raise ValueError(
                "The fit used external predictions, so the benchmark needs ones made without its covariates: pass "
                "fit_args={'external_predictions': ...}."
            )
        assert isinstance(engine.method, Learning)
        execution = Execution(n_jobs=n_jobs, progress=self._progress)
        method = replace(engine.method, check_learners=False, execution=execution)
        return replace(engine, method=method, given=self._external_by_nuisance(external_predictions))
