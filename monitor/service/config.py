"""The daemon's configuration, and what makes one valid."""

import os
import socket
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, get_type_hints

from msgspec import Meta

from monitor.grid.errors import InputError
from monitor.grid.options import Options
from monitor.service.address import LOOPBACK, Address, parse_address
from monitor.service.toml import Checker, Key, read_document
from monitor.service.topics import INSTANCES

MQTT_PORT = 1883
DEFAULT_BROKER = Address(LOOPBACK, MQTT_PORT)
DEFAULT_HTTP = Address(LOOPBACK, 9464)
MAX_NAME_CHARACTERS = 200
"""A name becomes a topic level, a metric's label and part of every incident's id."""

MONTH_S = 31 * 86_400.0
_TOP_KEYS = {"name": str, "state_dir": str, "mqtt": dict, "http": dict, "grids": dict}
_OPTION_KEYS = get_type_hints(Options, include_extras=True)
# The bounds lie well past any device's, and keep out zero, infinity and NaN.
_ALIGNMENT_KEYS = {
    "period_s": Annotated[float, Meta(ge=0.0001, le=MONTH_S)],
    "lateness_s": Annotated[float, Meta(ge=0.0, le=MONTH_S)],
}


@dataclass(frozen=True, kw_only=True)
class GridConfig:
    """How one grid's readings are aligned, and how it is learned."""

    options: Options = field(default_factory=Options)
    period_s: float | None = None
    lateness_s: float | None = None


@dataclass(frozen=True, kw_only=True)
class Config:
    """Everything that the daemon is told. If `embedded`, it starts the broker at `broker` itself."""

    name: str
    broker: Address
    embedded: bool
    http: Address
    grids: Mapping[str, GridConfig]
    state_dir: Path | None = None


def load_config(path: Path) -> Config:
    """The configuration in a TOML file. Raises InputError with every problem in it."""
    checker = Checker(path)
    document = read_document(path)
    top = checker.table((), document, _TOP_KEYS)
    http = _http(checker, top.get("http", {}))
    if document.get("grids", {}) == {}:
        checker.complain(("grids",), "no grid to watch; add a table such as [grids.north]")
    if "name" in top:
        _check_name(checker, ("name",), top["name"])
    config = Config(
        # The broker keeps a session by this name: it must outlast a restart, and differ between one host's daemons.
        name=top.get("name", f"{socket.gethostname()}-{http.port}"),
        broker=_broker(checker, top["mqtt"]) if "mqtt" in top else DEFAULT_BROKER,
        embedded="mqtt" not in top,
        http=http,
        grids={name: _grid(checker, name, table) for name, table in top.get("grids", {}).items()},
        state_dir=_state_dir(checker, path.parent, top["state_dir"]) if "state_dir" in top else None,
    )
    if config.http == config.broker:
        checker.complain(("http", "listen"), f"{http} is the broker's address")
    if checker.problems:
        raise InputError(*checker.problems)
    return config


def _broker(checker: Checker, table: dict[str, Any]) -> Address:
    key = ("mqtt", "url")
    url = checker.table(key[:1], table, {"url": str}).get("url")
    if not table:
        checker.complain(key, "missing; give the broker's URL, or leave out [mqtt] to use the embedded broker")
    if url is None:
        return DEFAULT_BROKER
    scheme, _, rest = url.strip().partition("://")
    address = parse_address(rest.removesuffix("/"), MQTT_PORT) if scheme.lower() == "mqtt" else None
    # The URL is not repeated, as it may hold a password.
    if "@" in url:
        checker.complain(key, "a user name or password is not supported")
    elif address is None:
        checker.complain(key, f'must be mqtt://HOST or mqtt://HOST:PORT, such as "mqtt://{DEFAULT_BROKER}"')
    return address or DEFAULT_BROKER


def _http(checker: Checker, table: dict[str, Any]) -> Address:
    listen = checker.table(("http",), table, {"listen": str}).get("listen", str(DEFAULT_HTTP))
    address = parse_address(listen.strip())
    if address is None:
        checker.complain(("http", "listen"), f'must be HOST:PORT, such as "{DEFAULT_HTTP}", not {listen!r}')
    return address or DEFAULT_HTTP


def _grid(checker: Checker, name: str, table: object) -> GridConfig:
    key = ("grids", name)
    _check_name(checker, key, name)
    if name == INSTANCES:
        checker.complain(key, "this name is reserved for the daemons' own topics")
    settings = checker.table(key, table, _OPTION_KEYS | _ALIGNMENT_KEYS)
    if "root" in settings:
        _check_name(checker, (*key, "root"), settings["root"])
    alignment = {setting: settings.pop(setting, None) for setting in _ALIGNMENT_KEYS}
    return GridConfig(options=Options(**settings), **alignment)


def _check_name(checker: Checker, key: Key, name: str) -> None:
    if not 0 < len(name) <= MAX_NAME_CHARACTERS:
        checker.complain(key, f"a name has 1 to {MAX_NAME_CHARACTERS} characters")
    elif name != name.strip() or _has_controls(name):
        checker.complain(key, "a name has no control characters, and no space at either end")


def _has_controls(text: str) -> bool:
    return any(unicodedata.category(letter) == "Cc" for letter in text)


def _state_dir(checker: Checker, folder: Path, text: str) -> Path | None:
    if not text or _has_controls(text):
        checker.complain(("state_dir",), f"{text!r} is not a path")
        return None
    try:
        path = folder.absolute() / Path(text).expanduser()
        existing = next(place for place in (path, *path.parents) if place.exists())
    except (OSError, RuntimeError) as error:
        checker.complain(("state_dir",), f"cannot be reached: {error}")
        return None
    if not existing.is_dir():
        checker.complain(("state_dir",), f"{existing} is not a directory")
    elif not os.access(existing, os.W_OK | os.X_OK):
        checker.complain(("state_dir",), f"{existing} is not writable")
    return path
