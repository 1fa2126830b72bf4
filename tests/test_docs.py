"""The docs' code runs and prints what they show, and their tables are the measured ones."""

import re

import pytest

from benchmarks import examples, report

NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def words(text):
    return NUMBER.sub("#", text).split()


def numbers(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(text)]


@pytest.mark.parametrize("page", examples.PAGES, ids=lambda page: page.name)
def test_examples_print_what_is_shown_and_hide_no_warning(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    printed, warned = examples.run(text, tmp_path)
    shown = "".join(block["output"] or "" for block in examples.BLOCK.finditer(text))
    # Loosely, since a new release of a learner moves the last digits.
    assert words("".join(printed)) == words(shown), "Run python -m benchmarks.examples."
    assert numbers("".join(printed)) == pytest.approx(numbers(shown), rel=0.1, abs=0.03)
    assert [message for message in warned if " ".join(words(message)[:6]) not in " ".join(words(shown))] == []


@pytest.mark.parametrize("page", report.PAGES, ids=lambda page: page.name)
def test_tables_are_current(page):
    text = page.read_text(encoding="utf-8")
    assert text == report.with_current_tables(text), "Run python -m benchmarks.report."
