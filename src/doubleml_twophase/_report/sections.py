"""A fit as a page for a co-author or a referee. It holds summaries only."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations, compress
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array
from .._results.fitted import AnyFit, any_fit_of, estimand_of, fit_of, table_of
from .._results.printing import amount, facts, small_arms, with_warnings
from .._scores.fit import Fit
from .._targets.estimands import ATE, Estimand, OneArm
from .._warnings import FEWEST_UNITS, TwoPhaseWarning
from ..diagnostics import _tables as diagnostics
from . import figures, markup
from .disclosure import pooled_strata, rare_levels, safe_text, shown_coefficients, without_small_arms

_BINS, _TIMES, _REACH = 20, 10, 4
_BALANCED, _MOST_PLOTTED = 0.1, 20
_QUANTILES = ["5%", "25%", "median", "75%", "95%"]
_POPULATIONS = {
    "ATE": "everyone",
    "ATT": "the treated",
    "ATU": "the untreated",
    "ATO": "the overlap",
}
_NUMBER = partial(amount, pattern="{:#.4g}")
_COUNT, _FIXED, _PERCENT = "{:,.0f}".format, "{:z.2f}".format, "{:z.1%}".format
_EFFECT: dict[str, markup.Format] = {
    "estimate": ("Effect", _NUMBER),
    "std_error": ("Std. error", _NUMBER),
    "interval": ("95% interval", str),
    "p_value": ("p", lambda p: "<0.001" if p < 0.001 else f"{p:.3f}"),
}


def render(model: Any, title: str | None) -> str:
    fit, estimand = fit_of(model), estimand_of(model, None)
    sample = fit.sample
    estimand = estimand if _is_shown(estimand, fit) else ATE
    sections = {
        "Risk over time": _risks(model, fit, estimand),
        "Design": _design(model, fit, estimand),
        "Overlap": [] if sample.is_continuous else _overlap(model, fit),
        "Variation in the exposure": _variation(model, fit) if sample.is_continuous else [],
        "Balance": _balance(model, fit, estimand),
        "Learner quality": _learners(model, fit),
    }
    outcome = sample.outcome_name if sample.follow_up is None else f"the risk by time {sample.follow_up.horizon:g}"
    section = partial(_slope, model, fit) if sample.is_continuous else partial(_estimates, model, fit, estimand)
    estimates, raised = with_warnings(model, section)
    return _page(model, title or f"The effect of {sample.treatment_name} on {outcome}", estimates, raised, sections)


def render_regression(model: Any, title: str | None) -> str:
    fit = table_of(model)
    is_ratio, is_shown = fit.family.link != "identity", shown_coefficients(fit)
    table, measure = _with_intervals(model.summary(exponentiate=is_ratio)[is_shown]), fit.family.measure
    text = f"Each {measure.lower()} holds the other terms fixed. It rests on the model, and need not be causal."
    if not is_shown.all():
        text += f" Those that would describe fewer than {FEWEST_UNITS} sampled units are left out."
    columns = {"estimate": (measure, _NUMBER)} | {name: _EFFECT[name] for name in list(_EFFECT)[1 + is_ratio :]}
    estimates = [markup.paragraph(text), markup.table(table, "Term", columns)]
    design = {"Design": _design(model, fit, None)}
    return _page(model, title or f"A regression of {fit.sample.outcome_name}", estimates, model.warnings, design)


def _page(
    model: Any, title: str, estimates: list[str], raised: Sequence[TwoPhaseWarning], others: dict[str, list[str]]
) -> str:
    provenance, fit = model._provenance, any_fit_of(model)
    sample = fit.sample
    warnings = [f"{type(one).__name__}: {without_small_arms(safe_text(one, sample), sample)}" for one in raised]
    settings = {"Estimator": type(model).__name__, "Seed": provenance.seed} | {
        name: without_small_arms(text, sample) if name in ("categories", "treatment_levels", "score") else text
        for name, text in provenance.settings.items()
        if name not in ("random_state", "progress")
    }
    if isinstance(fit, Fit) and fit.resampling:
        settings["Cross-fitting"] = fit.resampling
    sections = {
        "Estimates": estimates,
        "Warnings": [markup.warning_list(warnings) if warnings else markup.paragraph("The fit raised no warnings.")],
        **others,
        "Settings and seed": [
            markup.paragraph("To repeat the fit, use these settings with the seed as random_state."),
            markup.pairs(settings),
        ],
        "Versions": [markup.pairs(provenance.versions)],
    }
    return markup.document(title, {heading: parts for heading, parts in sections.items() if parts})


def _is_shown(estimand: Estimand, fit: Fit) -> bool:
    """The population of a small arm is not."""
    sample = fit.sample
    return not (isinstance(estimand, OneArm) and small_arms(sample)[sample.arm_order.index(estimand.arm)])


def _population(name: str) -> str:
    return f"{name}: {_POPULATIONS[name]}" if name in _POPULATIONS else name


def _arm_names(fit: Fit) -> list[str]:
    """As listed. The user's own labels keep their case."""
    return [str(name).capitalize() if fit.sample.n_arms == 2 else str(name) for name in fit.sample.listed_arms]


