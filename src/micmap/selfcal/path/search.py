"""Finding the layout with no hint.

For a known signal, starts come from the ranges' extremes. A walker passes behind each microphone
sooner or later, so the difference of two ranges swings by about twice the distance between their
microphones, around the difference of their clocks.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from micmap.geometry import aligned_errors, diameter
from micmap.records import Array, Progress, no_progress
from micmap.selfcal import model
from micmap.selfcal.constraints import Constraints
from micmap.selfcal.path.bundle import ROUGH_NOISE, Bundle, Fit, ranked, settle
from micmap.selfcal.path.model import Problem, State
from micmap.selfcal.path.placing import (
    MOST_MICS,
    fitted_emissions,
    place_mics,
    place_path,
    resampled,
    thinned,
)
from micmap.selfcal.path.sides import is_flat
from micmap.selfcal.path.tetrahedra import tetrahedra
from micmap.selfcal.search.multistart import MOST_ROUNDS, Search
from micmap.selfcal.search.trend import rough_trend
from micmap.selfcal.table import usable

FEW_MICS = 5  # With no more, mirrored stretches of path trap a descent.
MOST_STARTS = 12
AGREEING = 2  # Starts that must reach the best layout before the search ends.
SAME_LAYOUT = 0.03  # Diameters of mean distance between two layouts.
NARROWING = (0.3, 0.1, 0.05)  # m of noise, as a start descends.


class Found(NamedTuple):
    """The best layout; how many `starts` were tried; whether several reached it; the next ones."""

    state: State
    starts: int
    confirmed: bool
    rivals: list[State]


def search(problem: Problem, rng: np.random.Generator, progress: Progress = no_progress) -> Found:
    mics = _spread_over_devices(problem.devices, np.count_nonzero(problem.weights, axis=0))
    small = replace(
        problem,
        ranges=problem.ranges[:, mics],
        weights=problem.weights[:, mics],
        devices=problem.devices[mics],
        constraints=Constraints(),
    )
    small = small.rows(thinned(small))

    candidates: list[Fit] = []
    if problem.known_emission and not problem.planar and len(mics) <= FEW_MICS:
        candidates = [_repaired(small, each, rng) for each in _from_tetrahedra(small, rng)]
    thorough = bool(candidates)  # Those came from many starts of their own.
    most = MOST_STARTS if problem.known_emission else AGREEING + 1
    for tried in range(1, most + 1):
        progress("Searching for the layout", tried - 1, most)
        state, sure = (None, False) if problem.known_emission else _from_separate_events(small, rng)
        if state is None:
            kept = np.arange(len(mics)) != (_jumpiest(small) if tried % 2 == 0 else -1)
            kept |= len(mics) <= FEW_MICS
            state = _descend(small.only(kept), _start(small, rng, tried > 1))
            if not kept.all():
                state = _repaired(small.only(kept), state, rng).state
                state = place_mics(small, state, ~kept, ROUGH_NOISE, rng)
        candidates = ranked([*candidates, _repaired(small, state, rng)])[0]
        best = candidates[0].state
        same = [is_same_layout(each.state.mics, best.mics) for each in candidates]
        if is_flat(candidates[0]) and not problem.known_emission:
            break  # Its microphones fall on either side, so no two searches agree.
        thorough |= sure
        if tried >= AGREEING and (sum(same) >= AGREEING or (thorough and problem.known_emission)):
            break
    layouts: list[State] = []
    for each in candidates:
        if not any(is_same_layout(each.state.mics, other.mics) for other in layouts):
            layouts.append(each.state)
    whole = [_completed(problem, mics, each, small, rng) for each in layouts[:4]]
    return Found(whole[0], tried, thorough or sum(same) > 1, whole[1:])


def _from_separate_events(problem: Problem, rng: np.random.Generator) -> tuple[State | None, bool]:
    """A start from the search for still sounds, and whether that search found it twice."""
    heard = problem.weights > 0
    events = model.Problem(
        problem.ranges,
        heard * np.sqrt(problem.weights / np.median(problem.weights[heard])),
        problem.devices,
        problem.phases[:, None] + 0 * problem.ranges,
        degree=int(problem.drifting),
        drift_prior=problem.drift_prior,
        planar=problem.planar,
    )
    events = events.only(usable(events))
    if not events.heard.any() or events.redundancy < 1:
        return None, False
    separate = Search(replace(events, spread=rough_trend(events).spread), False, rng)
    for rounds in range(1, MOST_ROUNDS + 1):  # The path's own repairs will deal with the echoes.
        separate.run(rounds, no_progress)
        if sure := separate.confirmed and separate.convincing:
            break
    found, placed = separate.grown(separate.best).state, events.live_mics
    clocks = np.pad(found.clocks, ((0, 0), (0, 1)))[:, :2]
    state = State(found.mics, clocks, found.sources, found.emissions, np.ones(()))
    state = place_path(problem.only(placed), state, ROUGH_NOISE, rng)
    return place_mics(problem, state, ~placed, ROUGH_NOISE, rng), sure


def _from_tetrahedra(problem: Problem, rng: np.random.Generator) -> Iterator[State]:
    count = len(problem.devices)
    for mics in map(np.array, combinations(range(count), 4)):
        four = np.isin(np.arange(count), mics)
        starts = [_start(problem, rng, True) for _ in range(2 * MOST_STARTS)]
        for state in tetrahedra(problem, mics, starts)[: 4 if count == 4 else 2]:
            state = place_path(problem.only(four), state, ROUGH_NOISE, rng)
            yield place_mics(problem, state, ~four, ROUGH_NOISE, rng)


def is_same_layout(first: Array, second: Array) -> bool:
    return bool(aligned_errors(first, second).mean() < SAME_LAYOUT * diameter(second))


def _spread_over_devices(devices: Array, counts: Array) -> Array:
    """Every device's best microphone, then every device's second best, and so on."""
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    ranks = [np.count_nonzero(devices[order[:k]] == devices[mic]) for k, mic in enumerate(order)]
    return np.sort(order[np.argsort(ranks, kind="stable")[:MOST_MICS]])


def _jumpiest(problem: Problem) -> int:
    """The microphone whose range changes fastest. If it lost samples, it misleads every start."""
    speeds = []
    for ranges, heard in zip(problem.ranges.T, problem.weights.T > 0, strict=True):
        steps = np.abs(np.diff(ranges[heard])) * (np.diff(problem.walks[heard]) == 0)
        speeds.append(np.max(steps / (np.diff(problem.times[heard]) + 1), initial=0))
    return int(np.argmax(speeds))


def _start(problem: Problem, rng: np.random.Generator, shaken: bool) -> State:
    heard, count = problem.weights > 0, len(problem.devices)
    both = heard[:, :, None] & heard[:, None]
    apart = np.sort(np.where(both, problem.ranges[:, :, None] - problem.ranges[:, None], np.inf), 0)
    shared = both.sum(axis=0)
    trim = rng.uniform(0.01, 0.1) if shaken else 0.03
    low, high = (
        np.where(shared > 0, np.take_along_axis(apart, rank[None].astype(int), axis=0)[0], 0)
        for rank in (trim * shared, (1 - trim) * shared)
    )
    laplacian = np.diag(shared.sum(axis=1)) - shared
    offsets = np.linalg.lstsq(laplacian, np.sum(shared * (low + high) / 2, axis=1), rcond=1e-9)[0]
    same = problem.devices[:, None] == problem.devices
    offsets = same @ offsets / same.sum(axis=1)

    lengths = np.where(shared > 0, high - low, np.max(high - low)) / 2 * rng.uniform(1.1, 1.5)
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ lengths**2 @ centring / 2)
    size = np.sqrt(max(values[-1], 1e-4) / count)
    mics = size * rng.normal(size=(count, 3)) * (rng.uniform(0.1, 0.5) if shaken else 0.1)
    mics[:, :2] += (vectors * np.sqrt(np.abs(values)))[:, :-3:-1]
    mics[:, 2] *= not problem.planar

    ranges = np.where(heard, problem.ranges - offsets, np.inf)
    nearness = np.exp((ranges.min(axis=1, keepdims=True) - ranges) / size)
    points = nearness @ mics / nearness.sum(axis=1, keepdims=True)
    points[:, 2] += size * rng.normal() / 2
    state = State(mics, np.c_[offsets, 0 * offsets], points, np.zeros(len(points)), np.ones(()))
    return state._replace(emissions=fitted_emissions(problem, state))


def _descend(problem: Problem, state: State) -> State:
    for noise in NARROWING:
        state = Bundle(problem, noise).refine(state, 15, 0.5)
    return state


def _repaired(problem: Problem, state: State, rng: np.random.Generator) -> Fit:
    """Refine; then move microphones and stretches of path that fit better elsewhere."""
    best = settle(problem, state, ROUGH_NOISE, 0.5)
    for _ in range(3):
        state = place_mics(problem, best.state, problem.live_mics, 2 * ROUGH_NOISE, rng)
        state = place_path(problem, state, ROUGH_NOISE, rng)
        before, moved = best, settle(problem, state, min(2 * best.noise, ROUGH_NOISE), 0.5)
        (best, _), costs = ranked([before, moved])
        if best is before or costs[0] > 0.98 * costs[1]:
            break
    return best


def _completed(
    problem: Problem, mics: Array, found: State, small: Problem, rng: np.random.Generator
) -> State:
    """The state of the whole problem, from that of the part that was searched."""
    count, searched = len(problem.devices), np.isin(np.arange(len(problem.devices)), mics)
    positions, clocks = np.zeros((count, 3)), np.zeros((count, 2))
    positions[mics], clocks[mics] = found.mics, found.clocks
    part = replace(problem.only(searched), constraints=Constraints())
    state = resampled(found._replace(mics=positions, clocks=clocks), small, part)
    state = Bundle(part, ROUGH_NOISE, bounded=True).refine(
        place_path(part, state, ROUGH_NOISE, rng), 10, 0.5
    )
    return place_mics(problem, state, ~searched, ROUGH_NOISE, rng)
