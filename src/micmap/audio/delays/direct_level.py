"""How strong an impulse's direct sound is, which tells a shadow: high frequencies do not bend."""

from __future__ import annotations

import numpy as np

from micmap.audio.delays.first_break import HEAD, band_passed, cut
from micmap.audio.delays.reader import Reader
from micmap.records import Array

TREBLE = 4000.0  # Hz; an obstacle that adds 5 mm to a path takes 5 dB from this.
TAIL = (0.03, 0.06)  # s after the direct sound, when the room is equally loud everywhere.


def direct_levels(reader: Reader, times: Array, rate: float) -> Array:
    """In decibels over the reverberation, of one waveform that arrived at `times`.

    Only what matches the other microphones counts, so echoes that follow closely add little.
    """
    windows, origins = reader.windows(times - 2 * HEAD, 3 * HEAD + TAIL[1])
    signals = band_passed(windows, rate, TREBLE, np.inf)
    starts = rate * np.nan_to_num(times - origins - HEAD / 3)
    heads = cut(signals, starts, round(HEAD * rate))
    shapes = heads / (np.linalg.norm(heads, axis=1, keepdims=True) + 1e-30)
    others = shapes.sum(axis=0) - shapes
    direct = np.sum(heads * others, axis=1) ** 2 / (np.sum(others**2, axis=1) + 1e-30)
    tails = np.sum(signals[:, round(TAIL[0] * rate) :] ** 2, axis=1)
    return np.where(np.isfinite(times), 10 * np.log10((direct + 1e-30) / (tails + 1e-30)), np.nan)
