"""Clock drifts from a steady background, such as a fan or a refrigerator.

A sound that stays in its place gives two devices the same cross-spectrum in every pause, echoes and
all, shifted only by what their clocks have slipped in between. That fixes the drifts without any
geometry, and far better than arrivals do. The idea is the "coherence drift" of Markovich-Golan,
Gannot and Cohen, "Blind sampling rate offset estimation and compensation in wireless acoustic
sensor networks with application to beamforming", IWAENC 2012.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import fft

from micmap.audio.band import SURVEY_RATE
from micmap.audio.detect.pieces import Activity
from micmap.audio.devices import Devices
from micmap.audio.resampling import excerpt
from micmap.audio.stft import FRAME, emphasise, hann
from micmap.audio.survey import Survey
from micmap.clocks import PPM, Clock
from micmap.estimation.loss import masked_median
from micmap.estimation.peaks import peak_offsets
from micmap.records import Array

PAUSES = 16  # Spread over the recording; most of the steps between them must agree.
PAUSE = 0.512  # s; as long as a room rings, so that its echoes add to the coherence.
CLEAR = 6.0  # A peak over its curve's RMS; chance reaches 4.
AGREEMENT = 2e-5  # s between a step's slip and its line; beyond it, the clock jumped or bent.


def background_drifts(devices: Devices, activity: Activity, slack: float) -> Array | None:
    """The ppm to add to each coarse clock's drift; None unless the background shows them all.

    Between two pauses, a coarse clock may slip by up to `slack` seconds.
    """
    each = list(zip(devices.surveys, devices.clocks, strict=True))
    spans = np.array([clock.span(survey.recording.duration) for survey, clock in each])
    starts = _quietest(activity, spans[:, 0].max(), spans[:, 1].min())
    # Most rooms have no such sound, and two devices tell that.
    if len(each) < 2 or len(starts) < PAUSES // 2 or _drifts(each[:2], starts, slack) is None:
        return None
    return _drifts(each, starts, slack)


def _drifts(devices: Sequence[tuple[Survey, Clock]], starts: Array, slack: float) -> Array | None:
    pauses = (np.array([_phases(*device, start) for device in devices]) for start in starts)
    slips = np.array([_slips(*two, slack) for two in pairwise(pauses)])
    steps = np.diff(starts)[:, None]
    rates = masked_median(slips / steps, np.isfinite(slips), axis=0)
    agreeing = np.abs(slips - rates * steps) < AGREEMENT
    if agreeing.mean(axis=0).min() <= 0.5:
        return None
    # In a sum, the error of each pause cancels between the steps on its two sides.
    return np.sum(slips, axis=0, where=agreeing) / (agreeing * steps).sum(axis=0) / PPM


def _quietest(activity: Activity, start: float, end: float) -> Array:
    """The start of the calmest stretch in each part of the time."""
    strength, size = activity.between(start, end), round(PAUSE / FRAME)
    if len(strength) < 2 * size:
        return np.zeros(0)
    busy = np.convolve(strength, np.ones(size), "valid")
    parts = np.array_split(np.arange(len(busy)), np.clip(len(busy) // (4 * size), 1, PAUSES))
    return start + FRAME * np.array([part[busy[part[:-size]].argmin()] for part in parts])


def _phases(survey: Survey, clock: Clock, start: float) -> Array:
    """The whitened spectrum of a device's first channel, on its coarse clock."""
    count, recording = round(PAUSE * SURVEY_RATE), survey.best_for(SURVEY_RATE)
    samples, origin = excerpt(recording.with_channels([0]), clock, start, count + 1, SURVEY_RATE)
    spectrum = fft.rfft(emphasise(samples)[0] * hann(count))
    turns = (clock.reference_time(origin) - start) * np.fft.rfftfreq(count, 1 / SURVEY_RATE)
    return spectrum / (np.abs(spectrum) + 1e-30) * np.exp(-2j * np.pi * turns)


def _slips(earlier: Array, later: Array, slack: float) -> Array:
    """The seconds that each clock has gained on the first; NaN where that does not show."""
    changes, rate = later * earlier.conj(), 2 * SURVEY_RATE
    curves, lags = fft.irfft(changes * changes[0].conj(), round(PAUSE * rate)), round(slack * rate)
    curves = np.c_[curves[:, -lags:], curves[:, : lags + 1]]
    peaks = curves.argmax(axis=1)
    clear = curves.max(axis=1) > CLEAR * curves.std(axis=1)
    return np.where(clear, (peaks - lags + peak_offsets(curves, peaks)) / rate, np.nan)
