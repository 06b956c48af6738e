"""T-NAM: nested alternating minimisation with FISTA, on the cost of `earliest_star`.

Gur, Amar and Sabach 2023, Algorithms 1 and 2. Each outer iteration freezes the directions to the
microphones, which bounds the cost by a quadratic plus the distance to the reference (14).
Positions are taken from the reference microphone, so the terms with p_1 vanish.
"""

from __future__ import annotations

import numpy as np

from micmap.records import Array
from micmap.sources.algebra import TINY, apply, dot, identity, length, outer, unit
from micmap.sources.batch import Batch
from micmap.sources.earliest_star import arrange, pair_residuals
from micmap.sources.iteration import (
    Options,
    State,
    inner_schedule,
    is_negligible,
    iterate,
    momenta,
)

INNER_ITERATIONS = 5  # s of the schedule (16): the largest that the paper tries, and recommends.


def _advance(star: Batch, state: State, inner: int) -> tuple[State, Array]:
    positions, pull_of_reference = state
    reference = star.mics[:, 0]
    distances, directions = star.sight_lines(positions)
    toward = directions[:, 0]  # u_1 of (10); the u_i of (11) are minus the other directions.
    away = -apply(directions, star.shares)
    residuals = pair_residuals(star, distances)
    slope = apply(directions, star.shares * residuals)
    if not distances[0].all():
        # On the reference (10) allows any unit vector. The paper's fixed one can hold the point
        # there for good; the way downhill cannot.
        toward = np.where(distances[0] == 0, unit(-slope), toward)
    cross = outer(away, toward)
    curvature = 2 * identity(star.dims) + cross + cross.swapaxes(0, 1)  # 2 A of (19)
    lipschitz = 2 + dot(away, toward) + length(away)  # Its largest eigenvalue.
    current = ahead = positions - reference
    # (21) is linear, so z of (20) follows from its value here, where the bound touches the cost.
    gradient = slope + toward * (distances[0] - dot(star.shares, distances))
    offset = (apply(curvature, current) - gradient) / lipschitz
    contraction = identity(star.dims) - curvature / lipschitz
    threshold = pull_of_reference / lipschitz
    for momentum in momenta(inner):
        target = apply(contraction, ahead) + offset  # (22)
        shrunk = target * np.maximum(1 - threshold / (length(target) + TINY), 0)  # (23)
        current, ahead = shrunk, shrunk + momentum * (shrunk - current)
    moved = current + reference
    return (moved, pull_of_reference), is_negligible(
        moved - positions, dot(star.shares, residuals**2)
    )


def solve(batch: Batch, start: Array, options: Options) -> tuple[Array, Array]:
    star = arrange(batch)
    schedule = inner_schedule(options.inner_iterations or INNER_ITERATIONS, options.iterations)
    return iterate(_advance, star, (start, dot(star.shares, star.ranges)), schedule)
