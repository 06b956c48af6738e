"""Sound sources as they stand in a room: place, heading, emitter, and the person behind them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from micmap.geometry import detour_around
from micmap.records import Array
from micmap.simulation.emitters import EMITTERS, turned, unit
from micmap.simulation.obstacles import Shadows, body_shadows, furniture_shadows
from micmap.simulation.room import Room
from micmap.simulation.settings import Settings, did_you_mean
from micmap.simulation.sounds import Sound

POSE_KEYS = ("emitter", "heading", "body")


@dataclass(frozen=True, eq=False)
class Poses:
    """A row for each. `headings` are radians from x towards y; `emitters` are keys of `EMITTERS`.

    `bodies` is `(count, 2)` as in `Emitter.body`, and NaN where nobody is there.
    """

    positions: Array
    headings: Array
    emitters: Array
    bodies: Array

    @classmethod
    def joined(cls, parts: Sequence[Poses]) -> Poses:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __getitem__(self, rows: slice | Array) -> Poses:
        return Poses(*(getattr(self, field.name)[rows] for field in fields(self)))

    def ways(self, mics: Array) -> Array:
        """`(poses, mics, 3)`: from each source to each microphone, in the source's own frame."""
        return turned(mics - self.positions[:, None], self.headings[:, None])

    def shadows(self, mics: Array, room: Room) -> Shadows:
        """Path `j * len(mics) + k` leads from source `j` to microphone `k`."""
        each = self[np.repeat(np.arange(len(self.positions)), len(mics))]
        ends = np.tile(mics, (len(self.positions), 1))
        ways = self.ways(mics).reshape(-1, 3)
        bodies = body_shadows(ways, each.positions[:, 2], *each.bodies.T)
        return bodies.joined(furniture_shadows(each.positions, ends, room.boxes, room.size))

    def detours(self, mics: Array, room: Room) -> Array:
        """`(poses, mics)`: metres by which the first sound's way exceeds the straight line."""
        radii = np.array([EMITTERS[name].radius for name in self.emitters])
        own = detour_around(radii[:, None], unit(self.ways(mics))[..., 0])
        return own + self.shadows(mics, room).shortest.reshape(own.shape)


def read_poses(
    settings: Settings, positions: Array, usual: Sequence[str], rng: np.random.Generator
) -> Poses:
    """`usual` has each source's emitter, for when the scene names none."""
    count = len(positions)
    named = settings.texts("emitter", [])
    for name in set(named) - set(EMITTERS):
        raise settings.error("emitter", f"cannot be {name!r}; {did_you_mean(name, EMITTERS)}")
    emitters = np.resize(named, count) if named else np.array(usual, str)
    present = settings.flag("body", True)
    bodies = [(present and EMITTERS[name].body) or (np.nan, np.nan) for name in emitters]
    headings = settings.each("heading", {"min": 0, "max": 360}, count, rng)
    return Poses(positions, np.radians(headings), emitters, np.reshape(bodies, (-1, 2)))


def usual_emitter(sound: Sound) -> str:
    return {"hand clap": "hands", "click": "handheld"}.get(sound.kind, "point")
