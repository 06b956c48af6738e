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
    """`(candidates, unknowns, microphones, events)`: how each fitted range moves.

    The unknowns are the microphone's coordinates, then its clock terms. The first four also serve
    the event, for its source's coordinates, negated, and its emission time.
    """
    (events, count), batch = problem.shape, len(state.mics)
    mics, sources = (x.swapaxes(1, 2).astype(dtype, "C") for x in (state.mics, state.sources))
    slopes = np.empty((batch, 3 + problem.basis.shape[1], count, events), dtype)
    vectors = np.subtract(mics[..., None], sources[:, :, None], out=slopes[:, :3])
    vectors /= np.sqrt(np.einsum("bkmn,bkmn->bmn", vectors, vectors) + 1e-24)[:, None]
    slopes[:, 3:] = problem.basis.transpose(1, 2, 0)
    return slopes


class Reduced(NamedTuple):
    """Normal equations with the events eliminated. For each event, `rootᵀ root` inverts its own
    block, and `coupling` is `root` times its block with the shared unknowns."""

    matrix: Array  # (candidates, shared, shared)
    root: Array  # (4, 4, candidates, events)
    coupling: Array  # (candidates, shared, 4 * events)


def eliminate_events(slopes: Array, weights: Array, own_ridge: Array) -> Reduced:
    """The Schur complement. `slopes` is from `gradients`; `own_ridge` is `(candidates, 4)`."""
    (batch, width, count, _), dtype = slopes.shape, slopes.dtype
    weighted = slopes * weights.swapaxes(1, 2).astype(dtype, "C")[:, None]
    blocks = np.einsum("bimn,bjmn->ijbn", weighted[:, :4], slopes[:, :4])
    root = inverse_cholesky(blocks, own_ridge.T[..., None]).astype(dtype)
    whitened = np.einsum("ijbn,bjmn->bimn", root, weighted[:, :4]).swapaxes(1, 2).copy()
    coupling = (slopes[:, :, :, None] * whitened[:, None]).reshape(batch, width * count, -1)
    matrix = np.zeros((batch, width * count + 1, width * count + 1), dtype)
    np.negative(coupling @ coupling.swapaxes(1, 2), out=matrix[:, :-1, :-1])
    # A view of the entries that pair two unknowns of one microphone.
    mic_blocks = np.einsum("bimjm->bmij", matrix[:, :-1, :-1].reshape(batch, *[width, count] * 2))
    mic_blocks += weighted.swapaxes(1, 2) @ slopes.transpose(0, 2, 3, 1)
    return Reduced(matrix, root, coupling)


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
    batch, width, count, _ = slopes.shape
    ridge = np.zeros((batch, width))
    ridge[:, :3], ridge[:, 4 : 4 + problem.degree] = priors
    matrix, root, coupling = eliminate_events(slopes, weights, ridge[:, :4] + damping[:, None])

    pull = (weights * residuals).swapaxes(1, 2).astype(dtype, "C")
    own = np.einsum("bkmn,bmn->bkn", slopes[:, :4], pull)
    own[:, :3] += ridge[:, :3, None] * state.sources.swapaxes(1, 2)
    own = np.einsum("ijbn,bjn->bin", root, own).reshape(batch, -1, 1)
    by_mic = np.concatenate([state.mics, state.clocks], axis=2).swapaxes(1, 2)
    shared = np.einsum("bkmn,bmn->bkm", slopes, pull) - ridge[..., None] * by_mic
    target = np.zeros((batch, width * count + 1))
    target[:, :-1] = shared.reshape(batch, -1) - (coupling @ own)[..., 0]

    diagonal = np.einsum("bii->bi", matrix)
    diagonal[:, :-1] += ridge.repeat(count, axis=1)
    diagonal += damping[:, None]
    if problem.live_constraints:
        misfits, jacobian = constraint_misfits(problem, state)
        matrix += jacobian.swapaxes(1, 2) @ jacobian
        target -= (misfits[:, None] @ jacobian)[:, 0]

    move = np.linalg.solve(problem.restricted(matrix), (target @ free)[..., None])
    move = (free @ move).astype(dtype, copy=False)
    own -= coupling.swapaxes(1, 2) @ move[:, :-1]
    own = np.einsum("ijbn,bin->bjn", root, own.reshape(batch, 4, -1)).swapaxes(1, 2)
    by_mic = (by_mic + move[:, :-1].reshape(batch, width, count)).swapaxes(1, 2)
    return State(
        by_mic[..., :3],
        by_mic[..., 3:],
        state.sources - own[..., :3],
        state.emissions + own[..., 3],
        (state.speed_scale + move[:, -1, 0]).clip(*SPEED_SCALES),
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
