"""Rewrite the docs' tables from benchmarks/results. A table stands between <!-- its name --> and <!-- end -->."""

import re

import pandas as pd

from benchmarks import (
    arms,
    combinations,
    exposures,
    hazard_ratio,
    labels,
    machine_labels,
    outside_processes,
    paired,
    paper,
    planning,
    random_tables,
    regression_speed,
    regressions,
    study_types,
    williamson_processes,
)
from benchmarks.cells import HERE, markdown, read, run_count, with_error

PAGES = sorted((HERE.parent / "docs" / "evidence").glob("*.md"))
OTHERS = ["ATT", "ATU", "ATO"]


def _accuracy(row):
    return {
        "Runs": run_count(row),
        "Bias": with_error(row, "bias"),
        "RMSE": with_error(row, "rmse"),
        "Coverage (%)": with_error(row, "coverage", 1),
    }


def _rows(table):
    return table.to_dict("records")


def small_sample():
    return markdown(
        [
            {"Setting": labels.SETTINGS[row["setting"]]} | _accuracy(row)
            for row in _rows(read("small_sample").query("estimand == 'ATE'"))
        ]
    )


def _names(row):
    return {"Data": labels.data(row["data"]), "Analysis": labels.SETTINGS[row["setting"]]}


def _of_ate(table, **extras):
    """The ATE's accuracy, and a further column for each function of a row."""
    return markdown(
        [
            _names(row) | _accuracy(row) | {heading: cell(row) for heading, cell in extras.items()}
            for row in _rows(table.query("estimand == 'ATE'"))
        ]
    )


def _of_other_estimands(table):
    return markdown(
        [
            _names(cells.iloc[0])
            | {row["estimand"]: f"{with_error(row, 'rmse')}, {with_error(row, 'coverage', 1)}" for row in _rows(cells)}
            for _, cells in table[table["estimand"].isin(OTHERS)].groupby(["data", "setting"], sort=False)
        ]
    )


WARNED = {"Warned (%)": lambda row: f"{row['warned']:.0f}"}
RATIO = {"RMSE ratio": lambda row: with_error(row, "rmse_ratio", 2)}
SILENT = WARNED | {"Silent miss (%)": lambda row: with_error(row, "silent_miss", 1)}
LARGEST = {"Largest error": lambda row: f"{row['largest_error']:.3f}"}


def _part(name, data):
    table = read(name)
    return table[table["data"].isin(list(data))]


def learners():
    return _of_ate(read("learners"), **WARNED, **RATIO)


def learners_other():
    return _of_other_estimands(read("learners"))


def outside():
    table = _part("outside", [*outside_processes.PUBLISHED, "dgp1_m200"])
    return _of_ate(table[table["setting"].isin(["auto_learned", "edr_ridge"])], **SILENT)


def shrunk_learners():
    return _of_ate(read("outside").query("setting.str.match('lasso|small_lightgbm|forest|super_learner')"), **SILENT)


def held_out():
    return _of_ate(_part("outside", outside_processes.LATER), **SILENT)


def happenstance():
    return _of_ate(_part("outside", williamson_processes.STUDIES), **WARNED, **LARGEST)


def happenstance_peers():
    return markdown(
        [
            {"Data": labels.data(williamson_processes.name(*key)), "Bound": bound}
            | {
                name: f"{rmse:.4f}, {coverage}"
                for name, (rmse, coverage) in zip(("Raking", "Multiple imputation", "TMLE"), peers, strict=True)
            }
            for key, (bound, *peers) in williamson_processes.PEERS.items()
        ]
    )


def outside_other():
    return _of_other_estimands(read("outside"))


def validation():
    return _of_ate(_part("study_types", ["validation"]), **RATIO)


def non_response():
    return _of_ate(_part("study_types", ["non_response"]), **WARNED)


def surveys():
    return _of_ate(_part("study_types", ["60_clusters", "30_strata", "whole_clusters", *study_types.FEW_CLUSTERS]))


def censored():
    table = _part("study_types", ["case_cohort", "nested_case_control"])
    return _of_ate(table, **{"Bias / SE": lambda row: f"{row['bias'] / row['emp_se']:.2f}"})


def curves():
    table = read("study_types")
    table = table[~table["estimand"].isin(["ATE", *OTHERS])]
    return markdown(
        [
            _names(cells.iloc[0])
            | {row["estimand"].capitalize(): with_error(row, "coverage", 1) for row in _rows(cells)}
            for _, cells in table.groupby(["data", "setting"], sort=False)
        ]
    )


def study_types_other():
    return _of_other_estimands(read("study_types"))


def false_alarms():
    kinds = {
        "any": "Checks of the data",
        "whole_fit": "With the default's other warnings",
        "handful": "A handful of units",
    }
    return markdown(
        [
            {"Data": labels.data(row["data"]), "Runs": run_count(row)}
            | {f"{heading} (%)": with_error(row, kind, 0) for kind, heading in kinds.items()}
            for row in _rows(read("checks"))
        ]
    )


def sensitivity():
    return markdown(
        [
            {
                "Model": labels.SETTINGS[row["setting"]],
                "Bound": row["bound"],
                "Runs": run_count(row),
                "Empirical SE": with_error(row, "emp_se"),
                "Mean SE": with_error(row, "mean_se"),
            }
            for row in _rows(read("sensitivity"))
        ]
    )


