"""The MQTT topics that readings travel on, and how any name fits into one level of a topic."""

import re
from urllib.parse import quote, unquote

PREFIX = "gridmon"

# Beside MQTT's separator and wildcards: the control characters and non-characters for which a broker may
# close the connection (MQTT 3.1.1, section 1.5.3).
_NON_CHARACTERS = "".join(chr(plane << 16 | last) for plane in range(17) for last in (0xFFFE, 0xFFFF))
_RESERVED = re.compile(f"[/+#%\x00-\x1f\x7f-\x9f\ufdd0-\ufdef{_NON_CHARACTERS}]")


def encode_level(text: str) -> str:
    """A name as one topic level.

    >>> encode_level("Süd 3/4 #1")
    'Süd 3%2F4 %231'
    """
    return _RESERVED.sub(lambda match: quote(match[0], safe=""), text)


def decode_level(text: str) -> str:
    """The name that a topic level stands for. A `%` that starts no valid escape stands for itself.

    >>> decode_level("3%2f4"), decode_level("100%"), decode_level("%FF")
    ('3/4', '100%', '%FF')
    """
    try:
        return unquote(text, errors="strict")
    except UnicodeDecodeError:
        return text


def reading_topic(grid: str, bus: str) -> str:
    """Where one device publishes."""
    return f"{PREFIX}/{encode_level(grid)}/readings/{encode_level(bus)}"


def snapshots_topic(grid: str) -> str:
    """Where lists of readings that name their bus are published."""
    return f"{PREFIX}/{encode_level(grid)}/snapshots"
