"""How far to trust a walk's fit.

Neighbouring points share their errors, since a shadow or an echo lasts for seconds. So the linear
figure, which counts them as independent, is only the floor: a jackknife over stretches of the walk
adds what their disagreement shows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from micmap.clocks import device_numbers
from micmap.estimation.linalg import inverse_root
from micmap.geometry import principal_axes, procrustes
from micmap.records import Array
from micmap.selfcal.bound import Bound
from micmap.selfcal.covariance import LEAST_INFORMATION, rigid_moves, rigid_part
from micmap.selfcal.path.bundle import Fit
from micmap.selfcal.path.model import Problem, State

UNSEEN = 0.001  # m along each axis; no loudspeaker or microphone is a point to within less.
STRETCHES = 10  # Of the walk, each left out in turn: several seconds, as long as a shadow lasts.


class Uncertainty:
    """Factors, whose products are covariances, in the frame that aligns the microphones best.

    With `systematic=False` this is the bound for independent errors alone.
    """

    def __init__(self, fit: Fit, systematic: bool = True) -> None:
        self.fit, self.count = fit, len(fit.state.mics)
        bundle, free = fit.bundle, fit.problem.free_map
        self.normal = bundle.normal(fit.state, *bundle.cost(fit.state)[1:], LEAST_INFORMATION)
        columns = [fit.noise * free @ inverse_root(self.normal.matrix, LEAST_INFORMATION)]
        if systematic:
            # What is the same all along the walk shows in no residual; take the noise for its size.
            unseen = free[:, free[: 3 * self.count].any(axis=0)]
            columns += [_jackknife(fit), *_without_each_mic(fit), max(fit.noise, UNSEEN) * unseen]
        self.factor = np.hstack(columns)

    def _moved(self, points: Array, factor: Array) -> Array:
        """`(points, 3, columns)` in true metres, where the speed of sound is fitted too."""
        scale = self.fit.state.speed_scale
        return (factor - points[..., None] * self.factor[-1] / scale) / scale

    @cached_property
    def unaligned(self) -> Array:
        factor = self.factor[: 3 * self.count].reshape(3, self.count, -1).swapaxes(0, 1)
        return self._moved(self.fit.state.mics, factor)

    @cached_property
    def _alignment(self) -> Array:
        problem, live = self.fit.problem, self.fit.problem.live_mics
        return rigid_part(self.fit.state.mics[live], self.unaligned[live], problem.planar)

    def _aligned(self, points: Array, factor: Array) -> Array:
        return factor - rigid_moves(points, self.fit.problem.planar) @ self._alignment

    @cached_property
    def mics(self) -> Array:
        """`(microphones, 3, columns)`."""
        return self._aligned(self.fit.state.mics, self.unaligned)

    @property
    def mic_std(self) -> Array:
        return np.where(self.fit.problem.live_mics, np.linalg.norm(self.mics, axis=(1, 2)), np.nan)

    @property
    def clocks(self) -> Array:
        """`(microphones, 2, columns)`, in the units of `State.clocks`."""
        return self.factor[3 * self.count : -1].reshape(2, self.count, -1).swapaxes(0, 1)

    @cached_property
    def point_covariances(self) -> tuple[Array, Array]:
        """Each `(points, 3, 3)`: with the microphones taken as exact, and what those add."""
        points = self.fit.state.points
        shared = -self.normal.back(self.normal.coupling @ self.factor).reshape(len(points), 4, -1)
        shared = self._aligned(points, self._moved(points, shared[:, :3]))
        own = self.fit.noise**2 * diagonal_blocks(self.normal.root, 4)[:, :3, :3]
        return own, shared @ shared.swapaxes(1, 2)


def _jackknife(fit: Fit) -> Array:
    """A column for each stretch: how the shared unknowns move when it is left out."""
    problem, state = fit.problem, fit.state
    share = np.cumsum(np.sum(problem.weights * fit.used, axis=1))
    stretch = np.minimum(STRETCHES * share / share[-1], STRETCHES - 1).astype(int)
    moves = []
    for kept in (stretch != each for each in range(STRETCHES)):
        found = _refitted(fit, problem.rows(kept), state.rows(kept), problem.live_mics)
        moves.append(np.r_[found.mics.T.ravel(), found.clocks.T.ravel(), found.speed_scale])
    return (moves - np.mean(moves, axis=0)).T * np.sqrt(1 - 1 / STRETCHES)


def _without_each_mic(fit: Fit) -> list[Array]:
    """How the others move when one is left out. Among few, one that hears an echo bends all."""
    problem, state, live = fit.problem, fit.state, fit.problem.live_mics
    if problem.mic_redundancy < 2 or problem.is_overdetermined:
        return []
    moves = []
    for mic in np.flatnonzero(live):
        others = live & (np.arange(len(live)) != mic)
        found = _refitted(fit, problem.only(others), state, others)
        move = (found.mics - state.mics) * others[:, None]
        moves.append(np.r_[move.T.ravel(), 0 * state.clocks.ravel(), 0][:, None])
    return moves


def _refitted(fit: Fit, part: Problem, start: State, mics: Array) -> State:
    """The fit to a part, with the microphones of a mask aligned to the whole's where they may."""
    found = replace(fit.bundle, problem=part).refine(start, steps=4, damping=1e-6)
    if part.constraints.anchored.size or part.planar:
        return found
    return found._replace(mics=procrustes(found.mics[mics], start.mics[mics]).apply(found.mics))


