"""What the tracker is given, and what it gives back. Metres, seconds and radians, in a plane."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from micmap.errors import InputError
from micmap.records import AnyPath, Array


@dataclass(frozen=True, eq=False)
class Echoes:
    """Multistatic sonar measurements: the arrays from `times` on have a row for each echo.

    `heard_by` indexes the receivers. A range is the whole path, from the transmitter over the
    target to the receiver. A bearing is the target's direction from the receiver, anticlockwise
    from the x axis. Either may be NaN. Echoes with the same time form a sample. `links` are the
    pairs of receivers that can talk to each other; with None, all can.
    """

    receiver_names: list[str]
    receivers: Array
    times: Array
    heard_by: Array
    transmitters: Array
    ranges: Array
    bearings: Array
    links: list[tuple[int, int]] | None = None
    true_positions: Array | None = None

    def __post_init__(self) -> None:
        count, nodes = np.size(self.times), len(self.receiver_names)
        shapes = dict.fromkeys(["times", "heard_by", "ranges", "bearings"], (count,))
        for name, shape in {**shapes, "receivers": (nodes, 2), "transmitters": (count, 2)}.items():
            values = getattr(self, name)
            if not isinstance(values, np.ndarray) or values.shape != shape:
                raise InputError(f"echoes: {name} must be an array of shape {shape}")
            if np.isinf(values).any():
                raise InputError(f"echoes: {name} must not be infinite")
        ranged = np.isfinite(self.ranges)
        if not np.isin(self.heard_by, range(nodes)).all():
            raise InputError(f"echoes: heard_by must count the receivers from 0 to {nodes - 1}")
        if any(np.isnan(a).any() for a in (self.times, self.receivers, self.transmitters[ranged])):
            raise InputError("echoes: times and positions must have no gaps")
        if not ranged.any() or (self.ranges <= 0).any():
            raise InputError("echoes: there must be ranges, and they must be positive")

    @cached_property
    def sample_times(self) -> Array:
        return np.unique(self.times)

    @cached_property
    def samples(self) -> Array:
        """Each echo's sample."""
        return self.sample_times.searchsorted(self.times)

    def residuals(self, positions: Array) -> tuple[Array, Array]:
        """Measured minus predicted ranges and bearings, for a target position in each sample."""
        target = positions[self.samples]
        inbound = target - self.receivers[self.heard_by.astype(int)]
        path = np.hypot(*inbound.T) + np.hypot(*(target - self.transmitters).T)
        turn = self.bearings - np.arctan2(inbound[:, 1], inbound[:, 0])
        return self.ranges - path, (turn + np.pi) % (2 * np.pi) - np.pi


@dataclass(frozen=True, eq=False)
class Track:
    """`estimates` is `(samples, receivers, 2)`: where each receiver put the target.

    They are NaN in a sample that has no echo at all.
    """

    echoes: Echoes
    estimates: Array
    settings: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)

    @property
    def times(self) -> Array:
        return self.echoes.sample_times

    @property
    def positions(self) -> Array:
        return self.estimates.mean(axis=1)

    @property
    def disagreement(self) -> Array:
        """The RMS distance of the receivers' estimates from their mean."""
        return np.sqrt(self.estimates.var(axis=1).sum(axis=1))

    @property
    def errors(self) -> Array:
        """Distances from the true positions; NaN unless the echoes are simulated."""
        truth = self.echoes.true_positions
        return np.linalg.norm(self.positions - (np.nan if truth is None else truth), axis=1)

    def save(self, folder: AnyPath, *, report: bool = True) -> None:
        """Write track.csv into `folder`, and track.png unless `report` is false."""
        from micmap.pipeline.tracking import save_track

        save_track(self, folder, report=report)
