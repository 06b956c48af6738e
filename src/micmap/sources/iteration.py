"""The loops that the iterative methods share. An event leaves the loop as soon as it is done."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import NamedTuple, TypeVar

import numpy as np

from micmap.records import Array
from micmap.sources.algebra import TINY, apply, cholesky, dot, gram, solve, take
from micmap.sources.batch import Batch

HORIZON = 1e3  # Array radii. The costs level off at infinity, so a search this far has escaped.
STEP_TOLERANCE = 1e-9  # Array radii.
# A first-order step over the RMS residual. What is then left to go is a small part of the
# position's own uncertainty, even where each step covers only 1e-5 of it.
CREEP_TOLERANCE = 2e-5
COST_TOLERANCE = 1e-10  # Share of the cost that a further step must promise to remove.
LEAST_DAMPING = 1e-15  # Rounding level of the Gauss-Newton matrix, whose entries are about 1.
FIRST_DAMPING = 1e-8  # Next to none, since a closed-form start is close.
COMPACT_BELOW = 0.7  # Share of events still running at which copying them out pays.
DOUBLING_PERIOD = 1000  # Outer iterations; r of Gur et al.'s inner schedule, as they set it.
MARQUARDT_ITERATIONS = 200
FIRST_ORDER_ITERATIONS = 20_000  # Inner ones included; the budget of Gur et al. 2024.

State = tuple[Array, ...]
"""Arrays with events on the last axis; the first holds the positions."""
Round = TypeVar("Round")
Linearisation = Callable[[Batch, Array], tuple[Array, Array]]
"""Whitened residuals `(equations, events)` and their Jacobian `(dims, equations, events)`."""


class Options(NamedTuple):
    """What a caller may set; None leaves the method's own default."""

    iterations: int | None = None
    inner_iterations: int | None = None
    pairs: str = "star"


def iterate(
    advance: Callable[[Batch, State, Round], tuple[State, Array]],
    batch: Batch,
    state: State,
    rounds: Iterable[Round],
) -> tuple[Array, Array]:
    """Positions, and whether they converged. `advance` returns a new state and who is done."""
    positions, converged = state[0].copy(), np.zeros(len(batch), bool)
    events, running = np.arange(len(batch)), np.ones(len(batch), bool)
    for this_round in rounds:
        state, done = advance(batch, state, this_round)
        escaped = ~(dot(state[0], state[0]) < HORIZON**2)
        leaving = np.flatnonzero(running & (done | escaped))
        if not len(leaving):
            continue
        positions[:, events[leaving]] = state[0][:, leaving]
        converged[events[leaving]] = ~escaped[leaving]
        running[leaving] = False
        staying = np.flatnonzero(running)
        if not len(staying):
            break
        if len(staying) < COMPACT_BELOW * len(running) or escaped.any():
            batch, state = batch.take(staying), tuple(take(part, staying) for part in state)
            events, running = events[staying], running[staying]
    positions[:, events[running]] = state[0][:, running]
    return positions, converged


def is_negligible(step: Array, variance: Array | float = 0.0) -> Array:
    """Whether a step is lost in rounding, or in residuals of this variance."""
    return dot(step, step) <= STEP_TOLERANCE**2 + CREEP_TOLERANCE**2 * variance


def inner_schedule(first: int, total: int | None) -> Iterator[int]:
    """`s + 2 ** (k // r) - 1` inner iterations in outer iteration k, until `total` are spent."""
    left = FIRST_ORDER_ITERATIONS if total is None else total
    for outer in count():
        if left <= 0:
            return
        inner = min(first + 2 ** (outer // DOUBLING_PERIOD) - 1, left)
        left -= inner
        yield inner


def momenta(steps: int) -> Iterator[float]:
    """Nesterov's extrapolation factors, which FISTA and the accelerated projected gradient use."""
    current = 1.0
    for _ in range(steps):
        previous, current = current, (1 + (1 + 4 * current**2) ** 0.5) / 2
        yield (previous - 1) / current


def levenberg_marquardt(
    linearise: Linearisation, batch: Batch, start: Array, iterations: int | None = None
) -> tuple[Array, Array]:
    """Minimise a sum of squares, with a damping for each event."""

    def model(batch: Batch, positions: Array) -> State:
        residuals, jacobian = linearise(batch, positions)
        return positions, dot(residuals, residuals), apply(jacobian, residuals), gram(jacobian)

    def advance(batch: Batch, state: State, _round: int) -> tuple[State, Array]:
        *here, damping, step = state
        positions, cost, gradient, hessian = here
        there = model(batch, positions + step)
        better = there[1] < cost
        # The curvature that Gauss-Newton missed along this step is the damping it lacked. That
        # matters where the Jacobian loses rank, as it does in the plane of a flat array.
        foreseen = cost + dot(step, 2 * gradient + apply(hessian, step))
        missed = (there[1] - foreseen) / (dot(step, step) + TINY)
        damping = np.maximum(missed, damping * np.where(better, 0.2, 3.0)) + LEAST_DAMPING
        here = [np.where(better, new, old) for new, old in zip(there, here, strict=True)]
        _, cost, gradient, hessian = here
        step = -solve(cholesky(hessian, damping), gradient)
        done = (-dot(step, gradient) <= COST_TOLERANCE * cost) | is_negligible(step)
        return (*here, damping, step), done

    first = model(batch, start)
    damping = np.full(len(batch), FIRST_DAMPING)
    step = -solve(cholesky(first[3], damping), first[2])
    rounds = range(MARQUARDT_ITERATIONS if iterations is None else iterations)
    return iterate(advance, batch, (*first, damping, step), rounds)
