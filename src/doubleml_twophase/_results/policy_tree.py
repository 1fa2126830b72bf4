"""A tree of whom to treat, grown on a signal whose sum over any leaf estimates the cohort's gain from treating it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeClassifier, export_text, plot_tree

from .._columns.tables import as_table
from .._common import Array, Stream, check_count, generator, listing, small_seed
from .._intake.basis import build_basis
from .._sample.folds import own_folds
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._warnings import TwoPhaseWarning, warn
from .arms import effect_scores
from .late_columns import warn_of_late_columns
from .policy_value import BASELINES, Rule, check_policy, policy_values

_DEFAULT_PARAMS = {"min_samples_leaf": 8}  # DoubleML's.
_FEWEST_TO_RECOGNISE = 20  # A few new units may have the labels and the values of the cohort's first rows by chance.
_ADVICE = {0: "No Treatment", 1: "Treatment"}


@dataclass(frozen=True)
class TreeData:
    """What trees are grown from: the ``features`` and the ``signal`` of some phase-1 ``rows``.

    If every feature is known for everyone, the signal is the survey weight times the enriched score less the cost.
    Otherwise the rows are the sampled ones, with their design weights and their full-data scores.
    ``may_hold_fillers`` names the features that were not seen to vary among the unsampled units.
    """

    fit: Fit
    rows: Array
    features: pd.DataFrame
    signal: Array
    cost: float
    depth: int
    tree_params: dict[str, Any]
    seed: int
    may_hold_fillers: pd.Index

    @classmethod
    def of(
        cls, fit: Fit, features: Any, depth: int, cost: float, phase: int | None, tree_params: dict[str, Any], seed: int
    ) -> "TreeData":
        check_policy(fit, cost)
        sample = fit.sample
        if isinstance(features, list) and all(isinstance(entry, str) for entry in features):
            raise TypeError(f"features must hold the values, not the columns' names: pass frame[{features!r}].")
        table = as_table(features, "features")
        depth = check_count(depth, "depth", minimum=1)
        if "max_depth" in tree_params:
            raise TypeError("policy_tree does not take max_depth. Pass it as depth.")
        if not table.names:
            raise ValueError("features has no columns. Pass at least one.")

        unordered = [
            column.name
            for column in table.columns()
            if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered and column.nunique() > 2
        ]
        if unordered:
            warn(
                f"A tree splits {listing(unordered)} as numbers, so it keeps neighbouring codes together. For levels "
                "without an order, pass their indicators, as from pd.get_dummies.",
                TwoPhaseWarning,
            )

        # One at a time, since a tree does not mind collinear features.
        bases = [build_basis(sample, table.select([name]), False, phase, "features") for name in table.names]
        warn_of_late_columns(fit, *bases)
        (full_data_score,), (enriched_score,) = effect_scores(fit)
        of_everyone = [basis.everyone for basis in bases if basis.everyone is not None]
        if len(of_everyone) == len(bases):
            rows = np.arange(sample.n)
            values = np.concatenate(of_everyone)
            signal = sample.design.survey_weight() * (enriched_score - cost)
        else:
            rows = sample.rows
            values = np.concatenate([basis.sampled for basis in bases])
            signal = sample.weight * (full_data_score - cost)

        index = rows if sample.index is None else sample.index[rows]
        names = features.columns if isinstance(features, pd.DataFrame) else table.names
        frame = pd.DataFrame(values.T, index=index, columns=names)
        tree_params = _DEFAULT_PARAMS | {"random_state": small_seed(seed, Stream.LEARNERS)} | tree_params
        may_hold_fillers = frame.columns[[not _varies_if_unsampled(column, sample) for column in table.columns()]]
        return cls(fit, rows, frame, signal, cost, depth, tree_params, seed, may_hold_fillers)

    def is_filled(self, features: pd.DataFrame) -> Array:
        """Where the cohort's own ``features`` hold a filler, as the indicators of a costly category do if unsampled.

        The result has their shape. It is all False unless they are rows of the cohort that the tree was grown on.
        """
        sample = self.fit.sample
        is_filled = np.zeros(features.shape, dtype=bool)
        rows = None if len(self.rows) == sample.n else self._rows_in_cohort(features)
        if rows is not None:
            is_unsampled = sample.drawn_design.unsampled[rows]
            is_constant = features[is_unsampled].nunique() == 1
            is_filled[is_unsampled] = is_constant & features.columns.isin(self.may_hold_fillers)
        return is_filled

    def _rows_in_cohort(self, features: pd.DataFrame) -> Array | None:
        """The phase-1 rows that these are, by their order or by their labels. It is None for other units."""
        sample = self.fit.sample
        in_order = np.arange(sample.n)
        if len(features) == sample.n and self._agrees_with(features, in_order):
            return in_order
        labels = pd.Index(in_order) if sample.index is None else sample.index
        if len(features) < _FEWEST_TO_RECOGNISE or not labels.is_unique:
            return None
        by_label = labels.get_indexer(features.index)
        return by_label if by_label.min() >= 0 and self._agrees_with(features, by_label) else None

    def _agrees_with(self, features: pd.DataFrame, rows: Array) -> bool:
        """Whether, as these phase-1 ``rows``, the ``features`` differ on none that the tree was grown on."""
        place = pd.Index(self.rows).get_indexer(rows)
        is_known = place >= 0
        grown_on = self.features[features.columns].iloc[place[is_known]]
        return np.array_equal(features[is_known].astype(float), grown_on)

    def grown_on(self, is_used: Array) -> Any:
        """The tree that classifies the sign of the signal, weighted by its size, among the rows in this mask."""
        is_used = is_used & (self.signal != 0)
        signal = self.signal[is_used]
        tree = DecisionTreeClassifier(max_depth=self.depth, **self.tree_params)
        return tree.fit(self.features[is_used], 1.0 * (signal > 0), sample_weight=np.abs(signal))

    def cross_fitted_value(self) -> pd.DataFrame:
        """The value of the rule that gives each fold the advice of a tree which was grown on the other folds."""
        sample = self.fit.sample
        folds = own_folds(sample, generator(self.seed, Stream.FOLDS, 0, 0, 0))
        fold_of_row = folds.labels[self.rows]
        advice = np.empty(len(self.rows))
        for fold in np.unique(fold_of_row):
            is_held_out = fold_of_row == fold
            advice[is_held_out] = self.grown_on(~is_held_out).predict(self.features[is_held_out])

        has_everyone = len(self.rows) == sample.n
        rule = Rule(advice[sample.rows], advice) if has_everyone else Rule(advice, None)
        added_variance = self._covariance_between_folds(fold_of_row, advice)
        return policy_values(self.fit, rule, self.cost, added_variance).table(BASELINES)

    def _covariance_between_folds(self, fold_of_row: Array, advice: Array) -> float:
        """2 sum_{k < l} C_kl C_lk / n^2, and at least 0. C_kl is how fold l, through the tree, changes fold k's sum.

        Each fold's noise shapes the others' trees, which makes their sums go together. Where the trees follow noise
        alone, that can double the variance. C_kl is found from a tree that is grown without both folds. The rest of
        fold k's sum does not depend on fold l, so the two sums have the covariance E[C_kl C_lk].
        """
        total = 0.0
        for pair in combinations(np.unique(fold_of_row), 2):
            is_held_out = np.isin(fold_of_row, pair)
            if is_held_out.all():
                continue
            without_both = self.grown_on(~is_held_out).predict(self.features[is_held_out])
            changes = self.signal[is_held_out] * (advice[is_held_out] - without_both)
            is_first = fold_of_row[is_held_out] == pair[0]
            total += 2 * changes[is_first].sum() * changes[~is_first].sum()
        return max(total, 0.0) / self.fit.sample.n**2


def _varies_if_unsampled(column: pd.Series, sample: TwoPhaseSample) -> bool:
    """Whether the column has several values among the unsampled rows that count.

    For one that was given on the sampled rows alone, the answer is whether the model has it in phase 1.
    """
    if len(column) < sample.n:
        return column.name in sample.phase1_names
    return bool(column[sample.drawn_design.unsampled].nunique() > 1)


class PolicyTree:
    """A short rule for whom to treat, under the names of DoubleML's ``DoubleMLPolicyTree``.

    ``policy_tree`` of a fitted estimator returns it. Printing it shows the rule.

    Examples
    --------
    At this cost, the tree's gain over treating nobody, or everyone, is within its noise.

    >>> from doubleml_twophase import TwoPhaseWATE, datasets
    >>> study = datasets.make_dgp1(n=2000, m=600, random_state=0)
    >>> model = TwoPhaseWATE(random_state=0).fit(**study.fit_args)
    >>> tree = model.policy_tree(study.frame[["v1", "v2"]], cost=0.4)
    >>> print(tree.value[["estimate", "std_error"]].round(3))
                   estimate  std_error
    over treating
    nobody            0.020      0.022
    everyone          0.004      0.025
    """

    def __init__(self, data: TreeData) -> None:
        self._data = data
        self._depth = data.depth
        has_signal = data.signal != 0  # A signal of zero has no weight in the tree.
        self._features = data.features[has_signal]
        self._orth_signal = data.signal[has_signal]

    def fit(self) -> Self:
        """Grow the tree on all units. A model's ``policy_tree`` has already done so.

        Returns
        -------
        self
            The fitted tree.
        """
        self._policy_tree = self._data.grown_on(np.ones(len(self._data.rows), dtype=bool))
        return self

    @property
    def policy_tree(self) -> Any:
        """The fitted ``DecisionTreeClassifier``."""
        return self._policy_tree

    @property
    def features(self) -> pd.DataFrame:
        """The features of the rows that the tree was grown on."""
        return self._features

    @cached_property
    def value(self) -> pd.DataFrame:
        """What the rule gains over treating nobody, and over treating everyone, as the table of ``policy_value``.

        The value is cross-fitted: each unit is advised by a tree that was grown without it. Those trees are grown on
        four of five folds, so it tends to understate this tree's value.
        """
        return self._data.cross_fitted_value()

    def predict(self, features: pd.DataFrame) -> pd.DataFrame:
        """Advise for each row whether to treat.

        Parameters
        ----------
        features : pandas DataFrame
            The units to advise, with every column that the tree was given.

        Returns
        -------
        DataFrame
            ``features`` with the further column ``pred_treatment``: 1 to treat, and 0 not to. It is NaN, with a
            warning, where a feature that the tree splits on is missing.
        """
        if not isinstance(features, pd.DataFrame):
            raise TypeError(f"features must be a pandas DataFrame, not {type(features).__name__}.")
        names = self._features.columns
        if not set(names) <= set(features.columns):
            raise KeyError(f"features must have the columns {listing(names, 10)}, not {listing(features.columns, 10)}.")
        advice = features.assign(pred_treatment=self._policy_tree.predict(features[names]).astype(int))

        feature_of_node = self._policy_tree.tree_.feature  # Negative at a leaf.
        split_on = names[np.unique(feature_of_node[feature_of_node >= 0])]
        is_missing = features[split_on].isna() | self._data.is_filled(features[split_on])
        is_blank = is_missing.any(axis=1)
        if not is_blank.any():
            return advice
        warn(
            f"{listing(is_missing.columns[is_missing.any()])} is missing on {is_blank.sum()} rows, whose advice is "
            "NaN. For advice to everyone, grow the tree on phase-1 columns.",
            TwoPhaseWarning,
        )
        return advice.assign(pred_treatment=advice["pred_treatment"].mask(is_blank))

    def plot_tree(self) -> Any:
        """Draw the tree with Matplotlib.

        Returns
        -------
        list
            The Matplotlib annotations that make up the drawing.
        """
        return plot_tree(self._policy_tree, filled=True, impurity=False, **self._labels)

    @property
    def _labels(self) -> dict[str, list[str]]:
        class_names = [_ADVICE[advice] for advice in self._policy_tree.classes_]
        return {"feature_names": [str(name) for name in self._features], "class_names": class_names}

    def __repr__(self) -> str:
        (advice, *others) = self._labels["class_names"]
        if not others:
            return f"|--- class: {advice}\n"  # scikit-learn would print the number 0 for a lone class.
        return str(export_text(self._policy_tree, **self._labels))
