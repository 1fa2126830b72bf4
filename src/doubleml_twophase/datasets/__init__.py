"""The RHC and Wilms tumour studies, and simulated studies with known effects."""

from ._rhc import load_rhc, rhc_study
from ._simulated import make_dgp1, make_dgp2, make_rough
from ._study import Study
from ._wilms import load_wilms, wilms_study

__all__ = ["Study", "load_rhc", "load_wilms", "make_dgp1", "make_dgp2", "make_rough", "rhc_study", "wilms_study"]
