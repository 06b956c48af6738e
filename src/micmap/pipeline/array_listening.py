"""The audio front end for `locate`, which knows the microphones and may know their clocks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from micmap.audio.align.matching import align
from micmap.audio.devices import assemble, gather, survey_devices
from micmap.audio.front_end import CLOCK_SLACK, measure
from micmap.audio.measurement import Measurement
from micmap.audio.survey import Survey
from micmap.clocks import Clock, clocks_of
from micmap.findings import Finding
from micmap.geometry import LENGTH_UNITS, distances
from micmap.pipeline.inputs import Opened
from micmap.pipeline.listening import (
    Events,
    given_band,
    marked_events,
    review,
    with_columns,
)
from micmap.pipeline.marked_events import on_reference_clock
from micmap.pipeline.stations import Stations
from micmap.pipeline.walking import WalkListening
from micmap.records import (
    AnyPath,
    Array,
    Arrivals,
    Calibration,
    Event,
    Locations,
    Progress,
    Recording,
)

if TYPE_CHECKING:
    from micmap.audio.moving.front_end import Walk

SAME_LENGTH = 1e-3  # s; a file as long as the calibrated one is taken to be that file.


@dataclass(frozen=True)
class ArrayListening:
    """`recordings` are those of `opened` that have a microphone with a position.

    They are surveyed once, whatever is then asked of them. `points` are the microphones'
    positions, in seconds of travel.
    """

    opened: Opened
    recordings: list[Recording]
    calibration: Calibration | None
    events: Events | None
    picker: str
    shared_clock: bool
    drifting: bool
    band: Sequence[float] | None
    progress: Progress
    _aligned: dict[float | None, Sequence[Clock | None]] = field(default_factory=dict)

    @cached_property
    def known_clocks(self) -> Sequence[Clock | None] | None:
        """One for each survey, if they are shared or a calibration's still apply."""
        surveys, calibration, label = self._surveyed[0], self.calibration, self.opened.label
        if self.shared_clock:
            return [Clock() for _ in surveys]
        if calibration is None:
            return None
        stored = [clocks_of(calibration).get(each.recording.name) for each in surveys]
        if are_calibrated(calibration, self.recordings):
            return stored
        max_delay = reach_of(calibration.mic_positions, calibration.speed_of_sound)
        if _started_together(surveys, self._align(max_delay), stored, max_delay):
            return stored
        text = "the devices were restarted after the calibration, so its clocks do not apply"
        self.opened.warn("clocks-restarted", label, f"{label}: {text}")
        return None

    def arrivals(self, points: Array, beside: Walk | None = None) -> Arrivals:
        """On the devices' own clocks, of all sounds or those `beside` a walk."""
        marked = marked_events(self.opened, self.events)
        measurement = self._hear(points, marked, every_event=True, beside=beside)
        review(measurement, self.opened, self.events)
        return with_columns(measurement.arrivals, self.opened.mic_names)

    def walk(
        self,
        stations: Stations,
        speed: float,
        signal: AnyPath | Recording | None,
        motion: str,
        side: str | Sequence[float] | None,
        seed: int,
    ) -> Locations | None:
        """The path of a sound that moves, if there is one."""
        from micmap.pipeline.path_locating import locate_walk

        (surveys, findings), points = self._surveyed, stations.coordinates / speed
        aligned, still = partial(self._clocks, points), partial(self.arrivals, points)
        clocks = self.known_clocks is not None, self.drifting
        listening = WalkListening(
            self.opened, surveys, signal, motion, aligned, still, *clocks, self.progress
        )
        found = locate_walk(listening, stations, speed, side, seed)
        if found is not None:
            self.opened.findings += [each for each in findings if each not in self.opened.findings]
        return found

    def trial_tables(self, points: Array) -> Iterator[Arrivals]:
        """Arrivals to tell the positions' unit from, since a wrong one misleads the search.

        On one clock each unit is tried, the smallest first. Several clocks are aligned without
        the positions, as for a calibration.
        """
        marked = marked_events(replace(self.opened, findings=[], paths=[]), self.events)
        tries = [size * points for size in sorted(LENGTH_UNITS.values())]
        for each in tries if self.shared_clock else [None]:
            measurement = self._hear(each, marked, every_event=False)
            yield with_columns(measurement.arrivals, self.opened.mic_names)

    @cached_property
    def _surveyed(self) -> tuple[list[Survey], list[Finding]]:
        return survey_devices(self.recordings, self.progress, given_band(self.band))

    def _align(self, max_delay: float | None) -> Sequence[Clock | None]:
        if max_delay not in self._aligned:
            surveys = self._surveyed[0]
            self._aligned[max_delay] = align(surveys, max_delay, self.progress) if surveys else []
        return self._aligned[max_delay]

    def _clocks(self, points: Array | None) -> Sequence[Clock | None]:
        return self.known_clocks or self._align(self._max_delay(points))

    def _max_delay(self, points: Array | None) -> float | None:
        """No delay is longer than the array is wide, or than the recordings last."""
        longest = max((each.duration for each in self.recordings), default=0.0)
        return None if points is None else min(reach_of(points, 1.0), longest)

    def _hear(
        self,
        points: Array | None,
        marked: list[Event] | None,
        *,
        every_event: bool,
        beside: Walk | None = None,
    ) -> Measurement:
        (surveys, findings), max_delay = self._surveyed, self._max_delay(points)
        devices, known = (
            assemble(surveys, self._clocks(points), findings, max_delay),
            bool(self.known_clocks),
        )
        if beside is not None:
            devices = beside.passed_over(devices)
        columns = [self.opened.mic_names.index(name) for name in devices.mic_names]
        return measure(
            devices,
            events=on_reference_clock(self.opened, marked, devices.clocks_by_name),
            picker=self.picker,
            max_delay=max_delay,
            positions=points[columns] if known and points is not None else None,
            every_event=every_event,
            drifting=self.drifting and not known,
            progress=self.progress,
        )


