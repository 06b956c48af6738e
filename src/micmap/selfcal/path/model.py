"""The model of a walk, in metres of path:

    range[k, i] = |point[k] - mic[i]| + emission[k] + offset[i] + drift[i] * time[k]

Each row is one instant of the sound, so Doppler needs no term. A prior on acceleration ties each
point to its neighbours. Where the sound is known, a stiff link makes all emissions of a walk one
constant, and the clocks are then relative to the player's.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from micmap.estimation.linalg import block_diagonal
from micmap.records import Array
from micmap.selfcal.constraints import Constraints

ACCELERATION = 1.5  # m/s², RMS along one axis: turns, footsteps and a moving arm.
EMISSION_LINK = 1e-5  # m by which a player's clock strays from one point to the next.
MEMORY = 2.0  # s for which points share their errors.
ELSEWHERE = 0.25  # m; a place this far from a point is another one: a swaying hand stays nearer.
TYPICAL_DRIFT = 1e-4  # A prior that only holds what the data leave open.


class State(NamedTuple):
    mics: Array  # (microphones, 3)
    clocks: Array  # (microphones, 2): the offset, and the drift at either end of the times
    points: Array  # (points, 3)
    emissions: Array  # (points,)
    speed_scale: Array  # (); the assumed speed of sound over the true one

    def rows(self, chosen: Array) -> State:
        return self._replace(points=self.points[chosen], emissions=self.emissions[chosen])


@dataclass(frozen=True, eq=False)
class Problem:
    """Ranges on one coarse timeline. A microphone without weight takes no part."""

    times: Array  # (points,), s, rising within a walk
    walks: Array  # (points,), the number of each one's walk; -1 for a still sound
    ranges: Array  # (points, microphones), finite everywhere
    weights: Array  # (points, microphones), 0 in gaps, up to about 1
    devices: Array  # (microphones,), a label for each one's clock
    speed: float  # m/s of sound
    known_emission: bool
    period: tuple[float, float]  # s; the middle of the times, and half their span
    drifting: bool = True  # If not, the devices share one rate; a player still has its own.
    planar: bool = False
    mics_known: bool = False
    constraints: Constraints = field(default_factory=Constraints)

    @staticmethod
    def period_of(times: Array) -> tuple[float, float]:
        return float(times.max() + times.min()) / 2, max(float(np.ptp(times)) / 2, 1.0)

    @cached_property
    def step(self) -> float:
        """Seconds between the points of a walk."""
        return float(np.median(np.diff(self.times)[self.linked])) if self.linked.any() else 1.0

    @property
    def independence(self) -> float:
        """What share of an independent event each point is worth."""
        return min(self.step / MEMORY, 1.0)

    @cached_property
    def phases(self) -> Array:
        """The times, from about -1 to 1."""
        return (self.times - self.period[0]) / self.period[1]

    @cached_property
    def live_mics(self) -> Array:
        return np.asarray(self.weights.any(axis=0))

    @cached_property
    def timed(self) -> Array:
        """Whether each point's emission is known."""
        return np.asarray(self.known_emission & (self.walks >= 0))

    @property
    def point_unknowns(self) -> Array:
        return 4 - self.timed

    @property
    def mic_redundancy(self) -> int:
        """How many more microphones there are than a point of the walk needs."""
        return int(self.live_mics.sum() - self.point_unknowns.min())

    @property
    def is_overdetermined(self) -> bool:
        """Whether so many are redundant that a point has no other branch, and absorbs no echo."""
        return self.mic_redundancy >= 5

    @cached_property
    def linked(self) -> Array:
        """Whether each point but the last is followed by another of its walk."""
        return np.asarray((self.walks[1:] == self.walks[:-1]) & (self.walks[1:] >= 0))

    @cached_property
    def bends(self) -> Array:
        """`(3, points - 2)`: three points in a row to their acceleration, over the usual one."""
        steps = np.where(self.linked, np.diff(self.times), 1.0)
        before, after = 1 / steps[:-1], 1 / steps[1:]
        scale = 2 / (steps[:-1] + steps[1:]) / ACCELERATION * (self.linked[:-1] & self.linked[1:])
        return scale * np.array([before, -before - after, after])

    @cached_property
    def links(self) -> Array:
        """`(2, points - 1)`: two emissions in a row to their difference, over the usual one."""
        return np.outer([-1, 1], self.linked * self.known_emission / EMISSION_LINK)

    @property
    def drift_prior(self) -> float:
        return TYPICAL_DRIFT * self.speed * self.period[1]

    @cached_property
    def free_map(self) -> Array:
        """Columns that span the allowed steps of the unknowns that all points share.

        Rows run over coordinates, offsets and drifts, each for every microphone; the last is the
        speed scale.
        """
        count, live = len(self.devices), self.live_mics
        movable = np.eye(count)[:, live & (not self.mics_known)]
        blocks = [movable, movable, movable[:, :0] if self.planar else movable]
        members = (self.devices[:, None] == np.unique(self.devices[live])) & live[:, None]
        blocks += [members[:, 1:], members if self.drifting else live[:, None]]
        return block_diagonal([*blocks, np.ones((1, int(self.constraints.fit_speed)))])

    def rows(self, chosen: Array | slice) -> Problem:
        return replace(
            self,
            times=self.times[chosen],
            walks=self.walks[chosen],
            ranges=self.ranges[chosen],
            weights=self.weights[chosen],
        )

    def only(self, used: Array) -> Problem:
        return replace(self, weights=self.weights * used)

    def clock_ranges(self, clocks: Array) -> Array:
        return clocks[:, 0] + self.phases[:, None] * clocks[:, 1]

    def residuals(self, state: State) -> Array:
        """Measured minus fitted: an echo is positive."""
        fitted = separations(state)[1] + state.emissions[:, None] + self.clock_ranges(state.clocks)
        return self.ranges - fitted


def separations(state: State) -> tuple[Array, Array]:
    """Vectors `(points, 3, microphones)` from microphone to point, and their lengths."""
    vectors = state.points[:, :, None] - state.mics.T
    return vectors, np.sqrt(np.einsum("kam,kam->km", vectors, vectors) + 1e-12)


def differences(stencil: Array, values: Array) -> Array:
    """A stencil, `Problem.bends` or `Problem.links`, applied to `(points, columns)`."""
    count = stencil.shape[1]
    return np.sum([row[:, None] * values[k : k + count] for k, row in enumerate(stencil)], axis=0)
