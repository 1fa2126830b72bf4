"""A fit as a page for a co-author or a referee. It holds summaries only."""

from typing import Any

import numpy as np

from .._results.fitted import estimand_of, fit_of
from .._results.printing import facts
from .._scores.fit import Fit
from .._targets.estimands import Estimand, resolve_many
from .._warnings import FEWEST_UNITS
from ..diagnostics import _tables as diagnostics
from . import markup
from .disclosure import pooled_strata, rare_levels, safe_text

_BINS = 20
_POPULATIONS = {
    "ATE": "everyone",
    "ATT": "the treated",
    "ATU": "the untreated",
    "ATO": "the overlap",
}
_NUMBER, _COUNT, _FIXED, _PERCENT = "{:#.4g}".format, "{:,.0f}".format, "{:z.2f}".format, "{:z.1%}".format


def render(model: Any, title: str | None) -> str:
    fit, provenance, estimand = fit_of(model), model._provenance, estimand_of(model, None)
    sample = fit.sample
    warnings = [f"{type(one).__name__}: {safe_text(one, sample)}" for one in provenance.warnings]
    settings = {"Estimator": type(model).__name__, "Seed": provenance.seed} | {
        name: text for name, text in provenance.settings.items() if name not in ("random_state", "progress")
    }
    sections = {
        "Estimates": _estimates(model, estimand),
        "Warnings": [markup.warning_list(warnings) if warnings else markup.paragraph("The fit raised no warnings.")],
        "Design": _design(model, fit, estimand),
        "Overlap": _overlap(model, fit),
        "Balance": _balance(model, fit, estimand),
        "Learner quality": _learners(model, fit),
        "Settings and seed": [
            markup.paragraph("To repeat the fit, use these settings with the seed as random_state."),
            markup.pairs(settings),
        ],
        "Versions": [markup.pairs(provenance.versions)],
    }
    outcome = sample.outcome_name if sample.follow_up is None else f"the risk by time {sample.follow_up.horizon:g}"
    return markup.document(title or f"The effect of {sample.treatment_name} on {outcome}", sections)


def _estimates(model: Any, own: Estimand) -> list[str]:
    estimands = list(dict.fromkeys([own, *resolve_many(None)]))
    table = model.wate_summary(estimands)
    table[["untreated", "treated"]] = model.arm_means(estimands)["estimate"].to_numpy().reshape(-1, 2)
    table["interval"] = [f"{_NUMBER(low)} to {_NUMBER(high)}" for low, high in table[["ci_lower", "ci_upper"]].values]
    table.index = [f"{name}: {_POPULATIONS[name]}" if name in _POPULATIONS else name for name in table.index]
    columns: dict[str, markup.Format] = {
        "estimate": ("Effect", _NUMBER),
        "std_error": ("Std. error", _NUMBER),
        "interval": ("95% interval", str),
        "p_value": ("p", lambda p: "<0.001" if p < 0.001 else f"{p:.3f}"),
        "untreated": ("Mean if untreated", _NUMBER),
        "treated": ("Mean if treated", _NUMBER),
    }
    text = (
        "Each effect is a population's mean outcome with treatment minus its mean without. It is causal only if the "
        "covariates include every confounder. The overlap population stresses units who might get either treatment."
    )
    return [markup.paragraph(text), markup.table(table, "Population", columns)]


def _design(model: Any, fit: Fit, estimand: Estimand) -> list[str]:
    columns: dict[str, markup.Format] = {
        "n": ("Phase 1", _COUNT),
        "m": ("Phase 2", _COUNT),
        "q": ("Mean probability", "{:.3g}".format),
        "variance_share": (f"Share of {estimand.name} variance", _PERCENT),
    }
    if fit.sample.design.stratum_invited is not None:
        columns |= {"invited": ("Invited", _COUNT), "response_rate": ("Responded", _PERCENT)}
    text = "Phase 1 is the whole cohort. Phase 2 is the subsample on which the costly variables were measured."
    strata = markup.table(pooled_strata(diagnostics.strata(model)), "Stratum", columns)
    return [markup.paragraph(text), markup.paragraph(*facts(fit)), strata]


