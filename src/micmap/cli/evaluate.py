"""`micmap evaluate`."""

from pathlib import Path

import click

from micmap.cli import options
from micmap.cli.options import option
from micmap.cli.terminal import number, print_table, warn


@click.command()
@options.result
@option(
    "--truth",
    "FILE",
    "A table name,x,y,z, or the truth folder of a simulation.",
    Path,
    required=True,
)
def evaluate(result: Path, truth: Path) -> None:
    """Compare a calibration with known positions.

    DIR is the folder that calibrate wrote. Its layout is first turned, mirrored and shifted onto
    them, but never scaled.
    """
    import numpy as np

    from micmap.pipeline import evaluating

    found = evaluating.evaluate(result, truth)
    warn(found.warnings)
    columns = {"error mm": 1e3 * found.mic_errors, "stated ± mm": 1e3 * found.mic_std}
    if np.isfinite(found.clock_errors).any():
        columns["clock error µs"] = 1e6 * found.clock_errors
        columns["drift error ppm"] = found.drift_errors_ppm
    rows = zip(found.mic_names, *columns.values(), strict=True)
    print_table(
        ["microphone", *columns],
        ([name, *(number(value, 1) for value in values)] for name, *values in rows),
    )
    print(
        f"\nMicrophones: mean error {1e3 * found.mean_error:.1f} mm, "
        f"largest {1e3 * found.max_error:.1f} mm ({len(found.mic_names)} compared)"
    )
    for title, what, rows_of_kind in (
        ("Sources", "events", ~found.on_path),
        ("Path", "points", found.on_path),
    ):
        errors = 1e3 * found.source_errors[rows_of_kind & np.isfinite(found.source_errors)]
        if len(errors):
            print(
                f"{title}: mean error {errors.mean():.1f} mm, median {np.median(errors):.1f} mm "
                f"({len(errors)} of {rows_of_kind.sum()} {what} compared)"
            )
    print(f"Size: {100 * (found.scale - 1):+z.2f}% from the truth's (scale is never fitted)")
