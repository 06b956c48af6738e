"""`micmap.find_arrivals`: the audio front end alone, and what the other commands share of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from micmap.audio.align.matching import align
from micmap.audio.band import Band
from micmap.audio.devices import Devices, assemble, survey_devices
from micmap.audio.front_end import PICKERS, measure
from micmap.audio.measurement import Measurement
from micmap.clocks import Clock
from micmap.errors import InputError, listing, require_choice
from micmap.findings import texts
from micmap.pipeline.inputs import AudioInput, Opened, Skip, is_path, open_audio
from micmap.pipeline.marked_events import on_reference_clock, read_marked_events
from micmap.pipeline.walking import MOTIONS, WalkListening, walk_arrivals
from micmap.records import AnyPath, Array, Arrivals, Event, Progress, Recording, no_progress
from micmap.threads import one_blas_thread

if TYPE_CHECKING:
    from micmap.audio.moving.front_end import Walk

Events = AnyPath | Sequence[Sequence[float | None]]
"""A file, or rows of `(start, end)` or `(start, end, low, high)`."""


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
    opened = open_audio(audio, skip)
    listening = Listening(opened, events, picker, shared_clock, True, band, progress)
    arrivals = walk_arrivals(listening.for_walks(signal, motion)) or listening.arrivals
    listening.report()
    if warn is not None:
        for message in texts(opened.findings, "warning"):
            warn(message)
    return arrivals


class Listening:
    """The front end as a calibration needs it. Only the survey is made at once, since a moving
    source needs no more; the findings of each stage join those of `opened`."""

    def __init__(
        self,
        opened: Opened,
        events: Events | None,
        picker: str,
        shared_clock: bool,
        drifting: bool,
        band: Sequence[float] | None,
        progress: Progress,
    ) -> None:
        require_choice("picker", picker, PICKERS)
        self.opened, self.events, self.picker, self.progress = opened, events, picker, progress
        self.shared_clock, self.drifting = shared_clock, drifting and not shared_clock
        self.marked = marked_events(opened, events)
        self.surveys, self.findings = survey_devices(opened.recordings, progress, given_band(band))

    def for_walks(self, signal: AnyPath | Recording | None, motion: str) -> WalkListening:
        """Given events and a forced picker ask for still sources."""
        require_choice("motion", motion, MOTIONS)
        if motion == "auto" and signal is None and (self.marked or self.picker != "direct-path"):
            motion = "still"
        return WalkListening(
            self.opened,
            self.surveys,
            signal,
            motion,
            lambda: self.clocks,
            self._still_arrivals,
            self.shared_clock,
            self.drifting,
            self.progress,
        )

    def _still_arrivals(self, walk: Walk | None) -> Arrivals:
        """Nothing is reported, as a walk may yet speak for the devices."""
        if walk is None:
            return with_columns(self._unreviewed.arrivals, self.opened.mic_names)
        beside = walk.passed_over(self.devices)
        found = measure(beside, picker=self.picker, drifting=self.drifting, progress=self.progress)
        return with_columns(found.arrivals, self.opened.mic_names)

    def report(self) -> None:
        """Pass on the survey's findings, if the later stages did not run to do so."""
        for finding in self.findings:
            if finding not in self.opened.findings:
                self.opened.report(finding)

    @cached_property
    def clocks(self) -> Sequence[Clock | None]:
        if self.shared_clock or not self.surveys:
            return [Clock() for _ in self.surveys]
        return align(self.surveys, None, self.progress)

    @cached_property
    def devices(self) -> Devices:
        return assemble(self.surveys, self.clocks, self.findings)

    @cached_property
    def _unreviewed(self) -> Measurement:
        return measure(
            self.devices,
            events=on_reference_clock(self.opened, self.marked, self.devices.clocks_by_name),
            picker=self.picker,
            drifting=self.drifting,
            progress=self.progress,
        )

    @cached_property
    def measurement(self) -> Measurement:
        review(self._unreviewed, self.opened, self.events)
        return self._unreviewed

    @property
    def arrivals(self) -> Arrivals:
        return with_columns(self.measurement.arrivals, self.opened.mic_names)


def one_clock(opened: Opened) -> dict[str, Clock]:
    return {each.name: Clock() for each in opened.recordings}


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
