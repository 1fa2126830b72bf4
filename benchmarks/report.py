"""Rewrite the docs' tables from benchmarks/results. A table stands between <!-- its name --> and <!-- end -->."""

import re
from pathlib import Path

import pandas as pd

from benchmarks import labels, outside_processes, paper, williamson_processes

HERE = Path(__file__).parent
PAGES = sorted((HERE.parent / "docs" / "evidence").glob("*.md"))
OTHERS = ["ATT", "ATU", "ATO"]


def _read(name):
    return pd.read_csv(HERE / "results" / f"{name}.csv")


def _cell(row, measure, digits=4, scale=1):
    if pd.isna(row[measure]):
        return ""
    return f"{scale * row[measure]:.{digits}f} ({scale * row[measure + '_mcse']:.{digits}f})"


def _markdown(rows):
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _runs(row):
    return f"{row['replications']:,}" + (f", {row['failed']} failed" if row["failed"] else "")


def _accuracy(row):
    return {
        "Runs": _runs(row),
        "Bias": _cell(row, "bias"),
        "RMSE": _cell(row, "rmse"),
        "Coverage (%)": _cell(row, "coverage", 1),
    }


def _rows(table):
    return table.to_dict("records")


def small_sample():
    return _markdown(
        [
            {"Setting": labels.SETTINGS[row["setting"]]} | _accuracy(row)
            for row in _rows(_read("small_sample").query("estimand == 'ATE'"))
        ]
    )


def _names(row):
    return {"Data": labels.data(row["data"]), "Analysis": labels.SETTINGS[row["setting"]]}


def _of_ate(table, **extras):
    """The ATE's accuracy, and a further column for each function of a row."""
    return _markdown(
        [
            _names(row) | _accuracy(row) | {heading: cell(row) for heading, cell in extras.items()}
            for row in _rows(table.query("estimand == 'ATE'"))
        ]
    )


def _of_other_estimands(table):
    return _markdown(
        [
            _names(cells.iloc[0])
            | {row["estimand"]: f"{_cell(row, 'rmse')}, {_cell(row, 'coverage', 1)}" for row in _rows(cells)}
            for _, cells in table[table["estimand"].isin(OTHERS)].groupby(["data", "setting"], sort=False)
        ]
    )


WARNED = {"Warned (%)": lambda row: f"{row['warned']:.0f}"}
RATIO = {"RMSE ratio": lambda row: _cell(row, "rmse_ratio", 2)}
SILENT = WARNED | {"Silent miss (%)": lambda row: _cell(row, "silent_miss", 1)}
LARGEST = {"Largest error": lambda row: f"{row['largest_error']:.3f}"}


def _part(name, data):
    table = _read(name)
    return table[table["data"].isin(list(data))]


def learners():
    return _of_ate(_read("learners"), **WARNED, **RATIO)


def learners_other():
    return _of_other_estimands(_read("learners"))


def outside():
    table = _part("outside", [*outside_processes.PUBLISHED, "dgp1_m200"])
    return _of_ate(table[table["setting"].isin(["auto_learned", "edr_ridge"])], **SILENT)


def shrunk_learners():
    return _of_ate(_read("outside").query("setting.str.match('lasso|small_lightgbm|forest|super_learner')"), **SILENT)


def held_out():
    return _of_ate(_part("outside", outside_processes.HELD_OUT), **SILENT)


def happenstance():
    return _of_ate(_part("outside", williamson_processes.STUDIES), **WARNED, **LARGEST)


def happenstance_peers():
    return _markdown(
        [
            {"Data": labels.data(data), "Bound": bound}
            | {
                name: f"{rmse:.4f}, {coverage}"
                for name, (rmse, coverage) in zip(("Raking", "Multiple imputation", "TMLE"), peers, strict=True)
            }
            for data, (bound, *peers) in zip(
                williamson_processes.STUDIES, williamson_processes.PEERS.values(), strict=True
            )
        ]
    )


def outside_other():
    return _of_other_estimands(_read("outside"))


def validation():
    return _of_ate(_part("study_types", ["validation"]), **RATIO)


def non_response():
    return _of_ate(_part("study_types", ["non_response"]), **WARNED)


def surveys():
    return _of_ate(_part("study_types", ["60_clusters", "30_strata", "whole_clusters"]))


def censored():
    table = _part("study_types", ["case_cohort", "nested_case_control"])
    return _of_ate(table, **{"Bias / SE": lambda row: f"{row['bias'] / row['emp_se']:.2f}"})


def curves():
    table = _read("study_types")
    table = table[~table["estimand"].isin(["ATE", *OTHERS])]
    return _markdown(
        [
            _names(cells.iloc[0]) | {row["estimand"].capitalize(): _cell(row, "coverage", 1) for row in _rows(cells)}
            for _, cells in table.groupby(["data", "setting"], sort=False)
        ]
    )


def study_types_other():
    return _of_other_estimands(_read("study_types"))


