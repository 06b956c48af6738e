"""The fixed-point method of Gur, Amar and Sabach 2023, section 2, on the cost of `earliest_star`.

The paper's update is undefined on a microphone. Here that microphone's direction counts as zero,
which is a subgradient of its distance, and the other microphones move the point on.
"""

from __future__ import annotations

from micmap.records import Array
from micmap.sources.algebra import apply, dot
from micmap.sources.batch import Batch
from micmap.sources.earliest_star import arrange, pair_residuals
from micmap.sources.iteration import (
    FIRST_ORDER_ITERATIONS,
    Options,
    State,
    is_negligible,
    iterate,
)


def _advance(star: Batch, state: State, _: int) -> tuple[State, Array]:
    """Update (4), in its form (5): a gradient step of length 1 / (2 (N - 1))."""
    (positions,) = state
    distances, directions = star.sight_lines(positions)
    residuals = pair_residuals(star, distances)
    pulls = star.shares * residuals
    pulls[0] = -pulls.sum(axis=0)
    step = apply(directions, pulls) / 2
    return (positions - step,), is_negligible(step, dot(pulls, residuals))


def solve(batch: Batch, start: Array, options: Options) -> tuple[Array, Array]:
    total = FIRST_ORDER_ITERATIONS if options.iterations is None else options.iterations
    return iterate(_advance, arrange(batch), (start,), range(total))
