"""The daemon's configuration, and what makes one valid."""

import os
import re
import socket
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from msgspec import Meta

from monitor.core.options import Options
from monitor.formats.line_table import load_known
from monitor.formats.meter_table import load_meters
from monitor.formats.table_file import checked_rows
from monitor.ingest.fields import MAX_NAME_CHARACTERS
from monitor.ingest.options import ALIGNMENT_KEYS, OPTION_KEYS, checked_options
from monitor.ingest.validation import Checker, Key, dotted, has_controls
from monitor.service.config.address import LOOPBACK, MQTT_PORT, MQTTS_PORT, Address, parse_address, parse_url
from monitor.service.config.credentials import (
    ADMIN_TOKEN_VARIABLE,
    PASSWORD_VARIABLE,
    TOKEN_VARIABLE,
    Secret,
    Tls,
    read_secret,
)
from monitor.service.config.replicas import Replica, checked_replica
from monitor.service.config.sources import SourceConfig, checked_sources, checked_zone
from monitor.service.config.toml import read_document

DEFAULT_BROKER = Address(LOOPBACK, MQTT_PORT)
DEFAULT_HTTP = Address(LOOPBACK, 9464)
DEFAULT_MAX_GRIDS = 10_000
"""More than one daemon is meant to carry, and yet an end to what a device that makes up names can cost."""
WILDCARD = "*"
INSTANCES = "_instances"
"""The level under which daemons announce themselves, and so the one name that no grid can have."""
MIN_TOKEN_CHARACTERS = 16
"""Nothing slows down guessing, so the token itself must be too long for it."""

_TABLES = dict.fromkeys(("mqtt", "http", "workers", "replicas", "grids"), dict)
_TOP_KEYS = {"name": str, "state_dir": str, "max_grids": Annotated[int, Meta(ge=1)]} | _TABLES
_TLS_KEYS = ("ca_file", "cert_file", "key_file")
_MQTT_KEYS = dict.fromkeys(("url", "username", "password_file", *_TLS_KEYS), str)
_ARCHIVE_KEYS = {
    "archive_days": Annotated[int, Meta(ge=1, le=36_500)],
    "archive_mb": Annotated[float, Meta(ge=1.0, le=1e7)],
}
_PLAIN_KEYS = ALIGNMENT_KEYS | _ARCHIVE_KEYS
_READING_KEYS = {"time_zone": str, "sources": list}
_Loaders = Mapping[str, Callable[[Path], tuple[Any, ...]]]
_FILES: _Loaders = {"known": load_known, "meters": load_meters}
_GRID_KEYS = dict.fromkeys(OPTION_KEYS, Any) | dict.fromkeys(_FILES, str) | _READING_KEYS | _PLAIN_KEYS
"""The options pass as they are, to be checked as those of the command line are."""


@dataclass(frozen=True, kw_only=True)
class GridConfig:
    """How one grid's readings are aligned and kept, and how it is learned."""

    options: Options = field(default_factory=Options)
    period_s: float | None = None
    lateness_s: float | None = None
    zone: ZoneInfo | None = None
    sources: tuple[SourceConfig, ...] = ()
    archive_days: int = 400
    """A year, which is the longest that a model learns from, and a month to spare."""
    archive_mb: float = 500
    """Room for that long of 600 smart meters."""


@dataclass(frozen=True, kw_only=True)
class Login:
    """How the daemon and its broker know each other."""

    tls: Tls | None = None
    username: str | None = None
    password: Secret | None = None


@dataclass(frozen=True, kw_only=True)
class Config:
    """All of the daemon's settings. If `embedded`, it starts the broker at `broker` itself."""

    name: str
    broker: Address
    embedded: bool
    http: Address
    grids: Mapping[str, GridConfig]
    patterns: Mapping[str, GridConfig] = field(default_factory=dict)
    max_grids: int = DEFAULT_MAX_GRIDS
    replica: Replica = field(default_factory=Replica)
    login: Login = field(default_factory=Login)
    token: Secret | None = None
    admin_token: Secret | None = None
    scheduler: str | None = None
    state_dir: Path | None = None

    @property
    def broker_url(self) -> str:
        return f"{'mqtts' if self.login.tls else 'mqtt'}://{self.broker}"

    @property
    def own_grids(self) -> dict[str, GridConfig]:
        """The named grids that fall to this replica."""
        return {grid: settings for grid, settings in self.grids.items() if self.replica.owns(grid)}

    def own_settings(self, grid: str) -> GridConfig | None:
        """None unless the grid is configured, and falls to this replica."""
        return self.settings_of(grid) if self.replica.owns(grid) else None

    def settings_of(self, grid: str) -> GridConfig | None:
        """Those under the grid's own name, or else under the first pattern that it matches."""
        if grid in self.grids:
            return self.grids[grid]
        if not _could_be_named(grid):
            return None
        return next((settings for pattern, settings in self.patterns.items() if _matches(grid, pattern)), None)


