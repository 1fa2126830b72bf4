"""The pieces of a self-contained HTML page. Every piece escapes the text it is given."""

from collections.abc import Callable, Iterable, Mapping
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2430; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #cfd5de; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e6e9ee; vertical-align: top; }
th:first-child, .pairs td { text-align: left; }
td { white-space: nowrap; }
.pairs td { white-space: normal; overflow-wrap: anywhere; }
thead th { vertical-align: bottom; }
tbody th { font-weight: normal; }
.warnings li { background: #fff6e0; border-left: 4px solid #d08a00; margin: .5rem 0; padding: .4rem .7rem; }
.warnings { list-style: none; padding: 0; }
svg { display: block; width: 100%; max-width: 48rem; margin: .8rem 0; font-size: 12px; }
summary { cursor: pointer; color: #0072b2; }
tr, svg { break-inside: avoid; }
"""
# A column of a table: its heading, and how to write a value.
Format = tuple[str, Callable[[Any], str]]


def document(title: str, sections: Mapping[str, list[str]]) -> str:
    """The whole page. ``sections`` has the pieces of HTML that go under each heading."""
    body = "\n".join(_section(heading, parts) for heading, parts in sections.items())
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n<h1>{escape(title)}</h1>\n{body}\n</body>\n</html>\n"
    )


def _section(heading: str, parts: list[str]) -> str:
    return f"<h2>{escape(heading)}</h2>\n" + "\n".join(parts)


def written(path: str | Path, page: str) -> Path:
    """Write the page to a file, and return the file's path."""
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        error = IsADirectoryError if target.is_dir() else FileNotFoundError
        raise error(f"The report cannot be written to {target}. Name a file in an existing folder: 'report.html'.")
    target.write_text(page, encoding="utf-8", errors="replace")
    return target


def _elements(tag: str, texts: Iterable[str]) -> str:
    """Each text in an element of its own."""
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _row(label: str, cells: Iterable[str]) -> str:
    return f"<tr><th>{escape(label)}</th>{_elements('td', cells)}</tr>"


def paragraph(*lines: str) -> str:
    return f"<p>{'<br>'.join(map(escape, lines))}</p>"


def warning_list(messages: Iterable[str]) -> str:
    return f'<ul class="warnings">{_elements("li", messages)}</ul>'


def pairs(values: Mapping[str, Any]) -> str:
    """A table with a row for each name and its value."""
    rows = "".join(_row(name, [str(value)]) for name, value in values.items())
    return f'<table class="pairs"><tbody>{rows}</tbody></table>'


def table(frame: pd.DataFrame, corner: str, columns: Mapping[str, Format]) -> str:
    """The frame as a table, in which ``corner`` heads the rows' labels and a missing value is blank.

    It has only the listed ``columns``, so that one added to a diagnostic never reaches a report unexamined.
    """
    headings = [heading for heading, _ in columns.values()]
    head = _elements("th", [corner, *headings])
    rows = []
    for label, values in frame.iterrows():
        cells = []
        for name, (_, write) in columns.items():
            cells.append("" if pd.isna(values[name]) else write(values[name]))
        rows.append(_row(str(label), cells))
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{"".join(rows)}</tbody></table></div>'


def folded(summary: str, markup: str) -> str:
    """A line of ``summary`` that shows ``markup`` on a click. That is a piece made here, and is not escaped again."""
    return f"<details><summary>{escape(summary)}</summary>{markup}</details>"
