"""Wang et al.'s Algorithm 1: onset and capture times from the low rank of squared ranges.

L. Wang, T.-K. Hon, J. D. Reiss and A. Cavallaro, "Self-localization of ad-hoc arrays using time
difference of arrivals", IEEE Transactions on Signal Processing, 2016, sections IV and V.

Equation (1) is kept throughout: `time = distance / c + onset - capture`. The paper's bounds (21) to
(28) take the capture time with the opposite sign, so they are derived again here. The work is done
in metres.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from micmap.errors import InputError
from micmap.geometry import resolve_speed
from micmap.records import Array

RANK = 3
SMALLEST_TABLE = 5  # Microphones and events; with fewer, any timing gives rank 3.
PENALTY = 1e9  # λ in (16)
GLOBAL_COST = 1e-5  # m⁴; the paper's ζ_T2 of 1e-15 s⁴
DIVERGED = 1e3  # Times the largest distance; no onset or capture time comes back from there.
SMALLEST_STEP = 1e-7  # m; convergence is quadratic, so the next would be rounding error.
STARTS_AT_ONCE = (8, 512)  # The first batch is what an exact table needs; later ones grow.


class Timing(NamedTuple):
    """`flight_times = pseudo_toa(times) - onsets[:, None] + captures`, all in seconds."""

    onsets: Array
    captures: Array
    flight_times: Array
    cost: float  # m⁴; the squared norm of ζ_B in (18)
    starts: int  # Tried up to the first global convergence, or in all.
    converged: bool  # Whether the cost shows global convergence; with noise it never does.


def complete_table(times: ArrayLike, least: int) -> Array:
    table = np.asarray(times, float)
    if table.ndim != 2 or min(table.shape) < least or not np.isfinite(table).all():
        raise InputError(f"this method needs a table without gaps, at least {least} by {least}")
    return table


def pseudo_toa(times: ArrayLike) -> Array:
    """The pseudo-TOA matrix (9), `(events, microphones)`: delays after the first microphone.

    Each microphone's mean is removed as well, which only shifts its capture time.
    """
    table = complete_table(times, 2)
    delays = table - table[:, :1]
    return delays - delays.mean(axis=0)


def timing_bounds(events: int, mics: int, longest: float) -> tuple[Array, Array]:
    """Bounds (28) on the capture times and then the onsets after the first, for `pseudo_toa`.

    With flight times `f` up to `longest`: `capture[0] = f[0, 0]`, `onset[j] = f[0, 0] - f[j, 0]`,
    and `capture[i]` is the mean of `f[j, i] + onset[j]`.
    """
    lower = np.r_[0, np.full(mics - 1, 1 / events - 1), np.full(events - 1, -1)]
    upper = np.r_[1, np.full(mics - 1, 2 - 1 / events), np.full(events - 1, 1)]
    return longest * lower, longest * upper


def doubly_differenced(squares: Array) -> Array:
    """(5): less the first microphone and the first event, along the last two axes."""
    return squares[..., 1:, 1:] - squares[..., :1, 1:] - squares[..., 1:, :1] + squares[..., :1, :1]


def _corrected(table: Array, unknowns: Array) -> Array:
    mics = table.shape[1]
    ranges = table + unknowns[:, None, :mics]
    ranges[:, 1:] -= unknowns[:, mics:, None]
    return ranges


def timing_slopes(ranges: Array) -> tuple[Array, Array]:
    """Each capture or onset time changes (5) by an outer product: its column and its row."""
    batch, events, mics = ranges.shape
    columns, rows = (np.empty((batch, side - 1, mics + events - 1)) for side in (events, mics))
    columns[..., :mics] = 2 * (ranges[:, 1:] - ranges[:, :1])
    columns[..., mics:] = -np.eye(events - 1)
    rows[..., :mics] = np.eye(mics)[1:] - np.eye(mics)[0]
    rows[..., mics:] = 2 * (ranges[:, 1:, 1:] - ranges[:, 1:, :1]).mT
    return columns, rows


def _descend(table: Array, timing: Array, longest: float, iterations: int) -> tuple[Array, Array]:
    """Gauss-Newton (20) from a batch of starts; where each ended, and its cost.

    X enters ζ_B linearly, so its part of each step is projected out and recovered afterwards.
    """
    timing, measured = timing.copy(), doubly_differenced(table**2)
    low_rank = doubly_differenced(_corrected(table, timing) ** 2)
    mixing = low_rank[:, RANK:] @ np.linalg.pinv(low_rank[:, :RANK])
    active, costs = np.arange(len(timing)), np.full(len(timing), np.inf)
    for remaining in reversed(range(iterations + 1)):
        ranges = _corrected(table, timing[active])
        low_rank = doubly_differenced(ranges**2)
        basis = low_rank[:, :RANK]
        misfit = mixing @ basis - low_rank[:, RANK:]
        costs[active] = (misfit**2).sum(axis=(1, 2))
        if not remaining:
            break
        columns, rows = timing_slopes(ranges)
        mixed = mixing @ columns[:, :RANK] - columns[:, RANK:]
        inverse = basis.mT @ np.linalg.inv(_invertible(_gram(basis.mT)))
        across = rows - inverse @ (basis @ rows)
        normal = _gram(mixed) * _gram(across)
        gradient = np.einsum("bij,bij->bj", mixed, misfit @ across)
        normal += _gram(columns / PENALTY) * _gram(rows)
        gradient += np.einsum("bij,bij->bj", columns, (low_rank - measured) @ rows) / PENALTY**2
        steps = gauss_newton_steps(normal, gradient)
        timing[active] -= steps
        mixing = mixing - (misfit - (mixed * steps[:, None]) @ rows.mT) @ inverse
        lost = ~(np.abs(timing[active]).max(axis=1) < DIVERGED * longest)
        costs[active[lost]] = np.inf
        going = ~lost & (np.abs(steps).max(axis=1) > SMALLEST_STEP)
        active, mixing = active[going], mixing[going]
        if not len(active):
            break
    return timing, costs


def gauss_newton_steps(normal: Array, gradient: Array) -> Array:
    return np.linalg.solve(_invertible(normal), gradient[..., None])[..., 0]


def batch_sizes(starts: int) -> Iterator[int]:
    """Few starts first, as one of them usually converges, and then many for speed."""
    tried = 0
    while tried < starts:
        size = min(int(np.clip(4 * tried, *STARTS_AT_ONCE)), starts - tried)
        yield size
        tried += size


def _gram(matrices: Array) -> Array:
    return matrices.mT @ matrices.copy()  # Without the copy, NumPy takes a slower routine.


def _invertible(matrices: Array) -> Array:
    """Adds a ridge at the level of rounding, for directions that no equation fixes."""
    diagonals = np.einsum("bii->bi", matrices)
    diagonals += 1e-15 * diagonals.sum(axis=1, keepdims=True) + 1e-100
    return matrices


def estimate_timing(
    times: ArrayLike,
    *,
    max_distance: float = 10.0,
    speed_of_sound: float = 343.0,
    starts: int = 1000,
    iterations: int = 100,
    seed: int | np.random.Generator = 0,
) -> Timing:
    """Algorithm 1 on a complete `(events, microphones)` table of seconds.

    Starts are drawn within the bounds that `max_distance` (metres) gives, until one converges
    globally or `starts` have been tried; then the one of least cost is returned.
    """
    speed, rng = resolve_speed(speed_of_sound), np.random.default_rng(seed)
    table = speed * pseudo_toa(complete_table(times, SMALLEST_TABLE))
    if starts < 1 or not max_distance > 0:
        raise InputError("starts and max_distance must be positive")
    events, mics = table.shape
    lower, upper = timing_bounds(events, mics, max_distance)
    best, least, tried = (lower + upper) / 2, np.inf, 0
    for batch in batch_sizes(starts):
        drawn = rng.uniform(lower, upper, (batch, len(lower)))
        for timing, cost in zip(*_descend(table, drawn, max_distance, iterations), strict=True):
            tried += 1
            if cost < least:
                best, least = timing, float(cost)
            if least < GLOBAL_COST:
                break
        if least < GLOBAL_COST:
            break
    flight_times = _corrected(table, best[None])[0] / speed
    onsets, captures = np.r_[0, best[mics:]] / speed, best[:mics] / speed
    return Timing(onsets, captures, flight_times, least, tried, least < GLOBAL_COST)
