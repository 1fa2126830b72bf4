"""Whether fixed effects and instruments leave each coefficient something to be estimated from."""

import numpy as np

from .._common import Array, listing
from .._models.linear_algebra import information
from .absorbed import Absorbed
from .basis import LEFT_OVER
from .demeaning import indicators, level_effects
from .matched import Matched
from .parts import IF_INSTRUMENTS_WERE_MEANT
from .solver import Family, Rows
from .terms import Terms
from .two_stage import first_stage_coefficients


def refuse_unidentified(terms: Terms, family: Family, rows: Rows, weight: Array) -> None:
    """``rows`` and their design ``weight`` (m,) are the sampled units'."""
    share = weight / weight.sum()
    x = rows.x
    z = rows.instruments
    if isinstance(family, Absorbed):
        share = family.informative_weight(rows, share)
        x = _within_levels(x, terms, family, rows, share)
        if terms.instruments is not None and z is not None:
            z = _within_levels(z, terms.instruments, family, rows, share)
    if terms.instruments is None or z is None:
        return

    exogenous_terms = set(terms.instruments.terms)
    recoded = [name for name in terms.endogenous_names if terms.terms[terms.place(name)] in exogenous_terms]
    if recoded:
        raise ValueError(
            f"The levels in {listing(recoded)} are coded differently in the two stages. Keep the intercept, and the "
            "main effect of each term that is in a product."
        )
    n_endogenous = len(terms.endogenous_names)
    n_excluded = len(terms.excluded_names)
    if n_excluded < n_endogenous:
        raise ValueError(
            f"There are {n_endogenous} endogenous terms ({listing(terms.endogenous_names)}) and {n_excluded} "
            "instruments that are no terms of the regression. Each needs one: add instruments, or take them off the "
            "terms outside the brackets."
        )
    if _without_variance(z @ first_stage_coefficients(z, x, share), terms, share):
        raise ValueError(
            f"Given the other terms, the instruments do not move {listing(terms.endogenous_names)}, or not each in a "
            "way of its own. Use other instruments."
        )


def _within_levels(values: Array, terms: Terms, family: Absorbed, rows: Rows, share: Array) -> Array:
    """The columns (m, n_terms) of ``terms``, centred within levels. One of which nothing is left is refused."""
    dummies = indicators(rows.levels, family.groupings.n_levels)
    centred = values - dummies @ level_effects(dummies, share, values)
    names = _without_variance(centred, terms, share)
    if names and isinstance(family, Matched):
        raise ValueError(
            f"{listing(names)} follows from the sets of {listing(family.groupings.names)}, as a matching variable "
            "does, so it has no coefficient. Leave it out. For its product with x, write x + x:v in place of x*v."
        )
    if names:
        raise ValueError(
            f"Among the sampled units, {listing(names)} follows from the fixed effects of "
            f"{listing(family.groupings.names)}, so its coefficient cannot be estimated. Leave it out or, to study "
            f"it, absorb broader levels and pass these as clusters. {IF_INSTRUMENTS_WERE_MEANT}"
        )
    return np.asarray(centred)


def _without_variance(values: Array, terms: Terms, share: Array) -> list[str]:
    """The names of the coefficients in any direction along which ``values`` (m, n_terms) have no variance."""
    variances, directions = np.linalg.eigh(information(values, share))
    return terms.moved_by(directions[:, variances < LEFT_OVER**2])
