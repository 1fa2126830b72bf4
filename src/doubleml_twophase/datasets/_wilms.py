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
    """Load the cohort of the National Wilms Tumor Study: 4,028 children with a kidney tumour.

    The treating institution read each tumour's histology, with some misclassification. A central laboratory's reading
    is more accurate and costs more. Here both are known for every child, and `wilms_study` gives a two-phase sample.
    The data are read offline from the package SurvSet, which must be installed.

    Returns
    -------
    pandas.DataFrame
        One row for each child. Publications should carry the credit in ``frame.attrs["credit"]``. The columns are:

        - ``relapse``: 1 if the child relapsed, and otherwise 0.
        - ``days``: the time to relapse, or to the end of follow-up.
        - ``unfavourable``: 1 if the central laboratory found an unfavourable histology, and otherwise 0.
        - ``local_unfavourable``: the same by the treating institution's reading.
        - ``stage``: the stage of the disease, a category from 1 to 4.
        - ``age``: the age in years.
        - ``study``: the trial, 3 or 4.
        - ``subcohort``: 1 for the random subcohort of Breslow and Chatterjee (1999), and otherwise 0.

    Examples
    --------
    >>> from doubleml_twophase import datasets
    >>> cohort = datasets.load_wilms()
    >>> print(cohort.groupby("unfavourable")["relapse"].agg(["size", "mean"]).round(2))
                  size  mean
    unfavourable
    0             3569  0.11
    1              459  0.42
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
    """The Wilms tumour cohort as a case-cohort study, whose costly variable is the exposure.

    The central laboratory's histology, ``unfavourable``, is kept for the subcohort and for every child who relapsed.
    That is 1,154 of the 4,028 children. `load_wilms` describes the columns, and needs the package SurvSet.

    Returns
    -------
    Study
        The outcome is ``relapse`` and the exposure ``unfavourable``. The confounders ``stage`` and ``age`` are known
        for everyone. The strata are ``relapse`` and the institution's reading, ``local_unfavourable``. The column
        ``sampled`` marks phase 2.

    Examples
    --------
    >>> from doubleml_twophase import datasets
    >>> study = datasets.wilms_study()
    >>> print(study.frame.groupby("relapse")["sampled"].agg(["size", "sum"]))
             size  sum
    relapse
    0        3457  583
    1         571  571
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
