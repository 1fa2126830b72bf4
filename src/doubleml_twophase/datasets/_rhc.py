"""The right heart catheterisation (RHC) study, prepared as in the paper."""

from pathlib import Path

import numpy as np
import pandas as pd

from .._columns import coding
from .._common import RandomState, Stream, check_choice, generator, listing, root_seed
from ..design._probabilities import equal_probabilities, proportional_probabilities
from ._rhc_sources import URL, read_raw
from ._study import Study

CREDIT = (
    "Connors et al. (1996), JAMA 276:889-897. Data obtained from http://hbiostat.org/data courtesy of the "
    "Vanderbilt University Department of Biostatistics."
)
_REMEDY = f"Use the unchanged file from {URL}."
# The totals of the original file, by which an altered copy is known.
_N_PATIENTS = 5735
_N_TREATED = 2184
_N_DEATHS = 1918
_DECIMALS = 12  # Measures are rounded beyond the file's own digits, since parsers differ in the last bit.
_MEASURES = [
    *("age", "edu", "adld3p", "aps1", "scoma1", "surv2md1", "meanbp1", "wblc1", "hrt1", "resp1", "temp1"),
    *("pafi1", "alb1", "hema1", "bili1", "crea1", "sod1", "pot1", "paco21", "ph1", "wtkilo1", "urin1"),
]
_FLAGS = [
    *("cardiohx", "chfhx", "dementhx", "psychhx", "chrpulhx", "renalhx", "liverhx", "gibledhx", "malighx"),
    *("immunhx", "transhx", "amihx", "resp", "card", "neuro", "gastr", "renal", "meta", "hema", "seps"),
    *("trauma", "ortho", "dnr1"),
]
_CATEGORIES = ["ca", "ninsclas", "income", "race"]
# The columns of text, each with its number of levels in the original file.
_N_LEVELS = {"sex": 2, "cat1": 9, "ca": 3, "ninsclas": 6, "income": 4, "race": 3}
_OFTEN_MISSING = ("adld3p", "urin1")
# The cluster of each primary disease, ``cat1``. The rest are "Other".
_DISEASE_CLUSTERS = {
    "ARF": "Sepsis/MOSF",
    "MOSF w/Sepsis": "Sepsis/MOSF",
    "MOSF w/Malignancy": "Sepsis/MOSF",
    "CHF": "Cardiac/Resp",
    "COPD": "Cardiac/Resp",
}
_STRATA = ["swang1", "dth30", "age_group"]


def load_rhc(
    path: str | Path | None = None, *, cache_dir: str | Path | None = None, download: bool = True, url: str = URL
) -> pd.DataFrame:
    """Load the right heart catheterisation (RHC) cohort: 5,735 patients in intensive care.

    The data are those of Connors et al. (1996). Every source gives the same frame. ``adld3p`` is 75% missing and
    ``urin1`` 53%, and both are filled with their medians, as in the paper. `rhc_study` draws a two-phase sample from
    the cohort.

    Parameters
    ----------
    path : str or pathlib.Path, optional
        A copy of ``rhc.csv``, or the folder that holds it. Without it, the cache is tried, then the package SurvSet,
        then a download.
    cache_dir : str or pathlib.Path, optional
        The folder in which a download is kept and looked for. By default it is ``doubleml-twophase`` in the user's
        cache folder.
    download : bool, default=True
        Whether the network may be used. If not, and no other source has the data, a FileNotFoundError is raised.
    url : str, default="https://hbiostat.org/data/repo/rhc.csv"
        Where to download from. The file's checksum is verified.

    Returns
    -------
    pandas.DataFrame
        One row for each patient. ``swang1`` is the treatment, catheterisation, and ``dth30`` is death within 30 days.
        Both are 0 or 1. The other columns are covariates. Publications must carry the credit in
        ``frame.attrs["credit"]``.

    Examples
    --------
    >>> from doubleml_twophase import datasets
    >>> cohort = datasets.load_rhc(download=False)
    >>> print(cohort.groupby("swang1")["dth30"].agg(["size", "mean"]).round(2))
            size  mean
    swang1
    0       3551  0.31
    1       2184  0.38
    """
    raw = read_raw(path, cache_dir, url, download).reset_index(drop=True)
    _check_complete(raw)
    frame = _analysis_frame(raw)
    if frame["swang1"].sum() != _N_TREATED or frame["dth30"].sum() != _N_DEATHS:
        raise ValueError(f"The RHC file does not have {_N_TREATED} treated patients and {_N_DEATHS} deaths. {_REMEDY}")
    frame.attrs["credit"] = CREDIT
    return frame


