"""Draw the units to measure."""

from typing import Any

import numpy as np
import pandas as pd

from .._columns import coding
from .._columns.tables import as_table, mismatched_index, single_column
from .._common import Array, RandomState, Stream, generator, listing, root_seed
from .._warnings import SamplingWarning, warn
from ._inputs import per_stratum, whole_numbers
from ._strata import read_strata


def draw_poisson(
    probabilities: Any, strata: Any = None, *, previous: pd.DataFrame | None = None, random_state: RandomState = None
) -> pd.DataFrame:
    """Draw phase 2 by Poisson sampling: each unit independently, with its own probability.

    This is also called Bernoulli sampling. The size of the sample is random, and a warning names any stratum from which
    nobody was drawn. For a fixed size, use `draw_stratified`.

    Parameters
    ----------
    probabilities : array-like of shape (n_units,) or (n_strata,)
        The sampling probability of each unit or, with ``strata``, of each stratum. Those of strata are a series by
        label, or in the order of `stratum_sizes`.
    strata : array-like or data frame, optional
        The sampling stratum of every phase-1 unit. With several columns, each combination of their values is a stratum.
    previous : pandas.DataFrame, optional
        An earlier draw to add a wave to, with the columns ``sampled`` and ``q``. ``probabilities`` are then those of
        all waves together. Where the earlier ones are already higher, they stay.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        The seed of the draw. Pass an integer to get the same sample every time.

    Returns
    -------
    pandas.DataFrame
        One row for each phase-1 unit, with these columns:

        - ``sampled``: whether the unit is in phase 2. Pass it to ``fit`` as ``sampled``.
        - ``q``: its inclusion probability over all waves. Pass it to ``fit`` as ``sampling_prob``.
        - ``wave``: the wave in which it was drawn, or 0 if it was not.

    Examples
    --------
    >>> from doubleml_twophase import design
    >>> strata = ["case"] * 100 + ["control"] * 900
    >>> first = design.draw_poisson({"case": 0.5, "control": 0.1}, strata, random_state=0)
    >>> print(first["sampled"].sum())
    132

    A second wave takes the rest of the cases, and raises the controls' probability to 0.2.

    >>> both = design.draw_poisson({"case": 1.0, "control": 0.2}, strata, previous=first, random_state=0)
    >>> print(both["wave"].value_counts().sort_index().to_dict())
    {0: 743, 1: 132, 2: 125}
    """
    if strata is None:
        table = as_table(probabilities, "probabilities")
        column = single_column(table, "probabilities")
        index = table.index
    else:
        codes, sizes, index = read_strata(strata)
        column = pd.Series(per_stratum(probabilities, "probabilities", sizes)[codes])
    q = coding.probabilities(column, "probabilities")
    wave, earlier_q = _read_earlier_waves(previous, len(q), index)
    q = np.maximum(q, earlier_q)
    top_up = _top_up_probabilities(q, earlier_q)
    if previous is None or "wave" in previous:
        rng = _next_waves_generator(random_state, wave)
    else:
        # Nothing says how many waves came before, so the number of units that they drew tells one from the next.
        rng = generator(root_seed(random_state), Stream.DRAW, 0, int(np.count_nonzero(wave)))
    chosen = rng.random(len(q)) < top_up
    if strata is not None:
        _warn_of_empty_strata(codes, sizes.index, chosen | (wave > 0))
    return _with_new_wave(wave, chosen, q, index)


def _top_up_probabilities(q: Array, earlier_q: Array) -> Array:
    """(q - earlier_q) / (1 - earlier_q): the chance in this wave that brings a unit's chance over all waves to q.

    It is 0 for a unit that was already certain to be drawn. All arrays are (n_units,).
    """
    return np.asarray(np.divide(q - earlier_q, 1 - earlier_q, out=np.zeros(len(q)), where=earlier_q < 1))


def _warn_of_empty_strata(codes: Array, labels: pd.Index, sampled: Array) -> None:
    is_empty = np.bincount(codes, sampled) == 0
    if is_empty.any():
        warn(
            f"No unit was drawn from the strata {listing(labels[is_empty])}, so they cannot be estimated. Set a "
            "floor on the probabilities, merge strata, or use draw_stratified.",
            SamplingWarning,
        )


