"""Whether phase-2 rows that could only be matched by position belong to the units they were matched to."""

import numpy as np
from scipy.special import ndtri

from .._columns.tables import Table, has_identifiers
from .._common import Array, listing
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn

_FEWEST_TO_JUDGE = 400  # With fewer units, real but weak confounding often goes unseen too.
_MISSED_SHUFFLES = 0.05  # At most this share of shuffled tables pass by chance, by Bonferroni's bound.


def check_phase2_belongs(phase2: Table | None, sample: TwoPhaseSample) -> None:
    """Warn if no phase-2 column is related to the treatment or the outcome, as with confounders in the wrong order."""
    if phase2 is None or not phase2.names or sample.m < _FEWEST_TO_JUDGE or not _is_by_position(phase2, sample):
        return
    variables = [sample.a, sample.y] if sample.uptake is None else [sample.a, sample.y, sample.uptake.values]
    targets = np.array([_standardised(variable) for variable in variables])
    columns = [sample.covariates.columns[name] for name in phase2.names]
    n_terms = sum(1 if column.levels is None else len(column.levels) for column in columns)
    n_tests = max(len(targets) * n_terms, 1)
    critical_z = -ndtri(_MISSED_SHUFFLES / 2 / n_tests)
    for name in phase2.names:
        terms, _ = sample.covariates.select([name]).encode(drop_first=False)
        if any(_is_correlated(term, targets, critical_z) for term in terms.T):
            return
    warn(
        f"The rows of phase2 were matched to the units by position, and its columns ({listing(phase2.names)}) are "
        "related to neither the treatment nor the outcome, as happens when rows are in another order. Index both "
        "tables by the units' identifiers, or join them first.",
        SamplingWarning,
        safe=True,
    )


def _standardised(values: Array) -> Array:
    return np.asarray((values - values.mean()) / values.std())


def _is_correlated(x: Array, targets: Array, critical_z: float) -> bool:
    """Whether |z| = |sum t (x - xbar)| / sqrt(sum (x - xbar)^2) exceeds ``critical_z`` for some target t.

    ``x`` is (m,), and its missing values are left out. ``targets`` is (n_targets, m), and standardised.
    """
    known = ~np.isnan(x)
    if not known.any():
        return False
    centred = x[known] - x[known].mean()
    return bool(np.any(np.abs(targets[:, known] @ centred) > critical_z * np.linalg.norm(centred)))


def _is_by_position(phase2: Table, sample: TwoPhaseSample) -> bool:
    """Whether the rows were matched without identifiers, although their order may differ from that of phase 1."""
    if len(phase2) == sample.n:
        return has_identifiers(phase2.index) != has_identifiers(sample.index)
    return not has_identifiers(phase2.index)
