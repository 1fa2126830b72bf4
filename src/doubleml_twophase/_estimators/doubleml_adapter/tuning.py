"""DoubleML's ``tune`` and ``tune_ml_models``, whose searches are handed to a `Tuner` for each nuisance."""

from typing import Any

import numpy as np

from ..._common import Stream, small_seed
from ..._sample.sample import TwoPhaseSample
from ..._scores.final_weights import Weighting, with_final_weights
from .learners import Learners
from .slots import Response
from .tuner import Tuner


class WeightedTuning(Learners):
    """DoubleML checks the arguments, calls one of the two hooks here, and sets the parameters that it returns."""

    _tuning_sample: TwoPhaseSample | None = None

    def _weighted_sample(self) -> TwoPhaseSample:
        """The sample with its final weights. It is kept, so that a model of the sampling is fitted only once."""
        self._dml_data.check_unedited()
        weighting = Weighting(self._sampling, self._seed)
        self._tuning_sample = with_final_weights(self._tuning_sample or self._sample, weighting)
        return self._tuning_sample

    def _tuner(self, params_name: str, scoring: Any) -> Tuner:
        slot = self._slots[params_name]
        seed = small_seed(self._seed, Stream.TUNING, list(self._slots).index(params_name))
        sample = self._weighted_sample()
        regression = self._target.nuisances[slot.nuisance].regression(sample)
        response = Response.of(regression, slot.rows[0])
        return Tuner(sample, params_name, response, self._only_learner(params_name), scoring, seed)

    def tune(self, param_grids: Any, tune_on_folds: bool = False, *args: Any, **kwargs: Any) -> Any:
        """Tune the learners' hyperparameters by DoubleML's grid search.

        The search runs on the sampled rows, with weighted fits and scores. The default score is the log loss for a
        classifier, and otherwise the root mean squared error. Each nuisance function needs a single learner, not
        ``"auto"`` or a list.

        Parameters
        ----------
        param_grids : dict
            A grid of parameters for each learner, by its argument's name, such as ``"ml_g"`` and ``"ml_m"``.
        tune_on_folds : bool, default=False
            Whether to tune within the training rows of each fold, and not once on all rows. It needs ``n_rep=1``.
        *args : tuple
            The further positional arguments of DoubleML's ``tune``.
        **kwargs : dict
            Its further keywords, such as ``scoring_methods``, ``n_folds_tune``, ``search_mode`` and
            ``return_tune_res``.

        Returns
        -------
        self or list
            The model or, with ``return_tune_res=True``, the results of the searches.
        """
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
        """The hook of ``tune``: a search for each nuisance on the training rows of each pair in ``smpls``."""
        scoring_methods = scoring_methods or {}
        tuners = {name: self._tuner(name, scoring_methods.get(slot.learner)) for name, slot in self._slots.items()}
        n_random = None if search_mode == "grid_search" else n_iter_randomized_search
        sampled_rows = tuners["ml_m"].sample.rows
        trainings = [np.isin(sampled_rows, train) for train, _ in smpls]

        best_params = {}
        searches_by_name = {}
        for name, tuner in tuners.items():
            grid = param_grids[self._slots[name].learner]
            searches = [tuner.search(grid, training, n_folds_tune, n_jobs_cv, n_random) for training in trainings]
            best_params[name] = [search.best_params_ for search in searches]
            searches_by_name[f"{name.removeprefix('ml_')}_tune"] = searches
        return {"params": best_params, "tune_res": searches_by_name}

    def _nuisance_tuning_optuna(
        self, optuna_params: dict[str, Any], scoring_methods: dict[str, Any] | None, cv: Any, optuna_settings: Any
    ) -> dict[str, Any]:
        """The hook of ``tune_ml_models``: Optuna's result for each nuisance, or None if it has no search space."""
        scoring_methods = scoring_methods or {}
        names = [name for name in self._slots if optuna_params[name] is not None]
        tuners = {name: self._tuner(name, scoring_methods.get(name)) for name in names}
        results = dict.fromkeys(self._slots)
        for name, tuner in tuners.items():
            results[name] = tuner.optimize(optuna_params[name], cv, optuna_settings)
        return results
