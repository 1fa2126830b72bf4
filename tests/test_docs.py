"""The docs' code runs, and their tables are the measured ones."""

import re

import pytest
from support import ROOT

from benchmarks import report

CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("error::doubleml_twophase.TwoPhaseWarning")
@pytest.mark.parametrize("name", ["README.md", "docs/guide.md", "docs/choosing.md", "docs/design.md"])
def test_examples_run_without_a_warning(name, capsys):
    exec("\n".join(CODE.findall((ROOT / name).read_text(encoding="utf-8"))), {})
    printed = capsys.readouterr().out
    assert "ATO" in printed and "NaN" not in printed


@pytest.mark.parametrize("page", report.PAGES, ids=lambda page: page.name)
def test_tables_are_current(page):
    text = page.read_text(encoding="utf-8")
    assert text == report.with_current_tables(text), "Run python -m benchmarks.report."
