"""Print each requirement that a user can install, pinned to the oldest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

FOR_CONTRIBUTORS = {"notebooks", "test", "dev", "benchmarks"}

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [group for name, group in project["optional-dependencies"].items() if name not in FOR_CONTRIBUTORS]
for requirement in (line for group in (project["dependencies"], *extras) for line in group):
    pinned, found = re.subn(r">=([\w.]+)[^;]*", r"==\1", requirement, count=1)
    if not found:
        raise SystemExit(f"{requirement} has no lower bound in pyproject.toml.")
    print(pinned)
