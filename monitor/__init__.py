"""Learn a grid's topology and impedances from its readings, and name each change.

The names in `__all__` are the public API. Everything else in the package is private, and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Assignment",
    "Bus",
    "Event",
    "InputError",
    "KnownLine",
    "Line",
    "MeterRecord",
    "Model",
    "Tracker",
    "identify",
    "identify_arrays",
    "to_json",
]

if TYPE_CHECKING:
    from monitor.api import Tracker, identify, identify_arrays, to_json
    from monitor.core.errors import InputError
    from monitor.core.event import Event
    from monitor.core.model import Assignment, Bus, Line, Model
    from monitor.core.options import KnownLine, MeterRecord
else:
    _HOMES = {
        "Assignment": "core.model",
        "Bus": "core.model",
        "Event": "core.event",
        "InputError": "core.errors",
        "KnownLine": "core.options",
        "Line": "core.model",
        "MeterRecord": "core.options",
        "Model": "core.model",
    }

    def __getattr__(name: str) -> object:
        """Imports on first use, so that `gridmon --help` does not wait for numpy."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)

    def __dir__() -> list[str]:
        return __all__
