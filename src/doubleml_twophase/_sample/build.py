"""Put the caller's columns together as a validated sample."""

from dataclasses import dataclass, fields, replace
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing
from .._warnings import SamplingWarning, warn
from . import checks, coding, design_columns, matching, measurements, strata
from .columns import Table, as_table, check_aligned, sampled_rows_of, single_column
from .covariates import Covariates
from .representation import check_represents_cohort
from .sample import Phase1, TwoPhaseSample

# Files often hold m_k / n_k rounded to a few digits.
_SRSWOR_RELATIVE_TOLERANCE = 1e-4
_SRSWOR_ABSOLUTE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Columns:
    """The data of a study by role, each in any container that ``as_table`` reads."""

    Y: Any
    T: Any
    phase1: Any = None
    phase2: Any = None
    sampled: Any = None
    sampling_prob: Any = None
    strata: Any = None
    auxiliary: Any = None


@dataclass(frozen=True)
class Coding:
    treated_level: Any = None
    event_level: Any = None
    outcome_phase: int | None = None

    def __post_init__(self) -> None:
        if self.outcome_phase not in (None, 1, 2):
            raise ValueError(f"outcome_phase must be 1, 2 or None, not {self.outcome_phase!r}.")


def build_sample(
    columns: Columns, codes: Coding, *, keep_phase1: bool = False, unknown_probabilities: bool = False
) -> TwoPhaseSample:
    """Validate everything that can be validated without a model.

    With ``unknown_probabilities``, q holds the sampled share of each stratum until a model replaces it.
    """
    given = {field.name: getattr(columns, field.name) for field in fields(columns)}
    if isinstance(columns.sampling_prob, Real):
        given["sampling_prob"] = np.full(len(as_table(columns.T, "T")), columns.sampling_prob)
    tables = {role: as_table(data, role) for role, data in given.items() if data is not None or role in "YT"}
    _check_design_is_given(tables, unknown_probabilities)
    _check_names(tables)
    n = len(tables["T"])
    if n == 0:
        raise ValueError("The data have no rows. Pass one row for every phase-1 unit.")
    index = check_aligned({"T": tables["T"]} | {role: t for role, t in tables.items() if role != "phase2"})

    treatment = single_column(tables["T"], "The treatment")
    treatment_label = f"The treatment {treatment.name!r}"
    treated = coding.treatment(treatment, codes.treated_level)
    outcome = single_column(tables["Y"], "The outcome")
    sampled = _sampling_indicator(tables, outcome)
    rows = np.flatnonzero(sampled)
    checks.check_arms(treated[rows], treatment_label)

    y = _sampled_outcome(outcome, rows, codes.event_level)
    covariates = _sampled_covariates(tables, n, rows, index)
    checks.check_phase2_is_measured(covariates, tables["phase2"].names if "phase2" in tables else [])
    checks.check_roles(covariates, y, treated[rows].astype(float), outcome.name, treatment.name)
    measurements.check_outcome(y, outcome.name)
    measurements.check_covariates(covariates)

    has_strata = "strata" in tables
    by_arm = [pd.Series(treated.astype(np.int8), name="treatment")] if not has_strata else []
    cells = design_columns.read_strata(tables["strata"], sampled) if has_strata else strata.from_columns(by_arm)
    probability, probability_label = None, ""
    if "sampling_prob" in tables:
        column = single_column(tables["sampling_prob"], "The sampling probability")
        probability_label = f"The sampling probability {column.name!r}"
        probability = design_columns.read_probabilities(column, probability_label, sampled, cells)

    sample = TwoPhaseSample(
        sampled=sampled,
        treated=treated,
        strata=cells,
        scheme="estimated" if unknown_probabilities else "srswor" if probability is None else "poisson",
        y=y,
        q=np.ones(len(rows)) if probability is None else probability[rows],
        covariates=covariates,
        binary_outcome=bool(np.all((y == 0) | (y == 1))),
        phase1_names=tables["phase1"].names if "phase1" in tables else [],
        index=index,
    )
    if probability is None:
        sample = sample.with_srswor_probabilities()
    if not has_strata:
        if sample.binary_outcome and (phase1_outcome := _phase1_outcome(outcome, sample, codes)) is not None:
            by_arm.append(pd.Series(phase1_outcome.astype(np.int8), name="outcome"))
        sample = replace(sample, strata=strata.derive(by_arm, probability, rows))
    checks.check_strata(sample)
    matching.check_phase2_belongs(tables.get("phase2"), sample)
    if probability is not None and has_strata and _equals_sampled_shares(probability, sample):
        sample = replace(sample, scheme="srswor").with_srswor_probabilities()
    elif probability is None and sample.m == n:
        warn(
            "Every row is sampled, so the data are taken as a whole cohort. If the unsampled units were dropped, "
            "the estimate is biased: put them back. To confirm a whole cohort, give a sampling probability of 1.",
            SamplingWarning,
        )
    elif probability is not None:
        checks.check_known_probabilities(sample, probability, probability_label)
    if not unknown_probabilities:
        _check_represents_cohort(sample, tables, codes, probability)
    return with_phase1(sample, columns, codes) if keep_phase1 or unknown_probabilities else sample


