"""DoubleML's methods for setting, tuning and judging learners, made right for a weighted sample."""

from collections.abc import Callable, Sequence
from dataclasses import replace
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
from ..._sample.regression import TREATMENT
from ..._sample.sample import TwoPhaseSample
from ..._targets.target import Target
from .tuning import Seen, Tuner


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
    _target: Target
    # For each of DoubleML's names: the nuisance, and the row of its predictions for each coefficient.
    _slots: dict[str, tuple[str, Sequence[int]]]
    _outcome_learner = "ml_g"
    _stabilize: bool
    _seed: int
    _weighted_sample: Callable[[], TwoPhaseSample]

    @property
    def _libraries(self) -> dict[str, Library]:
        """From ``learner`` as it is now, since DoubleML's users assign into it."""
        if set(self._learner) != {self._outcome_learner, "ml_m"}:
            raise ValueError(
                f"learner must have the keys {self._outcome_learner!r} and 'ml_m', not {listing(self._learner)}. "
                "To give one arm's outcome model its own parameters, use set_ml_nuisance_params."
            )
        return {name: Library.of(detached(own), name, self._stabilize) for name, own in self._learner.items()}

    def _check_params_suit_learners(self) -> None:
        for name, by_treatment in self._params.items():
            for folds in filter(None, by_treatment[self._dml_data.d_cols[0]]):
                clone(self._only_learner(name).estimator).set_params(**(folds[0] or {}))

    def _initialize_ml_nuisance_params(self) -> None:
        self._params: dict[str, Any] = {
            name: {d: [None] * self.n_rep for d in self._dml_data.d_cols} for name in self._slots
        }

    def _only_learner(self, params_name: str) -> Learner:
        library = self._libraries[params_name.rstrip("01")]
        if self._sample.follow_up is not None and params_name.startswith("ml_g"):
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
        if learner in self._slots and params is not None:
            own = self._only_learner(learner)
            if not isinstance(params, dict) and [len(folds) for folds in params] != [self.n_folds] * self.n_rep:
                raise ValueError(f"params must be a dict, or {self.n_rep} lists of {self.n_folds} dicts: one per fold.")
            clone(own.estimator).set_params(**(params if isinstance(params, dict) else params[0][0]))
        super().set_ml_nuisance_params(learner, treat_var, params)
        return self

    def _tuner(self, params_name: str, scoring: Any) -> Tuner:
        seed = small_seed(self._seed, Stream.TUNING, list(self._slots).index(params_name))
        sample, (nuisance, rows) = self._weighted_sample(), self._slots[params_name]
        seen = Seen.of(self._target.nuisances[nuisance].regression(sample), rows[0])
        return Tuner(sample, params_name, seen, self._only_learner(params_name), scoring, seed)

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
        tuners = {name: self._tuner(name, (scoring_methods or {}).get(name.rstrip("01"))) for name in self._slots}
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
        wanted = [name for name in self._slots if optuna_params[name] is not None]
        tuners = {name: self._tuner(name, (scoring_methods or {}).get(name)) for name in wanted}
        found = {name: tuner.optimize(optuna_params[name], cv, optuna_settings) for name, tuner in tuners.items()}
        return dict.fromkeys(self._slots) | found

    def _seen(self, params_name: str, repetition: int, coef: int) -> tuple[Seen, Array]:
        """What a nuisance is about, and its held-out predictions for all sampled units."""
        fit, (nuisance, rows) = fit_of(self), self._slots[params_name]
        units, regression = fit.scores[repetition].units, fit.regressions[nuisance]
        regression = replace(regression, values=units.y) if regression.is_outcome else regression
        return Seen.of(regression, rows[coef]), units.predictions[nuisance][rows[coef]]

    def _held_out(self, params_name: str, repetition: int, coef: int) -> tuple[Array, Array, Array]:
        """Targets, predictions and weights of the sampled units that a nuisance is about."""
        (rows, target, _), predictions = self._seen(params_name, repetition, coef)
        return target[rows], predictions[rows], fit_of(self).sample.weight[rows]

    def _calc_nuisance_loss(self, preds: Any, targets: Any) -> None:
        fit, learners = fit_of(self), self._libraries[self._outcome_learner].learners
        of_outcome = not fit.sample.is_censored and all(learner.gives_probabilities for learner in learners)
        self._is_classifier = {
            name: fit.regressions[nuisance].binary and (nuisance == TREATMENT or of_outcome)
            for name, (nuisance, _) in self._slots.items()
        }
        for name, binary in self._is_classifier.items():
            target, prediction, weights = self._held_out(name, self._i_rep, self._i_treat)
            loss = np.average(unit_losses(target, prediction, binary), weights=weights)
            self._nuisance_loss[name][self._i_rep, self._i_treat] = loss if binary else np.sqrt(loss)

    def evaluate_learners(
        self, learners: Any = None, metric: Callable[..., float] = root_mean_squared_error
    ) -> dict[str, Array]:
        """A sampling-weighted metric of the held-out predictions, as repetitions x coefficients for each learner.

        ``metric(y_true=..., y_pred=..., sample_weight=...)`` is called on the sampled units, as in ``sklearn.metrics``.
        """
        names = list(self._slots) if learners is None else [learners] if isinstance(learners, str) else list(learners)
        if not set(names) <= set(self._slots):
            raise ValueError(f"learners must be among {listing(self._slots)}, not {listing(names)}.")
        takes_weights = "sample_weight" in signature(metric).parameters
        if not (takes_weights or (np.ptp(fit_of(self).sample.weight) == 0 and fit_of(self).sample.design.is_census)):
            raise ValueError(
                "metric has no sample_weight argument, and without the sampling weights it would describe phase 2 "
                "and not the cohort. Add that argument, or use a function of sklearn.metrics."
            )

        def evaluate(target: Array, prediction: Array, weights: Array) -> float:
            return _call(metric, target, prediction, {"sample_weight": weights} if takes_weights else {})

        cells = [[(r, coef) for coef in range(self._dml_data.n_coefs)] for r in range(self.n_rep)]
        return {
            name: np.array([[evaluate(*self._held_out(name, *cell)) for cell in row] for row in cells])
            for name in names
        }
