"""Aligning recordings by the fine structure of their spectrograms.

Even steady noise flickers in each narrow band, and the flicker survives reverberation and Doppler,
which a correlation of long waveforms does not. It aligns to about a frame.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from micmap.audio.band import SURVEY_RATE
from micmap.audio.resampling import stream
from micmap.audio.stft import emphasise, recent_peak, spectrogram
from micmap.clocks import MAX_DRIFT_PPM, PPM, Clock
from micmap.estimation.loss import MAD_TO_STD
from micmap.estimation.peaks import best_run
from micmap.records import Array, Recording

WINDOW, HOP = 512, 256  # samples
FRAME = HOP / SURVEY_RATE  # s
BINS = slice(8, 232)  # 250 Hz to 7.25 kHz, added in pairs so that Doppler stays within a band.
SIGNIFICANT = 7.0  # Standard deviations; unrelated recordings seldom pass 5.
AS_GOOD = 0.85  # Of the best peak; only a repeat comes this close.
PIECE = 60.0  # s over which drift stays within a frame or so.


class Match(NamedTuple):
    """Frame k of the pattern is frame `k + lag` of the recording."""

    lag: int
    significance: float


def flicker(recording: Recording) -> Array:
    """`(1 + bands, frames)` of the first channel, from -1 to 1.

    The first row says whether it is loud or quiet, and the others how each band's power changes.
    """
    blocks, pending = [np.zeros((0, 113), np.float16)], np.zeros((0, 1), np.float32)
    for block in stream(recording, SURVEY_RATE):
        pending = np.concatenate([pending, block[:, :1]])
        if len(pending) <= WINDOW + 2 * HOP:
            continue
        spectra = spectrogram(emphasise(pending), WINDOW, HOP)[0, :, BINS]
        bands = spectra[:, ::2] + spectra[:, 1::2]
        floor = 1e-3 * bands.mean(axis=0) + 1e-20
        change = (bands[2:] - bands[:-2]) / (bands[2:] + bands[:-2] + floor)
        level = np.log10(bands[2:].mean(axis=1) + 1e-20)
        blocks.append(np.c_[level, change - change.mean(axis=0)].astype(np.float16))
        pending = pending[len(change) * HOP :]
    rows = np.ascontiguousarray(np.concatenate(blocks).T)
    if rows.size:
        held = recent_peak(rows[0].astype(np.float32), 0, 32, axis=0)  # Over half a second.
        rows[0] = np.clip(2 * (held - np.quantile(held, 0.75) + 1.5), -1, 1)
    return rows


def match(recording: Array, pattern: Array) -> Match:
    """The lag at which two arrays like `flicker`'s agree best.

    Music that repeats agrees about as well at every bar. Of such lags, this takes the one at which
    both are loud and quiet together for longest.
    """
    (loud, recording), (also_loud, pattern) = np.split(recording, [1]), np.split(pattern, [1])
    count, length = recording.shape[1], pattern.shape[1]
    if not (recording.any() and pattern.any()):
        return Match(0, 0.0)
    size = fft.next_fast_len(count + length, real=True)

    def correlation(first: Array, second: Array) -> Array:
        cross = np.zeros(size // 2 + 1, np.complex64)
        for rows in np.array_split(np.arange(len(first)), -(-len(first) // 16)):
            one, other = (fft.rfft(x[rows].astype(np.float32), size) for x in (first, second))
            cross += (one * other.conj()).sum(axis=0)
        return np.roll(fft.irfft(cross, size), length - 1)[: count + length - 1]

    overlap = correlation(_energy(recording)[None], _energy(pattern)[None])
    scores = correlation(recording, pattern) / np.sqrt(np.abs(overlap) + 0.01 * overlap.max())
    ample = scores[overlap > 0.1 * overlap.max()]
    centre, best = np.median(ample), int(scores.argmax())
    spread = MAD_TO_STD * np.median(np.abs(ample - centre)) + 1e-12
    significance = float((scores[best] - centre) / spread)
    # Quick repeats leave no lag at which to measure chance; a close likeness must then do.
    first, last = max(length - 1 - best, 0), min(length, count + length - 1 - best)
    heard, played = (
        recording[:, first + best - length + 1 :][:, : last - first],
        pattern[:, first:last],
    )
    if heard.size > 2e4:
        product = np.einsum("bt,bt", heard, played, dtype=np.float32)
        likeness = product / np.sqrt(_energy(heard).sum() * _energy(played).sum() + 1e-12)
        significance = max(significance, SIGNIFICANT * float(likeness) / 0.3)
    areas = np.convolve(scores - centre, np.ones(3), "same")  # Alike on and between frames.
    peaks = (scores >= np.roll(scores, 1)) & (scores >= np.roll(scores, -1))
    rivals = np.flatnonzero(peaks & (areas > AS_GOOD * areas[best]))
    if significance > SIGNIFICANT and len(rivals) > 1 and loud.any():
        together = np.rint(correlation(loud, also_loud)[rivals] * FRAME * 4)
        best = int(rivals[np.lexsort([areas[rivals], together])[-1]])
    return Match(best - length + 1, significance)


def _energy(bands: Array) -> Array:
    return np.einsum("bt,bt->t", bands, bands, dtype=np.float32)


def shared_span(recording: Array, pattern: Array, lag: int) -> tuple[int, int]:
    """The frames of the pattern, from and to, over which the recording follows it at that lag."""
    first, last = max(-lag, 0), min(pattern.shape[1], recording.shape[1] - lag)
    heard, played = recording[1:, first + lag : last + lag], pattern[1:, first:last]
    products, energy = np.einsum("bt,bt->t", heard, played, dtype=np.float32), _energy(played)
    second = np.ones(min(round(1 / FRAME), last - first))
    gains = np.convolve(products, second, "valid") / (np.convolve(energy, second, "valid") + 1e-9)
    gain = np.average(gains, weights=np.maximum(gains, 0) ** 2 + 1e-12)  # That of the shared part.
    shared = best_run(products - gain / 4 * energy)
    return first + shared.start, first + shared.stop


def clock_at(recording: Array, pattern: Array, lag: int, drifting: bool) -> Clock:
    """The recording's clock against the pattern's; over several minutes, with its drift."""
    size, times, lags = round(PIECE / FRAME), [], []
    max_lag = round(MAX_DRIFT_PPM * PPM * pattern.shape[1]) + 8
    long = drifting and min(recording.shape[1], pattern.shape[1]) > 3 * size
    for first in range(0, pattern.shape[1] * long, size):
        piece = pattern[:, first : first + size]
        found = match(shifted(recording, first + lag - size // 4, size + size // 2), piece)
        if found.significance > SIGNIFICANT and abs(found.lag - size // 4) < max_lag:
            times.append(FRAME * (first + piece.shape[1] / 2))
            lags.append(FRAME * (lag + found.lag - size // 4))
    if len(times) < 3:
        return Clock(FRAME * lag)
    slope, offset = np.polyfit(times, lags, 1)
    return Clock(float(offset), float(slope / PPM))


def align(recordings: Sequence[Recording], drifting: bool = True) -> list[Clock | None]:
    """Each recording's clock against a pool of the others; None if it shares nothing with them."""
    best: list[Clock | None] = [None] * len(recordings)
    for seed in range(min(len(recordings), 3)):  # The first may be the one from another room.
        if best[seed]:
            continue
        clocks: list[Clock | None] = [None] * len(recordings)
        clocks[seed], pool = Clock(), flicker(recordings[seed]).astype(np.float32)
        for _ in range(2):  # One that is far from the first may match once others are pooled.
            for device in [k for k, clock in enumerate(clocks) if clock is None]:
                heard = flicker(recordings[device])
                lag, significance = match(heard, pool)
                if significance > SIGNIFICANT:
                    clocks[device] = clock_at(heard, pool, lag, drifting)
                    pool[1:] += shifted(heard, lag, pool.shape[1])[1:]
        best = min(best, clocks, key=lambda each: each.count(None))
        if best.count(None) <= len(best) / 2:
            break
    return best


def shifted(bands: Array, lag: int, count: int) -> Array:
    """Frames `lag` to `lag + count`, with zeros where there are none."""
    result = np.zeros((len(bands), count), np.float32)
    first, last = max(lag, 0), min(lag + count, bands.shape[1])
    if first < last:
        result[:, first - lag : last - lag] = bands[:, first:last]
    return result