def with_phase1(sample: TwoPhaseSample, columns: Columns, codes: Coding) -> TwoPhaseSample:
    """The sample with every unit's phase-1 columns, which only learned enrichment needs."""
    given = {"phase1": columns.phase1, "auxiliary": columns.auxiliary}
    tables = [as_table(data, role) for role, data in given.items() if data is not None]
    known = Covariates.clean(chain.from_iterable(table.arrays() for table in tables), sample.n)
    checks.check_phase1_columns(known, sample)
    outcome = single_column(as_table(columns.Y, "Y"), "The outcome")
    return replace(sample, phase1=Phase1(known, _phase1_outcome(outcome, sample, codes)))


def _check_represents_cohort(
    sample: TwoPhaseSample, tables: dict[str, Table], codes: Coding, probability: Array | None
) -> None:
    known = {f"The treatment {tables['T'].names[0]!r}": pd.Series(sample.treated, copy=False)}
    outcome, label = next(tables["Y"].columns()), f"The outcome {tables['Y'].names[0]!r}"
    # An outcome that most unsampled units lack belongs to phase 2.
    if codes.outcome_phase != 2 and coding.is_measured(outcome).sum() > (sample.n + sample.m) / 2:
        known[label] = outcome
    for role, kind in (("phase1", "Phase-1"), ("auxiliary", "Auxiliary")):
        if role in tables:
            known |= {f"{kind} column {column.name!r}": column for column in tables[role].columns()}
    remedy = {label: "For an outcome with leftovers or a placeholder on the unsampled rows, set outcome_phase=2."}
    check_represents_cohort(known, sample.rows, sample.weight, sample.strata.codes, probability, remedy)


def _check_design_is_given(tables: dict[str, Table], unknown_probabilities: bool) -> None:
    if unknown_probabilities and "sampling_prob" in tables:
        raise ValueError(
            "Sampling probabilities were both given and declared unknown. Known probabilities are better: "
            "drop the model for them."
        )
    if not unknown_probabilities and "sampling_prob" not in tables and "strata" not in tables:
        raise ValueError(
            "The sampling design is missing. Pass the probabilities of entering phase 2 (sampling_prob, or "
            "prob_col), the sampling strata (strata, or strata_cols), or both. If the subsample was not "
            "designed, have the probabilities estimated (model_sampling='auto', or unknown_probabilities=True)."
        )


def _check_names(tables: dict[str, Table]) -> None:
    names = {role: tables[role].names if role in tables else [] for role in ("phase1", "phase2", "auxiliary")}
    if not names["phase1"] and not names["phase2"]:
        raise ValueError("There are no covariates. Pass the confounders as phase-1 or phase-2 columns.")
    listed = list(chain.from_iterable(names.values()))
    if repeated := sorted({name for name in listed if listed.count(name) > 1}):
        raise ValueError(
            f"{listing(repeated)} is listed more than once among the phase-1, phase-2 and auxiliary columns. "
            "List a column known for every unit under phase 1 only."
        )
    if "strata" in tables and (costly := [name for name in tables["strata"].names if name in names["phase2"]]):
        raise ValueError(
            f"The strata are built on the phase-2 column {listing(costly)}, but must be known for every unit "
            "before sampling. Leave it out of the strata or, if it is known for everyone, list it under phase 1."
        )


