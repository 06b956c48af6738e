"""First-break picking: the moment at which an impulsive sound begins.

Hands, drums and guns send a different waveform in each direction, so correlation locks onto unlike
features. Their beginning is the same everywhere, and clipping comes too late to harm it. Each
microphone gets a change point by Akaike's criterion, as in seismology. The event's mean envelope
then moves every pick to the same feature of the attack.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from micmap.audio.stft import hann
from micmap.estimation.peaks import peak_offsets
from micmap.records import Array

CORNERS = (1500.0, 150.0)  # Hz; high-passes. The first is sharper, the second for distant sounds.
# Contrast is the power just after a break over that just before.
SHARP = 300.0  # Contrast (25 dB) beyond which the sound's own shape, not noise, limits a pick.
AUDIBLE = 4.0  # Contrast that a change point in mere noise seldom reaches.
LOUD = 0.02  # Share of the highest power that the direct sound reaches, even in a shadow.
FLOOR = 1e-4  # Share of it below which precursors lie that only some microphones hear.
HEAD = 0.003  # s after the break that hold the direct sound, before most echoes.
SLACK = 0.0008  # s by which two microphones' change points may mark different features.


Window = tuple[Array, float]
"""Samples, and their rate."""


class Breaks(NamedTuple):
    """For each microphone: seconds into its window, or NaN, and a weight of up to 1.

    `heads` holds the high-passed audio for `HEAD` on either side of each break.
    """

    times: Array
    weights: Array
    direct_db: Array
    heads: Array


def first_breaks(windows: Sequence[Window], rate: float, band: tuple[float, float]) -> Breaks:
    """Pick one event. All windows are interpolated to `rate`."""
    head = round(HEAD * rate)
    signals, picks, contrast = _best_breaks(windows, rate, band)
    heard = contrast > AUDIBLE
    quality = heard * np.minimum(np.log(np.maximum(contrast, 1)) / math.log(SHARP), 1) ** 4

    for _ in range(2 * int(heard.sum() > 2)):
        picks = picks + _envelope_lags(cut(signals, picks - head, 2 * head), quality, rate)
    later = cut(signals, np.rint(picks), 8 * head) ** 2
    direct = later[:, :head].sum(axis=1, dtype=float) / np.maximum(
        later[:, head:].sum(axis=1), 1e-30
    )
    return Breaks(
        times=np.where(heard, picks / rate, np.nan),
        weights=quality,
        direct_db=np.where(heard, 10 * np.log10(direct + 1e-30), np.nan),
        heads=cut(signals, picks - head, 2 * head),
    )


def _best_breaks(
    windows: Sequence[Window], rate: float, band: tuple[float, float]
) -> tuple[Array, Array, Array]:
    """Each window through the high-pass that suits it, its change point, and the contrast there."""
    signals = np.zeros((len(windows), _length(windows, rate)), np.float32)
    changes, contrast = np.zeros((2, len(windows)))
    for own_rate, mics, samples in _by_rate(windows):
        unsure = np.ptp(samples, axis=1) > 0
        for corner in CORNERS:
            if not unsure.any():
                break
            low = max(min(corner, band[1] / 2, own_rate / 12), band[0])
            sections = 1 if band[0] < corner else 3  # A chosen band must keep other sounds out.
            passed = _band_pass(samples[unsure], own_rate, rate, low, band[1], sections)
            passed = passed[:, : signals.shape[1]]
            at, found = _change_points(passed, rate)
            better = found > contrast[mics[unsure]]
            rows = mics[unsure][better]
            signals[rows], changes[rows], contrast[rows] = passed[better], at[better], found[better]
            unsure &= contrast[mics] <= SHARP
    return signals, changes, contrast


def band_passed(windows: Sequence[Window], rate: float, low: float, high: float) -> Array:
    """`(windows, samples)` at `rate`."""
    signals = np.empty((len(windows), _length(windows, rate)))
    for own_rate, mics, samples in _by_rate(windows):
        signals[mics] = _band_pass(samples, own_rate, rate, low, high)[:, : signals.shape[1]]
    return signals


def _length(windows: Sequence[Window], rate: float) -> int:
    return min(int(len(samples) * rate / own_rate) for samples, own_rate in windows)


def _by_rate(windows: Sequence[Window]) -> Iterator[tuple[float, Array, Array]]:
    """A rate, the indices of the windows that have it, and their samples."""
    rates = np.array([own_rate for _, own_rate in windows])
    for own_rate in set(rates.tolist()):
        mics = np.flatnonzero(rates == own_rate)
        yield own_rate, mics, np.array([windows[mic][0] for mic in mics.tolist()])


def _band_pass(
    samples: Array, own_rate: float, rate: float, low: float, high: float, sections: int = 1
) -> Array:
    """Second-order Butterworth filters, which are causal and so put nothing before the break."""
    count = samples.shape[-1]
    fade, response, length = _filter(count, own_rate, rate, low, high, sections)
    faded = (samples - samples[..., : round(HEAD * own_rate)].mean(axis=-1, keepdims=True)) * fade
    signal = fft.irfft(fft.rfft(faded, 2 * len(response) - 2) * response, round(length))
    steps = np.arange(int(count * rate / own_rate))
    if round(length) == length:
        return signal[..., : len(steps)]
    whole, part = np.divmod(steps * round(length) / length, 1)  # What rounding the length cost.
    return (1 - part) * signal[..., whole.astype(int)] + part * signal[..., whole.astype(int) + 1]


@lru_cache(64)
def _filter(
    count: int, own_rate: float, rate: float, low: float, high: float, sections: int
) -> tuple[Array, Array, float]:
    """The fade at both ends, the frequency response, and the transform's length at `rate`."""
    settle = round(HEAD * own_rate)
    ramp = np.minimum(np.arange(count) / settle, 1)
    size = 2 * fft.next_fast_len((count + settle) // 2, real=True)
    s = 1j * np.fft.rfftfreq(size, 1 / own_rate)
    upper, lower = s / low, s / high
    response = upper**2 / (upper**2 + 2**0.5 * upper + 1) / (lower**2 + 2**0.5 * lower + 1)
    fade = (ramp * ramp[::-1]).astype(np.float32)
    return fade, (response**sections).astype(np.complex64), size * rate / own_rate


def _change_points(signals: Array, rate: float) -> tuple[Array, Array]:
    """Split each run-up to the first loud moment into the two most different levels.

    Returns the samples at which they split, and the contrast there.
    """
    head = round(HEAD * rate)
    power = signals**2
    level = _smoothed(power, head // 12)[:, head:]
    # The rise is judged against what went before, so that an earlier sound's tail is no break.
    noise, top = power[:, head : 3 * head].mean(axis=1), level.max(axis=1).astype(float)
    loud = head + np.argmax(level >= np.clip(15 * noise, LOUD * top, top)[:, None], axis=1)

    steps = loud[:, None] + np.arange(-3 * head, head // 5)
    inside = (steps >= head // 2) & (steps < power.shape[1])
    run_up = _slices(power, steps[:, 0], steps.shape[1]) + 2 * FLOOR * top[:, None] + 1e-30
    total, count = np.cumsum(run_up * inside, axis=1), np.cumsum(inside, axis=1)
    rest = count[:, -1:] - count
    early = total / np.maximum(count, 1) + 1e-30
    late = (total[:, -1:] - total) / np.maximum(rest, 1) + 1e-30
    cost = np.where(inside & (rest > 0), count * np.log(early) + rest * np.log(late), np.inf)
    at = steps[:, 0] + 1 + cost.argmin(axis=1)

    steps, around = (
        at[:, None] + np.arange(-3 * head, head),
        _slices(power, at - 3 * head, 4 * head),
    )
    before = (steps >= head // 2) & (steps < np.maximum(at - head // 3, head)[:, None])
    quiet = np.maximum(np.mean(around, axis=1, where=before), 1e-8 * top + 1e-30)
    return at, around[:, -head:].mean(axis=1) / quiet


def _envelope_lags(heads: Array, quality: Array, rate: float) -> Array:
    """How many samples each log envelope lags the mean of the others, around its middle."""
    head, slack = heads.shape[1] // 2, round(SLACK * rate)
    power = _smoothed(heads**2, head // 36)
    scale = power[:, head:].mean(axis=1, keepdims=True) + 1e-30
    envelopes = np.log(power / scale + 5 * FLOOR).astype(float)
    attack = envelopes[:, head - head // 3 : head + head // 3]
    weighted = quality[:, None] * attack
    others = (weighted.sum(axis=0) - weighted) / (quality.sum() - quality)[:, None]
    searched = envelopes[:, head - head // 3 - slack : head + head // 3 + slack]
    shifted = sliding_window_view(searched, attack.shape[1], axis=1)
    fit = 2 * np.einsum("mlk,mk->ml", shifted, others) - np.einsum("mlk,mlk->ml", shifted, shifted)
    best = fit.argmax(axis=1)
    lags = best - slack + peak_offsets(fit, best)
    return lags - np.median(lags[quality > 0])


def _smoothed(power: Array, half: int) -> Array:
    padded = np.pad(power, ((0, 0), (half, half)))
    window = (hann(2 * half + 1) / (half + 0.5)).astype(power.dtype)
    return np.einsum("mkw,w->mk", sliding_window_view(padded, len(window), axis=1), window)


def cut(signals: Array, starts: Array, count: int) -> Array:
    """From starts between samples, with silence outside the signals."""
    whole, part = np.divmod(starts, 1)
    samples = _slices(signals, whole.astype(int), count + 1)
    return samples[:, :-1] + part[:, None].astype(samples.dtype) * np.diff(samples, axis=1)


def _slices(signals: Array, starts: Array, count: int) -> Array:
    slices = np.zeros((len(signals), count), signals.dtype)
    for row, signal, start in zip(slices, signals, starts.tolist(), strict=True):
        part = signal[max(start, 0) : max(start + count, 0)]
        row[max(-start, 0) :][: len(part)] = part
    return slices
