"""Matching two devices' onset envelopes: offset, drift, and jumps where samples were lost."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from micmap.audio.stft import FRAME
from micmap.clocks import MAX_DRIFT_PPM, PPM, Clock
from micmap.records import Array

STEP = 2 * FRAME  # s between feature frames.
RIVAL = 0.6  # Share of the best lag's score that makes another lag a candidate.
MAX_CANDIDATES = 24
COUNTED = 0.03  # Share of the strongest common onset that counts as a sound.
FULL_DETAIL = 150.0  # s; longer recordings are searched at a coarser step, then followed finely.
FLICKER = 0.05  # Squared features times the blur that mere noise adds up to; a clap gives about 2.
BLOCK = 32  # Frames that share one lag while following; about half a second.
LONGEST_JUMP = 2.0  # s
JUMP_COST = 2.5  # Typical sounds that a jump must explain to be believed.
LOYALTY = 0.8  # Discount on other lags, or even claps would slip by a whole period.


@dataclass(frozen=True, eq=False)
class Pairing:
    """Two devices' features at one blur, and the clocks that might relate them, best first."""

    reference: Array
    device: Array
    blur: float
    candidates: list[Clock]

    @classmethod
    def of(cls, reference_onsets: Array, device_onsets: Array, blur: float) -> Pairing:
        ours, theirs = _features(reference_onsets, blur), _features(device_onsets, blur)
        if np.linalg.norm(ours) * np.linalg.norm(theirs) < FLICKER / blur / 2:
            return cls(ours, theirs, blur, [])  # Steady sound, whose flicker may match by chance.
        return cls(ours, theirs, blur, _candidate_clocks(ours, theirs, blur))

    def follow(self, clock: Clock) -> Clock:
        """Refine a candidate's drift and offset, and add the jumps that the onsets show."""
        if clock == self.candidates[0]:
            return self._best
        return _follow(self.reference, self.device, clock, self.blur)

    @cached_property
    def _best(self) -> Clock:
        return _follow(self.reference, self.device, self.candidates[0], self.blur)

    @cached_property
    def likeness(self) -> float:
        """The correlation coefficient under the best clock, over the time that both recorded."""
        if not self.candidates:
            return 0.0
        theirs = _on_reference(self.device, self._best, len(self.reference), STEP)
        ours = self.reference * theirs.any(axis=1, keepdims=True)
        # Against the whole of the quieter one too, or two lone sounds at the ends would match.
        whole = min(np.sum(self.reference**2), np.sum(self.device**2))
        scale = max(math.sqrt(np.sum(ours**2) * np.sum(theirs**2)), whole / 2)
        return float(np.sum(ours * theirs) / scale)

    def shared_onsets(self, clock: Clock, most: int) -> Array:
        """Reference times at which both have an onset, strongest first."""
        theirs = _on_reference(self.device, clock, len(self.reference), STEP)
        both = np.sum(np.maximum(self.reference, 0) * np.maximum(theirs, 0), axis=1)
        return STEP * (np.array(_separated_peaks(both, BLOCK // 2, COUNTED, most)) + 1)


def _features(onsets: Array, blur: float) -> Array:
    """Onsets smoothed over `blur` seconds, less their mean over a much longer time."""
    width = 2 * round(blur / STEP / 2 - 0.01) + 1
    pooled = _pool(onsets.astype(np.float32), round(STEP / FRAME))
    return _box(pooled, width) - _box(pooled, 12 * width + 1)


def _candidate_clocks(reference: Array, device: Array, blur: float) -> list[Clock]:
    """The offsets, each with its best drift, that score near the best; best first."""
    overlap = STEP * min(len(reference), len(device))
    if overlap == 0:
        return []
    pooling = math.ceil(2 * math.sqrt(overlap / FULL_DETAIL)) if overlap > FULL_DETAIL else 1
    step = pooling * STEP
    ours, theirs = _pool(reference, pooling), _pool(device, pooling)
    size = fft.next_fast_len(len(ours) + len(theirs), real=True)
    ours_spectrum = fft.rfft(ours, size, axis=0).conj()
    drifts = _drift_grid(overlap, blur, 2 * max(blur, step))
    scores = np.zeros((len(drifts), size))
    for row, drift in zip(scores, drifts, strict=True):
        stretched = _on_reference(theirs, Clock(0.0, drift), len(theirs), step)
        cross = (fft.rfft(stretched, size, axis=0) * ours_spectrum).sum(axis=1)
        row[:] = np.roll(fft.irfft(cross, size), len(ours))
    score = scores.max(axis=0)
    # A wrong drift moves a true peak by up to the drift over the whole overlap.
    apart = round((3 * blur + np.ptp(drifts) * PPM * overlap / 2) / step) + 1
    clocks = []
    for lag in _separated_peaks(score, apart, RIVAL, MAX_CANDIDATES):
        drift = drifts[scores[:, lag].argmax()]
        clocks.append(Clock((lag - len(ours)) * step * (1 + PPM * drift), drift))
    return clocks


def _follow(reference: Array, device: Array, clock: Clock, blur: float) -> Clock:
    lags = round(LONGEST_JUMP / STEP)
    blocks = -(-len(reference) // BLOCK)
    ours = np.pad(reference, ((0, blocks * BLOCK - len(reference)), (0, 0)))
    early = Clock(float(clock.reading(-lags * STEP)), clock.drift_ppm)
    theirs = _on_reference(device, early, len(ours) + 2 * lags, STEP)
    bands = ours.shape[1]
    windows = sliding_window_view(theirs.ravel(), (BLOCK + 2 * lags) * bands)[:: BLOCK * bands]
    shifts = sliding_window_view(windows, BLOCK * bands, axis=1)[:, ::bands]
    scores = np.einsum("blk,bk->bl", shifts, ours.reshape(blocks, -1))

    times = STEP * BLOCK * (np.arange(blocks) + 0.5)
    heard = times[scores.any(axis=1)]
    if not len(heard):
        return clock
    middle, overlap = (heard[0] + heard[-1]) / 2, heard[-1] - heard[0]
    near = round(max(blur, STEP * math.sqrt(overlap / FULL_DETAIL) * 6) / STEP)
    centre = slice(max(lags - near, 0), lags + near + 1)
    extras = _drift_grid(overlap, blur, blur / 2, 4 * near * STEP)
    moves = [np.rint(PPM * extra * (times - middle) / STEP).astype(int) for extra in extras]
    most, rows = np.abs(moves).max(), np.arange(blocks)
    moved = sliding_window_view(np.pad(scores, ((0, 0), (most, most)), "edge"), 2 * lags + 1, 1)
    choice = np.argmax([moved[rows, most + move, centre].sum(axis=0).max() for move in moves])
    scores = moved[rows, most + moves[choice]]
    home = centre.start + int(scores[:, centre].sum(axis=0).argmax())

    slack = round(blur / STEP)
    path = STEP * (_best_path(scores, home, slack) - lags)
    jumps = [
        (STEP * BLOCK * (k + 1), float(path[k + 1] - path[k]))
        for k in np.flatnonzero(np.diff(path))
    ]
    extra = extras[choice]
    offset = clock.offset + path[0] - PPM * extra * middle
    return Clock(float(offset), float(clock.drift_ppm + extra), tuple(jumps))


def _separated_peaks(values: Array, apart: int, share: float, most: int) -> list[int]:
    """Indices of the highest values, `apart` from each other and above `share` of the first."""
    values, floor = values.copy(), max(share * values.max(), 0)
    peaks: list[int] = []
    while len(peaks) < most and values[peak := int(values.argmax())] > floor:
        peaks.append(peak)
        values[max(peak - apart, 0) : peak + apart + 1] = 0
    return peaks


def _drift_grid(overlap: float, blur: float, slip: float, widest: float = math.inf) -> Array:
    """Drifts in ppm that differ by `slip` seconds over the overlap, and by `widest` at most.

    In a short recording there is only 0: a source that walks would pass for drift.
    """
    slipped = MAX_DRIFT_PPM * PPM * overlap
    count = int(min(slipped, widest) / slip + 0.25) if slipped > 3 * blur else 0
    return np.arange(-count, count + 1) * slip / max(overlap, STEP) / PPM


def _best_path(exact: Array, home: int, slack: int) -> Array:
    """The lag of each block: Viterbi's path, which pays for every change.

    Sounds within `slack` of a lag count for it, since a source that moves is no jump.
    """
    padded = np.pad(exact, ((0, 0), (slack, slack)), "edge")
    scores = reduce(np.maximum, (padded[:, k : k + exact.shape[1]] for k in range(2 * slack + 1)))
    ranked = np.sort(np.maximum(scores[:, home], 0))
    typical = ranked[np.searchsorted(np.cumsum(ranked), ranked.sum() / 2)]
    cost = JUMP_COST * typical
    away = np.arange(scores.shape[1]) != home
    gains = np.where(away, LOYALTY, 1) * np.minimum(scores, typical)  # One loud bump is no proof.
    total = -cost / 2 * away
    jumped = np.zeros(scores.shape, bool)
    sources = np.zeros(len(scores), int)
    for block, gain in enumerate(gains):
        sources[block] = total.argmax()
        arriving = total[sources[block]] - cost
        jumped[block] = total < arriving
        total = np.maximum(total, arriving) + gain
    path, lag = np.zeros(len(scores), int), total.argmax()
    for block in reversed(range(len(scores))):
        path[block] = lag
        lag = sources[block] if jumped[block, lag] else lag
    for run in np.split(np.arange(len(path)), np.flatnonzero(np.diff(path)) + 1):
        lag = path[run[0]]
        path[run] += padded[run, lag : lag + 2 * slack + 1].sum(axis=0).argmax() - slack
    return path


def _on_reference(device: Array, clock: Clock, count: int, step: float) -> Array:
    frames = np.rint(clock.reading(step * np.arange(count)) / step).astype(int)
    inside = (frames >= 0) & (frames < len(device))
    return device[np.where(inside, frames, 0)] * inside[:, None]


def _pool(values: Array, size: int) -> Array:
    whole = len(values) // size
    return values[: whole * size].reshape(whole, size, values.shape[1]).mean(axis=1)


def _box(values: Array, width: int) -> Array:
    total = np.cumsum(np.pad(values, ((width // 2 + 1, width // 2), (0, 0))), axis=0, dtype=float)
    return ((total[width:] - total[:-width]) / width).astype(np.float32)
