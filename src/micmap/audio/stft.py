"""Short-time spectra in single precision, without the second that `scipy.signal` takes to load."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from micmap.records import Array

FRAME = 0.008  # s between short-time spectra, whose windows are twice as long.


@cache
def hann(size: int) -> Array:
    return (np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2).astype(np.float32)


def emphasise(samples: Array) -> Array:
    """`(frames, channels)` to `(channels, frames - 1)` first differences.

    This removes DC and most hum, which short windows would smear over every band. It delays all
    microphones alike.
    """
    return np.ascontiguousarray(np.diff(samples, axis=0).T)


def stft(signals: Array, size: int, hop: int) -> Array:
    """`(channels, samples)` to `(channels, frames, bins)`; frame k starts at sample k * hop."""
    frames = sliding_window_view(signals, size, axis=-1)[:, ::hop]
    return fft.rfft(frames * hann(size), overwrite_x=True)


def spectrogram(signals: Array, size: int, hop: int) -> Array:
    """The power of `stft`, in parts that fit the processor's cache, which halves the time."""
    count = (signals.shape[1] - size) // hop + 1
    powers = np.empty((len(signals), count, size // 2 + 1), np.float32)
    step = 2**17 // (size * len(signals)) + 1
    for first in range(0, count, step):
        part = signals[:, first * hop : (first + step - 1) * hop + size]
        np.abs(stft(part, size, hop), out=powers[:, first : first + step])
    return np.square(powers, out=powers)


def overlap_add(spectra: Array, size: int, hop: int) -> Array:
    """The signals whose `stft` is `spectra`, up to a constant gain."""
    frames = fft.irfft(spectra, size, overwrite_x=True)
    frames *= hann(size)
    channels, count, _ = frames.shape
    parts = size // hop
    signals = np.zeros((channels, count + parts - 1, hop), np.float32)
    for k in range(parts):
        signals[:, k : k + count] += frames[..., k * hop : (k + 1) * hop]
    return signals.reshape(channels, -1)


def power(spectra: Array) -> Array:
    return np.square(np.abs(spectra))


def recent_peak(values: Array, nearest: int, span: int, axis: int) -> Array:
    """The maximum over `span` entries (a power of two) that end `nearest` entries back.

    The first entries, which have no past, get the first value.
    """
    values = np.moveaxis(values, axis, 0)
    peak = np.concatenate([np.repeat(values[:1], nearest + span - 1, axis=0), values])
    step = 1
    while step < span:
        peak = np.maximum(peak[step:], peak[:-step])
        step *= 2
    return np.moveaxis(peak[: len(values)], 0, axis)
