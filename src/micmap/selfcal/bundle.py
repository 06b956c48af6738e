"""Bundle adjustment: robust refinement of all positions and clocks, many candidates at once.

Each event's unknowns are eliminated by a Schur complement, so a step takes time and memory linear
in the events.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from micmap.estimation.least_squares import Parts, Step, levenberg_marquardt
from micmap.estimation.linalg import inverse_cholesky
from micmap.estimation.loss import Cauchy
from micmap.records import Array
from micmap.selfcal.cross_check import SPEED_SCALES
from micmap.selfcal.model import Problem, State


class Loss(NamedTuple):
    """Cauchy's loss on the arrivals, and a prior that keeps points from running off."""

    scale: float  # m
    early: float = 1.0  # Times the scale, for early arrivals.
    prior_radius: float = 1e4  # Spreads from the origin at which a point costs one scale².

    @property
    def cauchy(self) -> Cauchy:
        return Cauchy(self.scale, self.early)


class Priors(NamedTuple):
    """Weights, beside an arrival's, that pull towards zero."""

    position: Array  # (3,), or (candidates, 3)
    drift: float  # Of the wander, too.


def constraint_misfits(problem: Problem, state: State) -> tuple[Array, Array]:
    """`Constraints.misfits` of a batch, with the rows of `Problem.free_map` as the columns."""
    misfits, jacobian = problem.live_constraints.misfits(state.mics, state.speed_scale)
    clock_columns = np.full(len(problem.clock_maps) * problem.shape[1], -1)
    return misfits, np.insert(jacobian, clock_columns, 0, axis=2)


def gradients(problem: Problem, state: State, dtype: DTypeLike = float) -> Array:
    """`(candidates, events, unknowns, microphones)`: how each fitted range moves.

    The unknowns are the source's coordinates, then the microphone's clock terms. The emission time
    acts as the clock offset does, and the microphone's coordinates as the source's, negated.
    """
    rounded = state._replace(mics=state.mics.astype(dtype), sources=state.sources.astype(dtype))
    vectors, paths = rounded.separations()
    result = np.empty((*paths.shape[:2], 3 + problem.basis.shape[1], paths.shape[2]), dtype)
    np.divide(vectors, paths[:, :, None], out=result[:, :, :3])
    result[:, :, 3:] = problem.basis
    return result


class Reduced(NamedTuple):
    """Normal equations with the events eliminated. For each event, `rootᵀ root` inverts its own
    block, and `coupling` is `root` times its block with the shared unknowns."""

    matrix: Array  # (candidates, shared, shared)
    root: Array  # (candidates, events, 4, 4)
    coupling: Array  # (candidates, events, 4, shared)
    mic_gradients: Array  # (candidates, events, unknowns of a microphone, microphones)


def eliminate_events(slopes: Array, weights: Array, own_ridge: Array) -> Reduced:
    """The Schur complement. `slopes` is from `gradients`; `own_ridge` is `(candidates, 4)`."""
    batch, events, width, count = slopes.shape
    own, weights, dtype = slopes[:, :, :4], weights.astype(slopes.dtype), slopes.dtype
    weighted = own * weights[:, :, None]
    blocks = (weighted @ own.swapaxes(2, 3)).transpose(2, 3, 0, 1)
    root = inverse_cholesky(blocks, own_ridge.T[..., None]).transpose(2, 3, 0, 1)
    root = root.astype(dtype, order="C")
    theirs = slopes * np.where(np.arange(width) < 3, -1, 1).astype(dtype)[:, None]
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


