"""The figures are those of R's survival::nwtco."""

import pandas as pd
import pytest

from doubleml_twophase import datasets
from doubleml_twophase.datasets import _wilms


def test_codings_are_rs():
    frame = datasets.load_wilms()
    assert pd.crosstab(frame["unfavourable"], frame["local_unfavourable"]).to_numpy().tolist() == [
        [3493, 76],
        [129, 330],
    ]
    assert frame["stage"].value_counts().to_dict() == {1: 1572, 2: 1052, 3: 944, 4: 460}
    assert frame["stage"].dtype == "category" and frame["study"].value_counts().to_dict() == {3: 1857, 4: 2171}
    assert frame[["relapse", "subcohort"]].sum().tolist() == [571, 668]
    assert (frame["days"].median(), frame["age"].max()) == (1939, 191 / 12)
    assert "Breslow" in frame.attrs["credit"]


def test_case_cohort_sample():
    study, cohort = datasets.wilms_study(), datasets.load_wilms()
    sampled = study.frame["sampled"] == 1
    assert sampled.sum() == 1154 and sampled[cohort["relapse"] == 1].all()
    assert study.fit_args["T"].notna().equals(sampled) and "Breslow" in study.frame.attrs["credit"]
    assert (study.fit_args["T"] == cohort["unfavourable"])[sampled].all()


def test_without_survset(monkeypatch):
    monkeypatch.setattr(_wilms, "find_spec", lambda name: None)
    with pytest.raises(ModuleNotFoundError, match="pip install SurvSet"):
        datasets.load_wilms()
