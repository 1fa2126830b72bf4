"""The sections and sentences that a report has for any kind of treatment. A section is a list of pieces of HTML."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import diagnostics
from .._results.fitted import AnyFit
from .._results.printing import facts
from .._sample.sample import TwoPhaseSample
from .._scores.fit import Fit
from .._scores.learned import LearnedEnrichment
from .._targets.estimands import Estimand
from .._warnings import FEWEST_UNITS
from ..diagnostics._tables import BALANCE_LIMIT
from . import figures, formats, markup
from .disclosure import pooled_strata, rare_levels

_MOST_PLOTTED = 20  # The figure of balance has the worst so many covariates. The table under it has the rest too.
_CHANCE_IMBALANCE = (
    "These figures come from phase 2 alone, and so hold its chance imbalance. Learned enrichment takes that out of the "
    "estimate and not out of the weights, so in a small phase 2 a sound fit can lie somewhat outside the limit."
)


class BalanceWording(NamedTuple):
    """The opening sentence of the section on balance, the ``measure`` on its axis, and the names of its columns."""

    introduction: str
    measure: str
    before: str
    after: str


def causal_assumption(sample: TwoPhaseSample) -> str:
    """The sentence that says when an estimate is causal."""
    if sample.propensity is not None:
        return "It is causal if the treatment was assigned with the declared chances."
    return "It is causal only if the covariates include every confounder."


def outcome_measure(sample: TwoPhaseSample) -> str:
    """The word for the outcome's average."""
    return "risk" if sample.binary_outcome else "mean"


def design(model: Any, fit: AnyFit, estimand: Estimand | None) -> list[str]:
    """The facts of the study, and the table of its strata. A regression has no ``estimand``."""
    sample = fit.sample
    variance_name = "the variance" if estimand is None else f"{estimand.name} variance"
    columns: dict[str, markup.Format] = {
        "n": ("Phase 1", formats.count),
        "m": ("Phase 2", formats.count),
        "q": ("Mean probability", "{:.3g}".format),
        "variance_share": (f"Share of {variance_name}", formats.percent),
    }
    if sample.drawn_design.stratum_invited is not None:
        columns["invited"] = ("Invited", formats.count)
        columns["response_rate"] = ("Responded", formats.percent)
    drawn_sample = sample if sample.whole is None else sample.whole
    strata = pooled_strata(diagnostics.strata(model, estimand), drawn_sample)
    text = "Phase 1 is the whole cohort. Phase 2 is the subsample on which the costly variables were measured."
    if (strata["variance_share"] < 0).any():
        text += " A stratum's share of the variance is negative where its units offset others of the same cluster."
    return [markup.paragraph(text), markup.paragraph(*facts(fit)), markup.table(strata, "Stratum", columns)]


def balance(model: Any, fit: Fit, estimand: Estimand, wording: BalanceWording) -> list[str]:
    """A figure of the covariates that are worst balanced after weighting, and a table of all but rare categories."""
    if not fit.sample.covariates.names:
        return []
    table = diagnostics.balance(model, estimand)[["before", "after"]]
    worst_first = np.argsort(-table["after"].abs().to_numpy(), kind="stable")
    table = table.iloc[worst_first]
    is_rare = table.index.isin([f"{name}={level}" for name, level in rare_levels(fit.sample)])
    shown = table[~is_rare]
    plotted = shown.dropna().head(_MOST_PLOTTED)

    parts = [markup.paragraph(f"{wording.introduction} {_balance_note(table, len(shown), len(plotted))}")]
    if isinstance(fit.enrichment, LearnedEnrichment):
        parts.append(markup.paragraph(_CHANCE_IMBALANCE))
    if len(plotted):
        parts.append(figures.balance(plotted, BALANCE_LIMIT, (wording.before, wording.after), wording.measure))
    columns: dict[str, markup.Format] = {
        "before": (wording.before, formats.two_decimals),
        "after": (wording.after, formats.two_decimals),
    }
    parts.append(markup.folded(f"All {len(shown)} as a table", markup.table(shown, "Covariate", columns)))
    return parts


def _balance_note(table: pd.DataFrame, n_shown: int, n_plotted: int) -> str:
    """How many rows of the whole ``table`` stay unbalanced, and how many the figure and the page leave out."""
    n_unbalanced = (table["after"].abs() > BALANCE_LIMIT).sum()
    n_rare = len(table) - n_shown
    text = (
        f"Values within {BALANCE_LIMIT} of zero are commonly taken as balanced; afterwards, "
        f"{n_unbalanced} of {len(table)} lie outside that. The worst come first."
    )
    if n_plotted < n_shown:
        text += f" The figure has {n_plotted} of them."
    if n_rare:
        text += f" Categories of fewer than {FEWEST_UNITS} sampled units are left out ({n_rare} in all)."
    return text


def learner_quality(model: Any, fit: Fit) -> list[str]:
    """The loss and calibration of the nuisance models, and the weights of any stacked learners."""
    if not fit.sample.covariates.names:
        return []
    text = (
        "The loss is the log loss, or the squared error of a measurement, weighted to the cohort. The baseline "
        "is a regularised regression, judged on held-out units. A calibration slope of 1 is ideal; a lower one means "
        "overconfidence."
    )
    if fit.in_sample:
        text += " These models were judged on the units they were fitted to, so their loss is optimistic."
    columns: dict[str, markup.Format] = {
        "loss": ("Loss", formats.number),
        "baseline_loss": ("Baseline's loss", formats.number),
        "excess_loss": ("Excess", formats.percent),
        "calibration_slope": ("Calibration slope", formats.two_decimals),
    }
    losses = diagnostics.learners(model).rename(index=str.capitalize)
    parts = [markup.paragraph(text), markup.table(losses, "Model", columns)]
    weights = fit.learner_weights
    if len(weights) > len(fit.regressions):  # Otherwise each learner stands alone, with a weight of 1.
        parts.append(_stacking_table(weights))
    return parts


def _stacking_table(weights: pd.DataFrame) -> str:
    labels = [f"{nuisance.capitalize()}: {learner}" for nuisance, learner in weights.index]
    return markup.table(weights.set_axis(labels), "Learner", {"weight": ("Weight in its stack", formats.two_decimals)})
