"""Reading from the optional package SurvSet."""

import warnings

import pandas as pd


def read_survset(name: str) -> pd.DataFrame:
    from SurvSet.data import SurvLoader

    with warnings.catch_warnings():
        # Its pickles were written by NumPy 1, which no user can do anything about.
        warnings.filterwarnings("ignore", "numpy.core", DeprecationWarning)
        return SurvLoader().load_dataset(name)["df"]
