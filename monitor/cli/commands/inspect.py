"""`gridmon inspect`: what was understood of a recording or a live stream, before anyone waits for a model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import msgspec
from click.core import ParameterSource

from monitor.cli.inspection import Device, Inspection, inspect
from monitor.cli.parameters import checked_flags, recording_parameters
from monitor.cli.recording import opened, print_notes
from monitor.core.errors import InputError
from monitor.core.options import Options
from monitor.core.wording import counted, duration, listed
from monitor.formats.text import aligned, printable

MAX_LISTEN_S = 86_400


@click.command("inspect")
@recording_parameters
@click.option("--seconds", type=click.IntRange(1, MAX_LISTEN_S), default=30, help="How long to listen, for a CONFIG.")
def command(file: str, output_format: str, devices: bool, seconds: int, **flags: Any) -> None:
    """Say what the recording FILE holds, what looks wrong in it, and what can be learned from it.

    If FILE ends in .toml it is a configuration: listen to its broker, and say the same of each grid.
    """
    if file.lower().endswith(".toml"):
        _refuse_given({"devices", *flags}, "is for a recording; set it in the configuration")
        inspections = list(_heard(Path(file), seconds))
    else:
        _refuse_given({"seconds"}, "is for a configuration, whose name ends in .toml")
        options, dialect = checked_flags(**flags)
        with opened(file, dialect, devices=devices) as recording:
            inspections = [inspect(recording.grid, recording.snapshots, options, recording.rejections.counts)]
    for found in inspections:
        click.echo(msgspec.json.encode(found) if output_format == "json" else "\n".join(map(printable, _text(found))))


def _refuse_given(names: set[str], cause: str) -> None:
    context = click.get_current_context()
    given = [name for name in names if context.get_parameter_source(name) is ParameterSource.COMMANDLINE]
    if given:
        raise InputError(*(f"{each.opts[0]}: {cause}" for each in context.command.params if each.name in given))


def _heard(path: Path, seconds: int) -> Iterator[Inspection]:
    # The daemon's parts take a while to import, and a recording needs none of them.
    from monitor.service.config.settings import load_config
    from monitor.service.pipeline.listening import listen

    config = load_config(path)
    notice = f"Listening to {config.broker} for {seconds} s; Ctrl-C ends it."
    grids = listen(config, seconds, lambda: print_notes([notice]))
    if not grids:
        print_notes(["No grid was heard."])
    for grid, heard in grids.items():
        settings = config.settings_of(grid)
        found = inspect(grid, heard.snapshots, settings.options if settings else Options(), heard.rejected)
        found.warnings += [f"The first rejected as {reason}: {detail}" for reason, detail in heard.examples.items()]
        if not heard.messages:
            found.warnings = [f"No message came in {seconds} s. Check the topics, or listen longer with --seconds."]
        yield found


def _text(found: Inspection) -> Iterator[str]:
    buses = counted(len({device.bus for device in found.devices}), "bus", "buses")
    yield f"{found.grid}: {buses}, {counted(found.snapshots, 'snapshot', 'snapshots')}"
    yield from aligned([(name, fact) for name, fact in _facts(found).items() if fact])
    if found.devices:
        yield ""
        heading = ("Bus", "Phase", "To", "Readings", "Longest silence", "Median V", "Mean W", "Fields")
        columns = zip(heading, *map(_row, found.devices), strict=True)
        yield from aligned(list(zip(*(column for column in columns if any(column[1:])), strict=True)))
    yield from (f"Time base: {note}" for note in found.time_base or ())
    yield from (f"Warning: {warning}" for warning in found.warnings)


def _facts(found: Inspection) -> dict[str, str]:
    outlook, share = found.outlook, found.metered_share
    gaps = "; ".join(f"{_span(gap.missing_s)} after {gap.after}" for gap in found.longest_gaps)
    facts = {
        "Time": f"{found.start} to {found.end}" if found.start else "",
        "Period": _span(found.period_s) if found.period_s else "unknown: no device has reported twice",
        "Gaps": f"{found.gaps:,}; the longest: {gaps}" if gaps else "none" * bool(found.period_s),
        "Rejected": ", ".join(f"{count:,} as {reason}" for reason, count in found.rejected.items()) or "none",
        "Time base": "all readings are of the same instants or intervals" * (found.time_base == []),
        "Resolution": f"{found.voltage_step_v:g} V" if found.voltage_step_v else "",
    }
    if outlook is None:
        return facts | {"Gives": "nothing"}
    wait = f", or {_span(outlook.time_needed_s)}" if outlook.time_needed_s else ""
    lacking = outlook.snapshots_needed - found.snapshots
    enough = f"{lacking:,} more are needed" if lacking > 0 else "there are enough"
    return facts | {
        "Root": outlook.root or "unmetered",
        "Balance": "cannot be checked" if share is None else f"the other buses draw {share:.1%} of the root's power",
        "Gives": listed(outlook.gives),
        "First model": f"after {outlook.snapshots_needed:,} snapshots{wait}; {enough}",
    }


def _row(device: Device) -> tuple[str, ...]:
    names = (printable(name or "") for name in (device.bus, device.phase, device.to))
    levels = ("" if value is None else f"{value:,.1f}" for value in (device.median_vm_v, device.mean_p_w))
    return (*names, f"{device.readings:,}", _span(device.longest_silence_s), *levels, " ".join(device.fields))


def _span(seconds: float) -> str:
    """A duration, which may be that of a frame.

    >>> _span(0.02), _span(900)
    ('0.02 seconds', '15 minutes')
    """
    return f"{seconds:.3g} seconds" if seconds < 10 else duration(seconds)
