"""`micmap track`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from micmap.cli import options
from micmap.cli.terminal import number, print_table, progress_bar, warn

SHOWN_SAMPLES = 10


def track(
    output: options.OutputFolder,
    table: Annotated[
        Path | None,
        Argument(
            metavar="[TABLE]",
            help="A row an echo: time, receiver, receiver_x, receiver_y, transmitter_x, "
            "transmitter_y, range, bearing. Without it, the paper's spiral is simulated.",
        ),
    ] = None,
    links: Annotated[
        Path | None,
        Option(metavar="CSV", help="first,second: receivers that can talk; else all can."),
    ] = None,
    compass: Annotated[
        bool, Option("--compass", help="Bearings run clockwise from y, not anticlockwise from x.")
    ] = False,
    asynchronous: Annotated[
        bool, Option("--asynchronous", help="Wake one pair of neighbours at a time, not all.")
    ] = False,
    iterations: Annotated[int, Option(metavar="N", help="For each sample.")] = 50,
    no_cone: Annotated[
        bool, Option("--no-cone", help="Let a receiver's range differ from the target's distance.")
    ] = False,
    coupling: Annotated[
        str,
        Option(metavar="NAME", help="consensus, laplacian or total-variation: how nodes agree."),
    ] = "consensus",
    strength: Annotated[
        float | None, Option(metavar="X", help="Of a laplacian or total-variation coupling.")
    ] = None,
    step: Annotated[
        float | None, Option(metavar="X", help="The paper's γ; else it follows the ranges.")
    ] = None,
    bearing_weight: Annotated[
        float | None,
        Option(metavar="M", help="Best at twice the range noise over the bearing noise (rad)."),
    ] = None,
    seed: options.Seed = 0,
    no_report: options.NoReport = False,
) -> None:
    """Track a sonar target with a network of receivers."""
    import numpy as np

    from micmap.pipeline import tracking
    from micmap.tracking.spiral import SETTLING_SAMPLES

    tracking.check_track_output(output, filter(None, [table, links]))
    with progress_bar() as progress:
        found = tracking.track(
            table,
            links=links,
            compass=compass,
            asynchronous=asynchronous,
            iterations=iterations,
            cone=not no_cone,
            coupling=coupling,
            strength=strength,
            step=step,
            bearing_weight=bearing_weight,
            seed=seed,
            progress=progress,
        )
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
