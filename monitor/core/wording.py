"""Small helpers for the sentences in warnings and events."""

from collections.abc import Container, Sequence


def listed(names: Sequence[str], most: int = 8) -> str:
    """Names as a sentence has them.

    >>> listed(["a", "b", "c"]), listed(["a", "b", "c", "d"], most=2)
    ('a, b and c', 'a, b and 2 more')
    """
    shown = [*names[:most], f"{len(names) - most} more"] if len(names) > most else list(names)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def counted(count: int, one: str, many: str) -> str:
    """A number with its noun.

    >>> counted(1, "bus is", "buses are"), counted(1200, "bus is", "buses are")
    ('1 bus is', '1,200 buses are')
    """
    return f"{count:,} {one if count == 1 else many}"


def duration(seconds: float) -> str:
    """A span of time, in the largest unit of which it has two.

    >>> duration(100), duration(30 * 86_400)
    ('100 seconds', '30 days')
    """
    units = (("days", 86_400), ("hours", 3600), ("minutes", 60))
    name, size = next(((name, size) for name, size in units if seconds >= 2 * size), ("seconds", 1))
    return f"{seconds / size:,.0f} {name}"


def line_name(one: str, other: str) -> str:
    """A line by its ends, kept apart where they have hyphens themselves.

    >>> line_name("6", "7"), line_name("junction-1", "7")
    ('6-7', 'junction-1 – 7')
    """
    return f"{one} – {other}" if "-" in one + other else f"{one}-{other}"


def unused(name: str, taken: Container[str]) -> str:
    """A made-up name that no user's name can be mistaken for."""
    while name in taken:
        name += "'"
    return name
