"""The tables of docs/evidence/random.md."""

from benchmarks import labels
from benchmarks.cells import markdown, read, run_count, with_error


def _names(row):
    return {"Problems": labels.data(row["data"]), "Analysis": labels.SETTINGS[row["setting"]]}


def _results():
    return read("random_problems").sort_values("setting", kind="stable")


def random_problems():
    return markdown(
        [
            _names(row)
            | {
                "Runs": run_count(row),
                "Bias / SE": with_error(row, "bias_over_se", 2),
                "Coverage (%)": with_error(row, "coverage", 1),
                "Warned (%)": with_error(row, "warned", 1),
                "Silent miss (%)": with_error(row, "silent_miss", 1),
            }
            for row in _results().query("estimand == 'ATE'").to_dict("records")
        ]
    )


def random_problems_other():
    return markdown(
        [
            _names(cells.iloc[0])
            | {
                row["estimand"]: f"{with_error(row, 'coverage', 1)}, {row['silent_miss']:.0f}"
                for row in cells.to_dict("records")
            }
            for _, cells in _results().query("estimand != 'ATE'").groupby(["setting", "data"], sort=False)
        ]
    )


TABLES = {table.__name__: table for table in (random_problems, random_problems_other)}
