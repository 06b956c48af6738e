"""`micmap batch`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from micmap.cli import options
from micmap.cli.terminal import NO_GEOMETRY, complain, number, print_table, progress_bar


def batch(
    runs: Annotated[Path, Argument(metavar="RUNS.toml", help="The defaults and the runs.")],
    output: options.OutputFolder,
    workers: Annotated[
        int | None, Option(metavar="N", help="Local processes; one a core by default.")
    ] = None,
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Use the Dask cluster at this address, as tcp://host:8786."),
    ] = None,
) -> None:
    """Do many calibrations, and summarise them in DIR/summary.csv."""
    from micmap import batches
    from micmap.batches.runs import SUMMARY_FILE

    with progress_bar() as progress:
        rows = batches.batch(runs, output, workers=workers, scheduler=scheduler, progress=progress)
    print_table(
        ["run", "verdict", "± mm", "error mm"],
        ([row.name, row.verdict, _mm(row.mean_std), _mm(row.mean_error)] for row in rows),
    )
    unsolved = [row for row in rows if row.verdict in ("failed", "error")]
    for row in unsolved:
        complain(f"{row.name}: {row.message}")
    reused = sum(row.reused for row in rows)
    print(
        f"\nRuns: {len(rows)}; finished earlier: {reused}; without a geometry: {len(unsolved)}. "
        f"The summary is {output / SUMMARY_FILE}"
    )
    if unsolved:
        raise typer.Exit(NO_GEOMETRY)


def _mm(metres: float | None) -> str:
    return "-" if metres is None else number(1e3 * metres, 1)
