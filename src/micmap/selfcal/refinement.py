"""Robust maximum-likelihood refinement of all positions and clocks, many candidates at once.

Levenberg-Marquardt on a Cauchy loss. Each event's unknowns are eliminated by a Schur complement,
so a step takes time and memory linear in the events.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from micmap.records import Array
from micmap.selfcal.model import DRIFT, Problem, State, separations

STRETCHES = (0.8, 1.25)  # The speed of sound may be this far from the one assumed.
LEAST_DAMPING = 1e-10  # Enough to hide the free choice of frame.
LEAST_ROUGH_DAMPING = 1e-4  # The same in single precision.
MOST_DAMPING = 1e6  # A candidate that needs more is stuck.


class Loss(NamedTuple):
    """`scale² log(1 + weight r² / scale²)` for each arrival, and weak priors.

    Each field is one number for all candidates, or one for each.
    """

    scale: float | Array  # m
    early: float | Array = 1.0  # Times the scale for early arrivals, which no echo explains.
    reach: float | Array = 1e4  # Spreads from the origin at which a point costs one scale².
    squeeze: float | Array = 0.0  # The weight of coordinates beyond the third.


class Priors(NamedTuple):
    """A loss spelt out for each candidate. Weights are beside that of an arrival."""

    late: Array  # (candidates, 1, 1), the squared scale
    early: Array
    position: Array  # (candidates, dimensions)
    drift: Array  # (candidates,)

    @classmethod
    def of(cls, problem: Problem, loss: Loss, states: State) -> Priors:
        batch, _, axes = states.mics.shape
        scale, early, reach, squeeze = (np.broadcast_to(field, batch)[:, None] for field in loss)
        position = (scale / (reach * problem.spread)) ** 2 + squeeze * (np.arange(axes) >= 3)
        drift = (scale[:, 0] / (2 * problem.drift_prior or np.inf)) ** 2
        return cls(scale[:, None] ** 2, (scale * early)[:, None] ** 2, position, drift)


def tie_misfits(problem: Problem, state: State) -> tuple[Array, Array]:
    """How far a batch is from the anchors and distances, and the Jacobian of that.

    The Jacobian's columns are the rows of `Problem.free_map`.
    """
    ties, (batch, count, axes) = problem.live_ties, state.mics.shape
    size = (axes + len(problem.clock_maps)) * count + 1
    anchors = np.pad(ties.anchors, ((0, 0), (0, axes - 3))).ravel()
    known = np.concatenate([anchors, ties.lengths])
    apart = state.mics[:, ties.pairs[:, 0]] - state.mics[:, ties.pairs[:, 1]]
    lengths = np.sqrt((apart**2).sum(axis=-1) + 1e-24)
    fitted = np.concatenate([state.mics[:, ties.anchored].reshape(batch, -1), lengths], axis=1)

    jacobian = np.zeros((batch, len(known), size))
    coordinates = count * np.arange(axes)
    jacobian[:, np.arange(len(anchors)), (ties.anchored[:, None] + coordinates).ravel()] = 1
    rows = len(anchors) + np.arange(len(ties.pairs))[:, None]
    jacobian[:, rows, ties.pairs[:, :1] + coordinates] = apart / lengths[..., None]
    jacobian[:, rows, ties.pairs[:, 1:] + coordinates] = -apart / lengths[..., None]
    jacobian[:, :, -1] = -known
    return fitted - state.stretch[:, None] * known, jacobian


def gradients(problem: Problem, state: State, dtype: DTypeLike = float) -> Array:
    """`(candidates, events, unknowns, microphones)`: how each fitted range moves.

    The unknowns are the source's coordinates, then the microphone's clock terms. The emission time
    acts as the clock offset does, and the microphone's coordinates as the source's, negated.
    """
    rounded = state._replace(mics=state.mics.astype(dtype), sources=state.sources.astype(dtype))
    vectors, paths = separations(rounded)
    axes, terms = vectors.shape[2], len(problem.clock_maps)
    result = np.empty((*paths.shape[:2], axes + terms, paths.shape[2]), dtype)
    np.divide(vectors, paths[:, :, None], out=result[:, :, :axes])
    result[:, :, axes:] = problem.basis[:, :terms]
    return result


class Reduced(NamedTuple):
    """Normal equations with the events eliminated. For each event, `rootᵀ root` inverts its own
    block, and `coupling` is `root` times its block with the shared unknowns."""

    matrix: Array  # (candidates, shared, shared)
    root: Array  # (candidates, events, own, own)
    coupling: Array  # (candidates, events, own, shared)
    mic_gradients: Array  # (candidates, events, unknowns of a microphone, microphones)


def eliminate_events(slopes: Array, weights: Array, own_ridge: Array, axes: int) -> Reduced:
    """The Schur complement. `slopes` is from `gradients`; `own_ridge` is `(candidates, own)`."""
    batch, events, width, count = slopes.shape
    own = slopes[:, :, : axes + 1]
    weights, dtype = weights.astype(slopes.dtype), slopes.dtype
    weighted = own * weights[:, :, None]
    root = _inverse_cholesky(weighted @ own.swapaxes(2, 3), own_ridge).astype(dtype, order="C")
    theirs = slopes * np.where(np.arange(width) < axes, -1, 1).astype(dtype)[:, None]
    coupling = np.tile(root @ weighted, width)
    coupling *= theirs.reshape(batch, events, 1, -1)
    flat = coupling.reshape(batch, -1, width * count)
    matrix = np.zeros((batch, width * count + 1, width * count + 1), dtype)
    np.negative(flat.swapaxes(1, 2) @ flat, out=matrix[:, :-1, :-1])
    by_mic = np.ascontiguousarray(theirs.transpose(0, 3, 2, 1))
    index = np.arange(count)[:, None] + count * np.arange(width)
    mic_blocks = (by_mic * weights.swapaxes(1, 2)[:, :, None]) @ by_mic.swapaxes(2, 3)
    matrix[:, index[:, :, None], index[:, None, :]] += mic_blocks
    return Reduced(matrix, root, coupling, theirs)


def _inverse_cholesky(blocks: Array, ridge: Array) -> Array:
    """Inverse Cholesky factors of many tiny matrices; faster than LAPACK, and never raises."""
    size = blocks.shape[-1]
    work = np.zeros((size, 2 * size, *blocks.shape[:-2]))
    work[:, :size] = blocks.transpose(2, 3, 0, 1)
    work[np.arange(size), np.arange(size)] += ridge.T[..., None]
    work[np.arange(size), size + np.arange(size)] = 1
    floor = 1e-14 * work[size - 1, size - 1] + 1e-30
    for k in range(size):
        work[k] /= np.sqrt(np.maximum(work[k, k], floor))
        work[k + 1 :] -= work[k, k + 1 : size, None] * work[k]
    return work[:, size:].transpose(2, 3, 0, 1)


def objective(problem: Problem, state: State, loss: Loss) -> Array:
    """What `refine` minimises, for each candidate of a batch."""
    return _evaluate(problem, state, Priors.of(problem, loss, state))[0]


def _evaluate(problem: Problem, state: State, priors: Priors) -> tuple[Array, Array, Array]:
    """The cost, the residuals, and the weights of the equivalent least-squares problem."""
    residuals = problem.residuals(state)
    knee = np.where(residuals < 0, priors.early, priors.late)
    excess = problem.weights * residuals**2 / knee
    cost = (knee * np.log1p(excess)).sum(axis=(1, 2))
    radii = (state.mics**2).sum(axis=1) + (state.sources**2).sum(axis=1)
    cost += (priors.position * radii).sum(axis=1)
    cost += priors.drift * (state.clocks[..., DRIFT] ** 2).sum(axis=1)
    if problem.live_ties:
        cost += problem.ties.weight * (tie_misfits(problem, state)[0] ** 2).sum(axis=1)
    return cost, residuals, problem.weights / (1 + excess)


def _step(
    problem: Problem,
    state: State,
    residuals: Array,
    weights: Array,
    priors: Priors,
    damping: Array,
    free: Array,
) -> State:
    batch, count, axes = state.mics.shape
    slopes = gradients(problem, state, free.dtype)
    width = slopes.shape[2]
    ridge = np.zeros((batch, width))
    ridge[:, :axes] = priors.position
    reduced = eliminate_events(slopes, weights, ridge[:, : axes + 1] + damping[:, None], axes)

    pull = (weights * residuals).astype(free.dtype)
    own = (slopes[:, :, : axes + 1] @ pull[..., None])[..., 0]
    own[..., :axes] -= priors.position[:, None] * state.sources
    own = reduced.root @ own[..., None]
    coupling = reduced.coupling.reshape(batch, -1, width * count)
    shared = np.einsum("bnkm,bnm->bkm", reduced.mic_gradients, pull)
    shared[:, :axes] -= priors.position[..., None] * state.mics.swapaxes(1, 2)
    if problem.drift_prior:
        ridge[:, axes + DRIFT] = priors.drift
        shared[:, axes + DRIFT] -= priors.drift[:, None] * state.clocks[..., DRIFT]
    target = np.zeros((batch, width * count + 1))
    target[:, :-1] = shared.reshape(batch, -1) - (own.reshape(batch, 1, -1) @ coupling)[:, 0]

    matrix, diagonal = reduced.matrix, np.arange(width * count + 1)
    matrix[:, diagonal[:-1], diagonal[:-1]] += np.repeat(ridge, count, axis=1)
    matrix[:, diagonal, diagonal] += damping[:, None]
    if problem.live_ties:
        misfits, jacobian = tie_misfits(problem, state)
        matrix += problem.ties.weight * (jacobian.swapaxes(1, 2) @ jacobian)
        target -= problem.ties.weight * (misfits[:, None] @ jacobian)[:, 0]

    move = free @ np.linalg.solve(free.T @ matrix @ free, (target @ free)[..., None])
    move = move.astype(free.dtype)
    own = own - (coupling @ move[:, :-1]).reshape(own.shape)
    own = (reduced.root.swapaxes(2, 3) @ own)[..., 0]
    by_mic = move[:, :-1].reshape(batch, width, count).swapaxes(1, 2)
    clocks = state.clocks.copy()
    clocks[..., : width - axes] += by_mic[..., axes:]
    return State(
        state.mics + by_mic[..., :axes],
        clocks,
        state.sources + own[..., :axes],
        state.emissions + own[..., axes],
        np.clip(state.stretch + move[:, -1, 0], *STRETCHES),
    )


def refine(
    problem: Problem,
    states: State,
    loss: Loss,
    steps: int,
    tolerance: float = 1e-2,
    damping: float = 1e-3,
    rough: bool = False,
) -> State:
    """Descend from each candidate of a batch, until a step gains under `tolerance` scales².

    `rough` computes the steps in single precision, which is faster and enough for a search.
    """
    result = problem.allowed(states).copy()
    batch, _, axes = result.mics.shape
    free = problem.free_map(axes).astype(np.float32 if rough else float)
    priors = Priors.of(problem, loss, result)
    state, active, dampings = result.copy(), np.arange(batch), np.full(batch, damping)
    cost, residuals, weights = _evaluate(problem, state, priors)
    least = LEAST_ROUGH_DAMPING if rough else LEAST_DAMPING
    for _ in range(steps):
        trial = _step(problem, state, residuals, weights, priors, dampings, free)
        outcome = _evaluate(problem, trial, priors)
        gain = cost - outcome[0]
        better = gain > 0
        for old, new in zip((*state, cost, residuals, weights), (*trial, *outcome), strict=True):
            old[better] = new[better]
        going = ~(np.abs(gain) < tolerance * priors.late[:, 0, 0]) & (dampings < MOST_DAMPING)
        dampings = np.maximum(dampings * np.where(better, 0.25, 8.0), least)
        if not going.all():
            for whole, part in zip(result, state, strict=True):
                whole[active] = part
            state, priors = state.take(going), Priors(*(part[going] for part in priors))
            active, dampings = active[going], dampings[going]
            cost, residuals, weights = cost[going], residuals[going], weights[going]
            if not len(active):
                break
    for whole, part in zip(result, state, strict=True):
        whole[active] = part
    return result
