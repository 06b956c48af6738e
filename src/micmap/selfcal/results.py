"""From a fit to a Calibration: the user's frame, seconds, and clocks against the reference."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from micmap.geometry import RigidMotion
from micmap.records import Array, Arrivals, Calibration, ClockJump, device_of
from micmap.selfcal.clocks import Timeline
from micmap.selfcal.fitting import Fit
from micmap.selfcal.model import DRIFT, FIRST_JUMP, OFFSET, principal_axes
from micmap.selfcal.scrutiny import Support

FLAT_WITHIN = 2.0  # Times the noise; anchors thinner than this do not tell a side.


def canonical_frame(mics: Array, sources: Array) -> RigidMotion:
    """The microphones' centroid and principal axes, whatever their order.

    x and y point to the longer tail of the microphones, and z to the side with the sources.
    """
    centre, _, axes = principal_axes(mics)
    lean = (((mics - centre) @ axes.T) ** 3).sum(axis=0)
    lean[2] = np.median((sources - centre) @ axes[2])
    rotation = axes.T * np.where(lean < 0, -1, 1)
    return RigidMotion(rotation, -centre @ rotation)


def _frame(fit: Fit, mics: Array, sources: Array, to_world: RigidMotion) -> RigidMotion:
    anchors = fit.kept.live_ties.anchors
    mics, sources = mics[fit.kept.live_mics], sources[fit.kept.live_events]
    if not len(anchors):
        return canonical_frame(mics, sources)
    centre, extents, axes = principal_axes(anchors)
    free = axes[extents < FLAT_WITHIN * fit.noise]
    if fit.problem.planar or not len(free):
        return to_world
    turn = _levelling(mics - centre, sources - centre, free)
    return RigidMotion(turn @ to_world.rotation, to_world.apply(centre - centre @ turn))


def _levelling(mics: Array, sources: Array, free: Array) -> Array:
    """Settle what the anchors leave open, turning only within the directions of `free`'s rows:
    the array's shortest axis as upright as it can be, and the sources on the positive side."""
    own = np.linalg.svd((mics - mics.mean(axis=0)) @ free.T, full_matrices=False)[2] @ free
    own *= np.where(np.median(sources @ own.T, axis=0) < 0, -1, 1)[:, None]
    upright_last = np.linalg.svd(free[:, 2:].T)[2][::-1] @ free
    upright_last *= np.where(upright_last @ [1e-6, 1e-3, 1] < 0, -1, 1)[:, None]
    return np.eye(3) - free.T @ free + own.T @ upright_last


def _blank(values: Array, live: Array) -> Array:
    return np.where(live.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan)


def describe(
    support: Support, arrivals: Arrivals, timeline: Timeline, to_world: RigidMotion
) -> Calibration:
    """All the figures of a result; no verdict yet."""
    fit, linear, noise = support.fit, support.linearised, support.noise
    state, live_mics, live_events = fit.state, fit.kept.live_mics, fit.kept.live_events
    stretch, speed = float(state.stretch), timeline.speed
    fold = np.ones_like(state.sources)
    if fit.problem.planar:
        fold[state.sources[:, 2] < 0, 2] = -1
    mics, sources = state.mics / stretch, state.sources * fold / stretch
    frame = _frame(fit, mics, sources, to_world)

    def turned(covariances: Array, live: Array) -> Array:
        return _blank(frame.rotation.T @ covariances @ frame.rotation / stretch**2, live)

    reference = int(live_mics.argmax())
    rates, origins = timeline.rates_and_origins(state.clocks)
    relative = rates / rates[reference]
    emitted = rates[reference] * (timeline.rows + state.emissions / speed) + origins[reference]
    drifts = linear.clock_factor(DRIFT) / timeline.drift_unit
    at_zero = origins[reference] / rates[reference] + timeline.middle
    offsets = linear.clock_factor(OFFSET) / speed - at_zero * drifts

    def clock_std(factor: Array) -> Array:
        return _blank(noise * np.linalg.norm(factor - factor[reference], axis=1), live_mics)

    return replace(
        Calibration.failed(arrivals, speed / stretch, []),
        mic_positions=_blank(frame.apply(mics), live_mics),
        mic_covariances=turned(noise**2 * linear.mic_covariances(), live_mics),
        source_positions=_blank(frame.apply(sources), live_events),
        source_covariances=turned(
            support.source_covariances * fold[:, None] * fold[:, :, None], live_events
        ),
        emission_times=_blank(emitted, live_events),
        clock_offsets=_blank(origins - relative * origins[reference], live_mics),
        clock_offset_std=clock_std(offsets),
        clock_drifts_ppm=_blank(1e6 * (relative - 1), live_mics),
        clock_drift_std_ppm=1e6 * clock_std(drifts),
        residuals=np.where(fit.placed.weights > 0, fit.residuals / speed, np.nan),
        used=fit.used,
        clock_jumps=_jumps(fit, arrivals.mic_names, emitted, rates / speed),
    )


def _jumps(
    fit: Fit, mic_names: list[str], emitted: Array, seconds_a_metre: Array
) -> list[ClockJump]:
    jumps = []
    for mic in np.flatnonzero(fit.kept.live_mics):
        channels = fit.problem.devices == fit.problem.devices[mic]
        if mic != (channels & fit.kept.live_mics).argmax():
            continue
        used = fit.used[:, channels].any(axis=1)
        for term in range(FIRST_JUMP, fit.problem.basis.shape[1]):
            after = fit.problem.basis[:, term, mic] > 0
            if (used & after).any() and (used & ~after).any():
                time = (emitted[used & ~after].max() + emitted[used & after].min()) / 2
                size = fit.state.clocks[mic, term] * seconds_a_metre[mic]
                jumps.append(ClockJump(device_of(mic_names[mic]), float(time), float(size)))
    return sorted(jumps, key=lambda jump: jump.time)
