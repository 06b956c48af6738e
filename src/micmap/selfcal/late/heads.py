"""A talker's head: sound reaches the microphones behind it late, by up to 5 cm of path, and weak.

The head is a rigid sphere with the mouth on it. Each event's heading is read from the levels of its
direct sound, and then from the delays too.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from micmap.estimation.loss import masked_median
from micmap.geometry import detour_around
from micmap.records import Array
from micmap.selfcal.late.shade import levels_at_one_metre
from micmap.selfcal.outliers import Fit, polish

HEAD_RADIUS = 0.09  # m
FRONT_TO_SIDE = 4.5  # dB by which a voice's whitened direct sound falls, and again to the back.
LEVEL_SCATTER = 2.5  # dB, of each arrival's level, and of each event's.
SHOWN = 0.15  # Of the expected delays; talkers' residuals show about 0.45, and clicks' far less.


def without_head_delays(fit: Fit) -> Fit:
    """A fit of the table with these delays taken out, if the residuals bear them out."""
    if fit.problem.direct_db is None:
        return fit
    turns = np.linspace(0, 2 * np.pi, 36, endpoint=False)
    headings = np.c_[np.cos(turns), np.sin(turns)] @ fit.axes[:2]
    cosines = -headings @ fit.linearised.own[:, :3]
    delays = detour_around(HEAD_RADIUS, cosines) * fit.placed.heard[:, None]
    by_level = _level_misfits(fit, fit.problem.direct_db, cosines)
    if np.median(by_level.min(axis=1)[fit.kept.live_events]) > fit.kept.live_mics.sum() - 1:
        return fit  # No voice has such levels; a body's shadow, say, is deeper and narrower.

    # Delays that were chosen by the residuals would always fit them.
    expected = _mean(delays, by_level)
    in_full = fit.linearised.residual_products(expected[None], expected)[0][0]
    shown = np.sum(fit.robust_weights * expected * fit.residuals)
    if shown <= SHOWN * in_full:
        return fit

    plain, best, taken = fit.problem, fit, 0 * expected
    for _ in range(3):  # The delays move the fit, which sharpens the headings.
        taken = _mean(delays, by_level + _delay_misfits(best, delays - taken[:, None]))
        shorter = plain.with_detours(taken, fit.noise)
        problem = replace(plain, ranges=shorter.ranges, weights=shorter.weights)
        best = polish(problem, best.state, best.noise) or best
    return best if best.places_as(fit) else fit


def _mean(delays: Array, misfits: Array) -> Array:
    """Of `(events, headings, microphones)`, over the headings, by their chi-squared misfits."""
    chances = np.exp((misfits.min(axis=1, keepdims=True) - misfits) / 2)
    return np.einsum("nk,nkm->nm", chances / chances.sum(axis=1, keepdims=True), delays)


def _level_misfits(fit: Fit, direct_db: Array, cosines: Array) -> Array:
    levels, known = levels_at_one_metre(fit.placed, direct_db, fit.paths)
    levels -= masked_median(levels, known, axis=0)
    left = known[:, None] * (levels[:, None] - FRONT_TO_SIDE * cosines) / LEVEL_SCATTER
    return (left**2).sum(axis=2) - left.sum(axis=2) ** 2 / (known.sum(axis=1, keepdims=True) + 1)


def _delay_misfits(fit: Fit, delays: Array) -> Array:
    """Once each event has moved to fit what these delays leave."""
    left = fit.residuals[:, None] - delays
    pulls = fit.robust_weights[:, None] * left
    absorbed = pulls @ fit.linearised.whitened.swapaxes(1, 2)
    return ((pulls * left).sum(axis=2) - (absorbed**2).sum(axis=2)) / fit.noise**2