def gauss_newton_step(
    problem: Problem,
    state: State,
    residuals: Array,
    weights: Array,
    priors: Priors,
    damping: Array,
    dtype: DTypeLike = float,
) -> State:
    """A batch after one damped step of weighted least squares."""
    slopes, free = gradients(problem, state, dtype), problem.free_map
    batch, _, width, count = slopes.shape
    ridge = np.zeros((batch, width))
    ridge[:, :3], ridge[:, 4 : 4 + problem.degree] = priors
    reduced = eliminate_events(slopes, weights, ridge[:, :4] + damping[:, None])

    pull = (weights * residuals).astype(dtype)
    own = (slopes[:, :, :4] @ pull[..., None])[..., 0]
    own[..., :3] -= ridge[:, None, :3] * state.sources
    own = reduced.root @ own[..., None]
    coupling = reduced.coupling.reshape(batch, -1, width * count)
    by_mic = np.concatenate([state.mics, state.clocks], axis=2)
    shared = np.einsum("bnkm,bnm->bkm", reduced.mic_gradients, pull)
    shared -= ridge[..., None] * by_mic.swapaxes(1, 2)
    target = np.zeros((batch, width * count + 1))
    target[:, :-1] = shared.reshape(batch, -1) - (own.reshape(batch, 1, -1) @ coupling)[:, 0]

    matrix, diagonal = reduced.matrix, np.arange(width * count + 1)
    matrix[:, diagonal[:-1], diagonal[:-1]] += np.repeat(ridge, count, axis=1)
    matrix[:, diagonal, diagonal] += damping[:, None]
    if problem.live_constraints:
        misfits, jacobian = constraint_misfits(problem, state)
        matrix += jacobian.swapaxes(1, 2) @ jacobian
        target -= (misfits[:, None] @ jacobian)[:, 0]

    move = np.linalg.solve(problem.restricted(matrix), (target @ free)[..., None])
    move = (free @ move).astype(dtype)
    own = own - (coupling @ move[:, :-1]).reshape(own.shape)
    own = (reduced.root.swapaxes(2, 3) @ own)[..., 0]
    by_mic += move[:, :-1].reshape(batch, width, count).swapaxes(1, 2)
    return State(
        by_mic[..., :3],
        by_mic[..., 3:],
        state.sources + own[..., :3],
        state.emissions + own[..., 3],
        np.clip(state.speed_scale + move[:, -1, 0], *SPEED_SCALES),
    )


class Bundle(NamedTuple):
    """The model that `levenberg_marquardt` minimises."""

    problem: Problem
    loss: Loss

    @property
    def priors(self) -> Priors:
        position = (self.loss.scale / (self.loss.prior_radius * self.problem.spread)) ** 2
        return Priors(np.full(3, position), (self.loss.scale / self.problem.drift_prior) ** 2)

    def take(self, members: Array) -> Bundle:
        return self

    def evaluate(self, unknowns: Parts) -> Parts:
        """The cost, the residuals, and the weights of the equivalent least-squares problem."""
        problem, state, priors = self.problem, State(*unknowns), self.priors
        residuals = problem.residuals(state)
        costs, weights = self.loss.cauchy.evaluate(residuals, problem.weights)
        cost = costs.sum(axis=(1, 2))
        cost += ((state.mics**2).sum(axis=1) + (state.sources**2).sum(axis=1)) @ priors.position
        cost += priors.drift * (state.clocks[..., 1 : problem.degree + 1] ** 2).sum(axis=(1, 2))
        if problem.live_constraints:
            cost += (constraint_misfits(problem, state)[0] ** 2).sum(axis=1)
        return cost, residuals, weights

    def step(self, unknowns: Parts, evaluated: Parts, damping: Array) -> Step:
        state, (_, residuals, weights) = State(*unknowns), evaluated
        linear = residuals, weights, self.priors, damping
        return Step(gauss_newton_step(self.problem, state, *linear))


def refine(
    problem: Problem,
    states: State,
    loss: Loss,
    steps: int,
    tolerance: float = 1e-2,
    damping: float = 1e-5,
) -> State:
    """Descend from one candidate or a batch, until a step gains under `tolerance` scales².

    That is for a table of up to a hundred unknowns. More share the gain, so it counts for less.
    """
    if states.mics.ndim == 2:
        return refine(problem, states.take(None), loss, steps, tolerance, damping).take(0)
    ends, _ = levenberg_marquardt(
        Bundle(problem, loss),
        problem.allowed(states),
        steps,
        damping=damping,
        least_damping=1e-10,  # Enough to hide the free choice of frame.
        tolerance=tolerance * loss.scale**2 * max(problem.unknowns / 100, 1),
    )
    return State(*ends)
