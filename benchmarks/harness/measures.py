"""From the records of many runs to measures with their Monte Carlo errors."""

import numpy as np
import pandas as pd

KEYS = ["setting", "estimand"]
MISS_PENALTY = 2 / 0.05  # Of the interval score of a 95% interval (Gneiting and Raftery, 2007).
IDEAL_SCORE = 4.675  # Its mean for a normal error with a known SD of 1: 40 times the density at 1.96, twice.


def records(setting, table, truth, **extras):
    """One record per estimand from an estimator's summary table."""
    columns = table[["estimate", "std_error", "ci_lower", "ci_upper"]].to_numpy()
    return [
        {"setting": setting, "estimand": name, "estimate": estimate, "se": se, "error": estimate - truth[name]}
        | {"covered": lower <= truth[name] <= upper, "width": upper - lower}
        | {"interval_score": upper - lower + MISS_PENALTY * max(lower - truth[name], truth[name] - upper, 0)}
        | extras
        for name, (estimate, se, lower, upper) in zip(table.index, columns, strict=True)
    ]


def normal_table(name, estimate, se):
    """A peer's or an oracle's result, as an estimator would give it."""
    limits = {"ci_lower": estimate - 1.96 * se, "ci_upper": estimate + 1.96 * se}
    return pd.DataFrame({"estimate": estimate, "std_error": se} | limits, [name])


def mean_and_error(values):
    values = np.asarray(values, dtype=float)
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def root_ratio(first, second):
    """sqrt(mean(first) / mean(second)) for paired replications, with its delta-method error."""
    ratio = np.sqrt(first.mean() / second.mean())
    return ratio, ratio / 2 * mean_and_error(first / first.mean() - second / second.mean())[1]


def width_over_needed(fits):
    """The intervals' width over that which their errors need. It has no unit, so the problems may differ in scale."""
    relative_errors = (2 * 1.96 * fits["error"] / fits["width"]).to_numpy(float)
    return root_ratio(np.ones(len(fits)), relative_errors**2)


def squared_deviations(values):
    values = np.asarray(values, dtype=float)
    return (values - values.mean()) ** 2 * len(values) / (len(values) - 1)


def performance(cell):
    """The usual measures of one setting and estimand, each followed by its Monte Carlo error."""
    error, ones = cell["error"].to_numpy(), np.ones(len(cell))
    measures = {
        "bias": mean_and_error(error),
        "emp_se": root_ratio(squared_deviations(error), ones),
        "rmse": root_ratio(error**2, ones),
        "mean_se": mean_and_error(cell["se"]),
        "coverage": mean_and_error(100 * cell["covered"]),
    }
    if "width" in cell:
        measures["width_over_needed"] = width_over_needed(cell)
    if "warned" in cell:
        measures["warned"] = mean_and_error(100 * cell["warned"])
        measures["silent_miss"] = mean_and_error(100 * ~(cell["covered"] | cell["warned"]))
    return with_errors(measures)


def gain(simple, enriched):
    """%Gain: how much lower the empirical SE is, in percent."""
    ratio, error = root_ratio(squared_deviations(enriched), squared_deviations(simple))
    return 100 * (1 - ratio), 100 * error


def with_errors(measures):
    return {name + suffix: pair[j] for name, pair in measures.items() for j, suffix in enumerate(("", "_mcse"))}


def summarize(results, compare=None):
    """One row per scenario, setting and estimand. ``compare(cells, setting, estimand)`` adds paired measures."""
    rows = []
    for scenario, frame, failures in results:
        cells = dict(list(frame.sort_values("replication", kind="stable").groupby(KEYS, sort=False)))
        for (setting, estimand), cell in cells.items():
            counts = {"replications": len(cell), "failed": len(failures)}
            paired = with_errors(compare(cells, setting, estimand)) if compare else {}
            labels = {"setting": setting, "estimand": estimand}
            rows.append(scenario.factors | labels | counts | performance(cell) | paired)
    return pd.DataFrame(rows)
