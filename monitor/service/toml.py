"""Reads a TOML file strictly, and gathers every problem under its key."""

import codecs
import difflib
import json
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from monitor.grid.errors import InputError

MAX_FILE_BYTES = 4 << 20
"""Room for tens of thousands of grids. A larger file is a recording named by mistake."""

Key = tuple[str, ...]


def read_document(path: Path) -> dict[str, Any]:
    """The file's tables. Raises InputError, with the line, if it is not TOML."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than {MAX_FILE_BYTES >> 20} MiB, the limit for a configuration")
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = re.sub(r"\r\n?", "\n", content.decode(encoding))
        return tomllib.loads(text)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line}: not UTF-8; save the file as UTF-8") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}{_look_alike(text, str(error))}") from error


def _look_alike(text: str, complaint: str) -> str:
    """Names a curly quote or a no-break space where the parser stopped, as an editor shows nothing amiss there."""
    place = re.search(r"line (\d+), column (\d+)", complaint)
    letter = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    return "" if letter.isascii() else f"; the character there is {unicodedata.name(letter, ascii(letter))}"


class Checker:
    """Holds tables against the types of their keys, and goes on past a problem so that one run lists them all."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.problems: list[str] = []

    def complain(self, key: Key, cause: str) -> None:
        """Note a problem, under the key as it is spelled in TOML."""
        spelled = ".".join(part if re.fullmatch(r"[\w-]+", part, re.ASCII) else _shown(part) for part in key)
        self.problems.append(f"{self._path}: {spelled}: {cause}")

    def table(self, key: Key, table: object, types: Mapping[str, Any]) -> dict[str, Any]:
        """The entries of `table` that `types` allows, converted. Each of the others is a problem."""
        if not isinstance(table, dict):
            self.complain(key, f"must be a table, not {_shown(table)}")
            return {}
        sound = {}
        for name, value in table.items():
            if name not in types:
                advice = _suggestion(name, types) or f"; the keys here are {', '.join(types)}"
                self.complain((*key, name), f"unknown key{advice}")
                continue
            try:
                sound[name] = msgspec.convert(value, types[name])
            except msgspec.ValidationError:
                self.complain((*key, name), _mismatch(value, inspect.type_info(types[name])))
        return sound


def _mismatch(value: object, wanted: inspect.Type) -> str:
    advice = _suggestion(str(value), map(str, wanted.values)) if isinstance(wanted, inspect.LiteralType) else ""
    return f"must be {_described(wanted)}, not {_shown(value)}{advice}"


def _described(wanted: inspect.Type) -> str:
    match wanted:
        case inspect.UnionType(types=types):
            return " or ".join(_described(one) for one in types if not isinstance(one, inspect.NoneType))
        case inspect.LiteralType(values=values):
            return " or ".join(map(_shown, values))
        case inspect.FloatType(ge=float(low), le=float(high)):
            return f"a number from {low:g} to {high:.0f}"
        case inspect.StrType():
            return "text in quotes"
        case inspect.DictType():
            return "a table"
    return f"of type {type(wanted).__name__.removesuffix('Type').lower()}"


def _suggestion(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f"; did you mean {_shown(close[0])}?" if close else ""


def _shown(value: object) -> str:
    """A value as the user wrote it. What is nested is only named, as a password may lie within."""
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    return json.dumps(value, ensure_ascii=not str(value).isprintable()) if isinstance(value, str | bool) else str(value)
