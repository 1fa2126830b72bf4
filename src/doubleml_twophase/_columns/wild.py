"""Values that lie beyond a wide gap from the rest of their column, as those in other units do."""

import numpy as np

from .._common import Array

_LEAST_GAP = 3  # In times the range of the rest. Five values of even a very skewed column seldom pass it by chance.
_FEWEST_DISTINCT = 10  # With fewer values on the near side, as in a count or among zeros, a gap says nothing.
_FAR_END = 0.1  # The range on the near side is taken from this quantile, so that the other tail has no say.


def _count_above(values: Array) -> int:
    """``values`` are sorted. The gap is looked for from the median up."""
    reach = values[:-1] - values[int(_FAR_END * len(values))]
    gaps = np.diff(values)
    n_distinct = 1 + np.cumsum(gaps > 0) - (gaps > 0)
    is_wide = (gaps > _LEAST_GAP * reach) & (reach > 0) & (n_distinct >= _FEWEST_DISTINCT)
    is_wide[: len(values) // 2] = False
    return int(len(gaps) - is_wide.argmax()) if is_wide.any() else 0


def count_wild(values: Array) -> tuple[int, int]:
    """How many of the sorted ``values`` lie below, and above, a gap that is far wider than the range of the rest."""
    return _count_above(-values[::-1]), _count_above(values)
