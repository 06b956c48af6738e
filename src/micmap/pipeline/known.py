"""What users know of their microphones, from a file or from memory, under the input's own names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from micmap.errors import InputError
from micmap.formats.names import match_names
from micmap.formats.tables import read_distances, read_positions
from micmap.pipeline.inputs import Opened, text_labels
from micmap.records import AnyPath, Distance, Positions


def known_anchors(
    opened: Opened, anchors: AnyPath | Positions | Mapping[str, ArrayLike] | None
) -> Positions | None:
    if anchors is None:
        return None
    found = named_points("anchors", opened.read(anchors, read_positions))
    if found is None or found.coordinates.shape[1:] != (3,):
        raise InputError("anchors: give a file, or a dict from microphone names to x, y, z")
    return Positions(respelled(found.names, opened.mic_names), found.coordinates)


def known_distances(
    opened: Opened, distances: AnyPath | Sequence[tuple[str, str, float]] | None
) -> list[Distance]:
    if distances is None:
        return []
    rows: Sequence[tuple[str, str, float]] = opened.read(distances, read_distances)
    try:
        named = [(respelled([a, b], opened.mic_names), float(metres)) for a, b, metres in rows]
    except (AttributeError, TypeError, ValueError):
        raise InputError("distances: give a file, or rows of two names and metres") from None
    return [Distance(first, second, metres) for (first, second), metres in named]


def _positions_from(argument: str, points: Mapping[str, ArrayLike]) -> Positions:
    try:
        coordinates = np.array(list(points.values()), float)
    except (TypeError, ValueError):
        coordinates = np.empty(0)
    if coordinates.ndim != 2 or coordinates.shape[1] not in (2, 3):
        raise InputError(f"{argument}: give x, y, z for every name, or x, y for every name")
    return Positions([str(name) for name in points], coordinates)


def named_points(argument: str, points: Any) -> Positions | None:
    """The points of a dict, or of a data frame indexed by name. None if they have no names."""
    if isinstance(points, Positions):
        return points
    if hasattr(points, "columns") and (names := text_labels(getattr(points, "index", None))):
        points = dict(zip(names, np.asarray(points), strict=True))
    return _positions_from(argument, points) if isinstance(points, Mapping) else None


def respelled(names: Sequence[str], mic_names: Sequence[str]) -> list[str]:
    """Each name as the microphones spell it; one that matches none stays as it is."""
    rows = match_names(names, mic_names)
    return [mic_names[rows[name]] if name in rows else name for name in names]
