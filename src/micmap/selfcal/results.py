"""From a fit to a Calibration: the user's frame, seconds, and clocks against the reference."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from micmap.clocks import PPM, clock_basis
from micmap.records import Array, Arrivals, Calibration, ClockJump, ClockWander, device_of
from micmap.selfcal.covariance import Linearised
from micmap.selfcal.frame import users_frame, z_is_up
from micmap.selfcal.outliers import Fit
from micmap.selfcal.table import Timeline


def blank(values: Array, live: Array) -> Array:
    return np.where(live.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan)


def describe(fit: Fit, errors: Linearised, arrivals: Arrivals, timeline: Timeline) -> Calibration:
    """All the figures of a result; no verdict yet."""
    state, live_mics, live_events = fit.state, fit.kept.live_mics, fit.kept.live_events
    speed_scale, speed = float(state.speed_scale), timeline.speed
    fold = np.ones_like(state.sources)
    if fit.problem.planar:
        fold[state.sources[:, 2] < 0, 2] = -1
    mics, sources = state.mics / speed_scale, state.sources * fold / speed_scale
    frame = users_frame(
        mics[live_mics],
        sources[live_events],
        fit.kept.live_constraints,
        fit.problem.planar,
        fit.noise,
    )

    turn = fold[..., None] * frame.rotation / speed_scale

    reference = int(live_mics.argmax())
    smooth = np.pad(state.clocks[:, : fit.problem.degree + 1], ((0, 0), (0, 1)))
    rates, origins = timeline.rates_and_origins(smooth)
    relative = rates / rates[reference]
    emitted = rates[reference] * (timeline.rows + state.emissions / speed) + origins[reference]
    emitted += _wander(fit, fit.problem.event_times)[:, reference] / speed
    drifts = errors.clock_factor(1) / timeline.drift_unit
    at_zero = origins[reference] / rates[reference] + timeline.middle
    offsets = errors.clock_factor(0) / speed - at_zero * drifts

    clocks = np.stack([offsets - offsets[reference], (drifts - drifts[reference]) / PPM], axis=1)
    positions = frame.rotation.T @ errors.mic_factor() / speed_scale
    joint = blank(np.concatenate([positions, clocks], axis=1), live_mics)

    return replace(
        Calibration.failed(arrivals, speed / speed_scale, []),
        mic_positions=blank(frame.apply(mics), live_mics),
        mic_covariances=joint[:, :3] @ joint[:, :3].swapaxes(1, 2),
        source_positions=blank(frame.apply(sources), live_events),
        source_covariances=blank(
            turn.swapaxes(1, 2) @ errors.source_covariances() @ turn, live_events
        ),
        emission_times=blank(emitted, live_events),
        clock_offsets=blank(origins - relative * origins[reference], live_mics),
        clock_offset_std=np.linalg.norm(joint[:, 3], axis=1),
        clock_drifts_ppm=blank(1e6 * (relative - 1), live_mics),
        clock_drift_std_ppm=np.linalg.norm(joint[:, 4], axis=1),
        residuals=np.where(fit.placed.heard, (fit.residuals + fit.problem.detours) / speed, np.nan),
        used=fit.used,
        noise=fit.noise,
        distinct_spots=fit.spot_count,
        z_is_up=z_is_up(fit.kept.live_constraints, fit.problem.planar),
        joint_factor=joint,
        clock_wander=_curves(fit, emitted, reference, speed),
        clock_jumps=_jumps(fit, emitted, rates / speed),
    )


def _wander(fit: Fit, times: Array) -> Array:
    """`(times, microphones)`: the metres that each clock adds beyond its line."""
    degree = fit.problem.degree
    return clock_basis(times, degree)[:, 2:] @ fit.state.clocks[:, 2 : degree + 1].T


def _curves(fit: Fit, emitted: Array, reference: int, speed: float) -> list[ClockWander]:
    """Each device's wander against the reference, at enough points for straight lines between."""
    if fit.problem.degree < 2:
        return []
    problem, live = fit.problem, fit.kept.live_events
    grid = np.linspace(-1, 1, 16 * problem.degree + 1)
    times = tuple(
        np.polyval(np.polyfit(problem.event_times[live], emitted[live], 1), grid).tolist()
    )
    curves = _wander(fit, grid) / speed
    seconds = {
        device_of(problem.mic_names[mic]): tuple((curves[:, mic] - curves[:, reference]).tolist())
        for mic in np.flatnonzero(fit.kept.live_mics & ~problem.siblings[reference])
    }
    return [ClockWander(device, times, curve) for device, curve in seconds.items()]


def _jumps(fit: Fit, emitted: Array, seconds_a_metre: Array) -> list[ClockJump]:
    jumps = []
    for jump, term in zip(fit.problem.jumps, fit.problem.jump_terms, strict=True):
        channels, after = jump.any(axis=0) & fit.kept.live_mics, jump.any(axis=1)
        used, mic = fit.used[:, channels].any(axis=1), int(channels.argmax())
        if (used & after).any() and (used & ~after).any():
            time = (emitted[used & ~after].max() + emitted[used & after].min()) / 2
            size = fit.state.clocks[mic, term] * seconds_a_metre[mic]
            jumps.append(ClockJump(device_of(fit.problem.mic_names[mic]), float(time), float(size)))
    return sorted(jumps, key=lambda jump: jump.time)
