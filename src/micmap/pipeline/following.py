"""Between a walk's audio and its fit: delays become a problem, and a path guides new delays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from micmap.audio.moving import guided
from micmap.audio.moving.front_end import Walk
from micmap.clocks import device_numbers
from micmap.estimation.loss import masked_median
from micmap.findings import Finding
from micmap.geometry import distances
from micmap.pipeline.device_faults import inverted_polarity
from micmap.records import Array, Arrivals, Progress
from micmap.selfcal.path.bundle import ROUGH_NOISE, Fit, settle
from micmap.selfcal.path.model import Problem
from micmap.selfcal.path.placing import place_path
from micmap.selfcal.path.results import COASTING

BEHIND = 35.0  # Times the noise; straight behind a talker, the sound comes 5 cm late.
STILL_WEIGHT = 0.1  # Beside a clear point of a walk, until the residuals tell; hands are wide.


def pose(walk: Walk, still: Arrivals | None, speed: float, shared_clock: bool) -> Problem:
    """The walk's first delays, and those of the `still` sounds that lie outside it."""
    first = walk.first
    problem = Problem(
        times=first.times,
        walks=walk.walks,
        ranges=speed * np.nan_to_num(first.delays),
        weights=first.weights(),
        devices=device_numbers(walk.heard.mic_names, shared_clock),
        speed=speed,
        known_emission=walk.played is not None,
        period=Problem.period_of(first.times),
    )
    if still is None:
        return problem
    pairs = zip(walk.heard.clocks, still.times.T, strict=True)
    arrivals = np.transpose([clock.reference_time(column) for clock, column in pairs])
    heard = (still.weights > 0) & np.isfinite(arrivals) & problem.live_mics
    times = masked_median(arrivals, heard, axis=1)
    kept = heard.sum(axis=1) > 4
    for each in np.unique(walk.walks):
        start, end = first.times[walk.walks == each][[0, -1]]
        kept &= (times < start - COASTING) | (times > end + COASTING)
    weights = np.where(heard, still.weights, 0)[kept]
    sounds = replace(
        problem,
        times=times[kept],
        walks=np.full(kept.sum(), -1),
        ranges=speed * np.where(heard, arrivals - times[:, None], 0)[kept],
        weights=STILL_WEIGHT * weights / weights.max(initial=1e-12),
    )
    joined = _joined(problem, sounds)[0]
    return replace(joined, period=Problem.period_of(joined.times))


def _joined(path: Problem, still: Problem) -> tuple[Problem, Array]:
    """The rows of both in order of time, and that order."""
    names = ("times", "walks", "ranges", "weights")
    parts: Any = {key: np.concatenate([getattr(path, key), getattr(still, key)]) for key in names}
    order = np.argsort(parts["times"], kind="stable")
    return replace(path, **parts).rows(order), order


@dataclass(eq=False)
class Follower:
    """A walk's audio, as the solver asks for it. The lists name microphones, once measured."""

    walk: Walk
    progress: Progress
    inverted: list[str] = field(default_factory=list)
    hidden: list[str] = field(default_factory=list)

    def weights(self, fit: Fit) -> Array:
        weights, walking = fit.problem.weights.copy(), fit.problem.walks >= 0
        paths = distances(fit.state.points[walking], fit.state.mics)
        weights[walking] = self.walk.first.weights(paths)
        return weights * fit.problem.live_mics

    def findings(self) -> Iterator[Finding]:
        for name in self.hidden:
            text = (
                f"{name} never heard the sound as clearly as the others, so something may hide it, "
                "and its position may be that of an echo. Uncover it and walk again, or leave it "
                "out with --skip."
            )
            yield Finding("mic-hidden", "weak", name, text)
        yield from map(inverted_polarity, self.inverted)

    def measure_again(self, fit: Fit) -> Fit:
        walk, course, live = self.walk, _Course(fit), fit.problem.live_mics
        if not len(course.times):
            return fit
        points, emissions = course.at(course.times)
        paths = distances(points, fit.state.mics)
        found, phases = guided.along_path(
            walk.heard, walk.played, course.times, course.delays, paths, live, self.progress
        )
        self.hidden = np.compress(found.hidden(paths, live), walk.heard.mic_names).tolist()
        self.inverted = [walk.heard.mic_names[mic] for mic in _opposed(phases, live)]
        problem = replace(
            fit.problem,
            times=found.times,
            walks=course.walks,
            ranges=fit.problem.speed * np.nan_to_num(found.delays),
            weights=found.weights(paths, _behind(course, paths)) * live,
        )
        path = settle(
            problem, fit.state._replace(points=points, emissions=emissions), 2 * fit.noise
        )
        if not (path.used.sum(axis=1) >= problem.point_unknowns).any():
            return fit
        return _with_still_sounds(path, fit) if (fit.problem.walks < 0).any() else path


