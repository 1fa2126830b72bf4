"""Whether phase-2 rows that could only be matched by position belong to the units they were matched to."""

import numpy as np
from scipy.special import ndtri

from .._columns.tables import Table, has_identifiers
from .._common import listing
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn

# With fewer units, real but weak confounding often goes unseen too.
_FEWEST_TO_JUDGE = 400
_MISSED_SHUFFLES = 0.05


def check_phase2_belongs(phase2: Table | None, sample: TwoPhaseSample) -> None:
    """Confounders in the wrong order are related to neither the treatment nor the outcome."""
    if phase2 is None or not phase2.names or sample.m < _FEWEST_TO_JUDGE or not _is_by_position(phase2, sample):
        return
    columns = [sample.covariates.columns[name] for name in phase2.names]
    n_checks = 2 * sum(1 if column.levels is None else len(column.levels) for column in columns)
    bound = -ndtri(_MISSED_SHUFFLES / 2 / max(n_checks, 1))
    targets = np.array([(values - values.mean()) / values.std() for values in (sample.a, sample.y)])
    for name in phase2.names:
        for values in sample.covariates.select([name]).encode(drop_first=False)[0].T:
            known = ~np.isnan(values)
            centred = values[known] - values[known].mean() if known.any() else values[known]
            if np.any(np.abs(targets[:, known] @ centred) > bound * np.linalg.norm(centred)):
                return
    warn(
        f"The rows of phase2 were matched to the units by position, and its columns ({listing(phase2.names)}) are "
        "related to neither the treatment nor the outcome, as happens when rows are in another order. Index both "
        "tables by the units' identifiers, or join them first.",
        SamplingWarning,
        safe=True,
    )


def _is_by_position(phase2: Table, sample: TwoPhaseSample) -> bool:
    if len(phase2) == sample.n:
        return has_identifiers(phase2.index) != has_identifiers(sample.index)
    return not has_identifiers(phase2.index)
