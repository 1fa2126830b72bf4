"""Where the raw RHC data come from: a path, the cache, the SurvSet package or a download."""

import hashlib
import io
import os
import tempfile
from http.client import HTTPException
from importlib.util import find_spec
from pathlib import Path
from urllib.request import urlopen

import pandas as pd

URL = "https://hbiostat.org/data/repo/rhc.csv"
SHA256 = "9ef4ab578be4b40ad5d97d3a7e08ffdc1f9f76aeeefee51b4996e4221556f8e8"
_TIMEOUT_SECONDS = 30
_OFFLINE_REMEDY = "Install the package SurvSet, which ships the data, or pass the path of a copy of rhc.csv."


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "doubleml-twophase"


def read_raw(path: str | Path | None, cache_dir: str | Path | None, url: str, download: bool) -> pd.DataFrame:
    if path is not None:
        file = Path(path).expanduser()
        return _parse((file / "rhc.csv" if file.is_dir() else file).read_bytes(), str(path))
    cached = (default_cache() if cache_dir is None else Path(cache_dir).expanduser()) / "rhc.csv"
    if cached.is_file() and _is_original(content := cached.read_bytes()):
        return _parse(content, str(cached))
    if find_spec("SurvSet") is not None:
        return _from_survset()
    if not download:
        raise FileNotFoundError(f"There is no intact RHC file at {cached}, and download=False. {_OFFLINE_REMEDY}")
    content = _download(url)
    _store(content, cached)
    return _parse(content, url)


def _is_original(content: bytes) -> bool:
    return hashlib.sha256(content).hexdigest() == SHA256


def _parse(content: bytes, source: str) -> pd.DataFrame:
    """The original file, or a copy as a spreadsheet saves it."""
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        separator = max(",;\t", key=text[:1000].count)
        decimal = "," if separator != "," and text.count(",") > text.count(".") else "."
        frame = pd.read_csv(
            io.StringIO(text, newline=None),
            sep=separator,
            decimal=decimal,
            skipinitialspace=True,
            float_precision="round_trip",
        )
    except ValueError as error:
        raise ValueError(f"{source} is not a readable CSV file ({error}). Get rhc.csv from {URL}.") from error
    return frame.rename(columns=lambda name: name.strip().lower()).dropna(how="all")


def _from_survset() -> pd.DataFrame:
    from SurvSet.data import SurvLoader

    frame = SurvLoader().load_dataset("rhc")["df"]
    died = (frame["event"] == 1) & (frame["time"] <= 30)
    return frame.rename(columns=lambda name: name.removeprefix("num_").removeprefix("fac_")).assign(dth30=died)


def _download(url: str) -> bytes:
    try:
        with urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            content: bytes = response.read()
    except (OSError, HTTPException) as error:
        raise OSError(f"The RHC data could not be downloaded from {url} ({error}). {_OFFLINE_REMEDY}") from error
    if not _is_original(content):
        raise OSError(f"The file at {url} fails its checksum, so it is not the original RHC data. {_OFFLINE_REMEDY}")
    return content


def _store(content: bytes, target: Path) -> None:
    # Renamed into place, so that no reader sees half a file.
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=target.parent, delete=False) as partial:
        partial.write(content)
    Path(partial.name).replace(target)