def _with_still_sounds(path: Fit, earlier: Fit) -> Fit:
    """The path's fit with the still sounds of an earlier one, weighted by their own scatter."""
    rows = earlier.problem.walks < 0
    still, places = (
        earlier.problem.rows(rows).only(path.problem.live_mics),
        earlier.state.rows(rows),
    )
    state = path.state._replace(points=places.points, emissions=places.emissions)
    still = replace(still, weights=still.weights / still.weights.max(initial=1e-12))
    held = replace(still, mics_known=True, drifting=False, devices=0 * still.devices)
    alone = settle(
        held, place_path(held, state, ROUGH_NOISE, np.random.default_rng(0)), ROUGH_NOISE
    )
    still = replace(still, weights=still.weights * min(path.noise / alone.noise, 1.0) ** 2)
    problem, order = _joined(path.problem, still)
    points, emissions = (
        np.r_[path.state.points, alone.state.points],
        np.r_[path.state.emissions, alone.state.emissions],
    )
    return settle(
        problem, state._replace(points=points, emissions=emissions).rows(order), path.noise
    )


def _behind(course: _Course, paths: Array) -> Array:
    """A variance for the sound that leaves backwards, and so goes round a head or a body.

    Walkers face the way they go. With few microphones, even such arrivals cannot be spared.
    """
    problem, mics = course.fit.problem, course.fit.state.mics
    before, here, after = (course.at(course.times + step)[0] for step in (-COASTING, 0, COASTING))
    headings = (after - before) / (np.linalg.norm(after - before, axis=1, keepdims=True) + 0.1)
    cosines = np.einsum("ka,kma->km", headings, mics - here[:, None]) / paths
    dispensable = np.clip((problem.mic_redundancy - 1) / 3, 0, 1)
    return (BEHIND * dispensable * np.minimum(cosines, 0) ** 2) ** 2


def _opposed(phases: Array, live: Array) -> Array:
    """The fewer of the microphones whose phases lie half a turn apart."""
    opposed = live & (np.cos(phases - np.angle(np.sum(np.exp(2j * phases[live]))) / 2) < 0)
    return np.flatnonzero(opposed if opposed.sum() <= live.sum() / 2 else live & ~opposed)


class _Course:
    """A fitted path as a function of the time of emission, and the times at which to measure."""

    def __init__(self, fit: Fit) -> None:
        from scipy.interpolate import CubicSpline

        problem, state, self.fit = fit.problem, fit.state, fit
        # Unknown emissions only say when each row's sound left; the new rows are those times.
        held = problem.timed * state.emissions
        left = problem.times + (state.emissions - held) / problem.speed
        heard = fit.used.sum(axis=1) >= problem.point_unknowns
        self.curves, grids, numbers = [], list[Array](), []
        for walk in np.unique(problem.walks[heard & (problem.walks >= 0)]):
            rows = np.flatnonzero(heard & (problem.walks == walk))
            rows = np.arange(rows[0], rows[-1] + 1)
            rows = rows[left[rows] > np.maximum.accumulate(np.r_[-np.inf, left[rows[:-1]]])]
            if len(rows) > 2:
                self.curves.append(CubicSpline(left[rows], np.c_[state.points, held][rows]))
                numbers.append(walk)
                first, last = np.rint(left[rows[[0, -1]]] / guided.STEP)
                after = round(grids[-1][-1] / guided.STEP) + 1 if grids else first
                grids.append(np.arange(max(first, after), last + 1) * guided.STEP)
        self.times = np.concatenate([[], *grids])
        self.walks = np.repeat(numbers, [len(grid) for grid in grids])
        self.borders = [(one[-1] + other[0]) / 2 for one, other in pairwise(grids)]

    def at(self, times: Array) -> tuple[Array, Array]:
        """The points, and the emissions."""
        values, walks = np.empty((len(times), 4)), np.searchsorted(self.borders, times)
        for walk in np.unique(walks):
            curve, own = self.curves[walk], walks == walk
            inside = np.clip(times[own], *curve.x[[0, -1]])
            beyond = np.clip(times[own] - inside, -2 * guided.STEP, 2 * guided.STEP)
            values[own] = curve(inside) + beyond[:, None] * curve(inside, 1)
        return values[:, :3], values[:, 3]

    def delays(self, times: Array) -> Array:
        (points, emissions), state = self.at(times), self.fit.state
        clocks = replace(self.fit.problem, times=times).clock_ranges(state.clocks)
        return (
            distances(points, state.mics) + emissions[:, None] + clocks
        ) / self.fit.problem.speed
