"""How likely each term of the dictionary is to confound, on the evidence of the treatment and the outcome together.

A term that fails its own test in either model can still be probable, and so is never dropped outright: its
probability only sets how far it is shrunk. The priors are rough, since each family's rate is then fitted to the data.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from .._common import Array
from .dictionary import CURVE_PARTS, Dictionary, Term, factors
from .glm import gram_matrix, solve

# A term that matters has a z-statistic of this variance beyond the noise, and this chance of showing in each model.
_SIGNAL = 12.0
_IN_EACH_MODEL = 0.85
_PART_SIZES = np.arange(1, CURVE_PARTS + 1) ** -2.0
# How many columns are expected to have a slope, and how many more to have only a curve.
_SLOPED_COLUMNS, _CURVED_COLUMNS = 6.0, 2.0
# The chance of each kind of term if its columns matter, and the least that a column is believed to matter.
_SLOPE_RATE, _CURVE_RATE, _PAIR_RATE, _TRIPLE_RATE = 0.15, 0.4, 0.15, 0.05
_LEAST_BELIEF = 0.05
_PAIRED_COLUMNS, _TRIPLED_COLUMNS = 30, 9
_RATE_STEPS = 4
# Biases add up in full and errors only in squares. So the more terms the models missed, the less any is shrunk.
_ROOM_PER_MISSED_TERM = 170.0
_ROOM_FOR_SLOPES, _SLOPES_SHARE_OF_ROOM = 10.0, 0.1
_GREATEST_ODDS = 50.0
_LEAST_ROOM = 0.15
_MOST_TERMS = 150


@dataclass(frozen=True)
class Screened:
    """The terms worth fitting, and each one's prior variance (``room``) over that of its unpenalised estimate."""

    terms: list[Term]
    room: Array


@dataclass(frozen=True)
class _Tests:
    """Score tests of terms against weighted residuals: what the models left, then what straight lines would leave.

    Each half has the treatment's rows and then the outcome's. Single precision halves the cost, and a test needs no
    more.
    """

    residuals: Array
    variances: Array

    def of(self, values: Array) -> Array:
        return self._squared(values @ self.residuals.T, values**2 @ self.variances.T)

    def of_products(self, left: Array, right: Array) -> Array:
        def sums(first: Array, second: Array, weights: Array) -> Array:
            return np.stack([(first * row) @ second.T for row in weights], axis=-1)

        return self._squared(sums(left, right, self.residuals), sums(left**2, right**2, self.variances))

    def _squared(self, scores: Array, spreads: Array) -> Array:
        """Chi-squares as ... x 2 x rows. The larger of two variances guards against rare events and outliers."""
        count = len(self.residuals) // 2
        spreads = spreads.reshape(*scores.shape[:-1], 3, count).astype(float)
        larger = np.maximum(np.maximum(spreads[..., :1, :], spreads[..., 1:, :]), 1e-8)
        return np.asarray(scores.reshape(larger.shape) ** 2 / larger)


def _log_bayes_factors(chi_squares: Array, sizes: Array) -> Array:
    """For each group, from groups x parts x rows. Of several rows of the treatment, any one may show it."""
    signal = _SIGNAL * sizes[:, None]
    by_row = (chi_squares * signal / (1 + signal) - np.log1p(signal)).sum(axis=1) / 2
    of_treatment = np.logaddexp.reduce(by_row[:, :-1], axis=1) - np.log(by_row.shape[1] - 1)
    shown = np.log(_IN_EACH_MODEL) + np.array([of_treatment, by_row[:, -1]])
    return np.asarray(np.logaddexp(np.log(1 - _IN_EACH_MODEL), shown).sum(axis=0))


@dataclass(frozen=True)
class _Family:
    """Groups of terms of one kind: their columns, prior chances, chi-squares, and the prior size of each part."""

    columns: Array
    prior: Array
    chi_squares: Array
    sizes: Array

    def chances(self, missed: bool = False) -> Array:
        """That a group matters or, with ``missed``, that it matters and the models lack it."""
        evidence = self.chi_squares[:, :, 0] if missed else self.chi_squares.max(axis=2)
        log_factors, prior = _log_bayes_factors(evidence, self.sizes), self.prior
        for _ in range(_RATE_STEPS):
            chances = expit(logit(prior) + log_factors)
            prior = np.minimum(self.prior * (chances.sum() + 1) / (self.prior.sum() + 1), 0.9)
        return np.asarray(chances)


def _straight_lines(x: Array, values: Array, weights: Array, noise: Array) -> tuple[Array, Array]:
    """A ridge regression of every row on the columns: each column's chi-squares, and the residuals."""
    design = np.vstack([np.ones(x.shape[1]), x])
    penalty = np.append(0, np.full(len(x), len(x) / 2))
    inverse = solve(gram_matrix(design.T, weights) + np.diag(penalty), np.eye(len(design)))
    coef = (values * weights) @ design.T @ inverse
    residuals = values - coef @ design
    # The outcome's regression also holds the treatment.
    instruments = residuals[:-1] * weights
    effects = np.linalg.lstsq(instruments @ values[:-1].T, instruments @ values[-1], rcond=1e-10)[0]
    coef[-1] -= effects @ coef[:-1]
    residuals[-1] -= effects @ residuals[:-1]
    variance = np.diag(inverse) * np.maximum(1 - penalty * np.diag(inverse), 1e-9)
    return (coef**2 / variance / noise[:, None]).T[1:], residuals


