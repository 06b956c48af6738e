"""One pass over a whole recording: where sounds begin, and the noise beneath them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from micmap.audio.band import USUAL_BAND, Band
from micmap.audio.detect.onsets import onset_peaks, rises
from micmap.audio.resampling import stream
from micmap.audio.stft import FRAME, emphasise, hann, spectrogram
from micmap.records import Array, Recording

SUBBANDS = 8  # Enough for a sound to rise in one while an earlier sound fills the others.
NOISE_QUANTILE = 0.2  # At least this share of a recording is taken to be pauses.
NOISE_STRIDE = 8  # The noise is steady, so every eighth frame describes it.
DYNAMIC_RANGE = 1e-6  # Power this far below the loud parts counts as noise, even in silence.
CLIPPED = 0.999  # Of full scale, or of the peak where floats go beyond that.


@dataclass(frozen=True, eq=False)
class Survey:
    """`onsets` is `(frames, subbands)`: how far each level rises above its recent past, as a mean
    over the channels. Frame k is centred on `(k + 1) * FRAME`. `peaks` has each channel's own
    onsets, as `onset_peaks` gives them.

    `noise` is `(channels, bins)`: power per sample after `emphasise`, at the band's rate. A channel
    without any signal has none. `resampled` is the audio at that rate, if it was kept.
    """

    recording: Recording
    band: Band
    onsets: Array
    peaks: list[Array]
    noise: Array
    clipped_share: float
    resampled: Recording | None

    @property
    def silent(self) -> Array:
        return self.noise.max(axis=1) == 0

    def best_for(self, rate: float) -> Recording:
        return self.resampled if self.resampled and rate == self.resampled.rate else self.recording

    def without_onsets(self, start: float, end: float) -> Survey:
        """As if no sound began between these readings of the device's clock."""
        onsets = self.onsets.copy()
        onsets[max(round(start / FRAME), 0) : max(round(end / FRAME), 0)] = 0
        peaks = [own[(own["time"] < start) | (own["time"] > end)] for own in self.peaks]
        return replace(self, onsets=onsets, peaks=peaks)

    def with_channels(self, channels: list[int]) -> Survey:
        return replace(
            self,
            recording=self.recording.with_channels(channels),
            resampled=self.resampled and self.resampled.with_channels(channels),
            peaks=[self.peaks[k] for k in channels],
            noise=self.noise[channels],
        )


def survey(recording: Recording, keep: bool = False, band: Band = USUAL_BAND) -> Survey:
    channels, hop = recording.channels, round(FRAME * band.rate)
    to_subbands = _subbands(band, hop)
    levels = [np.zeros((channels, 0, SUBBANDS), np.float32)]
    floors = [np.zeros((channels, hop + 1), np.float32)]
    pending = np.zeros((0, channels), np.float32)
    kept, clipping = [pending], _Clipping(recording)
    for block in stream(replace(recording, fetch=clipping.fetch), band.rate):
        kept += [block] * keep
        pending = np.concatenate([pending, block])
        if len(pending) <= 2 * hop:
            continue
        spectra = spectrogram(emphasise(pending), 2 * hop, hop)
        levels.append(spectra @ to_subbands)
        floors.append(_noise_floor(spectra[:, ::NOISE_STRIDE]))
        pending = pending[spectra.shape[1] * hop :]

    noise = _quantile_of_nonzero(np.stack(floors, axis=-1), 0.5)
    onsets = np.zeros((sum(block.shape[1] for block in levels), SUBBANDS), np.float32)
    peaks = []
    for channel, floor in enumerate(noise @ to_subbands):
        own = np.concatenate([block[channel] for block in levels])
        rise = rises(own, floor)
        onsets += rise / max(noise.any(axis=1).sum(), 1)
        peaks.append(onset_peaks(rise, own, floor))
    audio = np.concatenate(kept)
    resampled = replace(
        recording, rate=band.rate, frames=len(audio), fetch=lambda start, stop: audio[start:stop]
    )
    noise /= np.sum(hann(2 * hop) ** 2)
    return Survey(
        recording,
        band,
        onsets.astype(np.float16),
        peaks,
        noise,
        clipping.share,
        resampled if keep else None,
    )


class _Clipping:
    """Counts the samples that pile up at the largest value, as they are read."""

    def __init__(self, recording: Recording) -> None:
        self.recording, self.ceiling, self.count = recording, 1.0, 0

    def fetch(self, start: int, stop: int) -> Array:
        block = self.recording.fetch(start, stop)
        peak = float(max(block.max(), -block.min()))
        if CLIPPED * peak > self.ceiling:
            self.ceiling, self.count = peak, 0
        if peak >= CLIPPED * self.ceiling:
            self.count += int(np.count_nonzero(np.abs(block) >= CLIPPED * self.ceiling))
        return block

    @property
    def share(self) -> float:
        return self.count / max(self.recording.frames * self.recording.channels, 1)


def _subbands(band: Band, hop: int) -> Array:
    """`(bins, subbands)`, which sums the bins of each; the lower ones are narrower."""
    shares = np.linspace(0, 1, SUBBANDS + 1)
    edges = np.rint(2 * FRAME * np.interp((shares + 3 * shares**2) / 4, [0, 1], band))
    bins = np.arange(hop + 1)[:, None]
    inside = (bins >= edges[:-1]) & (bins < np.maximum(edges[1:], edges[:-1] + 1))
    return inside.astype(np.float32)


def _noise_floor(spectra: Array) -> Array:
    """Mean noise power per bin, from a low quantile of its exponential distribution."""
    by_bin = np.ascontiguousarray(spectra.transpose(0, 2, 1))
    quantile = _quantile_of_nonzero(by_bin, NOISE_QUANTILE)
    loudest = spectra.max(axis=1).mean(axis=1, keepdims=True)
    floor = quantile / -np.log1p(-NOISE_QUANTILE)
    gated = spectra.any(axis=2).mean(axis=1, keepdims=True) < 0.5  # Its pauses hold no noise.
    return np.maximum(np.where(gated, 0, floor), DYNAMIC_RANGE * loudest).astype(np.float32)


def _quantile_of_nonzero(values: Array, quantile: float) -> Array:
    """Along the last axis of `(channels, bins, count)`, leaving out digital silence."""
    nonzero = np.count_nonzero(values.max(axis=1), axis=1)
    rank = values.shape[-1] - 1 - ((1 - quantile) * np.maximum(nonzero - 1, 0)).astype(int)
    return np.sort(values, axis=-1)[np.arange(len(values)), :, rank]
