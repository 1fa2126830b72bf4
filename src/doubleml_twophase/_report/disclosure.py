"""Keeping single units out of a report: what describes fewer than `FEWEST_UNITS` is pooled or withheld."""

import re
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .._columns.labels import place_of, tidy
from .._common import Array, listing
from .._models.linear_algebra import with_intercept
from .._regression.fit import TableFit
from .._results.printing import small_arms
from .._sample.sample import TwoPhaseSample
from .._targets.estimands import STANDARD
from .._targets.slope import SLOPE
from .._warnings import FEWEST_UNITS, WITHHELD, LearnerWarning, TwoPhaseWarning

_MOST_STRATA = 40
_ROUNDING = 1e-9
_ESTIMANDS = tuple(estimand.name for estimand in (*STANDARD, SLOPE))
_OPTIONS = ("auto", "ridge", "firth", "learned", "strata", "indicator", "category", "Intercept")
# In this order: names and wording; quoted text; numbers that are wording, settings or shares; any other number.
_PARTS = re.compile(
    r"The (?:event indicator|sampling probability) '.*?'|\b1 (?:is read as the event|means censored)"
    r"""|(?P<quoted>(?<!\w)(?:'.*?'|".*?")(?![\w\]]))"""
    r"|[Pp]hase[ -][12]\b|\b1/q|\^2|\b(?:horizon|\w+_level|\w+_phase)=[\d.]*\d|[\d.]+%"
    r"|(?P<number>(?<![\w.])-?\d(?:[\d,.]*\d)?(?:e[+-]?\d+)?)"
)


def rare_levels(sample: TwoPhaseSample) -> list[tuple[str, Any]]:
    """Each category, with its column, that few sampled units have."""
    rare = []
    for name, column in sample.covariates.columns.items():
        if column.levels is not None:
            counts = np.bincount(column.values[column.values >= 0], minlength=len(column.levels))
            rare += [(name, column.levels[j]) for j in np.flatnonzero(counts < FEWEST_UNITS)]
    return rare


def shown_coefficients(fit: TableFit) -> Array:
    """Not those of a column that sets few units apart, nor those that move with the outcomes of a small cell alone."""
    values = fit.terms.values[:, fit.terms.places]
    is_common = (values != np.median(values, axis=0)).sum(axis=0) >= FEWEST_UNITS
    is_shown = np.append(np.ones(len(fit.terms.names) - len(is_common), dtype=bool), is_common)
    # A Cox model's baseline hazard stands for the constant.
    x = with_intercept(fit.rows.x) if fit.family.absorbs_constant else fit.rows.x
    projection = np.linalg.pinv(x)
    for cell in _small_cells(fit, leverage=np.einsum("ij,ji->i", x, projection)):
        direction = projection[:, cell].sum(axis=1)
        if np.allclose(x[cell] @ direction, 1):
            # The cell's indicator is a sum of the columns, so the model fits its mean exactly.
            moves = fit.terms.to_coefficients @ direction[-len(is_shown) :]
            is_shown &= np.abs(moves) < _ROUNDING * np.linalg.norm(fit.terms.to_coefficients, axis=1)
    return is_shown


def _small_cells(fit: TableFit, leverage: Array) -> Iterator[Array]:
    """Few units who agree in a term and its lower ones. A fitted cell of k has leverages of 1 / k or more."""
    columns = fit.terms.formula.columns_of_terms
    for own in columns.values():
        values = fit.terms.values[:, [columns[term] <= own for term in fit.terms.formula.terms]]
        for pattern in np.unique(values[leverage > 1 / FEWEST_UNITS], axis=0) if values.size else ():
            if len(cell := np.flatnonzero((values == pattern).all(axis=1))) < FEWEST_UNITS:
                yield cell


