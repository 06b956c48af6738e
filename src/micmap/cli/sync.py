"""`micmap sync`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from micmap.cli import options
from micmap.cli.terminal import print_table, progress_bar, warn


def sync(
    inputs: options.AudioInputs,
    calibration: Annotated[
        Path,
        Option(metavar="FILE", help="The calibration.json of these recordings, or its folder."),
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="WAV", help="The file to write.")],
    rate: Annotated[
        int | None, Option(metavar="HZ", help="The devices' highest rate unless given.")
    ] = None,
) -> None:
    """Write all devices as one multichannel file on one clock."""
    from micmap.pipeline import syncing

    with progress_bar() as progress:
        done = syncing.sync(inputs, calibration, output, rate=rate, progress=progress)
    warn(done.warnings)
    print_table(["microphone", "channel"], ([n, str(k)] for k, n in enumerate(done.mic_names, 1)))
    print(f"\nSaved {done.duration:.1f} s at {done.rate} Hz in {output}")
