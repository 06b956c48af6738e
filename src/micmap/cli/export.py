"""`micmap export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from micmap.cli.terminal import warn


def export(
    result: Annotated[Path, Argument(metavar="DIR", help="The folder that calibrate wrote.")],
    format: Annotated[str, Option(metavar="acoular|odas|hark", help="The program to write for.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The file to write.")],
) -> None:
    """Write the microphones' positions for acoular, ODAS or HARK."""
    from micmap.pipeline import exporting

    warn(exporting.export(result, format, output))
    print(f"Saved in {output}")
