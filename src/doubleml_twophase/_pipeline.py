"""The steps of every fit, be it of an effect or of a regression table.

Each solves E[U(theta, nuisances)] = 0. An effect has U = N - theta D and some named nuisances. A table has its model's
score and none. `_engine` supplies the steps of an effect, and `_regression` those of a table.
"""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from ._sample.sample import TwoPhaseSample
from ._scores.enrichment import Enrichable, Enrichment, enrich
from ._scores.final_weights import Weighting, with_final_weights
from ._warnings import silenced

Nuisances = TypeVar("Nuisances")
Solution = TypeVar("Solution")
Result = TypeVar("Result")
Solved_co = TypeVar("Solved_co", covariant=True)


class Equation(Enrichable, Protocol[Solved_co]):
    """The sampled units' full-data terms U, under one set of the nuisances' predictions."""

    def solve(self, enrichment: Enrichment) -> Solved_co:
        """The root of the enriched terms' mean with its influence function, or an object that gives both on demand."""


class Steps(Protocol[Nuisances, Solution, Result]):
    """What an analysis does at each step. Whatever cannot be fitted was refused when this object was made."""

    @property
    def sample(self) -> TwoPhaseSample:
        """Checked, and with the design's weights."""

    @property
    def weighting(self) -> Weighting: ...

    def fit_nuisances(self, sample: TwoPhaseSample) -> Nuisances: ...

    def equations(self, sample: TwoPhaseSample, nuisances: Nuisances) -> Sequence[Equation[Solution]]:
        """One for each repetition of the cross-fitting."""

    def infer(self, nuisances: Nuisances, solutions: list[Solution]) -> Result:
        """The fit. It makes its standard errors and intervals by `_scores.infer.infer`."""

    def review(self, fit: Result, nuisances: Nuisances) -> None:
        """Warn of whatever gives reason to doubt the results."""


def run(steps: Steps[Nuisances, Solution, Result]) -> Result:
    """Sample, weights, nuisances, full-data terms, enrichment, solution, inference."""
    sample = with_final_weights(steps.sample, steps.weighting)
    nuisances = steps.fit_nuisances(sample)
    equations = steps.equations(sample, nuisances)
    solutions = enrich_and_solve(equations, steps.weighting)
    fit = steps.infer(nuisances, solutions)
    steps.review(fit, nuisances)
    return fit


def enrich_and_solve(equations: Sequence[Equation[Solution]], weighting: Weighting) -> list[Solution]:
    def solved(equation: Equation[Solution]) -> Solution:
        enrichment = enrich(equation, weighting.learns(equation.sample.design), weighting.uses_strata)
        return equation.solve(enrichment)

    solutions = [solved(equations[0])]
    with silenced():  # The other repetitions would repeat the first one's warnings, with other figures.
        solutions += [solved(equation) for equation in equations[1:]]
    return solutions
