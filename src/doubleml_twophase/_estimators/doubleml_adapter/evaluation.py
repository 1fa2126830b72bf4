"""DoubleML's measures of the learners' held-out predictions, with the sampling weights."""

from collections.abc import Callable
from inspect import Parameter, signature
from typing import Any

import numpy as np
from sklearn.metrics import root_mean_squared_error

from ..._common import Array, listing
from ..._crossfit.losses import unit_losses
from ..._results.fitted import fit_of
from ..._sample.regression import OUTCOME
from ..._sample.sample import TwoPhaseSample
from .censoring import allows_log_loss_of_outcome
from .learners import Learners
from .slots import Slot, held_out_predictions

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


class WeightedEvaluation(Learners):
    """Each measure is taken on the sampled units, and weighted so that it describes the cohort."""

    def _held_out(self, params_name: str, repetition: int, coef: int) -> tuple[Array, Array, Array]:
        """Targets, predictions and weights of the sampled units that a nuisance is about."""
        fit = fit_of(self)
        response, predictions = held_out_predictions(fit, self._slots[params_name], repetition, coef)
        rows = response.applies
        return response.target[rows], predictions[rows], fit.sample.weight[rows]

    def _has_log_loss(self, slot: Slot) -> bool:
        """Whether a nuisance is judged as a classifier."""
        fit = fit_of(self)
        if not fit.regressions[slot.nuisance].binary:
            return False
        if slot.is_propensity:
            return True
        learners = self._libraries()[slot.learner].learners
        has_yes_no_target = slot.nuisance != OUTCOME or allows_log_loss_of_outcome(fit.sample)
        return has_yes_no_target and all(learner.gives_probabilities for learner in learners)

    def _calc_nuisance_loss(self, preds: Any, targets: Any) -> None:
        """DoubleML's hook for ``nuisance_loss``: the weighted log loss of a classifier, or else the weighted RMSE."""
        self._is_classifier = {name: self._has_log_loss(slot) for name, slot in self._slots.items()}
        for name, is_classifier in self._is_classifier.items():
            target, prediction, weight = self._held_out(name, self._i_rep, self._i_treat)
            mean_loss = np.average(unit_losses(target, prediction, is_classifier), weights=weight)
            self._nuisance_loss[name][self._i_rep, self._i_treat] = mean_loss if is_classifier else np.sqrt(mean_loss)

    def evaluate_learners(
        self, learners: Any = None, metric: Callable[..., float] = root_mean_squared_error
    ) -> dict[str, Array]:
        """Measure how well the learners predict held-out units.

        The metric is taken on the sampled units with their sampling weights, so that it describes the cohort.

        Parameters
        ----------
        learners : str or list of str, optional
            The nuisance functions to evaluate, by their names in ``params_names``, such as ``"ml_m"``. By default, all.
        metric : callable, default=root_mean_squared_error
            It is called as ``metric(y_true=..., y_pred=..., sample_weight=...)``, like the functions of
            ``sklearn.metrics``. It must take ``sample_weight``, unless everyone was measured and has the same weight.

        Returns
        -------
        dict
            For each name, the metric as an array of repetitions by coefficients.
        """
        names = self._names_to_evaluate(learners)
        takes_weights = "sample_weight" in signature(metric).parameters
        if not takes_weights and not _is_unweighted_census(fit_of(self).sample):
            raise ValueError(
                "metric has no sample_weight argument, and without the sampling weights it would describe phase 2 "
                "and not the cohort. Add that argument, or use a function of sklearn.metrics."
            )
        return {name: self._evaluate(name, metric, takes_weights) for name in names}

    def _names_to_evaluate(self, learners: Any) -> list[str]:
        if learners is None:
            return list(self._slots)
        names = [learners] if isinstance(learners, str) else list(learners)
        if not set(names) <= set(self._slots):
            raise ValueError(f"learners must be among {listing(self._slots)}, not {listing(names)}.")
        return names

    def _evaluate(self, params_name: str, metric: Callable[..., float], takes_weights: bool) -> Array:
        """The metric of one nuisance, as (n_repetitions, n_coefs)."""
        by_repetition = []
        for repetition in range(self.n_rep):
            by_coef = []
            for coef in range(self._dml_data.n_coefs):
                target, prediction, weight = self._held_out(params_name, repetition, coef)
                weighting = {"sample_weight": weight} if takes_weights else {}
                by_coef.append(_call_metric(metric, target, prediction, weighting))
            by_repetition.append(by_coef)
        return np.array(by_repetition)


def _is_unweighted_census(sample: TwoPhaseSample) -> bool:
    return bool(np.ptp(sample.weight) == 0 and sample.design.is_census)


def _call_metric(metric: Callable[..., float], target: Array, prediction: Array, weighting: dict[str, Array]) -> float:
    """Call the metric with ``y_true`` and ``y_pred`` by keyword, as DoubleML does.

    If its first two parameters have other names, such as ``y_score``, those get what is left over, in order.
    """
    parameters = signature(metric).parameters
    by_name = {"y_true": target, "y_pred": prediction}
    positional = [name for name in parameters if parameters[name].kind in _POSITIONAL and name != "sample_weight"]
    if len(positional) < 2:
        takes_any_number = any(parameter.kind is Parameter.VAR_POSITIONAL for parameter in parameters.values())
        if takes_any_number and "y_true" not in parameters and "y_pred" not in parameters:
            return metric(target, prediction, **weighting)
        return metric(**by_name, **weighting)

    first_two = positional[:2]
    left_over = [values for name, values in by_name.items() if name not in first_two]
    args = []
    kwargs = {}
    for name in first_two:
        values = by_name[name] if name in by_name else left_over.pop(0)
        if parameters[name].kind is Parameter.POSITIONAL_ONLY:
            args.append(values)
        else:
            kwargs[name] = values
    return metric(*args, **kwargs, **weighting)
