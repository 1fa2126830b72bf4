"""How many units a variance rests on, in effect, and the warning that they are few."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._common import Array, listing
from .._sample.design import Design, Parts
from .._sample.sample import TwoPhaseSample
from .._targets.target import TermFunction, Units
from .._warnings import SamplingWarning, warn

# A count of zero leaves room for three events, at the 95% level.
_UNSEEN_EVENTS = 3
# Fewer are one unit with half of the variance, or at most six events that make up all of it.
_FEWEST = 8


def degrees_of_freedom(sample: TwoPhaseSample, function: TermFunction, units: Units, parts: Parts) -> Array:
    """Satterthwaite's, for the variance of each row of ``parts``, which are those of ``function`` enriched.

    A heavy stratum without events adds nothing to a variance, though one event would add much. So three more events
    are supposed, in the stratum where they would matter most: of a yes/no outcome, or of being in another arm.
    """
    design, units = sample.design, units.take(slice(None))
    others = []
    if may_hide_events(sample):
        others.append(replace(units, y=units.y + 1))
    if sample.treatment is None and not sample.is_continuous:
        others.append(replace(units, a=(units.a + 1) % sample.n_arms))
    unseen, seen = np.zeros(len(parts.terms)), function(units) if others else 0
    for other in others:
        unseen = np.maximum(unseen, unseen_events(design, function(other) - seen))
    if sample.is_continuous:
        # The most extreme exposure pulls the line to itself and hides its residual, so a usual one is supposed.
        jumps = function(replace(units, y=units.y + 1)) - (seen := function(units))
        residuals = np.divide(seen, jumps, out=np.zeros(jumps.shape), where=jumps != 0)
        variance = np.average(residuals**2, axis=1, weights=design.weight * (jumps != 0) + 1e-300)
        unseen += 3 * variance**2 * np.abs(jumps * design.weight).max(axis=1) ** 4
    return parts.dof(unseen)


def may_hide_events(sample: TwoPhaseSample) -> bool:
    """Strata that were built on the outcome leave no room for another value of it."""
    if not sample.binary_outcome or sample.has_costly_outcome:
        return sample.binary_outcome
    means = sample.design.stratum_means(sample.y[None])
    return bool(np.any((means > 1e-9) & (means < 1 - 1e-9)))


def unseen_events(design: Design, jumps: Array) -> Array:
    """The fourth powers that they would add, from what one does to each sampled unit's terms."""
    return np.asarray(_UNSEEN_EVENTS * design.stratum_means((jumps * design.weight) ** 2).max(axis=1) ** 2)


def warn_if_few(names: Sequence[str], dof: Array) -> None:
    if few := [name for name, own in zip(names, dof, strict=True) if own < _FEWEST]:
        warn(
            f"The interval of {listing(few)} rests on a handful of units or events: its variance has only "
            f"{dof.min():.1f} degrees of freedom. It may be much too short. Either a few units or clusters have "
            "extreme values or weights, or a stratum that stands for many shows almost no events. Inspect "
            "diagnostics.influential_units(model), and measure more units where the weights are large.",
            SamplingWarning,
        )
