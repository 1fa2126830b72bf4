"""Draw the units to measure."""

from typing import Any

import numpy as np
import pandas as pd

from .._columns import coding
from .._columns.tables import as_table, mismatched_index, single_column
from .._common import Array, RandomState, Stream, generator, listing, root_seed
from .._warnings import SamplingWarning, warn
from ._inputs import counts as whole_numbers
from ._inputs import per_stratum
from ._strata import read_strata


def draw_poisson(
    probabilities: Any, strata: Any = None, *, previous: pd.DataFrame | None = None, random_state: RandomState = None
) -> pd.DataFrame:
    """Sample each unit independently.

    Parameters
    ----------
    probabilities : array_like
        One for each unit or, with ``strata``, for each stratum: a series by label, or in the order of
        `stratum_sizes`.
    strata : column or columns, optional
        The stratum of every phase-1 unit.
    previous : pandas.DataFrame, optional
        An earlier draw to add a wave to. ``probabilities`` are then those of all waves together; where the
        earlier ones are already higher, they stay.
    random_state : int, optional
        The seed.

    Returns
    -------
    pandas.DataFrame
        For each unit: ``sampled``; ``q``, its probability over all waves; and its ``wave``, 0 if not sampled.
    """
    if strata is None:
        table = as_table(probabilities, "probabilities")
        column, index = single_column(table, "probabilities"), table.index
    else:
        codes, sizes, index = read_strata(strata)
        column = pd.Series(per_stratum(probabilities, "probabilities", sizes)[codes])
    q = coding.probabilities(column, "probabilities")
    wave, earlier = _earlier_waves(previous, len(q), index)
    q = np.maximum(q, earlier)
    top_up = np.divide(q - earlier, 1 - earlier, out=np.zeros(len(q)), where=earlier < 1)
    chosen = _generator(random_state, wave).random(len(q)) < top_up
    if strata is not None and len(empty := np.flatnonzero(np.bincount(codes, chosen | (wave > 0)) == 0)):
        warn(
            f"No unit was drawn from the strata {listing(sizes.index[empty])}, so they cannot be estimated. Set a "
            "floor on the probabilities, merge strata, or use draw_stratified.",
            SamplingWarning,
        )
    return _result(wave, chosen, q, index)


def draw_stratified(
    counts: Any, strata: Any, *, previous: pd.DataFrame | None = None, random_state: RandomState = None
) -> pd.DataFrame:
    """A simple random sample without replacement from each stratum.

    ``counts`` is each stratum's phase-2 size over all waves, and ``q`` comes out as m_k / n_k. The other
    arguments, and the result, are those of `draw_poisson`. Every wave must use the same strata.
    """
    codes, sizes, index = read_strata(strata)
    wave, earlier = _earlier_waves(previous, len(codes), index)
    if np.any(pd.Series(earlier).groupby(codes).nunique() > 1):
        raise ValueError(
            "The earlier probabilities vary within these strata, so m_k / n_k would be wrong. Use the same strata "
            "in every wave, or add this one with draw_poisson."
        )
    return stratified_wave(codes, sizes, whole_numbers(counts, "counts", sizes), wave, index, random_state)


def stratified_wave(
    codes: Array,
    sizes: pd.Series,
    wanted: Array,
    wave: Array,
    index: pd.Index | None,
    random_state: RandomState,
    eligible: Array | bool = True,
) -> pd.DataFrame:
    done, available = np.bincount(codes[wave > 0], minlength=len(sizes)), sizes.to_numpy()
    for wrong, cause in (
        (wanted > available, "exceeds the size of"),
        (wanted < done, "is below the units already measured, which it must include, in"),
        (wanted < 1, "is zero, which leaves nothing to estimate from, in"),
    ):
        if wrong.any():
            raise ValueError(f"counts {cause} the strata {listing(sizes.index[wrong])}. Use design.allocate.")
    chosen = choose_within_strata(codes, wanted - done, (wave == 0) & eligible, _generator(random_state, wave))
    return _result(wave, chosen, (wanted / available)[codes], index)


def choose_within_strata(codes: Array, wanted: Array, eligible: Array, rng: np.random.Generator) -> Array:
    """A simple random sample of ``wanted[k]`` eligible units from each stratum k, as a mask."""
    order = rng.permutation(np.flatnonzero(eligible))
    order = order[np.argsort(codes[order].astype(np.min_scalar_type(len(wanted))), kind="stable")]
    available = np.bincount(codes[order], minlength=len(wanted))
    last = np.cumsum(available) - available + wanted
    chosen = np.zeros(len(codes), dtype=bool)
    chosen[order[np.arange(len(order)) < last[codes[order]]]] = True
    return chosen


def _generator(random_state: RandomState, wave: Array) -> np.random.Generator:
    # Keyed by wave: with one seed for all, a Poisson wave would meet the very numbers that the last one refused.
    return generator(root_seed(random_state), Stream.DRAW, int(wave.max()) + 1)


def _earlier_waves(previous: pd.DataFrame | None, n: int, index: pd.Index | None) -> tuple[Array, Array]:
    if previous is None:
        return np.zeros(n, dtype=int), np.zeros(n)
    if not isinstance(previous, pd.DataFrame) or len(previous) != n or not {"sampled", "q"} <= set(previous.columns):
        raise ValueError(f"previous must be an earlier draw: a data frame of {n} rows with 'sampled' and 'q'.")
    if index is not None and not index.equals(previous.index):
        raise mismatched_index("previous", "the phase-1 data")
    sampled = coding.complete_binary(previous["sampled"], "previous['sampled']", "Recode it to 0 and 1.")
    wave = np.maximum(coding.numbers(previous["wave"], "previous['wave']"), 1) if "wave" in previous else 1
    return np.where(sampled, wave, 0).astype(int), coding.probabilities(previous["q"], "previous['q']")


def _result(wave: Array, chosen: Array, q: Array, index: pd.Index | None) -> pd.DataFrame:
    wave = np.where(chosen & (wave == 0), wave.max() + 1, wave)
    return pd.DataFrame({"sampled": wave > 0, "q": q, "wave": wave}, index=index)
