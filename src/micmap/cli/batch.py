"""`micmap batch`."""

import sys
from pathlib import Path

import click

from micmap.cli import options
from micmap.cli.options import option
from micmap.cli.terminal import NO_GEOMETRY, complain, number, print_table, progress_bar


@click.command()
@options.path_argument("runs", "RUNS.toml")
@options.output_folder
@option("--workers", "N", "Local processes; one a core by default.", int)
@option("--scheduler", "ADDRESS", "Use the Dask cluster at this address, as tcp://host:8786.")
def batch(runs: Path, output: Path, workers: int | None, scheduler: str | None) -> None:
    """Do many calibrations, and summarise them in DIR/summary.csv.

    RUNS.toml holds the defaults and the runs.
    """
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
        sys.exit(NO_GEOMETRY)


def _mm(metres: float | None) -> str:
    return "-" if metres is None else number(1e3 * metres, 1)
