"""Where a column's effect jumps, if it does: the search behind the built-in model's steps."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from .._common import TINY, Array
from .factors import JUMP, Factor, Shape

CUT_QUANTILES = np.arange(2, 99) / 100  # Where a step may stand.
LEAST_STEP_GAIN = 2 * np.log(100)  # The best of 100 useless places gains about this much chi-square.


def step_gains(bins: Array, line: Array, score: Array, curvature: Array) -> Array:
    """The score test's chi-square for a step above each bin but the last, less that for the line, as (n_bins - 1,).

    Both are net of an intercept. With S and C the sums of the centred scores and of the curvatures below a cut, a
    step has S^2 / (C (1 - C / total curvature)). The arguments are (n_rows,).
    """
    total = curvature.sum()
    score = score - curvature * score.sum() / total
    line = line - curvature @ line / total
    score_below = np.cumsum(np.bincount(bins, score))[:-1]
    curvature_below = np.cumsum(np.bincount(bins, curvature))[:-1]
    step_information = curvature_below * (1 - curvature_below / total)
    step_chi_square = score_below**2 / np.maximum(step_information, TINY)
    line_chi_square = (score @ line) ** 2 / (curvature @ line**2)
    return np.asarray(step_chi_square - line_chi_square)


def best_step(x: Array, line: Factor, scores: Array, curvatures: Array) -> Factor | None:
    """A step in the line's column, averaged over its likely places; or None unless it clearly beats the line.

    A place's chance is in proportion to exp(gain / 2), with the `step_gains` summed over the responses.
    ``x`` is (n_columns, n_rows). ``scores`` and ``curvatures`` (n_responses, n_rows) are of models without the column.
    """
    values = x[line.column]
    cuts = np.unique(np.quantile(values, CUT_QUANTILES, method="lower"))
    cuts = cuts[cuts < values.max()]
    if len(cuts) < 2:
        return None
    bins = np.searchsorted(cuts, values)
    line_values = line(x)
    gains = [
        step_gains(bins, line_values, score, curvature) for score, curvature in zip(scores, curvatures, strict=True)
    ]
    gain = np.sum(gains, axis=0)
    if not gain.max() > LEAST_STEP_GAIN:
        return None
    # A staircase that rises at each cut by that cut's chance, between the cut itself and the very next number.
    heights = np.append(0, np.cumsum(softmax(gain / 2)))
    knots = np.column_stack([cuts, np.nextafter(cuts, np.inf)]).ravel()
    at_knots = np.column_stack([heights[:-1], heights[1:]]).ravel()
    return replace(line, shape=Shape.STEP, knots=knots, values=at_knots).scaled(x, JUMP)
