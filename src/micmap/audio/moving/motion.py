"""Telling from a few excerpts whether a sound moves, at little cost where none does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from micmap.audio.band import SURVEY_RATE
from micmap.audio.detect.pieces import Activity
from micmap.audio.moving.delays import Delays
from micmap.audio.moving.doppler import SPEED_STEP, STEP, Search
from micmap.audio.moving.pairs import BETWEEN_MICS, pair_peaks, spread_out
from micmap.audio.moving.tracks import CERTAIN, PEAK_ERROR, Peaks
from micmap.audio.moving.whitening import whiten
from micmap.audio.parallel import parallel_map
from micmap.audio.stft import FRAME
from micmap.audio.survey import Survey
from micmap.clocks import Clock
from micmap.estimation.loss import masked_median
from micmap.geometry import DEFAULT_SPEED_OF_SOUND
from micmap.records import Array, Recording

EXCERPT = 1.6  # s; long enough to tell a step from a sway.
EXCERPTS, SPACING = 6, 40.0  # That any recording gets, and the seconds for each further one.
SHORTEST_WALK = 5  # Points that several microphones heard; fewer are chance.
LONGEST_GAP = 10.0  # s; a sound may be lost for this long, far away and facing a wall.
LISTENERS = 4  # Microphones; those nearest the source tell all that there is to tell.
ONSET = 0.08  # Nats over all bands and devices; steady noise stays below, and a syllable not.
WALKING = 0.15  # m/s of change in a delay; a talker who stands and sways makes a third of this.


class Motion(NamedTuple):
    """When a sound was heard to move, and whether one was heard to stay in its place."""

    times: list[float]
    steady: bool


def onset_times(activity: Activity) -> Array:
    """The starts of the steps that hold an onset."""
    size = round(STEP / FRAME)
    steps = activity.strength[: len(activity.strength) // size * size].reshape(-1, size)
    return activity.start + STEP * np.flatnonzero(steps.max(axis=1) > ONSET)


def excerpt_starts(start: float, end: float, onsets: Array) -> Array:
    """Evenly over the times of lasting sound: many onsets, or for long none, as in steady noise."""
    cells = np.arange(start, end, STEP)
    busy = np.diff(np.searchsorted(onsets, np.r_[cells, end]))
    span = round(EXCERPT / STEP)
    total, firsts = np.r_[0, np.cumsum(busy)], np.arange(len(cells) - span)
    crowded = total[firsts + span] - total[firsts] > span / 2
    before, after = (np.clip(firsts + k * span, 0, len(cells)) for k in (-2, 3))
    starts = cells[firsts[crowded | (total[after] - total[before] == 0)]]
    count = min(EXCERPTS + int(len(starts) * STEP / SPACING), -(-len(starts) // span))
    return starts[((np.arange(count) + 0.5) * len(starts) / max(count, 1)).astype(int)]


def probe(
    surveys: Sequence[Survey], clocks: Sequence[Clock], starts: Array, search: Search
) -> Motion:
    points = np.arange(round(EXCERPT / STEP))

    def speeds(start: float, count: int = LISTENERS) -> list[float]:
        recordings, rough = zip(*_nearest(surveys, clocks, start)[:count], strict=True)
        from_start = [each.against(Clock(-start)) for each in rough]
        heard = whiten(recordings, from_start, EXCERPT, surveys[0].band).samples
        return [_speed(peaks, STEP * points) for peaks in pair_peaks(list(heard), points, search)]

    def judge(starts: Array) -> Motion:
        found = list(parallel_map(speeds, list(starts)))
        moving = np.array([np.sum(np.greater(each, WALKING)) for each in found])
        staying = np.array([np.sum(np.less_equal(each, WALKING)) for each in found])
        walking = (moving >= np.minimum(2, list(map(len, found)))) & (2 * moving >= staying)
        return Motion((starts[walking] + EXCERPT / 2).tolist(), bool((staying > moving).any()))

    # Three microphones are enough for most still sounds; two may be neighbours, and see no move.
    quick = np.array(list(parallel_map(lambda start: speeds(start, 3), list(starts))))
    if np.sum(quick < WALKING / 3) > quick.size / 2:
        motion = judge(starts[(quick > WALKING).any(axis=1)])._replace(steady=True)
    else:
        motion = judge(starts)
    if len(motion.times) == 1:  # Alone, it may be two sentences from two places.
        beside = judge(motion.times[0] + EXCERPT * np.array([-2.5, -1.5, 0.5, 1.5]))
        return motion._replace(times=sorted(motion.times + beside.times) if beside.times else [])
    return motion


def _nearest(
    surveys: Sequence[Survey], clocks: Sequence[Clock], start: float
) -> list[tuple[Recording, Clock]]:
    """A channel each of the devices whose onsets are sharpest then, as they are near the source."""
    sharpness = []
    for each, clock in zip(surveys, clocks, strict=True):
        first, last = (clock.reading([start, start + EXCERPT]) / FRAME).clip(0).astype(int)
        sharpness.append(each.onsets[first:last].sum(dtype=np.float32))
    devices = np.argsort(sharpness, kind="stable")[::-1][:LISTENERS]
    mics = [(k, channel) for k in devices for channel in range(surveys[k].recording.channels)]
    names = [surveys[k].recording.mic_names[channel] for k, channel in mics]
    chosen = [mics[mic] for mic in spread_out(names, LISTENERS)]
    return [(surveys[k].best_for(SURVEY_RATE).with_channels([c]), clocks[k]) for k, c in chosen]


def _steps(found: Delays) -> tuple[Array, Array, Array, Array]:
    """The rows with delays; for each step between them, whether one sound lasts, moves, rests."""
    rows = np.flatnonzero(found.clarity.any(axis=1))
    gaps, changes = np.diff(found.times[rows]), np.diff(found.delays[rows], axis=0)
    heard = np.isfinite(changes)
    changes = np.where(heard, changes - masked_median(changes, heard, axis=1)[:, None], 0)
    speeds = DEFAULT_SPEED_OF_SOUND * masked_median(np.abs(changes), heard, axis=1) / gaps
    # A walker keeps a direction, while sounds from several places jump to and fro.
    signs = np.sign(changes)
    onward = np.sum(signs * np.roll(signs, 1, axis=0), axis=1) > 1
    lasting = (gaps < EXCERPT / 2 + STEP) & (speeds < BETWEEN_MICS.speed) & (heard.sum(axis=1) > 2)
    moving, resting = onward & (speeds > WALKING / 2), speeds < WALKING / 5
    return rows, lasting, lasting & moving, lasting & resting


def mostly_steady(found: Delays) -> bool:
    _, _, moving, resting = _steps(found)
    return bool(resting.sum() > moving.sum())


def walk_numbers(found: Delays, sure: bool) -> Array:
    """Each row's walk, or -1: a run of lasting sound, somewhere in which the delays keep changing.

    If it is `sure` that the sound moves, any lasting sound counts, however slow.
    """
    rows, lasting, moving, _ = _steps(found)
    walks, steps = np.full(len(found.times), -1), np.flatnonzero(lasting)
    moving = lasting if sure else moving
    if moving.sum() < 2 * SHORTEST_WALK:
        return walks
    close = lasting & (np.diff(found.times[rows]) < EXCERPT / 3)
    for run in np.split(steps, np.flatnonzero(np.diff(found.times[rows[steps]]) > LONGEST_GAP) + 1):
        # A walk may be a small part of a long run, such as a lecture.
        densest = np.convolve(moving[run], np.ones(3 * SHORTEST_WALK)).max()
        firm = run[(close & np.roll(close, 1))[run]]  # Claps beside a walk give no two in a row.
        if len(firm) and densest >= min(SHORTEST_WALK, len(run) / 3):
            first, last = max(firm[0] - 1, run[0]), firm[-1]
            walks[rows[first] : rows[last + 1] + 1] = walks.max() + 1
    return walks


def _speed(peaks: Peaks, times: Array) -> float:
    """In m/s, of the best straight line through peaks at three points or more; NaN if none is."""
    places, speeds = DEFAULT_SPEED_OF_SOUND * peaks.delays, DEFAULT_SPEED_OF_SOUND * peaks.rates
    gains = np.maximum(np.log(np.maximum(peaks.power, 1) / (0.7 * CERTAIN)), 0)
    point, peak = np.nonzero(gains)
    first, last = np.nonzero(times[point] - times[point, None] >= EXCERPT / 3)
    if not len(first):
        return np.nan
    at, place = times[point], places[point, peak]
    slopes = ((place[last] - place[first]) / (at[last] - at[first]))[:, None, None]
    lines = place[first, None, None] + slopes * (times[:, None] - at[first, None, None])
    # A peak's own Doppler must bear the line out, or it merely joins unrelated echoes.
    on_line = (np.abs(places - lines) < 1.5 * PEAK_ERROR) & (
        np.abs(speeds - slopes) < 2 * SPEED_STEP
    )
    each = (on_line * gains).max(axis=-1)
    scores = each.sum(axis=-1) * (np.count_nonzero(each, axis=-1) >= 3)
    return float(abs(slopes.flat[scores.argmax()])) if scores.max() > 1 else np.nan
