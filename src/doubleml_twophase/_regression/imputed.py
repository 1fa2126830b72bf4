"""Each phase-1 unit's estimating function, averaged over what its costly variables may be."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._columns.covariates import Covariates, with_number
from .._common import Array
from .._models.builtin import fit_one, fit_together
from .._models.phase1 import design_covariates, left_out_together
from .._sample.regression import Regression
from .._sample.sample import TwoPhaseSample
from .solver import Rows, State
from .terms import Terms

_MOST_LEVELS = 20
# Gauss and Hermite's three points, in standard deviations. The outer two have a sixth each.
_NODE = np.sqrt(3)


def expected_scores(sample: TwoPhaseSample, terms: Terms, state: State, seen: Rows) -> Array:
    """Rows x terms. The models leave each sampled unit or cluster out, so that its own phase 2 has no say."""
    phase1, known, groups = sample.phase1, design_covariates(sample), left_out_together(sample)
    assert phase1 is not None
    weights, outcome = sample.design.survey_weight(sample.rows), phase1.outcome
    central, alternatives = _imputed(sample, terms, known, groups, weights)

    def averaged(function: Callable[[Rows], Array]) -> Array:
        """One costly variable is moved at a time, which is exact for one and leaves out only how several interact."""
        y, follow_up = np.zeros(sample.n) if outcome is None else outcome, phase1.follow_up
        total = (at_centre := function(terms.rows(central, y, follow_up))).copy()
        for name, values, chance in alternatives:
            total += chance[:, None] * (
                function(terms.rows(terms.changed(central, name, values), y, follow_up)) - at_centre
            )
        return total

    if outcome is not None:
        return averaged(state.scores)
    # A proxy less the outcome's mean is then within the model's reach.
    found = averaged(lambda rows: np.column_stack([state.expected(rows), rows.x]))
    known = with_number(known, "mean", found[:, 0])
    model = fit_one(known.take(sample.rows), state.residuals(seen), weights, False, groups=groups[sample.rows])
    return np.asarray(found[:, 1:] * model.predict(known, None, groups)[:, None])


def _imputed(
    sample: TwoPhaseSample, terms: Terms, known: Covariates, groups: Array, weights: Array
) -> tuple[Covariates, list[tuple[str, Array | float, Array]]]:
    """Everyone's covariates, the costly ones at a central value; and each other value with its chance."""
    seen, alternatives, regressions = sample.covariates, [], dict(_regressions(sample, terms))
    cheap = ((name, known.columns[name].as_category()) for name in sample.phase1_names)
    central = replace(seen.take(np.zeros(sample.n, dtype=np.intp)), clusters=None)
    for name, column in seen.select(sample.phase1_names).recode(cheap, sample.n).columns.items():
        # A spline or a logarithm may not be defined beyond the sampled values.
        central = terms.changed(central, name, np.clip(column.values, *_range(seen, name)))
    models = (
        fit_together(known.take(sample.rows), list(regressions.values()), weights, groups[sample.rows])
        if regressions
        else []
    )
    for (name, regression), model in zip(regressions.items(), models, strict=True):
        predictions, values = model.predict(known, None, groups), seen.columns[name].values
        if regression.kind == "arms":
            levels, chances = np.unique(values), regression.as_rows(predictions)
            central = terms.changed(central, name, levels[chances.argmax(axis=0)])
            alternatives += [(name, level, chance) for level, chance in zip(levels, chances, strict=True)]
            continue
        step = _NODE * np.sqrt(np.average((values - predictions[sample.rows]) ** 2, weights=sample.weight))
        low, middle, high = np.clip([predictions - step, predictions, predictions + step], *_range(seen, name))
        central = terms.changed(central, name, middle)
        alternatives += [(name, own, np.full(sample.n, 1 / 6)) for own in (low, high)]
    return central, alternatives


def _range(covariates: Covariates, name: str) -> tuple[float, float]:
    return covariates.columns[name].values.min(), covariates.columns[name].values.max()


def _regressions(sample: TwoPhaseSample, terms: Terms) -> Iterator[tuple[str, Regression]]:
    """A category of very many levels is left at one of them."""
    for name, column in sample.covariates.columns.items():
        levels, codes = np.unique(column.values, return_inverse=True)
        if name not in sample.phase1_names and not terms.is_discrete(name):
            yield name, Regression(name, column.values, "continuous")
        elif name not in sample.phase1_names and 1 < len(levels) <= _MOST_LEVELS:
            yield name, Regression(name, codes.astype(float), "arms", n_rows=len(levels))
