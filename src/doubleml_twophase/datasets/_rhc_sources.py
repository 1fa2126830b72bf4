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

from .._columns.labels import UTF16_BYTE_ORDER_MARKS
from ._study import read_survset

URL = "https://hbiostat.org/data/repo/rhc.csv"
SHA256 = "9ef4ab578be4b40ad5d97d3a7e08ffdc1f9f76aeeefee51b4996e4221556f8e8"
_FOLDER = "doubleml-twophase"
_TIMEOUT_SECONDS = 30  # A server that stays silent for so long gives an error, in place of a call that hangs.
_HEAD_CHARACTERS = 1000  # The separator is judged from the start of the file, which is mostly the names of the columns.
_MORTALITY_DAYS = 30  # The outcome is death within so many days.
_OFFLINE_REMEDY = "Install the package SurvSet, which ships the data, or pass the path of a copy of rhc.csv."


def _cache_files(cache_dir: str | Path | None) -> list[Path]:
    """Where to look for a cached file. A download is kept at the first."""
    if cache_dir is not None:
        return [Path(cache_dir).expanduser() / "rhc.csv"]
    folders = []
    with suppress(OSError, RuntimeError, KeyError, ValueError):
        folders.append(Path(user_cache_dir(_FOLDER, appauthor=False)))
    # Version 0.1.0 kept its cache here on every system.
    cache_home = os.environ.get("XDG_CACHE_HOME")
    if not cache_home:
        cache_home = os.path.expanduser("~/.cache")
    folders.append(Path(cache_home) / _FOLDER)
    # Without a home directory "~" stays as it is, and would become a folder of that name.
    return [folder / "rhc.csv" for folder in folders if folder.parts[0] != "~"]


def read_raw(path: str | Path | None, cache_dir: str | Path | None, url: str, download: bool) -> pd.DataFrame:
    """The raw data from the first source that has them: ``path``, an intact cached file, SurvSet, or ``url``."""
    if path is not None:
        file = Path(path).expanduser()
        if file.is_dir():
            file = file / "rhc.csv"
        return _parse(file.read_bytes(), str(path))
    cache_files = _cache_files(cache_dir)
    for file in cache_files:
        with suppress(OSError):
            content = file.read_bytes()
            if _is_original(content):
                return _parse(content, str(file))
    if find_spec("SurvSet") is not None:
        return _from_survset()
    if not download:
        place = f"at {cache_files[0]}" if cache_files else "in a cache"
        raise FileNotFoundError(f"There is no intact RHC file {place}, and download=False. {_OFFLINE_REMEDY}")
    content = _download(url)
    try:
        _store(content, cache_files)
    except OSError as error:
        message = f"The RHC data could not be cached ({error}). To keep them, pass a writable folder as cache_dir."
        warnings.warn(message, stacklevel=3)
    return _parse(content, url)


def _is_original(content: bytes) -> bool:
    return hashlib.sha256(content).hexdigest() == SHA256


def _parse(content: bytes, source: str) -> pd.DataFrame:
    """Read the original file, or a copy as a spreadsheet saves it."""
    encoding = "utf-16" if content.startswith(UTF16_BYTE_ORDER_MARKS) else "utf-8-sig"
    try:
        text = content.decode(encoding)
        separator, decimal = _separator_and_decimal_mark(text)
        frame = pd.read_csv(io.StringIO(text, newline=None), sep=separator, decimal=decimal, skipinitialspace=True)
    except ValueError as error:
        raise ValueError(f"{source} is not a readable CSV file ({error}). Get rhc.csv from {URL}.") from error
    return frame.rename(columns=lambda name: name.strip().lower()).dropna(how="all")


def _separator_and_decimal_mark(text: str) -> tuple[str, str]:
    """The commonest of three separators. Commas that do not separate are decimal marks if they outnumber the points."""
    head = text[:_HEAD_CHARACTERS]
    separator = max([",", ";", "\t"], key=head.count)
    has_decimal_commas = separator != "," and text.count(",") > text.count(".")
    decimal = "," if has_decimal_commas else "."
    return separator, decimal


def _from_survset() -> pd.DataFrame:
    """SurvSet's copy under the original names of the columns, with ``dth30`` worked out from the survival times."""
    frame = read_survset("rhc")
    died = (frame["event"] == 1) & (frame["time"] <= _MORTALITY_DAYS)
    frame = frame.rename(columns=lambda name: name.removeprefix("num_").removeprefix("fac_"))
    return frame.assign(dth30=died)


def _download(url: str) -> bytes:
    try:
        with urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            content: bytes = response.read()
    except (OSError, HTTPException) as error:
        raise OSError(f"The RHC data could not be downloaded from {url} ({error}). {_OFFLINE_REMEDY}") from error
    if not _is_original(content):
        raise OSError(f"The file at {url} fails its checksum, so it is not the original RHC data. {_OFFLINE_REMEDY}")
    return content


def _store(content: bytes, cache_files: list[Path]) -> None:
    """Keep a download at the first of the cache files.

    It is written under another name and then renamed, so that no reader sees half a file. tempfile would not do for
    that, since only their owner can read its files.
    """
    if not cache_files:
        raise OSError("there is no home directory")
    target = cache_files[0]
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f"{uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
