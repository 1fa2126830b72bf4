"""How phase 2 was drawn: its probabilities, scheme and enrichment cells, and whether the data agree with them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import consistency
from .._checks.draw import ONLY_SAMPLED_ROWS, Draw
from .._checks.surveys import warn_if_weights_hold_q
from .._columns import coding, strata
from .._columns.tables import Table, single_column
from .._common import Array
from .._sample.design import Design, Invitation
from .._sample.sample import TwoPhaseSample
from .._warnings import SamplingWarning, warn
from .arms import labelled_treatment, stratifying_column
from .design_columns import MISSING_DESIGN, read_probabilities
from .instrument import tables_of_uptake, with_uptake_column
from .roles import Coding
from .variables import Outcome, treatment_is_placeholder, warn_if_treatment_drove_sampling

_MAY_BE_DERIVED = (
    "A yes/no column that was computed from a costly one is wrong on the unsampled rows: make it missing there, and "
    "treat it as costly."
)


def check_design_is_given(tables: dict[str, Table], unknown_probabilities: bool) -> bool:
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


def with_sampling_design(
    sample: TwoPhaseSample, invited: Array, tables: dict[str, Table], outcome: Outcome, unknown_probabilities: bool
) -> TwoPhaseSample:
    """The sample with its probabilities, scheme and enrichment cells. ``invited`` (n,) includes non-respondents."""
    # The probabilities.
    drawn = invited & (sample.design.survey_weight() > 0)
    probability, label = _given_probabilities(tables, sample.design, drawn, outcome)
    if probability is None:
        sample = sample.with_design(q=sample.design.with_srswor_probabilities().q)
    else:
        sample = sample.with_design(q=probability[sample.rows])
    if unknown_probabilities:
        sample = sample.with_design(scheme="estimated")
        outcome.warn_if_it_drove_sampling(sample)

    # The enrichment cells, which may use only what phase 1 knows.
    codes = outcome.codes
    if sample.has_treatment and _holds_placeholder(sample, tables, codes, unknown_probabilities):
        sample = replace(sample, treatment=None)
    if codes.uptake_coding is not None:
        uptake_tables = tables_of_uptake(tables)
        if _holds_placeholder(sample.without_instrument, uptake_tables, codes.uptake_coding, unknown_probabilities):
            sample = sample.with_costly_uptake()
    if "strata" not in tables:
        sample = sample.with_design(strata=_enrichment_cells(sample, outcome, probability))
    consistency.check_strata(sample.design)

    # The scheme, and whether it could have given this sample. A warning that names a cause spares a vaguer one.
    draw = Draw(sample.design, drawn, probability)
    is_explained = draw.warn_if_lost_were_missed(outcome.follow_up_of_everyone())
    if "strata" in tables and draw.is_srswor():
        sample = sample.with_design(scheme="srswor", q=sample.design.with_srswor_probabilities().q)
    elif probability is not None:
        is_explained |= draw.check_probabilities(label, _possible_drivers(tables, outcome))
    if probability is None and "invited" not in tables and draw.drawn.all():
        _warn_of_whole_cohort()
    if unknown_probabilities:
        return sample.with_design(scheme="estimated")
    if not is_explained:
        known, remedies = _known_columns(sample, tables, outcome)
        draw.check_represents(known, remedies)
    if "survey_weight" in tables:
        weight_name = tables["survey_weight"].names[0]
        warn_if_weights_hold_q(sample.design, _draw_probabilities(sample.design, draw, probability), weight_name)

    # Non-response.
    if drawn.sum() > sample.m:
        invitation = Invitation(drawn, _draw_probabilities(sample.design, draw, probability))
        return sample.with_design(scheme="estimated", invitation=invitation)
    return sample


def _given_probabilities(
    tables: dict[str, Table], design: Design, drawn: Array, outcome: Outcome
) -> tuple[Array | None, str]:
    """Every unit's chance of being drawn (n,), if the caller gave it, and what messages call that column."""
    if "sampling_prob" not in tables:
        return None, ""
    column = single_column(tables["sampling_prob"], "The sampling probability")
    label = f"The sampling probability {column.name!r}"
    cheap = tables["phase1"].columns() if "phase1" in tables and "strata" not in tables else ()
    probability = read_probabilities(column, label, drawn, design.strata, outcome.allows_zero_probability, cheap)
    return probability, label


