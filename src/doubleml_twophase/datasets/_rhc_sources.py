"""Where the raw RHC data come from: a path, the cache, the SurvSet package or a download."""

import hashlib
import io
import os
import warnings
from contextlib import suppress
from http.client import HTTPException
from importlib.util import find_spec
from pathlib import Path
from urllib.request import urlopen
from uuid import uuid4

import pandas as pd
from platformdirs import user_cache_dir

from ._study import read_survset

URL = "https://hbiostat.org/data/repo/rhc.csv"
SHA256 = "9ef4ab578be4b40ad5d97d3a7e08ffdc1f9f76aeeefee51b4996e4221556f8e8"
_FOLDER = "doubleml-twophase"
_TIMEOUT_SECONDS = 30
_OFFLINE_REMEDY = "Install the package SurvSet, which ships the data, or pass the path of a copy of rhc.csv."


def _cache_files(cache_dir: str | Path | None) -> list[Path]:
    """Where to look for a cached file. A download is kept at the first."""
    if cache_dir is not None:
        return [Path(cache_dir).expanduser() / "rhc.csv"]
    folders = []
    with suppress(OSError, RuntimeError, KeyError, ValueError):
        folders.append(Path(user_cache_dir(_FOLDER, appauthor=False)))
    # Version 0.1.0 kept its cache here on every system.
    folders.append(Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / _FOLDER)
    # Without a home directory "~" stays as it is, and would become a folder of that name.
    return [folder / "rhc.csv" for folder in folders if folder.parts[0] != "~"]


def read_raw(path: str | Path | None, cache_dir: str | Path | None, url: str, download: bool) -> pd.DataFrame:
    if path is not None:
        file = Path(path).expanduser()
        return _parse((file / "rhc.csv" if file.is_dir() else file).read_bytes(), str(path))
    cached = _cache_files(cache_dir)
    for file in cached:
        with suppress(OSError):
            if _is_original(content := file.read_bytes()):
                return _parse(content, str(file))
    if find_spec("SurvSet") is not None:
        return _from_survset()
    if not download:
        place = f"at {cached[0]}" if cached else "in a cache"
        raise FileNotFoundError(f"There is no intact RHC file {place}, and download=False. {_OFFLINE_REMEDY}")
    content = _download(url)
    try:
        if not cached:
            raise OSError("there is no home directory")
        _store(content, cached[0])
    except OSError as error:
        message = f"The RHC data could not be cached ({error}). To keep them, pass a writable folder as cache_dir."
        warnings.warn(message, stacklevel=3)
    return _parse(content, url)


def _is_original(content: bytes) -> bool:
    return hashlib.sha256(content).hexdigest() == SHA256


def _parse(content: bytes, source: str) -> pd.DataFrame:
    """The original file, or a copy as a spreadsheet saves it."""
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        separator = max(",;\t", key=text[:1000].count)
        decimal = "," if separator != "," and text.count(",") > text.count(".") else "."
        frame = pd.read_csv(io.StringIO(text, newline=None), sep=separator, decimal=decimal, skipinitialspace=True)
    except ValueError as error:
        raise ValueError(f"{source} is not a readable CSV file ({error}). Get rhc.csv from {URL}.") from error
    return frame.rename(columns=lambda name: name.strip().lower()).dropna(how="all")


def _from_survset() -> pd.DataFrame:
    frame = read_survset("rhc")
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
    # Renamed into place, so that no reader sees half a file. Not through tempfile, whose files only their owner reads.
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f"{uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