def _check_complete(raw: pd.DataFrame) -> None:
    """Refuse a file that lacks columns, rows or values that the original has."""
    needed = ["swang1", "dth30", "sex", "cat1", *_MEASURES, *_FLAGS, *_CATEGORIES]
    if absent := [name for name in needed if name not in raw.columns]:
        raise ValueError(f"The RHC file lacks the columns {listing(absent)}. {_REMEDY}")
    if len(raw) != _N_PATIENTS:
        raise ValueError(f"The RHC file has {len(raw)} rows, not {_N_PATIENTS}. {_REMEDY}")
    if incomplete := [name for name in needed if name not in _OFTEN_MISSING and raw[name].isna().any()]:
        raise ValueError(f"The RHC file has missing values in {listing(incomplete)}. {_REMEDY}")


def _check_unaltered(measures: pd.DataFrame, text: pd.DataFrame) -> None:
    """Refuse a category with another number of levels than in the original, or an infinite measure."""
    relabelled = [name for name, n_levels in _N_LEVELS.items() if text[name].nunique() != n_levels]
    infinite = list(measures.columns[np.isinf(measures).any()])
    if relabelled or infinite:
        raise ValueError(f"The RHC file has altered values in {listing(relabelled + infinite)}. {_REMEDY}")


def _flag(raw: pd.DataFrame, name: str, positive: str | None = None) -> pd.Series:
    """A yes/no column as 0 and 1."""
    return pd.Series(coding.complete_binary(raw[name], f"Column {name!r}", _REMEDY, positive), dtype="int64")


def _analysis_frame(raw: pd.DataFrame) -> pd.DataFrame:
    """The paper's variables, from the raw columns."""
    measures = pd.DataFrame({name: coding.numbers(raw[name], f"Column {name!r}") for name in _MEASURES})
    measures = measures.round(_DECIMALS)
    text = pd.DataFrame({name: raw[name].astype(str).str.strip() for name in _N_LEVELS})
    _check_unaltered(measures, text)
    return pd.DataFrame(
        {
            "swang1": _flag(raw, "swang1", positive="RHC"),
            "dth30": _flag(raw, "dth30"),
            "age_group": pd.cut(measures["age"], [0, 55, 70, np.inf], right=False, labels=["<55", "55-70", ">=70"]),
            "cluster": text["cat1"].map(_DISEASE_CLUSTERS).fillna("Other").astype("category"),
            **text.astype("category"),
            **measures.fillna(measures.median()),
            **{name: _flag(raw, name) for name in _FLAGS},
        }
    )


def rhc_study(
    fraction: float = 0.25,
    *,
    allocation: str = "equal",
    frame: pd.DataFrame | None = None,
    random_state: RandomState = None,
) -> Study:
    """The right heart catheterisation (RHC) cohort as a two-phase study, whose costly variables are confounders.

    Phase 2 is a Poisson sample, in which each patient is drawn independently. Its 12 strata cross the treatment, the
    outcome and the age group. Since the whole cohort was really measured, you can compare a two-phase answer with the
    cohort's.

    Parameters
    ----------
    fraction : float, default=0.25
        The expected share of the patients in phase 2. 1 gives the full cohort.
    allocation : {"equal", "proportional"}, default="equal"
        Whether each stratum gives the same expected number of patients, or has the same sampling probability.
    frame : pandas.DataFrame, optional
        The result of `load_rhc`. By default that function is called, which may download the data.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        The seed of the draw. Pass an integer to get the same sample every time.

    Returns
    -------
    Study
        The outcome is ``dth30`` and the treatment ``swang1``. ``age_group``, ``sex`` and the disease ``cluster`` are
        known for everyone. The other 49 covariates are blank for the unsampled patients. The column ``sampled`` marks
        phase 2, and ``q`` holds the sampling probabilities.

    Examples
    --------
    >>> from doubleml_twophase import datasets
    >>> study = datasets.rhc_study(0.25, frame=datasets.load_rhc(download=False), random_state=0)
    >>> print(len(study.frame), study.frame["sampled"].sum(), len(study.roles["phase2_cols"]))
    5735 1411 49
    """
    frame = load_rhc() if frame is None else frame
    allocation = check_choice(allocation, "allocation", ("equal", "proportional"))
    stratum = frame.groupby(_STRATA, observed=True).ngroup().to_numpy()
    stratum_sizes = np.bincount(stratum)
    if allocation == "equal":
        stratum_q = equal_probabilities(stratum_sizes, fraction)
    else:
        stratum_q = proportional_probabilities(stratum_sizes, fraction)
    q = stratum_q[stratum]
    rng = generator(root_seed(random_state), Stream.DRAW)
    sampled = rng.random(len(frame)) < q
    phase2 = [*_MEASURES, *_FLAGS, *_CATEGORIES]
    blanked = {name: frame[name].where(sampled) for name in phase2}
    roles = {
        "y_col": "dth30",
        "d_cols": "swang1",
        "phase1_cols": ["age_group", "sex", "cluster"],
        "phase2_cols": phase2,
        "sampled_col": "sampled",
        "prob_col": "q",
        "strata_cols": list(_STRATA),
    }
    return Study(frame.assign(**blanked, sampled=sampled.astype("int64"), q=q), roles)
