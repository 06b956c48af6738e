"""Clock jumps: where a device dropped samples, its arrivals step by a constant from then on.

The other devices have already fixed the sources. A doubtful microphone is placed from short runs of
its arrivals, most of which hold no jump; what is then left of its column is cut into level runs.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from micmap.estimation.loss import Cauchy
from micmap.estimation.multilateration import Ranges, multilaterate, refine_places
from micmap.records import Array
from micmap.selfcal.model import Problem
from micmap.selfcal.outliers import GATE, Fit, refit
from micmap.selfcal.resection import mic_view, resect_mics

SHORTEST_RUN = 4  # Spots that must agree on each side; fewer could be echoes that happen to.
SMALLEST_JUMP = 0.1  # m, or 0.3 ms
EXPLAINED = 0.7  # The share of a column that must agree with its clock.


class Steps(NamedTuple):
    """An explanation of a column in time order."""

    cuts: Array  # The first event after each jump.
    position: Array
    terms: Array  # The smooth terms, then each step.
    residuals: Array


def with_jumps(fit: Fit, rng: np.random.Generator) -> Fit:
    """Each mended device sharpens the sources that the next is judged by."""
    for device in np.unique(fit.problem.devices[fit.problem.live_mics]):
        channels, order = fit.problem.devices == device, np.argsort(fit.problem.event_times)
        mic = int(np.where(channels & fit.problem.live_mics, fit.used.sum(axis=0), -1).argmax())
        rows = order[(fit.kept.live_events & fit.problem.heard[:, mic])[order]]
        if len(rows) >= 2 * SHORTEST_RUN + 2 and _doubtful(fit, rows, mic):
            fit = fit.or_better(_mended(fit, rows, mic, rng))
    return fit


def without_small_jumps(fit: Fit) -> Fit:
    """Drop the steps that stood in for a curve, once the curve is fitted."""
    problem = fit.problem
    sizes = [
        fit.state.clocks[jump.any(axis=0), term][0]
        for jump, term in zip(problem.jumps, problem.jump_terms, strict=True)
    ]
    real = tuple(compress(problem.jumps, np.abs(sizes) > SMALLEST_JUMP))
    if len(real) == len(problem.jumps):
        return fit
    plainer = replace(problem, jumps=real)
    return refit(plainer, plainer.adopt(fit.state, problem), rng=None) or fit


def _doubtful(fit: Fit, rows: Array, mic: int) -> bool:
    """Whether many of a microphone's arrivals fit badly, or a run at either end does."""
    rejected = ~fit.used[rows, mic]
    misses = np.abs(fit.residuals[rows, mic]) * np.sqrt(fit.problem.weights[rows, mic])
    at_an_end = max(rejected[: SHORTEST_RUN + 1].sum(), rejected[-SHORTEST_RUN - 1 :].sum())
    return np.mean(~rejected & (misses < fit.loss.scale)) < EXPLAINED or at_an_end >= SHORTEST_RUN


def _mended(fit: Fit, rows: Array, mic: int, rng: np.random.Generator) -> Fit | None:
    problem, state, smooth = fit.problem, fit.state, fit.problem.degree + 1
    whole = mic_view(problem, state._replace(clocks=0 * state.clocks), fit.loss, np.array([False]))
    column = whole.take(np.array([mic])).among(rows)
    least = max(SMALLEST_JUMP, 2 * GATE * fit.noise)
    steps = _from_short_runs(column, problem, state.mics[mic], fit.loss.scale, rng)
    for _ in range(2):
        cuts = _level_runs(steps.residuals + _stairs(steps), least / 2)
        steps = _refitted(column, steps, cuts, (least, fit.loss.scale))

    agreeing = np.abs(steps.residuals) * np.sqrt(column.weights[0]) < GATE * fit.noise
    runs = [slice(*edges) for edges in pairwise([0, *steps.cuts, len(rows)])]
    witnesses = min(len(set(fit.spots[rows][run][agreeing[run]])) for run in runs)
    real = len(steps.cuts) and (np.abs(steps.terms[smooth:]) > least).all()
    # A hidden microphone's echoes can have level runs too, but leave much unexplained.
    if not real or witnesses < SHORTEST_RUN or agreeing.mean() < EXPLAINED - 0.05:
        return None

    channels, times = problem.siblings[mic], problem.event_times
    moments = (times[rows[steps.cuts - 1]] + times[rows[steps.cuts]]) / 2
    others = [jump for jump in problem.jumps if not jump[:, mic].any()]
    mended = replace(problem, jumps=(*others, *(np.outer(times > at, channels) for at in moments)))
    clocks = np.zeros((len(channels), mended.basis.shape[1]))
    shared = min(clocks.shape[1], state.clocks.shape[1])
    clocks[~channels, :shared] = state.clocks[~channels, :shared]
    clocks[channels, : len(steps.terms)] = steps.terms
    state = state.copy()._replace(clocks=clocks)
    state.mics[mic] = steps.position
    known = mended.only(fit.kept.live_events[:, None])
    return refit(mended, resect_mics(known, state, fit.loss, rng, np.array([True])), rng)


