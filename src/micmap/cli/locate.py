"""`micmap locate`."""

import math
import sys
from pathlib import Path
from typing import Any

import click
import numpy as np

from micmap.cli import options
from micmap.cli.options import option
from micmap.cli.terminal import NO_GEOMETRY, number, print_table, progress_bar, warn
from micmap.errors import InputError
from micmap.geometry import length_text
from micmap.records import Array, Locations

SHOWN_EVENTS = 30


@click.command()
@options.inputs
@option("--mics", "FILE", "A position table or a calibration.json.", Path, required=True)
@options.output_folder
@option(
    "--method",
    "NAME",
    "toa, tdoa-weighted, tdoa-unweighted, closed-form, fdls, t-nam or fixed-point.",
    default="toa",
)
@options.speed_of_sound
@options.temperature
@click.option(
    "--robust/--no-robust",
    default=None,
    help="Reject outliers; on for audio and off for a table unless given.",
)
@option("--noise", "SECONDS", "An arrival's error; from the residuals unless given.", float)
@option("--side", "above|below|X,Y,Z", "The side of a flat array that the sounds are on.")
@option("--pairs", "star|consecutive", "The differences of the two tdoa methods.", default="star")
@option("--iterations", "N", "The most iterations; the method's own unless given.", int)
@options.drift
@options.listening
@options.seed
@options.no_report
def locate(
    inputs: tuple[Path, ...],
    mics: Path,
    output: Path,
    side: str | None,
    no_report: bool,
    **chosen: Any,
) -> None:
    """Locate sounds, given the microphones' positions.

    INPUT is audio files, a folder of them, or one arrival table.
    """
    from micmap.pipeline import locating
    from micmap.pipeline.saving import check_output

    check_output(output, [*inputs, mics, *options.files_among(chosen)], locations=True)
    with progress_bar() as progress:
        found = locating.locate(list(inputs), mics, side=_side(side), progress=progress, **chosen)
        found.save(output, report=not no_report)
    warn(found.warnings)
    placed = [k for k, point in enumerate(found.positions) if not math.isnan(point[0])]
    if found.walks is None:
        _summarise(found)
        doubtful = sum(bool(found.reasons[k]) for k in placed)
        doubts = f", {doubtful} with doubts" if doubtful else ""
        print(
            f"\nLocated {len(placed)} of {len(found.positions)} events{doubts}; saved in {output}"
        )
    else:
        _summarise_walks(found, found.walks)
        print(f"Saved in {output}")
    if not placed:
        sys.exit(NO_GEOMETRY)


def _side(text: str | None) -> str | list[float] | None:
    if text is None or "," not in text:
        return text
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"side must be above, below or a point X,Y,Z, not {text!r}") from None


def _summarise_walks(found: Locations, walks: Array) -> None:
    followed = np.isfinite(found.positions[:, 0])
    for walk in np.unique(walks):
        rows = walks == walk
        known = rows & followed
        within = (
            f", to about {length_text(np.median(found.position_std[known]))}" if known.any() else ""
        )
        if walk < 0:
            print(f"Located {known.sum()} of {rows.sum()} still sounds{within}")
            continue
        start, end = np.nanmin(found.emission_times[rows]), np.nanmax(found.emission_times[rows])
        period, share = f"{start:.0f} s to {end:.0f} s", followed[rows].mean()
        print(f"Walk {walk + 1}, from {period}: followed {share:.0%} of the time{within}")


def _summarise(found: Locations) -> None:
    reasons = list(dict.fromkeys(filter(None, found.reasons[:SHOWN_EVENTS])))
    axes = [f"{axis} m" for axis in "xyz"[: found.positions.shape[1]]]
    columns = [[number(value, 3) for value in point] for point in found.positions[:SHOWN_EVENTS]]
    if found.origin is not None:
        from micmap.formats.geodesy import to_geographic

        axes += ["latitude", "longitude"]
        places = to_geographic(found.positions[:SHOWN_EVENTS], found.origin)
        for row, place in zip(columns, places, strict=True):
            row += [number(degrees, 6) for degrees in place[:2]]
    print_table(
        ["event", "time s", *axes, "± m", "arrivals", "note" if reasons else ""],
        (
            [
                str(k + 1),
                number(found.emission_times[k], 3),
                *columns[k],
                number(found.position_std[k], 3),
                str(found.used[k].sum()),
                f"[{reasons.index(reason) + 1}]" if reason else "",
            ]
            for k, reason in enumerate(found.reasons[:SHOWN_EVENTS])
        ),
    )
    if len(found.reasons) > SHOWN_EVENTS:
        print(f"... and {len(found.reasons) - SHOWN_EVENTS} more")
    for k, reason in enumerate(reasons, 1):
        print(f"[{k}] {reason}")
