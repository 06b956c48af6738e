"""Decide which arrivals of each event to believe, with or without a known noise level.

Random minimal subsets propose sets of arrivals that agree. Each set is fitted, and improved by
taking arrivals in or out. Sets of different sizes are then compared by their evidence: the
probability of the whole event if the set is right, with the position and the noise level
integrated out. That needs no threshold, and gives no credit to a small set for fitting exactly.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from micmap.records import Array
from micmap.sources import closed_form, toa
from micmap.sources.algebra import TINY, apply, cholesky, dot, gram, take, whiten
from micmap.sources.batch import Batch, in_chunks
from micmap.sources.iteration import levenberg_marquardt
from micmap.sources.layout import Layout
from micmap.sources.noise import NoiseBelief

SUBSETS = 128  # All of them up to 9 microphones; with half the arrivals wrong, about 6 are clean.
FINALISTS = 8  # Proposals that are fitted, beside the set of all arrivals.
ROUNDS = 5  # Of fitting a set and changing it.
FIT_ITERATIONS = 15  # Enough to compare sets; the chosen method makes the final fit.
PILOT_EVENTS = 200  # Searched first, to learn the table's noise level.
OUTLIER_ODDS = 0.1  # That an event's best arrival is wrong, before looking at its time.
DOUBT_EXPONENT = 1.0  # Those odds grow as the weight falls, to this power,
MOST_OUTLIER_ODDS = 10.0  # up to here.
OUTLIER_SPAN = 2.0  # Array radii over which a wrong arrival is spread.
# With nothing known, any noise above about 1e-4 radii is nearly as likely as ten times as much.
VAGUE_NOISE, VAGUE_WEIGHT = 3e-4, 0.2
COARSE_NOISE = 0.01  # Array radii. Residuals beyond this are ever more likely to hide outliers.
POOLED_WEIGHT = 4.0  # Spare arrivals. Low, so that a noisy event is not cut down to a lucky few.
CLEAR_MARGIN = 3.0  # Log odds by which every arrival must belong, for the search to be skipped.
SURE_SPARE = 4  # With fewer spare arrivals, a wrong one can hide in the fit.
CHANCE = np.log(0.03)  # Log of the expected number of such sets above which one is in doubt.
RIVAL_MARGIN = np.log(10.0)  # Log of the odds up to which another set is a rival.


class Inliers(NamedTuple):
    """A mask of arrivals, and their fit's misfit.

    `rivals` is where a nearly as likely set puts the source, or NaN. `by_chance` marks sets that
    agree no better than some would among unrelated times.
    """

    kept: Array
    misfits: Array
    rivals: Array
    by_chance: Array

    def take(self, events: Array) -> Inliers:
        return Inliers(*(take(field, events) for field in self))


class _Scene(NamedTuple):
    """Events with all that is believed of them beforehand."""

    batch: Batch
    layout: Layout
    noise: NoiseBelief

    def take(self, events: Array | slice) -> _Scene:
        return _Scene(self.batch.take(events), self.layout.take(events), self.noise.take(events))

    def repeat(self, copies: int) -> _Scene:
        return self.take(np.tile(np.arange(len(self.batch)), copies))

    def credits(self) -> Array:
        """Log odds of each arrival being right, all but the density of its whitened residual."""
        weights = self.batch.weights + TINY
        odds = np.minimum(OUTLIER_ODDS / weights**DOUBT_EXPONENT, MOST_OUTLIER_ODDS)
        return np.log(OUTLIER_SPAN * self.layout.radius * np.sqrt(weights) / odds)

    def remoteness(self, positions: Array) -> Array:
        """1 near the microphones, growing with the square of the distance."""
        offsets = (positions - self.layout.centre) / self.layout.radius
        return 1 + (offsets**2).sum(axis=-2)

    def residual_evidence(self, misfits: Array, spare: Array) -> Array:
        """The log density of the residuals, over all noise levels: a Student t distribution."""
        weight, total = self.noise.weight, self.noise.weight * self.noise.variance
        # The weight is the same for every event, so a short table serves.
        halves = (weight[0] + np.arange(spare.max() + 1)) / 2
        gammas = np.array([math.lgamma(half) for half in halves])[spare]
        spread = (weight + spare) * np.log1p(misfits / total) + spare * np.log(np.pi * total)
        if weight[0] > VAGUE_WEIGHT:
            return gammas - spread / 2
        coarseness = misfits / np.maximum(spare, 1) / (COARSE_NOISE * self.layout.radius) ** 2
        return gammas - spread / 2 - np.log1p(coarseness)


def find_inliers(batch: Batch, layout: Layout, noise_is_given: bool, seed: int) -> Inliers:
    """For events that each have enough arrivals to be placed."""
    rng = np.random.default_rng(seed)
    if noise_is_given:
        return _search(_Scene(batch, layout, NoiseBelief.given(batch.precisions)), rng)
    vague = NoiseBelief((VAGUE_NOISE * layout.radius) ** 2, np.full(len(batch), VAGUE_WEIGHT))
    pilots = np.unique(np.linspace(0, len(batch) - 1, PILOT_EVENTS).astype(int))
    first = _search(_Scene(batch, layout, vague).take(pilots), rng)
    misfits, spare = np.zeros(len(batch)), np.zeros(len(batch), int)
    misfits[pilots], spare[pilots] = first.misfits, first.kept.sum(axis=0) - batch.dims - 1
    pooled = NoiseBelief.pooled(misfits, spare, batch.precisions)
    if pooled.weight.min() < POOLED_WEIGHT:
        return first if len(pilots) == len(batch) else _search(_Scene(batch, layout, vague), rng)
    belief = NoiseBelief(pooled.variance, np.full(len(batch), POOLED_WEIGHT))
    return _search(_Scene(batch, layout, belief), rng)


def _search(scene: _Scene, rng: np.random.Generator) -> Inliers:
    def fit_all(events: slice) -> tuple[Array, Array, Array]:
        part = scene.take(events)
        start = closed_form.ranked_roots(part.batch, apart=True)[0][0]
        fit = _fit(part, part.batch.heard, start)
        return fit.positions, fit.misfits, np.where(part.batch.heard, fit.odds, np.inf).min(axis=0)

    batch = scene.batch
    positions, misfits, weakest = in_chunks(fit_all, batch)
    result = Inliers(
        batch.heard.copy(), misfits, np.full_like(positions, np.nan), np.zeros(len(batch), bool)
    )
    expected = scene.noise.variance * batch.spare
    clean = (weakest > CLEAR_MARGIN) & (batch.spare >= SURE_SPARE) & (misfits < 2 * expected)
    doubtful = np.flatnonzero(~clean & (batch.spare > 0))
    if len(doubtful):
        rest, starts = scene.take(doubtful), take(positions, doubtful)
        found = in_chunks(
            lambda events: _compare_sets(rest.take(events), starts[:, events], rng),
            rest.batch,
            FINALISTS,
        )
        for field, values in zip(result, found, strict=True):
            field[..., doubtful] = values
    return result


def _compare_sets(scene: _Scene, start: Array, rng: np.random.Generator) -> Inliers:
    count = len(scene.batch)
    sets, starts = in_chunks(lambda events: _propose(scene.take(events), rng), scene.batch, SUBSETS)
    sets = np.concatenate([scene.batch.heard, *sets], axis=-1)
    starts = np.concatenate([start, *starts], axis=-1)
    sets, fit = _improve(scene.repeat(sets.shape[-1] // count), sets, starts)
    evidence = fit.evidence.reshape(-1, count)
    best = evidence.argmax(axis=0) * count + np.arange(count)
    positions = fit.positions.reshape(scene.batch.dims, -1, count)
    differs = (sets.reshape(len(sets), -1, count) != sets[:, None, best]).any(axis=0)
    close = differs & (evidence > evidence.max(axis=0) - RIVAL_MARGIN)
    offsets = positions - fit.positions[:, None, best]
    farthest = np.where(close, dot(offsets, offsets), -1).argmax(axis=0)
    rivals = np.where(close.any(axis=0), positions[:, farthest, np.arange(count)], np.nan)
    kept, misfits = sets[:, best], fit.misfits[best]
    return Inliers(kept, misfits, rivals, _by_chance(scene, kept, misfits))


def _by_chance(scene: _Scene, kept: Array, misfits: Array) -> Array:
    """From the number of sets of this size, and the odds that unrelated times fit one so well."""
    weights, size = scene.batch.weights, kept.sum(axis=0)
    # Arrivals that weigh far less than any that were kept were hardly in the running.
    running = (weights >= np.where(kept, weights, 1).min(axis=0) / 2).sum(axis=0)
    log_sets = np.array([math.log(math.comb(n, k)) for n, k in zip(running, size, strict=True)])
    spare = size - scene.batch.dims - 1
    closeness = misfits / np.maximum(spare, 1) / scene.layout.radius**2 + TINY
    return (spare > 0) & (running > size) & (log_sets + spare / 2 * np.log(closeness) > CHANCE)


def _subsets(batch: Batch, rng: np.random.Generator) -> Array:
    """Microphone indices, `(dims + 1, subsets, events)`: all subsets, or a draw led by weight."""
    size, most = batch.dims + 1, int(batch.heard.sum(axis=0).max())
    if math.comb(most, size) <= SUBSETS:
        ranked = np.argsort(-batch.weights, axis=0, kind="stable")
        return ranked[np.array(list(combinations(range(most), size))).T]
    waits = rng.exponential(size=(len(batch.weights), SUBSETS, 1))
    return np.argpartition(waits / (batch.root_weights[:, None] + TINY), size - 1, axis=0)[:size]


def _propose(scene: _Scene, rng: np.random.Generator) -> tuple[Array, Array]:
    """The most promising different sets `(finalists, microphones, events)`, and their positions."""
    batch, size = scene.batch, scene.batch.dims + 1
    subsets = _subsets(batch, rng)
    tiled = scene.repeat(subsets.shape[1])
    minimal = tiled.batch.choose(subsets.reshape(size, -1))
    usable = minimal.heard.all(axis=0)
    minimal = replace(minimal, weights=np.ones_like(minimal.weights))
    credits = tiled.credits()
    spare = np.arange(len(credits) - size + 1)[:, None]
    scores, sets = [], []
    roots = closed_form.roots(minimal)
    for root in roots:
        emission = minimal.residuals(minimal.distances(root))[1]
        residuals = tiled.batch.ranges - tiled.batch.distances(root) - emission
        squares = np.where(tiled.batch.heard, residuals**2, 1 / TINY)
        # Every set that takes the arrivals in the order of their residuals is scored.
        order = np.argsort(squares, axis=0)
        weighted = np.take_along_axis(squares * (tiled.batch.weights + TINY), order, 0)
        credit = np.take_along_axis(credits, order, 0).cumsum(axis=0)[size - 1 :]
        score = credit + tiled.residual_evidence(weighted.cumsum(axis=0)[size - 1 :], spare)
        last = np.take_along_axis(order, score.argmax(axis=0)[None] + size - 1, 0)
        sets.append((squares <= np.take_along_axis(squares, last, 0)) & tiled.batch.heard)
        scores.append(np.where(usable, score.max(axis=0) - np.log(tiled.remoteness(root)), -np.inf))
    count = len(batch)
    return _best_different(
        np.concatenate(scores).reshape(-1, count),
        np.concatenate(sets, axis=-1).reshape(len(credits), -1, count),
        np.concatenate(roots, axis=-1).reshape(batch.dims, -1, count),
    )


def _best_different(scores: Array, sets: Array, positions: Array) -> tuple[Array, Array]:
    events, chosen = np.arange(scores.shape[-1]), []
    top = scores.argmax(axis=0)
    for _ in range(FINALISTS):
        best = np.where(np.isfinite(scores.max(axis=0)), scores.argmax(axis=0), top)
        chosen.append((sets[:, best, events], positions[:, best, events]))
        scores = np.where((sets == chosen[-1][0][:, None]).all(axis=0), -np.inf, scores)
    masks, starts = zip(*chosen, strict=True)
    return np.stack(masks), np.stack(starts)


class _Fit(NamedTuple):
    """`odds` is the log of the odds that each arrival belongs, given the rest of the set."""

    positions: Array
    misfits: Array
    evidence: Array
    odds: Array


def _improve(scene: _Scene, sets: Array, starts: Array) -> tuple[Array, _Fit]:
    """Take in every arrival that belongs, or else drop the worst, while the evidence grows."""
    best = _fit(scene, sets, starts)
    events, trial, fit = np.arange(len(scene.batch)), sets, best
    for _ in range(ROUNDS - 1):
        joining = scene.batch.heard[:, events] & ~trial & (fit.odds > 0)
        inside = np.where(trial, fit.odds, np.inf)
        can_shrink = ~joining.any(axis=0) & (trial.sum(axis=0) > scene.batch.dims + 1)
        leaving = can_shrink & (inside < 0) & (np.arange(len(trial))[:, None] == inside.argmin(0))
        changed = np.flatnonzero((joining | leaving).any(axis=0))
        if not len(changed):
            break
        events, trial = events[changed], take(trial ^ joining ^ leaving, changed)
        fit = _fit(scene.take(events), trial, take(fit.positions, changed))
        better = fit.evidence > best.evidence[events]
        for field, values in zip((sets, *best), (trial, *fit), strict=True):
            field[..., events[better]] = values[..., better]
    return sets, best


def _fit(scene: _Scene, kept: Array, start: Array) -> _Fit:
    whole, batch = scene.batch, scene.batch.keeping(kept)
    positions, _ = levenberg_marquardt(toa.linearise, batch, start, FIT_ITERATIONS)
    distances, slopes = batch.sight_lines(positions)
    squares = whole.weights * batch.residuals(distances)[0] ** 2
    misfits, spare = (squares * kept).sum(axis=0), np.maximum(batch.spare, 0)
    slopes -= apply(slopes, batch.shares)[:, None]
    # Sources are expected within the array's reach, which bounds what the arrivals leave open.
    remoteness = scene.remoteness(positions)
    ridge = scene.noise.updated(misfits, spare).variance / (remoteness * scene.layout.radius**2)
    lower = cholesky(gram(slopes * batch.root_weights), ridge)
    total = batch.weights.sum(axis=0)
    log_volume = -np.log(np.einsum("iin->in", lower)).sum(axis=0) - np.log(total) / 2
    log_prior = -(batch.dims + 2) / 2 * np.log(remoteness)
    credits, residual_evidence = scene.credits(), scene.residual_evidence(misfits, spare)
    evidence = (credits * kept).sum(axis=0) + residual_evidence + log_volume + log_prior

    # What one arrival more or less would change follows from its leverage, with no new fit.
    white = whiten(lower, slopes)
    sign = np.where(kept, -1, 1)
    stretch = np.maximum(1 + sign * whole.weights * (1 / total + dot(white, white)), 1e-9)
    flipped = np.maximum(misfits + sign * squares / stretch, 0)
    change = scene.residual_evidence(flipped, np.maximum(spare + sign, 0)) - residual_evidence
    return _Fit(positions, misfits, evidence, credits + sign * (change - np.log(stretch) / 2))
