"""Solving each point afresh while the others stand still.

Single points get stuck in a joint descent, often mirrored in height or bent towards an echo. Given
the rest, a point is fixed by four arrivals, so random sets of four propose new places for it. The
problem is the same for a source and for a microphone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from micmap.records import Array
from micmap.selfcal.model import DRIFT, OFFSET, Problem, State, masked_median, principal_axes
from micmap.selfcal.refinement import Loss

DRAWS = 24  # Sets of four a point; with 30% outliers, one is clean 99% of the time.
POLISHED = 2  # The best proposals that are refined, beside the present place and its mirror image.
POLISH_STEPS = 4  # Enough to rank them; the joint refinement does the rest.
EVENTS_AT_ONCE = 128  # Bounds the memory that the proposals take.
CHANNELS_THAT_HOLD_A_CLOCK = 3  # With this many, the others keep a moved channel's clock in place.


class Proposals(NamedTuple):
    """Places for each point, `(points, proposals, ...)`. The first is the present one, refined."""

    positions: Array
    terms: Array  # What to add to the point's emission time, or to its clock terms.
    costs: Array

    def pick(self, index: Array) -> tuple[Array, Array]:
        rows = np.arange(len(index))
        return self.positions[rows, index], self.terms[rows, index]


class View(NamedTuple):
    """`ranges[p, k] = |point[p] - known[k]| + terms[p] · basis[p, :, k]`."""

    known: Array  # (known, 3)
    ranges: Array  # (points, known)
    weights: Array  # (points, known)
    basis: Array  # (points, terms, known); the first term is ones, or zeros where it is held
    axes: Array  # (3,); 0 for a coordinate held at zero
    reach: float  # m


def from_four(known: Array, ranges: Array, rng: np.random.Generator) -> Array:
    """Both solutions `(..., 2, 4)`, a position and a constant, of four ranges (after Bancroft).

    Differences of squares leave a line of solutions, which meets the first range's cone twice.
    Coplanar points are no special case.
    """
    lifted = np.concatenate([known, ranges[..., None]], axis=-1)
    first, signature = lifted[..., :1, :], np.array([1.0, 1.0, 1.0, -1.0])
    apart = lifted - first
    system = 2 * apart * signature + 1e-10 * rng.normal(size=(4, 4))
    system[..., 0, :] = rng.normal(size=4)  # Any fourth equation picks out points of the line.
    sides = np.zeros((*ranges.shape, 2))
    sides[..., 0], sides[..., 0, 1] = apart**2 @ signature, 1
    line = np.linalg.solve(system, sides)
    point, direction = line[..., 0], line[..., 1]
    a, b, c = direction**2 @ signature, (point * direction) @ signature, point**2 @ signature
    root = np.sqrt(np.maximum(b * b - a * c, 0))[..., None] * [1, -1]
    along = (root - b[..., None]) / np.where(np.abs(a) < 1e-12, 1e-12, a)[..., None]
    return first + point[..., None, :] + along[..., None] * direction[..., None, :]


def _knees(loss: Loss, residuals: Array) -> Array:
    return np.where(residuals < 0, (loss.early * loss.scale) ** 2, loss.scale**2)


def _costs(view: View, loss: Loss, positions: Array, residuals: Array) -> Array:
    knee = _knees(loss, residuals)
    misfit = (knee * np.log1p(view.weights[:, None] * residuals**2 / knee)).sum(axis=-1)
    return misfit + (loss.scale / view.reach) ** 2 * np.einsum("phk,phk->ph", positions, positions)


def _paths(view: View, positions: Array) -> Array:
    squares = np.einsum("phk,phk->ph", positions, positions)[..., None] + (view.known**2).sum(1)
    return np.sqrt(np.maximum(squares - positions @ (2 * view.known.T), 1e-18))


def _polish(view: View, loss: Loss, positions: Array, terms: Array) -> Proposals:
    """Damped reweighted least squares on every proposal at once."""
    size = 3 + terms.shape[-1]
    pull = float(loss.scale / view.reach) ** 2
    slopes = np.empty((*positions.shape[:2], size, len(view.known)))
    slopes[:, :, 3:] = view.basis[:, None]
    paths = _paths(view, positions)
    residuals = view.ranges[:, None] - paths - terms @ view.basis
    costs = _costs(view, loss, positions, residuals)
    damping = np.full(costs.shape, 1e-4)
    for _ in range(POLISH_STEPS):
        knee = _knees(loss, residuals)
        weights = view.weights[:, None] / (1 + view.weights[:, None] * residuals**2 / knee)
        vectors = (positions[..., None] - view.known.T) * view.axes[:, None]
        slopes[:, :, :3] = vectors / paths[:, :, None]
        weighted = slopes * weights[:, :, None]
        ridge = damping * weights.sum(axis=-1) + pull + 1e-12
        matrix = weighted @ slopes.swapaxes(2, 3) + ridge[..., None, None] * np.eye(size)
        target = weighted @ residuals[..., None]
        target[..., :3, 0] -= pull * positions
        move = np.linalg.solve(matrix, target)[..., 0]
        moved, shifted = positions + move[..., :3], terms + move[..., 3:]
        new_paths = _paths(view, moved)
        new_residuals = view.ranges[:, None] - new_paths - shifted @ view.basis
        new_costs = _costs(view, loss, moved, new_residuals)
        better = (new_costs < costs)[..., None]
        positions, terms = np.where(better, moved, positions), np.where(better, shifted, terms)
        paths = np.where(better, new_paths, paths)
        residuals = np.where(better, new_residuals, residuals)
        costs = np.minimum(new_costs, costs)
        damping *= np.where(better[..., 0], 0.2, 30.0)
    return Proposals(positions, terms, costs)


def propose(
    view: View, present: Array, loss: Loss, rng: np.random.Generator, draws: int = DRAWS
) -> Proposals:
    """Refined places for every point: from where it is, its mirror image, and random sets."""
    points, count = view.ranges.shape
    rows = np.arange(points)[:, None]
    heard = view.weights > 0
    keys = rng.random((points, draws, count), np.float32) + ~heard[:, None]
    sets = np.argpartition(keys, min(3, count - 1), axis=-1)[..., np.arange(4) % count]
    solved = from_four(view.known[sets], view.ranges[rows[..., None], sets], rng)
    solved = np.clip(solved.reshape(points, -1, 4), -100 * view.reach, 100 * view.reach)
    drawn, constants = solved[..., :3] * view.axes, solved[..., 3] * view.basis[:, :1, 0]
    residuals = view.ranges[:, None] - _paths(view, drawn) - constants[..., None]
    best = np.argsort(_costs(view, loss, drawn, residuals), axis=1)[:, :POLISHED]

    centre, _, axes = principal_axes(view.known[heard.any(axis=0) | ~heard.any()])
    mirrored = (present - 2 * np.outer((present - centre) @ axes[2], axes[2])) * view.axes
    positions = np.concatenate([present[:, None], mirrored[:, None], drawn[rows, best]], axis=1)
    terms = np.zeros((*positions.shape[:2], view.basis.shape[1]))
    left = view.ranges - _paths(view, mirrored[:, None])[:, 0]
    terms[:, 1, 0] = masked_median(left, heard, axis=1) * view.basis[:, 0, 0]
    terms[:, 2:, 0] = constants[rows, best]
    return _polish(view, loss, positions, terms)


def source_view(problem: Problem, state: State, loss: Loss) -> View:
    ranges = problem.ranges - problem.clock_ranges(state.clocks) - state.emissions[:, None]
    ones, reach = np.ones_like(ranges[:, None]), float(loss.reach) * problem.spread
    return View(state.mics, ranges, problem.weights, ones, np.ones(3), reach)


def mic_view(problem: Problem, state: State, loss: Loss, held: Array | None = None) -> View:
    """`held` marks the microphones whose clocks must stay as they are."""
    seen = source_view(problem, state, loss)
    if held is None:
        channels = (problem.devices[:, None] == problem.devices).sum(axis=1)
        held = channels >= CHANNELS_THAT_HOLD_A_CLOCK
    terms = [OFFSET, DRIFT] if problem.drift_prior else [OFFSET]
    basis = problem.basis[:, terms].T * ~held[:, None, None]
    axes = 1.0 * (np.arange(3) < problem.mic_dimensions)
    return View(state.sources, seen.ranges.T, problem.weights.T, basis, axes, seen.reach)


def resect_sources(problem: Problem, state: State, loss: Loss, rng: np.random.Generator) -> State:
    """Move every source to the best place found for it."""
    view, sources, emissions = source_view(problem, state, loss), [], []
    for first in range(0, len(state.sources), EVENTS_AT_ONCE):
        rows = slice(first, first + EVENTS_AT_ONCE)
        block = view._replace(
            ranges=view.ranges[rows], weights=view.weights[rows], basis=view.basis[rows]
        )
        found = propose(block, state.sources[rows], loss, rng)
        positions, terms = found.pick(found.costs.argmin(axis=1))
        sources.append(positions)
        emissions.append(state.emissions[rows] + terms[:, 0])
    return state._replace(sources=np.concatenate(sources), emissions=np.concatenate(emissions))


def resect_mics(
    problem: Problem, state: State, loss: Loss, rng: np.random.Generator, held: Array | None = None
) -> State:
    """Move every microphone but the anchors to the best place found for it, with its clock."""
    found = propose(mic_view(problem, state, loss, held), state.mics, loss, rng)
    mics, terms = found.pick(found.costs.argmin(axis=1))
    anchored = problem.ties.anchored
    mics[anchored], terms[anchored] = state.mics[anchored], 0
    # A device's clock follows the channel that fits best, so that a junk channel harms no other.
    misfits = found.costs.min(axis=1) / np.maximum((problem.weights > 0).sum(axis=0), 1)
    siblings = (problem.devices[:, None] == problem.devices) & problem.live_mics
    leaders = np.where(siblings, misfits, np.inf).argmin(axis=1)
    clocks = state.clocks.copy()
    clocks[:, : terms.shape[1]] += terms[leaders]
    return state._replace(mics=mics, clocks=clocks)


def resect(problem: Problem, state: State, loss: Loss, rng: np.random.Generator) -> State:
    return resect_mics(problem, resect_sources(problem, state, loss, rng), loss, rng)
