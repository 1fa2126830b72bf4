"""Table 1 as text, for print."""

from typing import Any

import pandas as pd

from .._results.description import decimals_for, with_error

ALL = "all"
SMD = "smd"
UNITS = "units"  # The rows with the groups' sizes.
_DIGITS_OF_SD = 3


def as_text(numbers: pd.DataFrame, shares: set[str]) -> pd.DataFrame:
    """``numbers`` has the rows (column, statistic), and ``shares`` are the columns whose means are shares."""
    headings = [heading for heading in numbers.columns if heading != SMD]
    rows: dict[tuple[str, str], dict[Any, str]] = {}
    for label, block in numbers.groupby(level="column", sort=False):
        block = block.droplevel("column")
        groups = {heading: block[heading].dropna().to_dict() for heading in headings}
        if "cohort" in block.index:
            rows[label, "cohort"] = _each(groups, "cohort", "{:,.0f}")
            rows[label, "phase 2"] = _each(groups, "phase 2", "{:,.0f}")
        if "mean" in block.index:
            is_share = label in shares
            means = {heading: with_error(group, is_share) for heading, group in groups.items()}
            if SMD in block:
                means[SMD] = f"{block.loc['mean', SMD]:z.2f}".replace("nan", "")
            rows[label, "% (SE)" if is_share else "mean (SE)"] = means
        if "sd" in block.index:
            number = f"{{:z,.{decimals_for(groups[ALL].get('sd') or abs(groups[ALL].get('mean', 0)), _DIGITS_OF_SD)}f}}"
            rows[label, "SD"] = _each(groups, "sd", number)
            rows[label, "median [IQR]"] = {heading: _median(group, number) for heading, group in groups.items()}
        # A column that everyone has needs no count.
        if "measured" in block.index and groups[ALL]["measured"] != numbers.loc[(UNITS, "cohort"), ALL]:
            rows[label, "measured"] = _each(groups, "measured", "{:,.0f}")
        if "missing" in block.index:
            rows[label, "missing"] = _each(groups, "missing", "{:.1%}")
    index = pd.MultiIndex.from_tuples(rows, names=numbers.index.names)
    return pd.DataFrame(list(rows.values()), index, numbers.columns).fillna("")


def _each(groups: dict[Any, dict[str, float]], statistic: str, pattern: str) -> dict[Any, str]:
    return {heading: pattern.format(group[statistic]) for heading, group in groups.items() if statistic in group}


def _median(group: dict[str, float], number: str) -> str:
    if "median" not in group:
        return ""
    return f"{number} [{number}, {number}]".format(group["median"], group["q1"], group["q3"])
