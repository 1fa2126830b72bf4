"""The data of cohort_paper.R, and its results."""

from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
COHORT = pd.read_csv(HERE / "regressions.csv")
COHORT["row"] = np.arange(len(COHORT)) + 1
COHORT["q"] = COHORT.groupby("cell")["sampled"].transform("mean")
COHORT["ending"] = np.where(COHORT["event"] == 1, 1, np.array([0, 0, 2, 3])[COHORT["row"] % 4])
SAMPLE = COHORT.assign(z=COHORT["z"].where(COHORT["sampled"] == 1))
_EXPECTED = pd.read_csv(HERE / "cohort_paper_expected.csv", index_col="name")["value"]


def assert_as_in_r(values, name, tolerance=1e-6):
    """R's matrices are stored by column."""
    np.testing.assert_allclose(np.ravel(values, "F"), _EXPECTED.loc[[name]], rtol=tolerance, atol=1e-9)


def split(frame, cuts):
    """A row for each period between the ``cuts`` in which a unit is followed. Only the last has its ending."""
    periods = []
    for period, (start, end) in enumerate(zip([-np.inf, *cuts], [*cuts, np.inf], strict=True)):
        rows = frame[(frame["exit"] > start) & (frame["entry"] < end)]
        is_last = rows["exit"] <= end
        endings = {"event": rows["event"] * is_last, "ending": rows["ending"] * is_last}
        periods.append(
            rows.assign(entry=rows["entry"].clip(start), exit=rows["exit"].clip(None, end), period=period, **endings)
        )
    return pd.concat(periods).sort_values(["row", "entry"], ignore_index=True)
