"""Read and check the columns that describe phase 1 as a survey."""

import numpy as np
import pandas as pd

from .._columns import coding, strata
from .._columns.tables import Table, single_column
from .._common import Array, effective_size, listing
from .._sample.sample import TwoPhaseSample
from .._sample.survey import Survey
from .._warnings import SamplingWarning, warn

_FEW_DEGREES_OF_FREEDOM = 20
_FEW_CLUSTERS_IN_AN_ARM = 10
_SURE_Z = 4.0
_TWICE = (
    "They would then be applied twice. Either give the phase-1 weights, for every unit; or pass the phase-2 rows "
    "alone, with their final weights and with no sampling indicator, probabilities or sampling strata."
)


def read_survey(tables: dict[str, Table]) -> Survey | None:
    clusters, survey_strata, weights = tables.get("clusters"), tables.get("survey_strata"), tables.get("survey_weight")
    n = len(tables["T"])
    if clusters is None and survey_strata is None and weights is None:
        return None
    weight = np.ones(n) if weights is None else _weights(single_column(weights, "The survey weight"))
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
    survey = Survey(weight, cluster, of_cluster, len(of_cluster) < n)
    _check_clusters(survey, found)
    return survey


def _labels(column: pd.Series, role: str) -> Array:
    codes = coding.factorize(column)[0]
    if (missing := codes < 0).any():
        raise ValueError(
            f"The {role} {column.name!r} is missing on {missing.sum()} rows (first at position {missing.argmax()}). "
            f"Every phase-1 unit, sampled or not, needs one: fill it in, or give those units a {role} of their own."
        )
    return codes


def _weights(column: pd.Series) -> Array:
    label = f"The survey weight {column.name!r}"
    weight = coding.numbers(column, label)
    coding.refuse_infinite(weight, label)
    if (missing := np.isnan(weight)).any():
        raise ValueError(
            f"{label} is missing on {missing.sum()} rows. Give a unit outside the population the weight 0. Weights "
            f"that exist for the subsample only already contain 1/q. {_TWICE}"
        )
    if weight.min() < 0:
        raise ValueError(
            f"{label} is negative on {(weight < 0).sum()} rows (down to {weight.min():g}), and models cannot be "
            "trained with that. Correct any missing-value code, or calibrate by raking, which keeps weights positive."
        )
    if weight.max() == 0:
        raise ValueError(f"{label} is zero for every unit. Check the column.")
    return np.asarray(weight / weight.mean())


def _check_clusters(survey: Survey, found: strata.Strata | None) -> None:
    if survey.dof < 1:
        raise ValueError(
            f"There are {survey.n_clusters} clusters in {len(survey.stratum_sizes)} survey strata, which leaves no "
            "degrees of freedom for a variance. Check that the two are not the same column, and merge strata."
        )
    if found is not None and len(lone := np.flatnonzero(survey.stratum_sizes == 1)):
        warn(
            f"The survey strata {found.describe(lone)} have a single cluster each. Such a lone cluster is compared "
            "with the mean of all clusters, which overstates its variance. Merge its stratum with a similar one or, "
            "if rows were left out to study a subpopulation, put them back with the weight 0.",
            SamplingWarning,
        )
    if survey.dof < _FEW_DEGREES_OF_FREEDOM:
        warn(
            f"There are few clusters: {survey.n_clusters}, with {survey.dof} degrees of freedom. Intervals use "
            "Student's t, but the standard error is noisy and can be too small. Treat borderline results with care.",
            SamplingWarning,
        )


def refuse_subsample_weights(tables: dict[str, Table], sampled: Array, live: Array) -> None:
    """Surveys publish a subsample's weight as zero for everyone outside it."""
    if not sampled[live].all():
        return
    if "sampling_prob" in tables and (coding.numbers(next(tables["sampling_prob"].columns()), "q")[live] == 1).all():
        return
    raise ValueError(
        f"The survey weight {tables['survey_weight'].names[0]!r} is zero on every unsampled row, like weights that "
        f"already contain 1/q. {_TWICE}"
    )


def warn_if_weights_hold_q(sample: TwoPhaseSample, q: Array, name: str) -> None:
    """Phase-1 weights may follow q, but hardly with slope -1 on the log scale; nor can they know who was sampled."""
    assert sample.survey is not None
    rows = np.flatnonzero(sample.survey.weight > 0)
    log_weight, log_q = np.log(sample.survey.weight[rows]), np.log(q[rows])
    if np.ptp(log_weight) == 0 or log_q.min() == 0:
        return
    slopes, errors = _slopes(log_weight, np.array([log_q, sample.sampled[rows] * log_q]), sample.survey, rows)
    if np.any((np.abs(slopes + 1) < np.maximum(0.1, 2 * errors)) & (slopes < -_SURE_Z * errors)):
        warn(
            f"The survey weight {name!r} is proportional to 1/q, as are weights that already contain 1/q. {_TWICE}",
            SamplingWarning,
        )


def _slopes(target: Array, columns: Array, survey: Survey, rows: Array) -> tuple[Array, Array]:
    """Least-squares slopes and their cluster-robust standard errors. A constant column gets zero."""
    columns = columns - columns.mean(axis=1, keepdims=True)
    inverse = np.linalg.pinv(columns @ columns.T, 1e-10)
    slopes = inverse @ (columns @ target)
    pulls = inverse @ columns * (target - target.mean() - slopes @ columns)
    return slopes, np.array([np.linalg.norm(np.bincount(survey.cluster[rows], pull)) for pull in pulls]) + 1e-12


def check_clusters_in_arms(sample: TwoPhaseSample) -> None:
    if (clusters := sample.clusters) is None or sample.dof < _FEW_DEGREES_OF_FREEDOM:
        return
    for arm, name in enumerate(("untreated", "treated")):
        inside = sample.a == arm
        size = effective_size(np.bincount(clusters[sample.rows[inside]], sample.weight[inside]))
        if size < _FEW_CLUSTERS_IN_AN_ARM:
            warn(
                f"The sampled {name} units come from few clusters (in effect {size:.0f}), so the standard error can "
                "be much too small whatever the total number of clusters. Treat the interval with care.",
                SamplingWarning,
            )
