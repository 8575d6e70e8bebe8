"""A grid's sources: topics that devices choose themselves, and how their messages are read."""

from dataclasses import dataclass
from typing import Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from monitor.core.topics import PREFIX, decode_level, encode_level
from monitor.ingest.mapping import MAPPED_UNITS, MAPPING_KEYS, FieldMap, checked_mapping
from monitor.ingest.messages.profiles import PROFILES, amended
from monitor.ingest.rejection import quoted
from monitor.ingest.validation import Checker, Key, has_controls

BUS, GRID = "{bus}", "{grid}"
MAX_TOPIC_BYTES = 65_535

_OWN_KEYS: dict[str, Any] = {"topic": str, "profile": Literal[PROFILES], "time_zone": str}


@dataclass(frozen=True)
class SourceConfig:
    """`topic` is an MQTT filter in which `BUS` and `GRID` each stand for one level."""

    topic: str
    mapping: FieldMap
    profile: str | None = None
    zone: ZoneInfo | None = None

    @property
    def filter(self) -> str:
        return "/".join("+" if level in (BUS, GRID) else level for level in self.topic.split("/"))

    def names_in(self, topic: str) -> dict[str, str] | None:
        """What stands for `BUS` and `GRID` in a topic, or None if it is not this source's.

        >>> SourceConfig("tele/{bus}/#", FieldMap()).names_in("tele/3%2F4/SENSOR")
        {'{bus}': '3/4'}
        """
        wanted, levels = self.topic.split("/"), topic.split("/")
        if wanted[-1] == "#":
            wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
        if len(wanted) != len(levels):
            return None
        pairs = list(zip(wanted, levels, strict=True))
        if any(want not in (level, "+", BUS, GRID) for want, level in pairs):
            return None
        return {want: decode_level(level) for want, level in pairs if want in (BUS, GRID)}


def checked_zone(checker: Checker, key: Key, name: str | None) -> ZoneInfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        checker.complain(key, f'{quoted(name)} is not a time zone; give a name such as "Europe/Amsterdam"')
        return None


def checked_sources(checker: Checker, key: Key, tables: list[Any], grid: str | None) -> tuple[SourceConfig, ...]:
    """The sources in a list of TOML tables, numbered from 1 in any problem. `grid` is None for a pattern's."""
    return tuple(_source(checker, (*key, str(number)), table, grid) for number, table in enumerate(tables, 1))


def _source(checker: Checker, key: Key, table: object, grid: str | None) -> SourceConfig:
    given = checker.table(key, table, dict.fromkeys(MAPPING_KEYS, Any) | _OWN_KEYS)
    topic, profile, zone = (given.pop(name, None) for name in _OWN_KEYS)
    fields = amended(profile, given)
    mapping = checked_mapping(checker, key, fields)
    # What was given and is wrong has had its complaint, and must not bring on others.
    if isinstance(table, dict) and (profile or "profile" not in table):
        if MAPPED_UNITS.keys().isdisjoint(fields):
            checker.complain(key, f"maps no value; give paths such as vm_v, or a profile: {', '.join(PROFILES)}")
        if "topic" not in table:
            checker.complain((*key, "topic"), f'missing; give the devices\' topic, such as "tele/{BUS}/SENSOR"')
        elif topic is not None and (BUS in topic) == ("bus" in (given if BUS in topic else fields)):
            checker.complain(key, f"name the bus once: by {BUS} in the topic, or by the key bus")
    if topic is not None:
        if problem := _topic_problem(topic, grid):
            checker.complain((*key, "topic"), problem)
        topic = topic if grid is None else topic.replace(GRID, encode_level(grid))
    return SourceConfig(topic or "", mapping, profile, checked_zone(checker, (*key, "time_zone"), zone))


def _topic_problem(topic: str, grid: str | None) -> str | None:
    levels = topic.split("/")
    plain = [level for level in (levels[:-1] if levels[-1] == "#" else levels) if level not in ("+", BUS, GRID)]
    if not 0 < len(topic.encode()) <= MAX_TOPIC_BYTES or has_controls(topic):
        return f"a topic has 1 to {MAX_TOPIC_BYTES:,} bytes and no control characters"
    if any(sign in level for level in plain for sign in "+#{}"):
        return f"+, {BUS} and {GRID} each stand for a whole level, and # for the last"
    if max(levels.count(BUS), levels.count(GRID)) > 1:
        return f"{BUS} and {GRID} may each stand once"
    if levels[0] in (PREFIX, "$share"):
        return f"topics under {levels[0]}/ cannot be a source's"
    if grid is None and GRID not in levels:
        return f"must have {GRID} in it, as this table is a pattern for many grids"
    return None
