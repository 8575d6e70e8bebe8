"""Holds a user's settings against their types, and gathers every problem under its key."""

import difflib
import json
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import msgspec
from msgspec import inspect

from monitor.core.errors import InputError
from monitor.ingest.fields import MAX_NAME_CHARACTERS

Key = tuple[str, ...]


def dotted(key: Key) -> str:
    """A key as TOML spells it.

    >>> dotted(("grids", "Mill Lane", "root"))
    'grids."Mill Lane".root'
    """
    return ".".join(part if re.fullmatch(r"[\w-]+", part, re.ASCII) else _shown(part) for part in key)


def has_controls(text: str) -> bool:
    return any(unicodedata.category(letter) == "Cc" for letter in text)


class Checker:
    """Goes on past a problem, so that one run lists them all. `place` spells a key as the user wrote it."""

    def __init__(self, place: Callable[[Key], str] = dotted) -> None:
        self._place = place
        self._problems: list[str] = []

    def complain(self, key: Key, *causes: str) -> None:
        """Note problems, to be raised with the others."""
        self._problems += [f"{self._place(key)}: {cause}" for cause in causes]

    def raise_problems(self) -> None:
        """Raise the problems so far as an InputError, if there are any."""
        if self._problems:
            raise InputError(*self._problems)

    def name(self, key: Key, name: str) -> None:
        """Check a name, which may become a topic level, a metric's label and part of an incident's id."""
        if not 0 < len(name) <= MAX_NAME_CHARACTERS:
            self.complain(key, f"a name has 1 to {MAX_NAME_CHARACTERS} characters")
        elif name != name.strip() or has_controls(name):
            self.complain(key, "a name has no control characters, and no space at either end")

    def names(self, key: Key, members: Iterable[object]) -> tuple[str, ...]:
        """The names in a list, each once. Any other member is a problem."""
        names: dict[str, None] = {}
        for member in members:
            if isinstance(member, str):
                self.name(key, member)
                names[member] = None
            else:
                self.complain(key, f"a name must be text in quotes, not {_shown(member)}")
        return tuple(names)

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
        case inspect.FloatType(ge=float(low), lt=float(high)):
            return f"a number of at least {low:g} and below {high:g}"
        case inspect.IntType(ge=int(least)):
            return f"a whole number of at least {least}"
        case inspect.BoolType():
            return "true or false"
        case inspect.StrType():
            return "text in quotes"
        case inspect.ListType():
            return "a list"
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
