"""Plan and draw the phase-2 sample."""
from ._allocation import allocate
from ._probabilities import equal_probabilities, neyman_probabilities
