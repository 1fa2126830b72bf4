"""The cross-fitting loop, for any number of named regressions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._columns.covariates import Covariates
from .._common import Array, Stream, generator
from .._models.fitted import Fitted
from .._models.selection import QUICK, Budget
from .._parallel import Execution
from .._sample.folds import Training
from .._sample.regression import Regression
from .exposure import PredictedExposure, slope_on_exposure, without_exposure
from .held_out import HeldOut, hold_out
from .library import Library
from .losses import stacking_weights
from .members import MemberFitter, Members, Params, Round
from .split_model import plain_predictions


@dataclass(frozen=True)
class CrossFitter:
    """``libraries`` has one for each regression. ``split`` draws folds for stacking where there is no cross-fitting.

    Each fold's learners predict for their test rows, and for the ``compared`` ones. Any other row keeps its held-out
    prediction in every fold. ``budget`` is for the built-in model.
    """

    covariates: Covariates
    regressions: Mapping[str, Regression]
    libraries: Mapping[str, Library]
    split: Callable[[np.random.Generator], Array]
    compared: Array
    seed: int
    execution: Execution
    params: Params = field(default_factory=dict)
    budget: Budget = QUICK

    def run(self, trainings: Sequence[Training]) -> list[dict[str, Fitted]]:
        """By repetition and name."""
        built_in = [self._built_in(trainings[0])]
        for training in trainings[1:]:
            # Unless it must keep to the folds, the built-in model is the same in every repetition.
            built_in.append(self._built_in(training) if training.whole is None else built_in[0])
        slopes = {
            name: slope_on_exposure(regression, built_in[0].get(name), self.covariates)
            for name, regression in self.regressions.items()
        }
        members = self._member_fitter(slopes).fit(self._rounds(trainings))
        return [
            self._stacks(repetition, training, members, built_in[repetition], slopes)
            for repetition, training in enumerate(trainings)
        ]

    @property
    def _learnt(self) -> dict[str, Regression]:
        return {name: regression for name, regression in self.regressions.items() if not regression.is_given}

    def _built_in(self, training: Training) -> dict[str, HeldOut]:
        """The built-in model of each nuisance whose library has it.

        All that are learnt are fitted together, since even one that has a learner shows which columns are relevant.
        """
        wanted = [name for name in self._learnt if self.libraries[name].has_built_in]
        if not wanted:
            return {}
        models = hold_out(self.covariates, self._learnt, training, self.budget)
        return {name: models[name] for name in wanted}

    def _member_fitter(self, slopes: Mapping[str, float]) -> MemberFitter:
        regressions = {name: without_exposure(regression, slopes[name]) for name, regression in self._learnt.items()}
        return MemberFitter(
            self.covariates, regressions, self.libraries, self.compared, self.seed, self.execution, self.params
        )

    def _rounds(self, trainings: Sequence[Training]) -> dict[Round, Training]:
        """Those of cross-fitting. Without it, a stack needs inner folds to judge its members on."""
        rounds: dict[Round, Training] = {}
        for repetition, training in enumerate(trainings):
            rounds |= {Round(repetition, name): training for name in self._learnt}
        stacked = [name for name in self._learnt if len(self.libraries[name].names) > 1]
        for repetition, training in enumerate(trainings):
            if training.count == 1 and stacked:
                inner = _inner_training(training, self.split(generator(self.seed, Stream.INNER_FOLDS, repetition)))
                rounds |= {Round(repetition, name, is_inner=True): inner for name in stacked}
        return rounds

    def _stacks(
        self,
        repetition: int,
        training: Training,
        members: Mapping[Round, Members],
        built_in: Mapping[str, HeldOut],
        slopes: Mapping[str, float],
    ) -> dict[str, Fitted]:
        """One repetition's. The treatment's comes first, since a response may be predicted at its predictions."""
        fitted: dict[str, Fitted] = {}
        for name, regression in self.regressions.items():
            if regression.is_given:
                fitted[name] = Fitted.given(regression, repetition, training.count)
                continue
            stack = _Stacking(
                self.covariates,
                regression,
                self.libraries[name],
                members[Round(repetition, name)],
                members.get(Round(repetition, name, is_inner=True)),
                built_in[name].refitted_on(training) if name in built_in else None,
                PredictedExposure.of(regression, slopes[name], fitted, training),
                self.compared,
            )
            fitted[name] = stack.fitted(repetition, self.execution.keep_models)
        return fitted


def _inner_training(training: Training, labels: Array) -> Training:
    """Folds with these labels among the units of a single one."""
    n_folds = int(labels.max()) + 1
    is_outside_fold = labels != np.arange(n_folds)[:, None]
    weights = np.repeat(training.weights, n_folds, axis=0)
    return Training(labels, is_outside_fold & training.rows, weights, training.weight)


@dataclass(frozen=True)
class _Stacking:
    """Mixes one regression's learners, and then the built-in model, by their loss on held-out units.

    ``inner`` has the learners on the inner folds, if nothing is cross-fitted.
    """

    covariates: Covariates
    regression: Regression
    library: Library
    members: Members
    inner: Members | None
    built_in: HeldOut | None
    exposure: PredictedExposure
    compared: Array

    def fitted(self, repetition: int, keeps_models: bool) -> Fitted:
        training = self.members.training
        built_in = None if self.built_in is None else self.built_in.at(self.exposure.held_out)
        of_members, held_out = self._predictions(built_in)
        mix = np.ones(1)
        if len(held_out) > 1:
            predicted, actual = self.regression.observed(held_out)
            mix = stacking_weights(predicted, actual, training.weight, self.regression.binary)
        by_fold = np.tensordot(mix, of_members, (0, 1))
        by_fold = np.where(self.compared, by_fold, training.held_out(by_fold))
        for row, values in self.regression.given.items():
            by_fold[:, row] = values[repetition]
        # Given the treatment's model the estimate is linear in the outcomes, so only their noise has to be followed.
        is_followed = self.regression.is_outcome and not self.regression.given
        return Fitted(
            by_fold,
            linearised=built_in.changed(share=float(mix[-1]), refits=()) if built_in and is_followed else (),
            shares=dict(zip(self.library.names, mix.tolist(), strict=True)),
            models=self._models() if keeps_models else [],
            slope=self.exposure.slope,
            outside=self._outside(mix) if training.serves_enrichment else None,
        )

    def _predictions(self, built_in: HeldOut | None) -> tuple[Array, Array]:
        """The members' by fold (n_folds, n_members, n_rows, m), and their held-out ones (n_members, n_rows, m)."""
        exposure = self.exposure
        judged = self.inner or self.members
        by_fold = exposure.added_back(self.members.predictions, exposure.held_out)
        held_out = exposure.added_back(judged.training.held_out(judged.predictions), exposure.held_out)
        if built_in is None:
            return by_fold, held_out
        predictions = built_in.predictions()
        left_out = predictions if self.inner is None else built_in.changed(leaves_out=True).predictions()
        by_fold = np.concatenate([by_fold, self._built_in_by_fold(built_in, predictions)[:, None]], axis=1)
        return by_fold, np.concatenate([held_out, left_out[None]])

    def _built_in_by_fold(self, built_in: HeldOut, predictions: Array) -> Array:
        """(n_folds, n_rows, m). Only on the user's own folds has the built-in model a fit for each."""
        training = self.members.training
        if training.whole is not None or not self.compared.any():
            return np.broadcast_to(predictions, (training.count, *predictions.shape))
        everyone = np.arange(self.covariates.n_rows)
        splits = built_in.changed(test=everyone, covariates=self.covariates, exposure=self.exposure.held_out)
        return np.array([split.predictions() for split in splits])

    def _outside(self, mix: Array) -> Array:
        """The stack's predictions for all units by each fold's own models, as (n_folds, n_rows, m)."""
        by_fold = []
        for fold, of_learners in enumerate(self.members.predictions):
            exposure = self.exposure.of_fold(fold)
            predictions = self.exposure.added_back(of_learners, exposure)
            if self.built_in is not None:
                of_built_in = plain_predictions(self.built_in.of_fold(fold), self.covariates, exposure)
                predictions = np.concatenate([predictions, of_built_in[None]])
            by_fold.append(np.tensordot(mix, predictions, 1))
        return np.array(by_fold)

    def _models(self) -> list[list[list[Any]]]:
        """By fold and part: the learners, then the built-in model."""
        by_fold = []
        for fold, by_part in enumerate(self.members.models):
            built_in = [] if self.built_in is None else [self.built_in.of_fold(fold)]
            by_fold.append([[*learners, *built_in] for learners in by_part])
        return by_fold
