"""Run the manual's examples, and write what they print under them.

A page's python blocks run in order as one script, in a folder that holds the example files. A text block right
after one is its output. A figure saved as NAME.png goes to docs/figures.
"""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
import warnings
from pathlib import Path

import pandas as pd

from benchmarks.manual import example_files
from doubleml_twophase import TwoPhaseWarning

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [
        ROOT / "README.md",
        *sorted((ROOT / "docs").glob("*.md")),
        *sorted((ROOT / "docs" / "api").glob("*.md")),
    ]
    if "```python" in page.read_text("utf-8")
]


def run(text, folder):
    """What each block prints, and the package's warnings on the way."""
    example_files.write(folder)
    scope, printed = {"__name__": "example"}, []
    wide = pd.option_context("display.width", 120, "display.max_columns", 20)
    with contextlib.chdir(folder), wide, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for block in BLOCK.finditer(text):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(block["code"], scope)
            printed.append("".join(line.rstrip() + "\n" for line in output.getvalue().rstrip().splitlines()))
    return printed, [str(one.message) for one in caught if issubclass(one.category, TwoPhaseWarning)]


def refresh(page):
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(run(text, folder)[0])
        for figure in Path(folder).glob("*.png"):
            shutil.copy(figure, ROOT / "docs" / "figures")

    def with_output(block):
        output = next(outputs)
        return f"```python\n{block['code']}```\n" + (f"\n```text\n{output}```\n" if output else "")

    page.write_text(BLOCK.sub(with_output, text), encoding="utf-8")


def main(argv):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    for page in parser.parse_args(argv).pages:
        refresh(page)
