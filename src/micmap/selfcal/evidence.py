"""How solutions are ranked, and how a rough one is brought down to its noise level."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from micmap.estimation.loss import CAUCHY_SCALE, student_density
from micmap.records import Array
from micmap.selfcal.bundle import Loss, constraint_misfits, refine
from micmap.selfcal.model import Problem, State
from micmap.selfcal.resection import resect

NOISE_FLOOR = 1e-6  # m; closer than this, a fit is exact.
OUTLIER_SHARES = (0.03, 0.12)  # Early and late, as expected beforehand; rankings barely change.
CHANCE_WIDTH = 4.0  # Spreads; the range over which an unexplained arrival may fall.
STRONG_EVIDENCE = 45.0  # Chance fits of junk, and wrong fits of small tables, stay below this.


class Candidate(NamedTuple):
    """A solution, and the log of how much likelier it makes the table than chance does."""

    state: State
    evidence: float
    noise: float


def weigh(problem: Problem, state: State) -> Candidate:
    """The evidence for a solution, at the noise level that suits it best.

    Arrivals are Student's t (4 degrees of freedom) or outliers. Each unknown is charged what it
    could gain by fitting one arrival exactly, so only the redundancy counts, and solutions with
    different noise levels, outliers and models can be compared.
    """
    heard, share = problem.heard, sum(OUTLIER_SHARES)
    residuals, root = problem.residuals(state)[heard], np.sqrt(problem.weights[heard])
    chance = 2 * np.where(residuals < 0, *OUTLIER_SHARES)
    squares = (root * residuals) ** 2
    strain = 0.0
    if problem.live_constraints:
        strain = (constraint_misfits(problem, state.take(None))[0] ** 2).sum() / 2

    def evidence(noises: Array, cells: Array | slice = slice(None)) -> Array:
        height = (1 - share) * CHANCE_WIDTH * problem.spread / noises
        densities = student_density(squares[cells] / noises[:, None] ** 2)
        ratios = height[:, None] * root[cells] * densities + chance[cells]
        peak = height * student_density(np.zeros(1))
        charge = problem.unknowns * np.log(peak + share) + strain / noises**2
        return np.log(ratios).sum(axis=1) * len(root) / max(ratios.shape[1], 1) - charge

    noises = np.exp(np.linspace(math.log(NOISE_FLOOR), math.log(problem.spread), 20))
    # A sample shows the order of magnitude; a regular one might hold a single microphone.
    sample = np.random.default_rng(0).integers(len(root), size=2000) if len(root) > 2000 else None
    rough = evidence(noises) if sample is None else evidence(noises, sample)
    noises = noises[rough.argmax()] * np.exp(np.linspace(-0.6, 0.6, 13))
    noises = np.maximum(noises, NOISE_FLOOR)
    found = evidence(noises)
    return Candidate(state, float(found.max()), float(noises[found.argmax()]))


def local_loss(problem: Problem, state: State, noise: float) -> Loss:
    """The loss for moving points within a solution whose size is already known."""
    radii = np.linalg.norm(state.sources[problem.live_events], axis=1) / problem.spread
    # At ten typical radii the prior keeps junk from running off, and hardly pulls on the rest.
    return Loss(CAUCHY_SCALE * noise, 1.3, 10 * np.clip(np.median(radii), 1.5, 100))


def settle(problem: Problem, state: State, rng: np.random.Generator | None) -> Candidate:
    """Free stuck points and follow the noise level down, for as long as the evidence grows.

    A loose fit makes its own residuals look like noise, so every other round is stricter.
    Without `rng` no point is placed afresh, and the descent is purely local.
    """
    best = weigh(problem, state)
    for turn in range(6):  # Enough to go from centimetres down to an exact fit.
        loss = local_loss(problem, best.state, best.noise / (1 if turn % 2 else 2))
        moved = resect(problem, best.state, loss, rng) if rng else best.state
        found = weigh(problem, refine(problem, moved, loss, 10))
        gain = found.evidence - best.evidence
        best = found if gain > 0 else best
        if best.noise <= NOISE_FLOOR or (turn and gain < 2 + 0.005 * best.evidence):
            break
    return best
