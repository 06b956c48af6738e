"""The model that every stage fits, in metres of path:

    range[j, i] = |source[j] - mic[i]| + emission[j] + clocks[i] · basis[j, :, i]

With an emission time for each event no microphone is a reference, so the noise stays uncorrelated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from micmap.clocks import clock_basis
from micmap.estimation.linalg import block_diagonal
from micmap.estimation.loss import masked_median, with_nearer_choices
from micmap.records import Array
from micmap.selfcal.constraints import Constraints, rigid_freedoms

SOURCE_UNKNOWNS = 4  # A position and an emission time.
DETOUR_SCATTER = 0.25  # Of a detour that several arrivals share; how much each one differs.


class State(NamedTuple):
    """The unknowns. Every array may have a leading axis of candidates."""

    mics: Array  # (microphones, 3)
    clocks: Array  # (microphones, terms)
    sources: Array  # (events, 3)
    emissions: Array  # (events,)
    speed_scale: Array  # (); the assumed speed of sound over the true one

    def take(self, index: int | slice | Array | None) -> State:
        """Some of the candidates; `None` makes a batch of one."""
        return State(*(part[index] for part in self))

    def part(self, events: Array, mics: Array) -> State:
        """Of one candidate, the events and microphones of two masks."""
        theirs = self.sources[events], self.emissions[events]
        return State(self.mics[mics], self.clocks[mics], *theirs, self.speed_scale)

    def copy(self) -> State:
        return State(*(np.array(part) for part in self))

    @staticmethod
    def stack(states: Sequence[State]) -> State:
        return State(*(np.stack(parts) for parts in zip(*states, strict=True)))

    def separations(self) -> tuple[Array, Array]:
        """Vectors `(events, 3, microphones)` from microphone to source, and their lengths."""
        vectors = self.sources[..., None] - self.mics.swapaxes(-1, -2).copy()[..., None, :, :]
        return vectors, np.sqrt(np.einsum("...km,...km->...m", vectors, vectors) + 1e-24)


@dataclass(frozen=True, eq=False)
class Problem:
    """A table with its large constants removed, and what may vary to explain it.

    A point whose weights are all zero takes no part.
    """

    ranges: Array  # (events, microphones), finite everywhere
    weights: Array  # (events, microphones), 0 in gaps, typically 1
    devices: Array  # (microphones,), the index of each one's clock
    times: Array  # (events, microphones), from -1 to 1 over the recording
    spread: float = 1.0  # m; how much the ranges vary, which is about the size of the layout
    degree: int = 0  # Of the clocks: 0 for offsets, 1 with drift, more with wander.
    drift_prior: float = np.inf  # m at the end of the recording; infinite without real times
    jumps: tuple[Array, ...] = ()  # For each, a mask of its device's arrivals from then on.
    detours: Array | float = 0.0  # m; what has been taken out of the ranges as known delays
    detour_variances: Array | float = 0.0  # And what that has added to the inverse weights.
    direct_db: Array | None = None  # As in `Arrivals`.
    # m from each range to the picker's second choice, in the events that may be a wall's echo.
    alternatives: Array | None = None
    planar: bool = False
    constraints: Constraints = field(default_factory=Constraints)
    mic_names: list[str] = field(default_factory=list)  # Of the whole table.

    @property
    def shape(self) -> tuple[int, int]:
        return self.ranges.shape[0], self.ranges.shape[1]

    @property
    def mic_dimensions(self) -> int:
        return 2 if self.planar else 3

    @cached_property
    def heard(self) -> Array:
        return self.weights > 0

    @cached_property
    def live_mics(self) -> Array:
        return np.asarray(self.heard.any(axis=0))

    @cached_property
    def live_events(self) -> Array:
        return np.asarray(self.heard.any(axis=1))

    @cached_property
    def live_constraints(self) -> Constraints:
        return self.constraints.among(self.live_mics)

    @cached_property
    def siblings(self) -> Array:
        """`(microphones, microphones)`: whether two share a clock."""
        return self.devices[:, None] == self.devices

    @cached_property
    def held_clocks(self) -> Array:
        """For each microphone, whether two other channels keep its clock in place if it moves."""
        return self.siblings.sum(axis=1) > 2

    @cached_property
    def event_times(self) -> Array:
        return masked_median(self.times, self.heard, axis=1)

    @cached_property
    def jump_terms(self) -> list[int]:
        """The term of each jump. Those of different devices share terms, which saves work."""
        owners = [int(jump.any(axis=0).argmax()) for jump in self.jumps]
        return [self.degree + 1 + owners[:k].count(owner) for k, owner in enumerate(owners)]

    @cached_property
    def basis(self) -> Array:
        """`(events, terms, microphones)`: the terms of `clock_basis`, and then the jumps."""
        basis = np.zeros((self.shape[0], max([self.degree, *self.jump_terms]) + 1, self.shape[1]))
        basis[:, : self.degree + 1] = clock_basis(self.times, self.degree).swapaxes(1, 2)
        for term, jump in zip(self.jump_terms, self.jumps, strict=True):
            basis[:, term] += jump
        return basis

    @cached_property
    def clock_maps(self) -> list[Array]:
        """For each clock term, orthonormal columns that span its allowed values.

        Channels of a device move together. Smooth terms sum to zero, since only their differences
        are observable; the mean of the clocks is also the best guess of true time.
        """
        members = self.devices[:, None] == np.unique(self.devices[self.live_mics])
        members = members & self.live_mics[:, None]
        sizes = np.sqrt(members.sum(axis=0))
        shared = members / sizes
        contrasts = shared @ np.linalg.svd(sizes[None])[2][1:].T
        steps = (self.basis[:, self.degree + 1 :] * self.heard[:, None]).sum(axis=0) > 0
        return [contrasts] * (self.degree + 1) + [shared[:, step @ members] for step in steps]

    @cached_property
    def free_map(self) -> Array:
        """Orthonormal columns that span the allowed steps of the microphones' unknowns.

        Rows run over coordinates, then clock terms, each for every microphone; the last is the
        speed scale.
        """
        count = self.shape[1]
        movable = np.eye(count)[:, self.live_mics]
        blocks = [movable, movable, movable[:, :0] if self.planar else movable, *self.clock_maps]
        return block_diagonal([*blocks, np.ones((1, int(self.constraints.fit_speed)))])

    def restricted(self, matrix: Array) -> Array:
        """`free_mapᵀ matrix free_map`, where the coordinates need only be picked out."""
        first = 3 * self.shape[1]
        picked = np.flatnonzero(np.concatenate([self.live_mics] * self.mic_dimensions))
        rest = self.free_map[first:, len(picked) :].astype(matrix.dtype)
        half = np.concatenate([matrix.take(picked, -2), rest.T @ matrix[..., first:, :]], axis=-2)
        return np.concatenate([half.take(picked, -1), half[..., first:] @ rest], axis=-1)

    @cached_property
    def mic_unknowns(self) -> Array:
        """For each microphone, the unknowns that only its own arrivals can settle."""
        counts = np.full(self.shape[1], self.mic_dimensions)
        counts[self.constraints.anchored] = 0
        return counts + (self.siblings.sum(axis=1) == 1) * (self.degree + 1)

    @cached_property
    def shared_unknowns(self) -> int:
        """The unknowns that do not belong to an event, less those that constraints settle."""
        axes, known = self.mic_dimensions, self.live_constraints
        shape = axes * int(self.live_mics.sum()) - rigid_freedoms(axes)
        shape = max(shape + known.fit_speed - known.equations(axes), 0)
        return shape + sum(block.shape[1] for block in self.clock_maps)

    @cached_property
    def unknowns(self) -> int:
        return self.shared_unknowns + SOURCE_UNKNOWNS * int(self.live_events.sum())

    @property
    def redundancy(self) -> int:
        return int(self.heard.sum()) - self.unknowns

    def only(self, used: Array) -> Problem:
        """The same problem with the arrivals of a mask alone."""
        return replace(self, weights=self.weights * used)

    def with_detours(self, detours: Array, noise: float) -> Problem:
        """With these delays taken out of the ranges, and less weight on the delayed."""
        added = (DETOUR_SCATTER * detours / noise) ** 2
        return self._delayed(self.detours + detours, self.detour_variances + added)

    def without_detours(self) -> Problem:
        return self._delayed(0.0, 0.0)

    def _delayed(self, detours: Array | float, variances: Array | float) -> Problem:
        ranges = self.ranges + self.detours - detours
        weights = self.weights / (1 + self.weights * (variances - self.detour_variances))
        return replace(
            self, ranges=ranges, weights=weights, detours=detours, detour_variances=variances
        )

    def unconstrained(self) -> Problem:
        return replace(self, constraints=Constraints())

    def part(self, events: Array, mics: Array) -> Problem:
        """The smaller problem of the events and microphones of two masks, without jumps."""
        known, number = self.constraints.among(mics), np.cumsum(mics) - 1
        others = self.alternatives
        return replace(
            self,
            ranges=self.ranges[events][:, mics],
            weights=self.weights[events][:, mics],
            devices=self.devices[mics],
            times=self.times[events][:, mics],
            jumps=(),
            direct_db=None,
            alternatives=None if others is None else others[events][:, mics],
            constraints=replace(known, anchored=number[known.anchored], pairs=number[known.pairs]),
        )

    def clocks_adding(self, added: Array) -> Array:
        """The clocks that come closest to adding this to each arrival."""
        basis = self.basis.transpose(2, 0, 1) * self.heard.T[..., None]
        return (np.linalg.pinv(basis) @ (added * self.heard).T[..., None])[..., 0]

    def adopt(self, state: State, other: Problem) -> State:
        """A state of the same table under another clock model."""
        return state._replace(clocks=self.clocks_adding(other.clock_ranges(state.clocks)))

    def allowed(self, state: State) -> State:
        """The nearest state that shares its clocks, and is flat, as this problem demands."""
        shares = self.siblings * (self.live_mics + 1e-30)
        clocks = shares / shares.sum(axis=1, keepdims=True) @ state.clocks
        common = clocks[..., self.live_mics, : self.degree + 1].mean(axis=-2)
        clocks[..., : self.degree + 1] -= common[..., None, :]
        emissions = state.emissions + common @ clock_basis(self.event_times, self.degree).T
        mics = state.mics * (np.arange(3) < self.mic_dimensions)
        return state._replace(mics=mics, clocks=clocks, emissions=emissions)

    def clock_ranges(self, clocks: Array) -> Array:
        """What the clocks add to each arrival."""
        total = clocks[..., None, :, 0]
        for term in range(1, self.basis.shape[1]):
            total = total + self.basis[:, term] * clocks[..., None, :, term]
        return total

    def residuals(self, state: State) -> Array:
        """Measured minus fitted, so an echo is positive; of the second choice, where that fits."""
        return with_nearer_choices(self.first_residuals(state), self.alternatives)

    def first_residuals(self, state: State) -> Array:
        paths = state.separations()[1]
        return self.ranges - paths - state.emissions[..., None] - self.clock_ranges(state.clocks)
