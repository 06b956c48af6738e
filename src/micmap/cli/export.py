"""`micmap export`."""

from pathlib import Path

import click

from micmap.cli import options
from micmap.cli.options import option
from micmap.cli.terminal import warn

NEXT_STEPS = {
    "odas": (
        "Its first lines give the frameSize and the channels to configure.\n"
        "For the audio, run micmap sync with -o audio.raw\n"
    ),
    "hark": "For the audio, run micmap sync with --bits 16 or --bits 24\n",
}


@click.command()
@options.result
@option("--format", "acoular|odas|hark", "The program to write for.", required=True)
@options.output("FILE", "The file to write.")
def export(result: Path, format: str, output: Path) -> None:
    """Write the microphones' positions for acoular, ODAS or HARK.

    DIR is the folder that calibrate wrote.
    """
    from micmap.pipeline import exporting

    warn(exporting.export(result, format, output))
    print(f"Saved in {output}")
    print(NEXT_STEPS.get(format, ""), end="")
