"""First-break picking: the moment at which an impulsive sound begins.

Hands, drums and guns send a different waveform in each direction, so correlation locks onto unlike
features. Their beginning is the same everywhere, and clipping comes too late to harm it. Each
microphone gets a change point by Akaike's criterion, as in seismology. The event's mean envelope
then moves every pick to the same feature of the attack.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from micmap.audio.stft import hann
from micmap.estimation.peaks import peak_offsets
from micmap.records import Array

CORNERS = (1500.0, 150.0)  # Hz; high-passes. The first is sharper, the second for distant sounds.
SHARP = 300.0  # Contrast (25 dB) beyond which the sound's own shape, not noise, limits a pick.
AUDIBLE = 4.0  # Contrast that a change point in mere noise seldom reaches.
LOUD = 0.02  # Share of the highest power that the direct sound reaches, even in a shadow.
FLOOR = 1e-4  # Share of it below which precursors lie that only some microphones hear.
HEAD = 0.003  # s after the break that hold the direct sound, before most echoes.
SLACK = 0.0008  # s by which two microphones' change points may mark different features.
AGREEMENT = 0.00015  # s; a pick that the mean envelope moves by this much has half its weight.


Window = tuple[Array, float]
"""Samples, and their rate."""


class Breaks(NamedTuple):
    """For each microphone: seconds into its window, or NaN, and a weight of up to 1.

    `contrast` is the power just after the break over that just before. `heads` holds the
    high-passed audio for `HEAD` on either side of each break.
    """

    times: Array
    weights: Array
    contrast: Array
    alternatives: Array
    direct_db: Array
    heads: Array


class _Break(NamedTuple):
    signal: Array
    at: int
    contrast: float


def first_breaks(windows: Sequence[Window], rate: float, band: tuple[float, float]) -> Breaks:
    """Pick one event. All windows are interpolated to `rate`."""
    head = round(HEAD * rate)
    found = [_best_break(samples, own_rate, rate, band) for samples, own_rate in windows]
    contrast = np.array([each.contrast for each in found])
    heard = contrast > AUDIBLE
    changes = np.array([each.at for each in found], float)
    quality = heard * np.minimum(np.log(np.maximum(contrast, 1)) / math.log(SHARP), 1) ** 4

    signals = [each.signal for each in found]
    picks = changes
    for _ in range(2 * int(heard.sum() > 2)):
        picks = picks + _envelope_lags(cut(signals, picks - head, 2 * head), quality, rate)
    later = cut(signals, np.rint(picks), 8 * head) ** 2
    direct = later[:, :head].sum(axis=1) / np.maximum(later[:, head:].sum(axis=1), 1e-30)
    moved = np.minimum(np.abs(picks - changes) / rate / AGREEMENT, 3)
    return Breaks(
        times=np.where(heard, picks / rate, np.nan),
        weights=quality / (1 + moved**2),
        contrast=contrast,
        alternatives=np.where(heard & (moved > 1), changes / rate, np.nan),
        direct_db=np.where(heard, 10 * np.log10(direct + 1e-30), np.nan),
        heads=cut(signals, picks - head, 2 * head),
    )


def _best_break(samples: Array, own_rate: float, rate: float, band: tuple[float, float]) -> _Break:
    best = _Break(np.zeros(1), 0, 0.0)
    if not np.ptp(samples):
        return best
    for corner in CORNERS:
        low = max(min(corner, band[1] / 2, own_rate / 12), band[0])
        sections = 1 if band[0] < corner else 3  # A chosen band must keep other sounds out.
        signal = band_pass(samples, own_rate, rate, low, band[1], sections)
        best = max(best, _change_point(signal, rate), key=lambda each: each.contrast)
        if best.contrast > SHARP:
            break
    return best


def band_pass(
    samples: Array, own_rate: float, rate: float, low: float, high: float, sections: int = 1
) -> Array:
    """Second-order Butterworth filters, which are causal and so put nothing before the break."""
    count = samples.shape[-1]
    fade, response, length = _filter(count, own_rate, rate, low, high, sections)
    faded = (samples - samples[..., : round(HEAD * own_rate)].mean(axis=-1, keepdims=True)) * fade
    signal = fft.irfft(fft.rfft(faded, 2 * len(response) - 2) * response, round(length))
    steps = np.arange(int(count * rate / own_rate))
    if round(length) == length:
        return signal[..., : len(steps)].astype(float)
    whole, part = np.divmod(steps * round(length) / length, 1)  # What rounding the length cost.
    return (1 - part) * signal[..., whole.astype(int)] + part * signal[..., whole.astype(int) + 1]


def band_passed(windows: Sequence[Window], rate: float, low: float, high: float) -> list[Array]:
    """Each window at `rate`. Those of one rate are filtered together, which is faster."""
    signals: dict[int, Array] = {}
    for own_rate in {own_rate for _, own_rate in windows}:
        mics = [mic for mic, window in enumerate(windows) if window[1] == own_rate]
        together = band_pass(np.array([windows[mic][0] for mic in mics]), own_rate, rate, low, high)
        signals |= dict(zip(mics, together, strict=True))
    return [signals[mic] for mic in range(len(windows))]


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


def _change_point(signal: Array, rate: float) -> _Break:
    """Split the run-up to the first loud moment into the two most different levels."""
    head = round(HEAD * rate)
    power = signal**2
    level = _smoothed(power, head // 12)
    # The rise is judged against what went before, so that an earlier sound's tail is no break.
    noise = float(power[head : 3 * head].mean())
    top = float(level[head:].max())
    loud = head + int(np.argmax(level[head:] >= min(max(LOUD * top, 15 * noise), top)))
    first = max(loud - 3 * head, head // 2)
    total = np.cumsum(power[first : loud + head // 5] + 2 * FLOOR * top + 1e-30)
    count = np.arange(1, len(total))
    rest = count[::-1]
    early, late = total[:-1] / count, (total[-1] - total[:-1]) / rest + 1e-30
    cost = count * np.log(early) + rest * np.log(late)
    at = first + 1 + int(cost.argmin())
    quiet = power[max(at - 3 * head, head // 2) : max(at - head // 3, head)].mean()
    return _Break(signal, at, float(power[at : at + head].mean() / max(quiet, 1e-8 * top, 1e-30)))


def _envelope_lags(heads: Array, quality: Array, rate: float) -> Array:
    """How many samples each log envelope lags the mean of the others, around its middle."""
    head, slack = heads.shape[1] // 2, round(SLACK * rate)
    power = np.array([_smoothed(row, head // 36) for row in heads**2])
    scale = power[:, head:].mean(axis=1, keepdims=True) + 1e-30
    envelopes = np.log(power / scale + 5 * FLOOR)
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
    return np.convolve(power, hann(2 * half + 1) / (half + 0.5), "same")


def cut(signals: Sequence[Array], starts: Array, count: int) -> Array:
    """From starts between samples, with silence outside the signals."""
    return np.array(
        [
            np.interp(start + np.arange(count), np.arange(len(signal)), signal, 0, 0)
            for signal, start in zip(signals, starts, strict=True)
        ]
    )
