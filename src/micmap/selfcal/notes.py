"""What a result says beside its verdict: warnings about the input, and standing caveats."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from micmap.errors import listing
from micmap.findings import Finding
from micmap.geometry import length_text
from micmap.records import Array, Calibration
from micmap.selfcal.constraints import Constraints, span
from micmap.selfcal.covariance import Linearised
from micmap.selfcal.model import Problem
from micmap.selfcal.outliers import Fit


def left_out(problem: Problem, fit: Fit | None) -> Iterator[Finding]:
    """Name the microphones and events (counted from 1) that have no position."""
    names = problem.mic_names
    for mic in np.flatnonzero(~problem.live_mics):
        text = f"{names[mic]}: too few arrivals, so it has no position."
        yield Finding("mic-few-arrivals", "warning", names[mic], text)
    if len(sparse := np.flatnonzero(~problem.live_events)):
        text = f"Events with under five arrivals have no position: {listing(list(sparse + 1))}."
        yield Finding("events-few-arrivals", "warning", "", text)
    if fit is None:
        return
    for mic in np.flatnonzero(problem.live_mics & ~fit.kept.live_mics):
        text = (
            f"{names[mic]}: its arrivals do not fit the others', so it has no position. "
            "It may have moved, been covered, or heard other sounds."
        )
        yield Finding("mic-does-not-fit", "warning", names[mic], text)
    if len(junk := np.flatnonzero(problem.live_events & ~fit.kept.live_events)):
        text = (
            f"Events whose arrivals fit no one place have no position: {listing(list(junk + 1))}."
        )
        yield Finding("events-do-not-fit", "warning", "", text)


def clocks(result: Calibration) -> Iterator[Finding]:
    for device, time, size in result.clock_jumps:
        text = (
            f"{device}: {'dropped' if size < 0 else 'gained'} {abs(1e3 * size):.1f} ms of samples "
            f"near {time:.1f} s; the jump in its clock is fitted."
        )
        yield Finding("clock-jump", "warning", device, text)
    if result.clock_wander:
        worst = max(result.clock_wander, key=lambda curve: np.ptp(curve.seconds))
        text = (
            "The clocks did not run at steady rates, as when devices warm up, so a smooth curve is "
            f"fitted to each; that of {worst.device} spans {1e3 * np.ptp(worst.seconds):.2g} ms."
        )
        yield Finding("clock-wander", "note", "", text)


def caveats(errors: Linearised, result: Calibration) -> Iterator[Finding]:
    kept, speed = errors.problem, result.speed_of_sound
    known = kept.live_constraints
    yield scale_note(speed, speed_std(errors, speed) if known.fit_speed else None)
    yield from frame_notes(known, kept.planar)
    yield from anchor_frame_note(known, errors.mic_std(aligned=False)[kept.live_mics])


def anchor_frame_note(known: Constraints, unaligned_std: Array) -> Iterator[Finding]:
    if span(known.anchors) >= 2 and len(known.anchors) < len(unaligned_std):
        worst = length_text(unaligned_std.max())
        text = f"In the anchors' frame, not best aligned, the uncertainty is up to {worst}."
        yield Finding("anchor-frame-uncertainty", "note", "", text)


def scale_note(speed: float, fitted_std: float | None) -> Finding:
    if fitted_std is not None:
        text = f"The known lengths give a speed of sound of {speed:.1f} ± {fitted_std:.1f} m/s."
        return Finding("speed-fitted", "note", "", text)
    text = (
        f"Scale is tied to the speed of sound, taken as {speed:.1f} m/s: recordings cannot "
        "tell them apart. In air, an error of 6 °C changes every distance by 1%."
    )
    return Finding("speed-assumed", "note", "", text)


def frame_notes(known: Constraints, planar: bool) -> Iterator[Finding]:
    """What the anchors leave open."""
    if not len(known.anchors):
        text = "Sound fixes the geometry only up to rotation, mirror image and shift."
        yield Finding("frame-open", "note", "", text)
    elif span(known.anchors) < 2:
        text = "The anchors do not span a plane, so the rotation and the mirror image are open."
        yield Finding("rotation-open", "note", "", text)
    elif span(known.anchors) == 2 and not planar:
        text = (
            "The anchors lie in one plane, as any three do, so the mirror image is open: "
            "everything else may lie on the other side of it. Add an anchor well out of that "
            "plane."
        )
        yield Finding("mirror-open", "warning", "", text)
    if planar:
        text = "Each sound's mirror image in the plane fits equally well; all are put on one side."
        yield Finding("sources-one-side", "note", "", text)


def speed_std(errors: Linearised, speed: float) -> float:
    return speed * math.sqrt(errors.speed_scale_variance()) / float(errors.state.speed_scale)