def are_calibrated(calibration: Calibration, recordings: Sequence[Recording]) -> bool:
    """Whether these are, by their lengths, the very recordings that the calibration was made of."""
    lengths = {device.name: device.duration for device in calibration.devices}
    return all(
        abs(each.duration - lengths.get(each.name, np.inf)) < SAME_LENGTH for each in recordings
    )


def calibrated_clocks_apply(
    calibration: Calibration, recordings: Sequence[Recording], progress: Progress
) -> bool:
    """Whether these are the calibrated recordings, or at least started when those did."""
    clocks = clocks_of(calibration)
    recordings = [each for each in recordings if each.name in clocks]
    if len(recordings) < 2 or are_calibrated(calibration, recordings):
        return True
    max_delay = reach_of(calibration.mic_positions, calibration.speed_of_sound)
    found = gather(recordings, max_delay=max_delay, progress=progress)
    stored = [clocks[each.recording.name] for each in found.surveys]
    return _started_together(found.surveys, found.clocks, stored, max_delay)


def _started_together(
    surveys: Sequence[Survey],
    aligned: Sequence[Clock | None],
    stored: Sequence[Clock | None],
    max_delay: float,
) -> bool:
    """Whether the clocks that the sounds give agree with stored ones. False if they give none."""
    pairs = [(new, old) for new, old in zip(aligned, stored, strict=True) if new and old]
    if len(pairs) < 2:
        return False
    middle, (new_first, old_first) = surveys[0].recording.duration / 2, pairs[0]
    gaps = [
        new.against(new_first).reading(middle) - old.against(old_first).reading(middle)
        for new, old in pairs
    ]
    return bool(np.abs(gaps).max() < max_delay + CLOCK_SLACK)


def reach_of(points: Array, speed: float) -> float:
    """The longest delay between two of the points, in seconds."""
    return float(np.nanmax(distances(points, points))) / speed
