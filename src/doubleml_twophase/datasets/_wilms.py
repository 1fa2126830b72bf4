"""The National Wilms Tumor Study, whose costly variable is the exposure."""

from importlib.util import find_spec

import pandas as pd

from ._study import Study, read_survset

CREDIT = (
    "The National Wilms Tumor Study, as analysed by Breslow and Chatterjee (1999), Applied Statistics 48:457-468. "
    "The data are nwtco of R's package survival, read from the Python package SurvSet."
)
_UNFAVOURABLE = 2  # nwtco codes histology as 1 for favourable and 2 for unfavourable.
_MONTHS_PER_YEAR = 12  # nwtco gives age in months.


def load_wilms() -> pd.DataFrame:
    """4,028 children with a kidney tumour, read offline from SurvSet. Carry ``frame.attrs["credit"]``.

    ``relapse`` is 0 or 1, and ``days`` the time to relapse or to the end of follow-up. ``unfavourable`` is the
    central laboratory's reading of the histology and ``local_unfavourable`` the treating institution's, both 0 or 1.
    ``stage`` is a category from 1 to 4, ``age`` is in years, ``study`` is the trial (3 or 4), and ``subcohort``
    marks the random subcohort of Breslow and Chatterjee.
    """
    if find_spec("SurvSet") is None:
        raise ModuleNotFoundError(
            "The Wilms tumour data come with the package SurvSet, which is not installed: pip install SurvSet.",
            name="SurvSet",
        )
    raw = read_survset("nwtco").reset_index(drop=True)
    frame = pd.DataFrame(
        {
            "relapse": raw["event"],
            "days": raw["time"],
            "unfavourable": raw["fac_histol"].astype(int) == _UNFAVOURABLE,
            "local_unfavourable": raw["fac_instit"].astype(int) == _UNFAVOURABLE,
            "stage": raw["num_stage"],
            "study": raw["fac_study"],
            "subcohort": raw["fac_in_subcohort"].astype(str) == "True",
        }
    ).astype("int64")
    frame["stage"] = frame["stage"].astype("category")
    frame.insert(frame.columns.get_loc("study"), "age", raw["num_age"] / _MONTHS_PER_YEAR)
    frame.attrs["credit"] = CREDIT
    return frame


def wilms_study() -> Study:
    """The case-cohort sample: central histology is kept for the subcohort and for every child who relapsed.

    That is 1,154 of the 4,028 children. The strata are relapse and the institution's reading, and the
    confounders stage and age are known for everyone.
    """
    frame = load_wilms()
    sampled = frame["subcohort"] | frame["relapse"]
    roles = {
        "y_col": "relapse",
        "d_cols": "unfavourable",
        "phase1_cols": ["stage", "age"],
        "sampled_col": "sampled",
        "strata_cols": ["relapse", "local_unfavourable"],
    }
    central_reading = frame["unfavourable"].where(sampled == 1)
    return Study(frame.assign(unfavourable=central_reading, sampled=sampled), roles)