def without_small_arms(text: str, sample: TwoPhaseSample) -> str:
    """The text without their labels, wherever one stands as a word."""
    for label in compress(sample.listed_labels, small_arms(sample)):
        # Two arms are called treated and untreated, which 0 and 1 add nothing to.
        if sample.n_arms > 2 or place_of(label, (0, 1)) is None:
            text = re.sub(rf"(?<![\w.-])(?<!\d,){re.escape(str(tidy(label)))}(?![\w%]|[.,]\d)", WITHHELD, text)
    return text


def safe_text(warning: TwoPhaseWarning, sample: TwoPhaseSample) -> str:
    """The warning's own safe form. One that has none keeps its wording and the columns' names, and no other label.

    Nor does it keep its numbers, except for percentages and a learner's figures, which describe the whole sample.
    """
    if warning._safe is not None:
        return warning._safe
    columns = [*sample.covariates.names, *sample.auxiliary_names, sample.outcome_name, sample.treatment_name]
    public = {repr(name) for name in (*columns, *sample.design.strata.levels, *_OPTIONS, *_ESTIMANDS)}
    if sample.follow_up is not None:
        endings = sample.follow_up.endings
        public |= {listing([endings.levels[j]]) for j in np.flatnonzero(np.bincount(endings.codes) >= FEWEST_UNITS)}

    def shown(part: re.Match[str]) -> str:
        if part["number"] and not isinstance(warning, LearnerWarning):
            return WITHHELD
        if not part["quoted"] or part[0] in public:
            return part[0]
        # A model's term, such as site=A or C(site)[T.A], is known by its column.
        inside = [name for name in columns if re.search(rf"(?<!\w){re.escape(name)}[=\[):,]", part[0])]
        return f"{WITHHELD} of {inside[0]!r}" if inside else WITHHELD

    return _PARTS.sub(shown, str(warning))


def shown_strata(sizes: Array, parts: Sequence[Array] = ()) -> Array:
    """Which strata get a row. The rest are never one stratum or a few units, which the total would give away.

    ``parts`` count by stratum the other groups whose totals are on the page.
    """
    order = np.argsort(sizes, kind="stable")
    shown = np.ones(len(sizes), dtype=bool)
    if count := max(int((sizes < FEWEST_UNITS).sum()), len(sizes) - _MOST_STRATA):
        shown[order[: max(count, 2)]] = False
    while short := [own for own in (sizes, *parts) if 0 < own[~shown].sum() < FEWEST_UNITS and own[shown].any()]:
        shown[order[(shown & (short[0] > 0))[order]][0]] = False
    return shown


def _endings_by_stratum(sample: TwoPhaseSample) -> list[Array]:
    if (follow_up := sample.follow_up) is None:
        return []
    design, endings = sample.design, follow_up.endings
    groups = [follow_up.event_seen, follow_up.is_censored, *(endings.codes == j for j in range(len(endings.levels)))]
    order = design.strata.sorted_order()
    return [np.bincount(design.stratum, own, design.strata.count)[order] for own in groups]


def pooled_strata(table: pd.DataFrame, sample: TwoPhaseSample) -> pd.DataFrame:
    """The stratum table with one row for all small strata, and for the smallest of very many."""
    names = [str(name) for name in table.index.names]
    shown = shown_strata(table["n"].to_numpy(), _endings_by_stratum(sample))
    keys = [key if table.index.nlevels > 1 else (key,) for key in table.index[shown]]
    labels = [", ".join(f"{name} = {_label(value)}" for name, value in zip(names, key, strict=True)) for key in keys]
    kept, rest = table[shown].set_axis(labels), table[~shown]
    if len(rest):
        pooled = rest.sum().to_frame(f"{len(rest):,} smaller strata").T.assign(q=np.nan)
        if "invited" in pooled:
            pooled["response_rate"] = pooled["m"] / pooled["invited"]
        kept = pd.concat([kept, pooled]) if len(kept) else pooled
    return kept


def _label(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) and not value.is_integer() else str(value)
