"""`micmap.find_arrivals`: the audio front end alone, and what the other commands share of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from micmap.audio.align.matching import align
from micmap.audio.band import Band
from micmap.audio.devices import Devices, assemble, survey_devices
from micmap.audio.front_end import PICKERS, measure
from micmap.audio.measurement import Measurement
from micmap.audio.survey import Survey
from micmap.clocks import Clock
from micmap.errors import InputError, listing, require_choice
from micmap.findings import Finding, texts
from micmap.geometry import diameter
from micmap.pipeline.audio_options import AudioOptions, Events
from micmap.pipeline.inputs import AudioInput, Opened, Skip, is_path, open_audio
from micmap.pipeline.marked_events import on_reference_clock, read_marked_events
from micmap.pipeline.walking import walk_arrivals
from micmap.records import AnyPath, Array, Arrivals, Event, Progress, Recording, no_progress
from micmap.threads import one_blas_thread

if TYPE_CHECKING:
    from micmap.audio.moving.front_end import Walk


@one_blas_thread()
def find_arrivals(
    audio: AudioInput,
    *,
    events: Events | None = None,
    picker: str = "direct-path",
    shared_clock: bool = False,
    band: Sequence[float] | None = None,
    signal: AnyPath | Recording | None = None,
    motion: str = "auto",
    skip: Skip = (),
    warn: Callable[[str], None] | None = None,
    progress: Progress = no_progress,
) -> Arrivals:
    """Align the devices, find the sounds, and measure when each reached each microphone.

    A device that cannot be used keeps an empty column; `warn` is called with the cause.
    """
    options = AudioOptions(events, picker, band, signal, motion).settled()
    opened = open_audio(audio, skip)
    listening = Listening.to(opened, opened.recordings, options, shared_clock, True, progress)
    arrivals = walk_arrivals(listening) or listening.arrivals
    listening.report()
    if warn is not None:
        for message in texts(opened.findings, "warning"):
            warn(message)
    return arrivals


@dataclass(frozen=True, eq=False)
class Listening:
    """Surveyed recordings, and each later stage of the front end once it is asked for.

    `exact_clocks` has one entry a survey, where they are shared or calibrated. `points` are the
    microphones' positions in seconds of travel, where those are known. Unless `every_event` is
    set, very many events are thinned out.
    """

    opened: Opened
    options: AudioOptions
    marked: list[Event] | None
    surveys: list[Survey]
    findings: list[Finding]
    exact_clocks: Sequence[Clock | None] | None
    may_drift: bool
    progress: Progress
    points: Array | None = None
    every_event: bool = False

    @classmethod
    def to(
        cls,
        opened: Opened,
        recordings: Sequence[Recording],
        options: AudioOptions,
        shared_clock: bool,
        may_drift: bool,
        progress: Progress,
    ) -> Listening:
        require_choice("picker", options.picker, PICKERS)
        marked = marked_events(opened, options.events)
        surveys, findings = survey_devices(recordings, progress, given_band(options.band))
        clocks = [Clock() for _ in surveys] if shared_clock else None
        return cls(opened, options, marked, surveys, findings, clocks, may_drift, progress)

    @property
    def exact(self) -> bool:
        return self.exact_clocks is not None

    @property
    def drifting(self) -> bool:
        return self.may_drift and not self.exact

    @property
    def max_delay(self) -> float | None:
        """No delay is longer than the array is wide, or than the recordings last."""
        longest = max((each.recording.duration for each in self.surveys), default=0.0)
        return None if self.points is None else min(diameter(self.points), longest)

    @cached_property
    def clocks(self) -> Sequence[Clock | None]:
        if self.exact_clocks is not None:
            return self.exact_clocks
        return align(self.surveys, self.max_delay, self.progress) if self.surveys else []

    @cached_property
    def devices(self) -> Devices:
        return assemble(self.surveys, self.clocks, self.findings, self.max_delay)

    @cached_property
    def measurement(self) -> Measurement:
        """Of still sounds; its findings join those of `opened`."""
        review(self._unreviewed, self.opened, self.options.events)
        return self._unreviewed

    @property
    def arrivals(self) -> Arrivals:
        return with_columns(self.measurement.arrivals, self.opened.mic_names)

    def still_sounds(self, beside: Walk | None = None) -> Arrivals | None:
        """All, or those beside a walk; None if there are none. Nothing is reported."""
        if beside is not None and not beside.has_still_sounds:
            return None
        try:
            found = self._measure(beside.passed_over(self.devices)) if beside else self._unreviewed
        except InputError:
            return None
        return with_columns(found.arrivals, self.opened.mic_names)

    def report(self) -> None:
        """Pass on the survey's findings, if the later stages did not run to do so."""
        self.opened.findings += [each for each in self.findings if each not in self.opened.findings]

    @cached_property
    def _unreviewed(self) -> Measurement:
        return self._measure(self.devices)

    def _measure(self, devices: Devices) -> Measurement:
        columns = [self.opened.mic_names.index(name) for name in devices.mic_names]
        return measure(
            devices,
            events=on_reference_clock(self.opened, self.marked, devices.clocks_by_name),
            picker=self.options.picker,
            max_delay=self.max_delay,
            positions=self.points[columns] if self.exact and self.points is not None else None,
            every_event=self.every_event,
            drifting=self.drifting,
            progress=self.progress,
        )


