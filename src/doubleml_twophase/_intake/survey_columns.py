"""Read and check the columns that describe phase 1 as a survey."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks.surveys import (
    APPLIED_TWICE,
    check_clusters,
    warn_if_clusters_cross,
    warn_if_probabilities,
    warn_of_wild_weights,
)
from .._columns import coding, strata
from .._columns.tables import Table, single_column
from .._common import Array, listing
from .._conventions import NO_REPLICATE_WEIGHTS
from .._sample.sample import TwoPhaseSample
from .._sample.survey import Survey


def read_survey(tables: dict[str, Table], is_designed: bool, checks_weight: bool = True) -> dict[str, Any]:
    """The fields that a `Survey` adds to a design; none if phase 1 is no survey.

    Without ``checks_weight``, a valid weight draws no warning, however odd it looks.
    """
    n = len(tables["Y" if "Y" in tables else "T"])
    if not any(role in tables for role in ("clusters", "survey_strata", "survey_weight")):
        return {}
    if "survey_weight" in tables:
        weights = _read_weights(tables["survey_weight"], is_designed, checks_weight)
    else:
        weights = np.ones(n)
    survey_strata = _read_survey_strata(tables["survey_strata"]) if "survey_strata" in tables else None
    cluster = _read_clusters(tables["clusters"], survey_strata) if "clusters" in tables else np.arange(n)

    n_clusters = int(cluster.max()) + 1
    stratum_of_cluster = np.zeros(n_clusters, dtype=np.intp)
    if survey_strata is not None:
        stratum_of_cluster[cluster] = survey_strata.codes
    check_clusters(np.bincount(stratum_of_cluster), survey_strata)
    return {
        "weights": weights,
        "cluster": cluster,
        "survey_stratum": stratum_of_cluster,
        "is_clustered": n_clusters < n,
    }


def _read_weights(table: Table, is_designed: bool, checks_weight: bool) -> Array:
    """The survey weights (n,), scaled to a mean of 1."""
    if len(table.names) > 1:
        raise ValueError(f"The survey weight must be one column, but has {len(table.names)}. {NO_REPLICATE_WEIGHTS}")
    column = single_column(table, "The survey weight")
    label = f"The survey weight {column.name!r}"
    weight = coding.with_true_zeros(coding.numbers(column, label).copy())
    _refuse_invalid_weights(weight, label)
    if checks_weight:
        warn_of_wild_weights(weight[weight > 0], label)
        if not is_designed:
            warn_if_probabilities(weight[weight > 0], label)
    return np.asarray(weight / weight.mean())


def _refuse_invalid_weights(weight: Array, label: str) -> None:
    coding.refuse_infinite(weight, label)
    missing = np.isnan(weight)
    if missing.any():
        raise ValueError(
            f"{label} is missing on {missing.sum()} rows. Give a unit outside the population the weight 0. Weights "
            f"that exist for the subsample only already contain 1/q. {APPLIED_TWICE}"
        )
    if weight.min() < 0:
        raise ValueError(
            f"{label} is negative on {(weight < 0).sum()} rows (down to {weight.min():g}), and models cannot be "
            "trained with that. Correct any missing-value code, or calibrate by raking, which keeps weights positive."
        )
    if weight.max() == 0:
        raise ValueError(f"{label} is zero for every unit. Check the column.")


def _read_survey_strata(table: Table) -> strata.Strata:
    for column in table.columns():
        _complete_codes(column, "survey stratum")  # Refuses a blank in the words of a survey.
    return strata.from_columns(table.columns())


def _read_clusters(table: Table, survey_strata: strata.Strata | None) -> Array:
    """Each unit's cluster (n,), numbered from 0 across all survey strata."""
    if len(table.names) > 1:
        raise NotImplementedError(
            f"Two-way clustering ({listing(table.names)}) is not supported. If one is nested in the other, "
            "pass the coarser alone; if one holds the survey's strata, pass it as survey_strata."
        )
    cluster = _complete_codes(next(table.columns()), "cluster")
    if survey_strata is None:
        return cluster
    # Surveys number their clusters 1, 2, ... afresh in each stratum.
    return np.asarray(pd.factorize(cluster * survey_strata.count + survey_strata.codes)[0])


def _complete_codes(column: pd.Series, role: str) -> Array:
    """The column's labels, numbered from 0. None may be missing."""
    codes, _ = coding.factorize(column)
    missing = codes < 0
    if missing.any():
        raise ValueError(
            f"The {role} {column.name!r} is missing on {missing.sum()} rows (first at position {missing.argmax()}). "
            f"Every phase-1 unit, sampled or not, needs one: fill it in, or give those units a {role} of their own."
        )
    return codes


def check_nesting(tables: dict[str, Table], sample: TwoPhaseSample) -> None:
    """Warn if the clusters do not seem to lie within the survey strata."""
    design = sample.design
    if "clusters" in tables and "survey_strata" in tables and isinstance(design, Survey):
        column = next(tables["clusters"].columns())
        codes, _ = coding.factorize(column)
        warn_if_clusters_cross(design, codes, sample.y, str(column.name))
