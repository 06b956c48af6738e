"""Placing names beside points so that they hide neither each other nor the points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from micmap.records import Array
from micmap.report.drawing import FONT_SIZE, MUTED, Lines, Shape, Text, text_width

GAPS = (7, 13, 22, 34, 48, 64, 84, 110, 140)  # Pixels from the point, nearest first.
LEADER_GAP = 10  # A label farther away than this is tied to its point by a line.
DIRECTIONS = 16
MARKER = 5  # Pixels kept clear around a point.
# What a label pays, in pixels of extra distance, for covering each kind of thing.
HIDING_LABEL, HIDING_POINT, HIDING_LEADER, HIDING_MINOR_POINT = 1e4, 1e3, 40.0, 9.0


def label_boxes(
    points: Array, names: Sequence[str], bounds: Array, minor_points: Array
) -> tuple[Array, Array]:
    """Each name's box `(left, top, right, bottom)`, and the end of the line that leads to it.

    Greedy: the most crowded point first takes its cheapest place within `bounds`.
    """
    angles = np.arange(DIRECTIONS) * 2 * np.pi / DIRECTIONS
    outward = np.tile(np.column_stack([np.cos(angles), -np.sin(angles)]), (len(GAPS), 1))
    gaps = np.repeat(GAPS, DIRECTIONS)
    markers = np.hstack([points - MARKER, points + MARKER])
    minor = np.hstack([minor_points - 2, minor_points + 2])
    boxes, ends = np.full((len(points), 4), np.nan), points.copy()
    crowding = (np.linalg.norm(points[:, None] - points, axis=2) < 60).sum(axis=1)
    for k in np.argsort(-crowding, kind="stable"):
        half = np.array([text_width(names[k]) + 3, FONT_SIZE + 2]) / 2
        tips = points[k] + gaps[:, None] * outward
        centres = tips + half * np.clip(2 * outward, -1, 1)
        options = np.hstack([centres - half, centres + half])
        leaders = np.linspace(points, ends, 8).reshape(-1, 2)
        own_leaders = np.linspace(points[k], tips, 6)[1:-1].reshape(-1, 2)
        crossed = _overlaps(np.tile(own_leaders, 2), boxes).reshape(4, -1).sum(axis=0)
        outside = (options[:, :2] < bounds[:2]).any(axis=1) | (options[:, 2:] > bounds[2:]).any(1)
        cost = (
            gaps
            + HIDING_LABEL * (_overlaps(options, boxes) + 10 * outside)
            + HIDING_POINT * _overlaps(options, markers)
            + HIDING_LEADER * (_overlaps(options, np.tile(leaders, 2)) + crossed)
            + HIDING_MINOR_POINT * np.minimum(_overlaps(options, minor), 2)
            + np.abs(outward[:, 1])  # Beside reads better than above or below.
        )
        boxes[k], ends[k] = options[cost.argmin()], tips[cost.argmin()]
    return boxes, ends


def labels(
    points: Array, names: Sequence[str], colours: Sequence[str], bounds: Array, minor_points: Array
) -> list[Shape]:
    boxes, ends = label_boxes(points, names, bounds, minor_points)
    far = np.linalg.norm(ends - points, axis=1) > LEADER_GAP
    shapes: list[Shape] = [Lines(np.stack([points, ends], axis=1)[far], MUTED, 0.6)]
    for (x, y), name, colour in zip((boxes[:, :2] + boxes[:, 2:]) / 2, names, colours, strict=True):
        shapes.append(Text(x, y, name, colour, "middle", halo=True))
    return shapes


def _overlaps(boxes: Array, others: Array) -> Array:
    """How many of `others` each box touches."""
    left, top, right, bottom = boxes.T[:, :, None]
    across = (left < others[:, 2]) & (right > others[:, 0])
    return (across & (top < others[:, 3]) & (bottom > others[:, 1])).sum(axis=1)
