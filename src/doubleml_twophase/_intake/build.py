"""Put the caller's columns together as a validated sample."""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._checks import consistency, copies, matching, measurements
from .._checks.levels import warn_of_numbered_clusters
from .._checks.numbered_labels import warn_of_numbered_labels
from .._checks.randomisation import check_randomisation
from .._checks.subpopulation import check_dropped_rows
from .._checks.support import check_support
from .._columns import coding, strata
from .._columns.covariates import Covariates
from .._columns.tables import Table, as_table, check_aligned, sampled_rows_of, single_column
from .._common import Array
from .._sample.design import Design
from .._sample.sample import Phase1, TwoPhaseSample
from .._sample.survey import Survey
from .._warnings import distinct, release, silenced
from . import domain, instrument, zero_weights
from .arms import TreatmentFields, stratifying_column
from .blank_rows import naming_blank_rows
from .censored_outcome import outcome_from
from .continuous_exposure import treatment_kind
from .design_columns import MISSING_DESIGN, read_invited, read_sampled, read_strata
from .options import Options
from .propensity import read_propensity
from .roles import Coding, Columns, check_names
from .sampling_design import check_design_is_given, with_sampling_design
from .subset import Subset, counted_and_sampled
from .survey_columns import check_nesting, read_survey
from .variables import Outcome, read_treatment


def build_sample(
    columns: Columns,
    codes: Coding,
    *,
    keep_phase1: bool = False,
    unknown_probabilities: bool = False,
    horizon: Any = None,
) -> TwoPhaseSample:
    """Validate everything that can be validated without a model.

    Where probabilities are to be estimated, q holds a rough value until a model replaces it.
    """
    options = Options(keep_phase1, unknown_probabilities, horizon)
    columns, codes = instrument.with_instrument_as_treatment(columns, codes)
    if columns.subset is None:
        return _build_for_cohort(columns, codes, options)
    return _build_for_subset(columns, codes, options)


def _build_for_cohort(columns: Columns, codes: Coding, options: Options) -> TwoPhaseSample:
    tables = _tables(columns, codes)
    with naming_blank_rows(columns, tables):
        sample = _read_and_check(tables, columns.propensity, codes, options)
    if options.keep_phase1 or sample.design.is_estimated:
        return with_phase1(sample, columns, codes, options.horizon)
    return sample


def _build_for_subset(columns: Columns, codes: Coding, options: Options) -> TwoPhaseSample:
    """A subgroup that is trusted on the unsampled rows is a survey weight of 0 for the other units.

    Otherwise it is read on the sampled rows alone: as the whole cohort if it holds them all, and else as a domain.
    """
    tables = _tables(columns, codes)
    check_design_is_given(tables, options.unknown_probabilities)
    check_aligned(_without_phase2(tables))
    subset = Subset.read(tables["subset"])
    columns = replace(columns, subset=None)
    is_counted, sampled = counted_and_sampled(tables, options)
    subset.check(sampled, is_counted)
    if subset.is_trusted_on_unsampled_rows(tables, sampled, is_counted, options):
        weighted = replace(columns, survey_weight=subset.survey_weight(tables))
        sample = _build_for_cohort(weighted, codes, options)
    elif subset.values[sampled].all():
        sample = _build_for_cohort(columns, codes, options)  # By the sampled rows, the subgroup is the cohort.
    else:
        sample = _build_for_domain(subset, columns, tables, sampled, codes, options)
    return replace(sample, subset_name=subset.name)


def _build_for_domain(
    subset: Subset, columns: Columns, tables: dict[str, Table], sampled: Array, codes: Coding, options: Options
) -> TwoPhaseSample:
    """Two samples: the whole one, whose design is checked, and the sampled members, whose variables are checked."""
    whole_columns, whole_codes = domain.inputs_of_whole(subset, columns, tables, sampled, codes)
    with silenced() as whole_warnings:
        whole = _build_for_cohort(whole_columns, whole_codes, replace(options, checks_variables=False))
    member_columns = domain.columns_of_members(subset, columns, whole)
    with silenced() as member_warnings:
        members = _build_for_cohort(member_columns, codes, Options(horizon=options.horizon, checks_survey_weight=False))
    release(distinct(whole_warnings, member_warnings))
    return domain.joined(members, whole, tables, codes)


