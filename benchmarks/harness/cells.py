"""What every table of the docs is made of."""

import pandas as pd

from benchmarks.harness.runner import HERE

# Every coverage has this many runs, and one that the README shows has twice as many.
RUNS, README_RUNS = 200, 400


def read(name):
    return pd.read_csv(HERE / "results" / f"{name}.csv")


def with_error(row, measure, digits=4, scale=1):
    if pd.isna(row[measure]):
        return ""
    return f"{scale * row[measure]:.{digits}f} ({scale * row[measure + '_mcse']:.{digits}f})"


def markdown(rows):
    """A row's first cell is left blank where it repeats the one above. The usual number of runs goes unsaid."""
    if all(row.get("Runs") == str(RUNS) for row in rows):
        rows = [{heading: cell for heading, cell in row.items() if heading != "Runs"} for row in rows]
    lines, above = [list(rows[0]), ["---"] * len(rows[0])], None
    for first, *others in (row.values() for row in rows):
        lines.append(["" if first == above else first, *others])
        above = first
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def run_count(row):
    return f"{row['replications']:,}" + (f", {row['failed']} failed" if row["failed"] else "")