def designs():
    return markdown(
        [
            {
                "Estimand": row["estimand"],
                "Design": labels.SETTINGS[row["setting"]],
                "Runs": run_count(row),
                "Asymptotic SE": "" if pd.isna(row["asymptotic_se"]) else f"{row['asymptotic_se']:.4f}",
                "Simulated SE": with_error(row, "emp_se"),
                "Predicted / simulated": with_error(row, "predicted_over_simulated", 3),
                "Coverage (%)": with_error(row, "coverage", 1),
                "Share of the ideal gain": with_error(row, "share_of_ideal_gain", 2),
            }
            for row in _rows(read("designs").sort_values("estimand", kind="stable"))
        ]
    )


def relative_se():
    cells = (
        read("parametric_study")
        .query("m == 1000 and n == 10000 and v == 'v1'")
        .set_index(["scheme", "outcome_dependent", "estimand", "setting"])
    )
    return markdown(
        [
            {
                "Sampling": "Coin tosses" if key[0] == "poisson" else "Fixed numbers",
                "Outcome": f"phase {1 if key[1] else 2}",
                "Estimand": key[2],
            }
            | {
                method.upper(): f"{with_error(cells.loc[(*key, method)], 'relative_se', 2)}; {value:.2f}"
                for method, value in zip(("siw", "eiw", "sdr", "edr"), published, strict=True)
            }
            for key, published in paper.RELATIVE_SE.items()
        ]
    )


def jackknife():
    table = read("parametric_study").query(
        "m in (200, 1000) and n == 10 * m and v == 'v1' and scheme == 'poisson' and outcome_dependent"
    )
    return markdown(
        [
            {"m": f"{m:,}", "Jackknife": "no" if setting == "edr" else "yes"}
            | {row["estimand"]: with_error(row, "bias", 2, 100) for row in _rows(cells)}
            for (m, setting), cells in table[table["setting"].str.startswith("edr")].groupby(["m", "setting"])
        ]
    )


def cross_fitting():
    by_learner = {}
    for (scenario, n, setting), cells in read("cross_fitting").groupby(["scenario", "n", "setting"]):
        (learner, folds), cells = setting.split(), cells.set_index("estimand")
        ate = cells.loc["ATE"]
        row = {
            "Scenario": scenario,
            "n": f"{n:,}",
            "Folds": folds[2:],
            "Bias": with_error(ate, "bias", 3),
            "Empirical SE": with_error(ate, "emp_se", 3),
        }
        row |= {"SE ratio": with_error(ate, "se_ratio", 2), "Coverage (%)": with_error(ate, "coverage", 1)}
        row[", ".join(OTHERS)] = ", ".join(f"{value:.1f}" for value in cells.loc[OTHERS, "coverage"])
        if learner == "super_learner":
            measures = (paper.BIAS, 3), (paper.EMPIRICAL_SE, 3), (paper.SE_RATIO, 2), (paper.COVERAGE, 1)
            row["The paper's four"] = ", ".join(
                f"{values[scenario, folds][paper.SIZES.index(n)]:.{digits}f}" for values, digits in measures
            )
        by_learner.setdefault(learner, []).append(row)
    return "\n\n".join(
        f"### {labels.SETTINGS[learner]}\n\n{markdown(rows)}"
        for learner, rows in sorted(by_learner.items(), key=lambda item: item[0] != "super_learner")
    )


def speed():
    return markdown(
        [
            {
                "Work": row["work"],
                "Contender": row["contender"],
                "Rounds": row["rounds"],
                "Seconds": f"{row['seconds']:.3g}",
                "Range": f"{row['fastest']:.3g} to {row['slowest']:.3g}",
                "Ratio": f"{row['ratio']:.2f}",
            }
            for row in _rows(read("speed").dropna(subset="ratio"))
        ]
    )


def memory():
    return markdown(
        [
            {
                "Cohort": row["work"],
                "Estimator": row["contender"],
                "Seconds": f"{row['seconds']:.1f}",
                "Peak bytes per phase-1 row": f"{row['peak_bytes_per_row']:.0f}",
            }
            for row in _rows(read("speed").dropna(subset="peak_bytes_per_row"))
        ]
    )


TABLES = {
    table.__name__: table
    for table in (
        small_sample,
        learners,
        learners_other,
        outside,
        shrunk_learners,
        held_out,
        happenstance,
        happenstance_peers,
        outside_other,
        validation,
        non_response,
        surveys,
        censored,
        curves,
        study_types_other,
        false_alarms,
        sensitivity,
        designs,
        relative_se,
        jackknife,
        cross_fitting,
        speed,
        memory,
    )
}
for module in (random_tables, planning, machine_labels, arms, exposures, hazard_ratio, combinations, paired):
    TABLES |= module.TABLES
TABLES |= regressions.TABLES | regression_speed.TABLES


def with_current_tables(text):
    return re.sub(
        r"<!-- (\w+) -->.*?<!-- end -->",
        lambda found: f"<!-- {found[1]} -->\n\n{TABLES[found[1]]()}\n\n<!-- end -->",
        text,
        flags=re.DOTALL,
    )


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(with_current_tables(page.read_text(encoding="utf-8")), encoding="utf-8")
