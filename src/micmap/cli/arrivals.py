"""`micmap arrivals`."""

from pathlib import Path
from typing import Any

import click

from micmap.cli import options
from micmap.cli.terminal import progress_bar, warn


@click.command()
@options.inputs
@options.output("CSV", "The table to write.")
@options.listening
def arrivals(inputs: tuple[Path, ...], output: Path, **chosen: Any) -> None:
    """Measure when each sound reached each microphone.

    INPUT is audio files, or a folder of them.
    """
    from micmap.formats.atomic import refuse_overwrite, require_writable
    from micmap.formats.audio import audio_files, refuse_audio_name
    from micmap.formats.tables import is_table, write_arrivals
    from micmap.pipeline.listening import find_arrivals

    require_writable(output)
    refuse_overwrite([output], [*audio_files(inputs), *options.files_among(chosen)])
    refuse_audio_name(output)
    warnings: list[str] = []
    with progress_bar() as progress:
        table = find_arrivals(list(inputs), warn=warnings.append, progress=progress, **chosen)
    write_arrivals(table, output)
    if output.is_file() and not is_table(output):
        warnings.append(f"{output}: end its name with .csv before you give it to another command")
    warn(warnings)
    count, mics = table.times.shape
    heard = (table.weights > 0).mean()
    print(f"{count} events at {mics} microphones, {heard:.0%} heard; saved in {output}")
