"""Plan and draw the phase-2 sample."""

from ._allocation import allocate
from ._case_control import draw_case_cohort, draw_nested_case_control, nested_case_control_probabilities
from ._decomposition import enrichment_gain, variance_split
from ._drawing import draw_poisson, draw_stratified
from ._plan import Plan
from ._probabilities import equal_probabilities, ipsw_probabilities, neyman_probabilities, proportional_probabilities
from ._strata import stratum_sizes
from ._units import unit_probabilities

__all__ = [
    "Plan",
    "allocate",
    "draw_case_cohort",
    "draw_nested_case_control",
    "draw_poisson",
    "draw_stratified",
    "enrichment_gain",
    "equal_probabilities",
    "ipsw_probabilities",
    "nested_case_control_probabilities",
    "neyman_probabilities",
    "proportional_probabilities",
    "stratum_sizes",
    "unit_probabilities",
    "variance_split",
]
