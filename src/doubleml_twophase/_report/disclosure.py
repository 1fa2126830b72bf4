"""Keeping single units out of a report: what describes fewer than `FEWEST_UNITS` is pooled or withheld.

The rules for small arms are in `arms.py`, and those for few events in `censoring.py`.
"""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array
from .._models.linear_algebra import with_intercept
from .._regression.fit import TableFit
from .._regression.terms import Terms
from .._sample.sample import TwoPhaseSample
from .._targets.estimands import STANDARD
from .._targets.instrumented import LATE
from .._targets.slope import SLOPE
from .._warnings import FEWEST_UNITS, WITHHELD, LearnerWarning, TwoPhaseWarning
from . import censoring, formats

_MOST_STRATA = 40  # The table has a row for at most so many strata, the largest, which keeps it short.
_FEWEST_POOLED_STRATA = 2  # A pooled row of one stratum would be that stratum's row.
_N_BINS = 20  # Of a histogram. With more, more of its bars would hold too few units to be shown.
_ROUNDING = 1e-9  # A coefficient that moves by less than this share of its scale has moved by rounding error alone.

# Names that warnings quote, and that come from the package and not from the data.
_ESTIMANDS = tuple(estimand.name for estimand in (*STANDARD, SLOPE, LATE))
_OPTIONS = ("auto", "ridge", "firth", "learned", "strata", "indicator", "category", "Intercept")

# The parts of a warning, in the order in which they are tried. Only the two named groups are ever withheld.
_FIXED_WORDING = r"The (?:event indicator|sampling probability) '.*?'|\b1 (?:is read as the event|means censored)"
_QUOTED_TEXT = r"""(?P<quoted>(?<!\w)(?:'.*?'|".*?")(?!\w|\]['"]))"""
_NUMBER_IN_WORDING = r"[Pp]hase[ -][12]\b|\b1/q|\^2"
_SETTING = r"\b(?:horizon|\w+_level|\w+_phase)=[\d.]*\d"
_PERCENTAGE = r"[\d.]+%"
_OTHER_NUMBER = r"(?P<number>(?<![\w.])-?\d(?:[\d,.]*\d)?(?:e[+-]?\d+)?)"
_WARNING_PART = re.compile(
    "|".join([_FIXED_WORDING, _QUOTED_TEXT, _NUMBER_IN_WORDING, _SETTING, _PERCENTAGE, _OTHER_NUMBER])
)


def rare_levels(sample: TwoPhaseSample) -> list[tuple[str, Any]]:
    """Each category that few sampled units have, as the name of its column and its level."""
    rare = []
    for name, column in sample.covariates.columns.items():
        if column.levels is not None:
            observed_codes = column.values[column.values >= 0]
            counts = np.bincount(observed_codes, minlength=len(column.levels))
            rare += [(name, column.levels[code]) for code in np.flatnonzero(counts < FEWEST_UNITS)]
    return rare


def histogram_shares(values: Array, weight: Array, low: float, high: float) -> Array:
    """The share of all the weight in each of `_N_BINS` equal bins from ``low`` to ``high``, or 0 if it has few units.

    ``values`` and ``weight`` are (n_units,).
    """
    counts, _ = np.histogram(values, _N_BINS, (low, high))
    totals, _ = np.histogram(values, _N_BINS, (low, high), weights=weight)
    return np.where(counts >= FEWEST_UNITS, totals / weight.sum(), 0)


def hidden_bars_note(shares: dict[str, Array]) -> str:
    """The sentences that say how much of the weight each histogram leaves out, from its `histogram_shares`."""
    hidden = ", ".join(f"{formats.percent(1 - bars.sum())} ({name})" for name, bars in shares.items())
    return f"Bars are weighted to the cohort. Those of fewer than {FEWEST_UNITS} sampled units are left out: {hidden}."


def shown_coefficients(fit: TableFit) -> Array:
    """Whether each coefficient of a regression may be shown, (n_coefficients,)."""
    return np.asarray(~_sets_few_units_apart(fit.terms) & ~_moves_with_small_cell(fit))


def _sets_few_units_apart(terms: Terms) -> Array:
    """For each coefficient, whether its column differs from its median on few sampled units."""
    values = terms.values[:, terms.places]
    n_apart = (values != np.median(values, axis=0)).sum(axis=0)
    # An intercept comes first, and has no column among the values.
    n_intercepts = len(terms.names) - len(n_apart)
    return np.append(np.zeros(n_intercepts, dtype=bool), n_apart < FEWEST_UNITS)


def _moves_with_small_cell(fit: TableFit) -> Array:
    """For each coefficient, whether it moves with the mean outcome of a small cell that the model fits exactly.

    With the model matrix X, (m, n_columns), and the cell's indicator c, (m,), the direction d = X^+ c regresses c on X.
    If X d = 1 in the cell, then c is a combination of the columns, and the cell's outcomes move the solution along d.
    """
    # A Cox model's baseline hazard stands for the constant.
    x = with_intercept(fit.rows.x) if fit.family.absorbs_constant else fit.rows.x
    pseudo_inverse = np.linalg.pinv(x)
    leverage = np.einsum("ij,ji->i", x, pseudo_inverse)
    to_coefficients = fit.terms.to_coefficients
    n_coefficients = len(fit.terms.names)
    tolerance = _ROUNDING * np.linalg.norm(to_coefficients, axis=1)
    stays = np.ones(n_coefficients, dtype=bool)
    for cell in _small_cells(fit.terms, leverage):
        direction = pseudo_inverse[:, cell].sum(axis=1)
        if np.allclose(x[cell] @ direction, 1):
            # The constant that was put first for a Cox model has no coefficient.
            movement = to_coefficients @ direction[-n_coefficients:]
            stays &= np.abs(movement) < tolerance
    return ~stays


