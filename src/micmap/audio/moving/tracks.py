"""Following the direct sound from point to point, through shadows and stronger echoes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from micmap.audio.moving.doppler import STEP, Maps, Search
from micmap.audio.stft import recent_peak
from micmap.estimation.peaks import vertex
from micmap.geometry import DEFAULT_SPEED_OF_SOUND
from micmap.records import Array

FAINTEST, CERTAIN = 9.0, 14.0  # Times the noise power; noise passes the second once in 50 maps.
SIDE_LOBES = 0.04  # Of the strongest peak's power; its own skirts stay below this.
CANDIDATES, LONGEST_GAP = 6, 8  # Peaks kept of a point, and points that a track may skip.
PEAK_ERROR, ACCELERATION = 0.04, 1.5  # m and m/s²; how far a track strays from its line.
SHADOW_SECONDS = 4.0  # A walker seldom stays in a shadow for more than twice this.
WALKING_SPEED = 0.7  # m/s; how fast a path is taken to change where no Doppler tells.
NEW_TRACK = 4.0  # Nats; a track must gain this much, which takes three clear points.


class Peaks(NamedTuple):
    """`(..., points, candidates)`: seconds, seconds a second, and power over the noise's.

    A candidate that is absent has no power, and a rate that the sound hides is NaN.
    """

    delays: Array
    rates: Array
    power: Array


def find_peaks(maps: Maps, search: Search, earliest: bool) -> Peaks:
    """The strongest local maxima of each point, or the `earliest` that stand out."""
    before, here, after = maps.power[:, :-2], maps.power[:, 1:-1], maps.power[:, 2:]
    least = np.maximum(FAINTEST, SIDE_LOBES * here.max(axis=1, keepdims=True))
    around = recent_peak(np.pad(here, ((0, 0), (0, 8))), 0, 16, axis=1)[:, 8:]
    least = np.maximum(least, around / 3)  # A wrong rate leaves a ghost beside a peak.
    peaks = np.where((here > before) & (here >= after) & (here > least), here, 0)
    order = np.where(peaks > 0, np.arange(here.shape[1]) if earliest else -peaks, np.inf)
    chosen = np.arange(len(here))[:, None], np.argsort(order, axis=1)[:, :CANDIDATES]
    between = vertex(*(np.sqrt(side[chosen]) for side in (before, here, after)))
    delays = search.delays[1 + chosen[1]] + np.diff(search.delays[:2]) * between
    rates = search.rates[maps.envelopes[chosen[0], :, 1 + chosen[1]].argmax(axis=-1)]
    return Peaks(delays, rates, peaks[chosen])


def follow_earliest(peaks: Peaks) -> Peaks:
    """Of `(tracks, points, candidates)` in order of delay, the direct sound at each point."""
    floor = np.maximum(CERTAIN, 2 * SIDE_LOBES * peaks.power.max(axis=-1, keepdims=True))
    clear = np.log(np.maximum(peaks.power, 1e-9) / floor)
    earlier = np.maximum.accumulate(np.maximum(clear, 0), axis=-1)
    earlier = np.concatenate([0 * earlier[..., :1], earlier[..., :-1]], axis=-1)
    followed = follow(peaks, 1 + np.minimum(clear, 1) - 3 * np.minimum(earlier, 1))
    if followed.power.any():
        usual = 2 * WALKING_SPEED / DEFAULT_SPEED_OF_SOUND
        rates = np.nan_to_num(followed.rates[followed.power > 0], nan=0.0)
        fastest = 1.2 * np.quantile(np.abs(rates), 0.9) if np.mean(rates != 0) > 0.5 else usual
        for delays, rates, power in zip(*followed, strict=True):
            echoes = _echoes(delays, rates, fastest)
            delays[echoes], power[echoes] = np.nan, 0
    return followed


def _echoes(delays: Array, rates: Array, fastest: float) -> Array:
    """The points of the smooth pieces that lie later than the direct sound can have got to.

    In a shadow an echo is the earliest sound. But no sound comes before the direct one, so every
    piece bounds the direct delay around it, at the walker's own speed.
    """
    points = np.flatnonzero(np.isfinite(delays))
    times, delays, rates = STEP * points, delays[points], rates[points]
    margin = 3 * PEAK_ERROR / DEFAULT_SPEED_OF_SOUND
    misses = np.diff(delays) - np.diff(times) * (rates[1:] + rates[:-1]) / 2
    misses = np.where(
        np.isnan(misses), np.maximum(np.abs(np.diff(delays)) - fastest * np.diff(times), 0), misses
    )
    pieces = np.cumsum(
        np.r_[True, (np.abs(misses) > 1.5 * margin) | (np.diff(points) > LONGEST_GAP)][
            : len(points)
        ]
    )
    firm = np.where(np.bincount(pieces)[pieces] >= NEW_TRACK, delays, np.inf)
    onwards = np.minimum.accumulate(firm - fastest * times) + fastest * times
    backwards = np.minimum.accumulate((firm + fastest * times)[::-1])[::-1] - fastest * times
    beyond = delays > np.minimum(onwards, backwards) + 2 * margin
    # Only nearby: the bound itself may be at fault, and must not condemn a whole track.
    along = np.r_[-np.inf, (times + 2 * SHADOW_SECONDS * pieces)[beyond], np.inf]
    around = np.add.outer([-SHADOW_SECONDS, SHADOW_SECONDS], times + 2 * SHADOW_SECONDS * pieces)
    return points[np.subtract(*np.searchsorted(along, around)) != 0]


def follow(peaks: Peaks, gains: Array) -> Peaks:
    """The candidates, at most one a point, that gain most less the cost of their bends (Viterbi).

    Points on no track have a NaN delay.
    """
    tracks, points, width = gains.shape
    back = LONGEST_GAP
    padding = ((0, 0), (back, 0), (0, 0))
    places, speeds = (np.pad(DEFAULT_SPEED_OF_SOUND * x, padding) for x in peaks[:2])
    gaps = STEP * np.arange(back, 0, -1)[:, None, None]
    spreads = np.hypot(PEAK_ERROR, ACCELERATION * gaps**2 / 2)
    totals = np.full((tracks, back + points, width), -np.inf)
    parents = np.empty((tracks, points, width), int)  # Indices into the flattened points.
    best, best_end, rows = np.zeros(tracks), np.full(tracks, -1), np.arange(tracks)
    for point in range(points):
        past, now = np.s_[:, point : point + back, :, None], np.s_[:, point + back, None, None]
        misses = places[now] - places[past] - (speeds[now] + speeds[past]) * gaps / 2
        blind = np.isnan(misses)
        misses = np.where(blind, places[now] - places[past], misses)
        allowed = np.where(blind, np.hypot(spreads, WALKING_SPEED * gaps), spreads)
        linked = totals[past] - (misses / allowed) ** 2 / 2 - np.log(allowed / spreads[-1]) / 2
        linked = linked.reshape(tracks, -1, width)
        going_on, afresh = linked.max(axis=1), best[:, None] - NEW_TRACK
        parents[:, point] = np.where(
            going_on > afresh, (point - back) * width + linked.argmax(axis=1), best_end[:, None]
        )
        total = np.where(peaks.power[:, point] > 0, gains[:, point], -np.inf)
        total = totals[:, point + back] = total + np.maximum(going_on, afresh)
        best_end = np.where(
            total.max(axis=1) > best, point * width + total.argmax(axis=1), best_end
        )
        best = np.maximum(best, total.max(axis=1))

    followed = Peaks(*np.zeros((3, tracks, points)))
    followed.delays[:] = np.nan
    for track, end in zip(rows, best_end, strict=True):
        while end >= 0:
            point, candidate = divmod(end, width)
            for chosen, offered in zip(followed, peaks, strict=True):
                chosen[track, point] = offered[track, point, candidate]
            end = parents[track, point, candidate]
    return followed