def _with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """A table of results, with its intervals and its rows' labels as text."""
    table = table.set_axis([": ".join(key) if isinstance(key, tuple) else _population(key) for key in table.index])
    return table.assign(
        interval=[f"{_NUMBER(low)} to {_NUMBER(high)}" for low, high in table[["ci_lower", "ci_upper"]].to_numpy()]
    )


def _slope(model: Any, fit: Fit) -> list[str]:
    table, sample = _with_intervals(model.wate_summary()).set_axis(["Slope"]), fit.sample
    measure = "risk" if sample.binary_outcome else "mean"
    text = (
        f"The slope is the change in the {'risk' if sample.binary_outcome else 'mean outcome'} per unit of "
        f"{sample.treatment_name}, among units with the same covariates. If the effect is not linear, it is an average "
        f"that stresses where the exposure varies most. {_assumption(fit)}"
    )
    figure = figures.intervals(table, f"Change in {measure} per unit, with 95% interval")
    return [markup.paragraph(text), figure, markup.table(table, "", _EFFECT)]


def _estimates(model: Any, fit: Fit, own: Estimand) -> list[str]:
    estimands = [one for one in dict.fromkeys([own, *fit.estimands(None)]) if _is_shown(one, fit)]
    table = _with_intervals(model.wate_summary(estimands))
    arms, is_small = fit.sample.listed_arms, small_arms(fit.sample)
    measure = "risk" if fit.sample.binary_outcome else "mean"
    mean_columns = {f"arm {k}": (f"{measure.capitalize()} if {arm}", _NUMBER) for k, arm in enumerate(arms)}
    means = model.arm_means(estimands)["estimate"].to_numpy().reshape(-1, len(arms))
    means = pd.DataFrame(means, [_population(one.name) for one in estimands], list(mean_columns))
    # A small arm's mean would follow from another's and their difference.
    hidden = is_small if len(arms) > 2 else np.full(2, is_small.any())
    mean_columns = dict(compress(mean_columns.items(), ~hidden))
    if len(arms) == 2:
        text = "Each effect is a population's mean outcome with treatment minus its mean without."
        tables = [markup.table(table.join(means), "Population", _EFFECT | mean_columns)]
    else:
        text = (
            "Each effect is a population's mean outcome in the first arm named minus its mean in the second. The "
            "population of ATT[...] is those in that arm. Each interval holds for its own row alone."
        )
        table = table[np.tile([not any(pair) for pair in combinations(is_small, 2)], len(estimands))]
        tables = [markup.table(table, "Population and arms", _EFFECT), markup.table(means, "Population", mean_columns)]
    text += f" {_assumption(fit)} The overlap population stresses units who might get any of the treatments."
    if is_small.any():
        text += f" Results that would describe an arm of fewer than {FEWEST_UNITS} sampled units are left out."
    figure = [figures.intervals(table, f"Difference in {measure}, with 95% interval")] if len(table) else []
    return [markup.paragraph(text), *figure, *tables]


def _assumption(fit: Fit) -> str:
    if fit.sample.propensity is not None:
        return "It is causal if the treatment was assigned with the declared chances."
    return "It is causal only if the covariates include every confounder."


