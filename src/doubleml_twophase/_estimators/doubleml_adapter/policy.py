"""DoubleML's policy tree, on a signal whose sum over any leaf estimates the cohort's gain from treating it."""

from typing import Any

import numpy as np
import pandas as pd
from doubleml.utils import DoubleMLPolicyTree

from ..._columns.tables import as_table
from ..._common import check_count, listing
from ..._intake.basis import build_basis
from ..._results.arms import effect_scores
from ..._scores.fit import Fit
from ..._warnings import TwoPhaseWarning, warn


class PolicyTree(DoubleMLPolicyTree):  # type: ignore[misc]
    def predict(self, features: pd.DataFrame) -> pd.DataFrame:
        """As DoubleML's, but with no advice for a row that lacks a feature which the tree splits on."""
        advice = super().predict(features)
        feature_of_node = self.policy_tree.tree_.feature  # Negative at a leaf.
        split_on = self.features.columns[np.unique(feature_of_node[feature_of_node >= 0])]
        is_missing = features[split_on].isna()
        is_blank = is_missing.any(axis=1)
        if not is_blank.any():
            return advice
        warn(
            f"{listing(is_missing.columns[is_missing.any()])} is missing on {is_blank.sum()} rows, whose advice is "
            "NaN. For advice to everyone, grow the tree on phase-1 columns.",
            TwoPhaseWarning,
        )
        return advice.assign(pred_treatment=advice["pred_treatment"].mask(is_blank))


def policy_tree(fit: Fit, features: Any, depth: int, phase: int | None, tree_params: dict[str, Any]) -> Any:
    """The fitted tree. Its signal is each unit's score for the effect, times the unit's weight.

    If every feature is known for everyone, those are the enriched scores (n,) and the survey weights. Otherwise they
    are the full-data scores (m,) and the sampling weights.
    """
    sample = fit.sample
    table = as_table(features, "features")
    depth = check_count(depth, "depth", minimum=1)
    if not table.names:
        raise ValueError("features has no columns. Pass at least one.")
    # One at a time, since a tree does not mind collinear features.
    bases = [build_basis(sample, table.select([name]), False, phase) for name in table.names]
    (full_data_score,), (enriched_score,) = effect_scores(fit)

    of_everyone = [basis.everyone for basis in bases if basis.everyone is not None]
    if len(of_everyone) == len(bases):
        rows = np.arange(sample.n)
        values = np.concatenate(of_everyone)
        signal = sample.design.survey_weight() * enriched_score
    else:
        rows = sample.rows
        values = np.concatenate([basis.sampled for basis in bases])
        signal = sample.weight * full_data_score

    index = rows if sample.index is None else sample.index[rows]
    names = features.columns if isinstance(features, pd.DataFrame) else table.names
    frame = pd.DataFrame(values.T, index=index, columns=names)
    # A signal of zero has no weight in the tree, and DoubleML would take it for a third class.
    has_signal = signal != 0
    return PolicyTree(signal[has_signal], frame[has_signal], depth, **tree_params).fit()
