"""The built-in model's terms: products of up to three factors, and the candidates among which they are chosen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from .._common import Array, chunks
from .factors import Factor, Shape, evaluate, flat_step, lines_and_curves

MOST_FACTORS = 3  # In one term, which is so a single factor, a pair or a triple.
# The squares of all factors at once would double the model's memory.
_FACTORS_SQUARED_AT_ONCE = 32


def multiply_factors(values: Array, members: Array) -> Array:
    """Each term's product, as (n_terms, n_rows).

    ``values`` (1 + n_factors, n_rows) begins with a row of ones, and ``members`` (n_terms, 3) point to its rows.
    """
    products = values[members[:, 0]]
    for member in members.T[1:]:
        has_member = member > 0
        products[has_member] *= values[member[has_member]]
    return np.asarray(products)


@dataclass(frozen=True)
class Terms:
    """A model's terms. Each is a product of factors, times a slot.

    ``members`` (n_terms, 3) number each term's ``factors`` from 1, and 0 stands for none. ``slot`` (n_terms,) says
    what else multiplies it: 0 is nothing, and the others are the arms' centred indicators.
    """

    factors: Sequence[Factor]
    members: Array
    slot: Array

    @classmethod
    def none(cls) -> "Terms":
        return cls((), np.empty((0, MOST_FACTORS), dtype=np.intp), np.empty(0, dtype=np.intp))

    def products(self, x: Array) -> Array:
        """The products (n_terms, n_rows) before their slots, from the encoded columns (n_columns, n_rows)."""
        used = np.union1d(0, self.members)
        values = evaluate([self.factors[j - 1] for j in used[1:]], x)
        return multiply_factors(values, np.searchsorted(used, self.members))

    def uses_only(self, columns: Array) -> Array:
        """For each term, whether all its factors are of the encoded columns that ``columns`` (n_columns,) marks."""
        is_allowed = np.array([True, *(columns[factor.column] for factor in self.factors)])
        return np.asarray(is_allowed[self.members].all(axis=1))

    def design(self, products: Array, free: Array, slots: Array) -> Array:
        """The free rows, then each product times its slot: (n_free + n_terms, n_rows)."""
        design = np.vstack([free, products])
        has_slot = self.slot > 0
        of_terms = design[len(free) :]  # A view, so the design is changed in place.
        of_terms[has_slot] *= slots[self.slot[has_slot]]
        return design


class FactorPool:
    """Every factor of the encoded columns ``x``, numbered from 1. Number 0 is the constant.

    ``values`` is (1 + n_factors, n_rows). ``mean_squares``, ``owner``, ``shape`` and ``order`` are (1 + n_factors,).
    Each column with curves also has a step, which is flat until `set_step` places it.
    """

    def __init__(self, x: Array, owners: Array) -> None:
        smooth = lines_and_curves(x, owners)
        curved = {factor.column for factor in smooth if factor.order > 1}
        lines = [factor for factor in smooth if factor.shape == Shape.LINE and factor.column in curved]
        self.x = x
        self.n_covariates = int(owners.max(initial=0)) + 1
        self.factors = [*smooth, *map(flat_step, lines)]
        self.line_of_step = dict(enumerate(lines, start=1 + len(smooth)))
        self.values = evaluate(self.factors, x)
        self.mean_squares = np.einsum("ij,ij->i", self.values, self.values) / x.shape[1]
        self.owner = np.array([-1, *(factor.owner for factor in self.factors)])
        self.shape = np.array([Shape.LINE, *(factor.shape for factor in self.factors)])
        self.order = np.array([1, *(factor.order for factor in self.factors)])

    def set_step(self, number: int, step: Factor) -> None:
        self.factors[number - 1] = step
        self.values[number] = step(self.x)
        self.mean_squares[number] = np.mean(self.values[number] ** 2)


def _of_different_covariates(owners: Array, size: int) -> Array:
    """Every choice of ``size`` factors with different owners, as (size, n_choices) places in ``owners``."""
    owner_list = owners.tolist()
    choices = combinations(range(len(owner_list)), size)
    kept = [choice for choice in choices if len({owner_list[j] for j in choice}) == size]
    return np.array(kept, dtype=np.intp).reshape(-1, size).T


@dataclass(frozen=True)
class Offer:
    """The terms that one round offers: every factor, pairs of the ``paired`` and triples of the first ``n_tripled``.

    There are thousands, so sums over the rows come from matrix products, without forming the terms themselves.
    """

    pool: FactorPool
    paired: Array
    n_tripled: int

    @cached_property
    def _pairs(self) -> Array:
        return _of_different_covariates(self.pool.owner[self.paired], 2)

    @cached_property
    def _triples(self) -> Array:
        return _of_different_covariates(self.pool.owner[self.paired[: self.n_tripled]], 3)

    @cached_property
    def members(self) -> Array:
        """(n_offered, 3), with each term's factors in falling order."""
        singles = np.arange(1, len(self.pool.values))[None]
        by_size = singles, self.paired[self._pairs], self.paired[self._triples]
        padded = [np.pad(members, ((0, MOST_FACTORS - len(members)), (0, 0))) for members in by_size]
        unordered = np.hstack(padded).T
        return np.asarray(-np.sort(-unordered, axis=1))

    @cached_property
    def _stems(self) -> tuple[Array, Array]:
        """The distinct stems' values (n_stems, n_rows), and each triple's stem (n_triples,).

        A stem is the product of a triple's first two factors.
        """
        (first, second), stem_of_triple = np.unique(self._triples[:2], axis=1, return_inverse=True)
        stems = self.pool.values[self.paired[first]] * self.pool.values[self.paired[second]]
        return stems, stem_of_triple.ravel()

    def sums(self, weights: Array, power: int) -> Array:
        """sum_i w_i term_i^power, from ``weights`` (n_sums, n_rows) to (n_sums, n_offered). The power is 1 or 2."""
        factors = self.pool.values[1:]
        blocks = chunks(len(factors), _FACTORS_SQUARED_AT_ONCE)
        of_singles = np.hstack([weights @ (factors[block] ** power).T for block in blocks])
        stems, stem_of_triple = self._stems
        stems = stems**power
        paired = self.pool.values[self.paired] ** power
        of_products = []
        for weight in weights:
            weighted = paired * weight
            of_pairs = (weighted @ paired.T)[*self._pairs]
            of_triples = (stems @ weighted[: self.n_tripled].T)[stem_of_triple, self._triples[2]]
            of_products.append(np.append(of_pairs, of_triples))
        return np.hstack([of_singles, of_products])


def distinct_terms(lists: Sequence[Array], n_factors: int) -> tuple[Array, list[Array]]:
    """The members of several lists of terms without repeats, in the order met; and each list's places among them."""
    members = np.concatenate(lists)
    # A term's members are the digits of one whole number, in the base n_factors + 1.
    keys = members @ (n_factors + 1) ** np.arange(MOST_FACTORS)
    _, first_met, key_number = np.unique(keys, return_index=True, return_inverse=True)
    rank_of_first_met = np.argsort(np.argsort(first_met))
    places = rank_of_first_met[key_number]
    ends = np.cumsum([len(terms) for terms in lists])
    return members[np.sort(first_met)], np.split(places, ends[:-1])
