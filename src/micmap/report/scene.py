"""What a map shows: the placed microphones and sources of a result, and the part worth seeing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from micmap.records import Array, Calibration, Locations

STRAY_DISTANCE = 4.0  # Times the typical distance from the centre; strays would shrink the map.


@dataclass(frozen=True)
class Points:
    """`doubtful` points are drawn hollow."""

    names: list[str]
    positions: Array
    covariances: Array
    doubtful: Array

    def __len__(self) -> int:
        return len(self.names)

    def where(self, keep: Array) -> Points:
        names = [name for name, kept in zip(self.names, keep, strict=True) if kept]
        return Points(names, self.positions[keep], self.covariances[keep], self.doubtful[keep])

    def placed(self) -> Points:
        return self.where(np.isfinite(self.positions.sum(axis=1)))


@dataclass(frozen=True)
class Scene:
    """`of_sources` says that the sources are the result, and the microphones were given."""

    mics: Points
    sources: Points
    of_sources: bool = False

    @classmethod
    def of_calibration(cls, result: Calibration) -> Scene:
        mics = _points(result.mic_names, result.mic_positions, result.mic_covariances)
        names = _numbers(len(result.source_positions))
        sources = _points(names, result.source_positions, result.source_covariances)
        return cls(mics.placed(), sources.placed())

    @classmethod
    def of_locations(cls, result: Locations) -> Scene:
        exact = np.zeros(result.mic_positions.shape + result.mic_positions.shape[1:])
        mics = _points(result.mic_names, result.mic_positions, exact)
        doubtful = np.array([bool(reason) for reason in result.reasons], bool)
        sources = Points(_numbers(len(doubtful)), result.positions, result.covariances, doubtful)
        return cls(mics.placed(), sources.placed(), of_sources=True)

    def near_sources(self) -> Points:
        """The sources without those that lie far beyond all the others."""
        if not self.sources:
            return self.sources
        centre = np.median(self.mics.positions, axis=0)
        reach = np.linalg.norm(self.sources.positions - centre, axis=1)
        array_reach = np.linalg.norm(self.mics.positions - centre, axis=1).max()
        return self.sources.where(reach <= STRAY_DISTANCE * max(np.median(reach), array_reach))


def _points(names: list[str], positions: Array, covariances: Array) -> Points:
    return Points(names, positions, covariances, np.zeros(len(names), bool))


def _numbers(count: int) -> list[str]:
    return [str(k + 1) for k in range(count)]
