"""The docs' code runs and prints what they show, and their tables are the measured ones."""

import inspect

import pytest
from support import numbers_in, words_in

import doubleml_twophase
from benchmarks.manual import examples, tables


@pytest.mark.parametrize("page", examples.PAGES, ids=lambda page: page.relative_to(examples.ROOT).as_posix())
def test_examples_print_what_is_shown_and_hide_no_warning(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    printed, warned = examples.run(text, tmp_path)
    shown = "".join(block["output"] or "" for block in examples.BLOCK.finditer(text))
    # Loosely, since a new release of a learner moves the last digits.
    assert words_in("".join(printed)) == words_in(shown), "Run python -m benchmarks examples."
    assert numbers_in("".join(printed)) == pytest.approx(numbers_in(shown), rel=0.1, abs=0.03)
    shown_words = " ".join(words_in(shown))
    assert [message for message in warned if " ".join(words_in(message)[:6]) not in shown_words] == []


@pytest.mark.parametrize("page", tables.PAGES, ids=lambda page: page.name)
def test_tables_are_current(page):
    text = page.read_text(encoding="utf-8")
    assert text == tables.with_current_tables(text), "Run python -m benchmarks tables."


def test_every_public_class_and_module_is_in_the_reference():
    pages = sorted((examples.ROOT / "docs" / "api").glob("*.md"))
    index, text = (examples.ROOT / "docs" / "api.md").read_text("utf-8"), "".join(p.read_text("utf-8") for p in pages)
    public = list(doubleml_twophase.__all__)
    for name in ("design", "diagnostics", "datasets"):
        module = getattr(doubleml_twophase, name)
        public += [f"{name}.{own}" for own in module.__all__ if inspect.isclass(getattr(module, own))]
    assert [name for name in public if f"::: doubleml_twophase.{name}\n" not in text] == []
    assert [page.name for page in pages if f"(api/{page.name})" not in index] == []
