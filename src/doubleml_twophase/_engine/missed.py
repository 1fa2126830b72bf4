"""Warnings that models have missed confounding, with the columns that it runs through."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from .._common import Array, Stream, generator, listing
from .._models.debiasing import Debiased, Debiaser
from .._models.dictionary import Term
from .._sample.folds import OWN_FOLDS, Training
from .._scores.allowances import shift
from .._scores.fit import Fit
from .._targets.estimands import Estimand
from .._targets.target import Units
from .._warnings import LearnerWarning, warn

# In standard errors of the effect. A bias that was left in is worse than one that was taken out.
_TOLERATED_REMOVED, _TOLERATED_LEFT = 1.25, 1.0
# The shift's own noise is understated by the units' parts in it, which leave out that of the fit.
_SURE_Z = 3.0
_MOST_NAMES = 6


def warn_if_much_was_removed(fit: Fit) -> None:
    """Where the built-in models missed much, debiasing has probably not found it all.

    Plain columns do not count, as it tries every one of those.
    """
    score = fit.scores[0]
    if score.debiased is None:
        return
    if found := _large_shift(fit, score.units, score.debiased, _TOLERATED_REMOVED, with_plain=False):
        moved, columns = found
        warn(
            f"The models missed much confounding, which runs through {columns}. Correcting for it made {moved}, and "
            "more may remain. Add the curves or products of these columns that you suspect as columns of their own, "
            "or sample more units.",
            LearnerWarning,
        )


def warn_if_much_is_left(fit: Fit, rows: Array, label: str, advice: str) -> None:
    """Debias the held-out predictions of some ``rows``, only to see how far that would move the effects."""
    sample, units = fit.sample, fit.scores[0].units.take(rows)
    covariates, weight = sample.covariates.take(rows), sample.weight[rows]
    groups = np.arange(len(rows)) if covariates.clusters is None else covariates.clusters
    labels = generator(0, Stream.CHECK).permutation(groups.max() + 1)[groups] % OWN_FOLDS
    training = Training(labels, labels != np.arange(OWN_FOLDS)[:, None], np.tile(weight, (OWN_FOLDS, 1)), weight)
    if any(len(np.unique(units.a[inside])) < 2 for inside in training.rows):
        return
    treatment, outcome = (one.take(rows) for one in fit.regressions)
    outcome = replace(outcome, values=units.y)
    if outcome.binary and not 0 <= units.mu.min() <= units.mu.max() <= 1:
        outcome = replace(outcome, kind="continuous")
    by_fold = [np.broadcast_to(own, (OWN_FOLDS, *own.shape)) for own in units.predictions]
    if (debiaser := Debiaser.of(covariates, [treatment, outcome], by_fold, training)) is None:
        return
    # A shift seen in some of the rows is as uncertain as an estimate from those.
    bar = _TOLERATED_LEFT * np.sqrt(sample.m / len(rows))
    if found := _large_shift(fit, units, debiaser.fit(outcome, by_fold[1])[1], bar, with_plain=True):
        moved, columns = found
        warn(
            f"With {label}, the residuals show confounding that the models missed, which runs through {columns}. "
            f"Correcting for it would make {moved}, so the interval may not hold. {advice}",
            LearnerWarning,
        )


def _large_shift(fit: Fit, units: Units, debiased: Debiased, bar: float, with_plain: bool) -> tuple[str, str] | None:
    """The first effect that debiasing surely moves by over ``bar`` standard errors, and the columns that do it."""
    before, weight = replace(units, mu=debiased.before), debiased.debiaser.training.weight
    for estimand, standard_errors in fit.standard_errors().items():
        for effect, parts in enumerate(shift(fit.target, estimand, before, debiased.after, weight)):
            size, standard_error = abs(parts.sum()), standard_errors[effect]
            if not (size > bar * standard_error > 0 and size > _SURE_Z * np.linalg.norm(parts)):
                continue
            by_term = debiased.parts_by_term(np.sign(parts.sum()) * _slopes(fit, estimand, before, weight)[:, effect])
            by_term = {term: part for term, part in by_term.items() if with_plain or not term.is_plain}
            if with_plain or sum(by_term.values()) > bar * standard_error:
                moved = (
                    f"the {estimand.name} about {size:.2g} {'higher' if parts.sum() > 0 else 'lower'} "
                    f"({size / standard_error:.1f} standard errors)"
                )
                return moved, _columns(by_term, debiased.debiaser.dictionary.names)
    return None


def _slopes(fit: Fit, estimand: Estimand, units: Units, weight: Array) -> Array:
    """Rows x effects x units. The terms are linear in the outcome's predictions, so a step of one gives them."""
    steps = np.eye(len(units.mu))[:, :, None]
    return np.array([shift(fit.target, estimand, units, units.mu + step, weight) for step in steps])


def _columns(by_term: dict[Term, float], names: list[str]) -> str:
    parts = defaultdict[str, float](float)
    for term, part in by_term.items():
        for j in term.columns:
            parts[names[j]] += part
    leading = sorted(parts, key=lambda name: -parts[name])[:_MOST_NAMES]
    return listing([name for name in leading if parts[name] >= parts[leading[0]] / 4]) or "no one column"
