"""Wang et al.'s Algorithm 2: geometry from times of flight, by factoring their squares.

Section VI of the paper that `wang_timing` cites. Given the true timing, it is their Crocco baseline
(M. Crocco, A. Del Bue and V. Murino, IEEE Transactions on Signal Processing, 2012). The steps have
a tiny ridge, because a turn about the first source's axis changes nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from micmap.geometry import resolve_speed
from micmap.records import Array
from micmap.selfcal.papers.wang_timing import (
    RANK,
    batch_sizes,
    complete_table,
    doubly_differenced,
    estimate_timing,
    gauss_newton_steps,
)

GLOBAL_COST = 1e-10  # m⁴; only exact timing gets below this.
SMALLEST_STEP = 1e-9  # Of the unknowns, which are near 1.
DIVERGED = 1e6  # No unknown comes back from here.


class Layout(NamedTuple):
    """Positions in metres, up to rotation, mirror and shift."""

    mics: Array
    sources: Array


class Factors(NamedTuple):
    """(29), with the singular values shared between both sides, and the targets of (35)."""

    left: Array  # (microphones - 1, 3)
    right: Array  # (events - 1, 3)
    targets: Array

    @classmethod
    def of(cls, ranges: Array) -> Factors:
        squares = ranges**2
        right, values, left = np.linalg.svd(doubly_differenced(squares) / -2, full_matrices=False)
        roots = np.sqrt(values[:RANK])
        targets = np.r_[squares[0, 1:], squares[1:, 0]] - squares[0, 0]
        return cls(left[:RANK].T * roots, right[:, :RANK] * roots, targets)

    def points(self, unknowns: Array) -> tuple[Array, Array, Array]:
        """(30) for a batch of `[C, s_x1]`: the microphones less the first, the sources less the
        first, and the inverse of C."""
        mixing = unknowns[:, :9].reshape(-1, 3, 3)
        inverse = np.linalg.inv(mixing + 1e-30 * np.eye(3))
        return self.left @ mixing, self.right @ inverse.swapaxes(1, 2), inverse

    def residuals(self, unknowns: Array) -> tuple[Array, Array]:
        """ν of (38) and its Jacobian (39)."""
        mics, sources, inverse = self.points(unknowns)
        first = unknowns[:, None, 9:] * [1, 0, 0]
        fitted = np.concatenate(
            [mics * (mics - 2 * first), sources * (sources + 2 * first)], axis=1
        )
        of_mics = 2 * self.left[:, :, None] * (mics - first)[:, :, None]
        of_sources = -2 * ((sources + first) @ inverse)[..., None] * sources[:, :, None]
        by_mixing = np.concatenate([of_mics, of_sources], axis=1).reshape(len(unknowns), -1, 9)
        by_first = 2 * np.concatenate([-mics[..., :1], sources[..., :1]], axis=1)
        return fitted.sum(axis=2) - self.targets, np.concatenate([by_mixing, by_first], axis=2)


def _descend(factors: Factors, unknowns: Array, iterations: int) -> tuple[Array, Array]:
    """Gauss-Newton (40) from a batch of starts; the best point on each path, and its cost."""
    best, least = unknowns.copy(), np.full(len(unknowns), np.inf)
    active = np.arange(len(unknowns))
    for _ in range(iterations):
        residuals, jacobian = factors.residuals(unknowns)
        costs = (residuals**2).sum(axis=1)
        better = costs < least[active]
        best[active[better]], least[active[better]] = unknowns[better], costs[better]
        steps = gauss_newton_steps(jacobian.mT @ jacobian, (residuals[:, None] @ jacobian)[:, 0])
        unknowns = unknowns - steps
        going = (np.abs(steps).max(axis=1) > SMALLEST_STEP) & (np.abs(unknowns).max(1) < DIVERGED)
        unknowns, active = unknowns[going], active[going]
        if not len(active):
            break
    return best, least


def recover_geometry(
    flight_times: ArrayLike,
    *,
    speed_of_sound: float = 343.0,
    starts: int = 100,
    iterations: int = 100,
    seed: int | np.random.Generator = 0,
) -> Layout:
    """Algorithm 2 on a complete `(events, microphones)` table of times of flight, in seconds.

    The first microphone is the origin, and the first source lies on the x axis.
    """
    rng = np.random.default_rng(seed)
    factors = Factors.of(resolve_speed(speed_of_sound) * complete_table(flight_times, RANK + 1))
    best, least = np.r_[np.eye(3).ravel(), 0], np.inf
    for batch in batch_sizes(starts):
        ends, costs = _descend(factors, rng.normal(size=(batch, 10)), iterations)
        if costs.min() < least:
            best, least = ends[costs.argmin()], costs.min()
        if least < GLOBAL_COST:
            break
    mics, sources, _ = factors.points(best[None])
    origin = np.zeros((1, 3))
    return Layout(np.r_[origin, mics[0]], np.r_[origin, sources[0]] + np.array([best[9], 0, 0]))


def low_rank_chain(
    times: ArrayLike,
    *,
    max_distance: float = 10.0,
    speed_of_sound: float = 343.0,
    starts: int = 1000,
    iterations: int = 100,
    seed: int | np.random.Generator = 0,
) -> Layout:
    """Algorithm 1 and then Algorithm 2, with no refinement: the paper's "Proposed"."""
    rng = np.random.default_rng(seed)
    timing = estimate_timing(
        times,
        max_distance=max_distance,
        speed_of_sound=speed_of_sound,
        starts=starts,
        iterations=iterations,
        seed=rng,
    )
    return recover_geometry(
        timing.flight_times,
        speed_of_sound=speed_of_sound,
        starts=min(starts, 100),
        iterations=iterations,
        seed=rng,
    )