def false_alarms():
    kinds = {"codes": "Codes", "row_order": "Row order", "representation": "Representation", "any": "Any"}
    return _markdown(
        [
            {"Data": labels.data(row["data"]), "Runs": _runs(row)}
            | {f"{heading} (%)": _cell(row, kind, 2) for kind, heading in kinds.items()}
            for row in _rows(_read("checks"))
        ]
    )


def sensitivity():
    return _markdown(
        [
            {
                "Model": labels.SETTINGS[row["setting"]],
                "Bound": row["bound"],
                "Runs": _runs(row),
                "Empirical SE": _cell(row, "emp_se"),
                "Mean SE": _cell(row, "mean_se"),
            }
            for row in _rows(_read("sensitivity"))
        ]
    )


def designs():
    return _markdown(
        [
            {
                "Estimand": row["estimand"],
                "Design": labels.SETTINGS[row["setting"]],
                "Runs": _runs(row),
                "Asymptotic SE": "" if pd.isna(row["asymptotic_se"]) else f"{row['asymptotic_se']:.4f}",
                "Simulated SE": _cell(row, "emp_se"),
                "Predicted / simulated": _cell(row, "predicted_over_simulated", 3),
                "Coverage (%)": _cell(row, "coverage", 1),
                "Share of the ideal gain": _cell(row, "share_of_ideal_gain", 2),
            }
            for row in _rows(_read("designs").sort_values("estimand", kind="stable"))
        ]
    )


def relative_se():
    cells = (
        _read("parametric_study")
        .query("m == 1000 and n == 10000 and v == 'v1'")
        .set_index(["scheme", "outcome_dependent", "estimand", "setting"])
    )
    return _markdown(
        [
            {
                "Sampling": "Coin tosses" if key[0] == "poisson" else "Fixed numbers",
                "Outcome": f"phase {1 if key[1] else 2}",
                "Estimand": key[2],
            }
            | {
                method.upper(): f"{_cell(cells.loc[(*key, method)], 'relative_se', 2)}; {value:.2f}"
                for method, value in zip(("siw", "eiw", "sdr", "edr"), published, strict=True)
            }
            for key, published in paper.RELATIVE_SE.items()
        ]
    )


def jackknife():
    table = _read("parametric_study").query(
        "m in (200, 1000) and n == 10 * m and v == 'v1' and scheme == 'poisson' and outcome_dependent"
    )
    return _markdown(
        [
            {"m": f"{m:,}", "Jackknife": "no" if setting == "edr" else "yes"}
            | {row["estimand"]: _cell(row, "bias", 2, 100) for row in _rows(cells)}
            for (m, setting), cells in table[table["setting"].str.startswith("edr")].groupby(["m", "setting"])
        ]
    )


def cross_fitting():
    by_learner = {}
    for (scenario, n, setting), cells in _read("cross_fitting").groupby(["scenario", "n", "setting"]):
        (learner, folds), cells = setting.split(), cells.set_index("estimand")
        ate = cells.loc["ATE"]
        row = {
            "Scenario": scenario,
            "n": f"{n:,}",
            "Folds": folds[2:],
            "Bias": _cell(ate, "bias", 3),
            "Empirical SE": _cell(ate, "emp_se", 3),
        }
        row |= {"SE ratio": _cell(ate, "se_ratio", 2), "Coverage (%)": _cell(ate, "coverage", 1)}
        row[", ".join(OTHERS)] = ", ".join(f"{value:.1f}" for value in cells.loc[OTHERS, "coverage"])
        if learner == "super_learner":
            measures = (paper.BIAS, 3), (paper.EMPIRICAL_SE, 3), (paper.SE_RATIO, 2), (paper.COVERAGE, 1)
            row["The paper's four"] = ", ".join(
                f"{values[scenario, folds][paper.SIZES.index(n)]:.{digits}f}" for values, digits in measures
            )
        by_learner.setdefault(learner, []).append(row)
    return "\n\n".join(
        f"### {labels.SETTINGS[learner]}\n\n{_markdown(rows)}"
        for learner, rows in sorted(by_learner.items(), key=lambda item: item[0] != "super_learner")
    )


def speed():
    return _markdown(
        [
            {
                "Work": row["work"],
                "Contender": row["contender"],
                "Rounds": row["rounds"],
                "Seconds": f"{row['seconds']:.3g}",
                "Range": f"{row['fastest']:.3g} to {row['slowest']:.3g}",
                "Ratio": f"{row['ratio']:.2f}",
            }
            for row in _rows(_read("speed").dropna(subset="ratio"))
        ]
    )


def memory():
    return _markdown(
        [
            {
                "Cohort": row["work"],
                "Estimator": row["contender"],
                "Seconds": f"{row['seconds']:.1f}",
                "Peak bytes per phase-1 row": f"{row['peak_bytes_per_row']:.0f}",
            }
            for row in _rows(_read("speed").dropna(subset="peak_bytes_per_row"))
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
