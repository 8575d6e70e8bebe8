"""The manual's pages, parsed."""

import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


class Example(NamedTuple):
    page: Path
    line: int
    language: str
    text: str
    file: str | None
    """Its name, if the sentence before it ends with one, as in "write `columns.toml`:"."""


@cache
def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text("utf-8"))


def text_of(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def examples(page):
    before = ""
    for token in tokens(page):
        if token.type == "fence":
            named = re.search(r"`(\w+\.\w+)`:$", before)
            yield Example(page, token.map[0] + 1, token.info, token.content, named and named[1])
        before = token.content or before


def each_example(language):
    found = [example for page in PAGES for example in examples(page) if example.language == language]
    assert found
    return pytest.mark.parametrize("example", found, ids=lambda example: f"{example.page.name}:{example.line}")


each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
