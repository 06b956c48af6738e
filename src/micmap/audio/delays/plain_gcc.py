"""Plain GCC-PHAT (Knapp and Carter 1976) as Wang et al. 2016, section VII-E, use it."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from micmap.audio.stft import stft
from micmap.estimation.peaks import peak_offsets
from micmap.records import Array

FRAME = 8192 / 48000  # s; the paper's frame, with half overlap.
OVERSAMPLING = 8  # With a parabola through the peak, in place of the paper's nanosecond grid.


def gcc_phat(
    signals: Array, rate: float, max_delay: float, band: tuple[float, float] = (0.0, math.inf)
) -> Array:
    """How many seconds each of `(microphones, samples)` signals lags the first: the highest peak.

    Each frame is whitened before they are summed. Only frequencies within `band` count. A
    silent signal gets NaN.
    """
    hop = fft.next_fast_len(math.ceil(max(FRAME, 4 * max_delay) * rate / 2), real=True)
    padded = np.pad(np.asarray(signals, np.float32), ((0, 0), (hop, 2 * hop)))
    spectra = stft(padded, 2 * hop, hop)
    spectra /= np.maximum(np.abs(spectra), np.float32(1e-30))
    cross = np.sum(spectra * spectra[0].conj(), axis=1)
    frequencies = np.fft.rfftfreq(2 * hop, 1 / rate)
    wanted = (frequencies >= band[0]) & (frequencies <= band[1])
    lags = int(max_delay * rate * OVERSAMPLING)
    curves = np.roll(fft.irfft(wanted * cross, 2 * hop * OVERSAMPLING), lags, axis=1)[
        :, : 2 * lags + 1
    ]
    peaks = curves.argmax(axis=1)
    delays = (peaks - lags + peak_offsets(curves, peaks)) / (rate * OVERSAMPLING)
    return np.where(cross.any(axis=1), delays, np.nan)
