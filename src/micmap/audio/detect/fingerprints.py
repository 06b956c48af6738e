"""Telling whether two pieces came from one spot, and reading the drift between those that did.

A pair's correlation, echoes and all, is a fingerprint of the source's position. The fingerprints
of two pieces from one spot differ only by a shift: the drift times the time between them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from micmap.audio.delays.correlation import Spectra
from micmap.clocks import MAX_DRIFT_PPM, PPM
from micmap.estimation.loss import MAD_TO_STD
from micmap.estimation.peaks import peak_offsets
from micmap.records import Array

WIDEST_SHIFT = 0.0012  # s; the greatest drift over three seconds.
SHIFT_STEP = 2e-5  # s; fine enough to interpolate linearly.
SHIFTS = SHIFT_STEP * np.arange(
    -round(WIDEST_SHIFT / SHIFT_STEP), round(WIDEST_SHIFT / SHIFT_STEP) + 1
)
DRIFTS_PPM = np.arange(-1.1 * MAX_DRIFT_PPM, 1.1 * MAX_DRIFT_PPM, 5.0)
SIGNIFICANT = 4.5  # Standard deviations that chance does not reach.
MATCH = 4.0  # ... and that one pair's best shift seldom reaches by chance.
LEAST_SIMILARITY = 0.03  # A steady noise source alone makes all pieces about this alike.


class Fingerprint(NamedTuple):
    """`(pairs, bins)` spectra of unit-norm correlations."""

    spectra: Array
    rate: float

    @classmethod
    def of(cls, spectra: Spectra, pairs: tuple[Array, Array]) -> Fingerprint:
        curves = spectra.between(*pairs, oversampling=1)
        curves = curves / (np.linalg.norm(curves, axis=1, keepdims=True) + np.float32(1e-20))
        return cls(fft.rfft(curves, 2 * fft.next_fast_len(curves.shape[1] // 2 + 32)), spectra.rate)


@dataclass(frozen=True, eq=False)
class Comparison:
    """`similarity` is `(pairs, SHIFTS)`, for two pieces that lie `seconds` apart."""

    similarity: Array
    seconds: float

    @classmethod
    def of(cls, earlier: Fingerprint, later: Fingerprint, seconds: float) -> Comparison:
        cross = later.spectra * earlier.spectra.conj()
        cosines, sines = _to_shifts(cross.shape[1], later.rate)
        even, odd = cross.real.copy() @ cosines, cross.imag.copy() @ sines
        return cls(np.hstack([(even + odd)[:, :0:-1], even - odd]), seconds)

    @cached_property
    def chance(self) -> Array:
        """Each pair's standard deviation away from any peak."""
        return MAD_TO_STD * np.sort(np.abs(self.similarity))[:, len(SHIFTS) // 2]

    def at(self, drifts_ppm: Array) -> Array:
        """Each pair's similarity, given `(pairs, count)` drifts of one device against the other."""
        place = (PPM * drifts_ppm * self.seconds - SHIFTS[0]) / SHIFT_STEP
        place = np.clip(place, 0, len(SHIFTS) - 1.001)
        below = place.astype(int)
        lower, upper = (np.take_along_axis(self.similarity, below + k, axis=1) for k in (0, 1))
        return lower + (place - below) * (upper - lower)

    def matches_somewhere(self) -> bool:
        """Whether most pairs are alike at some shift, as long as the drift is unknown."""
        return bool(np.median(self.similarity.max(axis=1) - MATCH * self.chance) > 0)

    def same_spot(self, pair_drifts_ppm: Array) -> bool:
        heard = self.similarity.any(axis=1)
        if not heard.any():
            return False
        # The median, as two places may share a few delays.
        found = np.median(self.at(pair_drifts_ppm[:, None])[heard])
        chance = self.chance[heard].mean()
        significant = SIGNIFICANT * chance / np.sqrt(heard.sum())
        return bool(found > max(significant, LEAST_SIMILARITY))


def relative_drifts(comparisons: list[Comparison], pair_devices: Array, devices: int) -> Array:
    """Each device's drift in ppm, against the first; zero where no two pieces share a spot.

    `pair_devices` is `(2, pairs)`: the device on either side of each pair.
    """
    first, second = pair_devices
    grid = np.broadcast_to(DRIFTS_PPM, (len(first), len(DRIFTS_PPM)))
    evidence, variance = np.zeros(grid.shape), np.zeros(len(first))
    matches = [comparison for comparison in comparisons if comparison.matches_somewhere()]
    for comparison in matches:
        evidence += comparison.at(grid)
        variance += comparison.chance**2
    peaks = evidence.argmax(axis=1)
    found = DRIFTS_PPM[peaks] + (DRIFTS_PPM[1] - DRIFTS_PPM[0]) * peak_offsets(evidence, peaks)
    clear = (evidence.max(axis=1) > SIGNIFICANT * np.sqrt(variance)) & (first != second)
    links = np.eye(devices)[first[clear]] - np.eye(devices)[second[clear]]
    drifts = np.linalg.lstsq(links, found[clear])[0]
    return drifts - drifts[0]


@cache
def _to_shifts(bins: int, rate: float) -> Array:
    """Cosines and sines for the inverse transform at `SHIFTS` from 0 on; the rest mirror those."""
    size = 2 * bins - 2
    angles = 2 * np.pi * np.outer(np.fft.rfftfreq(size, 1 / rate), SHIFTS[SHIFTS >= 0])
    return (2 / size * np.stack([np.cos(angles), np.sin(angles)])).astype(np.float32)
