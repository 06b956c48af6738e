"""`micmap arrivals`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from micmap.cli import options
from micmap.cli.terminal import progress_bar, warn


def arrivals(
    inputs: options.AudioInputs,
    output: Annotated[Path, Option("--output", "-o", metavar="CSV", help="The table to write.")],
    events: options.Events = None,
    picker: options.Picker = "direct-path",
    shared_clock: options.SharedClock = False,
) -> None:
    """Measure when each sound reached each microphone, and stop there."""
    from micmap.formats.atomic import refuse_overwrite, require_writable
    from micmap.formats.audio import audio_files
    from micmap.formats.tables import write_arrivals
    from micmap.pipeline.listening import find_arrivals

    require_writable(output)
    refuse_overwrite([output], [*audio_files(inputs), *filter(None, [events])])
    warnings: list[str] = []
    with progress_bar() as progress:
        table = find_arrivals(
            inputs,
            events=events,
            picker=picker,
            shared_clock=shared_clock,
            warn=warnings.append,
            progress=progress,
        )
    write_arrivals(table, output)
    warn(warnings)
    count, mics = table.times.shape
    heard = (table.weights > 0).mean()
    print(f"{count} events at {mics} microphones, {heard:.0%} heard; saved in {output}")
