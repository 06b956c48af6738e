"""What the fit leaves unexplained, by microphone and event, in millimetres of path."""

from __future__ import annotations

import numpy as np

from micmap.records import Array, Calibration
from micmap.report.drawing import (
    INK,
    MUTED,
    REJECTED,
    Cells,
    Drawing,
    Lines,
    Text,
    rectangle,
    round_down,
    segments,
    shorten,
    text_width,
    ticks,
)
from micmap.report.views import PAGE_WIDTH

TOP, BOTTOM, RIGHT = 24, 74, 140  # Pixels
EARLY, EXACT, LATE = (33, 102, 172), (250, 250, 248), (217, 115, 13)
ABSENT, UNFITTED, BLACK = (184, 190, 197), (150, 134, 182), (20, 24, 30)
WIDEST_CELL = 44
NARROWEST_CROSS = 7  # Pixels. In narrower cells a rejected arrival is black.


def draw_residuals(result: Calibration) -> Drawing | None:
    """Without a fit, the picture still shows who heard what. None if there are no events."""
    heard, used = np.isfinite(result.arrivals.times).T, result.used.T
    if not heard.size:
        return None
    millimetres = 1e3 * result.speed_of_sound * result.residuals.T
    fitted = np.isfinite(millimetres)
    rejected = heard & fitted & ~used
    limit = _colour_limit(millimetres[fitted & used] if used.any() else millimetres[fitted])
    mics, events = heard.shape
    names = [shorten(name) for name in result.mic_names]
    left = 16 + max(map(text_width, names))
    cell, pitch = min((PAGE_WIDTH - RIGHT - left) / events, WIDEST_CELL), 22 if mics <= 16 else 15
    right, bottom = left + cell * events, TOP + pitch * mics
    crosses = cell >= NARROWEST_CROSS

    colours = _shades(np.nan_to_num(millimetres) / limit)
    colours[~fitted], colours[~heard] = UNFITTED, ABSENT
    colours[rejected] = EXACT if crosses else BLACK
    drawing = Drawing(PAGE_WIDTH, bottom + BOTTOM, "Residuals by microphone and event")
    drawing.add(Cells(left, TOP, right - left, bottom - TOP, _fit_columns(colours, rejected)))
    if crosses:
        rows, columns = np.nonzero(rejected)
        drawing.add(_crosses(left + cell * (columns + 0.5), TOP + pitch * (rows + 0.5), cell))
        xs, ys = left + cell * np.arange(events), TOP + pitch * np.arange(mics)
        edges = np.vstack([segments(xs, TOP, xs, bottom), segments(left, ys, right, ys)])
        drawing.add(Lines(edges, "#ffffff"))
    drawing.add(Lines(rectangle(left, TOP, right, bottom), MUTED, 0.5))
    for event, label in ticks(1, events, (right - left) / 36, least_step=1).items():
        drawing.add(Text(left + cell * (event - 0.5), bottom + 12, label, MUTED, "middle", 11))
    drawing.add(Text((left + right) / 2, bottom + 29, "event", MUTED, "middle"))

    table = [("RMS mm", "rejected")]
    for row, kept, dropped in zip(millimetres, used & fitted, rejected, strict=True):
        rms = f"{np.sqrt(np.mean(row[kept] ** 2)):.1f}" if kept.any() else "–"
        table.append((rms, str(dropped.sum())))
    for k, (name, (rms, count)) in enumerate(zip(["", *names], table, strict=True)):
        y = TOP + pitch * (k - 0.5)
        drawing.add(Text(left - 8, y, name, anchor="end"))
        if fitted.any():
            drawing.add(Text(right + 66, y, rms, INK if k else MUTED, "end", 11))
            drawing.add(Text(right + 132, y, count, INK if k else MUTED, "end", 11))
    _legend(drawing, left, limit if fitted.any() else 0, crosses, bool((heard & ~fitted).any()))
    return drawing


def _colour_limit(millimetres: Array) -> float:
    typical = np.percentile(np.abs(millimetres), 95) if len(millimetres) else 0
    return round_down(max(2.5 * typical, 0.1))


def _shades(shares: Array) -> Array:
    """From blue at -1 through white to orange at 1."""
    channels = [
        np.interp(shares, (-1, 0, 1), stops) for stops in zip(EARLY, EXACT, LATE, strict=True)
    ]
    return np.stack(channels, axis=-1).astype(np.uint8)


def _fit_columns(colours: Array, rejected: Array) -> Array:
    """With more events than pixels, one stands for each few, and a rejected one goes first."""
    step = -(-colours.shape[1] // (PAGE_WIDTH - 2 * RIGHT))
    thinned = colours[:, ::step].copy()
    rows, columns = np.nonzero(rejected)
    thinned[rows, columns // step] = colours[rows, columns]
    return thinned


def _crosses(xs: Array, ys: Array, cell: float) -> Lines:
    arm = min(cell / 2 - 1, 4.5)
    strokes = [segments(xs - arm, ys - lean, xs + arm, ys + lean) for lean in (arm, -arm)]
    return Lines(np.vstack(strokes), REJECTED, 1.6)


def _legend(drawing: Drawing, x: float, limit: float, crosses: bool, unfitted: bool) -> None:
    y = drawing.height - 16
    keys = [("heard, but not fitted", UNFITTED)] * unfitted + [("not heard", ABSENT)]
    if limit:
        early, late = f"{limit:g} mm early", f"{limit:g} mm late"
        drawing.add(Text(x, y, early, MUTED))
        x += text_width(early) + 8
        drawing.add(Cells(x, y - 6, 140, 12, _shades(np.linspace(-1, 1, 35)[None])))
        drawing.add(Text(x + 148, y, late, MUTED))
        x += 180 + text_width(late)
        keys.insert(0, ("rejected", BLACK))
    for name, colour in keys:
        if colour == BLACK and crosses:
            drawing.add(_crosses(np.array([x + 6]), np.array([y]), 12))
        else:
            drawing.add(Cells(x, y - 6, 12, 12, np.array([[colour]], np.uint8)))
        drawing.add(Text(x + 18, y, name, MUTED))
        x += text_width(name) + 44
