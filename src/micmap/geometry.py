"""Distances, rigid alignment and the speed of sound."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from micmap.errors import InputError
from micmap.records import Array

LENGTH_UNITS = {"feet": 0.3048, "inches": 0.0254, "centimetres": 0.01, "millimetres": 0.001}
DEFAULT_SPEED_OF_SOUND = 343.0  # m/s
SPEED_AT_FREEZING = 331.3  # m/s, dry air
FREEZING_KELVIN = 273.15
AIR_TEMPERATURES = (-60.0, 60.0)  # °C; a value outside is probably Fahrenheit or kelvin.


def resolve_speed(speed_of_sound: float | None = None, temperature: float | None = None) -> float:
    """The speed of sound in m/s: as given, from a temperature in °C, or the default."""
    if speed_of_sound is not None and temperature is not None:
        raise InputError("give the speed of sound or the temperature, not both")
    if temperature is not None:
        low, high = AIR_TEMPERATURES
        if not low <= temperature <= high:
            raise InputError(f"temperature must be from {low:g} to {high:g} °C, not {temperature}")
        return SPEED_AT_FREEZING * math.sqrt(1 + temperature / FREEZING_KELVIN)
    if speed_of_sound is None:
        return DEFAULT_SPEED_OF_SOUND
    if not 0 < speed_of_sound < math.inf:
        raise InputError(f"speed of sound must be a positive number of m/s, not {speed_of_sound}")
    return float(speed_of_sound)


def length_text(metres: float) -> str:
    """A length for a message, in the unit that suits it."""
    if metres >= 1:
        return f"{metres:,.1f} m"
    return f"{100 * metres:.0f} cm" if metres >= 0.02 else f"{1000 * metres:.2g} mm"


def distances(sources: Array, mics: Array) -> Array:
    """The `(events, microphones)` table of path lengths."""
    return np.linalg.norm(sources[..., :, None, :] - mics[..., None, :, :], axis=-1)


def diameter(points: Array) -> float:
    """Rows with NaN are ignored."""
    return float(np.nanmax(distances(points, points)))


def directions(count: int) -> Array:
    """Unit vectors spread evenly over the sphere, along a Fibonacci spiral."""
    heights, turns = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    return np.c_[np.sqrt(1 - heights**2)[:, None] * np.c_[np.cos(turns), np.sin(turns)], heights]


def without_strays(points: Array) -> Array:
    """A mask of all points but those far outside the rest."""
    radii = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    return np.asarray(radii <= 3 * np.quantile(radii, 0.75))


def principal_axes(points: Array) -> tuple[Array, Array, Array]:
    """The centroid, the RMS extent along each axis from the longest, and the axes as rows."""
    centre = points.mean(axis=0)
    variances, axes = np.linalg.eigh((points - centre).T @ (points - centre) / len(points))
    return centre, np.sqrt(np.maximum(variances[::-1], 0)), axes.T[::-1]


class RigidMotion(NamedTuple):
    """`points @ rotation + shift`; the rotation may mirror."""

    rotation: Array
    shift: Array

    def apply(self, points: Array) -> Array:
        return points @ self.rotation + self.shift


def procrustes(points: Array, target: Array, weights: Array | None = None) -> RigidMotion:
    """The rotation, mirror and shift that bring `points` closest to `target`; never a scale.

    Rows with NaN on either side are ignored.
    """
    known = np.isfinite(points).all(axis=1) & np.isfinite(target).all(axis=1)
    if not known.any():
        raise InputError("no point has a position on both sides, so nothing can be aligned")
    shares = np.ones(known.sum()) if weights is None else weights[known]
    centre, target_centre = (np.average(each[known], 0, shares) for each in (points, target))
    u, _, vt = np.linalg.svd(shares * (points[known] - centre).T @ (target[known] - target_centre))
    return RigidMotion(u @ vt, target_centre - centre @ u @ vt)


def aligned_errors(points: Array, target: Array) -> Array:
    """Each point's distance from its target after `procrustes`."""
    return np.linalg.norm(procrustes(points, target).apply(points) - target, axis=1)


def detour_around(radius: Array | float, cosines: Array) -> Array:
    """Metres that sound loses by creeping round a sphere, against the straight line through it.

    The source lies on the sphere, and `cosines` are of the angles from its outward normal.
    """
    behind = np.maximum(np.arccos(np.clip(cosines, -1, 1)) - np.pi / 2, 0)
    return radius * (behind - np.sin(behind))
