"""DoubleML's methods for setting, tuning and judging learners, made right for a weighted sample."""

from collections.abc import Callable
from inspect import signature
from typing import Any, Self

import numpy as np
from doubleml.double_ml import DoubleML
from sklearn.base import clone
from sklearn.metrics import root_mean_squared_error

from ..._common import Array, Stream, listing, small_seed
from ..._crossfit.library import Library
from ..._crossfit.losses import unit_losses
from ..._learners.learners import Learner
from ..._results.fitted import fit_of
from ..._results.provenance import detached
from ..._sample.sample import TwoPhaseSample
from ..._targets.target import Units
from .tuning import Tuner, rows_of, target_of

# For each of DoubleML's names: the nuisance, and the row of its predictions.
NUISANCE_OF = {"ml_g0": (1, 0), "ml_g1": (1, 1), "ml_m": (0, 1)}


def predictions_of(units: Units) -> dict[str, Array]:
    return {name: units.predictions[nuisance][row] for name, (nuisance, row) in NUISANCE_OF.items()}


def _call(metric: Callable[..., float], target: Array, prediction: Array, weights: dict[str, Array]) -> float:
    """By keyword, as DoubleML does. A metric with other names, such as ``y_score``, gets the rest in order."""
    parameters = signature(metric).parameters
    named = {"y_true": target, "y_pred": prediction}
    slots = [
        one
        for one in parameters.values()
        if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD) and one.name != "sample_weight"
    ][:2]
    if len(slots) < 2:
        in_order = any(one.kind is one.VAR_POSITIONAL for one in parameters.values()) and not named.keys() & parameters
        return metric(target, prediction, **weights) if in_order else metric(**named, **weights)
    rest = iter([values for name, values in named.items() if name not in [one.name for one in slots]])
    values = {one.name: named[one.name] if one.name in named else next(rest) for one in slots}
    ordered = [values.pop(one.name) for one in slots if one.kind is one.POSITIONAL_ONLY]
    return metric(*ordered, **values, **weights)


