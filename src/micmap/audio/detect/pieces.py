"""Cutting the recordings into pieces, each short enough to come from one spot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from micmap.audio.stft import FRAME
from micmap.audio.survey import Survey
from micmap.clocks import Clock
from micmap.estimation.loss import MAD_TO_STD
from micmap.records import Array, Event

PAUSE = 0.15  # s without an onset that ends a piece. Too many cuts do no harm: pieces are merged.
LONGEST_PIECE = 0.9  # s; keeps drift within a sample or two, and a walking talker within a step.
MARGIN = 0.024  # s kept on either side of a piece's onsets.
BREATH = 0.4  # s; pieces closer than this make one burst, ...
LONGEST_BURST = 4.0  # s; ... up to this length.
NOISE_SPREADS = 6.0  # An onset stands this many robust deviations above the usual activity.
FAINTEST = 0.025  # Nats over all bands; steady noise of any level stays below, at one device.


class Activity(NamedTuple):
    """Onset strength over all devices, a value every `FRAME` from reference time `start`."""

    start: float
    strength: Array
    devices: int

    def between(self, start: float, end: float) -> Array:
        first, last = (max(round((time - self.start) / FRAME), 0) for time in (start, end))
        return self.strength[first:last]

    def centre(self, span: Event) -> float:
        """The time around which the span's onsets lie."""
        strength = self.between(span.start, span.end)
        if not strength.any():
            return (span.start + span.end) / 2
        return span.start + FRAME * float(np.average(np.arange(len(strength)), weights=strength))


def joint_activity(surveys: Sequence[Survey], clocks: Sequence[Clock]) -> Activity:
    """The mean onset strength of the devices that were recording at each moment."""
    pairs = list(zip(surveys, clocks, strict=True))
    spans = np.array([clock.span(each.recording.duration) for each, clock in pairs])
    start = float(spans.min())
    times = np.arange(start, spans.max() + 3 * FRAME, FRAME)
    total, recording = np.zeros(len(times)), np.zeros(len(times))
    for each, clock in pairs:
        frame = np.rint(clock.reading(times) / FRAME).astype(int) - 1
        inside = (frame >= 0) & (frame < len(each.onsets))
        total[inside] += each.onsets.mean(axis=1, dtype=np.float32)[frame[inside]]
        recording += inside
    enough = recording >= min(2, len(pairs))
    strength = np.where(enough, total / np.maximum(recording, 1), 0)
    return Activity(start, np.convolve(strength, np.ones(3) / 3, "same"), len(pairs))


def find_pieces(activity: Activity, max_delay: float) -> list[Event]:
    """Spans of reference time that hold onsets."""
    strength = activity.strength
    usual = np.median(strength)
    spread = MAD_TO_STD * np.median(np.abs(strength - usual))
    ranked = np.sort(strength)
    strong = ranked[np.searchsorted(np.cumsum(ranked**2), np.sum(ranked**2) / 2)]
    noise = min(usual + NOISE_SPREADS * spread, strong / 4)
    faintest = FAINTEST / np.sqrt(activity.devices)
    active = np.flatnonzero(strength > max(noise, faintest))
    if not len(active):
        return []
    breaks = np.flatnonzero(np.diff(active) * FRAME > max(PAUSE, max_delay / 2))
    spans = zip(active[np.r_[0, breaks + 1]], active[np.r_[breaks, -1]], strict=True)
    whole = [
        Event(activity.start + first * FRAME - MARGIN, activity.start + last * FRAME + MARGIN)
        for first, last in spans
    ]
    return [piece for span in whole for piece in split(activity, span, max_delay)]


def split(activity: Activity, span: Event, max_delay: float) -> list[Event]:
    """Cut a long span where it is quietest."""
    longest = max(LONGEST_PIECE, 6 * max_delay)
    pieces = []
    while span.end - span.start > longest:
        earliest = span.start + longest / 2
        latest = min(span.start + longest, span.end - longest / 4)
        strength = np.r_[activity.between(earliest, latest), 0]
        calm = np.convolve(np.pad(strength, 4, "maximum"), np.hanning(9), "valid")
        cut = earliest + FRAME * float(calm.argmin())
        pieces.append(span._replace(end=cut))
        span = span._replace(start=cut)
    return [*pieces, span]


def best_spread(activity: Activity, spans: Sequence[Event], count: int) -> list[int]:
    """The index of the strongest span in each of `count` equal runs of them."""
    runs = np.array_split(np.arange(len(spans)), min(count, len(spans)))
    strengths = np.array([activity.between(span.start, span.end).sum() for span in spans])
    return [int(run[strengths[run].argmax()]) for run in runs]


def thin_out(activity: Activity, pieces: list[Event], events: int, seconds: float) -> list[Event]:
    """At most about so many events and seconds: the best ones, spread over the recording."""
    total = sum(piece.end - piece.start for piece in pieces)
    runs = bursts(pieces)
    spans = [Event(pieces[run[0]].start, pieces[run[-1]].end) for run in runs]
    count = min(events, int(len(runs) * seconds / total))
    return [pieces[k] for chosen in best_spread(activity, spans, count) for k in runs[chosen]]


def apart_from(spans: Sequence[Event], others: Sequence[Event]) -> list[Event]:
    """The spans that are no fringe of any of the others."""
    starts, ends = np.reshape([other[:2] for other in others], (-1, 2)).T
    return [e for e in spans if not ((starts < e.end + BREATH) & (ends > e.start - BREATH)).any()]


def bursts(
    spans: Sequence[Event], gap: float = BREATH, longest: float = LONGEST_BURST
) -> list[list[int]]:
    """The indices of spans that follow each other within `gap` seconds."""
    runs: list[list[int]] = []
    for k, span in enumerate(spans):
        follows = k > 0 and span.start - spans[k - 1].end < gap
        if follows and span.end - spans[runs[-1][0]].start < longest:
            runs[-1].append(k)
        else:
            runs.append([k])
    return runs
