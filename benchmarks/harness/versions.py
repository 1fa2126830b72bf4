"""Run a study with the package as an earlier commit had it."""

import io
import os
import subprocess
import sys
import tarfile

import doubleml_twophase
from benchmarks.harness.runner import HERE


def add_arguments(parser):
    parser.add_argument("--commit", nargs="+", default=[], help="the earlier commits")
    parser.add_argument("--imported-from", help="internal: only run the fits, with the package of this src folder")


def unpacked(commit, options):
    """The src folder of a commit."""
    folder = options.checkpoints / "commits" / commit
    archive = subprocess.run(["git", "archive", commit, "src"], cwd=HERE.parent, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return (folder / "src").resolve()


def fill_checkpoints(study, source, argv):
    """Another process runs the study, with the package imported from ``source``. Returns that package's folder."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(HERE.parent)])}
    command = [sys.executable, "-m", "benchmarks", study, *argv, "--imported-from", str(source)]
    subprocess.run(command, env=environment, check=True)
    return source / "doubleml_twophase"


def is_other_version(options):
    """Whether this is the process that `fill_checkpoints` started."""
    if options.imported_from and not doubleml_twophase.__file__.startswith(options.imported_from):
        raise RuntimeError(f"The package came from {doubleml_twophase.__file__}, not {options.imported_from}.")
    return bool(options.imported_from)
