"""Values that lie beyond a wide gap from the rest of their column, as those in other units do."""

import numpy as np

from .._common import Array

# A gap is wide if it exceeds so many times the range of the rest. Five values of even a very skewed column seldom
# lie beyond such a gap by chance.
_LEAST_GAP = 3
_FEWEST_DISTINCT = 10  # With fewer values on the near side, as in a count or among zeros, a gap says nothing.
_FAR_END = 0.1  # The range on the near side is taken from this quantile, so that the other tail has no say.


def _count_above(values: Array) -> int:
    """How many of the sorted (n,) values x lie above the first wide gap from the median up.

    The gap after x[i] is wide if x[i + 1] - x[i] > _LEAST_GAP * (x[i] - x_low) > 0, where x_low is the _FAR_END
    quantile, and x[0], ..., x[i] hold at least _FEWEST_DISTINCT different values.
    """
    gaps = np.diff(values)
    range_below = values[:-1] - values[int(_FAR_END * len(values))]
    is_step = gaps > 0
    n_distinct_below = 1 + np.cumsum(is_step) - is_step
    is_wide = (gaps > _LEAST_GAP * range_below) & (range_below > 0) & (n_distinct_below >= _FEWEST_DISTINCT)
    is_wide[: len(values) // 2] = False
    if not is_wide.any():
        return 0
    first_wide = is_wide.argmax()
    return int(len(gaps) - first_wide)


def count_wild(values: Array) -> tuple[int, int]:
    """How many of the sorted ``values`` lie below, and above, a gap that is far wider than the range of the rest."""
    n_below = _count_above(-values[::-1])
    n_above = _count_above(values)
    return n_below, n_above
