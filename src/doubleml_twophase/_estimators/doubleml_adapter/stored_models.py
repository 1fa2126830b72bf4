"""The fitted learners, as DoubleML's ``models`` lists them after ``fit(store_models=True)``."""

from typing import Any

from ..._models.builtin import BuiltIn
from ..._scores.fit import Fit
from ..arm_classifier import with_labels
from ..nuisance_models import built_in_model
from .censoring import name_of_fitted_models
from .slots import Slot


def stored_models(fit: Fit, slot: Slot, repetition: int, coef: int, n_folds: int) -> list[Any]:
    """For each fold the model, or a list of a stack's members. It is None where no learner was fitted."""
    fitted = fit.fitted[repetition][name_of_fitted_models(fit, slot)]
    part = slot.part(coef)
    has_built_in = "auto" in fitted.shares

    members_by_fold = []
    for fold, members_by_part in enumerate(fitted.models):
        members = [member.model for member in members_by_part[part] if not isinstance(member, BuiltIn)]
        if slot.is_propensity:
            members = [with_labels(member, fit.sample) for member in members]
        if has_built_in:
            members.append(built_in_model(fit, repetition, fitted, fold, part))
        members_by_fold.append(members)
    if not members_by_fold:
        members_by_fold = [[]] * n_folds

    is_stack = has_built_in or len(fitted.shares) > 1
    if is_stack:
        return members_by_fold
    return [members[0] if members else None for members in members_by_fold]
