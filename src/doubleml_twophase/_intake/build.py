"""Put the caller's columns together as a validated sample."""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._checks import consistency, copies, matching, measurements
from .._checks.draw import ONLY_SAMPLED_ROWS, Draw
from .._checks.follow_up import check_horizon
from .._checks.levels import warn_of_numbered_clusters
from .._checks.randomisation import check_randomisation
from .._checks.subpopulation import check_dropped_rows
from .._checks.support import check_support
from .._checks.surveys import warn_if_weights_hold_q
from .._columns import coding, strata
from .._columns.covariates import Covariates
from .._columns.tables import Table, as_table, check_aligned, sampled_rows_of, single_column
from .._common import Array
from .._sample.design import Design, Invitation
from .._sample.sample import Phase1, TwoPhaseSample
from .._sample.survey import Survey
from .._warnings import SamplingWarning, warn
from . import design_columns, survey_columns
from .blank_rows import naming_blank_rows
from .design_columns import MISSING_DESIGN, read_invited, read_sampled
from .propensity import read_propensity
from .roles import Coding, Columns, check_names
from .subset import build_for_subset
from .variables import Outcome, read_treatment, treatment_is_placeholder

_MAY_BE_DERIVED = (
    "A yes/no column that was computed from a costly one is wrong on the unsampled rows: make it missing there, and "
    "treat it as costly."
)
_SURVEY_ROLES = ("clusters", "survey_strata", "survey_weight")


def build_sample(
    columns: Columns,
    codes: Coding,
    *,
    keep_phase1: bool = False,
    unknown_probabilities: bool = False,
    horizon: Any = None,
    checks_variables: bool = True,
) -> TwoPhaseSample:
    """Validate everything that can be validated without a model.

    Where probabilities are to be estimated, q holds a rough value until a model replaces it. Without
    ``checks_variables``, the sample serves for its design alone.
    """
    tables = columns.tables(("Y", "T") if codes.reads_treatment else ("Y",))
    if "subset" in tables:
        _check_design_is_given(tables, unknown_probabilities)
        check_aligned({role: table for role, table in tables.items() if role != "phase2"})
        options = {"keep_phase1": keep_phase1, "unknown_probabilities": unknown_probabilities, "horizon": horizon}
        return build_for_subset(columns, tables, codes, build_sample, options)
    with naming_blank_rows(columns, tables):
        sample = _checked(columns, tables, codes, unknown_probabilities, horizon, checks_variables)
    return with_phase1(sample, columns, codes, horizon) if keep_phase1 or sample.design.is_estimated else sample


def _checked(
    columns: Columns,
    tables: dict[str, Table],
    codes: Coding,
    unknown_probabilities: bool,
    horizon: Any,
    checks_variables: bool,
) -> TwoPhaseSample:
    is_designed = _check_design_is_given(tables, unknown_probabilities)
    check_names(tables, codes)
    first = "T" if "T" in tables else "Y"
    if (n := len(tables[first])) == 0:
        raise ValueError("The data have no rows. Pass one row for every phase-1 unit.")
    index = check_aligned({first: tables[first]} | {role: t for role, t in tables.items() if role != "phase2"})
    copies.warn_of_repeated_rows(tables.values(), index)
    survey = survey_columns.read_survey(tables, is_designed)

    live = survey["weights"] > 0 if survey and survey["weights"].min() == 0 else None
    is_short = "phase2" in tables and len(tables["phase2"]) != n
    listed = read_sampled(tables if is_short else _stand_ins(tables, live), is_designed)
    sampled = listed if live is None else listed & live
    if not is_designed and not (sampled if live is None else sampled[live]).all():
        raise ValueError(MISSING_DESIGN)
    if is_designed and live is not None:
        survey_columns.refuse_subsample_weights(tables, sampled, live)
    covariates = _sampled_covariates(tables, listed, sampled, index)
    if is_designed and live is not None:
        survey_columns.check_who_is_left_out(
            tables, live, survey["cluster"], unknown_probabilities or "invited" in tables
        )
    tables = _stand_ins(tables, live, sampled)

    treatment = single_column(tables["T"], "The treatment") if codes.reads_treatment else None
    outcome = Outcome.of(tables, codes, horizon)
    arms = {} if treatment is None else read_treatment(treatment, sampled, codes) | {"treatment_name": treatment.name}
    y, follow_up = outcome.of_sampled(np.flatnonzero(sampled))
    design = (Survey if survey else Design)(sampled, _given_strata(tables, sampled, arms), np.ones(len(y)), **survey)
    sample = TwoPhaseSample(
        design=design,
        **arms,
        y=y,
        covariates=replace(covariates, clusters=None if design.clusters is None else design.clusters[sampled]),
        binary_outcome=bool(np.all((y == 0) | (y == 1))),
        phase1_names=tables["phase1"].names if "phase1" in tables else [],
        index=index,
        follow_up=follow_up,
        outcome_name=outcome.column.name,
        has_costly_outcome=outcome.is_costly,
        auxiliary_names=tables["auxiliary"].names if "auxiliary" in tables else [],
    )
    if checks_variables:
        _check_variables(sample, tables, outcome)
    survey_columns.check_nesting(tables, sample)
    if is_designed:
        sample = _with_design(sample, tables, outcome, unknown_probabilities)
    if not checks_variables:
        return sample
    if treatment is not None:
        sample = _with_assignment(sample, columns.propensity, tables)
    if "auxiliary" in tables:
        copies.warn_of_corrected_proxies(tables["auxiliary"], _costly_columns(sample, outcome), sample)
    check_dropped_rows(sample)
    check_support(sample)
    return sample