def _could_be_named(grid: str) -> bool:
    """A name from a topic is held to the rules for one in the file."""
    fits = 0 < len(grid) <= MAX_NAME_CHARACTERS and grid == grid.strip()
    return fits and grid != INSTANCES and WILDCARD not in grid and not has_controls(grid)


def _matches(grid: str, pattern: str) -> bool:
    """Only the star is special: brackets and question marks occur in names."""
    return fnmatchcase(grid, pattern.replace("[", "[[]").replace("?", "[?]"))


def load_config(path: Path) -> Config:
    """The configuration in a TOML file. Raises InputError with every problem in it."""
    checker = Checker(lambda key: f"{path}: {dotted(key)}")
    document, folder = read_document(path), path.parent
    top = checker.table((), document, _TOP_KEYS)
    http, token, admin_token = _http(checker, folder, top.get("http", {}))
    if document.get("grids", {}) == {}:
        checker.complain(("grids",), "no grid to watch; add a table such as [grids.north]")
    replica = checked_replica(checker, top["replicas"]) if "replicas" in top else Replica()
    # The broker keeps a session by this name: it must outlast a restart, and differ between any two daemons.
    name = f"{socket.gethostname()}-{http.port}"
    if "name" in top:
        checker.name(("name",), top["name"])
        name = f"{top['name']}-{replica.ordinal}" if "replicas" in top else top["name"]
    broker, login = _mqtt(checker, folder, top["mqtt"]) if "mqtt" in top else (DEFAULT_BROKER, Login())
    loaders = {key: cache(load) for key, load in _FILES.items()}  # Many grids may name one long table.
    tables = {grid: _grid(checker, folder, grid, table, loaders) for grid, table in top.get("grids", {}).items()}
    _check_topics(checker, tables)
    config = Config(
        name=name,
        broker=broker,
        embedded="mqtt" not in top,
        http=http,
        grids={grid: settings for grid, settings in tables.items() if WILDCARD not in grid},
        patterns={pattern: settings for pattern, settings in tables.items() if WILDCARD in pattern},
        max_grids=top.get("max_grids", DEFAULT_MAX_GRIDS),
        replica=replica,
        login=login,
        token=token,
        admin_token=admin_token,
        scheduler=_scheduler(checker, top.get("workers", {})),
        state_dir=_state_dir(checker, folder, top["state_dir"]) if "state_dir" in top else None,
    )
    if config.http == config.broker:
        checker.complain(("http", "listen"), f"{http} is the broker's address")
    if config.embedded and replica.total > 1:
        checker.complain(("replicas",), "replicas share one broker; name it under [mqtt]")
    if (named := len(config.own_grids)) > config.max_grids:
        checker.complain(("grids",), f"{named} grids are more than max_grids = {config.max_grids}")
    checker.raise_problems()
    return config


def _mqtt(checker: Checker, folder: Path, table: dict[str, Any]) -> tuple[Address, Login]:
    if "password" in table:
        checker.complain(
            ("mqtt", "password"), f"does not belong in this file; use password_file or {PASSWORD_VARIABLE}"
        )
    keys = checker.table(("mqtt",), {key: table[key] for key in table if key != "password"}, _MQTT_KEYS)
    parsed = parse_url(url := keys.get("url", ""), {"mqtt": MQTT_PORT, "mqtts": MQTTS_PORT})
    if "url" not in table:
        checker.complain(("mqtt", "url"), "missing; give the broker's URL, or leave out [mqtt] to use the embedded one")
    elif "@" in url:
        checker.complain(("mqtt", "url"), "takes no user name or password; use username and password_file")
    elif "url" in keys and not parsed:
        checker.complain(("mqtt", "url"), "must be mqtt://HOST or mqtts://HOST, perhaps with :PORT")
    scheme, address = parsed or (None, DEFAULT_BROKER)
    files = {key: _path(checker, ("mqtt", key), folder, keys[key]) for key in _TLS_KEYS if key in keys}
    if files and scheme == "mqtt":
        checker.complain(("mqtt", next(iter(files))), "needs a URL that starts with mqtts://")
    password = _secret(checker, ("mqtt", "password_file"), folder, keys, PASSWORD_VARIABLE)
    if "username" in keys:
        checker.name(("mqtt", "username"), keys["username"])
    elif password and "username" not in table:
        checker.complain(("mqtt", "username"), f"missing, though {password.origin} gives a password")
    tls = _tls(checker, Tls(**files)) if scheme == "mqtts" else None
    return address, Login(tls=tls, username=keys.get("username"), password=password)


