"""Where a scene's microphones and sources are: as given, or drawn at random."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from micmap.geometry import distances
from micmap.records import Array
from micmap.simulation.settings import Settings

PLACEMENT_KEYS = ("positions", "low", "high")
WALL_MARGIN = 0.3  # m; random points keep this far from the surfaces, as people and stands do.
CLEARANCE = 0.3  # m; random sources keep this far from microphones, where there is room.
NEAREST_SOURCE = 0.01  # m; nearer to a microphone, a point source is unboundedly loud.
REDRAWS = 100


class Given(NamedTuple):
    """Points that the scene lists; `names` and `file` are set if they come from a table."""

    points: Array
    names: list[str] | None = None
    file: Path | None = None


def read_given(settings: Settings, size: Array) -> Given | None:
    if "positions" not in settings:
        return None
    settings.exclusive("positions", "low", "high", "spacing")
    if isinstance(settings.values["positions"], str):
        from micmap.formats.tables import read_positions

        file = settings.path(settings.text("positions"))
        table = read_positions(file)
        given = Given(table.coordinates, table.names, file)
    else:
        given = Given(settings.points("positions"))
    for k, point in enumerate(given.points):
        _require_inside(
            settings, f"positions[{given.names[k] if given.names else k + 1}]", point, size
        )
    return given


def random_mics(
    settings: Settings, size: Array, channels: Array, rng: np.random.Generator
) -> Array:
    """Uniform in the region; with `spacing`, each device is a line of channels that far apart."""
    low, high = _region(settings, size)
    if "spacing" not in settings:
        return rng.uniform(low, high, (channels.sum(), 3))
    spacing = settings.number("spacing", None, 0.001)
    lines = []
    for count in channels:
        for _ in range(REDRAWS):
            axis = rng.normal(size=3) * (high > low)
            axis /= np.linalg.norm(axis) or 1.0
            line = rng.uniform(low, high) + spacing * np.arange(count)[:, None] * axis
            if ((line >= low) & (line <= high)).all():
                break
        else:
            raise settings.error("spacing", f"is too wide for {count} channels to fit the room")
        lines.append(line)
    return np.concatenate(lines)


def random_sources(
    settings: Settings, size: Array, count: int, mics: Array, rng: np.random.Generator
) -> Array:
    low, high = _region(settings, size)
    sources = rng.uniform(low, high, (count, 3))
    for _ in range(REDRAWS):
        close = distances(sources, mics).min(axis=1) < CLEARANCE
        if not close.any():
            break
        sources[close] = rng.uniform(low, high, (close.sum(), 3))
    return sources


def require_apart(settings: Settings, sources: Array, mics: Array, mic_names: list[str]) -> None:
    for source, mic in np.argwhere(distances(sources, mics) < NEAREST_SOURCE):
        raise settings.error(f"positions[{source + 1}]", f"lies on microphone {mic_names[mic]}")


def _region(settings: Settings, size: Array) -> tuple[Array, Array]:
    margin = np.minimum(WALL_MARGIN, size / 4)
    low, high = settings.point("low", margin), settings.point("high", size - margin)
    _require_inside(settings, "low", low, size)
    _require_inside(settings, "high", high, size)
    if (low > high).any():
        raise settings.error("low", f"{_show(low)} exceeds {settings.prefix}high {_show(high)}")
    return low, high


def _require_inside(settings: Settings, key: str, point: Array, size: Array) -> None:
    if not ((point >= 0) & (point <= size)).all():
        room = f"which spans [0, 0, 0] to {_show(size)}"
        raise settings.error(key, f"= {_show(point)} is outside the room, {room}")


def _show(point: Array) -> str:
    return "[" + ", ".join(f"{value:g}" for value in point) + "]"
