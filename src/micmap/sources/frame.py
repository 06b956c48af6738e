"""The solvers' units: the microphones' centre is the origin, and their RMS radius is 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from micmap.records import Array


class Frame(NamedTuple):
    """Taking the origin out first keeps UTM coordinates as accurate as any others."""

    origin: Array
    size: float

    @classmethod
    def around(cls, mics: Array) -> Frame:
        """For `(microphones, dims)`, or for such an array for each event."""
        origin = mics.mean(axis=-2)
        size = float(np.sqrt(((mics - origin[..., None, :]) ** 2).sum(axis=-1).mean()))
        return cls(origin, size or 1.0)

    def mics(self, mics: Array) -> Array:
        """As a `Batch` holds them."""
        scaled = (mics - self.origin[..., None, :]) / self.size
        return np.ascontiguousarray(scaled.reshape(-1, *mics.shape[-2:]).T)

    def inward(self, points: Array) -> Array:
        """From `(events, dims)` in metres to the solvers' `(dims, events)`."""
        return np.ascontiguousarray((points - self.origin).T / self.size)

    def outward(self, positions: Array) -> Array:
        return positions.T * self.size + self.origin