def _from_short_runs(
    column: Ranges, problem: Problem, present: Array, scale: float, rng: np.random.Generator
) -> Steps:
    """The place that makes neighbouring arrivals agree best, and the drift that most pairs show."""
    count, line = column.ranges.shape[1], column.basis[:, :2]
    firsts = np.unique(np.linspace(0, count - 2 * SHORTEST_RUN, 24).astype(int))[:, None]
    inside = (np.arange(count) >= firsts) & (np.arange(count) < firsts + 2 * SHORTEST_RUN)
    runs = column._replace(basis=line).take(np.zeros(len(firsts), int))
    runs = runs._replace(weights=runs.weights * inside)

    def drifts(left: Array) -> Array:
        lag, time = max(count // 12, 1), line[0, -1]
        slopes = (left[:, lag:] - left[:, :-lag]) / np.maximum(time[lag:] - time[:-lag], 1e-9)
        return np.median(slopes, axis=1, keepdims=True) * (problem.degree > 0)

    positions = np.tile(present, (len(firsts), 1))
    terms = np.zeros(runs.basis.shape[:2])
    terms[:, -1:] = np.clip(drifts(column.ranges), -problem.drift_prior, problem.drift_prior)
    rest = runs._replace(ranges=runs.ranges - (terms[:, None] @ runs.basis)[:, 0])
    positions, _ = multilaterate(rest, positions, Cauchy(scale), rng).best()
    positions = np.r_[positions, [present]]
    left = column.ranges - column.paths(positions)
    slopes = drifts(left)
    left -= slopes * line[0, -1]
    best = int(Cauchy(scale).costs(np.diff(left)).sum(axis=1).argmin())
    smooth = np.zeros(column.basis.shape[1])
    smooth[1:2] = slopes[best]
    return Steps(np.zeros(0, int), positions[best], smooth, left[best])


def _stairs(steps: Steps) -> Array:
    sizes = steps.terms[len(steps.terms) - len(steps.cuts) :]
    return (np.arange(len(steps.residuals))[:, None] >= steps.cuts) @ sizes


def _level_runs(values: Array, tolerance: float) -> Array:
    """The cuts that leave the fewest values off their run's level (Viterbi's algorithm)."""
    levels = values[:: len(values) // 128 + 1]
    misses = np.minimum(((values[:, None] - levels) / tolerance) ** 2, 1)
    totals, previous = np.zeros(len(levels)), np.zeros(misses.shape, int)
    for k, row in enumerate(misses):
        switched = totals.min() + SHORTEST_RUN - 1.5
        previous[k] = np.where(totals <= switched, np.arange(len(levels)), totals.argmin())
        totals = np.minimum(totals, switched) + row
    path = [totals.argmin()]
    for row in previous[:0:-1]:
        path.append(row[path[-1]])
    return np.flatnonzero(np.abs(np.diff(levels[path[::-1]])) > tolerance) + 1


def _refitted(column: Ranges, before: Steps, cuts: Array, scales: tuple[float, ...]) -> Steps:
    width, left = column.basis.shape[1], before.residuals + _stairs(before)
    levels = [np.median(run) for run in np.split(left, cuts)]
    after = np.arange(len(left)) >= cuts[:, None]
    stepped = column._replace(basis=np.concatenate([column.basis, after[None]], axis=1))
    terms = np.r_[before.terms[0] + levels[0], before.terms[1:width], np.diff(levels)][None, None]
    position = before.position[None, None]
    for scale in scales:
        position, terms, _ = refine_places(stepped, position, terms, Cauchy(scale), steps=8)
    residuals = stepped.ranges - stepped.paths(position[0]) - terms[0] @ stepped.basis[0]
    return Steps(cuts, position[0, 0], terms[0, 0], residuals[0])
