"""DoubleML's multiplier bootstrap, seeded and in chunks."""

import numpy as np

from ..._common import Array, chunks

METHODS = ("Bayes", "normal", "wild")
_MOST_MULTIPLIERS = 2_000_000


def _multipliers(method: str, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    if method == "Bayes":
        return rng.standard_exponential(shape) - 1
    normal = rng.standard_normal(shape)
    return normal if method == "normal" else np.asarray(normal / np.sqrt(2) + (rng.standard_normal(shape) ** 2 - 1) / 2)


def t_statistics(influence: Array, method: str, draws: int, rng: np.random.Generator, dof: float) -> Array:
    """Finite ``dof`` adds the noise of the standard error, which makes the statistics Student's t."""
    total = np.zeros(draws)
    for part in chunks(len(influence), max(_MOST_MULTIPLIERS // draws, 1)):
        total += _multipliers(method, (draws, part.stop - part.start), rng) @ influence[part]
    if np.isfinite(dof):
        total /= np.sqrt(rng.chisquare(dof, draws) / dof)
    return np.asarray(total / np.linalg.norm(influence))