def _with_assignment(sample: TwoPhaseSample, propensity: Any, tables: dict[str, Table]) -> TwoPhaseSample:
    """With a trial's chances of treatment, or else with the folds that its confounders need."""
    if propensity is not None:
        if sample.is_continuous:
            raise ValueError(
                "propensity is the known chance of an arm, and a continuous exposure has none. Leave it out; if the "
                "dose was assigned at random, the exposure's model will find that nothing predicts it."
            )
        sample = replace(sample, propensity=read_propensity(propensity, sample))
        if not sample.design.is_estimated:
            check_randomisation(sample)
    elif sample.fold_clusters is not None:
        warn_of_numbered_clusters(sample, next(tables["clusters"].columns()))
        sample = sample.with_clusters_split_for(sample.groupings, compared=sample.a)
    consistency.check_proxies(sample)
    return sample


def with_phase1(sample: TwoPhaseSample, columns: Columns, codes: Coding, horizon: Any = None) -> TwoPhaseSample:
    """The sample with every unit's phase-1 columns, which only learned enrichment needs."""
    given = {role: getattr(columns, role) for role in ("Y", "event", "phase1", "auxiliary", "strata")}
    tables = {role: as_table(data, role) for role, data in given.items() if data is not None}
    if not isinstance(sample.design.counted, slice):
        tables = _stand_ins(tables, sample.design.survey_weight() > 0, sample.design.sampled)
    cheap = (tables[role].arrays() for role in ("phase1", "auxiliary") if role in tables)
    known = Covariates.clean(chain.from_iterable(cheap), sample.n)
    consistency.check_phase1_columns(known, sample)
    proxies = [tables[role] for role in ("auxiliary", "strata") if role in tables]
    copies.warn_of_filled_covariates(known.select(sample.phase1_names), proxies, sample)
    return replace(sample, phase1=Phase1(known, *Outcome.of(tables, codes, horizon).of_everyone(sample)))


def _check_design_is_given(tables: dict[str, Table], unknown_probabilities: bool) -> bool:
    """False for a file of phase-2 rows with their final weights, which has no phase 2 of its own."""
    has_design = "sampling_prob" in tables or "strata" in tables
    if "invited" in tables and (unknown_probabilities or not has_design):
        raise ValueError(
            "invited goes with a known design: pass the probabilities of being invited (sampling_prob, or prob_col) "
            "or the strata. If nobody designed the subsample, drop invited and have the probabilities estimated."
        )
    if unknown_probabilities and "sampling_prob" in tables:
        raise ValueError(
            "Sampling probabilities were both given and declared unknown. Known probabilities are better: drop the "
            "model for them or, if it is meant for non-response, say who was invited (invited, or invited_col)."
        )
    if not (has_design or unknown_probabilities or "survey_weight" in tables):
        raise ValueError(MISSING_DESIGN)
    return has_design or unknown_probabilities


