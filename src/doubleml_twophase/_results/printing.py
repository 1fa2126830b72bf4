"""A fit as text and as HTML."""

from collections.abc import Callable, Sequence
from html import escape

import numpy as np
import pandas as pd

from .._common import listing
from .._sample.sample import TwoPhaseSample
from .._scores import bounds
from .._scores.fit import Fit
from .._scores.inference import Estimates
from .._warnings import Result, TwoPhaseWarning, distinct, safe_count, silenced
from .censoring import follow_up_facts
from .fitted import AnyFit, Recorded, any_fit_of
from .instrument import strength_facts
from .model_facts import model_facts
from .treatment import measurement_facts, treatment_facts

_NOTICEABLE_WIDENING = 0.1  # An allowance for bias is mentioned if it adds more than this share to a standard error.
_NOTICEABLE_DOF = 100  # With more, Student's interval is within about 1% of the normal one.
_NEEDS_EXPONENT = 9999.5  # From here on a number rounds to five digits, which a format of four writes as 1e+04.


def facts(fit: AnyFit, safe: bool = True) -> list[str]:
    """The design, a line for each way in which the study departs from the basic one, and the covariates.

    ``safe`` gives the form for a report, which withholds the labels and sizes of small groups.
    """
    sample = fit.sample
    phase_sizes, *design_facts = sample.drawn_design.facts()
    return [
        phase_sizes,
        *measurement_facts(sample),
        *design_facts,
        *_subset_facts(sample, safe),
        *follow_up_facts(sample, safe),
        *treatment_facts(sample, safe),
        *_auxiliary_facts(sample),
        *bounds.facts(sample, fit.enrichment, safe),
        *_covariate_facts(sample),
        *([] if isinstance(fit, Fit) else model_facts(fit, safe)),
        *method_facts(fit),
    ]


def _subset_facts(sample: TwoPhaseSample, safe: bool) -> list[str]:
    """A line if the results are for a subset of the cohort."""
    if sample.subset_name is None:
        return []
    if sample.whole is None:
        return [f"These counts and the results are for the subset given by {sample.subset_name!r}"]
    n_measured = safe_count(sample.m) if safe else f"{sample.m:,}"
    line = (
        f"The results are for the subset given by {sample.subset_name!r}. It is read on the sampled rows, "
        f"and has {n_measured} of them"
    )
    if sample.whole.phase1 is not None:
        line += "; their weights are raked to the phase-1 columns"
    return [line]


def _auxiliary_facts(sample: TwoPhaseSample) -> list[str]:
    if not sample.auxiliary_names:
        return []
    line = f"Auxiliary columns: {listing(sample.auxiliary_names)}"
    if sample.design.is_census:
        line += " (not needed, since everyone is measured)"
    return [line]


def _covariate_facts(sample: TwoPhaseSample) -> list[str]:
    phase2_names = [name for name in sample.covariates.names if name not in sample.phase1_names]
    return [
        f"Phase-1 covariates: {listing(sample.phase1_names) or 'none'}",
        f"Phase-2 covariates: {listing(phase2_names) or 'none'}",
    ]


def method_facts(fit: AnyFit) -> list[str]:
    """Any first stage, what the models left out, and what has noticeably widened the usual estimands' intervals."""
    if not isinstance(fit, Fit):
        return _interval_facts(fit.coefficients)
    usual_estimands = list(fit.standard_errors())
    lines = [fit.resampling] if fit.resampling else []
    return strength_facts(fit) + lines + _interval_facts(fit.quiet_effects(usual_estimands))


def _interval_facts(estimates: Estimates) -> list[str]:
    """A line for a large allowance for bias, and one for few degrees of freedom."""
    lines = []
    widening = np.median(estimates.stretch, axis=0).max() - 1
    if widening > _NOTICEABLE_WIDENING:
        lines.append(
            f"An allowance for bias adds up to {widening:.0%} to a standard error (diagnostics.standard_errors)"
        )
    fewest_dof = np.min(estimates.support_dof)
    design_dof = np.min(estimates.dof)
    if fewest_dof < min(design_dof, _NOTICEABLE_DOF):
        lines.append(
            f"Some intervals rest on few units or events, and use t with as few as {fewest_dof:.0f} degrees of freedom"
        )
    return lines


def amount(value: float, pattern: str) -> str:
    """The value in a ``pattern`` of four significant digits, or as a whole number if it is too large for that."""
    return f"{value:,.0f}" if abs(value) >= _NEEDS_EXPONENT else pattern.format(value)


def _number(value: float) -> str:
    return amount(value, "{:.4g}")


def _changed_settings_note(changed: Sequence[str]) -> str:
    return f"{listing(changed)} changed after this fit, which used the earlier settings. Call fit again."


def notes_as_text(warnings: Sequence[TwoPhaseWarning], changed: Sequence[str] = ()) -> str:
    """What goes under a table of estimates: the warnings, and the settings that have ``changed`` since the fit."""
    notes = ""
    if warnings:
        items = [f"- {type(warning).__name__}: {warning}" for warning in warnings]
        notes += "\n\nWarnings:\n" + "\n".join(items)
    if changed:
        notes += f"\n\n{_changed_settings_note(changed)}"
    return notes


def notes_as_html(warnings: Sequence[TwoPhaseWarning], changed: Sequence[str] = ()) -> str:
    notes = ""
    if warnings:
        items = [f"<li><strong>{type(warning).__name__}</strong>: {escape(str(warning))}</li>" for warning in warnings]
        notes += f"<p>Warnings:</p><ul>{''.join(items)}</ul>"
    if changed:
        notes += f"<p>{escape(_changed_settings_note(changed))}</p>"
    return notes


def with_warnings(model: Recorded, results: Callable[[], Result]) -> tuple[Result, tuple[TwoPhaseWarning, ...]]:
    """Compute ``results`` for display without raising their warnings. Those are returned, after the fit's own."""
    with silenced() as held:
        computed = results()
        return computed, distinct(model.warnings, held)


def as_text(model: Recorded, summary: Callable[[], pd.DataFrame]) -> str:
    """The printout of a fitted estimator: its title, the facts of the study, the ``summary`` table and the notes."""
    table, warnings = with_warnings(model, summary)
    study_facts = facts(any_fit_of(model), safe=False)
    lines = [model._provenance.title, *study_facts, "", table.to_string(float_format=_number)]
    return "\n".join(lines) + notes_as_text(warnings, model._changed())


def as_html(model: Recorded, summary: Callable[[], pd.DataFrame]) -> str:
    """The same as `as_text`, for a notebook."""
    table, warnings = with_warnings(model, summary)
    lines = "<br>".join(escape(line) for line in facts(any_fit_of(model), safe=False))
    return (
        f"<div><p><strong>{escape(model._provenance.title)}</strong><br>{lines}</p>"
        f"{table.to_html(float_format=_number)}{notes_as_html(warnings, model._changed())}</div>"
    )
