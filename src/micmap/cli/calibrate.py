"""`micmap calibrate`."""

import sys
from pathlib import Path
from typing import Any

import click

from micmap.cli import options
from micmap.cli.options import flag, option
from micmap.cli.terminal import NO_GEOMETRY, number, print_table, progress_bar, warn
from micmap.records import Calibration


@click.command()
@options.inputs
@options.output_folder
@options.speed_of_sound
@options.temperature
@option(
    "--method",
    "auto|low-rank|direct|ono",
    "How to search; auto tries low-rank and direct starts and keeps the best.",
    default="auto",
)
@options.drift
@flag("--planar", "The microphones lie in one plane; the sounds need not.")
@option("--anchors", "CSV", "Known positions of some microphones.", Path)
@option("--distances", "CSV", "Known distances between microphones.", Path)
@flag("--fit-speed-of-sound", "Take the scale from the anchors or distances.")
@options.listening
@options.seed
@options.no_report
def calibrate(inputs: tuple[Path, ...], output: Path, no_report: bool, **chosen: Any) -> None:
    """Find the microphones' positions and clocks.

    INPUT is audio files, a folder of them, or one arrival table.
    """
    from micmap.pipeline import calibrating
    from micmap.pipeline.saving import check_output

    check_output(output, [*inputs, *options.files_among(chosen)])
    with progress_bar() as progress:
        result = calibrating.calibrate(list(inputs), progress=progress, **chosen)
        progress("Writing the result", 0, 1)
        result.save(output, report=not no_report)
    warn(result.warnings)
    _summarise(result)
    print(f"\nSaved in {output}" + ("" if no_report else f"; open {output / 'report.html'}"))
    if result.verdict == "failed":
        sys.exit(NO_GEOMETRY)


def _summarise(result: Calibration) -> None:
    if result.verdict != "failed":
        print_table(
            ["microphone", "x m", "y m", "z m", "± mm", "offset s", "drift ppm"],
            (
                [
                    name,
                    *(number(value, 3) for value in result.mic_positions[k]),
                    number(1e3 * result.mic_std[k], 1),
                    number(result.clock_offsets[k], 6),
                    number(result.clock_drifts_ppm[k], 1),
                ]
                for k, name in enumerate(result.mic_names)
            ),
        )
        print()
    events = int(result.used.any(axis=1).sum())
    kind = (
        "points of the path" if result.walks is not None and result.walks.min() >= 0 else "events"
    )
    print(f"Verdict: {result.verdict} ({events} of {len(result.used)} {kind} used)")
    for reason in result.reasons:
        print(f"  - {reason}")
    for note in result.notes:
        print(f"Note: {note}")
