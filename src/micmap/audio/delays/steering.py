"""Steered response power: where a sound came from, once the microphones and clocks are known.

A sound too faint for any one delay to stand out still shows in the sum of all pairs' correlations,
since that is searched over three coordinates and not over a delay for every microphone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from micmap.audio.delays.correlation import Spectra
from micmap.audio.delays.direct_path import PANEL
from micmap.audio.stft import recent_peak
from micmap.clocks import Clock
from micmap.geometry import distances
from micmap.records import Array

PLACES = 20000  # Of the first grid: one every 20 cm in a room.
SURVIVORS = (300, 50, 10, 1)  # Places that each grid hands on to a finer one.


class FittedArray(NamedTuple):
    """A fitted array. Lengths are in seconds of travel, and what has no place is NaN or None."""

    mics: Array
    clocks: list[Clock | None]
    corners: Array  # (2, 3), of the box in which sounds are sought
    tolerance: float  # How far a peak may lie from where the fit puts it.


def loudest_delays(spectra: Spectra, array: FittedArray, biases: Array) -> Array:
    """The delays from the place where the pairs agree best. `biases` are added to its paths."""
    placed = np.flatnonzero(np.isfinite(biases + array.mics[:, 0]))
    panel = placed[np.argsort(-spectra.power[placed].sum(axis=1))[:PANEL]]
    first, second = np.triu_indices(len(panel), 1)
    curves = spectra.between(panel[first], panel[second])
    curves /= curves.std(axis=1, keepdims=True) + 1e-30

    step = (np.prod(np.ptp(array.corners, axis=0)) / PLACES) ** (1 / 3)
    places = _grid(*(np.arange(low, high, step) for low, high in array.corners.T))
    for survivors in SURVIVORS:
        widened = _widened(curves, max(step, array.tolerance / 2) / spectra.step)
        lags = ((distances(places, array.mics[panel]) + biases[panel]) / spectra.step).astype(int).T
        powers = sum(
            curve.take(lags[one] - lags[other] + spectra.lags, mode="clip")
            for curve, one, other in zip(widened, first, second, strict=True)
        )
        best, step = places[np.argsort(powers)[-survivors:]], step / 2.5
        places = (best[:, None] + _grid(*[step * np.arange(-1, 2)] * 3)).reshape(-1, 3)
    return distances(best, array.mics)[0] + biases


def _grid(*axes: Array) -> Array:
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)


def _widened(curves: Array, lags: float) -> Array:
    """The maximum over about so many lags, so that no peak falls between two places."""
    span = 2 ** max(round(np.log2(lags)), 0)
    return np.roll(recent_peak(curves, 0, span, axis=1), -(span // 2), axis=1)
