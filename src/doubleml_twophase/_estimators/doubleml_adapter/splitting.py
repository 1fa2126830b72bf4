"""DoubleML's sample splitting, with folds that respect the phases and the strata."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..._common import Array, Stream, small_seed
from ..._sample.folds import Folds, from_index_pairs, resolve_folds
from ..._warnings import LearnerWarning, TwoPhaseWarning, recording, warn
from .base import TwoPhaseBase
from .learners import params_of_every_fold

# DoubleML's ``smpls``: for each repetition and fold, the phase-1 rows to train on and to test on.
Splits = list[list[tuple[Array, Array]]]


class TwoPhaseSplitting(TwoPhaseBase):
    """The folds are kept twice: as ``_all_folds`` for the engine, and as ``smpls`` for DoubleML."""

    _all_folds: Sequence[Folds] = ()
    _n_draws = 0
    _fold_warnings: Sequence[TwoPhaseWarning] = ()

    @property
    def smpls_cluster(self) -> list[list[tuple[list[Array], list[Array]]]] | None:
        """The folds as DoubleML lists them for clusters, which are numbered in order of first appearance."""
        cluster = self._sample.design.columns().get("cluster")
        if cluster is None:
            return None
        by_repetition = []
        for pairs in self.smpls:
            by_fold = [([np.unique(cluster[train])], [np.unique(cluster[test])]) for train, test in pairs]
            by_repetition.append(by_fold)
        return by_repetition

    def draw_sample_splitting(self) -> Self:
        """Draw new folds for cross-fitting, balanced by phase and stratum.

        The results of any earlier fit are dropped.

        Returns
        -------
        self
            The model, ready to be fitted.
        """
        is_first_draw = self._n_draws == 0
        seed = self._seed if is_first_draw else small_seed(self._seed, Stream.FOLDS, 0, self._n_draws)
        self._n_draws += 1
        all_folds = resolve_folds(self._sample, self.n_folds, self.n_rep, seed)
        self._origin_of_folds = f"draw {self._n_draws} from the seed"
        self._use_folds(all_folds, [folds.index_pairs() for folds in all_folds])
        return self

    def set_sample_splitting(self, all_smpls: Any, all_smpls_cluster: Any = None) -> Self:
        """Use folds of your own for cross-fitting.

        The results of any earlier fit are dropped. Parameters that were set or tuned for all folds alike are kept.

        Parameters
        ----------
        all_smpls : tuple or list
            The (train, test) indices into the phase-1 rows: one pair, a list with a pair for each fold, or one such
            list for each repetition. With clusters, each fold must hold whole ones.
        all_smpls_cluster : list, optional
            DoubleML's folds of clusters. It is not needed, since the rows say which clusters a fold holds. It is
            refused for data without clusters.

        Returns
        -------
        self
            The model, ready to be fitted.
        """
        if all_smpls_cluster is not None and "cluster" not in self._sample.design.columns():
            raise NotImplementedError("all_smpls_cluster is for data with cluster_cols. Give those, or leave it out.")
        repetitions = _pairs_by_repetition(all_smpls)
        all_folds = [from_index_pairs(self._sample, pairs) for pairs in repetitions]
        if len({folds.count for folds in all_folds}) > 1:
            raise ValueError("Every repetition must have the same number of folds.")
        self._origin_of_folds = "given by the user"
        smpls = []
        for pairs in repetitions:
            smpls.append([(np.array(train), np.array(test)) for train, test in pairs])
        self._use_folds(all_folds, smpls)
        return self

    def _use_folds(self, all_folds: list[Folds], smpls: Splits) -> None:
        """Take these folds, and drop the results of the earlier ones."""
        earlier_params = self._params
        self._all_folds = all_folds
        self._smpls = smpls
        self._smpls_in_use = [list(pairs) for pairs in smpls]  # Other lists, which an edit to smpls does not reach.
        self._n_rep = len(smpls)
        self._n_folds = all_folds[0].count
        self._forget_fit()
        self._initialize_dml_model()  # Sizes DoubleML's arrays anew, and clears the parameters.
        with recording() as self._fold_warnings:
            self._restore_params(earlier_params)

    def _restore_params(self, earlier_params: dict[str, Any]) -> None:
        """Set again the parameters that all the earlier folds shared, and warn of those that differed by fold."""
        treatment = self._dml_data.d_cols[0]
        for name, by_treatment in earlier_params.items():
            by_fold = params_of_every_fold(by_treatment[treatment])
            if not by_fold:
                continue
            if all(params == by_fold[0] for params in by_fold):
                self.set_ml_nuisance_params(name, treatment, by_fold[0])
            else:
                warn(f"The parameters of {name} belonged to the old folds and are dropped. Tune again.", LearnerWarning)

    def _adopt_edited_folds(self) -> None:
        """As in DoubleML, an assignment into ``smpls`` counts."""
        if self._smpls is not None and _identities(self._smpls) != _identities(self._smpls_in_use):
            self.set_sample_splitting(self._smpls)

    def _forget_fit(self) -> None:
        self._fit = None
        self._framework: Any = None
        self._predictions = None
        self._nuisance_targets = None
        self._nuisance_loss = None
        self._models = None
        self._sensitivity_elements = None
        self._coef = np.full(1, np.nan)
        self._se = np.full(1, np.nan)


def _pairs_by_repetition(all_smpls: Any) -> list[list[Any]]:
    """A list of (train, test) pairs for each repetition, from one pair, one such list, or several."""
    entries = [all_smpls] if isinstance(all_smpls, tuple) else list(all_smpls)
    if not entries:
        raise ValueError("all_smpls is empty. Pass a list of (train, test) pairs.")
    if isinstance(entries[0], tuple):
        return [entries]
    return [list(pairs) for pairs in entries]


def _identities(smpls: Splits) -> list[list[int]]:
    """Which object each pair is. A pair that was replaced is noticed without reading its rows."""
    return [list(map(id, pairs)) for pairs in smpls]