def screen(
    dictionary: Dictionary, x: Array, curves: Array, values: Array, means: Array, variances: Array, weights: Array
) -> Screened:
    """``values`` has the treatment's rows and then the outcome; ``means`` and ``variances`` are the models' for them.

    ``weights`` sum to the effective size, and are zero for the units that must not be looked at.
    """
    noise = np.maximum(np.average((values - means) ** 2, axis=1, weights=weights), 1e-300)
    of_slopes, unexplained = _straight_lines(x, values, weights, noise)
    scale = weights / np.sqrt(noise)[:, None]
    residuals = np.vstack([scale * (values - means), scale * unexplained])
    tests = _Tests(residuals.astype(np.float32), np.vstack([scale**2 * variances, residuals**2]).astype(np.float32))
    slope_factors = _log_bayes_factors(of_slopes[:, None], np.ones(1))
    families = _families(dictionary, x, curves, tests, slope_factors[: dictionary.scaling.n_main])

    room = _ROOM_PER_MISSED_TERM * sum(family.chances(missed=True).sum() for family in families)
    slopes = expit(logit(min(_SLOPE_RATE, (_SLOPED_COLUMNS + _CURVED_COLUMNS) / len(x))) + slope_factors)
    rooms = [(_ROOM_FOR_SLOPES + _SLOPES_SHARE_OF_ROOM * room) * _odds(slopes)[:, None]]
    rooms += [room * _odds(family.chances())[:, None] * family.sizes for family in families]
    return Screened(*_largest([np.arange(len(x))[:, None], *(one.columns for one in families)], rooms))


def _odds(chances: Array) -> Array:
    return np.asarray(chances / (1 + 1 / _GREATEST_ODDS - chances))


def _families(dictionary: Dictionary, x: Array, curves: Array, tests: _Tests, slope_factors: Array) -> list[_Family]:
    """Curves, pairs and triples in turn. Each is likelier among the columns that the earlier ones point to."""
    count, one = len(slope_factors), np.ones(1)
    log_odds = logit(min(0.5, _SLOPED_COLUMNS / count)) + slope_factors

    def family(columns: Array, rate: float, chi_squares: Array, sizes: Array) -> _Family:
        belief = np.maximum(expit(log_odds), _LEAST_BELIEF)
        return _Family(columns, rate * belief[columns].prod(axis=1), chi_squares, sizes)

    def leading(most: int) -> tuple[Array, Array, Array, Array]:
        # Rounded, so that a column's unit cannot decide a tie.
        lead = np.sort(np.argsort(-np.round(log_odds, 3), kind="stable")[:most])
        first, second = np.triu_indices(len(lead), 1)
        return lead, factors(x[lead]).astype(np.float32), first, second

    curved = np.array(list(dictionary.curves), dtype=int)
    of_curves = family(curved[:, None], _CURVE_RATE, tests.of(curves), _PART_SIZES)
    bends = _log_bayes_factors(of_curves.chi_squares.max(axis=2), _PART_SIZES)
    with_slope = log_odds[curved] + np.logaddexp(0, bends) - np.log(2)
    log_odds[curved] = np.logaddexp(with_slope, logit(min(0.3, _CURVED_COLUMNS / count)) + bends)

    lead, values, first, second = leading(_PAIRED_COLUMNS)
    chi_squares = tests.of_products(values, values)[first, second, None]
    pairs = family(lead[np.column_stack([first, second])], _PAIR_RATE, chi_squares, one)
    in_no_pair = np.ones(count)
    np.multiply.at(in_no_pair, pairs.columns, np.maximum(1 - pairs.chances(), 1e-9)[:, None])
    log_odds = np.logaddexp(log_odds, -logit(np.clip(in_no_pair, 1e-300, 1 - 1e-15)))

    lead, values, first, second = leading(_TRIPLED_COLUMNS)
    pair, third = np.nonzero(second[:, None] < np.arange(len(lead)))
    chi_squares = tests.of_products(values[first] * values[second], values)[pair, third, None]
    triples = family(lead[np.column_stack([first[pair], second[pair], third])], _TRIPLE_RATE, chi_squares, one)
    return [of_curves, pairs, triples]


def _largest(columns: list[Array], rooms: list[Array]) -> tuple[list[Term], Array]:
    """Of each kind's groups x parts, the terms with the most room."""
    ordered = np.sort(np.concatenate([room.ravel() for room in rooms]))[::-1]
    bar = max(_LEAST_ROOM, ordered[_MOST_TERMS] if len(ordered) > _MOST_TERMS else 0)
    terms = [
        Term(tuple(own[group].tolist()), part if room.shape[1] > 1 else None)
        for own, room in zip(columns, rooms, strict=True)
        for group, part in np.argwhere(room > bar).tolist()
    ]
    return terms, np.concatenate([room[room > bar] for room in rooms])
