"""Delays of a sound that nobody knows, chosen jointly from the maps of all pairs.

Only the microphones near the source correlate well with each other. Each point starts from the one
that correlates best, and adds the others one by one at the delay that those before it vote for.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from micmap.audio.moving.delays import Delays
from micmap.audio.moving.doppler import SPEED_STEP, STEP, Search, block_spectra, correlate
from micmap.audio.moving.tracks import CERTAIN, Peaks, find_peaks
from micmap.audio.moving.whitening import Whitened
from micmap.audio.parallel import parallel_map
from micmap.estimation.peaks import vertex
from micmap.geometry import DEFAULT_SPEED_OF_SOUND
from micmap.records import Array, Progress, device_of, no_progress

# 38 ms is 13 m between two microphones; further ones share too little direct sound anyway. Walking
# from one to the other changes their delay at twice the walker's speed, but seldom for long.
BETWEEN_MICS = Search(max_lag=608, speed=2.2)
VOTERS = 10  # Microphones that are paired with all others, which keeps the cost linear.
CHANCE = 3.3  # The mean of a map that holds only noise, at its best rate.
ELECTED = 19.0  # Votes; noise gives a microphone this many at one point in six.
STRONG = 0.5  # Of the most votes; an earlier delay with this many is the direct sound.
AT_ONCE = 16  # Points: a few seconds, over which a walker's delays move on and a fan's do not.


def from_pairs(
    heard: Whitened,
    points: Array,
    search: Search = BETWEEN_MICS,
    progress: Progress = no_progress,
    ignore_steady: bool = False,
) -> Delays:
    """A row for each point, with delays after the microphone that heard it best.

    `ignore_steady` passes over the delays that stay as they are for seconds, such as a fan's.
    """
    voters = spread_out(heard.mic_names, VOTERS)

    def choose(part: Array) -> Array:
        votes = _votes(heard, voters, part, search)
        if ignore_steady:
            widened = np.max([np.roll(votes, step, axis=-1) for step in (-1, 0, 1)], axis=0)
            steady = np.mean(widened > CHANCE, axis=2, keepdims=True) > 0.4
            votes *= ~np.any([np.roll(steady, step, axis=-1) for step in range(-2, 3)], axis=0)
        return _elect(votes, voters, search)

    parts = np.array_split(points, -(-len(points) // AT_ONCE))
    chosen = parallel_map(choose, parts, "Following the sound", progress)
    delays, votes = np.concatenate(list(chosen), axis=1)
    found = votes > ELECTED
    found &= found.sum(axis=1, keepdims=True) >= min(4, len(heard.samples))
    return Delays((points + 0.5) * STEP, np.where(found, delays, np.nan), np.sqrt(votes) * found)


def pair_peaks(
    signals: Sequence[Array],
    points: Array,
    search: Search,
    mapped: Callable[..., Iterator[Peaks]] = map,
) -> Iterator[Peaks]:
    """The strongest peaks of every pair's maps."""
    own = [block_spectra(each, points, search, widened=False) for each in signals[:-1]]
    later = [block_spectra(each, points, search, widened=True) for each in signals[1:]]
    pairs = [(one, other) for k, one in enumerate(own) for other in later[k:]]
    return mapped(
        lambda pair: find_peaks(correlate(pair[0], pair[1], search), search, False), pairs
    )


