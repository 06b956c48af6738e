"""Wang et al.'s Algorithm 1: onset and capture times from the low rank of squared ranges.

L. Wang, T.-K. Hon, J. D. Reiss and A. Cavallaro, "Self-localization of ad-hoc arrays using time
difference of arrivals", IEEE Transactions on Signal Processing, 2016, sections IV and V.

Equation (1) is kept throughout: `time = distance / c + onset - capture`. The paper's bounds (21) to
(28) take the capture time with the opposite sign, so they are derived again here. The work is done
in metres, and each Gauss-Newton step is solved by QR, as λ would ruin the normal equations.
"""

from __future__ import annotations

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
STARTS_AT_ONCE = 8  # About what a 12 x 12 table needs, by the paper's Figure 6.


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
    events, mics = table.shape
    onsets = np.pad(unknowns[:, mics : mics + events - 1], ((0, 0), (1, 0)))
    return table - onsets[:, :, None] + unknowns[:, None, :mics]


def timing_residuals(table: Array, unknowns: Array) -> tuple[Array, Array, Array]:
    """ζ_A and ζ_B of (18), and the Jacobian of both, for a batch of `[captures, onsets, X]`."""
    (events, mics), batch = table.shape, len(unknowns)
    timed, others = mics + events - 1, events - 1 - RANK
    mixing = unknowns[:, timed:].reshape(batch, others, RANK)
    ranges = _corrected(table, unknowns)
    low_rank = doubly_differenced(ranges**2)
    change = low_rank - doubly_differenced(table**2)
    misfit = mixing @ low_rank[:, :RANK] - low_rank[:, RANK:]

    by_capture = np.broadcast_to(np.eye(mics)[:, None], (mics, events, mics))
    by_onset = np.broadcast_to(-np.eye(events)[1:, :, None], (events - 1, events, mics))
    slopes = doubly_differenced(2 * ranges[:, None] * np.concatenate([by_capture, by_onset]))
    through = mixing[:, None] @ slopes[:, :, :RANK] - slopes[:, :, RANK:]
    by_mixing = np.eye(others)[:, None, :, None] * low_rank[:, None, :RANK, None]
    split = change[0].size
    jacobian = np.zeros((batch, unknowns.shape[1], split + misfit[0].size))
    jacobian[:, :timed, :split] = slopes.reshape(batch, timed, -1)
    jacobian[:, :timed, split:] = through.reshape(batch, timed, -1)
    jacobian[:, timed:, split:] = by_mixing.reshape(batch, others * RANK, -1)
    return change.reshape(batch, -1), misfit.reshape(batch, -1), jacobian.swapaxes(1, 2)


def _descend(table: Array, timing: Array, longest: float, iterations: int) -> tuple[Array, Array]:
    """Gauss-Newton (20) from a batch of starts; where each ended, and its cost."""
    low_rank = doubly_differenced(_corrected(table, timing) ** 2)
    mixing = low_rank[:, RANK:] @ np.linalg.pinv(low_rank[:, :RANK])
    unknowns = np.concatenate([timing, mixing.reshape(len(timing), -1)], axis=1)
    size, timed = unknowns.shape[1], timing.shape[1]
    active, costs = np.arange(len(timing)), np.full(len(timing), np.inf)
    for remaining in reversed(range(iterations + 1)):
        change, misfit, jacobian = timing_residuals(table, unknowns[active])
        costs[active] = (misfit**2).sum(axis=1)
        if not remaining:
            break
        system = np.concatenate([jacobian, np.c_[change, misfit][..., None]], axis=2)
        system[:, : change.shape[1]] /= PENALTY
        upper = np.asarray(np.linalg.qr(system[:, ::-1], mode="r"))  # Heavy rows first is stable.
        square = upper[:, :size, :size] + 1e-100 * np.eye(size)
        steps = np.linalg.solve(square, upper[:, :size, size:])[..., 0]
        unknowns[active] -= steps
        lost = ~(np.abs(unknowns[active, :timed]).max(axis=1) < DIVERGED * longest)
        costs[active[lost]] = np.inf
        active = active[~lost & (np.abs(steps[:, :timed]).max(axis=1) > SMALLEST_STEP)]
        if not len(active):
            break
    return unknowns[:, :timed], costs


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
    while tried < starts and least >= GLOBAL_COST:
        drawn = rng.uniform(lower, upper, (min(STARTS_AT_ONCE, starts - tried), len(lower)))
        for timing, cost in zip(*_descend(table, drawn, max_distance, iterations), strict=True):
            tried += 1
            if cost < least:
                best, least = timing, float(cost)
            if least < GLOBAL_COST:
                break
    flight_times = _corrected(table, best[None])[0] / speed
    onsets, captures = np.r_[0, best[mics:]] / speed, best[:mics] / speed
    return Timing(onsets, captures, flight_times, least, tried, least < GLOBAL_COST)
