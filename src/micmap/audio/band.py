"""The frequencies to listen to, and the sample rate that they need."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from micmap.audio.parallel import parallel_map
from micmap.audio.resampling import stream
from micmap.audio.stft import FRAME, spectrogram
from micmap.errors import InputError
from micmap.records import Array, Recording

USABLE_SHARE = 0.475  # Of the sample rate; above it, anti-aliasing filters leave nothing.
SURVEY_RATE = 16000.0  # Hz; speech and claps have little above 8 kHz.
BINS = 128  # Enough to place a band's edges within 1% of the range.
TRANSIENT = 30.0  # Times a bin's median power, which steady noise does not reach.
EDGE = 0.03  # Share of the strongest bin's transient energy at which a band ends.


class Band(NamedTuple):
    low: float  # Hz
    high: float

    def __str__(self) -> str:
        return f"{self.low / 1000:.3g} to {self.high / 1000:.3g} kHz"

    @property
    def rate(self) -> float:
        """A rate that holds the band, and has a fast number of samples in a `FRAME`."""
        needed = max(SURVEY_RATE, self.high / USABLE_SHARE)
        return fft.next_fast_len(math.ceil(round(FRAME * needed, 6)), real=True) / FRAME


USUAL_BAND = Band(125.0, USABLE_SHARE * SURVEY_RATE)  # Below lie hum and rumble.


def find_band(recordings: Sequence[Recording]) -> Band:
    """The usual band, unless the sounds lie above it and leave most of it empty."""
    rate = max((each.rate for each in recordings), default=0)
    if rate <= SURVEY_RATE:
        return USUAL_BAND
    # Two devices, as one may be dead.
    energy = sum(parallel_map(_transients, [each for each in recordings if each.rate == rate][:2]))
    step = rate / (2 * BINS)
    frequencies = step * np.arange(BINS + 1)
    energy = energy * (frequencies > 1000)  # Wind and handling outweigh any call there.
    holding = energy > EDGE * np.max(energy)
    usual = frequencies <= USUAL_BAND.high
    if not holding[~usual].any() or holding[usual].mean() > 0.5:
        return USUAL_BAND
    low, high = frequencies[holding][[0, -1]]
    return Band(float(low - step), float(min(high + step, USABLE_SHARE * rate)))


def _transients(recording: Recording) -> Array:
    """The energy in each bin that stands far above that bin's steady level."""
    total = np.zeros(BINS + 1)
    try:
        for block in stream(recording, recording.rate):
            if len(block) >= 2 * BINS:
                spectra = spectrogram(block.T[:2], 2 * BINS, 2 * BINS)
                steady = np.median(spectra[:, ::16], axis=1, keepdims=True)
                total += (spectra * (spectra > TRANSIENT * steady)).sum(axis=(0, 1))
    except InputError:
        pass  # The survey meets the same damage, and names it.
    return total