def draw_stratified(
    counts: Any, strata: Any, *, previous: pd.DataFrame | None = None, random_state: RandomState = None
) -> pd.DataFrame:
    """Draw phase 2 by stratified sampling: a simple random sample without replacement from each stratum.

    A unit's inclusion probability is its stratum's phase-2 size over its phase-1 size.

    Parameters
    ----------
    counts : array-like of int, of shape (n_strata,)
        Each stratum's phase-2 size over all waves, such as the result of `allocate`. It is a series by label, or in the
        order of `stratum_sizes`. Every stratum needs at least one unit.
    strata : array-like or data frame
        The sampling stratum of every phase-1 unit. With several columns, each combination of their values is a stratum.
    previous : pandas.DataFrame, optional
        An earlier draw to add a wave to, with the columns ``sampled`` and ``q``. Its units stay in the sample, and
        count towards ``counts``. Every wave must use the same strata.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        The seed of the draw. Pass an integer to get the same sample every time.

    Returns
    -------
    pandas.DataFrame
        One row for each phase-1 unit, with these columns:

        - ``sampled``: whether the unit is in phase 2. Pass it to ``fit`` as ``sampled``.
        - ``q``: its inclusion probability over all waves. Pass it to ``fit`` as ``sampling_prob``.
        - ``wave``: the wave in which it was drawn, or 0 if it was not.

    Examples
    --------
    >>> from doubleml_twophase import design
    >>> strata = ["case"] * 100 + ["control"] * 900
    >>> drawn = design.draw_stratified({"case": 50, "control": 90}, strata, random_state=0)
    >>> print(drawn.groupby(strata).agg({"sampled": "sum", "q": "first"}))
             sampled    q
    case          50  0.5
    control       90  0.1
    """
    codes, sizes, index = read_strata(strata)
    wave, earlier_q = _read_earlier_waves(previous, len(codes), index)
    n_probabilities = pd.Series(earlier_q).groupby(codes).nunique()
    if np.any(n_probabilities > 1):
        raise ValueError(
            "The earlier probabilities vary within these strata, so m_k / n_k would be wrong. Use the same strata "
            "in every wave, or add this one with draw_poisson."
        )
    wanted = whole_numbers(counts, "counts", sizes)
    return stratified_wave(codes, sizes, wanted, wave, index, random_state)


def stratified_wave(
    codes: Array,
    sizes: pd.Series,
    wanted: Array,
    wave: Array,
    index: pd.Index | None,
    random_state: RandomState,
    eligible: Array | bool = True,
) -> pd.DataFrame:
    """Draw ``eligible`` units at random until stratum k has ``wanted[k]`` over all waves.

    ``codes`` has each unit's stratum, and ``wave`` the wave in which it was drawn, or 0.
    """
    available = sizes.to_numpy()
    n_drawn = np.bincount(codes[wave > 0], minlength=len(sizes))
    _refuse_counts(wanted > available, sizes, "exceeds the size of")
    _refuse_counts(wanted < n_drawn, sizes, "is below the units already measured, which it must include, in")
    _refuse_counts(wanted < 1, sizes, "is zero, which leaves nothing to estimate from, in")
    rng = _next_waves_generator(random_state, wave)
    chosen = choose_within_strata(codes, wanted - n_drawn, (wave == 0) & eligible, rng)
    sampling_fraction = wanted / available
    return _with_new_wave(wave, chosen, sampling_fraction[codes], index)


def _refuse_counts(is_wrong: Array, sizes: pd.Series, cause: str) -> None:
    if is_wrong.any():
        raise ValueError(f"counts {cause} the strata {listing(sizes.index[is_wrong])}. Use design.allocate.")


def choose_within_strata(codes: Array, wanted: Array, eligible: Array, rng: np.random.Generator) -> Array:
    """A simple random sample of ``wanted[k]`` eligible units from each stratum k, as a mask."""
    # The eligible units queue by stratum, in random order within each, and the first of each stratum are taken.
    queue = rng.permutation(np.flatnonzero(eligible))
    # Small integer types get a radix sort, which keeps the time linear.
    small_type = np.min_scalar_type(len(wanted))
    queue = queue[np.argsort(codes[queue].astype(small_type), kind="stable")]
    available = np.bincount(codes[queue], minlength=len(wanted))
    stratum_start = np.cumsum(available) - available
    cutoff = stratum_start + wanted
    is_taken = np.arange(len(queue)) < cutoff[codes[queue]]
    chosen = np.zeros(len(codes), dtype=bool)
    chosen[queue[is_taken]] = True
    return chosen


def _next_waves_generator(random_state: RandomState, wave: Array) -> np.random.Generator:
    # Keyed by wave: with one seed for all, a Poisson wave would meet the very numbers that the last one refused.
    return generator(root_seed(random_state), Stream.DRAW, int(wave.max()) + 1)


def _read_earlier_waves(previous: pd.DataFrame | None, n: int, index: pd.Index | None) -> tuple[Array, Array]:
    """For each of the n units, the wave in which it was drawn (0 for none), and its probability so far."""
    if previous is None:
        return np.zeros(n, dtype=int), np.zeros(n)
    if not isinstance(previous, pd.DataFrame) or len(previous) != n or not {"sampled", "q"} <= set(previous.columns):
        raise ValueError(f"previous must be an earlier draw: a data frame of {n} rows with 'sampled' and 'q'.")
    if index is not None and not index.equals(previous.index):
        raise mismatched_index("previous", "the phase-1 data")
    sampled = coding.complete_binary(previous["sampled"], "previous['sampled']", "Recode it to 0 and 1.")
    wave_if_sampled: Array | int = 1
    if "wave" in previous:
        wave_if_sampled = np.maximum(coding.numbers(previous["wave"], "previous['wave']"), 1)
    wave = np.where(sampled, wave_if_sampled, 0).astype(int)
    return wave, coding.probabilities(previous["q"], "previous['q']")


def _with_new_wave(wave: Array, chosen: Array, q: Array, index: pd.Index | None) -> pd.DataFrame:
    """The table of all waves. A ``chosen`` unit joins the new wave unless it is in an earlier one."""
    wave = np.where(chosen & (wave == 0), wave.max() + 1, wave)
    return pd.DataFrame({"sampled": wave > 0, "q": q, "wave": wave}, index=index)
