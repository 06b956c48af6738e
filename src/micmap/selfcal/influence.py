"""Whole events that bend a fit, although none of their arrivals stands out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from micmap.records import Array
from micmap.selfcal.bundle import refine
from micmap.selfcal.evidence import Candidate, local_loss, settle, weigh
from micmap.selfcal.model import SOURCE_UNKNOWNS, Problem
from micmap.selfcal.outliers import HEAVY_TAILS, Fit, polish, refit
from micmap.selfcal.resection import resect_sources
from micmap.selfcal.table import AMPLE_REDUNDANCY, SAME_ARRIVAL

FARTHEST = 0.3  # Share of the events; a tenth of a talker's are echoes, and in some rooms more.
MOST = 2 / 3  # Of an event's microphones; so many stray picks seldom agree on a place.
UNCHECKED = 0.95  # Leverage; an error of such an event shows at a twentieth of its size.


def with_far_events_afresh(
    problem: Problem, found: Candidate, rng: np.random.Generator
) -> Candidate:
    """Refit without the farthest events, and place those again.

    Of a talker who faces a wall, most microphones pick the echo, which comes from beyond it. One by
    that wall picks the direct sound each time, and a search may move it until those fit as well.
    """
    if problem.alternatives is None:
        return found
    state, live = found.state, problem.live_events
    radii = np.linalg.norm(state.sources - state.mics[problem.live_mics].mean(axis=0), axis=1)
    near = problem.only(radii[:, None] <= np.quantile(radii[live], 1 - FARTHEST))
    if near.redundancy < AMPLE_REDUNDANCY:
        return found
    state = refine(near, state, local_loss(near, state, 4 * found.noise), 15)
    state = settle(near, state, rng).state
    loss = local_loss(near, state, 2 * found.noise)._replace(early=1)
    state = refine(problem, resect_sources(problem, state, loss, rng), loss, 10)
    return max(found, settle(problem, state, rng), key=lambda each: each.evidence)


def with_talkers_before_echoes(fit: Fit, rng: np.random.Generator) -> Fit:
    """Move an event to where its earlier picks agree, if most microphones have one that does."""
    problem, state = fit.placed, fit.state.copy()
    if problem.alternatives is None:
        return fit
    first = problem.first_residuals(state)
    shifts = (first > -SAME_ARRIVAL) * problem.alternatives
    earlier = problem.only(first + shifts < -SAME_ARRIVAL)
    earlier = replace(earlier, ranges=problem.ranges + shifts, alternatives=None)
    needed = np.maximum(MOST * problem.heard.sum(axis=1), SOURCE_UNKNOWNS + 2)
    tried = np.flatnonzero(earlier.heard.sum(axis=1) >= needed)
    moved = resect_sources(earlier, state, fit.loss, rng, tried)
    close = np.abs(earlier.residuals(moved)) * np.sqrt(earlier.weights) < fit.loss.scale
    if not (found := (close & earlier.heard).sum(axis=1) >= needed).any():
        return fit
    state.sources[found], state.emissions[found] = moved.sources[found], moved.emissions[found]
    return polish(fit.problem, state, fit.noise) or fit


def with_bounded_influence(fit: Fit, weights: Array, rng: np.random.Generator) -> Fit:
    """Refit without the faint events that alone decide some part of the layout, and take them back
    with twice the say of all the others in it. `weights` are the picker's.

    Of a talker who faces a wall, some microphones pick the echo. That fits a place outside the
    room, where no other event can contradict it, once the layout has bent a little.
    """
    loudness = np.median(weights, axis=1)
    faint, shares, rest = loudness < np.median(loudness), np.ones((len(weights), 1)), fit
    for _ in range(3):  # One such event may cover for another.
        # An event's own unknowns take four of its arrivals' leverages; the rest bounds its share.
        large = rest.leverages.sum(axis=1) > SOURCE_UNKNOWNS + UNCHECKED
        leverages = rest.linearised.event_leverages(faint & large)
        unchecked = leverages > UNCHECKED
        others = fit.problem.only((shares == 1) & ~unchecked[:, None])
        if not unchecked.any() or others.redundancy < AMPLE_REDUNDANCY:
            break
        shares[unchecked, 0] = 2 * (1 - leverages[unchecked])
        rest = refit(others, rest.state, rng) or rest
    if rest is fit:
        return fit
    state = resect_sources(fit.problem, rest.state, rest.loss, rng)
    bounded = replace(fit.problem, weights=fit.problem.weights * shares)
    return polish(bounded, state, rest.noise) or fit


def with_worst_events_afresh(fit: Fit, rng: np.random.Generator) -> Fit:
    """Refit without the worse half of the events, and place those again (least trimmed squares).

    An echo that all capsules of a device pick is no outlier among them, and bends the layout.
    """
    if fit.tails < HEAVY_TAILS or fit.problem.siblings.sum(axis=1).max() == 1:
        return fit
    problem, state, loss, noise = fit.placed, fit.state, fit.loss, fit.noise
    for _ in range(6):
        costs = loss.cauchy.costs(problem.residuals(state), problem.weights).sum(axis=1)
        rest = problem.only(costs[:, None] < np.quantile(costs[problem.live_events], 0.55))
        if rest.redundancy < AMPLE_REDUNDANCY:
            break
        found = weigh(rest, refine(rest, state, loss, 40))
        if found.noise > 0.97 * noise:
            break
        loss, noise = local_loss(rest, found.state, found.noise), found.noise
        state = resect_sources(problem, found.state, loss, rng)
    if noise > 0.7 * fit.noise:  # Trimming alone gains less.
        return fit
    return fit.or_better(polish(fit.problem, state, noise))