class WeightedLearners(DoubleML):  # type: ignore[misc]
    _stabilize: bool
    _seed: int
    _weighted_sample: Callable[[], TwoPhaseSample]

    @property
    def _libraries(self) -> dict[str, Library]:
        """From ``learner`` as it is now, since DoubleML's users assign into it."""
        if set(self._learner) != {"ml_g", "ml_m"}:
            raise ValueError(
                f"learner must have the keys 'ml_g' and 'ml_m', not {listing(self._learner)}. To give one arm's "
                "outcome model its own parameters, use set_ml_nuisance_params."
            )
        return {name: Library.of(detached(own), name, self._stabilize) for name, own in self._learner.items()}

    def _check_params_suit_learners(self) -> None:
        for name, by_treatment in self._params.items():
            for folds in filter(None, by_treatment[self._dml_data.d_cols[0]]):
                clone(self._only_learner(name).estimator).set_params(**(folds[0] or {}))

    def _initialize_ml_nuisance_params(self) -> None:
        self._params: dict[str, Any] = {name: {self._dml_data.d_cols[0]: [None] * self.n_rep} for name in NUISANCE_OF}

    def _only_learner(self, params_name: str) -> Learner:
        library = self._libraries[params_name.rstrip("01")]
        if self._sample.follow_up is not None and params_name != "ml_m":
            raise NotImplementedError(
                "With a censored outcome ml_g models hazards, and cannot be set or tuned by arm. Give the learner its "
                "parameters, or pass a GridSearchCV or a list of learners as ml_g."
            )
        if len(library.learners) != 1:
            raise ValueError(
                f"{library.label} has no parameters to set or tune. Pass one learner as {library.argument}; 'auto' "
                "and lists tune themselves by stacking."
            )
        return library.learners[0]

    def set_ml_nuisance_params(self, learner: str, treat_var: str, params: Any) -> Self:
        """Set the parameters of ``"ml_g0"``, ``"ml_g1"`` or ``"ml_m"``, as in DoubleML."""
        if learner in NUISANCE_OF and params is not None:
            own = self._only_learner(learner)
            if not isinstance(params, dict) and [len(folds) for folds in params] != [self.n_folds] * self.n_rep:
                raise ValueError(f"params must be a dict, or {self.n_rep} lists of {self.n_folds} dicts: one per fold.")
            clone(own.estimator).set_params(**(params if isinstance(params, dict) else params[0][0]))
        super().set_ml_nuisance_params(learner, treat_var, params)
        return self

    def _tuner(self, params_name: str, scoring: Any) -> Tuner:
        seed = small_seed(self._seed, Stream.TUNING, list(NUISANCE_OF).index(params_name))
        return Tuner(self._weighted_sample(), params_name, self._only_learner(params_name), scoring, seed)

    def tune(self, param_grids: Any, tune_on_folds: bool = False, *args: Any, **kwargs: Any) -> Any:
        """DoubleML's grid search, on the sampled rows with weighted fits and scores. Log loss is the default."""
        if tune_on_folds and self.n_rep > 1:
            raise NotImplementedError(
                "DoubleML cannot tune on folds when n_rep > 1. Set tune_on_folds=False, or pass a GridSearchCV "
                "as the learner."
            )
        return super().tune(param_grids, tune_on_folds, *args, **kwargs)

    def _nuisance_tuning(
        self,
        smpls: Any,
        param_grids: dict[str, Any],
        scoring_methods: dict[str, Any] | None,
        n_folds_tune: int,
        n_jobs_cv: int | None,
        search_mode: str,
        n_iter_randomized_search: int,
    ) -> dict[str, Any]:
        tuners = {name: self._tuner(name, (scoring_methods or {}).get(name.rstrip("01"))) for name in NUISANCE_OF}
        n_random = None if search_mode == "grid_search" else n_iter_randomized_search
        trainings = [np.isin(tuners["ml_m"].sample.rows, train) for train, _ in smpls]
        searches = {
            name: [
                tuner.search(param_grids[name.rstrip("01")], rows, n_folds_tune, n_jobs_cv, n_random)
                for rows in trainings
            ]
            for name, tuner in tuners.items()
        }
        return {
            "params": {name: [search.best_params_ for search in found] for name, found in searches.items()},
            "tune_res": {f"{name.removeprefix('ml_')}_tune": found for name, found in searches.items()},
        }

    def _nuisance_tuning_optuna(
        self, optuna_params: dict[str, Any], scoring_methods: dict[str, Any] | None, cv: Any, optuna_settings: Any
    ) -> dict[str, Any]:
        wanted = [name for name in NUISANCE_OF if optuna_params[name] is not None]
        tuners = {name: self._tuner(name, (scoring_methods or {}).get(name)) for name in wanted}
        found = {name: tuner.optimize(optuna_params[name], cv, optuna_settings) for name, tuner in tuners.items()}
        return dict.fromkeys(NUISANCE_OF) | found

    def _held_out(self, params_name: str, repetition: int) -> tuple[Array, Array, Array]:
        """Targets, predictions and weights of the sampled units that a nuisance is about."""
        fit = fit_of(self)
        rows, units = rows_of(fit.sample, params_name), fit.scores[repetition].units
        return target_of(units, params_name)[rows], predictions_of(units)[params_name][rows], fit.sample.weight[rows]

    def _calc_nuisance_loss(self, preds: Any, targets: Any) -> None:
        learners = self._libraries["ml_g"].learners
        sample = fit_of(self).sample
        classifies = sample.binary_outcome and not sample.is_censored and all(x.gives_probabilities for x in learners)
        self._is_classifier = {"ml_g0": classifies, "ml_g1": classifies, "ml_m": True}
        for name, binary in self._is_classifier.items():
            target, prediction, weights = self._held_out(name, self._i_rep)
            loss = np.average(unit_losses(target, prediction, binary), weights=weights)
            self._nuisance_loss[name][self._i_rep, 0] = loss if binary else np.sqrt(loss)

    def evaluate_learners(
        self, learners: Any = None, metric: Callable[..., float] = root_mean_squared_error
    ) -> dict[str, Array]:
        """A sampling-weighted metric of the held-out predictions, as repetitions x 1 for each learner.

        ``metric(y_true=..., y_pred=..., sample_weight=...)`` is called on the sampled units, as in ``sklearn.metrics``.
        """
        names = list(NUISANCE_OF) if learners is None else [learners] if isinstance(learners, str) else list(learners)
        if not set(names) <= set(NUISANCE_OF):
            raise ValueError(f"learners must be among {listing(NUISANCE_OF)}, not {listing(names)}.")
        takes_weights = "sample_weight" in signature(metric).parameters
        if not (takes_weights or (np.ptp(fit_of(self).sample.weight) == 0 and fit_of(self).sample.design.is_census)):
            raise ValueError(
                "metric has no sample_weight argument, and without the sampling weights it would describe phase 2 "
                "and not the cohort. Add that argument, or use a function of sklearn.metrics."
            )

        def evaluate(target: Array, prediction: Array, weights: Array) -> float:
            return _call(metric, target, prediction, {"sample_weight": weights} if takes_weights else {})

        return {name: np.array([[evaluate(*self._held_out(name, r))] for r in range(self.n_rep)]) for name in names}
