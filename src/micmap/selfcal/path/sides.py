"""Which side of the path's plane each microphone lies on.

A walk is always flatter than it is wide, so each microphone's mirror image in that plane is the
likeliest rival. If the walk is quite flat, only anchors or distances can tell.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from micmap.estimation.loss import masked_median
from micmap.geometry import principal_axes, without_strays
from micmap.records import Array
from micmap.selfcal.constraints import Constraints
from micmap.selfcal.path.bundle import ROUGH_NOISE, Fit, lead, settle
from micmap.selfcal.path.model import State
from micmap.selfcal.path.placing import MOST_MICS, resampled, thinned

FLAT = 0.05  # m RMS; footsteps and a nodding head stay within this.
DECISIVE = 10.0  # Noise variances of independent errors by which a rival must lose.


def path_plane(fit: Fit) -> tuple[Array, Array, Array]:
    """`principal_axes` of the points that enough microphones fix, but for any that ran far off."""
    fixed = fit.used.sum(axis=1) > fit.problem.point_unknowns
    points = fit.state.points[fixed if fixed.sum() > 3 else slice(None)]
    return principal_axes(points[without_strays(points)])


def heights(fit: Fit) -> Array:
    centre, _, axes = path_plane(fit)
    return (fit.state.mics - centre) @ axes[2]


def is_flat(fit: Fit) -> bool:
    return bool(path_plane(fit)[1][2] < FLAT)


def mirrored(fit: Fit, mics: Array) -> State:
    moves = 2 * np.outer(heights(fit) * mics, path_plane(fit)[2][2])
    return fit.state._replace(mics=fit.state.mics - moves)


def best_sides(fit: Fit) -> tuple[Fit, Array]:
    """The fit with each microphone on its likelier side, and a mask of those still in doubt."""
    live = fit.problem.live_mics
    if fit.problem.planar:
        return fit, np.zeros_like(live)
    apart = live & (np.abs(heights(fit)) > FLAT)
    if is_flat(fit):  # Most microphones lie below a hand or a mouth, so put all on one side.
        stray = heights(fit) * np.median(heights(fit)[live]) < 0
        return settle(fit.problem, mirrored(fit, stray), 2 * fit.noise), apart
    # How much the ranges would change, beyond what a clock offset takes up.
    changes = fit.problem.residuals(mirrored(fit, live)) - fit.problem.residuals(fit.state)
    changes -= masked_median(changes, fit.used, axis=0)
    plainness = masked_median(np.abs(changes), fit.used, axis=0)
    redundant = fit.problem.mic_redundancy > 2  # Else the path may make up for it.
    doubted = np.flatnonzero(apart & ~(redundant & (plainness > DECISIVE * fit.noise)))
    open_sides, rows = np.zeros_like(live), thinned(fit.problem)
    for mic in doubted[np.argsort(plainness[doubted])[:MOST_MICS]]:
        single = np.arange(len(live)) == mic
        small = settle(fit.problem.rows(rows), fit.state.rows(rows), fit.noise, 0.5)
        rival = settle(small.problem, mirrored(small, single), 4 * fit.noise, 0.5)
        if heights(rival)[mic] * _facing(rival, small) * heights(small)[mic] < 0:
            margin = lead(small, rival)
            open_sides[mic] = abs(margin) < DECISIVE
            if margin < 0:
                state = resampled(rival.state, rival.problem, fit.problem)
                fit = settle(fit.problem, state, ROUGH_NOISE)
    return fit, open_sides


def _facing(fit: Fit, other: Fit) -> float:
    """1 or -1: the sign of a plane's normal is arbitrary."""
    return float(np.sign(path_plane(fit)[2][2] @ path_plane(other)[2][2]))


def constrained_sides(fit: Fit, open_sides: Array, known: Constraints) -> tuple[Fit, Array]:
    """Settle the open sides of the microphones that anchors or distances name."""
    named = np.isin(np.arange(len(open_sides)), np.r_[known.anchored, known.pairs.ravel()])
    doubted = np.flatnonzero(open_sides & named)
    if not len(doubted):
        return fit, open_sides
    among = known.anchored[np.transpose(np.triu_indices(len(known.anchored), 1))]
    pairs = np.r_[among, known.pairs]
    anchors = np.zeros_like(fit.state.mics)
    anchors[known.anchored] = known.anchors
    given = np.r_[np.linalg.norm(np.diff(anchors[among], axis=1)[:, 0], axis=1), known.lengths]
    if not len(given):
        return fit, open_sides
    images = np.stack([fit.state.mics, mirrored(fit, open_sides).mics])

    def misfits(flips: Array) -> Array:
        ends = images[flips[:, pairs].astype(int), pairs]
        lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=-1)
        scale = np.median(lengths / np.maximum(given, 1e-9), axis=1, keepdims=True)  # Any unit.
        scale = np.where(known.fit_speed | (np.abs(np.log(scale)) > 1), scale, 1.0)
        return np.log1p(((lengths - scale * given) / FLAT * 2) ** 2).sum(axis=1)

    best = np.zeros(len(open_sides), bool)
    for group in np.array_split(doubted, -(-len(doubted) // MOST_MICS)) * 2:
        options = np.tile(best, (2 ** len(group), 1))
        options[:, group] = list(itertools.product([False, True], repeat=len(group)))
        best = options[np.argmin(misfits(options) + 1e-3 * options.sum(axis=1))]
    # Microphones that no length joins may still be mirrored as a group; only the largest is sure.
    joined = np.eye(len(best), dtype=bool)
    joined[pairs[:, 0], pairs[:, 1]] = joined[pairs[:, 1], pairs[:, 0]] = True
    for _ in range(len(best).bit_length()):
        joined = joined @ joined
    groups = joined[(joined & ~open_sides).any(axis=1)] if not is_flat(fit) else joined[:0]
    settled = groups.any(axis=0) if len(groups) else joined[joined.sum(axis=1).argmax()]
    problem = replace(fit.problem, constraints=Constraints())
    return settle(problem, mirrored(fit, best), 2 * fit.noise), open_sides & ~settled
