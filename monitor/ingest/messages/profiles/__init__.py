"""Ready mappings for common devices: a TOML file each, in the same words as a user's own."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

from monitor.ingest.mapping import MAPPED_UNITS

PROFILES = tuple(
    sorted(file.name[: -len(".toml")] for file in files(__name__).iterdir() if file.name.endswith(".toml"))
)


def amended(profile: str | None, table: dict[str, Any]) -> dict[str, Any]:
    """A profile's table under the user's own. A quantity replaces itself in any unit, and `false` takes a key out.

    >>> amended("tasmota", {"p_kw": "ENERGY.Power", "time": False, "im_a": False, "pf": False})
    {'vm_v': 'ENERGY.Voltage', 'p_kw': 'ENERGY.Power'}
    """
    ready = _read(profile) if profile else {}
    replaced = set(map(_subject, table))
    removable = set(map(_subject, ready))
    kept = {key: value for key, value in ready.items() if _subject(key) not in replaced}
    return kept | {key: value for key, value in table.items() if value is not False or _subject(key) not in removable}


def _subject(key: str) -> str | int:
    return MAPPED_UNITS[key].column if key in MAPPED_UNITS else key


@cache
def _read(profile: str) -> dict[str, Any]:
    return tomllib.loads(files(__name__).joinpath(f"{profile}.toml").read_text("utf-8"))
