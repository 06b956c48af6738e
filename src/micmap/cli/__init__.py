"""The command line: arguments, progress and messages around the public functions."""

import atexit
import gc
import io
import os
import sys
from importlib import import_module

import click

from micmap import InputError, __version__

COMMANDS = (
    "calibrate",
    "signal",
    "arrivals",
    "locate",
    "evaluate",
    "sync",
    "export",
    "simulate",
    "plan",
    "batch",
    "track",
)
BAD_INPUT, INTERRUPTED = 2, 130
HELP = {"help_option_names": ["-h", "--help"], "max_content_width": 100, "show_default": True}


class Commands(click.Group):
    """Loads only the command that is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        known = cmd_name in COMMANDS
        return getattr(import_module(f"micmap.cli.{cmd_name}"), cmd_name) if known else None


@click.group(cls=Commands, context_settings=HELP)
@click.version_option(__version__, message="micmap %(version)s", help="Show the version.")
def micmap() -> None:
    """Find microphone positions and clocks from recordings alone."""


def main(arguments: list[str] | None = None) -> None:
    # Our matrices are small and our own threads fill the cores, so BLAS threads only compete.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Not every terminal can show every name.
    if arguments is None:
        arguments = sys.argv[1:]
        # Searching the imported modules for garbage, now and at exit, takes a tenth of a short run.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    from micmap.cli.terminal import complain

    try:
        sys.exit(micmap(arguments or ["--help"], prog_name="micmap", standalone_mode=False))
    except click.Abort:
        sys.exit(INTERRUPTED)
    except InputError as error:
        complain(f"error: {error}")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        complain(f"error: {place}{error.strerror or error}")
    except click.ClickException as error:
        command = " ".join(["micmap", *(name for name in arguments[:1] if name in COMMANDS)])
        complain(f"error: {error.format_message().rstrip('.')}; see {command} --help")
    sys.exit(BAD_INPUT)