def _read_and_check(tables: dict[str, Table], propensity: Any, codes: Coding, options: Options) -> TwoPhaseSample:
    """The order of the steps decides which of several faults in the data is reported."""
    # The rows, and the survey that they come from.
    is_designed = check_design_is_given(tables, options.unknown_probabilities)
    check_names(tables, codes)
    index = _common_index(tables)
    copies.warn_of_repeated_rows(tables.values(), index)
    survey = read_survey(tables, is_designed, checks_weight=options.checks_survey_weight)

    # Who is in phase 2, and their covariates.
    is_counted = zero_weights.counted_units(survey)
    marked, sampled = _phase2_units(tables, is_counted, is_designed)
    covariates = _sampled_covariates(tables, marked, sampled, index)
    if is_designed and is_counted is not None:
        is_estimated = options.estimates_probabilities(tables)
        zero_weights.check_who_is_left_out(tables, is_counted, survey["cluster"], is_estimated)
    tables = zero_weights.with_stand_ins(tables, is_counted, sampled)
    invited = read_invited(tables["invited"], sampled) if "invited" in tables else sampled

    # The treatment and the outcome.
    treatment_column = single_column(tables["T"], "The treatment") if codes.reads_treatment else None
    outcome = outcome_from(tables, codes, options.horizon)
    treatment = read_treatment(treatment_column, sampled, codes)
    y, follow_up = outcome.of_sampled(np.flatnonzero(sampled))
    design = _design_without_probabilities(tables, sampled, treatment, survey, codes.role)
    if design.clusters is not None:
        covariates = replace(covariates, clusters=design.clusters[sampled])
    sample = TwoPhaseSample(
        design=design,
        **treatment._asdict(),
        y=y,
        covariates=covariates,
        binary_outcome=bool(np.all((y == 0) | (y == 1))),
        phase1_names=_names(tables, "phase1"),
        index=index,
        follow_up=follow_up,
        outcome_name=outcome.column.name,
        has_costly_outcome=outcome.is_costly,
        uptake=instrument.read_uptake(tables, sampled, codes),
        auxiliary_names=_names(tables, "auxiliary"),
    )
    if options.checks_variables:
        _check_variables(sample, tables, outcome)

    # How phase 2 was drawn.
    check_nesting(tables, sample)
    if is_designed:
        sample = with_sampling_design(sample, invited, tables, outcome, options.unknown_probabilities)
    if not options.checks_variables:
        return sample

    # What can be checked only with the design weights.
    if codes.reads_treatment:
        sample = _with_assignment(sample, propensity, tables, codes)
        consistency.check_proxies(sample)
    if sample.has_instrument:
        consistency.check_proxies(sample.without_instrument)
    if "auxiliary" in tables:
        copies.warn_of_corrected_proxies(tables["auxiliary"], _costly_columns(sample, outcome), sample)
    check_dropped_rows(sample)
    check_support(sample)
    return sample


def with_phase1(sample: TwoPhaseSample, columns: Columns, codes: Coding, horizon: Any = None) -> TwoPhaseSample:
    """The sample with every unit's phase-1 columns, which only learned enrichment needs."""
    given = {role: getattr(columns, role) for role in ("Y", "event", "phase1", "auxiliary", "strata")}
    tables = {role: as_table(data, role) for role, data in given.items() if data is not None}
    has_zero_weights = not isinstance(sample.design.counted, slice)
    if has_zero_weights:
        tables = zero_weights.with_stand_ins(tables, sample.design.survey_weight() > 0, sample.design.sampled)
    cheap = (tables[role].arrays() for role in ("phase1", "auxiliary") if role in tables)
    known = Covariates.clean(chain.from_iterable(cheap), sample.n)
    consistency.check_phase1_columns(known, sample)
    known = known.select(
        name for name in known.names if not consistency.may_be_filled(known.columns[name].values, sample)
    )
    sample = replace(sample, phase1_names=[name for name in sample.phase1_names if name in known.columns])
    proxies = [tables[role] for role in ("auxiliary", "strata") if role in tables]
    copies.warn_of_filled_covariates(known.select(sample.phase1_names), proxies, sample)
    y, follow_up = outcome_from(tables, codes, horizon).of_everyone(sample)
    return replace(sample, phase1=Phase1(known, y, follow_up))


def _tables(columns: Columns, codes: Coding) -> dict[str, Table]:
    required = ("Y", "T") if codes.reads_treatment else ("Y",)
    return columns.tables(required)


def _without_phase2(tables: dict[str, Table]) -> dict[str, Table]:
    """The tables that need a row for every unit. That of phase 2 may have the sampled rows alone."""
    return {role: table for role, table in tables.items() if role != "phase2"}


def _names(tables: dict[str, Table], role: str) -> list[str]:
    return tables[role].names if role in tables else []


def _common_index(tables: dict[str, Table]) -> pd.Index | None:
    """Refuses tables whose rows do not match the treatment's or, without a treatment, the outcome's."""
    reference = "T" if "T" in tables else "Y"
    if len(tables[reference]) == 0:
        raise ValueError("The data have no rows. Pass one row for every phase-1 unit.")
    return check_aligned({reference: tables[reference]} | _without_phase2(tables))