def given_band(band: Sequence[float] | None) -> Band | None:
    if band is None:
        return None
    try:
        low, high = map(float, band)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high < np.inf:
        raise InputError(f"band must be a lower and a higher frequency in Hz, not {band!r}")
    return Band(low, high)


def marked_events(opened: Opened, events: Events | None) -> list[Event] | None:
    if events is None:
        return None
    rows: Any = read_marked_events(opened, events) if is_path(events) else events
    try:
        marked = [Event(float(start), float(end), *band) for start, end, *band in rows]
        sound = all(
            0 <= each.end - each.start < np.inf and (each.low or 0) < (each.high or np.inf)
            for each in marked
        )
    except (TypeError, ValueError):
        sound = False
    if not sound or not marked:
        raise InputError("events: give rows of start and end in seconds, then optionally the band")
    return marked


def review(measurement: Measurement, opened: Opened, events: Events | None) -> None:
    """Refuse if nothing was heard, and pass on what the user would want to know."""
    for finding in measurement.devices.findings + measurement.findings:
        opened.report(finding)
    heard = {each.recording.name: each.recording.rate for each in measurement.devices.surveys}
    opened.recordings = [
        replace(each, rate=heard.get(each.name, each.rate)) for each in opened.recordings
    ]
    unheard = np.isnan(measurement.arrivals.times).all(axis=1)
    source = str(events) if is_path(events) else "events"
    if unheard.all() and events is None:
        band = measurement.devices.surveys[0].band
        cause = f"{opened.label}: found no sound from {band} that several microphones heard"
        raise InputError("; ".join([cause, *texts(measurement.findings, "warning")]))
    if unheard.all():
        raise InputError(
            f"{source}: nothing is heard in any event; times are seconds into the first file"
        )
    if unheard.any():
        text = f"{source}: nothing is heard in event {listing(list(np.flatnonzero(unheard) + 1))}"
        opened.warn("events-unheard", source, text)


def with_columns(arrivals: Arrivals, mic_names: list[str]) -> Arrivals:
    """The table with these columns; those that it lacks are empty."""
    columns = [mic_names.index(name) for name in arrivals.mic_names]

    def widened(table: Array, blank: float = np.nan) -> Array:
        wide = np.full((len(table), len(mic_names)), blank)
        wide[:, columns] = table
        return wide

    evidence = (arrivals.alternatives, arrivals.direct_db)
    extras = (None if table is None else widened(table) for table in evidence)
    return Arrivals(widened(arrivals.times), mic_names, widened(arrivals.weights, 0.0), *extras)
