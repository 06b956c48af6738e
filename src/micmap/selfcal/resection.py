"""Solving each point afresh while the others stand still.

Single points get stuck in a joint descent, often mirrored in height or bent towards an echo. Given
the rest, a point is fixed by four arrivals, so random sets of four propose new places for it. The
problem is the same for a source and for a microphone.
"""

from __future__ import annotations

import numpy as np

from micmap.estimation.multilateration import Ranges, multilaterate
from micmap.records import Array
from micmap.selfcal.bundle import Loss
from micmap.selfcal.model import Problem, State

EVENTS_AT_ONCE = 128  # Bounds the memory that the proposals take.


def source_view(problem: Problem, state: State, loss: Loss) -> Ranges:
    ranges = problem.ranges - problem.clock_ranges(state.clocks) - state.emissions[:, None]
    ones, radius = np.ones_like(ranges[:, None]), loss.prior_radius * problem.spread
    return Ranges(
        state.mics, ranges, problem.weights, ones, np.ones(3), radius, problem.alternatives
    )


def mic_view(problem: Problem, state: State, loss: Loss, held: Array | None = None) -> Ranges:
    """`held` marks the microphones whose clocks must stay as they are."""
    seen = source_view(problem, state, loss)
    held = problem.held_clocks if held is None else held
    basis = problem.basis[:, : problem.degree + 1].T * ~held[:, None, None]
    axes = 1.0 * (np.arange(3) < problem.mic_dimensions)
    others = None if seen.alternatives is None else seen.alternatives.T
    return Ranges(
        state.sources, seen.ranges.T, seen.weights.T, basis, axes, seen.prior_radius, others
    )


def resect_sources(
    problem: Problem, state: State, loss: Loss, rng: np.random.Generator, which: Array | None = None
) -> State:
    """Move every source, or those of some indices, to the best place found for it."""
    view, state = source_view(problem, state, loss), state.copy()
    which = np.arange(len(state.sources)) if which is None else which
    for first in range(0, len(which), EVENTS_AT_ONCE):
        rows = which[first : first + EVENTS_AT_ONCE]
        found = multilaterate(view.take(rows), state.sources[rows], loss.cauchy, rng)
        state.sources[rows], terms = found.best()
        state.emissions[rows] += terms[:, 0]
    return state


def resect_mics(
    problem: Problem, state: State, loss: Loss, rng: np.random.Generator, held: Array | None = None
) -> State:
    """Move every microphone but the anchors to the best place found for it, with its clock."""
    found = multilaterate(mic_view(problem, state, loss, held), state.mics, loss.cauchy, rng)
    mics, terms = found.best()
    anchored = problem.constraints.anchored
    mics[anchored], terms[anchored] = state.mics[anchored], 0
    clocks = state.clocks.copy()
    clocks[:, : terms.shape[1]] += terms
    return state._replace(mics=mics, clocks=clocks)


def resect(problem: Problem, state: State, loss: Loss, rng: np.random.Generator) -> State:
    """Of very many sources, only the fifth that fits worst; few are ever stuck."""
    worst = np.arange(problem.shape[0])
    if len(worst) > EVENTS_AT_ONCE:
        costs = loss.cauchy.costs(problem.residuals(state), problem.weights).sum(axis=1)
        ranked = np.argsort(-costs / np.maximum(problem.heard.sum(axis=1), 1))
        worst = np.sort(ranked[: max(EVENTS_AT_ONCE, len(ranked) // 5)])
    return resect_mics(problem, resect_sources(problem, state, loss, rng, worst), loss, rng)
