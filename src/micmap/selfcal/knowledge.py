"""Anchors and distances: matched to microphones by name, and moved to a frame near the origin."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from micmap.errors import InputError, listing
from micmap.geometry import RigidMotion
from micmap.records import Array, Distance, Positions
from micmap.selfcal.model import Ties, principal_axes

FLAT_SHARE = 0.02  # Of their length; points thinner than this count as flat, or as a line.
ENOUGH_ANCHORS = 3  # With this many, other rows are taken for stations that did not record.


class Knowledge(NamedTuple):
    ties: Ties
    to_world: RigidMotion  # From the frame of the ties' anchors to the user's.
    warnings: list[str]


def span(points: Array) -> int:
    """0 for a point, 1 for a line, 2 for a plane, 3 for a solid."""
    extents = principal_axes(points)[1] if len(points) else np.zeros(3)
    return int((extents > FLAT_SHARE * extents[0]).sum())


def gather(
    mic_names: list[str],
    anchors: Positions | None,
    distances: Sequence[Distance],
    planar: bool,
    fit_speed_of_sound: bool,
) -> Knowledge:
    """Check what the user knows and turn it into ties."""
    anchored, points, warnings = _match_anchors(mic_names, anchors)
    pairs, lengths = _match_distances(mic_names, distances)
    if fit_speed_of_sound and len(anchored) < 2 and not len(pairs):
        raise InputError("fitting the speed of sound needs two anchors or a known distance")
    to_world = RigidMotion(np.eye(3), np.zeros(3))
    if len(anchored):
        to_world = RigidMotion(_plane_axes(points) if planar else np.eye(3), points.mean(axis=0))
    local = (points - to_world.shift) @ to_world.rotation.T
    local[:, 2] *= not planar
    ties = Ties(anchored, local, pairs, lengths, fit_stretch=fit_speed_of_sound)
    return Knowledge(ties, to_world, warnings)


def _match_anchors(
    mic_names: list[str], anchors: Positions | None
) -> tuple[Array, Array, list[str]]:
    if anchors is None:
        return np.zeros(0, int), np.zeros((0, 3)), []
    points, names = np.asarray(anchors.coordinates, float), list(anchors.names)
    if points.shape != (len(names), 3):
        raise InputError(f"anchors: {len(names)} names need as many x, y, z, not {points.shape}")
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"anchors: more than one position for {listing(twice)}")
    rows = [k for k, name in enumerate(names) if name in mic_names]
    warnings = []
    if strangers := [name for name in names if name not in mic_names]:
        complaint = f"anchors: no microphone is named {listing(strangers)}"
        if len(rows) < ENOUGH_ANCHORS:
            raise InputError(f"{complaint}; the microphones are {listing(mic_names)}")
        warnings.append(f"{complaint}; ignored")
    rows = [k for k in rows if np.isfinite(points[k]).all()]
    if not rows:
        raise InputError("anchors: no microphone has a position")
    if len(np.unique(points[rows], axis=0)) == 1 < len(rows):
        raise InputError("anchors: all have the same position")
    return np.array([mic_names.index(names[k]) for k in rows]), points[rows], warnings


def _match_distances(mic_names: list[str], distances: Sequence[Distance]) -> tuple[Array, Array]:
    if strangers := sorted({name for row in distances for name in row[:2]} - set(mic_names)):
        raise InputError(
            f"distances: no microphone is named {listing(strangers)}; "
            f"the microphones are {listing(mic_names)}"
        )
    measured: dict[tuple[int, ...], list[float]] = {}
    for first, second, metres in distances:
        if first == second or not 0 < metres < np.inf:
            raise InputError(
                f"distances: {first} to {second} must join two microphones by a positive length"
            )
        pair = tuple(sorted([mic_names.index(first), mic_names.index(second)]))
        measured.setdefault(pair, []).append(metres)
    lengths = np.array([np.mean(values) for values in measured.values()])
    return np.array(list(measured), int).reshape(-1, 2), lengths


def _plane_axes(points: Array) -> Array:
    """Axes, as rows, of the most level plane through the anchors; the last points upwards."""
    _, extents, axes = principal_axes(points)
    if span(points) == 3:
        raise InputError(f"planar: the anchors lie {extents[2]:.2g} m (RMS) out of one plane")
    if span(points) == 0:
        return np.eye(3)
    if span(points) == 1 and abs(axes[0, 2]) < 0.99:
        level = np.cross([0.0, 0.0, 1.0], axes[0])
        axes[1] = level / np.linalg.norm(level)
    normal = np.cross(axes[0], axes[1])
    return np.array([axes[0], axes[1], -normal if normal[2] < 0 else normal])
