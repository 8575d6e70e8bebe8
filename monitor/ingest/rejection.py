"""Why a message or a reading was not used."""

from typing import Literal, NamedTuple, get_args

Reason = Literal[
    "too_large",
    "too_deep",
    "not_json",
    "wrong_shape",
    "bad_time",
    "bad_channel",
    "bad_value",
    "no_values",
    "late",
    "repeated",
    "ahead",
    "too_many_channels",
    "no_interval",
    "register_jump",
]
REASONS: tuple[Reason, ...] = get_args(Reason)
ENERGY_REASONS: tuple[Reason, ...] = ("no_interval", "register_jump")
"""These drop only the power that an energy would give. The reading is accepted, and its other fields are used."""

QUOTED_CHARACTERS = 40
"""Enough of a user's text to find it by, and little enough for one log line."""


class Rejection(NamedTuple):
    """`reason` is a metric label. `detail` is one line for a person, and may quote the sender's text."""

    reason: Reason
    detail: str


def quoted(value: object) -> str:
    """A user's value for a message: short, and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= QUOTED_CHARACTERS else f"{text[:QUOTED_CHARACTERS]}…"
