"""What makes a grid's options valid: on the command line, in the configuration and in Python alike."""

from collections.abc import Mapping
from typing import Annotated, Any, get_type_hints

from msgspec import Meta

from monitor.core.options import KnownLine, MeterRecord, Method, Options, Tuning
from monitor.ingest.fields import MAX_VOLTS
from monitor.ingest.validation import Checker, Key

MONTH_S = 31 * 86_400.0

# The bounds lie well past any device's, and keep out zero, infinity and NaN.
OPTION_KEYS = {
    "root": str,
    "method": Method,
    "phases": get_type_hints(Options)["phases"],
    "nominal_v": Annotated[float, Meta(ge=0.001, le=MAX_VOLTS)],
    "false_alerts_per_year": Annotated[float, Meta(ge=1e-6, le=1000.0)],
    "capacitors": list,
    "regulators": list,
    "tune": dict,
}
"""All but `known` and `meters`, which are paths in one place and the rows themselves in another."""
ALIGNMENT_KEYS = {
    "period_s": Annotated[float, Meta(ge=0.0001, le=MONTH_S)],
    "lateness_s": Annotated[float, Meta(ge=0.0, le=MONTH_S)],
}
TUNING_KEYS = get_type_hints(Tuning) | {
    "rank": Annotated[int, Meta(ge=1)],
    "noise": Annotated[float, Meta(ge=0.0, lt=1.0)],
}
TUNED_BY: dict[Method, tuple[str, ...]] = {
    "wiener": ("filter", "rank"),
    "least-squares": ("shunts", "non_negative"),
    "row-wise": ("solver", "sign_constraint", "noise"),
    "iterative": ("solver", "sign_constraint", "noise"),
    "grouping": ("moments",),
}


def checked_options(
    checker: Checker,
    key: Key,
    given: Mapping[str, Any],
    known: tuple[KnownLine, ...] = (),
    meters: tuple[MeterRecord, ...] = (),
) -> Options:
    """The options that are sound among those given, where None is not given. The others are the checker's problems."""
    settings = checker.table(key, {name: value for name, value in given.items() if value is not None}, OPTION_KEYS)
    if "root" in settings:
        checker.name((*key, "root"), settings["root"])
    for name in ("capacitors", "regulators"):
        settings[name] = checker.names((*key, name), settings.get(name, ()))
    if any(record.phase for record in meters):
        settings["phases"] = 3
    key = (*key, "tune")
    tune = checker.table(key, settings.pop("tune", {}), TUNING_KEYS)
    options = Options(**settings, known=known, meters=meters, tuning=Tuning(**tune))
    # A misspelt method is one problem, not one more for each of its keys.
    if "method" in settings or given.get("method") is None:
        for name in tune:
            if name not in TUNED_BY.get(options.method, ()):
                users = " and ".join(method for method, names in TUNED_BY.items() if name in names)
                checker.complain((*key, name), f"is for {users}, and the method is {options.method}")
    if options.tuning.filter == "plain" and options.tuning.rank:
        checker.complain((*key, "rank"), "is for the well-conditioned filter, and the filter is plain")
    return options
