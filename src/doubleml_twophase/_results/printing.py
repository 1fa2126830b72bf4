"""A fit as text and as HTML."""

from collections.abc import Callable, Sequence
from html import escape

import numpy as np
import pandas as pd

from .._columns.labels import place_of, tidy
from .._common import Array, listing
from .._sample.sample import TwoPhaseSample
from .._scores import bounds
from .._scores.fit import Fit
from .._warnings import FEWEST_UNITS, WITHHELD, Result, TwoPhaseWarning, distinct, safe_count, silenced
from .fitted import AnyFit, Recorded, any_fit_of

_NOTICEABLE_WIDENING = 0.1
_NOTICEABLE_DOF = 100  # With more, Student's interval is within about 1% of the normal one.


def small_arms(sample: TwoPhaseSample) -> Array:
    """For each listed arm, whether it has too few sampled units for a report."""
    return np.asarray(np.bincount(sample.arm)[list(sample.arm_order)] < FEWEST_UNITS)


def facts(fit: AnyFit, safe: bool = True) -> list[str]:
    """The design, a line for each way in which the study departs from the basic one, and the covariates."""
    sample, lines = fit.sample, fit.sample.drawn_design.facts()
    if sample.subset_name is not None:
        lines.append(_of_subset(sample, safe))
    if sample.has_costly_treatment:
        lines.insert(1, "The treatment is measured in phase 2")
    if sample.follow_up is not None:
        lines += sample.follow_up.facts(safe)
    if sample.has_treatment:
        lines += _of_treatment(sample, safe)
    if sample.auxiliary_names:
        idle = " (not needed, since everyone is measured)" if sample.design.is_census else ""
        lines.append(f"Auxiliary columns: {listing(sample.auxiliary_names)}{idle}")
    costly = [name for name in sample.covariates.names if name not in sample.phase1_names]
    return [
        *lines,
        *bounds.facts(sample, fit.enrichment, safe),
        f"Phase-1 covariates: {listing(sample.phase1_names) or 'none'}",
        f"Phase-2 covariates: {listing(costly) or 'none'}",
        *method_facts(fit),
    ]


def _of_subset(sample: TwoPhaseSample, safe: bool) -> str:
    measured = safe_count(sample.m) if safe else f"{sample.m:,}"
    if sample.whole is None:
        return f"These counts and the results are for the subset given by {sample.subset_name!r}"
    raked = "" if sample.whole.phase1 is None else "; their weights are raked to the phase-1 columns"
    return (
        f"The results are for the subset given by {sample.subset_name!r}. It is read on the sampled rows, "
        f"and has {measured} of them{raked}"
    )


def method_facts(fit: AnyFit) -> list[str]:
    """What the models left out, and what has noticeably widened the intervals of the usual estimands."""
    if isinstance(fit, Fit):
        estimates = fit.quiet_effects(list(fit.standard_errors()))
        lines = [fit.resampling] if fit.resampling else []
    else:
        estimates, lines = fit.coefficients, []
    added = np.median(estimates.stretch, axis=0).max() - 1
    if added > _NOTICEABLE_WIDENING:
        lines.append(f"An allowance for bias adds up to {added:.0%} to a standard error (diagnostics.standard_errors)")
    if (fewest := np.min(estimates.support_dof)) < min(np.min(estimates.dof), _NOTICEABLE_DOF):
        lines.append(
            f"Some intervals rest on few units or events, and use t with as few as {fewest:.0f} degrees of freedom"
        )
    return lines


def _of_treatment(sample: TwoPhaseSample, safe: bool) -> list[str]:
    lines = []
    if sample.is_continuous:
        lines.append(f"The slope is the effect of one more unit of {sample.treatment_name!r}")
    pairs = zip(sample.listed_labels, small_arms(sample), strict=True)
    labels = [WITHHELD if safe and is_small else listing([tidy(label)]) for label, is_small in pairs]
    if sample.n_arms > 2:
        lines.append(f"Arms: {', '.join(labels)}")
    elif sample.n_arms == 2 and [place_of(arm, sample.arm_labels) for arm in (0, 1)] != [0, 1]:
        lines.append(f"The treated have {sample.treatment_name} = {labels[1]}, and the untreated {labels[0]}")
    if sample.propensity is not None:
        lines.append("The chances of treatment are known")
    elif not sample.covariates.names:
        lines.append("There are no covariates, so nothing is adjusted for")
    return lines


def _number(value: float) -> str:
    return amount(value, "{:.4g}")


def _stale(changed: Sequence[str]) -> str:
    return f"{listing(changed)} changed after this fit, which used the earlier settings. Call fit again."


def notes_as_text(warnings: Sequence[TwoPhaseWarning], changed: Sequence[str] = ()) -> str:
    """What goes under a table of estimates."""
    items = [f"- {type(one).__name__}: {one}" for one in warnings]
    return ("\n\nWarnings:\n" + "\n".join(items) if items else "") + (f"\n\n{_stale(changed)}" if changed else "")


def notes_as_html(warnings: Sequence[TwoPhaseWarning], changed: Sequence[str] = ()) -> str:
    items = "".join(f"<li><strong>{type(one).__name__}</strong>: {escape(str(one))}</li>" for one in warnings)
    return (f"<p>Warnings:</p><ul>{items}</ul>" if items else "") + (
        f"<p>{escape(_stale(changed))}</p>" if changed else ""
    )


def with_warnings(model: Recorded, results: Callable[[], Result]) -> tuple[Result, tuple[TwoPhaseWarning, ...]]:
    """Some results for display; and the fit's warnings, with those about the results, which are not raised."""
    with silenced() as held:
        return results(), distinct(model.warnings, held)


def as_text(model: Recorded, summary: Callable[[], pd.DataFrame]) -> str:
    table, warnings = with_warnings(model, summary)
    lines = [model._provenance.title, *facts(any_fit_of(model), safe=False), "", table.to_string(float_format=_number)]
    return "\n".join(lines) + notes_as_text(warnings, model._changed())


def as_html(model: Recorded, summary: Callable[[], pd.DataFrame]) -> str:
    table, warnings = with_warnings(model, summary)
    lines = "<br>".join(escape(line) for line in facts(any_fit_of(model), safe=False))
    return (
        f"<div><p><strong>{escape(model._provenance.title)}</strong><br>{lines}</p>"
        f"{table.to_html(float_format=_number)}{notes_as_html(warnings, model._changed())}</div>"
    )


def amount(value: float, pattern: str) -> str:
    """By the ``pattern`` of four digits, but in whole numbers where that would need an exponent."""
    return f"{value:,.0f}" if abs(value) >= 9999.5 else pattern.format(value)
