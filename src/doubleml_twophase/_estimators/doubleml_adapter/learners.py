"""A DoubleML model's learners, and the parameters that are set for them by repetition and fold."""

from typing import Any, Self

from sklearn.base import clone

from ..._common import listing
from ..._crossfit.library import Library
from ..._learners.learners import Learner
from ..._results.provenance import detached
from .base import TwoPhaseBase
from .censoring import refuse_params_of_hazards


def params_of_every_fold(by_repetition: list[Any]) -> list[Any]:
    """One list of the folds' parameters. For each repetition, DoubleML keeps None or a list with a dict per fold."""
    params = []
    for by_fold in by_repetition:
        if by_fold:
            params.extend(by_fold)
    return params


class Learners(TwoPhaseBase):
    """``_params[name][treatment]`` has the parameters for one of DoubleML's names, by repetition and fold."""

    def _libraries(self) -> dict[str, Library]:
        """By argument, from ``learner`` as it is now, since DoubleML's users assign into it."""
        arguments = list(self._learner_arguments.values())
        if set(self._learner) != set(arguments):
            raise ValueError(
                f"learner must have the keys {' and '.join(map(repr, arguments))}, not {listing(self._learner)}. "
                "To give one arm's outcome model its own parameters, use set_ml_nuisance_params."
            )
        return {
            argument: Library.of(detached(specification), argument, self._stabilize)
            for argument, specification in self._learner.items()
        }

    def _only_learner(self, params_name: str) -> Learner:
        """The learner whose parameters go by this name. A stack has none to set or tune."""
        slot = self._slots[params_name]
        library = self._libraries()[slot.learner]
        refuse_params_of_hazards(self._sample, slot)
        if len(library.learners) != 1:
            raise ValueError(
                f"{library.label} has no parameters to set or tune. Pass one learner as {library.argument}; 'auto' "
                "and lists tune themselves by stacking."
            )
        return library.learners[0]

    def _initialize_ml_nuisance_params(self) -> None:
        self._params: dict[str, Any] = {}
        for name in self._slots:
            self._params[name] = {treatment: [None] * self.n_rep for treatment in self._dml_data.d_cols}

    def set_ml_nuisance_params(self, learner: str, treat_var: str, params: Any) -> Self:
        """Set the hyperparameters of one nuisance function's learner.

        It needs a single learner, not ``"auto"`` or a list.

        Parameters
        ----------
        learner : str
            The nuisance function, by its name in ``params_names``, such as ``"ml_g0"``, ``"ml_g1"`` or ``"ml_m"``.
        treat_var : str
            The name of the treatment's column.
        params : dict, list or None
            One dict of parameters for all folds, or for each repetition a list with a dict for each fold. None leaves
            the learner as it was given.

        Returns
        -------
        self
            The model, whose next fit uses these parameters.
        """
        # DoubleML itself refuses an unknown name.
        if learner in self._slots and params is not None:
            estimator = self._only_learner(learner).estimator
            _try_params(estimator, self._params_of_first_fold(params))
        super().set_ml_nuisance_params(learner, treat_var, params)
        return self

    def _params_of_first_fold(self, params: Any) -> Any:
        """From one dict for all folds, or a dict for each repetition and fold. Another layout is refused."""
        if isinstance(params, dict):
            return params
        if [len(by_fold) for by_fold in params] != [self.n_folds] * self.n_rep:
            raise ValueError(f"params must be a dict, or {self.n_rep} lists of {self.n_folds} dicts: one per fold.")
        return params[0][0]

    def _check_params_suit_learners(self) -> None:
        """A learner may have been replaced since its parameters were set."""
        treatment = self._dml_data.d_cols[0]
        for name, by_treatment in self._params.items():
            for by_fold in by_treatment[treatment]:
                if by_fold:
                    _try_params(self._only_learner(name).estimator, by_fold[0] or {})

    def _params_by_model(self) -> dict[tuple[str, int], Any]:
        """The parameters as the engine looks them up: by nuisance, and by which of its models."""
        treatment = self._dml_data.d_cols[0]
        return {(slot.nuisance, slot.part(0)): self._params[name][treatment] for name, slot in self._slots.items()}


def _try_params(estimator: Any, params: dict[str, Any]) -> None:
    """Let the estimator refuse a parameter that it does not have. It is left unchanged."""
    clone(estimator).set_params(**params)