def _stand_ins(tables: dict[str, Table], live: Array | None, sampled: Array | None = None) -> dict[str, Table]:
    """Units of weight zero count for nothing and may hold anything, so each gets the values of one unsampled unit."""
    if live is None:
        return tables
    donors = live if sampled is None or sampled[live].all() else live & ~sampled
    source = np.where(live, np.arange(len(live)), donors.argmax())
    return {
        role: table.take(source) if len(table) == len(live) and role not in _SURVEY_ROLES else table
        for role, table in tables.items()
    }


def _sampled_covariates(tables: dict[str, Table], listed: Array, sampled: Array, index: pd.Index | None) -> Covariates:
    """``listed`` includes the sampled units of weight zero, for which a short phase-2 table has rows too."""
    columns, rows, n = [], np.flatnonzero(sampled), len(sampled)
    if "phase1" in tables:
        for name, column in tables["phase1"].arrays():
            if isinstance(column, np.ndarray):
                coding.refuse_infinite(column, f"Covariate {name!r}")
                columns.append((name, column[rows]))
            else:
                columns.append((name, column.iloc[rows]))
    if (phase2 := tables.get("phase2")) is not None:
        own = rows if listed is sampled or len(phase2) in (n, len(rows)) else np.flatnonzero(listed)
        positions = sampled_rows_of(phase2, "phase2", n, own, index)
        columns += phase2.arrays(positions if own is rows else np.arange(len(phase2))[positions][sampled[own]])
    return Covariates.clean(columns, len(rows))


def _check_variables(sample: TwoPhaseSample, tables: dict[str, Table], outcome: Outcome) -> None:
    covariates, follow_up = sample.covariates, sample.follow_up
    consistency.check_phase2_is_measured(covariates, tables["phase2"].names if "phase2" in tables else [])
    consistency.check_role(
        covariates, "outcome", sample.outcome_name, sample.y if follow_up is None else follow_up.time
    )
    if sample.has_treatment:
        consistency.check_role(covariates, "treatment", sample.treatment_name, sample.a)
    if follow_up is not None and outcome.event is not None:
        consistency.check_role(covariates, "event indicator", outcome.event.name, follow_up.status)
        check_horizon(sample, follow_up)
    measurements.check_covariates(covariates)
    if sample.has_treatment:
        matching.check_phase2_belongs(tables.get("phase2"), sample)


def _labelled(treatment: Array, labels: tuple[Any, ...]) -> pd.Series:
    values = pd.Categorical.from_codes(treatment, pd.Index(labels)) if len(labels) > 2 else treatment
    return pd.Series(values, name="treatment", copy=False)


def _by_arm(treatment: Array | None, labels: tuple[Any, ...], n: int) -> list[pd.Series]:
    if treatment is None or len(labels) == 1:
        return [pd.Series(np.ones(n, dtype=np.int8), name="cohort")]
    return [_labelled(treatment, labels)]


def _given_strata(tables: dict[str, Table], sampled: Array, arms: dict[str, Any]) -> strata.Strata:
    if "strata" in tables:
        return design_columns.read_strata(tables["strata"], sampled)
    return strata.from_columns(
        _by_arm(arms.get("treatment"), arms.get("arm_labels", TwoPhaseSample.arm_labels), len(sampled))
    )


