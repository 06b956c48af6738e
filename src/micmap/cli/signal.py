"""`micmap signal`."""

from pathlib import Path

import click

from micmap.cli import options
from micmap.cli.options import option


@click.command()
@options.output("WAV", "The file: .wav, .flac, .mp3 or .m4a.")
@option("--seconds", "N", "How long it lasts, from 10 to 600.", float, default=90)
def signal(output: Path, seconds: float) -> None:
    """Write the sound to play on a phone that is carried around."""
    from micmap.audio.moving.signal import FILE_RATE, walk_signal
    from micmap.formats.audio import write_sound

    write_sound(output, walk_signal(seconds), FILE_RATE)
    print(
        f"Saved {seconds:g} s in {output}\n\n"
        "1. Put the recorders at different heights, and start them.\n"
        "2. Play this file loudly on another phone, through its own loudspeaker.\n"
        "3. Walk among the recorders until the chime. Hold the phone at arm's length,\n"
        "   and slowly raise and lower it between knee and overhead.\n"
        "4. Put the recordings in one folder, without this file, and run\n"
        "   micmap calibrate FOLDER -o out"
    )
