"""The likeliest shadow of each microphone, while the sources stay as the others place them.

Its arrivals are compared with what the others predict, and fitted again with a common delay on
every possible arc of directions around it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from micmap.estimation.linalg import apply, inverse_cholesky
from micmap.estimation.loss import student_density
from micmap.records import Array
from micmap.selfcal.evidence import CHANCE_WIDTH, OUTLIER_SHARES
from micmap.selfcal.model import DETOUR_SCATTER, Problem
from micmap.selfcal.outliers import Fit

ARC_SHARES = (0.1, 0.7)  # Of a microphone's sounds: the narrowest arc, and the widest.
MOST_SOUNDS = 60  # Of a microphone's, that arcs are scored on; more would share their errors.
AT_ONCE = 6  # Microphones whose arcs fit the processor's cache.


class Shadow(NamedTuple):
    odds: float  # Their log, against no shadow.
    detours: Array  # (events,), m
    move: Array  # Of the microphone's position and clock terms.


def likeliest_shadows(fit: Fit, plain: Problem) -> dict[int, Shadow]:
    """By microphone. `plain` is the fit's problem before any shadow was taken out."""
    live = np.flatnonzero(fit.kept.live_mics)
    groups = np.array_split(live, math.ceil(len(live) / AT_ONCE))
    found = [shadow for mics in groups for shadow in _shadows(fit, plain, mics)]
    return dict(zip(live.tolist(), found, strict=True))


def azimuths_of(fit: Fit, vectors: Array) -> Array:
    return np.arctan2(vectors @ fit.axes[1], vectors @ fit.axes[0])


def _arcs(azimuths: Array) -> Array:
    """Rows of a first angle and a width: an empty arc, and then from one sound to another."""
    edges, count = np.sort(azimuths), len(azimuths)
    sizes = np.unique(np.maximum(count * np.linspace(*ARC_SHARES, 19), 3).round().astype(int))
    firsts = np.arange(0, count, count // 40 + 1)[:, None]
    widths = (edges[(firsts + sizes - 1) % count] - edges[firsts]) % (2 * np.pi)
    return np.vstack([[0, -1], np.column_stack([edges[firsts].repeat(len(sizes)), widths.ravel()])])


def _inside(arcs: Array, azimuths: Array) -> Array:
    turned = azimuths[:, None] - arcs[..., :1]
    return turned + 2 * np.pi * (turned < 0) <= arcs[..., 1:]


def _padded(arrays: list[Array]) -> Array:
    """Stacked, with -1 where one is shorter."""
    shape = len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]
    stack = np.full(shape, -1, arrays[0].dtype)
    for row, array in zip(stack, arrays, strict=True):
        row[: len(array)] = array
    return stack


def _sounds(fit: Fit, mic: int) -> Array:
    """An event for each spot that the microphone heard, or for some of very many."""
    heard = np.flatnonzero(fit.placed.heard[:, mic])
    rows = heard[np.unique(fit.spots[heard], return_index=True)[1]]
    return rows[:: len(rows) // MOST_SOUNDS + 1]


def _shadows(fit: Fit, plain: Problem, mics: Array) -> list[Shadow]:
    """Each one's likeliest arc, by Student's t fits that drop the less likely as the loss narrows.

    Tables are `(microphones, arcs, sounds)`.
    """
    linear, spread = fit.linearised, plain.spread
    azimuths = azimuths_of(fit, linear.own[:, :3, mics].transpose(2, 0, 1))
    sounds = [_sounds(fit, mic) for mic in mics]
    rows = _padded(sounds)
    counted, rows = rows[:, None] >= 0, np.where(rows >= 0, rows, rows[:, :1])
    cells = rows[:, None], mics[:, None, None]
    predicted = linear.event_variances[cells]
    room = np.maximum(1 - predicted * fit.robust_weights[cells], 1e-6)
    errors = fit.residuals[cells] / room + plain.ranges[cells] - fit.problem.ranges[cells]
    variances = fit.noise**2 * (1 / plain.weights[cells] + predicted / room)
    slopes = linear.theirs[rows, :, mics[:, None]]
    slopes[plain.held_clocks[mics], :, 3:] = 0

    arcs = _padded([_arcs(angles[own]) for angles, own in zip(azimuths, sounds, strict=True)])
    shaded = _inside(arcs, np.take_along_axis(azimuths, rows, 1)) & counted
    # Single precision halves the time; only the normal equations need more.
    errors, variances = errors.astype(np.float32), variances.astype(np.float32)
    outlier_densities = (2 / (CHANCE_WIDTH * spread) * np.array(OUTLIER_SHARES)).astype(np.float32)
    squares, scatter = errors**2, np.zeros_like(errors)
    for blur in (0.1 * spread, math.sqrt(0.1 * spread * fit.noise), fit.noise, 0, 0):
        blurred = variances + float(blur) ** 2
        weights = np.broadcast_to(5 * counted / (4 * (blurred + scatter) + squares), shaded.shape)
        moves, log_volumes = _fitted_with_delay(slopes, shaded, errors, weights, spread)
        moves = moves.astype(np.float32)
        late = shaded * moves[..., -1:]
        left = errors - moves[..., :-1] @ slopes.swapaxes(1, 2).astype(np.float32) - late
        squares, scatter = left**2, (DETOUR_SCATTER * late) ** 2
        total, chance = blurred + scatter, np.where(left < 0, *outlier_densities)
        with np.errstate(over="ignore"):  # A wild arrival's density is then 0, as it should be.
            likelihoods = student_density(squares / total) / np.sqrt(total) + chance
        odds = np.vecdot(np.log(likelihoods), counted.astype(np.float32)) + log_volumes
        odds = np.where(moves[..., -1] > 0, odds - odds[:, :1], -np.inf)
        best = 1 + np.argsort(-odds[:, 1:])[:, : odds.shape[1] // 4 + 1]
        kept = np.arange(len(mics))[:, None], np.hstack([0 * best[:, :1], best])  # And the empty.
        arcs, shaded, moves, odds = arcs[kept], shaded[kept], moves[kept], odds[kept]
        squares, scatter = squares[kept], scatter[kept]
    detours = _inside(arcs[:, 1:2], azimuths)[:, 0] * fit.placed.heard.T[mics] * moves[:, 1, -1:]
    return list(map(Shadow, odds[:, 1], detours, moves[:, 1, :-1]))


def _fitted_with_delay(
    slopes: Array, shaded: Array, errors: Array, weights: Array, spread: float
) -> tuple[Array, Array]:
    """For each microphone and arc, weighted least squares of its move and then a delay of the
    `shaded` sounds; and the log of the volume that the fit leaves open."""
    columns, inside = np.concatenate([slopes.swapaxes(1, 2), errors], axis=1), weights * shaded
    mics, size, sounds = columns.shape
    products = (columns[:, :, None] * columns[:, None]).reshape(mics, -1, sounds)
    information = (products @ weights.swapaxes(1, 2)).swapaxes(0, 1).reshape(size, size, mics, -1)
    shared, targets = (columns @ inside.swapaxes(1, 2)).swapaxes(0, 1), information[-1].copy()
    targets[-1], shared[-1] = shared[-1], inside.sum(axis=2)
    information[-1] = information[:, -1] = shared
    root = inverse_cholesky(information.reshape(size, size, -1), 1 / spread**2)
    moves = apply(root.swapaxes(0, 1), apply(root, targets.reshape(size, -1)))
    return moves.T.reshape(mics, -1, size), np.log(np.diagonal(root)).sum(axis=1).reshape(mics, -1)