def _draw_probabilities(design: Design, draw: Draw, probability: Array | None) -> Array:
    """Every unit's chance of being drawn (n,): as given, or else the share of its stratum that was drawn."""
    if probability is None:
        return np.asarray(draw.shares[design.strata.codes])
    return probability


def _holds_placeholder(
    sample: TwoPhaseSample, tables: dict[str, Table], codes: Coding, unknown_probabilities: bool
) -> bool:
    """Whether the treatment's column holds only a filler on the unsampled rows, so that it belongs to phase 2."""
    judged = sample
    if unknown_probabilities and "strata" not in tables:
        # Each arm's own sampling fraction would explain any treatment on the unsampled rows.
        overall_fraction = sample.m / sample.design.stratum_sizes.sum()
        judged = sample.with_design(q=np.full(sample.m, overall_fraction))
    warn_if_treatment_drove_sampling(judged, tables, codes)
    return treatment_is_placeholder(judged, tables, codes)


def _enrichment_cells(sample: TwoPhaseSample, outcome: Outcome, probability: Array | None) -> strata.Strata:
    """The arm and a binary outcome, as far as phase 1 knows them, crossed with the levels of q."""
    columns = [stratifying_column(sample.treatment, sample.arm_labels, sample.n, sample.role)]
    if sample.binary_outcome:
        y, _ = outcome.of_everyone(sample)
        if y is not None:
            columns.append(pd.Series(y.astype(np.int8), name="outcome"))
    return strata.derive(with_uptake_column(columns, sample), probability, sample.rows)


def _possible_drivers(tables: dict[str, Table], outcome: Outcome) -> list[pd.Series]:
    """The columns by which a design may have taken some units for certain."""
    drivers = list(outcome.columns)
    for role in ("T", "uptake", "strata"):
        if role in tables:
            drivers += tables[role].columns()
    return drivers


def _warn_of_whole_cohort() -> None:
    warn(
        "Every row is sampled, so the data are taken as a whole cohort. If the unsampled units were dropped, "
        f"the estimate is biased. {ONLY_SAMPLED_ROWS} To confirm a whole cohort, give a sampling probability of 1.",
        SamplingWarning,
        safe=True,
    )


def _known_columns(
    sample: TwoPhaseSample, tables: dict[str, Table], outcome: Outcome
) -> tuple[dict[str, pd.Series], dict[str, str]]:
    """By label: the columns that phase 1 knows, and a remedy for those that may not belong to it."""
    known = {}
    remedies = {}
    for view in (sample, sample.without_instrument):  # Without an instrument they are the same.
        if view.treatment is not None:
            label = f"The {view.role} {view.treatment_name!r}"
            known[label] = labelled_treatment(view.treatment, view.arm_labels)
            remedies[label] = f"Only if the unsampled rows hold no real {view.role}s, set {view.role}_phase=2."
    for column in _cheap_outcome_columns(sample, outcome):
        label = f"The outcome {column.name!r}"
        is_duration = column.dtype.kind == "m"
        known[label] = column / pd.Timedelta(days=1) if is_duration else column
        remedies[label] = "Only if the unsampled rows hold no real outcomes, set outcome_phase=2."
    if "phase1" in tables:
        for column in tables["phase1"].columns():
            label = f"Phase-1 column {column.name!r}"
            known[label] = column
            if coding.is_numeric(column) and column.iloc[sample.rows].isin((0, 1)).all():
                remedies[label] = _MAY_BE_DERIVED
    if "auxiliary" in tables:
        for column in tables["auxiliary"].columns():
            known[f"Auxiliary column {column.name!r}"] = column
    return known, remedies


def _cheap_outcome_columns(sample: TwoPhaseSample, outcome: Outcome) -> list[pd.Series]:
    """A column belongs to phase 2 if the caller says so, or if most unsampled units lack it."""
    if outcome.codes.outcome_phase == 2:
        return []
    sampled_and_half_the_rest = (sample.n + sample.m) / 2
    return [column for column in outcome.columns if coding.is_measured(column).sum() > sampled_and_half_the_rest]