def _overlap(model: Any, fit: Fit) -> list[str]:
    sample = fit.sample
    cells = sample.a.astype(int) * _BINS + np.minimum(diagnostics.propensity_scores(fit) * _BINS, _BINS - 1).astype(int)
    counts, totals = (np.bincount(cells, own, 2 * _BINS).reshape(2, _BINS) for own in (None, sample.weight))
    shares = np.where(counts >= FEWEST_UNITS, totals / totals.sum(axis=1, keepdims=True), 0)
    table = diagnostics.overlap(model).join(diagnostics.effective_sizes(model)[["m", "sampling_weights"]])
    table["clipped"] = table["clipped_low"] + table["clipped_high"]
    quantiles = ["5%", "25%", "median", "75%", "95%"]
    table.loc[table["m"] < 2 * FEWEST_UNITS, quantiles] = np.nan
    columns: dict[str, markup.Format] = {name: (name.capitalize(), _FIXED) for name in quantiles}
    columns |= {
        "clipped": ("Clipped", _PERCENT),
        "m": ("Phase 2", _COUNT),
        "sampling_weights": ("Effective size", _COUNT),
    }
    # Less the strata that are shown, an arm's count would leave that of a small stratum.
    if min(sample.design.stratum_sizes.min(), table["m"].min()) < FEWEST_UNITS:
        del columns["m"], columns["sampling_weights"]
    hidden = 1 - shares.sum(axis=1)
    text = (
        "The propensity score is a unit's estimated probability of treatment. Where only one arm has units, the effect "
        f"rests on extrapolation. Bars are weighted to the cohort. Those of fewer than {FEWEST_UNITS} sampled units "
        f"are left out: {_PERCENT(hidden[1])} of the treated and {_PERCENT(hidden[0])} of the untreated."
    )
    return [
        markup.paragraph(text),
        markup.mirrored_histogram(shares),
        markup.table(table.rename(index=str.capitalize), "Arm", columns),
    ]


def _balance(model: Any, fit: Fit, estimand: Estimand) -> list[str]:
    table = diagnostics.balance(model)
    rare = table.index.isin([f"{name}={level}" for name, level in rare_levels(fit.sample)])
    text = (
        "Standardised mean differences, treated minus untreated, in the cohort and after the propensity weights of the "
        f"{estimand.name}. Values within 0.1 of zero are commonly taken as balanced; after weighting, "
        f"{(table['after'].abs() > 0.1).sum()} of {len(table)} lie outside that."
    )
    if rare.any():
        text += f" Categories of fewer than {FEWEST_UNITS} sampled units are left out ({rare.sum()} in all)."
    columns: dict[str, markup.Format] = {"before": ("Before weighting", _FIXED), "after": ("After weighting", _FIXED)}
    return [markup.paragraph(text), markup.table(table[~rare], "Covariate", columns)]


def _learners(model: Any, fit: Fit) -> list[str]:
    text = (
        "The loss is the log loss, or the squared error of a continuous outcome, weighted to the cohort. The baseline "
        "is a regularised regression, judged on held-out units. A calibration slope of 1 is ideal; a lower one means "
        "overconfidence."
    )
    if fit.in_sample:
        text += " These models were judged on the units they were fitted to, so their loss is optimistic."
    columns: dict[str, markup.Format] = {
        "loss": ("Loss", _NUMBER),
        "baseline_loss": ("Baseline's loss", _NUMBER),
        "excess_loss": ("Excess", _PERCENT),
        "calibration_slope": ("Calibration slope", _FIXED),
    }
    parts = [
        markup.paragraph(text),
        markup.table(diagnostics.learners(model).rename(index=str.capitalize), "Model", columns),
    ]
    if len(weights := fit.learner_weights) > 2:
        labels = [f"{nuisance.capitalize()}: {learner}" for nuisance, learner in weights.index]
        parts.append(markup.table(weights.set_axis(labels), "Learner", {"weight": ("Weight in its stack", _FIXED)}))
    return parts
