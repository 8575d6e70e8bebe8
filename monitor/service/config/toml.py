"""Reads a TOML file however it was saved."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from monitor.core.errors import InputError

MAX_FILE_BYTES = 4 << 20
"""Room for tens of thousands of grids. A larger file is a recording named by mistake."""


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
