"""DoubleML's sample splitting, with folds that respect the phases and the strata."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from doubleml.double_ml import DoubleML

from ..._common import Array, Stream, small_seed
from ..._sample.folds import Folds, from_index_pairs, resolve_folds
from ..._sample.sample import TwoPhaseSample
from ..._scores.fit import Fit
from ..._warnings import LearnerWarning, TwoPhaseWarning, recording, warn


class TwoPhaseSplitting(DoubleML):  # type: ignore[misc]
    _sample: TwoPhaseSample
    _seed: int
    _fit: Fit | None
    _n_draws = 0
    _fold_warnings: Sequence[TwoPhaseWarning] = ()

    @property
    def smpls_cluster(self) -> list[list[tuple[list[Array], list[Array]]]] | None:
        """The folds as DoubleML lists them for clusters, which are numbered in order of first appearance."""
        if (cluster := self._sample.design.columns().get("cluster")) is None:
            return None
        return [
            [([np.unique(cluster[train])], [np.unique(cluster[test])]) for train, test in pairs] for pairs in self.smpls
        ]

    def draw_sample_splitting(self) -> Self:
        """Draw new folds, balanced by phase and stratum."""
        seed = small_seed(self._seed, Stream.FOLDS, 0, self._n_draws) if self._n_draws else self._seed
        self._n_draws += 1
        all_folds = resolve_folds(self._sample, self.n_folds, self.n_rep, seed)
        self._origin_of_folds = f"draw {self._n_draws} from the seed"
        return self._use(all_folds, [folds.index_pairs() for folds in all_folds])

    def set_sample_splitting(self, all_smpls: Any, all_smpls_cluster: Any = None) -> Self:
        """Use these (train, test) indices into the phase-1 rows: a pair, a list of pairs, or one list per repetition.

        Parameters that were set or tuned for all folds alike are kept. With clusters, each fold must hold whole
        ones; the rows then say which, so ``all_smpls_cluster`` is not needed.
        """
        if all_smpls_cluster is not None and "cluster" not in self._sample.design.columns():
            raise NotImplementedError("all_smpls_cluster is for data with cluster_cols. Give those, or leave it out.")
        given = [all_smpls] if isinstance(all_smpls, tuple) else list(all_smpls)
        if not given:
            raise ValueError("all_smpls is empty. Pass a list of (train, test) pairs.")
        repetitions = [given] if isinstance(given[0], tuple) else [list(pairs) for pairs in given]
        all_folds = [from_index_pairs(self._sample, pairs) for pairs in repetitions]
        if len({folds.count for folds in all_folds}) > 1:
            raise ValueError("Every repetition must have the same number of folds.")
        self._origin_of_folds = "given by the user"
        return self._use(
            all_folds, [[(np.array(train), np.array(test)) for train, test in pairs] for pairs in repetitions]
        )

    def _use(self, all_folds: list[Folds], smpls: list[list[tuple[Array, Array]]]) -> Self:
        earlier, treatment = self._params, self._dml_data.d_cols[0]
        self._all_folds, self._smpls, self._n_rep, self._n_folds = all_folds, smpls, len(smpls), all_folds[0].count
        self._smpls_in_use = [list(pairs) for pairs in smpls]
        self._forget_fit()
        self._initialize_dml_model()
        with recording() as self._fold_warnings:
            for name, by_treatment in earlier.items():
                params = [one for folds in by_treatment[treatment] for one in folds or []]
                if params and all(one == params[0] for one in params):
                    self.set_ml_nuisance_params(name, treatment, params[0])
                elif params:
                    message = f"The parameters of {name} belonged to the old folds and are dropped. Tune again."
                    warn(message, LearnerWarning)
        return self

    def _adopt_edited_folds(self) -> None:
        """As in DoubleML, an assignment into ``smpls`` counts."""

        def identities(smpls: list[list[tuple[Array, Array]]]) -> list[list[int]]:
            return [list(map(id, pairs)) for pairs in smpls]

        if self._smpls is not None and identities(self._smpls) != identities(self._smpls_in_use):
            self.set_sample_splitting(self._smpls)

    def _forget_fit(self) -> None:
        self._fit = None
        self._framework: Any = None
        self._predictions = self._nuisance_targets = self._models = self._sensitivity_elements = None
        self._nuisance_loss = None
        self._coef = self._se = np.full(1, np.nan)
