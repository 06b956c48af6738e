"""Ono's auxiliary-function method, the baseline of Wang et al.

N. Ono, H. Kohno, N. Ito and S. Sagayama, "Blind alignment of asynchronously recorded signals for
distributed microphone array", WASPAA 2009. The updates are derived here for the squared delay
errors of all pairs, which equal those of arrivals with free emission times. Gaps and weights are an
addition. There is no outlier rejection, and no drift.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from micmap.geometry import resolve_speed
from micmap.records import Array
from micmap.selfcal.factoring import Layout
from micmap.selfcal.timing import pseudo_toa

SMALLEST_MOVE = 1e-8  # m an iteration; convergence is so slow that more stops too soon.
CHECK_EVERY = 100  # Iterations; the test costs a good share of one.


def descend(
    ranges: Array, weights: Array, devices: Array, start: Layout, iterations: int
) -> Layout:
    """Iterate on a batch of layouts. No step can raise the cost.

    With the present directions from microphones to sources held, and each measured range laid
    along its direction, the cost is bounded by a quadratic whose minimum is a mean.
    """
    mics, sources = start
    by_event = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
    by_mic = weights / np.maximum(weights.sum(axis=0), 1e-30)
    same = (devices[:, None] == devices) * (weights.sum(axis=0) + 1e-30)
    sharing = (same / same.sum(axis=1, keepdims=True)).T
    offsets = np.zeros((len(mics), 1, len(devices)))
    for iteration in range(iterations):
        vectors = sources[:, :, None] - mics[:, None]
        paths = np.sqrt(np.einsum("bnmk,bnmk->bnm", vectors, vectors) + 1e-24)
        left = ranges - paths
        left -= ((left - offsets) * by_event).sum(axis=2, keepdims=True)
        offsets = (left * by_mic).sum(axis=1, keepdims=True) @ sharing
        targets = paths + left - offsets
        # A negative range has no direction to lie along; it pulls no further than to zero.
        laid = vectors * (np.maximum(targets, 0) / paths)[..., None]
        sources = by_event @ mics + np.einsum("nm,bnmk->bnk", by_event, laid)
        moved = by_mic.T @ sources - np.einsum("nm,bnmk->bmk", by_mic, laid)
        if iteration % CHECK_EVERY == 0 and np.abs(moved - mics).max() < SMALLEST_MOVE:
            break
        mics = moved
    return Layout(mics, sources)


def ono(
    times: ArrayLike,
    *,
    start: Layout | None = None,
    max_distance: float = 10.0,
    speed_of_sound: float = 343.0,
    iterations: int = 20_000,
    seed: int | np.random.Generator = 0,
) -> Layout:
    """Ono's method on a complete `(events, microphones)` table of seconds, from one start.

    Without `start` the points begin at random, no more than `max_distance` metres apart. Starting
    from `low_rank_chain` gives Wang's "Proposed + refinement".
    """
    ranges = resolve_speed(speed_of_sound) * pseudo_toa(times)
    events, count = ranges.shape
    if start is None:
        points = np.random.default_rng(seed).uniform(0, max_distance / 3**0.5, (count + events, 3))
        start = Layout(points[:count], points[count:])
    batch = Layout(np.asarray(start.mics, float)[None], np.asarray(start.sources, float)[None])
    end = descend(ranges, np.ones_like(ranges), np.arange(count), batch, iterations)
    return Layout(end.mics[0], end.sources[0])