def _small_cells(terms: Terms, leverage: Array) -> Iterator[Array]:
    """The rows of each group of few units who have the same values of a term and of its lower-order terms.

    If the model fits a cell of k units exactly, each has a ``leverage`` (m,) of 1 / k or more. So only the cells of
    units with a high leverage need to be looked at.
    """
    has_high_leverage = leverage > 1 / FEWEST_UNITS
    covariates_of = terms.formula.columns_of_terms
    for covariates in covariates_of.values():
        reads_only_these = [covariates_of[term].issubset(covariates) for term in terms.formula.terms]
        values = terms.values[:, reads_only_these]
        if not values.size:
            continue
        for pattern in np.unique(values[has_high_leverage], axis=0):
            cell = np.flatnonzero((values == pattern).all(axis=1))
            if len(cell) < FEWEST_UNITS:
                yield cell


def safe_text(warning: TwoPhaseWarning, sample: TwoPhaseSample) -> str:
    """The warning's own safe form. One that has none keeps its wording and the columns' names, and no other label.

    Nor does it keep its numbers, except for percentages and a learner's figures, which describe the whole sample.
    """
    if warning._safe is not None:
        return warning._safe
    treatments = [sample.treatment_name, sample.without_instrument.treatment_name]
    columns = [*sample.covariates.names, *sample.auxiliary_names, sample.outcome_name, *treatments]
    public_names = [*columns, *sample.design.strata.levels, *_OPTIONS, *_ESTIMANDS]
    public_quotes = {repr(name) for name in public_names} | censoring.common_endings(sample)
    keeps_numbers = isinstance(warning, LearnerWarning)
    safe_part = partial(_safe_part, columns=columns, public_quotes=public_quotes, keeps_numbers=keeps_numbers)
    return _WARNING_PART.sub(safe_part, str(warning))


def _safe_part(part: re.Match[str], columns: list[str], public_quotes: set[str], keeps_numbers: bool) -> str:
    """What a report shows for one match of `_WARNING_PART`."""
    text = part.group()
    if part["number"] and not keeps_numbers:
        return WITHHELD
    if not part["quoted"] or text in public_quotes:
        return text
    # A model's term, such as site=A or C(site)[T.A], is known by its column.
    for name in columns:
        if re.search(rf"(?<!\w){re.escape(name)}[=\[):,]", text):
            return f"{WITHHELD} of {name!r}"
    return WITHHELD


def shown_strata(sizes: Array, parts: Sequence[Array] = ()) -> Array:
    """Which strata get a row. The rest are never one stratum or a few units, which the total would give away.

    ``parts`` count by stratum the other groups whose totals are on the page. Every array is (n_strata,).
    """
    smallest_first = np.argsort(sizes, kind="stable")
    is_shown = np.ones(len(sizes), dtype=bool)
    n_small = int((sizes < FEWEST_UNITS).sum())
    n_pooled = max(n_small, len(sizes) - _MOST_STRATA)
    if n_pooled > 0:
        is_shown[smallest_first[: max(n_pooled, _FEWEST_POOLED_STRATA)]] = False
    while revealed := _revealed_groups([sizes, *parts], is_shown):
        # Pool the smallest stratum that adds units of the first such group.
        adds_units = is_shown & (revealed[0] > 0)
        candidates = smallest_first[adds_units[smallest_first]]
        is_shown[candidates[0]] = False
    return is_shown


def _revealed_groups(groups: list[Array], is_shown: Array) -> list[Array]:
    """The groups, as counts by stratum, that have a few units in the pooled strata and more in the shown ones."""
    revealed = []
    for counts in groups:
        n_pooled_units = counts[~is_shown].sum()
        if 0 < n_pooled_units < FEWEST_UNITS and counts[is_shown].any():
            revealed.append(counts)
    return revealed


def pooled_strata(table: pd.DataFrame, sample: TwoPhaseSample) -> pd.DataFrame:
    """The stratum table with one row for all small strata, and for the smallest of very many."""
    is_shown = shown_strata(table["n"].to_numpy(), censoring.endings_by_stratum(sample))
    shown = table[is_shown].set_axis(_stratum_labels(table.index[is_shown]))
    if is_shown.all():
        return shown
    pooled = _pooled_row(table[~is_shown])
    return pd.concat([shown, pooled]) if len(shown) else pooled


def _pooled_row(strata: pd.DataFrame) -> pd.DataFrame:
    """One row with the sums of these strata and their joint response rate. Its mean probability is left blank."""
    row = strata.sum().to_frame(f"{len(strata):,} smaller strata").T
    row["q"] = np.nan
    if "invited" in row:
        row["response_rate"] = row["m"] / row["invited"]
    return row


def _stratum_labels(index: pd.Index) -> list[str]:
    """For each stratum, a label such as "drug = 1, died = 0"."""
    labels = []
    for key in index:
        values = key if index.nlevels > 1 else (key,)
        pairs = [f"{name!s} = {_value_label(value)}" for name, value in zip(index.names, values, strict=True)]
        labels.append(", ".join(pairs))
    return labels


def _value_label(value: Any) -> str:
    """A stratum's value as text. A fraction is cut to six significant digits."""
    if isinstance(value, float) and not value.is_integer():
        return f"{value:.6g}"
    return str(value)
