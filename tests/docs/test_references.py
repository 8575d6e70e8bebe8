"""What the manual points to is there, and what the program offers is in the manual."""

import re
from collections import Counter
from urllib.parse import unquote, urlsplit

import click
import pytest

from monitor.cli import COMMANDS, main
from monitor.ingest.options import TUNED_BY
from monitor.service.config import settings as config
from tests.docs.manual import PAGES, ROOT, each_page, text_of, tokens


def inline(page):
    return [child for token in tokens(page) for child in token.children or ()]


def anchors(page):
    """As GitHub makes them from the headings."""
    seen = Counter()
    for opening, heading in zip(tokens(page), tokens(page)[1:], strict=False):
        if opening.type == "heading_open":
            words = "".join(child.content for child in heading.children)
            slug = re.sub(r"[^\w -]", "", words.lower()).replace(" ", "-")
            yield f"{slug}-{seen[slug]}" if seen[slug] else slug
            seen[slug] += 1


def resolves(page, link):
    address = urlsplit(link)
    if address.scheme:
        return True
    target = (page.parent / unquote(address.path)).resolve() if address.path else page
    return target.exists() and (not address.fragment or unquote(address.fragment) in anchors(target))


def options_of(name):
    command = main.get_command(click.Context(main), name)
    return {flag for option in command.params if isinstance(option, click.Option) for flag in option.opts}


@each_page
def test_links_and_their_anchors_resolve(page):
    links = [token.attrs.get("href") or token.attrs.get("src") for token in inline(page)]
    assert [link for link in links if link and not resolves(page, link)] == []


def test_a_broken_link_is_noticed():
    page = ROOT / "docs/commands.md"
    links = ["methods.md#the-wiener-filter-wiener", "#demo", "nowhere.md", "methods.md#demo", "#nothing"]
    assert [resolves(page, link) for link in links] == [True, True, False, False, False]


@each_page
def test_the_files_and_make_targets_that_it_names_exist(page):
    code = "\n".join(
        token.content for token in (*inline(page), *tokens(page)) if token.type in ("code_inline", "fence")
    )
    paths = re.findall(r"(?<![\w/.-])(?:monitor|simulators|benchmarks|tests|docs|deploy)/[\w./-]*", code)
    assert [path for path in paths if not (ROOT / path).exists()] == []
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    assert set(re.findall(r"^make ([\w-]+)", code, re.MULTILINE)) <= set(targets)


def test_the_table_of_commands_is_that_of_the_help():
    assert sorted(re.findall(r"^\| \[`gridmon (\w+)", text_of("commands.md"), re.MULTILINE)) == sorted(COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_on_its_commands_page(name):
    link = re.search(rf"^\| \[`gridmon {name}\b.*?\]\(([\w.]*)", text_of("commands.md"), re.MULTILINE)[1]
    assert options_of(name) <= set(re.findall(r"--[\w-]+", text_of(link or "commands.md")))


def test_every_option_in_a_table_exists():
    offered = set().union(*map(options_of, COMMANDS))
    first_cells = [cell for page in PAGES for cell in re.findall(r"^\| (`--.*?) \|", page.read_text("utf-8"), re.M)]
    assert first_cells
    assert set(re.findall(r"`(--[\w-]+)", " ".join(first_cells))) <= offered


def test_every_key_of_the_configuration_is_described():
    keys = {*config._TOP_KEYS.keys() - config._TABLES.keys(), *config._GRID_KEYS}
    keys |= {f"mqtt.{key}" for key in config._MQTT_KEYS}
    assert keys <= set(re.findall(r"`([\w.]+)`", text_of("configuration.md")))
    for page in ("commands.md", "methods.md"):
        assert set().union(*TUNED_BY.values()) <= set(re.findall(r"`(\w+)`", text_of(page)))


def test_the_architecture_has_every_layer():
    layers = {path.name for path in (ROOT / "monitor").iterdir() if path.name[0].isalpha()} - {"py.typed"}
    table = text_of("architecture.md").partition("## Layers")[2].partition("\n## ")[0]
    first_cells = "".join(re.findall(r"^\| `.*?\|", table, re.MULTILINE))
    assert set(re.findall(r"`([\w.]+)/?`", first_cells)) == layers
