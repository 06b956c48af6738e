"""What a result says beside its verdict: warnings about the input, and standing caveats."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from micmap.errors import listing
from micmap.records import Calibration
from micmap.selfcal.finishing import Disagreement
from micmap.selfcal.fitting import Fit
from micmap.selfcal.knowledge import span
from micmap.selfcal.model import Problem
from micmap.selfcal.scrutiny import Support
from micmap.selfcal.verdict import length

TAPE_ERROR = 0.01  # m; ties that disagree by less are as good as a tape gets.


def left_out(problem: Problem, fit: Fit | None, mic_names: list[str]) -> Iterator[str]:
    """Name the microphones and events (counted from 1) that have no position."""
    for mic in np.flatnonzero(~problem.live_mics):
        yield f"{mic_names[mic]}: too few arrivals, so it has no position."
    if len(sparse := np.flatnonzero(~problem.live_events)):
        yield f"Events with under five arrivals have no position: {listing(list(sparse + 1))}."
    if fit is None:
        return
    for mic in np.flatnonzero(problem.live_mics & ~fit.kept.live_mics):
        yield (
            f"{mic_names[mic]}: its arrivals do not fit the others', so it has no position. "
            "It may have moved, been covered, or heard other sounds."
        )
    if len(junk := np.flatnonzero(problem.live_events & ~fit.kept.live_events)):
        yield f"Events whose arrivals fit no one place have no position: {listing(list(junk + 1))}."


def jump_warnings(result: Calibration) -> Iterator[str]:
    for device, time, size in result.clock_jumps:
        what = "dropped" if size < 0 else "gained"
        yield (
            f"{device}: {what} {abs(1e3 * size):.1f} ms of samples near {time:.1f} s; "
            "the jump in its clock is fitted."
        )


def tie_complaint(disagreement: Disagreement, mic_names: list[str]) -> str:
    worst = int(disagreement.metres.argmax())
    names = [mic_names[mic] for mic in disagreement.mics[worst]]
    what = f"anchor {names[0]}" if len(names) == 1 else f"distance from {names[0]} to {names[1]}"
    return (
        f"The sound disagrees with what was measured, most with the {what} "
        f"({length(disagreement.metres[worst])}), so the measurements were given less weight. "
        "Check them and the temperature, or fit the speed of sound."
    )


def notes(support: Support, result: Calibration) -> Iterator[str]:
    kept, anchors = support.fit.kept, support.fit.kept.live_ties.anchors
    speed = result.speed_of_sound
    if kept.ties.fit_stretch:
        std = speed_std(support, speed)
        yield f"The speed of sound was fitted to the known lengths: {speed:.1f} ± {std:.1f} m/s."
    else:
        yield (
            f"Scale is tied to the speed of sound, taken as {speed:.1f} m/s: recordings cannot "
            "tell them apart. In air, an error of 6 °C changes every distance by 1%."
        )
    yield (
        "The stated uncertainty covers random error only. Echoes that bias the delays, moving air "
        "and the size of the sources add to it."
    )
    if not len(anchors):
        yield "Sound fixes the geometry only up to rotation, mirror image and shift."
    elif span(anchors) < 2:
        yield "The anchors do not span a plane, so the rotation and the mirror image are open."
    else:
        if span(anchors) == 2 and not kept.planar:
            yield "The mirror image is open: that takes four anchors that are not in one plane."
        if len(anchors) < kept.live_mics.sum():
            worst = length(support.mic_std(aligned=False).max())
            yield f"In the anchors' frame, not best aligned, the uncertainty is up to {worst}."
    if kept.planar:
        yield "Each sound's mirror image in the plane fits equally well; all are put on one side."


def speed_std(support: Support, speed: float) -> float:
    relative = support.noise * math.sqrt(support.linearised.stretch_variance())
    return speed * relative / float(support.fit.state.stretch)
