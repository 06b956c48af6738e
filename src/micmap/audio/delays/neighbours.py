"""Microphones that hear a clap from one direction hear one waveform, and can be correlated."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from micmap.audio.delays.first_break import HEAD, SLACK, Breaks
from micmap.estimation.peaks import peak_offsets
from micmap.records import Array

ALIKE = 0.9  # Correlation of the first waves that other directions do not reach.
PAIR_WEIGHT = 25.0  # Of such a pair's delay, beside a first break's.


def sharpened(breaks: Breaks, rate: float) -> Array:
    """The breaks' times, with the delays between neighbours taken from their correlation."""
    heard = np.flatnonzero(np.isfinite(breaks.times))
    first, second = (heard[side] for side in np.triu_indices(len(heard), 1))
    middle, slack = breaks.heads.shape[1] // 2, round(SLACK * rate)
    heads = breaks.heads.astype(np.float32)
    shifts = sliding_window_view(heads, round((HEAD - SLACK) * rate) - 1, axis=1)
    shifts = shifts[:, middle - slack : middle + slack + 1].copy()
    shifts /= np.sqrt(np.einsum("mlk,mlk->ml", shifts, shifts))[..., None] + 1e-30
    curves = shifts[:, slack] @ shifts.reshape(-1, shifts.shape[2]).T
    curves = curves.reshape(len(heads), len(heads), -1)[second, first]
    close = curves.max(axis=1) > ALIKE
    peaks = curves[close].argmax(axis=1)
    lags = (peaks - slack + peak_offsets(curves[close], peaks)) / rate
    unit = np.eye(len(breaks.times))
    pairs = unit[first[close]] - unit[second[close]]
    normal = PAIR_WEIGHT * pairs.T @ pairs + np.diag(breaks.weights + 1e-9)
    return breaks.times + np.linalg.solve(normal, PAIR_WEIGHT * pairs.T @ lags)