def _sampling_indicator(tables: dict[str, Table], outcome: pd.Series) -> Array:
    if "sampled" in tables:
        column = single_column(tables["sampled"], "The sampling indicator")
        return design_columns.read_indicator(column, tables.get("phase2"))
    remedy = "Pass the sampling indicator (sampled, or sampled_col)."
    phase2 = tables.get("phase2")
    if phase2 is not None and len(phase2) != len(outcome):
        raise ValueError(f"phase2 has no rows for some units, so it does not show who was sampled. {remedy}")
    costly = phase2.columns() if phase2 is not None and phase2.names else iter([outcome])
    first = next(costly)
    measured = coding.is_measured(first)
    for column in costly:
        if not np.array_equal(measured, coding.is_measured(column)):
            raise ValueError(
                f"The phase-2 columns {first.name!r} and {column.name!r} are missing on different rows, so "
                f"they do not show without doubt who was sampled. {remedy}"
            )
    if measured.all() and (
        "sampling_prob" not in tables or coding.numbers(next(tables["sampling_prob"].columns()), "q").min() < 1
    ):
        raise ValueError(f"No phase-2 value is missing, so the data do not show who was sampled. {remedy}")
    return measured


def _sampled_outcome(outcome: pd.Series, rows: Array, event_level: Any) -> Array:
    label = f"The outcome {outcome.name!r}"
    y = coding.outcome(outcome, label, event_level, rows)
    missing = np.isnan(y)
    if missing.any():
        raise ValueError(
            f"{label} is missing on {missing.sum()} sampled rows (first at position {rows[missing.argmax()]}). "
            "It must be known for every unit in phase 2. Fill it in; or mark those units as not sampled and "
            "have the sampling probabilities estimated."
        )
    coding.refuse_infinite(y, label)
    if y.min() == y.max():
        raise ValueError(f"{label} is {y[0]:g} for every sampled unit, so it shows no effect. Check its coding.")
    return y


def _sampled_covariates(tables: dict[str, Table], n: int, rows: Array, index: pd.Index | None) -> Covariates:
    columns = []
    if "phase1" in tables:
        for name, column in tables["phase1"].arrays():
            if isinstance(column, np.ndarray):
                coding.refuse_infinite(column, f"Covariate {name!r}")
                columns.append((name, column[rows]))
            else:
                columns.append((name, column.iloc[rows]))
    if "phase2" in tables:
        columns += tables["phase2"].arrays(sampled_rows_of(tables["phase2"], "phase2", n, rows, index))
    return Covariates.clean(columns, len(rows))


def _phase1_outcome(outcome: pd.Series, sample: TwoPhaseSample, codes: Coding) -> Array | None:
    """The outcome of every unit, or None if it belongs to phase 2."""
    label = f"The outcome {outcome.name!r}"
    if codes.outcome_phase == 2:
        return None
    if not coding.is_measured(outcome).all():
        if codes.outcome_phase == 1:
            raise ValueError(f"{label} is missing for some units. Fill it in, or set outcome_phase=2.")
        return None
    try:
        values = coding.outcome(outcome, label, codes.event_level)
    except ValueError:
        if codes.outcome_phase == 1:
            raise
        # The sampled rows could be read, so the text that cannot is on the others.
        values = np.full(sample.n, np.nan)
    coding.refuse_infinite(values, label)
    other_codes = not np.all((values == 0) | (values == 1)) if sample.binary_outcome else np.isnan(values).any()
    if other_codes or (codes.outcome_phase is None and checks.is_placeholder(values, sample)):
        warn(
            f"{label} seems to hold a placeholder on the unsampled rows, so it is taken as measured in phase "
            "2 only. Set outcome_phase=2 to confirm this, or correct those rows.",
            SamplingWarning,
        )
        return None
    return values


def _equals_sampled_shares(probability: Array, sample: TwoPhaseSample) -> bool:
    shares = sample.stratum_sampled / sample.stratum_sizes
    tolerance = np.maximum(_SRSWOR_RELATIVE_TOLERANCE * shares, _SRSWOR_ABSOLUTE_TOLERANCE)
    if np.any(np.abs(sample.q - shares[sample.stratum]) > tolerance[sample.stratum]):
        return False
    return bool(np.all(np.abs(probability - shares[sample.strata.codes]) <= tolerance[sample.strata.codes]))