def _tls(checker: Checker, tls: Tls) -> Tls:
    if tls.key_file and not tls.cert_file:
        checker.complain(("mqtt", "cert_file"), "missing, though there is a key_file")
    try:
        tls.context()
    except ValueError as error:
        checker.complain(("mqtt",), str(error))
    return tls


def _http(checker: Checker, folder: Path, table: dict[str, Any]) -> tuple[Address, Secret | None, Secret | None]:
    keys = checker.table(("http",), table, {"listen": str, "token_file": str, "admin_token_file": str})
    listen = keys.get("listen", str(DEFAULT_HTTP))
    address = parse_address(listen.strip())
    if address is None:
        checker.complain(("http", "listen"), f'must be HOST:PORT, such as "{DEFAULT_HTTP}", not {listen!r}')
    token = _token(checker, ("http", "token_file"), folder, keys, TOKEN_VARIABLE)
    admin_token = _token(checker, admin_key := ("http", "admin_token_file"), folder, keys, ADMIN_TOKEN_VARIABLE)
    if token and admin_token and token.value == admin_token.value:
        checker.complain(admin_key, f"the token in {admin_token.origin} must differ from the one that only reads")
    return address or DEFAULT_HTTP, token, admin_token


def _token(checker: Checker, key: Key, folder: Path, keys: Mapping[str, str], variable: str) -> Secret | None:
    token = _secret(checker, key, folder, keys, variable)
    if token and not re.fullmatch(f"[!-~]{{{MIN_TOKEN_CHARACTERS},}}", token.value):
        rule = f"at least {MIN_TOKEN_CHARACTERS} ASCII characters and no space"
        checker.complain(key, f"the token in {token.origin} must have {rule}")
    return token


def _secret(checker: Checker, key: Key, folder: Path, keys: Mapping[str, str], variable: str) -> Secret | None:
    file = _path(checker, key, folder, keys[key[-1]]) if key[-1] in keys else None
    try:
        return read_secret(file, variable)
    except ValueError as error:
        checker.complain(key, str(error))
        return None


def _scheduler(checker: Checker, table: dict[str, Any]) -> str | None:
    url = checker.table(("workers",), table, {"scheduler": str}).get("scheduler")
    parsed = None if url is None else parse_url(url, {"tcp": None})
    if url is not None and not parsed:
        checker.complain(("workers", "scheduler"), 'must be tcp://HOST:PORT, such as "tcp://127.0.0.1:8786"')
    return f"{parsed[0]}://{parsed[1]}" if parsed else None


def _grid(checker: Checker, folder: Path, name: str, table: object, loaders: _Loaders) -> GridConfig:
    key = ("grids", name)
    checker.name(key, name)
    if name == INSTANCES:
        checker.complain(key, "this name is reserved for the daemons' own topics")
    settings = checker.table(key, table, _GRID_KEYS)
    plain = {setting: settings.pop(setting) for setting in _PLAIN_KEYS if setting in settings}
    rows = {
        setting: checked_rows(checker, (*key, setting), path, load)
        for setting, load in loaders.items()
        if setting in settings and (path := _path(checker, (*key, setting), folder, settings.pop(setting)))
    }
    zone = checked_zone(checker, (*key, "time_zone"), settings.pop("time_zone", None))
    sources = checked_sources(
        checker, (*key, "sources"), settings.pop("sources", []), None if WILDCARD in name else name
    )
    return GridConfig(options=checked_options(checker, key, settings, **rows), zone=zone, sources=sources, **plain)


def _check_topics(checker: Checker, tables: Mapping[str, GridConfig]) -> None:
    """A message has one source, so a second with the same topics would never hear any."""
    firsts: dict[str, Key] = {}
    for grid, settings in tables.items():
        for number, source in enumerate(settings.sources if WILDCARD not in grid else (), 1):
            key = ("grids", grid, "sources", str(number))
            if source.topic and (first := firsts.setdefault(source.filter, key)) != key:
                checker.complain((*key, "topic"), f"{dotted(first)} takes the same topics")


def _path(checker: Checker, key: Key, folder: Path, text: str) -> Path | None:
    if not text or has_controls(text):
        checker.complain(key, f"{text!r} is not a path")
        return None
    try:
        return folder.absolute() / Path(text).expanduser()
    except (OSError, RuntimeError) as error:
        checker.complain(key, f"cannot be reached: {error}")
        return None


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
