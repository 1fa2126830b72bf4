"""DoubleML's policy tree, on a signal whose sum over any leaf estimates the cohort's gain from treating it."""

from typing import Any

import numpy as np
import pandas as pd
from doubleml.utils import DoubleMLPolicyTree

from ..._columns.tables import as_table
from ..._common import check_count, listing
from ..._intake.basis import build_basis
from ..._results.unit_scores import effect_scores
from ..._scores.fit import Fit
from ..._warnings import TwoPhaseWarning, warn


class PolicyTree(DoubleMLPolicyTree):  # type: ignore[misc]
    def predict(self, features: pd.DataFrame) -> pd.DataFrame:
        """As DoubleML's, but with no advice for a row that lacks a feature which the tree splits on."""
        advice = super().predict(features)
        splits = self.policy_tree.tree_.feature
        used = features[self.features.columns[np.unique(splits[splits >= 0])]]
        if (is_blank := used.isna().any(axis=1)).any():
            warn(
                f"{listing(used.columns[used.isna().any()])} is missing on {is_blank.sum()} rows, whose advice is NaN. "
                "For advice to everyone, grow the tree on phase-1 columns.",
                TwoPhaseWarning,
            )
            return advice.assign(pred_treatment=advice["pred_treatment"].mask(is_blank))
        return advice


def policy_tree(fit: Fit, features: Any, depth: int, phase: int | None, tree_params: dict[str, Any]) -> Any:
    sample, table, depth = fit.sample, as_table(features, "features"), check_count(depth, "depth", minimum=1)
    if not table.names:
        raise ValueError("features has no columns. Pass at least one.")
    # One at a time, since a tree does not mind collinear features.
    columns = [build_basis(sample, table.select([name]), False, phase) for name in table.names]
    (full_data,), (enriched,) = effect_scores(fit)
    everyone = [column.everyone for column in columns if column.everyone is not None]
    if len(everyone) == len(columns):
        rows, values, signal = np.arange(sample.n), np.concatenate(everyone), sample.design.survey_weight() * enriched
    else:
        rows, values = sample.rows, np.concatenate([column.sampled for column in columns])
        signal = sample.weight * full_data
    names = features.columns if isinstance(features, pd.DataFrame) else table.names
    frame = pd.DataFrame(values.T, rows if sample.index is None else sample.index[rows], names)
    # A signal of zero has no weight in the tree, and DoubleML would take it for a third class.
    counts = signal != 0
    return PolicyTree(signal[counts], frame[counts], depth, **tree_params).fit()