def _with_design(sample: TwoPhaseSample, tables: dict[str, Table], outcome: Outcome, unknown: bool) -> TwoPhaseSample:
    """The sample with its probabilities, scheme and enrichment cells."""
    drawn = sample.design.sampled
    if "invited" in tables:
        drawn = read_invited(tables["invited"], sample.design.sampled) & (sample.design.survey_weight() > 0)
    probability, label = None, ""
    if "sampling_prob" in tables:
        column = single_column(tables["sampling_prob"], "The sampling probability")
        label = f"The sampling probability {column.name!r}"
        cheap = tables["phase1"].columns() if "phase1" in tables and "strata" not in tables else ()
        probability = design_columns.read_probabilities(
            column, label, drawn, sample.design.strata, sample.follow_up is not None, cheap
        )
    sample = sample.with_design(
        q=sample.design.with_srswor_probabilities().q if probability is None else probability[sample.rows]
    )
    judged = sample
    if unknown:
        sample = judged = sample.with_design(scheme="estimated")
        outcome.warn_if_it_drove_sampling(sample)
        if "strata" not in tables:
            # Each arm's own share would explain any treatment on the unsampled rows.
            judged = sample.with_design(q=np.full(sample.m, sample.m / sample.design.stratum_sizes.sum()))
    if sample.has_treatment and treatment_is_placeholder(judged, tables, outcome.codes):
        sample = replace(sample, treatment=None)
    if "strata" not in tables:
        cells = _by_arm(sample.treatment, sample.arm_labels, sample.n)
        if sample.binary_outcome and (known := outcome.of_everyone(sample)[0]) is not None:
            cells.append(pd.Series(known.astype(np.int8), name="outcome"))
        sample = sample.with_design(strata=strata.derive(cells, probability, sample.rows))
    consistency.check_strata(sample.design)

    draw = Draw(sample.design, drawn, probability)
    is_explained = draw.misses_the_lost(outcome.follow_up_of_everyone())
    if "strata" in tables and draw.is_srswor():
        sample = sample.with_design(scheme="srswor", q=sample.design.with_srswor_probabilities().q)
    elif probability is not None:
        drivers = [column for role in ("T", "strata") if role in tables for column in tables[role].columns()]
        is_explained |= draw.check_probabilities(label, [*outcome.columns, *drivers])
    if probability is None and draw.drawn.all() and drawn is sample.design.sampled:
        warn(
            "Every row is sampled, so the data are taken as a whole cohort. If the unsampled units were dropped, "
            f"the estimate is biased. {ONLY_SAMPLED_ROWS} To confirm a whole cohort, give a sampling probability of 1.",
            SamplingWarning,
            safe=True,
        )
    if unknown:
        return sample.with_design(scheme="estimated")
    if not is_explained:
        draw.check_represents(*_known_columns(sample, tables, outcome))
    if "survey_weight" in tables or drawn.sum() > sample.m:
        design_q = draw.shares[sample.design.strata.codes] if probability is None else probability
        if "survey_weight" in tables:
            warn_if_weights_hold_q(sample.design, design_q, tables["survey_weight"].names[0])
        if drawn.sum() > sample.m:
            return sample.with_design(scheme="estimated", invitation=Invitation(drawn, design_q))
    return sample


def _costly_columns(sample: TwoPhaseSample, outcome: Outcome) -> dict[str, Array]:
    """By label, the sampled units' values of what phase 1 does not know."""
    columns = sample.covariates.columns
    costly = {f"the covariate {name!r}": columns[name].values for name in columns if name not in sample.phase1_names}
    if sample.has_costly_treatment:
        costly[f"the treatment {sample.treatment_name!r}"] = sample.a
    if sample.has_costly_outcome:
        ending = sample.y if sample.follow_up is None else sample.follow_up.status
        costly[f"the outcome {outcome.columns[-1].name!r}"] = ending
    return costly


def _known_columns(
    sample: TwoPhaseSample, tables: dict[str, Table], outcome: Outcome
) -> tuple[dict[str, pd.Series], dict[str, str]]:
    """By label: the columns that phase 1 knows, and a remedy for those that may not belong to it."""
    known, remedies = {}, {}
    if sample.treatment is not None:
        label = f"The treatment {sample.treatment_name!r}"
        known[label] = _labelled(sample.treatment, sample.arm_labels)
        remedies[label] = "Only if the unsampled rows hold no real treatments, set treatment_phase=2."
    for column in outcome.columns if outcome.codes.outcome_phase != 2 else []:
        # An outcome that most unsampled units lack belongs to phase 2.
        if coding.is_measured(column).sum() > (sample.n + sample.m) / 2:
            label = f"The outcome {column.name!r}"
            known[label] = column / pd.Timedelta(days=1) if column.dtype.kind == "m" else column
            remedies[label] = "Only if the unsampled rows hold no real outcomes, set outcome_phase=2."
    for role, kind in (("phase1", "Phase-1"), ("auxiliary", "Auxiliary")):
        if role in tables:
            known |= {f"{kind} column {column.name!r}": column for column in tables[role].columns()}
    for column in tables["phase1"].columns() if "phase1" in tables else ():
        if coding.is_numeric(column) and column.iloc[sample.rows].isin((0, 1)).all():
            remedies[f"Phase-1 column {column.name!r}"] = _MAY_BE_DERIVED
    return known, remedies
