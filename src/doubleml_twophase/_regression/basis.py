"""Orthonormal columns in place of a formula's, so that no choice of units makes the equations ill-conditioned."""

import re
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._common import Array, listing

# A column is taken as a sum of the earlier ones if they leave less than this share of it, as in R.
LEFT_OVER = 1e-7
_NAMED_SHARE = 1e-4  # The refusal of such a column names the earlier ones that make up more than this share of it.
# These bases sum to a constant, so beside an intercept their last column is their reference.
_SPANNING_SPLINE = re.compile(r"\b(?:cr|cs|cc)\(.*?\)\[(\d+)\]")


class Basis(NamedTuple):
    """x = X[:, kept] R^-1, where X has ``n_intercepts`` (0 or 1) columns of ones and then the formula's columns.

    R is the triangle of the QR decomposition of sqrt(w / sum w) X[:, kept], so that the weighted mean of x x' over the
    sampled units is the identity. A model that absorbs the constant leaves out the first column of x. The others are
    then centred.
    """

    n_intercepts: int
    kept: list[int]  # The independent columns of X.
    estimated: list[int]  # Those of them that have a coefficient: all, or all but the constant.
    to_orthonormal: Array  # (n_kept, n_terms) R^-1, without its first column if the constant is absorbed
    to_coefficients: Array  # (n_terms, n_terms) from the coefficients of x to those of X[:, estimated]

    @classmethod
    def of(
        cls, values: Array, weight: Array, names: list[str], terms: list[str], n_intercepts: int, absorbs_constant: bool
    ) -> "Basis":
        """``values`` (m, n_columns) are the formula's columns. ``names`` and ``terms`` label the columns of X."""
        root_of_share = np.sqrt(weight / weight.sum())
        weighted = _with_intercepts(values, n_intercepts) * root_of_share[:, None]
        kept = _independent_columns(weighted, names, terms)
        triangle = np.linalg.qr(weighted[:, kept], mode="r")
        inverse = solve_triangular(triangle, np.eye(len(kept)))
        first = 1 if absorbs_constant else 0
        return cls(n_intercepts, kept, kept[first:], inverse[:, first:], inverse[first:, first:])

    def orthonormal(self, values: Array) -> Array:
        """x (n_units, n_terms), from the formula's columns (n_units, n_columns) for any units."""
        return np.asarray(_with_intercepts(values, self.n_intercepts)[:, self.kept] @ self.to_orthonormal)


def _with_intercepts(values: Array, n_intercepts: int) -> Array:
    return np.column_stack([np.ones((len(values), n_intercepts)), values])


def _independent_columns(columns: Array, names: list[str], terms: list[str]) -> list[int]:
    """The positions of the ``columns`` (m, n_columns) that do not follow from the earlier ones.

    Any other column is refused, unless it is a spline's reference.
    """
    n_units = len(columns)
    if len(names) >= n_units:
        raise ValueError(f"The formula has {len(names)} coefficients, for {n_units} sampled units. Name fewer terms.")
    # The diagonal of R has the length of what the earlier columns leave of each.
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    lengths = np.linalg.norm(columns, axis=0)
    is_independent = np.abs(triangle.diagonal()) > LEFT_OVER * lengths
    last_name_of_term = dict(zip(terms, names, strict=True))
    for j in np.flatnonzero(~is_independent).tolist():
        if _is_reference_of_spline(names[j], last_name_of_term[terms[j]]):
            continue
        earlier = np.flatnonzero(is_independent[:j])
        sources = [names[k] for k in _sources_of(j, earlier, columns, lengths) if names[k] != "Intercept"]
        cause = f"follows from {listing(sources)}" if sources else "is the same for all of them"
        raise ValueError(
            f"Among the sampled units, {names[j]!r} {cause}, so its coefficient cannot be estimated. Leave out the "
            f"term {terms[j]!r} or one that repeats it, or merge the levels that no sampled unit has together."
        )
    return np.flatnonzero(is_independent).tolist()


def _is_reference_of_spline(name: str, last_name_of_term: str) -> bool:
    """Whether a column is made with the last basis function of a spline that sums to a constant."""
    numbers = _SPANNING_SPLINE.findall(name)
    last_numbers = _SPANNING_SPLINE.findall(last_name_of_term)
    return any(number == last for number, last in zip(numbers, last_numbers, strict=True))


def _sources_of(dependent: int, earlier: Array, columns: Array, lengths: Array) -> Array:
    """The positions of those ``earlier`` columns that have a part in the least-squares fit of the ``dependent`` one."""
    slopes = np.linalg.lstsq(columns[:, earlier], columns[:, dependent], rcond=None)[0]
    contributions = np.abs(slopes) * lengths[earlier]
    return np.asarray(earlier[contributions > _NAMED_SHARE * lengths[dependent]])
