"""The daemon's configuration, and what makes one valid."""

import os
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from monitor.grid.errors import InputError
from monitor.grid.options import KnownLine, Options
from monitor.ingest.checker import Checker, Key, dotted, has_controls
from monitor.ingest.known import load_known
from monitor.ingest.options import ALIGNMENT_KEYS, OPTION_KEYS, checked_options
from monitor.service.address import LOOPBACK, MQTT_PORT, Address, parse_address, parse_broker
from monitor.service.toml import read_document
from monitor.service.topics import INSTANCES

DEFAULT_BROKER = Address(LOOPBACK, MQTT_PORT)
DEFAULT_HTTP = Address(LOOPBACK, 9464)

_TOP_KEYS = {"name": str, "state_dir": str, "mqtt": dict, "http": dict, "grids": dict}
_GRID_KEYS = dict.fromkeys(OPTION_KEYS, Any) | {"known": str} | ALIGNMENT_KEYS
"""The options pass as they are, to be checked as those of the command line are."""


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
    checker = Checker(lambda key: f"{path}: {dotted(key)}")
    document = read_document(path)
    top = checker.table((), document, _TOP_KEYS)
    http = _http(checker, top.get("http", {}))
    if document.get("grids", {}) == {}:
        checker.complain(("grids",), "no grid to watch; add a table such as [grids.north]")
    if "name" in top:
        checker.name(("name",), top["name"])
    config = Config(
        # The broker keeps a session by this name: it must outlast a restart, and differ between one host's daemons.
        name=top.get("name", f"{socket.gethostname()}-{http.port}"),
        broker=_broker(checker, top["mqtt"]) if "mqtt" in top else DEFAULT_BROKER,
        embedded="mqtt" not in top,
        http=http,
        grids={name: _grid(checker, path.parent, name, table) for name, table in top.get("grids", {}).items()},
        state_dir=_state_dir(checker, path.parent, top["state_dir"]) if "state_dir" in top else None,
    )
    if config.http == config.broker:
        checker.complain(("http", "listen"), f"{http} is the broker's address")
    checker.raise_problems()
    return config


def _broker(checker: Checker, table: dict[str, Any]) -> Address:
    key = ("mqtt", "url")
    url = checker.table(key[:1], table, {"url": str}).get("url")
    if not table:
        checker.complain(key, "missing; give the broker's URL, or leave out [mqtt] to use the embedded broker")
    try:
        return DEFAULT_BROKER if url is None else parse_broker(url)
    except ValueError as error:
        checker.complain(key, str(error))
        return DEFAULT_BROKER


def _http(checker: Checker, table: dict[str, Any]) -> Address:
    listen = checker.table(("http",), table, {"listen": str}).get("listen", str(DEFAULT_HTTP))
    address = parse_address(listen.strip())
    if address is None:
        checker.complain(("http", "listen"), f'must be HOST:PORT, such as "{DEFAULT_HTTP}", not {listen!r}')
    return address or DEFAULT_HTTP


def _grid(checker: Checker, folder: Path, name: str, table: object) -> GridConfig:
    key = ("grids", name)
    checker.name(key, name)
    if name == INSTANCES:
        checker.complain(key, "this name is reserved for the daemons' own topics")
    settings = checker.table(key, table, _GRID_KEYS)
    alignment = {setting: settings.pop(setting, None) for setting in ALIGNMENT_KEYS}
    known = _known(checker, (*key, "known"), folder, settings.pop("known")) if "known" in settings else ()
    return GridConfig(options=checked_options(checker, key, settings, known), **alignment)


def _path(checker: Checker, key: Key, folder: Path, text: str) -> Path | None:
    if not text or has_controls(text):
        checker.complain(key, f"{text!r} is not a path")
        return None
    try:
        return folder.absolute() / Path(text).expanduser()
    except (OSError, RuntimeError) as error:
        checker.complain(key, f"cannot be reached: {error}")
        return None


def _known(checker: Checker, key: Key, folder: Path, text: str) -> tuple[KnownLine, ...]:
    path = _path(checker, key, folder, text)
    try:
        return load_known(path) if path else ()
    except InputError as error:
        checker.complain(key, *error.problems)
        return ()


def _state_dir(checker: Checker, folder: Path, text: str) -> Path | None:
    if not (path := _path(checker, ("state_dir",), folder, text)):
        return None
    try:
        existing = next(place for place in (path, *path.parents) if place.exists())
    except OSError as error:
        checker.complain(("state_dir",), f"cannot be reached: {error}")
        return None
    if not existing.is_dir():
        checker.complain(("state_dir",), f"{existing} is not a directory")
    elif not os.access(existing, os.W_OK | os.X_OK):
        checker.complain(("state_dir",), f"{existing} is not writable")
    return path
