"""The choices that are made once the geometry is known: weights, jumps, drift and ties."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from micmap.geometry import procrustes
from micmap.records import Array
from micmap.selfcal.fitting import Candidate, Fit, polish, settle, weigh
from micmap.selfcal.growing import grow
from micmap.selfcal.jumps import find_jumps
from micmap.selfcal.model import DRIFT, Problem, State
from micmap.selfcal.scrutiny import find_spots
from micmap.selfcal.starts import face_anchors
from micmap.selfcal.table import AMPLE_SPARE

WEIGHT_POWERS = (0.0, 0.5, 1.0)  # Weights may be exact, a rough guide, or worthless.
SEARCH_POWER = 0.5  # The middle one, until residuals can tell.
DRIFT_SIGNIFICANCE = 4.0  # Standard deviations; heavy tails make 3 too eager.
TIE_SIGNIFICANCE = 3.5  # Standard deviations; a sound tie is rarely doubted at this.
JUMP_PASSES = 3  # Each mended device sharpens the sources that the next is judged by.


def tempered(problem: Problem, weights: Array, power: float = SEARCH_POWER) -> Problem:
    return replace(problem, weights=np.where(weights > 0, weights**power, 0.0))


def best_tempered(problem: Problem, weights: Array, state: State) -> Problem:
    """The problem with the power of the given weights that its residuals bear out."""
    if np.ptp(weights[weights > 0]) == 0:
        return problem
    options = [tempered(problem, weights, power) for power in WEIGHT_POWERS]
    return max(options, key=lambda option: weigh(option, state).evidence)


def refit(problem: Problem, state: State, rng: np.random.Generator) -> Fit | None:
    settled = settle(problem, problem.allowed(state), rng)
    return polish(problem, settled.state, settled.noise)


def with_jumps(fit: Fit, rng: np.random.Generator) -> Fit:
    for _ in range(JUMP_PASSES):
        found = find_jumps(fit, find_spots(fit), rng)
        mended = found and refit(*found, rng)
        if not mended or mended.overall_evidence <= fit.overall_evidence:
            break
        fit = mended
    return fit


def with_strays(fit: Fit, rng: np.random.Generator) -> Fit:
    """Give the microphones that were left out a fresh start among the finished sources."""
    events, mics = fit.kept.live_events, fit.kept.live_mics
    if (mics == fit.problem.live_mics).all():
        return fit
    state = grow(fit.problem, fit.state.part(events, mics), events, mics, fit.noise, rng)
    grown = refit(fit.problem, state, rng)
    return grown if grown and grown.overall_evidence > fit.overall_evidence else fit


def shows_drift(fit: Fit) -> bool:
    """Wald's test of the drifts: all together, and each clock against the rest."""
    free = fit.kept.clock_maps[DRIFT]
    if not free.shape[1]:
        return False
    factor, drifts = fit.noise * fit.linearised.clock_factor(DRIFT), fit.state.clocks[:, DRIFT]
    values, spread = free.T @ drifts, free.T @ factor
    mean_square = values @ np.linalg.solve(spread @ spread.T, values) / len(values)
    # Paulson's normal approximation to the F distribution.
    first, second = 2 / (9 * len(values)), 2 / (9 * fit.kept.spare_equations)
    root = max(mean_square, 0) ** (1 / 3)
    together = ((1 - second) * root - (1 - first)) / math.sqrt(first + second * root**2)
    live = fit.kept.live_mics
    alone = np.abs(drifts[live] / np.linalg.norm(factor[live], axis=1)).max()
    return bool(
        together > DRIFT_SIGNIFICANCE or alone > (DRIFT_SIGNIFICANCE + 1) * (1 + 20 * second)
    )


def without_drift(fit: Fit) -> Fit:
    steady = replace(fit.problem, drift_prior=0.0)
    state = steady.allowed(fit.state)
    return polish(steady, state, fit.noise, used=fit.used) or fit


class Disagreement(NamedTuple):
    """How far the sound alone puts the microphones from each anchor, and then each distance."""

    mics: list[tuple[int, ...]]
    metres: Array


def can_stand_alone(problem: Problem) -> bool:
    return bool(problem.ties) and problem.untied().spare_equations >= AMPLE_SPARE


def reconciled(
    problem: Problem, tied: Fit | None, found: Candidate, rng: np.random.Generator
) -> tuple[Fit | None, Disagreement | None]:
    """Ties count as exact unless the sound disproves them; then as much as they agree."""
    start = tied.state if tied else found.state
    free = refit(problem.untied(), start._replace(stretch=np.ones(())), rng)
    if free is None:
        return tied, None
    ties, mics = problem.ties.among(free.kept.live_mics), free.state.mics
    if not ties:
        return tied, None
    first, second = np.triu_indices(len(ties.anchored), 1)
    pairs = np.r_[np.c_[ties.anchored[first], ties.anchored[second]], ties.pairs]
    given = np.r_[np.linalg.norm(ties.anchors[first] - ties.anchors[second], axis=1), ties.lengths]
    heard = np.linalg.norm(mics[pairs[:, 0]] - mics[pairs[:, 1]], axis=1)
    stretch = float(heard @ given / (given @ given)) if ties.fit_stretch else 1.0

    misses = np.abs(heard - stretch * given)[len(first) :]
    variances = free.noise**2 * np.trace(free.linearised.mic_covariances(), axis1=1, axis2=2)
    expected = np.sqrt(np.r_[variances[ties.anchored], variances[ties.pairs].sum(axis=1) / 2])
    if len(ties.anchored):
        placed = procrustes(mics[ties.anchored], stretch * ties.anchors).apply(mics[ties.anchored])
        misses = np.r_[np.linalg.norm(placed - stretch * ties.anchors, axis=1), misses]
    sounder = tied is None or free.used.sum() > tied.used.sum() + 2 or free.noise < 0.8 * tied.noise
    if not sounder:
        return tied, None

    disagreement, weight = None, ties.weight
    if (misses > TIE_SIGNIFICANCE * expected).any():
        weight = min(weight, free.noise**2 / np.mean(misses**2))
        who = [(int(mic),) for mic in ties.anchored] + [tuple(pair) for pair in ties.pairs]
        disagreement = Disagreement(who, misses)
    loosened = replace(problem, ties=replace(problem.ties, weight=weight))
    state = free.state._replace(stretch=np.array(stretch))
    state = face_anchors(loosened.only(free.used), state.take(None)).take(0)
    return polish(loosened, state, free.noise) or tied, disagreement
