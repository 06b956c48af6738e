"""Choosing one arrival a microphone from an event's correlations: the direct path."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from micmap.audio.delays.correlation import Spectra
from micmap.estimation.peaks import peak_offsets
from micmap.records import Array

PANEL = 10  # Microphones whose every pair is correlated; the others follow their beam.
SWEEPS = 3  # Of coordinate ascent, and then of picking against the beam.
SETTLED = 0.3  # Lag steps; after a smaller move, another sweep changes nothing.
STRONG = 0.6  # Share of the highest peak that an earlier one needs to count as the direct path.
PEAK_WIDTH = 0.0004  # s on either side of a peak that belong to it, unless the band is narrow.
BACKGROUND = 30  # Peak widths before a peak over which its clarity is judged.
LOPSIDED = 0.7  # A sidelobe has a twin after the main peak, higher than this share of it.
CLEAR = 32.0  # Clarity beyond which the size of the source, not noise or echoes, limits precision.


class Picks(NamedTuple):
    """Delays in seconds, up to a common constant.

    Clarity is a peak's height over the root mean square of what precedes it: about 4 for noise.
    `runners_up` are the seconds from each peak to its best rival, NaN where it has none, and
    `direct_db` its energy over that of all that follows.
    """

    delays: Array
    clarity: Array
    runners_up: Array
    direct_db: Array

    @property
    def weights(self) -> Array:
        return np.minimum(self.clarity / CLEAR, 1) ** 2


def pick_direct_path(spectra: Spectra) -> Picks:
    """Choose jointly over a panel of microphones, then take each one's earliest strong peak."""
    energy = spectra.power.sum(axis=1)
    panel = np.argsort(-energy, kind="stable")[:PANEL]
    delays, trust = np.zeros(len(energy)), np.zeros(len(energy))
    delays[panel], trust[panel] = _choose_jointly(spectra, panel), 1
    for _ in range(SWEEPS):
        responses = spectra.against_beam(delays, trust)
        picks = _settle(spectra, responses, _earliest_strong(responses), delays)
        if np.ptp(picks.delays - delays) < SETTLED * spectra.step:
            return picks
        delays = np.clip(
            picks.delays - np.median(picks.delays), -spectra.max_delay, spectra.max_delay
        )
        trust = picks.weights
    return picks._replace(delays=delays)


def pick_near(spectra: Spectra, expected: Array, trust: Array, tolerance: float) -> Picks:
    """Take each microphone's highest peak within `tolerance` seconds of its expected delay."""
    delays = expected
    for _ in range(2):
        responses = spectra.against_beam(delays, trust)
        lags = spectra.step * np.arange(-spectra.lags, spectra.lags + 1)
        near = np.abs(lags + (delays - expected)[:, None]) <= tolerance
        heights = np.where(near & _is_peak(responses), responses, 0)
        found = heights.max(axis=1) > 0
        peaks = np.where(found, heights.argmax(axis=1), spectra.lags)
        picks = _settle(spectra, responses, peaks, delays)
        picks = picks._replace(clarity=found * picks.clarity)
        delays, trust = picks.delays, picks.weights
    return picks


def _choose_jointly(spectra: Spectra, panel: Array) -> Array:
    """Maximise the sum over pairs of `cc[i, k](t_i - t_k)` by coordinate ascent."""
    count, lags = len(panel), spectra.lags
    first, second = np.triu_indices(count, 1)
    pairs = spectra.between(panel[first], panel[second])
    half = 3 * lags // 4  # Delays lie this near their median; pairs may be twice as far apart.
    table = np.zeros((count, count, 4 * half + 1), np.float32)
    measured = slice(2 * half - lags, 2 * half + lags + 1)
    table[first, second, measured], table[second, first, measured] = pairs, pairs[:, ::-1]
    shifted = sliding_window_view(table, 2 * half + 1, axis=2)
    everyone = np.arange(count)

    reference = table.max(axis=2).sum(axis=1).argmax()
    delays = table[:, reference].argmax(axis=1) - 2 * half
    delays[reference] = 0
    delays = np.clip(delays - int(np.median(delays)), -half, half)
    for _ in range(SWEEPS):
        before = delays.copy()
        for mic in everyone:
            delays[mic] = shifted[mic, everyone, half - delays].sum(axis=0).argmax() - half
        if (delays == before).all():
            break
    return spectra.step * delays


def _is_peak(responses: Array) -> Array:
    peak = np.zeros(responses.shape, bool)
    middle = responses[:, 1:-1]
    peak[:, 1:-1] = (middle > responses[:, :-2]) & (middle >= responses[:, 2:])
    return peak


def _earliest_strong(responses: Array) -> Array:
    """Echoes that coincide are often higher than the direct sound, but never earlier.

    A sound that repeats, cycle by cycle or note by note, also gives earlier peaks. Those are
    mirrored behind the main one, and a direct path is not.
    """
    rows, chosen = np.arange(len(responses)), responses.argmax(axis=1)
    strong = _is_peak(responses) & (responses >= STRONG * responses.max(axis=1, keepdims=True))
    for row in rows[strong.sum(axis=1) > 1]:
        peaks = np.flatnonzero(strong[row])
        while len(peaks := peaks[peaks < chosen[row]]):
            twins = np.take(responses[row], 2 * chosen[row] - peaks + [[-1], [0], [1]], mode="clip")
            peaks = peaks[twins.max(axis=0) < LOPSIDED * responses[row, peaks]]
            if len(peaks):
                chosen[row] = peaks[responses[row, peaks].argmax()]
    return chosen


def _settle(spectra: Spectra, responses: Array, peaks: Array, delays: Array) -> Picks:
    """Move the delays to the chosen peaks, between samples, and rate each."""
    rows, width = np.arange(len(responses)), max(PEAK_WIDTH, 1 / spectra.bandwidth)
    lobe = min(round(width / spectra.step), spectra.lags // 2)
    away = np.arange(lobe, min(BACKGROUND * lobe, spectra.lags))
    before = responses[rows[:, None], np.abs(peaks[:, None] - away) % responses.shape[1]]
    after = responses[rows[:, None], (peaks[:, None] + away) % responses.shape[1]]
    background = np.sqrt(np.mean(np.square(before, dtype=float), axis=1))
    heights = np.maximum(responses[rows, peaks], 0).astype(float)
    clarity = heights / np.where(background > 0, background, np.inf)

    # An earlier rival may be the direct sound; a later one matters only if it is the higher.
    rivals = np.c_[before / STRONG, after] / np.maximum(heights, 1e-30)[:, None]
    best = np.r_[-away, away][rivals.argmax(axis=1)]
    runners_up = np.where(rivals.max(axis=1) > STRONG, spectra.step * best, np.nan)
    peak_energy = heights**2 / (2 * spectra.bandwidth * spectra.step) + 1e-30
    direct_db = 10 * np.log10(peak_energy / (np.square(after, dtype=float).sum(axis=1) + 1e-30))

    move = spectra.step * (peaks - spectra.lags + peak_offsets(responses, peaks))
    # All move at once, each to where the others are; a full step would overshoot.
    share = 1 - 1 / len(responses)
    fine = np.abs(move) < PEAK_WIDTH
    moved = delays + np.where(fine | (len(responses) == 2), share, 1) * move
    return Picks(moved, clarity, runners_up, direct_db)
