"""Read and check the columns that describe phase 1 as a survey."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks.subpopulation import check_zero_weights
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

# The name of a weight that comes from a design which was checked already, so that no slip of typing is in it.
DERIVED_WEIGHT = "1/q in the subset"


def read_survey(tables: dict[str, Table], is_designed: bool) -> dict[str, Any]:
    """The fields that a `Survey` adds to a design; none if phase 1 is no survey."""
    clusters, survey_strata, weights = tables.get("clusters"), tables.get("survey_strata"), tables.get("survey_weight")
    n = len(tables["Y" if "Y" in tables else "T"])
    if clusters is None and survey_strata is None and weights is None:
        return {}
    if weights is not None and len(weights.names) > 1:
        raise ValueError(f"The survey weight must be one column, but has {len(weights.names)}. {NO_REPLICATE_WEIGHTS}")
    weight = np.ones(n) if weights is None else _weights(single_column(weights, "The survey weight"), is_designed)
    found = None
    if survey_strata is not None:
        for column in survey_strata.columns():
            _labels(column, "survey stratum")
        found = strata.from_columns(survey_strata.columns())
    stratum = np.zeros(n, dtype=np.int8) if found is None else found.codes
    cluster = np.arange(n)
    if clusters is not None:
        if len(clusters.names) > 1:
            raise NotImplementedError(
                f"Two-way clustering ({listing(clusters.names)}) is not supported. If one is nested in the other, "
                "pass the coarser alone; if one holds the survey's strata, pass it as survey_strata."
            )
        cluster = _labels(next(clusters.columns()), "cluster")
        if found is not None:
            # Surveys number their clusters 1, 2, ... afresh in each stratum.
            cluster = pd.factorize(cluster * found.count + stratum)[0]
    of_cluster = np.empty(cluster.max() + 1, dtype=np.intp)
    of_cluster[cluster] = stratum
    check_clusters(np.bincount(of_cluster), found)
    return {"weights": weight, "cluster": cluster, "survey_stratum": of_cluster, "is_clustered": len(of_cluster) < n}


def _labels(column: pd.Series, role: str) -> Array:
    codes = coding.factorize(column)[0]
    if (missing := codes < 0).any():
        raise ValueError(
            f"The {role} {column.name!r} is missing on {missing.sum()} rows (first at position {missing.argmax()}). "
            f"Every phase-1 unit, sampled or not, needs one: fill it in, or give those units a {role} of their own."
        )
    return codes


def _weights(column: pd.Series, is_designed: bool) -> Array:
    label = f"The survey weight {column.name!r}"
    weight = coding.with_true_zeros(coding.numbers(column, label).copy())
    coding.refuse_infinite(weight, label)
    if (missing := np.isnan(weight)).any():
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
    if column.name != DERIVED_WEIGHT:
        warn_of_wild_weights(weight[weight > 0], label)
        if not is_designed:
            warn_if_probabilities(weight[weight > 0], label)
    return np.asarray(weight / weight.mean())


def refuse_subsample_weights(tables: dict[str, Table], sampled: Array, live: Array) -> None:
    """Surveys publish a subsample's weight as zero for everyone outside it."""
    if not sampled[live].all():
        return
    if "sampling_prob" in tables and (coding.numbers(next(tables["sampling_prob"].columns()), "q")[live] == 1).all():
        return
    raise ValueError(
        f"The survey weight {tables['survey_weight'].names[0]!r} is zero on every unsampled row, like weights that "
        f"already contain 1/q. {APPLIED_TWICE}"
    )


def check_who_is_left_out(tables: dict[str, Table], live: Array, clusters: Array, is_estimated: bool) -> None:
    """Rows of weight zero may hold anything, so nothing here refuses them."""
    whole = {role: table for role, table in tables.items() if len(table) == len(live) and table.names}
    if "sampled" in whole:
        codes, levels = coding.factorize(next(whole["sampled"].columns()))
        sampled = coding.spread([coding.binary_code(level) for level in levels], codes) == 1
    else:
        costly = [whole["phase2"]] if "phase2" in whole else [whole[role] for role in "YT" if role in whole]
        sampled = np.all([coding.is_measured(next(table.columns())) for table in costly], axis=0)
    cells = np.zeros(len(live), dtype=np.intp)
    for column in whole["strata"].columns() if "strata" in whole else []:
        codes, levels = coding.factorize(column)
        cells = pd.factorize(cells * (len(levels) + 1) + codes + 1)[0]
    rate = (np.bincount(cells, live & sampled) / np.maximum(np.bincount(cells, live), 1))[cells]
    if "sampling_prob" in whole and (q := coding.numbers_or_none(next(whole["sampling_prob"].columns()))) is not None:
        rate = np.where((q > 0) & (q <= 1), q, rate)
    check_zero_weights(tables["survey_weight"].names[0], live, sampled, rate, clusters, is_estimated)


def check_nesting(tables: dict[str, Table], sample: TwoPhaseSample) -> None:
    if "clusters" in tables and "survey_strata" in tables and isinstance(design := sample.design, Survey):
        column = next(tables["clusters"].columns())
        warn_if_clusters_cross(design, coding.factorize(column)[0], sample.y, str(column.name))
