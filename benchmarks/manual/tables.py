"""Rewrite the manual's tables from benchmarks/results.

A table stands between <!-- its name --> and <!-- end -->.
"""

import argparse
import importlib
import pkgutil
import re

from benchmarks import studies
from benchmarks.harness.runner import HERE

PAGES = sorted((HERE.parent / "docs" / "evidence").glob("*.md"))
PLACE = re.compile(r"<!-- (\w+) -->.*?<!-- end -->", re.DOTALL)
TABLES = {
    name: table
    for module in pkgutil.iter_modules(studies.__path__, f"{studies.__name__}.")
    for name, table in importlib.import_module(module.name).TABLES.items()
}


def with_current_tables(text):
    return PLACE.sub(lambda found: f"<!-- {found[1]} -->\n\n{TABLES[found[1]]()}\n\n<!-- end -->", text)


def main(argv):
    argparse.ArgumentParser(description=__doc__).parse_args(argv)
    for page in PAGES:
        page.write_text(with_current_tables(page.read_text(encoding="utf-8")), encoding="utf-8")
