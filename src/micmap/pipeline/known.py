"""What users know of their microphones, from a file or from memory, under the input's own names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from micmap.errors import InputError
from micmap.formats.names import match_names
from micmap.formats.tables import read_distances, read_positions
from micmap.pipeline.inputs import Opened
from micmap.records import AnyPath, Distance, Positions


def known_anchors(
    opened: Opened, anchors: AnyPath | Positions | Mapping[str, ArrayLike] | None
) -> Positions | None:
    if anchors is None:
        return None
    if isinstance(anchors, Mapping):
        anchors = positions_from("anchors", anchors)
    found = opened.read(anchors, read_positions)
    if not isinstance(found, Positions):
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


def positions_from(argument: str, points: Mapping[str, ArrayLike]) -> Positions:
    try:
        return Positions([str(name) for name in points], np.array(list(points.values()), float))
    except (TypeError, ValueError):
        raise InputError(f"{argument}: every name needs the same number of coordinates") from None


def respelled(names: Sequence[str], mic_names: Sequence[str]) -> list[str]:
    """Each name as the microphones spell it; one that matches none stays as it is."""
    rows = match_names(names, mic_names)
    return [mic_names[rows[name]] if name in rows else name for name in names]
