"""The scale on which a costly measurement is imputed: the one on which the formula uses it."""

from typing import NamedTuple

import numpy as np

from .._common import Array
from .terms import Terms


class Scale(NamedTuple):
    """A column's distinct sampled ``values``, in order, and the same on a scale that rises with them."""

    values: Array
    scaled_values: Array

    @classmethod
    def in_formula(cls, terms: Terms, name: str, sampled_values: Array) -> "Scale":
        """That of the first term in this column alone that is one number and keeps its order, such as a logarithm.

        A column that stands bare in the formula, or has no such term, keeps its own scale.
        """
        formula = terms.formula
        values, first_of_each = np.unique(sampled_values, return_index=True)
        if name in formula.bare_names:
            return cls(values, values)
        for term, columns in formula.columns_of_terms.items():
            if columns == {name} and formula.terms.count(term) == 1:
                scaled = terms.values[first_of_each, formula.terms.index(term)]
                directions = np.unique(np.sign(np.diff(scaled)))
                is_strictly_monotone = len(directions) == 1 and directions[0] != 0
                if is_strictly_monotone:
                    return cls(values, directions[0] * scaled)
        return cls(values, values)

    def scaled(self, values: Array) -> Array:
        return np.asarray(np.interp(values, self.values, self.scaled_values))

    def unscaled(self, scaled: Array) -> Array:
        """The inverse of `scaled`, held within the sampled range, beyond which a term may not be defined."""
        if self.scaled_values is self.values:  # Interpolation would give the same, after a search for every row.
            return np.asarray(np.clip(scaled, self.values[0], self.values[-1]))
        return np.asarray(np.interp(scaled, self.scaled_values, self.values))