def diagonal_blocks(root: Array, width: int) -> Array:
    """Of a banded matrix's inverse, from its lower Cholesky factor (Takahashi's recursion)."""
    bandwidth, size = len(root) - 1, root.shape[1]
    window, blocks = (
        np.zeros((bandwidth + 1, bandwidth + 1)),
        np.empty((size // width, width, width)),
    )
    for row in range(size - 1, -1, -1):
        below = root[1:, row] / root[0, row] * (row + np.arange(1, bandwidth + 1) < size)
        window[1:, 1:] = window[:-1, :-1].copy()
        window[0, 1:] = window[1:, 0] = -below @ window[1:, 1:]
        window[0, 0] = root[0, row] ** -2 - below @ window[0, 1:]
        if row % width == 0:
            blocks[row // width] = window[:width, :width]
    return blocks


def predict(
    mics: Array,
    path: Array,
    times: Array,
    noise: Array | float,
    *,
    known_emission: bool = True,
    walks: Array | None = None,
    mic_names: Sequence[str] | None = None,
    shared_clock: bool = False,
    planar: bool = False,
    drifting: bool = True,
    speed_of_sound: float = 343.0,
) -> Bound:
    """The accuracy that a walk allows if the errors of its arrivals are independent.

    `path` is `(points, 3)` at `times`. `noise` is in metres: one number, or `(points, microphones)`
    with `inf` for what is not heard. `walks` numbers each point's walk: -1 for a still sound.
    """
    sigma = np.broadcast_to(np.asarray(noise, float), (len(path), len(mics)))
    names = [str(k) for k in range(len(mics))] if mic_names is None else mic_names
    centre, _, axes = principal_axes(mics)
    local = [(points - centre) @ axes.T for points in (mics, path)]
    state = State(local[0], np.zeros((len(mics), 2)), local[1], np.zeros(len(path)), np.ones(()))
    problem = Problem(
        times=times,
        walks=np.zeros(len(path), int) if walks is None else walks,
        ranges=np.zeros(sigma.shape),
        weights=(sigma.min() / sigma) ** 2,
        devices=device_numbers(names, shared_clock),
        speed=speed_of_sound,
        known_emission=known_emission,
        period=Problem.period_of(times),
        drifting=drifting,
        planar=planar,
    )
    problem = replace(problem, ranges=-problem.residuals(state))
    found = Uncertainty(Fit(problem, state, float(sigma.min())), systematic=False)
    turned = axes.T @ np.where(problem.live_mics[:, None, None], found.mics, np.nan)
    middle, half_span = problem.period
    offsets = (found.clocks[:, 0] - found.clocks[:, 1] * middle / half_span) / speed_of_sound
    offsets -= offsets[0]
    unknowns = problem.free_map.shape[1] - 6 + problem.point_unknowns.sum()
    return Bound(
        turned @ turned.swapaxes(1, 2),
        axes.T @ np.add(*found.point_covariances) @ axes,
        offsets @ offsets.T,
        int(np.count_nonzero(problem.weights) - unknowns),
    )
