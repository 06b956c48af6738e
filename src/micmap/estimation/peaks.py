"""Where a sampled curve peaks, and where a series gains most."""

from __future__ import annotations

import numpy as np

from micmap.records import Array


def vertex(left: Array, top: Array, right: Array) -> Array:
    """How many samples from `top` the parabola through three of them peaks; 0 if it does not."""
    bend = 2 * top - left - right
    return np.clip(0.5 * (right - left) / np.where(bend > 0, bend, np.inf), -1, 1)


def peak_offsets(curves: Array, peaks: Array) -> Array:
    """How far each row's true maximum lies from the index in `peaks`."""
    peaks = np.clip(peaks, 1, curves.shape[1] - 2)
    return vertex(*(curves[np.arange(len(curves)), peaks + k] for k in (-1, 0, 1)))


def best_run(gains: Array) -> slice:
    """The consecutive entries with the greatest sum; empty if none is positive."""
    total = np.r_[0, np.cumsum(gains)]
    end = int(np.argmax(total - np.minimum.accumulate(total)))
    return slice(int(np.argmin(total[: end + 1])), end)
