"""Correlating two signals whose delay changes: short blocks, summed along straight lines.

A walker changes a delay by several wavelengths within the time that a direct sound needs to stand
out of the reverberation. So each point sums its blocks once for every rate of change, and keeps the
best (a range-Doppler map, as in radar).
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from micmap.audio.band import SURVEY_RATE as RATE
from micmap.geometry import DEFAULT_SPEED_OF_SOUND
from micmap.records import Array

BLOCK, BLOCKS = 320, 10  # Samples within which a delay barely changes, and blocks in a point.
STEP = BLOCK * BLOCKS / RATE  # s between points; a hand keeps its velocity for about this long.
SPEED_STEP = 0.17  # m/s; half a step smears a point by a third of the shortest wavelength.
AT_ONCE = 8  # Points whose maps fit the processor's cache.


class Search(NamedTuple):
    """Delays within `max_lag` samples, of paths that grow or shrink by up to `speed` m/s."""

    max_lag: int
    speed: float

    def widened_to(self, seconds: float) -> Search:
        """The search, widened to at least that delay and to a fast transform."""
        size = 8 * fft.next_fast_len(int(BLOCK + 2 * seconds * RATE) // 8 + 1, real=True)
        return self._replace(max_lag=max(self.max_lag, (size - BLOCK) // 2))

    @property
    def size(self) -> int:
        return BLOCK + 2 * self.max_lag

    @property
    def delays(self) -> Array:
        """Of a map's columns, in seconds: three for every four samples resolve the envelope."""
        return (np.arange(3 * self.max_lag // 2) * 4 / 3 - self.max_lag) / RATE

    @property
    def rates(self) -> Array:
        """Seconds of delay a second."""
        steps = round(self.speed / SPEED_STEP)
        return np.arange(-steps, steps + 1) * SPEED_STEP / DEFAULT_SPEED_OF_SOUND


class Maps(NamedTuple):
    """The envelope `(points, rates, delays)`, and at the best rate its power over the noise's."""

    envelopes: Array
    power: Array


def block_spectra(signal: Array, points: Array, search: Search, widened: bool) -> Array:
    """`(bins, blocks, points)`. Point k is centred on `(k + 0.5) * STEP`.

    Of a pair of signals, the one whose delay is sought is `widened` by `max_lag` on both sides.
    """
    margin = search.max_lag * widened
    first, last = (
        points.min() * BLOCK * BLOCKS - margin,
        (points.max() + 1) * BLOCK * BLOCKS + margin,
    )
    inside = signal[max(first, 0) : last]
    padded = np.pad(inside, (max(-first, 0), last - max(first, 0) - len(inside)))
    starts = BLOCK * (BLOCKS * (points - points.min()) + np.arange(BLOCKS)[:, None])
    blocks = sliding_window_view(padded, BLOCK + 2 * margin)[starts].astype(np.float32)
    spectra = fft.rfft(blocks, search.size)[..., :-1]
    return np.ascontiguousarray((spectra if widened else spectra.conj()).transpose(2, 0, 1))


def correlate(
    reference: Array, widened: Array, search: Search, resting: Array | None = None
) -> Maps:
    """The maps of two signals' `block_spectra`. `resting` points are summed at rate 0 only."""
    count, delays = reference.shape[2], len(search.delays)
    lines = _lines(search)
    envelopes = np.empty((count, lines.shape[1], delays), np.float32)
    summed = (lines @ (reference * widened)).transpose(2, 1, 0)
    for first in range(0, count, AT_ONCE):
        part = np.ascontiguousarray(summed[first : first + AT_ONCE])
        np.abs(fft.ifft(part, 3 * search.size // 4)[..., :delays], out=envelopes[first:][:AT_ONCE])
    if resting is not None:
        envelopes[resting] *= (search.rates == 0)[:, None]
    noise = np.median(envelopes[:, lines.shape[1] // 2, ::3], axis=1) ** 2 / np.log(2) + 1e-12
    return Maps(envelopes, envelopes.max(axis=1) ** 2 / noise[:, None].astype(np.float32))


def hides_doppler(signal: Array, points: Array, search: Search) -> Array:
    """A mask of the points at which a sweep or one click matches itself at any rate.

    A wrong rate then only shifts the peak. At rate 0, all microphones' peaks shift as if the
    point were of another moment, which does no harm.
    """
    one, other = (block_spectra(signal, points, search, wide) for wide in (False, True))
    own = correlate(one, other, search)
    heights = own.envelopes.max(axis=2)
    return np.asarray(heights[:, len(search.rates) // 2 + 3] > 0.8 * heights.max(axis=1))


@cache
def _lines(search: Search) -> Array:
    """`(bins, rates, blocks)`: the phases that undo each rate."""
    times = (np.arange(BLOCKS) - (BLOCKS - 1) / 2) * BLOCK / RATE
    frequencies = fft.rfftfreq(search.size, 1 / RATE)[:-1, None, None]
    return np.exp(2j * np.pi * frequencies * search.rates[:, None] * times).astype(np.complex64)
