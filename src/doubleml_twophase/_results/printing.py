"""A fit as text and as HTML."""

from collections.abc import Sequence
from html import escape

import pandas as pd

from .._common import listing
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._warnings import TwoPhaseWarning
from .provenance import Provenance

_SCHEMES = {
    "poisson": "Poisson sampling",
    "srswor": "fixed numbers per stratum",
    "estimated": "estimated probabilities",
}


def _design_facts(sample: TwoPhaseSample) -> list[str]:
    """A line for each way in which the study departs from the basic design."""
    facts = []
    if sample.treated is None:
        facts.append("The treatment is measured in phase 2")
    if (invited := sample.stratum_invited) is not None:
        facts.append(f"{invited.sum():,} were invited, of whom {sample.m / invited.sum():.0%} responded")
    if (survey := sample.survey) is not None:
        parts = [f"{survey.n_clusters:,} clusters"] * survey.is_clustered
        parts += [f"{len(survey.stratum_sizes):,} survey strata"] * (len(survey.stratum_sizes) > 1)
        parts += ["survey weights"] * bool(survey.weight.min() < survey.weight.max())
        facts.append("; ".join([*parts, f"t with {survey.dof:,} degrees of freedom"]).capitalize())
    if (follow_up := sample.follow_up) is not None:
        facts.append(
            f"Effects are differences in the risk by {'day' if follow_up.in_days else 'time'} {follow_up.horizon:g}; "
            f"phase 2 has {follow_up.event_seen.sum():,.0f} events, and {follow_up.is_censored.sum():,} censored before"
        )
    return facts


def facts(fit: Fit) -> list[str]:
    sample = fit.sample
    costly = [name for name in sample.covariates.names if name not in sample.phase1_names]
    return [
        f"{sample.m:,} of {sample.n:,} units in phase 2; {_SCHEMES[sample.scheme]}; {sample.strata.count:,} strata",
        *_design_facts(sample),
        f"Phase-1 covariates: {listing(sample.phase1_names) or 'none'}",
        f"Phase-2 covariates: {listing(costly) or 'none'}",
    ]


def _number(value: float) -> str:
    return f"{value:.4g}"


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


def as_text(provenance: Provenance, fit: Fit, table: pd.DataFrame, changed: Sequence[str]) -> str:
    lines = [provenance.title, *facts(fit), "", table.to_string(float_format=_number)]
    return "\n".join(lines) + notes_as_text(provenance.warnings, changed)


def as_html(provenance: Provenance, fit: Fit, table: pd.DataFrame, changed: Sequence[str]) -> str:
    lines = "<br>".join(escape(line) for line in facts(fit))
    return (
        f"<div><p><strong>{escape(provenance.title)}</strong><br>{lines}</p>{table.to_html(float_format=_number)}"
        f"{notes_as_html(provenance.warnings, changed)}</div>"
    )
