"""What a sample is built for, and which checks it needs."""

from dataclasses import dataclass
from typing import Any

from .._columns.tables import Table


@dataclass(frozen=True)
class Options:
    """The first three are arguments of `build_sample`. The others serve the two samples that make up a domain."""

    keep_phase1: bool = False
    unknown_probabilities: bool = False
    horizon: Any = None
    # False for a sample that serves for its design alone.
    checks_variables: bool = True
    # False for weights that were computed from a checked design, which cannot hold a typing error.
    checks_survey_weight: bool = True

    def estimates_probabilities(self, tables: dict[str, Table]) -> bool:
        """Whether a model will estimate the chances of being sampled, or those of responding."""
        return self.unknown_probabilities or "invited" in tables
