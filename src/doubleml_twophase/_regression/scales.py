"""The scale on which a costly measurement is imputed: the one on which the formula uses it."""

from typing import NamedTuple

import numpy as np

from .._common import Array
from .terms import Terms


class Scale(NamedTuple):
    """The sampled units' ``values`` of a column, and the same on a scale that rises with them. Both are (m,)."""

    values: Array
    scaled: Array

    @classmethod
    def in_formula(cls, terms: Terms, name: str, values: Array) -> "Scale":
        """That of the first term in this column alone that is one number and keeps its order, such as a logarithm.

        A column that stands bare in the formula, or has no such term, keeps its own scale.
        """
        formula = terms.formula
        if name in formula.bare_names:
            return cls(values, values)
        first_of_each = np.unique(values, return_index=True)[1]
        for term, columns in formula.columns_of_terms.items():
            if columns == {name} and formula.terms.count(term) == 1:
                scaled = terms.values[:, formula.terms.index(term)]
                directions = np.unique(np.sign(np.diff(scaled[first_of_each])))
                if len(directions) == 1 and directions[0] != 0:
                    return cls(values, directions[0] * scaled)
        return cls(values, values)

    def unscaled(self, scaled: Array) -> Array:
        """Held within the sampled range, beyond which a spline or a logarithm may not be defined."""
        if self.scaled is self.values:
            return np.asarray(np.clip(scaled, self.values.min(), self.values.max()))
        return np.asarray(np.interp(scaled, np.sort(self.scaled), np.sort(self.values)))
