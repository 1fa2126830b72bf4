"""What a printout says of a regression's model, beyond its formula."""

from .._common import listing
from .._regression.absorbed import Absorbed
from .._regression.first_stage import first_stage_f
from .._regression.fit import TableFit
from .._regression.matched import Matched
from .._warnings import safe_count

_EXTRAS = {
    "offset": "The offset is",
    "entry": "Units are at risk from the time in",
    "baseline_strata": "There is a baseline hazard for each level of",
}


def model_facts(fit: TableFit, safe: bool) -> list[str]:
    """Lines for an offset, late entry, baseline strata, fixed effects and instruments."""
    lines = [f"{_EXTRAS[role]} {listing(names)}" for role, names in fit.terms.extras.items()]
    if fit.terms.intervals is not None:
        lines.append(f"The units are people, and the sampled ones have {len(fit.terms.intervals.exit):,} rows")
    if isinstance(fit.family, Matched):
        lines += _matching_facts(fit.family, safe)
    elif isinstance(fit.family, Absorbed):
        lines += _absorption_facts(fit.family, safe)
    if fit.terms.instruments is not None:
        lines += _instrument_facts(fit, safe)
    return lines


def _matching_facts(family: Matched, safe: bool) -> list[str]:
    counts = family.counts
    (n_sets,) = counts.n_levels
    lines = [f"Conditional logistic regression in {n_sets:,} matched sets of {listing(family.groupings.names)}"]
    if counts.n_uninformative:
        n_units = safe_count(counts.n_uninformative) if safe else f"{counts.n_uninformative:,}"
        lines.append(f"In sets without a case or without a control, which say nothing: {n_units} sampled units")
    return lines


def _absorption_facts(family: Absorbed, safe: bool) -> list[str]:
    def as_text(count: int) -> str:
        return safe_count(count) if safe else f"{count:,}"

    counts = family.counts
    lines = []
    by_grouping = zip(family.groupings.names, counts.n_levels, counts.n_missed, counts.is_nested, strict=True)
    for name, n_levels, n_missed, is_nested in by_grouping:
        line = f"Fixed effects of {name!r}: {n_levels:,} levels"
        if is_nested:
            line += ", nested in the clusters"
        if n_missed:
            line += f"; phase 2 missed {n_missed:,} more"
        lines.append(line)
    if counts.n_singletons:
        lines.append(f"Singletons, which say nothing of the coefficients: {as_text(counts.n_singletons)} sampled units")
    if counts.n_uninformative:
        lines.append(f"In levels without events, which say nothing either: {as_text(counts.n_uninformative)} units")
    return lines


def _instrument_facts(fit: TableFit, safe: bool) -> list[str]:
    """A report names the instruments' terms and not their coefficients, which may be those of a rare level."""
    assert fit.terms.instruments is not None
    term_of = dict(zip(fit.terms.instruments.names, fit.terms.instruments.terms, strict=True))
    instruments = listing(dict.fromkeys(term_of[name] for name in fit.terms.excluded_names))
    lines = [f"Two-stage least squares, with the instruments {instruments}"]
    for name, statistic in first_stage_f(fit).items():
        label = fit.terms.terms[fit.terms.place(name)] if safe else name
        lines.append(f"The first-stage F of {label!r} is {statistic:,.1f}")
    return lines
