"""Solving a part of a table first, and growing that solution to the whole."""

from __future__ import annotations

import numpy as np

from micmap.estimation.loss import masked_median
from micmap.records import Array
from micmap.selfcal.bundle import Loss
from micmap.selfcal.evidence import local_loss
from micmap.selfcal.model import Problem, State
from micmap.selfcal.resection import resect_mics, resect_sources
from micmap.selfcal.search.starts import face_anchors
from micmap.selfcal.search.trend import majority_lines


def fullest_part(
    problem: Problem, most_events: int, most_mics: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Masks of the best-heard events and microphones, with chance deciding among equals."""
    quality = np.sqrt(np.minimum(problem.weights, 1))
    ranks = quality.mean(axis=0) + 0.1 * rng.random(problem.shape[1])
    mics = _highest(ranks, most_mics) & problem.live_mics
    ranks = quality[:, mics].mean(axis=1) + 0.3 * rng.random(problem.shape[0])
    enough = (quality[:, mics] > 0).sum(axis=1) > 4
    return _highest(ranks + enough, most_events) & enough, mics


def complete_part(problem: Problem, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Masks of a block without gaps, at most `size` on either side."""
    gaps = ~problem.heard
    events, mics = fullest_part(problem, 2 * size, size, rng)
    while (inside := gaps & events[:, None] & mics).any():
        by_event, by_mic = inside.sum(axis=1) / mics.sum(), inside.sum(axis=0) / events.sum()
        if by_event.max() * events.sum() >= by_mic.max() * mics.sum():
            events[by_event.argmax()] = False
        else:
            mics[by_mic.argmax()] = False
    return events & _highest(events * rng.uniform(1, 2, len(events)), size), mics


def _highest(ranks: Array, count: int) -> Array:
    mask = np.zeros(len(ranks), bool)
    mask[np.argsort(-ranks)[:count]] = True
    return mask


def grow(
    problem: Problem,
    part: State,
    events: Array,
    mics: Array,
    noise: float,
    rng: np.random.Generator,
) -> State:
    """Place the other points around the solution of `problem.part(events, mics)`."""
    total, count = problem.shape
    state = State(
        np.tile(part.mics.mean(axis=0), (count, 1)),
        np.zeros((count, problem.basis.shape[1])),
        np.tile(np.median(part.sources, axis=0), (total, 1)),
        np.zeros(total),
        part.speed_scale,
    )
    state.mics[mics], state.clocks[mics] = part.mics, part.clocks
    state.sources[events], state.emissions[events] = part.sources, part.emissions
    loss = local_loss(problem, state, noise)
    heard = problem.heard
    for _ in range(count):
        reached = events | ((heard & mics).sum(axis=1) > 4)
        if (reached > events).any():
            state = resect_sources(problem.only(reached[:, None] & mics), state, loss, rng)
        events = reached
        joining = ~mics & ((heard & events[:, None]).sum(axis=0) > problem.mic_unknowns)
        if not joining.any():
            break
        state = _add_mics(problem.only(events[:, None]), state, mics, joining, loss, rng)
        mics = mics | joining
    return face_anchors(problem.only(mics), state)


def _add_mics(
    problem: Problem,
    state: State,
    known: Array,
    joining: Array,
    loss: Loss,
    rng: np.random.Generator,
) -> State:
    heard, state = problem.heard, state.copy()
    siblings = problem.siblings & known
    held = siblings.sum(axis=1) > 0
    left = problem.residuals(state)
    state.clocks[held] = state.clocks[siblings.argmax(axis=1)[held]]
    alone = joining & ~held
    if problem.degree:
        lines = majority_lines(problem.times.T, left.T, heard.T)
        state.clocks[alone, :2] += lines[alone]
    else:
        state.clocks[alone, 0] += masked_median(left, heard, axis=0)[alone]
    new = resect_mics(problem.unconstrained().only(joining), state, loss, rng, held)
    state.mics[joining], state.clocks[joining] = new.mics[joining], new.clocks[joining]
    return state
