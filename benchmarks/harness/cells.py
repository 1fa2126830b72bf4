"""What every table of the docs is made of."""

import pandas as pd

from benchmarks.harness.runner import HERE


def read(name):
    return pd.read_csv(HERE / "results" / f"{name}.csv")


def with_error(row, measure, digits=4, scale=1):
    if pd.isna(row[measure]):
        return ""
    return f"{scale * row[measure]:.{digits}f} ({scale * row[measure + '_mcse']:.{digits}f})"


def markdown(rows):
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def run_count(row):
    return f"{row['replications']:,}" + (f", {row['failed']} failed" if row["failed"] else "")