def _risks(model: Any, fit: Fit, estimand: Estimand) -> list[str]:
    """At round shares of the horizon, since the times of events belong to single units."""
    if (follow_up := fit.sample.follow_up) is None or fit.sample.is_continuous:
        return []
    times = follow_up.horizon * np.arange(1, _TIMES + 1) / _TIMES
    events = [np.sort(follow_up.time[inside & (follow_up.event_seen == 1)]) for inside in fit.sample.in_arm]
    times = times[np.min([np.searchsorted(own, times, "right") for own in events], axis=0) >= FEWEST_UNITS]
    if not len(times):
        return [markup.paragraph(f"No curves are drawn, since an arm has fewer than {FEWEST_UNITS} sampled events.")]
    table = model.risk_curve(pd.to_timedelta(times, unit="D") if follow_up.in_days else times, estimand)
    # The arms' curves come first.
    by_arm = {
        name: table.iloc[k * len(times) : (k + 1) * len(times)].set_axis(times)
        for k, name in enumerate(_arm_names(fit))
    }
    text = (
        f"The risk of the event if the whole population of the {estimand.name} were in each arm, with 95% intervals "
        f"that hold at each time alone. The curves start once every arm has {FEWEST_UNITS} sampled events."
    )
    figure = figures.curves(by_arm, "Days" if follow_up.in_days else "Time", "Risk")
    return [markup.paragraph(text), figure, *_hazard_ratios(model, estimand)]


def _hazard_ratios(model: Any, estimand: Estimand) -> list[str]:
    try:
        table = model.hazard_ratio(estimand)
    except ValueError:
        return [markup.paragraph("The hazard ratio could not be estimated. Call hazard_ratio to see why.")]
    text = (
        "The ratio compares these whole populations up to the horizon. It is not the ratio of a Cox model with "
        "covariates, and it says little if the curves cross."
    )
    columns = {name: _EFFECT[name] for name in ("interval", "p_value")}
    columns = {"estimate": (table.columns.name or "Hazard ratio", _NUMBER), **columns}
    return [markup.paragraph(text), markup.table(_with_intervals(table), "Population", columns)]


def _design(model: Any, fit: AnyFit, estimand: Estimand | None) -> list[str]:
    columns: dict[str, markup.Format] = {
        "n": ("Phase 1", _COUNT),
        "m": ("Phase 2", _COUNT),
        "q": ("Mean probability", "{:.3g}".format),
        "variance_share": (f"Share of {estimand.name if estimand else 'the'} variance", _PERCENT),
    }
    if fit.sample.drawn_design.stratum_invited is not None:
        columns |= {"invited": ("Invited", _COUNT), "response_rate": ("Responded", _PERCENT)}
    text = "Phase 1 is the whole cohort. Phase 2 is the subsample on which the costly variables were measured."
    strata = markup.table(
        pooled_strata(diagnostics.strata(model, estimand), fit.sample.whole or fit.sample), "Stratum", columns
    )
    return [markup.paragraph(text), markup.paragraph(*facts(fit)), strata]


def _shares(values: Array, weights: Array, low: float, high: float) -> Array:
    """Of the weight in equal bins, and zero for a bin of few units."""
    counts, totals = (np.histogram(values, _BINS, (low, high), weights=own)[0] for own in (None, weights))
    return np.where(counts >= FEWEST_UNITS, totals / weights.sum(), 0)


