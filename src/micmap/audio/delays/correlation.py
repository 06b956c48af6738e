"""Cross-correlations of onset-weighted audio: between pairs, and against a beam of the rest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from micmap.audio.delays.whitening import Piece
from micmap.audio.stft import power
from micmap.records import Array

OVERSAMPLING = 2  # Lags per sample, so that a peak between two samples keeps its height.


@dataclass(frozen=True, eq=False)
class Spectra:
    """`(pieces, microphones, bins)` spectra of one event, padded for lags up to `max_delay`.

    Correlations have `2 * lags + 1` values, `step` seconds apart, with lag 0 in the middle.
    """

    values: Array
    rate: float
    max_delay: float

    @classmethod
    def of(cls, pieces: Sequence[Piece], max_delay: float, late: Array | None = None) -> Spectra:
        """`late` is `(pieces, microphones)`: how many seconds late each piece was read."""
        rate = pieces[0].rate
        longest = max(piece.signals.shape[1] for piece in pieces)
        size = 2 * fft.next_fast_len(math.ceil((longest + 2 * max_delay * rate) / 2) + 1, real=True)
        shape = (len(pieces), len(pieces[0].signals), size // 2 + 1)
        spectra = cls(np.empty(shape, np.complex64), rate, max_delay)
        for k, piece in enumerate(pieces):
            spectra.values[k] = fft.rfft(piece.signals, size)
            if late is not None:
                spectra.values[k] *= spectra._advance(-late[k])
        return spectra

    @property
    def step(self) -> float:
        return 1 / (OVERSAMPLING * self.rate)

    @property
    def lags(self) -> int:
        return int(self.max_delay / self.step)

    @cached_property
    def power(self) -> Array:
        """`(microphones, bins)`, over all pieces."""
        return power(self.values).sum(axis=0)

    @cached_property
    def bandwidth(self) -> float:
        """In hertz; a correlation's main lobe is about its inverse wide on either side."""
        total = self.power.sum(axis=0, dtype=float) + 1e-30
        return float(self.rate / 2 * total.mean() ** 2 / np.mean(total**2))

    def between(self, first: Array, second: Array, oversampling: int = OVERSAMPLING) -> Array:
        """One correlation a pair; it peaks at `first`'s arrival minus `second`'s."""
        cross = np.zeros((len(first), self.values.shape[-1]), np.complex64)
        for piece in self.values:
            product = piece.conj()[second]
            product *= piece[first]
            cross += product
        return self._to_lags(cross, oversampling)

    def against_beam(self, delays: Array, trust: Array) -> Array:
        """Each microphone against the sum of the others, all aligned by `delays`.

        Row i estimates microphone i's impulse response around `delays[i]`. The cost is linear in
        the microphones.
        """
        advance, trust = self._advance(delays), trust.astype(np.float32)
        cross = -trust[:, None] * self.power.astype(np.complex64)  # Takes each out of its own beam.
        for piece in self.values:
            aligned = piece * advance
            aligned *= (trust @ aligned).conj()
            cross += aligned
        return self._to_lags(cross)

    def coherence(self, delays: Array) -> float:
        """The mean correlation coefficient of all pairs at these delays."""
        norms = np.sqrt(self.power.sum(axis=1))
        unit = self._advance(delays) / np.where(norms > 0, norms, np.inf)[:, None]
        beam = sum(power((piece * unit).sum(axis=0)).sum() for piece in self.values)
        count = int(np.count_nonzero(norms))
        return float((beam - count) / max(count * (count - 1), 1))

    def _advance(self, seconds: Array) -> Array:
        """Phase factors that move signals earlier."""
        bins = self.values.shape[-1]
        turns = (seconds * self.rate / (2 * bins - 2))[..., None]
        # The product of a coarse and a fine ramp costs far less than a sine for every bin.
        side = math.isqrt(bins) + 1
        fine = np.exp(2j * np.pi * turns * np.arange(side)).astype(np.complex64)
        coarse = np.exp(2j * np.pi * turns * side * np.arange(side)).astype(np.complex64)
        return (coarse[..., None] * fine[..., None, :]).reshape(*seconds.shape, -1)[..., :bins]

    def _to_lags(self, cross: Array, oversampling: int = OVERSAMPLING) -> Array:
        size = oversampling * (2 * cross.shape[-1] - 2)
        lags = self.lags * oversampling // OVERSAMPLING
        circular = fft.irfft(cross, size, norm="forward", overwrite_x=True)
        return np.concatenate([circular[:, size - lags :], circular[:, : lags + 1]], axis=1)


def ring_pairs(count: int) -> tuple[Array, Array]:
    """About two pairs a microphone that link them all, avoiding the two sides of a stereo pair."""
    steps = (2, 3) if count > 4 else (1, 2)
    pairs = {tuple(sorted((k, (k + step) % count))) for k in range(count) for step in steps}
    first, second = np.array(sorted(pair for pair in pairs if pair[0] != pair[1])).T
    return first, second
