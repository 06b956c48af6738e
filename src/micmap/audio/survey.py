"""One pass over a whole recording: where sounds begin, and the noise beneath them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from micmap.audio.resampling import stream
from micmap.audio.stft import emphasise, hann, power, recent_peak, stft
from micmap.records import Array, Recording

SURVEY_RATE = 16000.0  # Hz; speech and claps have little above 8 kHz.
WINDOW, HOP = 256, 128  # samples
FRAME = HOP / SURVEY_RATE  # s between onset frames; frame k is centred on (k + 1) * FRAME.
BAND_EDGES = np.array([2, 7, 13, 21, 32, 47, 67, 92, 122])  # bins; 125 Hz to 7.6 kHz
NOISE_QUANTILE = 0.2  # At least this share of a recording is taken to be pauses.
NOISE_STRIDE = 8  # The noise is steady, so every eighth frame describes it.
DYNAMIC_RANGE = 1e-6  # Power this far below the loud parts counts as noise, even in silence.
NOISE_MARGIN = 3.0  # Times the noise power, added before the logarithm to flatten the noise.
SMALLEST_RISE = 0.3  # Nats; noise and reverberant tails flicker by about this much.
ONSET_CHANNELS = 16  # More channels of one device add cost, but no new onsets.
CLIPPED = 0.999  # Of full scale.


@dataclass(frozen=True, eq=False)
class Survey:
    """`onsets` is `(frames, bands)`: how far each band's level rises above its recent past.

    `noise` is `(channels, bins)`: power per sample after `emphasise`, up to 8 kHz. A channel
    without any signal has none. `resampled` is the audio at the survey's rate, if it was kept.
    """

    recording: Recording
    onsets: Array
    noise: Array
    clipped_share: float
    resampled: Recording | None

    @property
    def silent(self) -> Array:
        return self.noise.max(axis=1) == 0

    def best_for(self, rate: float) -> Recording:
        return self.resampled if self.resampled and rate == SURVEY_RATE else self.recording

    def with_channels(self, channels: list[int]) -> Survey:
        return replace(
            self,
            recording=_only(self.recording, channels),
            resampled=self.resampled and _only(self.resampled, channels),
            noise=self.noise[channels],
        )


def _only(whole: Recording, channels: list[int]) -> Recording:
    return replace(
        whole,
        mic_names=[whole.mic_names[k] for k in channels],
        fetch=lambda start, stop: whole.fetch(start, stop)[:, channels],
    )


def survey(recording: Recording, keep: bool = False) -> Survey:
    channels = recording.channels
    watched = np.unique(np.linspace(0, channels - 1, ONSET_CHANNELS).round().astype(int))
    to_bands = np.zeros((WINDOW // 2 + 1, len(BAND_EDGES) - 1), np.float32)
    for band in range(to_bands.shape[1]):
        to_bands[BAND_EDGES[band] : BAND_EDGES[band + 1], band] = 1

    levels = [np.zeros((len(watched), 0, to_bands.shape[1]), np.float32)]
    floors = [np.zeros((channels, WINDOW // 2 + 1), np.float32)]
    pending = np.zeros((0, channels), np.float32)
    kept, clipped = [pending], 0
    for block in stream(recording, SURVEY_RATE):
        clipped += int(np.count_nonzero(np.abs(block) >= CLIPPED))
        kept += [block] * keep
        pending = np.concatenate([pending, block])
        if len(pending) <= WINDOW:
            continue
        signals = emphasise(pending)
        levels.append(power(stft(signals[watched], WINDOW, HOP)) @ to_bands)
        floors.append(_noise_floor(power(stft(signals, WINDOW, NOISE_STRIDE * HOP))))
        pending = pending[levels[-1].shape[1] * HOP :]

    blocks = np.stack(floors, axis=-1)
    noise = _quantile_of_nonzero(blocks, 0.5)
    heard = [
        _onsets(np.concatenate([block[k] for block in levels]), noise[channel] @ to_bands)
        for k, channel in enumerate(watched)
        if noise[channel].any()
    ]
    frames = sum(block.shape[1] for block in levels)
    onsets = sum(heard, np.zeros((frames, to_bands.shape[1]), np.float32)) / max(len(heard), 1)
    samples = max(recording.duration * SURVEY_RATE * channels, 1)
    audio = np.concatenate(kept)
    resampled = replace(
        recording, rate=SURVEY_RATE, frames=len(audio), fetch=lambda start, stop: audio[start:stop]
    )
    noise /= np.sum(hann(WINDOW) ** 2)
    return Survey(
        recording, onsets.astype(np.float16), noise, clipped / samples, resampled if keep else None
    )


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


def _onsets(levels: Array, noise: Array) -> Array:
    level = np.log(levels + NOISE_MARGIN * noise)
    return np.maximum(level - recent_peak(level, 2, 4, axis=0) - SMALLEST_RISE, 0)
