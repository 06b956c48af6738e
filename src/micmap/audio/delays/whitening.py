"""Onset weighting: keep the moments and bands in which the direct sound is still alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from micmap.audio.band import USABLE_SHARE, USUAL_BAND, Band
from micmap.audio.resampling import excerpt
from micmap.audio.stft import FRAME, emphasise, hann, overlap_add, power, recent_peak, stft
from micmap.audio.survey import Survey
from micmap.clocks import Clock
from micmap.records import Array, Event

BASS = 1000.0  # Hz; lower bands count for less, as echoes fill their broad correlation peaks.
PAST_HOPS = 4  # A bin must rise above its peak over this many earlier hops.
NOISE_MARGIN = 1.2  # ... and above this multiple of the noise, or a fan would be the source.
PRECURSOR = 1e-4  # Share of a bin's peak; without noise, whitening would lift a filter's ringing.
LOWEST = 100.0  # Hz; below lie hum and rumble, and the phase errors of low-cut filters.


class Piece(NamedTuple):
    """Onset-weighted `(microphones, samples)` audio of one span of reference time.

    `origins` holds what each microphone's own clock read at its first sample.
    """

    span: Event
    rate: float
    signals: Array
    origins: Array


def band_of(span: Event, surveys: Sequence[Survey]) -> Band:
    """The span's own band where it has one, else the survey's; no more than the files hold."""
    low, high = surveys[0].band
    low = LOWEST if surveys[0].band == USUAL_BAND or span.high else low
    top = USABLE_SHARE * max(each.recording.rate for each in surveys)
    return Band(max(span.low or low, min(low, LOWEST)), min(span.high or high, top))


def read_piece(
    span: Event, surveys: Sequence[Survey], clocks: Sequence[Clock], whole: bool = False
) -> Piece:
    """Read a span from every device, on the reference clock; weight its onsets, or it `whole`."""
    band = band_of(span, surveys)
    rate = band.rate
    hop = round(FRAME * rate)
    past = (PAST_HOPS + 1) * hop
    count = past + round((span.end - span.start) * rate) + 2 * hop + 1
    frequencies = np.fft.rfftfreq(2 * hop, 1 / rate)
    edge = frequencies[1] / 2
    wanted = (frequencies > band.low - edge) & (frequencies < band.high + edge)

    signals, origins, noises, bands = [], [], [], []
    for each, clock in zip(surveys, clocks, strict=True):
        samples, origin = excerpt(each.best_for(rate), clock, span.start - past / rate, count, rate)
        signals.append(emphasise(samples))
        origins += [origin + clock.speed * past / rate] * each.recording.channels
        noises.append(_noise_at(each, frequencies, rate))
        top = USABLE_SHARE * min(rate, each.recording.rate)
        bands += [wanted & (frequencies < top)] * each.recording.channels
    weight = weight_whole if whole else weight_onsets
    weighted = weight(np.vstack(signals), np.vstack(noises), np.array(bands))
    return Piece(span, rate, weighted[:, past:], np.array(origins))


def weight_onsets(signals: Array, noise: Array, bands: Array) -> Array:
    """Whiten `(microphones, samples)` signals and keep the bins that rise above their past.

    `noise` (power per sample) and `bands` (a mask) are `(microphones, bins)`. The mask applies
    after whitening, which would undo any filter applied before.
    """
    hop = noise.shape[1] - 1
    spectra = stft(signals, 2 * hop, hop)
    level = power(spectra)
    level += np.finfo(np.float32).tiny
    masking = recent_peak(level, 1, PAST_HOPS, axis=1)
    masking += (NOISE_MARGIN * np.sum(hann(2 * hop) ** 2) * noise)[:, None]
    masking += PRECURSOR * level.max(axis=1, keepdims=True)
    gain = np.maximum(level - masking, 0)
    gain /= level
    gain /= np.sqrt(level)
    tilt = np.sqrt(np.minimum(np.arange(hop + 1, dtype=np.float32) / (2 * FRAME * BASS), 1))
    gain *= (bands * tilt)[:, None]
    spectra *= gain
    return overlap_add(spectra, 2 * hop, hop)


def weight_whole(signals: Array, noise: Array, bands: Array) -> Array:
    """Whiten in one long frame, which keeps the fine structure of a whistle or a trill."""
    count = signals.shape[1]
    size = fft.next_fast_len(count, real=True)
    spectra = fft.rfft(signals, size)
    bins = np.rint(np.linspace(0, noise.shape[1] - 1, spectra.shape[1])).astype(int)
    level = power(spectra) + np.finfo(np.float32).tiny
    masking = 2.5 * NOISE_MARGIN * count * noise[:, bins]
    gain = np.maximum(level - masking, 0) / level / np.sqrt(level) * bands[:, bins]
    return fft.irfft(spectra * gain, size)[:, :count]


def _noise_at(survey: Survey, frequencies: Array, rate: float) -> Array:
    """The surveyed noise at another rate, taken to be white above the surveyed band."""
    surveyed = survey.band.rate
    if rate == surveyed:
        return survey.noise
    step = frequencies[1]
    bins = np.rint(np.clip(frequencies, step, 0.9 * surveyed / 2) / step).astype(int)
    emphasis = np.sin(np.pi * frequencies / rate) / np.sin(np.pi * bins * step / surveyed)
    return (survey.noise[:, bins] * emphasis**2 * rate / surveyed).astype(np.float32)
