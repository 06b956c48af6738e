"""How a device's clock relates to the reference clock."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from micmap.geometry import distances
from micmap.records import Array, Calibration, device_of

PPM = 1e-6
MAX_DRIFT_PPM = 400.0  # Between two devices, each up to 200 ppm from its nominal rate.


@dataclass(frozen=True)
class Clock:
    """`device_time = (1 + drift_ppm * 1e-6) * reference_time + offset + jumps so far + wander`.

    Each jump is `(reference time, size in seconds)`. So is each point of `wander`, a curve that is
    straight between its points and level outside them.
    """

    offset: float = 0.0
    drift_ppm: float = 0.0
    jumps: tuple[tuple[float, float], ...] = ()
    wander: tuple[tuple[float, float], ...] = ()

    @property
    def speed(self) -> float:
        """Device seconds in one reference second, leaving the wander aside."""
        return 1 + PPM * self.drift_ppm

    def wandered(self, reference_time: ArrayLike) -> Array:
        time = np.asarray(reference_time, float)
        return np.interp(time, *np.transpose(self.wander)) if self.wander else np.zeros_like(time)

    def reading(self, reference_time: ArrayLike) -> Array:
        time = np.asarray(reference_time, float)
        jumped = sum(size * (time >= at) for at, size in self.jumps)
        return self.speed * time + self.offset + jumped + self.wandered(time)

    def around(self, reference_time: float) -> Clock:
        """The clock without jumps or wander that reads and runs as this one does at that moment."""
        if not (self.jumps or self.wander):
            return self
        here, later = self.wandered([reference_time, reference_time + 1])
        jumped = sum(size for at, size in self.jumps if reference_time >= at)
        offset = self.offset + jumped + here - (later - here) * reference_time
        return Clock(float(offset), float(self.drift_ppm + (later - here) / PPM))

    def reference_time(self, reading: ArrayLike) -> Array:
        """When the clock showed `reading`; the inverse of `reading`."""
        shown = np.asarray(reading, float)
        time = self._without_jumps(shown)
        for _ in range(2 * bool(self.wander)):  # Each pass gains the wander's slope, parts in 1e5.
            time = self._without_jumps(shown - self.wandered(time))
        return time

    def _without_jumps(self, reading: Array) -> Array:
        time = (reading - self.offset) / self.speed
        for at, size in self.jumps:
            time = np.where(time >= at, np.maximum(at, time - size / self.speed), time)
        return time

    def span(self, duration: float) -> tuple[float, float]:
        """The reference times at which a recording of this length starts and ends."""
        return float(self.reference_time(0.0)), float(self.reference_time(duration))

    def against(self, other: Clock) -> Clock:
        """This clock with `other`'s device as the reference."""
        speed = self.speed / other.speed
        jumps = [
            *((float(other.reading(at)), size) for at, size in self.jumps),
            *((float(other.reading(at)), -speed * size) for at, size in other.jumps),
        ]
        times = np.unique([at for at, _ in self.wander + other.wander])
        curve = self.wandered(times) - speed * other.wandered(times)
        wander = sorted(zip(other.reading(times).tolist(), curve.tolist(), strict=True))
        offset, drift_ppm = self.offset - speed * other.offset, (speed - 1) / PPM
        return Clock(offset, drift_ppm, tuple(sorted(jumps)), tuple(wander))


def clocks_of(calibration: Calibration) -> dict[str, Clock]:
    """The fitted clocks by device; a device without one is absent."""
    curves = {c.device: zip(c.times, c.seconds, strict=True) for c in calibration.clock_wander}
    clocks: dict[str, Clock] = {}
    for k in np.flatnonzero(np.isfinite(calibration.clock_offsets)):
        device = device_of(calibration.mic_names[k])
        if device not in clocks:
            jumps = sorted((j.time, j.size) for j in calibration.clock_jumps if j.device == device)
            offset, drift = calibration.clock_offsets[k], calibration.clock_drifts_ppm[k]
            wander = tuple(curves.get(device, ()))
            clocks[device] = Clock(float(offset), float(drift), tuple(jumps), wander)
    return clocks


def expected_arrivals(result: Calibration) -> Array:
    """`(events, microphones)` arrivals that the result predicts, on the microphones' clocks."""
    paths, clocks = distances(result.source_positions, result.mic_positions), clocks_of(result)
    times = result.emission_times[:, None] + paths / result.speed_of_sound
    for column, name in zip(times.T, result.mic_names, strict=True):
        clock = clocks.get(device_of(name))
        column[:] = clock.reading(column) if clock else np.nan
    return times


def device_numbers(mic_names: Sequence[str], shared_clock: bool = False) -> Array:
    """For each microphone, the index of the first microphone on its clock."""
    devices = ["" if shared_clock else device_of(name) for name in mic_names]
    return np.array([devices.index(device) for device in devices], int)


def clock_basis(time: Array, degree: int) -> Array:
    """`(..., degree + 1)`: what each term of a clock adds at `time`, which runs from -1 to 1.

    The terms are Legendre polynomials: the offset, the drift, and from the second degree on the
    wander, which so has no offset or drift of its own. Outside the span the wander stays level.
    """
    terms = np.polynomial.legendre.legvander(np.clip(time, -1, 1), degree)
    terms[..., 1:2] = time[..., None]
    return terms


def design_matrix(times: Array, devices: Array, degree: int) -> Array:
    """`(events, microphones, unknowns)`: how each arrival moves with the terms of every clock.

    `times` has one entry an event, and `devices` labels each microphone's clock. `degree` is 0
    for offsets, 1 with drift, and more with wander. A change common to all clocks cannot be told
    from the emission times, so `degree + 1` directions are not observable.
    """
    middle, half_span = (times.max() + times.min()) / 2, np.ptp(times) / 2 or 1.0
    terms = clock_basis((times - middle) / half_span, degree)
    members = devices[:, None] == np.unique(devices)
    return np.einsum("nk,md->nmkd", terms, members).reshape(len(times), len(devices), -1)