def _overlap(model: Any, fit: Fit) -> list[str]:
    sample, scores, names = fit.sample, diagnostics.propensity_scores(fit), _arm_names(fit)
    members = dict(zip(names, sample.in_arm[list(sample.arm_order)], strict=True))
    shares = {name: _shares(scores[inside], sample.weight[inside], 0, 1) for name, inside in members.items()}
    table = diagnostics.overlap(model).join(diagnostics.effective_sizes(model)[["m", "sampling_weights"]])
    table["clipped"] = table["clipped_low"] + table["clipped_high"]
    table.loc[table["m"] < 2 * FEWEST_UNITS, _QUANTILES] = np.nan
    columns: dict[str, markup.Format] = {name: (name.capitalize(), _FIXED) for name in _QUANTILES}
    columns["clipped"] = ("Clipped", _PERCENT)
    # Less the strata that are shown, an arm's count would leave that of a small stratum.
    if min(sample.drawn_design.stratum_sizes.min(), table["m"].min()) >= FEWEST_UNITS:
        columns |= {"m": ("Phase 2", _COUNT), "sampling_weights": ("Effective size", _COUNT)}
    text = f"The propensity score is a unit's {'estimated' if sample.propensity is None else 'known'} probability of "
    if sample.n_arms == 2:
        text += "treatment. Where only one arm has units, the effect rests on extrapolation."
    else:
        text += "the arm that it is in. Where that is small, a few units stand for many."
    named = ~small_arms(sample) | (sample.n_arms == 2)
    if not (shares := dict(compress(shares.items(), named))):
        return []
    return [
        markup.paragraph(f"{text} {_left_out(shares)}"),
        figures.histograms(shares, 0, 1, "Propensity score"),
        markup.table(table.set_axis(names)[named], "Arm", columns),
    ]


def _variation(model: Any, fit: Fit) -> list[str]:
    """The axis ends at a multiple of the standard deviation, so that it says nothing of the extremes."""
    weight, table = fit.sample.weight, diagnostics.overlap(model).rename(index=str.capitalize)
    reach = _REACH * float(table["sd"].max())
    shares = {
        name.capitalize(): _shares(values - np.average(values, weights=weight), weight, -reach, reach)
        for name, values in diagnostics.exposure_spreads(fit).items()
    }
    left = (table.loc["Residual", "sd"] / table.loc["Exposure", "sd"]) ** 2
    text = (
        "The residual is the exposure less its prediction from the covariates. The slope rests on that alone, and it "
        f"has {left:.0%} of the exposure's variance. {_left_out(shares)}"
    )
    return [
        markup.paragraph(text),
        figures.histograms(shares, -reach, reach, f"{fit.sample.treatment_name}, less its mean"),
        markup.table(table, "", {"sd": ("Standard deviation", _NUMBER)}),
    ]


def _left_out(shares: dict[str, Array]) -> str:
    hidden = ", ".join(f"{_PERCENT(1 - own.sum())} ({name})" for name, own in shares.items())
    return f"Bars are weighted to the cohort. Those of fewer than {FEWEST_UNITS} sampled units are left out: {hidden}."


def _balance(model: Any, fit: Fit, estimand: Estimand) -> list[str]:
    if not fit.sample.covariates.names:
        return []
    table = diagnostics.balance(model, estimand)[["before", "after"]]
    table = table.iloc[np.argsort(-table["after"].abs().to_numpy(), kind="stable")]
    rare = table.index.isin([f"{name}={level}" for name, level in rare_levels(fit.sample)])
    title, legend = "Standardised mean difference", ("Before weighting", "After weighting")
    compared = "treated minus untreated" if fit.sample.n_arms == 2 else "between the two arms farthest apart"
    text = f"{title}s, {compared}, in the cohort and after the propensity weights of the {estimand.name}."
    if fit.sample.is_continuous:
        title, legend = "Correlation", ("With the exposure", "With its residual")
        text = "Each covariate's correlation with the exposure, and with what the model of the exposure leaves of it."
    text += (
        f" Values within {_BALANCED} of zero are commonly taken as balanced; afterwards, "
        f"{(table['after'].abs() > _BALANCED).sum()} of {len(table)} lie outside that. The worst come first."
    )
    shown, plotted = table[~rare], table[~rare].dropna().head(_MOST_PLOTTED)
    if len(plotted) < len(shown):
        text += f" The figure has {len(plotted)} of them."
    if rare.any():
        text += f" Categories of fewer than {FEWEST_UNITS} sampled units are left out ({rare.sum()} in all)."
    figure = [figures.balance(plotted, _BALANCED, legend, title)] if len(plotted) else []
    whole = markup.table(shown, "Covariate", {"before": (legend[0], _FIXED), "after": (legend[1], _FIXED)})
    return [markup.paragraph(text), *figure, markup.folded(f"All {len(shown)} as a table", whole)]


def _learners(model: Any, fit: Fit) -> list[str]:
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
