"""`micmap sync`."""

from pathlib import Path
from typing import Any

import click

from micmap.cli import options
from micmap.cli.options import option
from micmap.cli.terminal import print_table, progress_bar, warn


@click.command()
@options.inputs
@options.output("WAV", "The file to write; .raw has no header.")
@option(
    "--calibration",
    "FILE",
    "The calibration.json of these recordings, or its folder. Found unless given.",
    Path,
)
@option("--rate", "HZ", "The devices' highest rate unless given.", int)
@option("--bits", "16|24", "Integer samples, for ODAS and HARK, in place of floats.", int)
@options.skip
def sync(
    inputs: tuple[Path, ...],
    output: Path,
    calibration: Path | None,
    bits: int | None,
    **chosen: Any,
) -> None:
    """Write all devices as one multichannel file on one clock.

    INPUT is audio files, or a folder of them.
    """
    from micmap.formats.audio.writing import is_headerless
    from micmap.pipeline import syncing

    with progress_bar() as progress:
        done = syncing.sync(
            list(inputs), calibration, output, bits=bits, progress=progress, **chosen
        )
    warn(done.warnings)
    print_table(["microphone", "channel"], ([n, str(k)] for k, n in enumerate(done.mic_names, 1)))
    print(f"\nSaved {done.duration:.1f} s at {done.rate} Hz in {output}")
    if is_headerless(output):
        print(
            f"It has no header: {len(done.mic_names)} interleaved channels of "
            f"{bits or 16}-bit signed little-endian integers."
        )
