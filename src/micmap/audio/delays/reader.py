"""Reading an event from aligned devices, on the reference clock."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np

from micmap.audio.delays.correlation import Spectra
from micmap.audio.delays.row import Row
from micmap.audio.delays.whitening import Piece, read_piece
from micmap.audio.devices import Devices
from micmap.audio.resampling import excerpt
from micmap.clocks import PPM, Clock
from micmap.records import Array, Event

CACHE_BYTES = 400e6  # Weighted audio kept between passes; the rest is read again.
TOLERABLE_DRIFT = 10.0  # ppm; smears the longest piece by 3 mm of path.


class Reader:
    """Reads pieces where the coarse clocks put them, resampled by the best drifts known so far.

    An event is a sequence of spans from one place.
    """

    def __init__(self, devices: Devices) -> None:
        self.devices = devices
        self.drifts_ppm = np.array([clock.drift_ppm for clock in devices.clocks])
        self.polarities = np.ones(len(devices.mic_names), np.float32)
        self.first_breaks: dict[Hashable, Row] = {}  # Polarity and picking both need them.
        self._resampled_by = self.drifts_ppm
        self._cache: dict[Event, Piece] = {}
        self._cached_bytes = 0

    @property
    def highest_rate(self) -> float:
        return max(each.recording.rate for each in self.devices.surveys)

    def learn_drifts(self, drifts_ppm: Array) -> None:
        """Drift between pieces is undone in their spectra; within one it takes resampling."""
        self.drifts_ppm = drifts_ppm
        if np.ptp(drifts_ppm - self._resampled_by) > TOLERABLE_DRIFT:
            self._resampled_by, self._cache, self._cached_bytes = drifts_ppm, {}, 0

    def piece(self, span: Event) -> Piece:
        piece = self._cache.get(span)
        if piece is None:
            clocks = self._clocks([span], self._resampled_by)
            piece = read_piece(span, self.devices.surveys, clocks)
            if self._cached_bytes < CACHE_BYTES:
                self._cached_bytes += piece.signals.nbytes
                self._cache[span] = piece
        return piece

    def whole(self, span: Event) -> Piece:
        return read_piece(span, self.devices.surveys, self._clocks([span], self.drifts_ppm), True)

    def spectra(self, pieces: Sequence[Piece], max_delay: float) -> Spectra:
        offsets, speeds = self.lines([piece.span for piece in pieces])
        late = [(piece.origins - offsets) / speeds - piece.span.start for piece in pieces]
        spectra = Spectra.of(pieces, max_delay, np.array(late))
        spectra.values[:, self.polarities < 0] *= -1
        return spectra

    def plain(self, span: Event, rate: float) -> tuple[Array, Array]:
        """Unweighted `(microphones, samples)`, and what each clock read at the first."""
        count = round((span.end - span.start) * rate)
        clocks = self._clocks([span], self.drifts_ppm)
        excerpts = [
            excerpt(each.best_for(rate), clock, span.start, count, rate)
            for each, clock in zip(self.devices.surveys, clocks, strict=True)
        ]
        origins = np.array([origin for _, origin in excerpts])[self.devices.device_index]
        return np.hstack([samples for samples, _ in excerpts]).T, origins

    def windows(self, starts: Array, seconds: float) -> tuple[list[tuple[Array, float]], Array]:
        """Each microphone's untouched samples and their rate, from a start on its own clock; and
        the start on a whole sample. A start of NaN gives silence."""
        windows, origins = list[tuple[Array, float]](), []
        for survey in self.devices.surveys:
            recording = survey.best_for(rate := survey.recording.rate)
            own = starts[len(windows) :][: recording.channels].tolist()
            firsts = {k: round(start * rate) for k, start in enumerate(own) if math.isfinite(start)}
            count, earliest = round(seconds * rate), min(firsts.values(), default=0)
            block = recording.read(earliest, max(firsts.values(), default=-count) + count)
            for k in range(recording.channels):
                samples = block[firsts[k] - earliest :][:count, k] if k in firsts else None
                windows.append((np.zeros(count, np.float32) if samples is None else samples, rate))
                origins.append(firsts.get(k, np.nan) / rate)
        return windows, np.array(origins)

    def lines(self, spans: Sequence[Event]) -> tuple[Array, Array]:
        """Each microphone's clock offset and speed during the event."""
        lines = [(clock.offset, clock.speed) for clock in self._clocks(spans, self.drifts_ppm)]
        offsets, speeds = np.array(lines)[self.devices.device_index].T
        return offsets, speeds

    def _clocks(self, spans: Sequence[Event], drifts_ppm: Array) -> list[Clock]:
        """Clocks with these drifts that meet the coarse ones in the middle of the event."""
        middle = (spans[0].start + spans[-1].end) / 2
        clocks = []
        for coarse, drift in zip(self.devices.clocks, drifts_ppm, strict=True):
            local = coarse.around(middle)
            offset = local.offset + PPM * (local.drift_ppm - drift) * middle
            clocks.append(Clock(offset, drift))
        return clocks
