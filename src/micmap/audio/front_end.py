"""The audio front end in outline: aligned devices in, a table of arrivals out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from micmap.audio.align.background import background_drifts
from micmap.audio.delays import pickers
from micmap.audio.delays.probing import LONGEST_DELAY, probe_array
from micmap.audio.delays.reader import Reader
from micmap.audio.delays.row import Row
from micmap.audio.detect import merging, pieces
from micmap.audio.detect.sounds import Detector, Sound
from micmap.audio.devices import Devices
from micmap.audio.measurement import Measurement
from micmap.audio.parallel import parallel_map
from micmap.errors import require_choice
from micmap.findings import Finding
from micmap.records import Array, Event, Progress, no_progress
from micmap.threads import one_blas_thread

PICKERS = ("direct-path", "onset", "gcc-phat")
MOST_EVENTS = 300  # More add time, but no accuracy: errors are systematic by then.
MOST_SECONDS = 400.0  # Of speech, likewise.
CLOCK_SLACK = 0.03  # s by which coarse clocks may be off, and an echo may trail.


@one_blas_thread()
def measure(
    devices: Devices,
    *,
    events: Sequence[Event] | None = None,
    picker: str = "direct-path",
    max_delay: float | None = None,
    positions: Array | None = None,
    every_event: bool = False,
    drifting: bool = True,
    progress: Progress = no_progress,
) -> Measurement:
    """Find the events, unless they are given, and measure when each reached each microphone.

    `max_delay` is the longest delay between two microphones, if that is known. `positions`
    are theirs in seconds of travel, if the clocks are exact too. Unless `every_event` is set, very
    many events are thinned out, and speech from one place is joined across longer pauses.
    `drifting=False` takes the coarse clocks' rates as exact.
    """
    require_choice("picker", picker, PICKERS)
    reader, detector = Reader(devices), Detector(devices, positions)
    detect = partial(_detect, detector, events, every_event)
    steady = background_drifts(devices, detector.activity, CLOCK_SLACK) if drifting else None
    if steady is not None:
        reader.learn_drifts(reader.drifts_ppm + steady)
        drifting = False

    if max_delay is None:
        sounds, _ = detect(CLOCK_SLACK, LONGEST_DELAY)
        reader.polarities, max_delay = probe_array(reader, detector.activity, sounds, None)
        sounds, findings = detect(max_delay, max_delay)
    else:
        max_delay += CLOCK_SLACK
        sounds, findings = detect(max_delay, max_delay)
        reader.polarities, _ = probe_array(reader, detector.activity, sounds, max_delay)

    pause = pieces.BREATH if every_event else merging.LONGEST_GAP
    sounds = merging.merged(reader, detector, sounds, max_delay, pause, drifting, progress)
    measured = _measure(reader, picker, max_delay, progress, sounds)
    unclear: list[Sound] = []
    if events is None:
        unclear = [sound for sound, row in measured if not row.convincing]
        measured = [(sound, row) for sound, row in measured if row.convincing]
        measured.sort(key=lambda pair: pair[0].spans[0].start)
    faint = _faint(detector, unclear, [sound.extent for sound, _ in measured])
    lost = [sound.extent for sound in unclear if detector.is_loud(sound)]
    drifts = reader.drifts_ppm, steady is not None
    return Measurement(reader, measured, max_delay, *drifts, faint, lost, findings)


def _detect(
    detector: Detector,
    events: Sequence[Event] | None,
    every_event: bool,
    usual_delay: float,
    max_delay: float,
) -> tuple[list[Sound], list[Finding]]:
    if events is not None:
        return [detector.given(event, usual_delay) for event in events], []
    found = kept = pieces.find_pieces(detector.activity, usual_delay)
    if found and not every_event:
        kept = pieces.thin_out(detector.activity, found, MOST_EVENTS, MOST_SECONDS)
    sounds = detector.among(kept, max_delay)
    findings = []
    if len(kept) < len(found):
        used, total = (len(pieces.bursts(each)) for each in (kept, found))
        text = f"Of {total} sounds, the {used} strongest were used, evenly spread in time."
        findings.append(Finding("sounds-thinned", "note", "", text))
    return sounds, findings


def _measure(
    reader: Reader, picker: str, max_delay: float, progress: Progress, sounds: Sequence[Sound]
) -> list[tuple[Sound, Row]]:
    def row(sound: Sound) -> Row:
        if picker == "gcc-phat":
            return pickers.by_plain_gcc(reader, sound, max_delay)
        if picker == "onset":
            return pickers.by_first_breaks(reader, sound)
        return pickers.by_evidence(reader, sound, max_delay)

    return list(zip(sounds, parallel_map(row, sounds, "Measuring delays", progress), strict=True))


def _faint(detector: Detector, unclear: list[Sound], timed: list[Event]) -> list[Sound]:
    """Their pieces have no fingerprints to join them by, so those within a phrase are joined."""
    spans = sorted(span for sound in unclear if not sound.impulsive for span in sound.spans)
    spans = pieces.apart_from(spans, timed)
    phrases = pieces.bursts(spans, merging.LONGEST_GAP / 2)
    return [detector.sustained([spans[k] for k in phrase]) for phrase in phrases]
