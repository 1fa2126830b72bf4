"""Plan and draw the phase-2 sample."""

from ._allocation import allocate
from ._decomposition import enrichment_gain, variance_split
from ._drawing import draw_poisson, draw_stratified
from ._plan import Plan
from ._probabilities import equal_probabilities, ipsw_probabilities, neyman_probabilities, proportional_probabilities
from ._strata import stratum_sizes
from ._units import unit_probabilities

__all__ = [
    "Plan",
    "allocate",
    "draw_poisson",
    "draw_stratified",
    "enrichment_gain",
    "equal_probabilities",
    "ipsw_probabilities",
    "neyman_probabilities",
    "proportional_probabilities",
    "stratum_sizes",
    "unit_probabilities",
    "variance_split",
]
