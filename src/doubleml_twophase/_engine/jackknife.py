"""The jackknife's replicates: the same fit without one group of units at a time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._checks.consistency import check_arms
from .._common import Array, Stream, generator
from .._models.working_models import WorkingModels
from .._parallel import Execution, run_jobs
from .._scores.jackknife import Jackknife
from .._scores.score import Score
from .._warnings import silenced
from .enriching import Enricher
from .nuisances import Models, Nuisances


def with_replicates(
    jackknife: Jackknife,
    whole: Nuisances,
    score: Score,
    plan: Callable[[Enricher, Models, Array | None], Nuisances],
    solve: Callable[[Nuisances], list[Score]],
    execution: Execution,
) -> Jackknife:
    """``whole`` and ``score`` are the whole sample's. ``plan`` comes before the fits, and ``solve`` after.

    A replicate refits the nuisances, but no model of the sampling probabilities.
    """
    sample = whole.sample
    assert isinstance(whole.models, WorkingModels)
    start = {name: fitted.models[0] for name, fitted in whole.fitted[0].items() if fitted.models}
    models = replace(whole.models, start=start)
    drawn = sample.design.replicates(jackknife.groups, generator(whole.enricher.seed, Stream.JACKKNIFE))
    with silenced():
        planned = []
        for is_kept, design in zip(drawn.kept, drawn.designs, strict=True):
            smaller = sample.subset(is_kept, design)
            check_arms(smaller.a, sample.arm_names, "A jackknife replicate")
            enricher = whole.enricher.replicate(score.enrichment, np.flatnonzero(is_kept), smaller)
            smaller_models = models.take(np.flatnonzero(is_kept[sample.rows]))
            # Periods that moved from one replicate to the next would add noise, which the jackknife multiplies.
            planned.append(plan(enricher, smaller_models, whole.outcome.edges))
        fits = run_jobs([nuisances.job for nuisances in planned], execution, "Jackknife")
        scores = [solve(replace(nuisances, fitted=fitted))[0] for nuisances, fitted in zip(planned, fits, strict=True)]
    return replace(jackknife, replicates=scores, dof=min(drawn.dof, sample.design.dof))
