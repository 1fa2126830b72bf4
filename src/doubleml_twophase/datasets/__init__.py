"""The RHC study, and simulated studies with known effects."""

from ._rhc import load_rhc, rhc_study
from ._simulated import make_dgp1, make_dgp2, make_rough
from ._study import Study

__all__ = ["Study", "load_rhc", "make_dgp1", "make_dgp2", "make_rough", "rhc_study"]