def narrowed(heard: Whitened, points: Array, search: Search) -> Search:
    """The search without the speeds that a sample of the points shows this walker not to reach."""
    sample, mics = points[:: len(points) // AT_ONCE + 1], spread_out(heard.mic_names, VOTERS)

    peaks = pair_peaks([heard.samples[mic] for mic in mics], sample, search, parallel_map)
    found = np.concatenate(
        [[], *(np.abs(p.rates[p.power[:, 0] > 1.5 * CERTAIN, 0]) for p in peaks)]
    )
    moving = DEFAULT_SPEED_OF_SOUND * found[found > 1.5 * SPEED_STEP / DEFAULT_SPEED_OF_SOUND]
    if len(moving) < AT_ONCE:
        return search
    # Not from the highest, since a click matches itself at any speed.
    return search._replace(speed=min(search.speed, 2 * float(np.median(moving)) + SPEED_STEP))


def spread_out(mic_names: list[str], count: int) -> Array:
    """The indices of at most so many microphones, on as many devices as can be."""
    devices = [device_of(name) for name in mic_names]
    totals = {device: devices.count(device) for device in devices}
    shares = [devices[:k].count(device) / totals[device] for k, device in enumerate(devices)]
    order = np.argsort(shares, kind="stable")
    if len(totals) >= count:
        order = order[: len(totals)]
    return np.sort(order[np.linspace(0, len(order) - 1, min(count, len(order))).astype(int)])


def _votes(heard: Whitened, voters: Array, points: Array, search: Search) -> Array:
    """`(voters, microphones, points, delays)`: for each microphone's delay after each voter."""
    count, width = len(heard.samples), len(search.delays)
    votes = np.zeros((len(voters), count, len(points), width), np.float32)
    own = [block_spectra(heard.samples[mic], points, search, widened=False) for mic in voters]
    for mic, samples in enumerate(heard.samples):
        others = np.flatnonzero((voters < mic) | (mic not in voters))
        widened = block_spectra(samples, points, search, widened=True) if len(others) else own[0]
        for voter in others:
            votes[voter, mic] = _vote(correlate(own[voter], widened, search).power)
    for first, second in itertools.combinations(range(len(voters)), 2):
        votes[second, voters[first], :, 1:] = votes[first, voters[second], :, :0:-1]
    return votes


def _vote(power: Array) -> Array:
    """What stands out of a map's surroundings, which a burst raises as a whole."""
    total = np.cumsum(np.pad(np.sqrt(power), ((0, 0), (33, 32)), "reflect"), axis=1)
    around = ((total[:, 65:] - total[:, :-65]) / 65) ** 2
    excess = np.maximum(power / np.maximum(around / CHANCE, 1) - 1.2 * CHANCE, 0)
    vote = ELECTED * np.log1p(excess / ELECTED)  # No one pair may outvote the rest.
    beside = np.maximum(np.roll(vote, 1, axis=1), np.roll(vote, -1, axis=1))
    return np.maximum(vote, 0.7 * beside)  # Delays are whole columns, so sums are one off at times.


def _elect(votes: Array, voters: Array, search: Search) -> Array:
    """`(2, points, microphones)`: the delays in seconds, and the votes for them."""
    _, count, points, width = votes.shape
    rows, middle = np.arange(points), width // 2
    shifted = sliding_window_view(
        np.pad(votes, ((0, 0),) * 3 + ((middle, middle),)), width, axis=-1
    )
    columns, placed = np.full((points, len(voters)), middle), np.zeros((points, len(voters)), bool)

    def ballot(voter: Array) -> Array:
        return shifted[voter, :, rows, width - columns[rows, voter]]

    voter = np.sort(votes.max(axis=-1), axis=1)[:, -4:].sum(axis=1).argmax(axis=0)
    tally = ballot(voter)
    for _ in range(len(voters) - 1):
        placed[rows, voter] = True
        voter = np.where(placed, -1, tally[:, voters].max(axis=-1)).argmax(axis=1)
        columns[rows, voter] = tally[rows, voters[voter]].argmax(axis=-1)
        tally += ballot(voter)

    found = np.empty((2, points, count))
    for mic in [*voters, *range(count)]:  # The voters settle first; an echo yields to the direct.
        left, top, right = tally[:, mic, :-2], tally[:, mic, 1:-1], tally[:, mic, 2:]
        strong = top >= STRONG * top.max(axis=1, keepdims=True)
        first = rows, (strong & (top >= left) & (top >= right)).argmax(axis=1)
        at = 1 + first[1] + vertex(left[first], top[first], right[first])
        found[:, :, mic] = np.interp(at, np.arange(width), search.delays), top[first]
        for own in np.flatnonzero(voters == mic):
            voter = np.full(points, own)
            tally -= ballot(voter)
            columns[:, own] = 1 + first[1]
            tally += ballot(voter)
    return found
