"""`micmap track`."""

from pathlib import Path
from typing import Any

import click

from micmap.cli import options
from micmap.cli.options import flag, option
from micmap.cli.terminal import number, print_table, progress_bar, warn

SHOWN_SAMPLES = 10


@click.command()
@options.path_argument("table", "[TABLE]", required=False)
@options.output_folder
@option("--links", "CSV", "first,second: receivers that can talk; else all can.", Path)
@flag("--compass", "Bearings run clockwise from y, not anticlockwise from x.")
@flag("--asynchronous", "Wake one pair of neighbours at a time, not all.")
@option("--iterations", "N", "For each sample.", int, default=50)
@flag("--no-cone", "Let a receiver's range differ from the target's distance.")
@option(
    "--coupling",
    "NAME",
    "consensus, laplacian or total-variation: how nodes agree.",
    default="consensus",
)
@option("--strength", "X", "Of a laplacian or total-variation coupling.", float)
@option("--step", "X", "The paper's γ; else it follows the ranges.", float)
@option(
    "--bearing-weight", "M", "Best at twice the range noise over the bearing noise (rad).", float
)
@options.seed
@options.no_report
def track(table: Path | None, output: Path, no_cone: bool, no_report: bool, **chosen: Any) -> None:
    """Track a sonar target with a network of receivers.

    TABLE has a row an echo: time, receiver, receiver_x, receiver_y, transmitter_x, transmitter_y,
    range, bearing. Without it, the paper's spiral is simulated.
    """
    import numpy as np

    from micmap.pipeline import tracking
    from micmap.tracking.spiral import SETTLING_SAMPLES

    tracking.check_track_output(output, filter(None, [table, chosen["links"]]))
    with progress_bar() as progress:
        found = tracking.track(table, cone=not no_cone, progress=progress, **chosen)
    found.save(output, report=not no_report)
    warn(found.warnings)
    count = len(found.times)
    rows = np.column_stack([found.times, found.positions, found.disagreement])
    shown = rows[np.unique(np.linspace(0, count - 1, SHOWN_SAMPLES).round().astype(int))]
    print_table(
        ["time s", "x m", "y m", "disagreement m"],
        ([number(value, 2) for value in row] for row in shown),
    )
    print(f"\n{len(shown)} of {count} samples shown; all are in {output / 'track.csv'}.")
    if table is None:
        error = np.sqrt(np.mean(found.errors[SETTLING_SAMPLES:] ** 2))
        print(f"Simulated spiral: {error:.1f} m RMS after the first {SETTLING_SAMPLES} samples.")
