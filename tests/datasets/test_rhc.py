"""The loader's sources. The file under test is written from SurvSet's copy, since no rows are kept here."""

import hashlib
import os
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest

from doubleml_twophase import TwoPhaseWATE, datasets
from doubleml_twophase.__main__ import main
from doubleml_twophase._results.fitted import fit_of
from doubleml_twophase.datasets import _rhc_sources


@pytest.fixture(scope="module")
def raw():
    frame = _rhc_sources._from_survset()
    return frame.assign(dth30=frame["dth30"].map({False: "No", True: "Yes"}))


@pytest.fixture
def server(raw, tmp_path, monkeypatch):
    """A loopback server with the file, on a machine without SurvSet."""
    raw.to_csv(tmp_path / "rhc.csv", na_rep="NA")
    (tmp_path / "other.csv").write_text("something else")
    monkeypatch.setattr(_rhc_sources, "SHA256", hashlib.sha256((tmp_path / "rhc.csv").read_bytes()).hexdigest())
    monkeypatch.setattr(_rhc_sources, "find_spec", lambda name: None)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def test_frame_has_the_papers_figures(rhc):
    assert len(rhc) == 5735 and rhc.notna().all().all() and "Vanderbilt" in rhc.attrs["credit"]
    assert rhc.groupby("swang1")["dth30"].mean().round(3).tolist() == [0.306, 0.380]
    assert rhc.groupby("swang1")["aps1"].mean().round(1).tolist() == [50.9, 60.7]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"}, {"sep": "\t", "encoding": "utf-16"}]
)
def test_path_gives_the_same_frame(rhc, raw, tmp_path, options):
    raw.to_csv(tmp_path / "copy.csv", **options)
    pd.testing.assert_frame_equal(datasets.load_rhc(tmp_path / "copy.csv"), rhc, check_exact=True)


def test_download_is_cached_and_a_damaged_cache_is_replaced(rhc, server, tmp_path):
    cache = tmp_path / "cache"
    pd.testing.assert_frame_equal(datasets.load_rhc(cache_dir=cache, url=f"{server}/rhc.csv"), rhc)
    pd.testing.assert_frame_equal(datasets.load_rhc(cache_dir=cache, download=False), rhc)
    (cache / "rhc.csv").write_text("half a file")
    with pytest.raises(FileNotFoundError, match="SurvSet"):
        datasets.load_rhc(cache_dir=cache, download=False)
    pd.testing.assert_frame_equal(datasets.load_rhc(cache_dir=cache, url=f"{server}/rhc.csv"), rhc)


def test_download_goes_to_the_systems_cache_and_is_as_readable_as_any_file(server, tmp_path, monkeypatch):
    monkeypatch.setattr(_rhc_sources, "user_cache_dir", lambda name, appauthor: tmp_path / "Caches" / name)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "old"))
    datasets.load_rhc(url=f"{server}/rhc.csv")
    (stored,) = (tmp_path / "Caches" / "doubleml-twophase").iterdir()
    assert stored.stat().st_mode == (tmp_path / "other.csv").stat().st_mode
    (tmp_path / "old").mkdir()
    stored.parent.rename(tmp_path / "old" / "doubleml-twophase")
    assert len(datasets.load_rhc(download=False)) == 5735, "The cache of version 0.1.0 is still read."


@pytest.mark.skipif(os.name != "posix", reason="The home directory is set as on Unix.")
@pytest.mark.parametrize("home", ["unwritable", "missing"])
def test_home_directory_is_not_needed(rhc, server, tmp_path, monkeypatch, home):
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.chdir(tmp_path)
    # Not even root can make a folder inside a file.
    monkeypatch.setenv("HOME", str(tmp_path / "other.csv"))
    if home == "missing":
        monkeypatch.delenv("HOME")
        monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    with pytest.warns(UserWarning, match="could not be cached"):
        pd.testing.assert_frame_equal(datasets.load_rhc(url=f"{server}/rhc.csv"), rhc)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["other.csv", "rhc.csv"]


@pytest.mark.parametrize(("name", "message"), [("other.csv", "checksum"), ("absent.csv", "could not be downloaded")])
def test_failed_download_stores_nothing(server, tmp_path, name, message):
    with pytest.raises(OSError, match=message):
        datasets.load_rhc(cache_dir=tmp_path / "cache", url=f"{server}/{name}")
    assert not (tmp_path / "cache").exists()


def test_incomplete_files_are_refused(raw, tmp_path):
    misspelt = raw.assign(race=["White", *raw["race"][1:]])
    for frame, message in (
        (raw[:100], "100 rows"),
        (raw.drop(columns="aps1"), "lacks the columns 'aps1'"),
        (misspelt, "altered values in 'race'"),
    ):
        frame.to_csv(tmp_path / "rhc.csv")
        with pytest.raises(ValueError, match=message):
            datasets.load_rhc(tmp_path)


def test_subsample(rhc):
    study = datasets.rhc_study(0.25, frame=rhc, random_state=0)
    assert study.frame["q"].mean() == pytest.approx(0.25) and study.frame["q"].nunique() == 12
    assert study.frame["aps1"].notna().equals(study.frame["sampled"] == 1) and len(study.roles["phase2_cols"]) == 49


def test_command_prints_four_effects_beside_the_full_cohorts(capsys):
    main([])
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("AT")]
    assert [row[0] for row in rows] == ["ATE", "ATT", "ATU", "ATO"]
    assert all(0.03 < float(row[5]) < 0.07 and float(row[2]) > float(row[6]) for row in rows)


@pytest.mark.parametrize("enrichment", ["strata", "learned"])
def test_default_predicts_death_as_well_as_the_baseline(enrichment):
    model = TwoPhaseWATE(enrichment=enrichment, random_state=0)
    fit = fit_of(model.fit(**datasets.rhc_study(0.25, random_state=0).fit_args))
    judgement = fit.baseline().judge("outcome", fit.scores[0].units.mu)
    assert judgement.excess < 0.03
    assert 0.85 < judgement.calibration_slope < 1.15
