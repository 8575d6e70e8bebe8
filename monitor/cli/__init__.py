"""The `gridmon` command, and what its subcommands share. Each is a file in `commands`."""

import io
import os
import sys
from importlib import import_module
from typing import Any

import click

from monitor.core.errors import InputError

COMMANDS = {
    "demo": "Watch a simulated feeder being learned and switched.",
    "run": "Monitor grids over MQTT.",
    "check": "List every problem of a configuration.",
    "events": "Print the events that a daemon has stored.",
    "model": "Print a stored model: the newest, or that of an earlier time.",
    "import": "Add a recording to the readings that a daemon has stored.",
    "relearn": "Learn a grid again from its stored readings.",
    "replace": "Carry a meter's past over to its replacement.",
    "forget": "Delete what is stored of a meter or a grid.",
    "backup": "Copy a daemon's state, also while it runs.",
    "inspect": "Say what a recording or a live stream holds, and what can be learned.",
    "identify": "Learn one model from a recording.",
    "replay": "Print the events that a recording gives.",
    "export": "Print a model for pandapower, OpenDSS or MATPOWER, or as a table or diagram.",
    "diff": "List where records of a grid disagree with a model.",
    "bridge": "Publish the IEEE C37.118.2 frames of a PMU as readings.",
    "simulate": "Write a simulated recording, or publish one to a broker.",
}
"""The summaries stand here so that `--help` imports no command, and so no numpy."""

BLAS_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
WRONG_INPUT_STATUS = 2
INTERRUPTED_STATUS = 130
"""What a shell reports of a program that Ctrl-C ended."""
FORMAT = click.option(
    "--format", "output_format", type=click.Choice(["text", "json"]), default="text", help="Of results."
)


class Commands(click.Group):
    """Imports a command when it is called, and ends it without a traceback where the user is the cause."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"{__name__}.commands.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        # A grid's matrices are too small to gain from threads. BLAS reads these when the command imports numpy.
        os.environ.update(dict.fromkeys(BLAS_THREAD_VARIABLES, "1"))
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A name that the terminal's encoding lacks must not end the program.
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            result = super().invoke(ctx)
            # Click silences a broken pipe, but only one that shows before it returns.
            sys.stdout.flush()
        except InputError as error:
            from monitor.formats.text import printable

            for problem in error.problems:
                click.echo(printable(problem), err=True)
            ctx.exit(WRONG_INPUT_STATUS)
        except BrokenPipeError:
            raise
        except OSError as error:
            # Most often a full disk. Python would try to write the buffered results again as it exits.
            sys.stdout = io.StringIO()
            raise click.ClickException(str(error)) from error
        except KeyboardInterrupt:
            ctx.exit(INTERRUPTED_STATUS)
        return result


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="gridmon", prog_name="gridmon")
def main() -> None:
    """Learn a distribution grid's lines and impedances from its readings, and name each switching."""