def _phase2_units(tables: dict[str, Table], is_counted: Array | None, is_designed: bool) -> tuple[Array, Array]:
    """Two masks (n,): the units that the data mark as sampled, and those of them whose survey weight is positive."""
    has_short_phase2 = "phase2" in tables and len(tables["phase2"]) != len(tables["Y"])
    if has_short_phase2:
        # It has rows for the sampled units of weight zero too, so their marks must stay.
        marked = read_sampled(tables, is_designed)
    else:
        marked = read_sampled(zero_weights.with_stand_ins(tables, is_counted), is_designed)

    if is_counted is None:
        sampled = marked
        all_are_sampled = sampled.all()
    else:
        sampled = marked & is_counted
        all_are_sampled = sampled[is_counted].all()
    if not is_designed and not all_are_sampled:
        raise ValueError(MISSING_DESIGN)
    if is_designed and is_counted is not None and all_are_sampled:
        zero_weights.refuse_subsample_weights(tables, is_counted)
    return marked, sampled


def _sampled_covariates(tables: dict[str, Table], marked: Array, sampled: Array, index: pd.Index | None) -> Covariates:
    """The covariates of both phases on the sampled rows. ``marked`` and ``sampled`` are those of `_phase2_units`."""
    rows = np.flatnonzero(sampled)
    columns = []
    if "phase1" in tables:
        for name, column in tables["phase1"].arrays():
            if isinstance(column, np.ndarray):
                coding.refuse_infinite(column, f"Covariate {name!r}")
                columns.append((name, column[rows]))
            else:
                columns.append((name, column.iloc[rows]))
    if "phase2" in tables:
        phase2 = tables["phase2"]
        columns += phase2.arrays(_positions_in_phase2(phase2, marked, sampled, index))
    return Covariates.clean(columns, len(rows))


def _positions_in_phase2(phase2: Table, marked: Array, sampled: Array, index: pd.Index | None) -> Array | slice:
    """Where the sampled units are in a table with a row for every unit, every sampled one or every marked one."""
    n = len(sampled)
    rows = np.flatnonzero(sampled)
    if len(phase2) in (n, len(rows)):
        return sampled_rows_of(phase2, "phase2", n, rows, index)
    marked_rows = np.flatnonzero(marked)
    marked_positions = np.arange(len(phase2))[sampled_rows_of(phase2, "phase2", n, marked_rows, index)]
    return np.asarray(marked_positions[sampled[marked_rows]])


def _design_without_probabilities(
    tables: dict[str, Table], sampled: Array, treatment: TreatmentFields, survey: dict[str, Any], role: str
) -> Design:
    """A design with q = 1, in the caller's strata or else in those of the arms."""
    if "strata" in tables:
        cells = read_strata(tables["strata"], sampled)
    else:
        arms = stratifying_column(treatment.treatment, treatment.arm_labels, len(sampled), role)
        cells = strata.from_columns([arms])
    q = np.ones(np.count_nonzero(sampled))
    if survey:
        return Survey(sampled, cells, q, **survey)
    return Design(sampled, cells, q)


def _check_variables(sample: TwoPhaseSample, tables: dict[str, Table], outcome: Outcome) -> None:
    """Whether the covariates were measured, are no copies of the outcome or treatment, and belong to these units."""
    covariates = sample.covariates
    consistency.check_phase2_is_measured(covariates, _names(tables, "phase2"))
    consistency.check_role(covariates, "outcome", sample.outcome_name, outcome.column_values(sample))
    if sample.has_treatment:
        consistency.check_role(covariates, sample.role, sample.treatment_name, sample.a)
    instrument.check_uptake(sample)
    outcome.check_follow_up(sample)
    measurements.check_covariates(covariates)
    if sample.has_treatment:
        matching.check_phase2_belongs(tables.get("phase2"), sample)


def _with_assignment(
    sample: TwoPhaseSample, propensity: Any, tables: dict[str, Table], codes: Coding
) -> TwoPhaseSample:
    """The sample with any trial's chances of treatment, and with the folds that its covariates need."""
    if propensity is not None:
        treatment_kind(codes).check_takes_propensity()
        sample = replace(sample, propensity=read_propensity(propensity, sample))
        if not sample.design.is_estimated:
            check_randomisation(sample)
    else:
        warn_of_numbered_labels(sample)
        if sample.fold_clusters is not None:
            warn_of_numbered_clusters(sample, next(tables["clusters"].columns()))
    if sample.fold_clusters is None:
        return sample
    return sample.with_clusters_split_for(sample.groupings, compared=sample.a)


def _costly_columns(sample: TwoPhaseSample, outcome: Outcome) -> dict[str, Array]:
    """By label, the sampled units' values of what phase 1 does not know."""
    costly = {}
    for name, column in sample.covariates.columns.items():
        if name not in sample.phase1_names:
            costly[f"the covariate {name!r}"] = column.values
    if sample.has_costly_treatment:
        costly[f"the {sample.role} {sample.treatment_name!r}"] = sample.a
    if sample.uptake is not None and sample.uptake.of_everyone is None:
        costly[f"the treatment {sample.uptake.name!r}"] = sample.uptake.values
    if sample.has_costly_outcome:
        costly[f"the outcome {outcome.result_column.name!r}"] = outcome.result_values(sample)
    return costly
