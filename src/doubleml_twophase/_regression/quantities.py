"""Functions of a table's coefficients, with what the delta method needs of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common import Array


class Quantities(NamedTuple):
    """A quantity's influence is its gradient times the coefficients' influence, plus its direct influence.

    The latter is that through the units that a margin averages over, a baseline hazard, or a competing event's model.
    """

    values: Array  # (n_quantities,)
    gradients: Array  # (n_quantities, n_terms) in the solver's coefficients, not in the formula's
    names: Sequence[str]
    direct_influence: Array | float = 0.0  # (n_quantities, m)
    are_means: bool = False  # True of margins, whose leverage is capped, but not of their differences.

    def logarithms(self) -> "Quantities":
        """log(value), whose gradient and influence are the quantity's own over its value."""
        divisor = self.values[:, None]
        return Quantities(np.log(self.values), self.gradients / divisor, self.names, self.direct_influence / divisor)

    def differences(self, first: Array, second: Array) -> "Quantities":
        """The margins at the positions ``first``, less those at ``second``. Each has the name of its first."""
        direct_influence = np.asarray(self.direct_influence)
        return Quantities(
            values=self.values[first] - self.values[second],
            gradients=self.gradients[first] - self.gradients[second],
            names=[self.names[j] for j in first],
            direct_influence=direct_influence[first] - direct_influence[second],
        )
