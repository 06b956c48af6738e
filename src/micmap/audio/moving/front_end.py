"""The front end for walks in outline: surveyed devices in, a first table of delays out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from micmap.audio.band import SURVEY_RATE
from micmap.audio.detect.pieces import joint_activity
from micmap.audio.devices import Devices, label
from micmap.audio.moving import delays
from micmap.audio.moving.delays import Delays
from micmap.audio.moving.doppler import STEP, Search
from micmap.audio.moving.motion import (
    EXCERPT,
    SHORTEST_WALK,
    SPACING,
    Motion,
    excerpt_starts,
    mostly_steady,
    onset_times,
    probe,
    walk_numbers,
)
from micmap.audio.moving.pairs import BETWEEN_MICS, from_pairs, narrowed
from micmap.audio.moving.playback import find_playback
from micmap.audio.moving.spectrograms import align
from micmap.audio.moving.whitening import Whitened, whiten
from micmap.audio.survey import Survey
from micmap.clocks import Clock
from micmap.findings import Finding
from micmap.records import Array, Progress, Recording, no_progress

AMPLE_DELAYS = 700  # For a search; if every other point gives this many, the rest are skipped.
LONGEST_DELAY = 0.15  # s; across more than 50 m, wind and Doppler leave too little to follow.


@dataclass(frozen=True, eq=False)
class Walk:
    """The `first` delays, the number of each row's walk, and the audio to measure them again.

    `played` is the whitened signal on the same timeline, if it is known. `has_still_sounds` says
    that there are onsets between the walks.
    """

    heard: Whitened
    played: Array | None
    first: Delays
    walks: Array
    findings: list[Finding]
    has_still_sounds: bool = False

    def passed_over(self, devices: Devices) -> Devices:
        """The devices as if they had heard only the sounds beside the walks."""
        return replace(devices, surveys=[self._beside(each) for each in devices.surveys])

    def _beside(self, survey: Survey) -> Survey:
        for name, clock in zip(self.heard.mic_names, self.heard.clocks, strict=True):
            if name == survey.recording.mic_names[0]:
                for walk in np.unique(self.walks):
                    times = self.first.times[self.walks == walk]
                    survey = survey.without_onsets(*clock.reading(times[[0, -1]]))
        return survey

    def with_columns(self, mic_names: list[str]) -> Walk:
        """The walk with these microphones; those that it lacks are silent."""
        own, heard = self.heard.mic_names, self.heard
        if own == mic_names:
            return self
        index = np.array([own.index(name) if name in own else -1 for name in mic_names])
        samples = heard.samples[index]
        samples[index < 0] = 0
        first = self.first._replace(
            delays=np.where(index < 0, np.nan, self.first.delays[:, index]),
            clarity=self.first.clarity[:, index] * (index >= 0),
        )
        clocks = [heard.clocks[max(k, 0)] for k in index]
        return replace(self, heard=Whitened(samples, clocks, mic_names), first=first)


def hear_signal(
    surveys: Sequence[Survey],
    signal: Recording,
    exact: Sequence[Clock | None] | None = None,
    drifting: bool = True,
    progress: Progress = no_progress,
) -> Walk | None:
    """Each unbroken run of the signal is a walk. None if no device heard it.

    `exact` are the devices' clocks, if those are known.
    """
    progress("Finding the signal", 0, 1)
    playback = find_playback(surveys, signal, drifting and exact is None)
    if playback is None:
        return None
    clocks = _on_timeline_of(playback.clocks, exact) if exact else playback.clocks
    seconds = playback.stretches[-1].end
    heard = _whitened(surveys, clocks, seconds, progress)
    played = whiten([playback.as_played()], [Clock()], seconds, surveys[0].band).samples[0]
    spans = [
        np.arange(round(start / STEP), int(end / STEP)) for start, end, _ in playback.stretches
    ]
    walks = np.repeat(np.arange(len(spans)), [len(span) for span in spans])
    if not len(walks):
        return None
    first = delays.from_signal(heard, played, np.concatenate(spans), walks, progress)
    followed = np.compress(
        first.clarity.astype(bool).sum(axis=0) > 2 * SHORTEST_WALK, heard.mic_names
    )
    clocks = [
        clock if set(each.recording.mic_names) & set(followed) else None
        for each, clock in zip(surveys, clocks, strict=True)
    ]
    findings = _left_out(surveys, clocks, "signal-not-heard", "did not hear the signal")
    names = [name for each in _members(surveys, clocks)[0] for name in each.recording.mic_names]
    if not names or not (
        walk := _trimmed(Walk(heard, played, first, walks, findings).with_columns(names))
    ):
        return None
    onsets = onset_times(joint_activity(*_members(surveys, clocks)))
    return replace(walk, has_still_sounds=_are_apart(onsets, walk.first))


def hear_motion(
    surveys: Sequence[Survey],
    clocks: Sequence[Clock | None],
    *,
    exact: bool = False,
    sure: bool = False,
    drifting: bool = True,
    max_delay: float = 0.0,
    progress: Progress = no_progress,
) -> Walk | Motion:
    """The walks of a sound that nobody knows, or else what was heard of motion.

    `clocks` are from the onsets, and are replaced unless `exact`. Unless it is `sure` that the
    sound moves, a few excerpts decide whether to go on, and only their surroundings are heard.
    """
    recordings = [each.best_for(SURVEY_RATE) for each in surveys]
    search = BETWEEN_MICS.widened_to(min(max_delay, LONGEST_DELAY))
    by_onsets = exact or clocks.count(None) < len(clocks) / 2
    if not by_onsets:
        clocks = align(recordings, drifting)
    members, rough = _members(surveys, clocks)
    if sum(each.recording.channels for each in members) < 2:
        return Motion([], False)
    start, end = _shared_time(members, rough)
    onsets = onset_times(joint_activity(members, rough))
    motion = probe(members, rough, excerpt_starts(start, end, onsets), search)
    if len(onsets) > 2:  # More than a machine's start and stop.
        motion = motion._replace(steady=False)
    elif motion.steady and not motion.times:  # There is nothing else to go by, so listen fully.
        motion = motion._replace(times=[(start + end) / 2])
    if not (motion.times or sure):
        return motion
    if not sure:
        start, end = (
            max(start, motion.times[0] - 2 * SPACING),
            min(end, motion.times[-1] + 2 * SPACING),
        )

    if by_onsets and not exact:  # Onsets can lock onto another bar of music.
        progress("Aligning by waveform", 0, 1)
        better = _on_timeline_of(clocks, align(recordings, drifting))
        clocks = [new or old for new, old in zip(better, clocks, strict=True)]
    clocks = [clock and clock.against(Clock(-start)) for clock in clocks]
    heard = _whitened(surveys, clocks, end - start, progress)
    points = np.arange(int(heard.duration / STEP))
    if not sure:
        near = np.abs(start + STEP * points[:, None] - motion.times).min(axis=1) < 2 * SPACING
        points = points[near]
    if len(points) < 2 * SHORTEST_WALK:
        return motion
    first = _first_delays(heard, points, search, bool(motion.times), progress)
    walks = walk_numbers(first, sure)
    if not (kept := walks >= 0).any():
        return motion._replace(times=[])
    first = Delays(*(part[kept] for part in first))
    cause = "shares no sound with the other devices (another room or another time?)"
    findings = _left_out(surveys, clocks, "no-shared-sounds", cause)
    return Walk(
        heard, None, first, walks[kept], findings, by_onsets and _are_apart(onsets - start, first)
    )


def _first_delays(
    heard: Whitened, points: Array, search: Search, moves: bool, progress: Progress
) -> Delays:
    """At every other point, and where those are few, at the points that may bridge their gaps."""
    first = from_pairs(heard, points[::2], narrow := narrowed(heard, points, search), progress)
    if moves and mostly_steady(first):  # Something that stands still is clearer.
        return from_pairs(heard, points, search, progress, ignore_steady=True)
    found = np.count_nonzero(first.clarity, axis=1) > 0
    between = points[1::2][: len(found) - 1][~(found[:-1] & found[1:])]
    if np.count_nonzero(first.clarity) >= AMPLE_DELAYS or not len(between):
        return first
    both = zip(first, from_pairs(heard, between, narrow, progress), strict=True)
    joined = Delays(*map(np.concatenate, both))
    return Delays(*(part[np.argsort(joined.times)] for part in joined))


def _are_apart(onsets: Array, first: Delays) -> bool:
    """Whether several onsets lie well outside the walks."""
    before, after = np.searchsorted(first.times, np.add.outer([-EXCERPT, EXCERPT], onsets))
    return bool(np.sum(before == after) > 3)


def _members(
    surveys: Sequence[Survey], clocks: Sequence[Clock | None]
) -> tuple[list[Survey], list[Clock]]:
    members = [each for each, clock in zip(surveys, clocks, strict=True) if clock]
    return members, [clock for clock in clocks if clock]


def _shared_time(surveys: Sequence[Survey], clocks: Sequence[Clock]) -> tuple[float, float]:
    """From when until when half of the devices recorded."""
    pairs = zip(surveys, clocks, strict=True)
    start, end = np.median([clock.span(each.recording.duration) for each, clock in pairs], axis=0)
    return float(start), float(end)


def _on_timeline_of(
    old: Sequence[Clock | None], new: Sequence[Clock | None]
) -> Sequence[Clock | None]:
    """The `new` clocks on the timeline of the `old`."""
    both = [(a, b) for a, b in zip(old, new, strict=True) if a and b]
    if not both:
        return old
    shift = Clock(float(np.median([b.offset - a.offset for a, b in both])))
    return [clock and clock.against(shift) for clock in new]


def _whitened(
    surveys: Sequence[Survey], clocks: Sequence[Clock | None], seconds: float, progress: Progress
) -> Whitened:
    members, rough = _members(surveys, clocks)
    recordings = [each.best_for(SURVEY_RATE) for each in members]
    return whiten(recordings, rough, seconds, surveys[0].band, progress)


def _left_out(
    surveys: Sequence[Survey], clocks: Sequence[Clock | None], code: str, cause: str
) -> list[Finding]:
    return [
        Finding(code, "warning", each.recording.name, f"{label(each.recording)}: {cause}; left out")
        for each, clock in zip(surveys, clocks, strict=True)
        if clock is None
    ]


def _trimmed(walk: Walk) -> Walk | None:
    """Each walk from the first to the last point that several microphones heard."""
    heard = np.isfinite(walk.first.delays).sum(axis=1) >= min(2, len(walk.heard.samples))
    kept = np.zeros_like(heard)
    for each in np.unique(walk.walks):
        if len(rows := np.flatnonzero(heard & (walk.walks == each))) >= SHORTEST_WALK:
            kept[rows[0] : rows[-1] + 1] = True
    if not kept.any():
        return None
    first = Delays(*(part[kept] for part in walk.first))
    return replace(walk, first=first, walks=np.unique(walk.walks[kept], return_inverse=True)[1])
