"""What the strongest sounds tell about the whole array: its polarities and its size."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from micmap.audio.delays.correlation import Spectra, ring_pairs
from micmap.audio.delays.pickers import BASS, bass_correlations
from micmap.audio.delays.reader import Reader
from micmap.audio.delays.whitening import band_of
from micmap.audio.detect.pieces import Activity, best_spread
from micmap.audio.detect.sounds import Sound
from micmap.audio.parallel import parallel_map
from micmap.records import Array, Event

PROBES = 10  # Pieces of sustained sound, and three times as many impulses, which cost less.
LONGEST_DELAY = 0.35  # s; 120 m of path difference.
SHORTEST_SEARCH = 0.05  # s
DELAY_MARGIN = 1.6  # The probes seldom include the longest delay.
DISTINCT = 1.5  # A believable peak is this much higher than any far from it.
CLEAR_VOTE = 0.4  # Over the root of the probes; a true polarity gives a mean vote of 0.2 to 0.7.
FAR = 0.02  # s; beyond the early echoes.


def probe_array(
    reader: Reader, activity: Activity, sounds: Sequence[Sound], max_delay: float | None
) -> tuple[Array, float]:
    """Each microphone's polarity (1 or -1), and the longest delay worth searching, in seconds.

    Impulses tell by their onsets and sustained sounds by correlation; the commoner kind is asked.
    """
    impulses = [sound for sound in sounds if sound.impulsive]
    pieces = [span for sound in sounds if not sound.impulsive for span in sound.spans]

    def by_correlation(spans: list[Event], longest: float) -> tuple[Array, float]:
        chosen = [spans[k] for k in best_spread(activity, spans, PROBES)]
        spectra = parallel_map(lambda span: reader.spectra([reader.piece(span)], longest), chosen)
        return probe(list(spectra))

    if len(pieces) > len(impulses):
        return by_correlation(pieces, max_delay or LONGEST_DELAY)
    if not impulses:
        return reader.polarities, SHORTEST_SEARCH
    onsets = np.array([sound.onsets for sound in impulses])
    longest = _with_margin(np.quantile(np.nanmax(onsets, 1) - np.nanmin(onsets, 1), 0.75))
    spans = [sound.spans[0] for sound in impulses]
    if band_of(spans[0], reader.devices.surveys).low > BASS[1]:  # The bass holds only noise.
        return by_correlation(spans, longest)[0], longest
    chosen = best_spread(activity, spans, 3 * PROBES)
    votes = parallel_map(lambda k: bass_correlations(reader, impulses[k]), chosen)
    return _polarities(list(votes)), longest


def probe(events: Sequence[Spectra]) -> tuple[Array, float]:
    """The same from correlations, whose peaks outweigh their troughs."""
    votes, delays = zip(*parallel_map(_votes_and_delays, events), strict=True)
    return _polarities(votes), _with_margin(np.quantile(np.concatenate([[0], *delays]), 0.98))


def _votes_and_delays(spectra: Spectra) -> tuple[Array, Array]:
    """How far pairs agree in polarity, as a matrix, and the delays of their distinct peaks."""
    count = spectra.values.shape[1]
    first, second = ring_pairs(count)
    curves, votes = spectra.between(first, second), np.zeros((count, count))
    high, low = curves.max(axis=1), -curves.min(axis=1)
    top = np.maximum(high, low)
    votes[first, second] = votes[second, first] = (high - low) / np.where(top > 0, top, 1)
    heights, near = np.abs(curves, out=curves), int(FAR / spectra.step)
    peaks = heights.argmax(axis=1)
    for row, peak in zip(heights, peaks, strict=True):
        row[max(peak - near, 0) : peak + near + 1] = 0
    distinct = top > DISTINCT * heights.max(axis=1)
    return votes, np.abs(peaks[distinct] - spectra.lags) * spectra.step


def _with_margin(delay: float) -> float:
    return float(np.clip(DELAY_MARGIN * delay + FAR, SHORTEST_SEARCH, LONGEST_DELAY))


def _polarities(each_votes: Sequence[Array]) -> Array:
    """The signs that agree best with the pairs' mean votes, where those are clear.

    In a narrow band, such as birdsong, an inverted wave looks like a delayed one: votes are near 0.
    """
    votes = np.mean(each_votes, axis=0)
    degree = np.maximum(np.count_nonzero(votes, axis=1), 1)
    scale = 1 / np.sqrt(np.abs(votes).sum(axis=1) + 1e-9)
    signs = np.where(np.linalg.eigh(scale[:, None] * votes * scale)[1][:, -1] < 0, -1, 1)
    clear = signs * (votes @ signs) / degree > CLEAR_VOTE / np.sqrt(len(each_votes))
    clear &= len(each_votes) >= PROBES / 2  # A few sounds may all come from one side.
    majority = np.sign(signs[clear].sum() + 0.5 * signs[0])
    return np.where(clear & (signs != majority), -1, 1).astype(np.float32)
