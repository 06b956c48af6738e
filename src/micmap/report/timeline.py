"""The devices' recordings on the reference clock, with the events that each one heard."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from micmap.records import Array, Calibration, device_of
from micmap.report.drawing import (
    GRID,
    INK,
    MIC,
    MUTED,
    REJECTED,
    SOURCE,
    Drawing,
    Lines,
    Text,
    rectangle,
    segments,
    shorten,
    text_width,
    ticks,
)
from micmap.report.views import PAGE_WIDTH

TOP, BOTTOM, RIGHT = 22, 40, 96  # Pixels
SHORTEST_SESSION = 0.02  # s an event. Events closer than this come from a table of differences.


class Lane(NamedTuple):
    """One device. `times` has an entry for each event, NaN where it was not heard."""

    name: str
    span: tuple[float, float] | None
    times: Array
    used: Array
    aligned: bool


def device_columns(result: Calibration) -> dict[str, list[int]]:
    """Each device's microphones."""
    columns: dict[str, list[int]] = {}
    for k, name in enumerate(result.mic_names):
        columns.setdefault(device_of(name), []).append(k)
    return columns


def lanes(result: Calibration) -> list[Lane]:
    """A device without a fitted clock is aligned by the events that it shares with the others."""
    columns = device_columns(result)
    own = {
        name: np.fmin.reduce(result.arrivals.times[:, mics], 1) for name, mics in columns.items()
    }
    reference = result.emission_times
    if not np.isfinite(reference).any():
        reference = next((times for times in own.values() if np.isfinite(times).any()), reference)
    durations = {device.name: device.duration for device in result.devices}
    found = []
    for name, mics in columns.items():
        offset = np.fmin.reduce(result.clock_offsets[mics])
        rate = 1 + 1e-6 * np.nan_to_num(np.fmin.reduce(result.clock_drifts_ppm[mics]))
        lags = (own[name] - reference)[np.isfinite(own[name] - reference)]
        aligned = bool(np.isfinite(offset) or len(lags))
        if not np.isfinite(offset):
            offset = np.median(lags) if aligned else 0.0
        times, end = own[name] - offset, durations.get(name, np.nan) - offset
        for jump in result.clock_jumps:
            if jump.device == name:
                times, end = times - jump.size * (times > rate * jump.time), end - jump.size
        span = (-offset / rate, end / rate) if np.isfinite(end) else None
        found.append(Lane(name, span, times / rate, result.used[:, mics].sum(axis=1) > 0, aligned))
    return found


def draw_timeline(result: Calibration) -> Drawing | None:
    """None if there is neither a recording nor an arrival to show."""
    rows, axis = lanes(result), "seconds on the reference clock"
    known = _known_times(rows)
    if not len(known):
        return None
    count = len(result.emission_times)
    numbered = not result.devices and np.ptp(known) < SHORTEST_SESSION * count
    if numbered:
        rows = [row._replace(times=row.times * 0 + np.arange(1, count + 1)) for row in rows]
        known, axis = _known_times(rows), "event (the table holds differences, not times)"
    slack = max(0.01 * np.ptp(known), 0.1)
    low, high = known.min() - slack, known.max() + slack
    left = 16 + max(text_width(shorten(row.name)) for row in rows)
    right, pitch = PAGE_WIDTH - RIGHT, 22 if len(rows) <= 16 else 16
    bottom = TOP + pitch * len(rows)

    def at(times: Array | float) -> Array:
        return left + (right - left) * (np.asarray(times) - low) / (high - low)

    drawing = Drawing(PAGE_WIDTH, bottom + BOTTOM, "The devices' timelines")
    drawing.add(Text((left + right) / 2, bottom + 30, axis, MUTED, "middle"))
    drawing.add(Text(PAGE_WIDTH - 4, TOP / 2, "events heard", MUTED, "end", 11))
    for value, label in ticks(low, high, 12, least_step=numbered).items():
        x = float(at(value))
        drawing.add(Lines(segments(x, TOP, x, bottom), GRID))
        drawing.add(Text(x, bottom + 12, label, MUTED, "middle", 11))
    fitted = result.used.any()
    for k, row in enumerate(rows):
        y, half, heard = TOP + pitch * (k + 0.5), pitch / 2 - 3, np.isfinite(row.times)
        if row.span:
            start, end = at(np.array(row.span))
            colour = MIC if row.aligned else MUTED
            drawing.add(Lines(rectangle(start, y - half, end, y + half), colour, 0.3, 0.12))
        for chosen, colour in [(row.used, MIC), (~row.used, REJECTED if fitted else INK)]:
            xs = np.unique(at(row.times[heard & chosen]).round())
            drawing.add(
                Lines(segments(xs, y - half, xs, y + half), colour, 2 if count < 150 else 1)
            )
        for jump in result.clock_jumps:
            if jump.device == row.name and low <= jump.time <= high:
                diamond = 5 * np.array([[(0, -1), (1, 0), (0, 1), (-1, 0), (0, -1)]])
                drawing.add(Lines(diamond + np.array([at(jump.time), y]), SOURCE, 1, 1))
        tally = (
            f"{heard.sum()} of {count}" if row.aligned else "not aligned" if heard.any() else "none"
        )
        drawing.add(Text(left - 8, y, shorten(row.name), anchor="end"))
        drawing.add(Text(PAGE_WIDTH - 4, y, tally, MUTED if row.aligned else REJECTED, "end", 11))
    return drawing


def _known_times(rows: list[Lane]) -> Array:
    times = np.concatenate([[], *(row.times for row in rows), *(row.span or [] for row in rows)])
    return times[np.isfinite(times)]
