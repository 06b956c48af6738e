"""`micmap plan`."""

from pathlib import Path
from typing import Any

import click

from micmap.cli import options
from micmap.cli.options import flag, option
from micmap.cli.terminal import number, print_table

MEANINGLESS = 1e3  # m; the bound of what a layout leaves open is huge, and its digits are noise.


@click.command()
@options.scene
@options.scene_seed
@option("--noise", "SECONDS", "Error of an arrival time; else by the kind of sound.", float)
@options.shared_clock
@flag("--planar", "The microphones are known to lie in one plane.")
def plan(scene: Path | None, **chosen: Any) -> None:
    """Predict the accuracy of a layout (the Cramér-Rao bound).

    Without a scene, it is 24 ideal claps in an office.
    """
    import numpy as np

    from micmap import simulation

    found = simulation.plan(scene, **chosen)
    truth, bound = found.truth, found.bound
    determined = bound.mic_std < MEANINGLESS
    print_table(
        ["microphone", "x m", "y m", "z m", "± mm", "clock ± µs"],
        (
            [
                name,
                *(number(value, 2) for value in truth.mic_positions[k]),
                number(1e3 * bound.mic_std[k] if determined[k] else np.nan, 1),
                number(1e6 * bound.clock_offset_std[k] if determined[k] else np.nan, 1),
            ]
            for k, name in enumerate(truth.mic_names)
        ),
    )
    still = len(truth.events)
    counts = {"sounds": still, "points of a walk": len(truth.source_names) - still}
    sounds = " and ".join(f"{count} {what}" for what, count in counts.items() if count)
    print(
        f"\n{sounds}, a redundancy of {bound.spare_equations}, arrivals "
        f"good to {1e6 * found.noise:g} µs ({1e3 * found.noise * truth.speed_of_sound:.2g} mm)."
    )
    if not found.problems:
        mics, sources = 1e3 * bound.mic_std.mean(), 1e3 * np.nanmedian(bound.source_std)
        print(
            f"With such arrivals, microphones come out within {mics:.1f} mm on average "
            f"and a typical sound within {sources:.1f} mm."
        )
        print("That is the best case: echoes, drift and a wrong speed of sound add to it.")
    for finding in found.findings:
        print(f"  - {finding.text}")
