"""The front end's result: the arrivals, and the means to measure them again or to show them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from micmap.audio.delays.guided import by_steering, correlation_near, first_breaks_near
from micmap.audio.delays.reader import Reader
from micmap.audio.delays.row import Row
from micmap.audio.delays.steering import FittedArray
from micmap.audio.detect import pieces
from micmap.audio.detect.association import WITNESSES
from micmap.audio.detect.sounds import Sound
from micmap.audio.devices import Devices
from micmap.audio.parallel import parallel_map
from micmap.findings import Finding
from micmap.records import Array, Arrivals, Event, Progress, Waveforms, no_progress

SHOWN = (0.05, 0.5)  # s of audio to show before an event's first arrival, and at most after it.
BACKGROUND_NOTE = Finding(
    "drift-measured",
    "note",
    "",
    "A steady sound in the background, such as a fan, showed how fast each clock runs.",
)


@dataclass(frozen=True, eq=False)
class Measurement:
    """`faint` are the sustained sounds that could not be timed, and `lost` the extents of all loud
    ones that could not. `drifts_ppm` are the devices' drifts as they were taken to be, and
    `drifts_known` tells that a steady background showed them, far better than arrivals can."""

    reader: Reader
    measured: list[tuple[Sound, Row]]
    max_delay: float
    drifts_ppm: Array
    drifts_known: bool
    faint: list[Sound]
    lost: list[Event]
    notes: list[Finding]

    @property
    def findings(self) -> list[Finding]:
        notes = self.notes + [BACKGROUND_NOTE] * self.drifts_known
        if not (count := len(pieces.bursts(sorted(pieces.apart_from(self.lost, self.events))))):
            return notes
        text = (
            f"{count} loud sound{'s' * (count > 1)} left out: fewer than {WITNESSES} microphones "
            "heard a sharp start or a common waveform; make sharper sounds, nearer to all of them"
        )
        return [*notes, Finding("sounds-unclear", "warning", "", text)]

    @property
    def devices(self) -> Devices:
        return self.reader.devices

    @property
    def events(self) -> list[Event]:
        return [sound.extent for sound, _ in self.measured]

    @property
    def known_drifts_ppm(self) -> dict[str, float] | None:
        """By microphone."""
        drifts = self.drifts_ppm[self.devices.device_index].tolist()
        return dict(zip(self.devices.mic_names, drifts, strict=True)) if self.drifts_known else None

    @property
    def inverted(self) -> list[str]:
        """The microphones whose polarity is opposite to most."""
        return [self.devices.mic_names[k] for k in np.flatnonzero(self.reader.polarities < 0)]

    @cached_property
    def arrivals(self) -> Arrivals:
        names = self.devices.mic_names
        tables = np.reshape([row[:4] for _, row in self.measured], (-1, 4, len(names)))
        times, weights, alternatives, direct_db = tables.swapaxes(0, 1).copy()
        return Arrivals(times, names, weights, alternatives, direct_db)

    def steered(
        self, unplaced: Array, array: FittedArray, progress: Progress = no_progress
    ) -> tuple[Measurement, Array]:
        """Seek the faint sounds, and the sustained events of a mask, all over the room.

        Also returns, for each event of the result, its present index, or -1 if it was found so.
        """
        sounds = [sound for sound, _ in self.measured] + self.faint
        sought = [
            k
            for k, (sound, row) in enumerate(self.measured)
            if unplaced[k] and not (sound.impulsive or row.by_onsets)
        ]
        sought += range(len(self.measured), len(sounds))

        def measure(event: int) -> Row:
            return by_steering(self.reader, sounds[event], array, self.max_delay)

        rows = dict(enumerate(row for _, row in self.measured))
        steered = parallel_map(measure, sought, "Seeking faint sounds", progress)
        found = {k: row for k, row in zip(sought, steered, strict=True) if row.convincing}
        rows |= found
        order = sorted(rows, key=lambda k: sounds[k].extent.start) if self.faint else list(rows)
        measured = [(sounds[k], rows[k]) for k in order]
        present = np.array([-1 if k in found else k for k in order])
        return replace(self, measured=measured, faint=[]), present

    def again(
        self,
        expected: Array,
        trust: Array,
        tolerance: float,
        drifts_ppm: Array,
        progress: Progress = no_progress,
    ) -> Arrivals:
        """Resample by the devices' fitted drifts, and search near the expected arrivals.

        `expected` and `trust` are `(events, microphones)`, and `tolerance` is in seconds. Only
        events that lack an expected arrival are measured; where none is found, the first stays.
        """
        lacking = (np.isfinite(expected) & (trust == 0)).any(axis=1)
        self.reader.learn_drifts(drifts_ppm)

        def measure(event: int) -> Row:
            sound, row = self.measured[event]
            if row.by_onsets:
                new = first_breaks_near(self.reader, sound, expected[event])
            else:
                new = correlation_near(self.reader, sound, expected[event], trust[event], tolerance)
            if not (sound.impulsive or row.by_onsets):
                return new
            # Drift smears no onset, so only the gaps are filled.
            kept = trust[event] > 0
            shift = np.median(np.nan_to_num(new.times - expected[event])[kept])
            near_enough = ~kept & (np.abs(new.times - shift - expected[event]) < tolerance)
            return new._replace(times=np.where(near_enough, new.times - shift, np.nan))

        rows = np.flatnonzero(lacking & ((trust > 0).sum(axis=1) >= WITNESSES)).tolist()
        times, weights = self.arrivals.times.copy(), self.arrivals.weights.copy()
        guided = parallel_map(measure, rows, "Measuring again", progress)
        for row, new in zip(rows, guided, strict=True):
            found = np.isfinite(new.times)
            times[row, found], weights[row, found] = new.times[found], new.weights[found]
        return replace(self.arrivals, times=times, weights=weights)

    def waveforms(self, event: int) -> Waveforms:
        """The audio around an event's arrivals, as first differences to be rid of rumble."""
        sound, row = self.measured[event]
        offsets, speeds = self.reader.lines(sound.spans)
        times = ((row.times - offsets) / speeds)[np.isfinite(row.times)]
        first, last = (times.min(), times.max()) if len(times) else sound.extent[:2]
        span = Event(first - SHOWN[0], min(last + SHOWN[0], first + SHOWN[1]))
        rate = self.devices.surveys[0].band.rate
        samples, starts = self.reader.plain(span, rate)
        return Waveforms(event, rate, starts + 1 / rate, np.diff(samples, axis=1))
