"""Robust refinement of microphones, clocks and path together.

The path's block of the normal equations is banded. A banded Cholesky factor eliminates it, so a
step takes time and memory linear in the points.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from micmap.estimation.least_squares import Parts, Step, levenberg_marquardt
from micmap.estimation.loss import CAUCHY_SCALE, Cauchy, chi_squared
from micmap.records import Array
from micmap.selfcal.path.model import Problem, State, differences, separations

POINT_TERMS, MIC_TERMS = 4, 5  # A position, and then an emission, or an offset and a drift.
EARLY = 3.0  # Times the loss's scale for early arrivals, which no shadow or echo explains.
OUTLIER = 4.0  # Noise deviations, times EARLY for an early arrival, beyond which it has no pull.
ROUGH_NOISE = 0.02  # m; the scatter of delays that no geometry has guided.
LEAST_NOISE = 0.0005  # m; a finer loss would chase the loudspeaker's own size.
FAR = 300.0  # m from the origin at which a point costs as much as an ordinary residual.


class Normal(NamedTuple):
    """Normal equations with the path eliminated.

    `root` is the lower Cholesky factor of the path's block, in LAPACK's band storage. `coupling`
    and `own` are its inverse times the path's block with the shared unknowns, and right side.
    """

    matrix: Array
    target: Array
    root: Array
    coupling: Array
    own: Array

    def back(self, right: Array) -> Array:
        """The inverse of `root`'s transpose, times columns."""
        return lapack.dtbtrs(self.root, right, uplo="L", trans="T")[0]


@dataclass(frozen=True, eq=False)
class Bundle:
    """A problem at a noise level, in metres.

    Outliers still pull a little unless the loss is `bounded`, which suits a fit that is near.
    """

    problem: Problem
    noise: float
    bounded: bool = False

    @property
    def loss(self) -> Cauchy:
        return Cauchy(CAUCHY_SCALE * self.noise, EARLY)

    @property
    def pull(self) -> float:
        """The weight of the prior that draws each coordinate to the origin."""
        return (self.noise / FAR) ** 2

    def refine(
        self, state: State, steps: int = 30, tolerance: float = 0.1, damping: float = 1e-3
    ) -> State:
        """Descend until a step gains less than `tolerance` noise variances."""
        start = tuple(np.asarray(part)[None] for part in state)
        limit = tolerance * self.noise**2
        ends, _ = levenberg_marquardt(
            self, start, steps, damping=damping, least_damping=1e-9, tolerance=limit
        )
        return State(*(part[0] for part in ends))

    def cost(self, state: State) -> tuple[float, Array, Array]:
        """What `refine` minimises, the residuals, and their weights in least squares."""
        problem, residuals = self.problem, self.problem.residuals(state)
        clipped = residuals
        if self.bounded:
            limit = OUTLIER * self.noise / np.sqrt(problem.weights + 1e-12)
            clipped = np.clip(residuals, -EARLY * limit, limit)
        costs, weights = self.loss.evaluate(clipped, problem.weights)
        weights *= clipped == residuals
        priors = (
            np.sum(differences(problem.bends, state.points) ** 2)
            + np.sum(differences(problem.links, state.emissions[:, None]) ** 2)
            + np.sum((state.clocks[:, 1] / problem.drift_prior) ** 2)
        )
        radii = np.sum(state.points**2) + np.sum(state.mics**2)
        total = costs.sum() + self.noise**2 * priors + self.pull * radii
        if problem.constraints:
            total += np.sum(self._misfits(state)[0] ** 2)
        return float(total), residuals, weights

    def normal(self, state: State, residuals: Array, weights: Array, damping: float) -> Normal:
        problem, free, (points, count) = self.problem, self.problem.free_map, weights.shape
        vectors, paths = separations(state)
        slopes = np.ones((points, MIC_TERMS, count))
        slopes[:, :3], slopes[:, -1] = vectors / paths[:, None], problem.phases[:, None]
        own, width = slopes[:, :POINT_TERMS], POINT_TERMS
        theirs = slopes * np.where(np.arange(MIC_TERMS) < 3, -1, 1)[:, None]
        weighted = own * weights[:, None]

        band, right = np.zeros((2 * width + 1, points, width)), np.zeros((points, width))
        blocks = weighted @ own.swapaxes(1, 2)
        for below in range(width):
            band[below, :, : width - below] = np.diagonal(blocks, -below, 1, 2)
        band[0] += self.pull + damping
        right += (weighted @ residuals[..., None])[..., 0]
        right[:, :3] -= self.pull * state.points
        for stencil, values, columns in (
            (self.noise * problem.bends, state.points, np.s_[:3]),
            (self.noise * problem.links, state.emissions[:, None], np.s_[3:]),
        ):
            misses, length = differences(stencil, values), stencil.shape[1]
            for k, row in enumerate(stencil[:, :, None]):
                right[k : k + length, columns] -= row * misses
                for ahead, other in enumerate(stencil[k:, :, None]):
                    band[ahead * width, k : k + length, columns] += row * other
        root = lapack.dpbtrf(band.reshape(len(band), -1), lower=1)[0]

        size = MIC_TERMS * count
        sides = np.zeros((points, width, size + 2))
        sides[..., :size] = (weighted[:, :, None] * theirs[:, None]).reshape(points, width, size)
        sides[..., -1] = right
        solved = lapack.dtbtrs(root, sides.reshape(-1, size + 2), uplo="L")[0]
        reduced = -solved.T @ solved
        matrix, target = reduced[:-1, :-1], reduced[:-1, -1]

        by_mic = np.ascontiguousarray(theirs.transpose(2, 1, 0))
        weighted = by_mic * weights.T[:, None]
        index = np.arange(count)[:, None] + count * np.arange(MIC_TERMS)
        matrix[index[:, :, None], index[:, None]] += weighted @ by_mic.swapaxes(1, 2)
        ridge = np.array([self.pull] * 3 + [0, (self.noise / problem.drift_prior) ** 2])
        matrix[index, index] += ridge
        target[index] += (weighted @ residuals.T[..., None])[..., 0]
        target[index] -= ridge * np.c_[state.mics, state.clocks]
        if problem.constraints:
            misfits, jacobian = self._misfits(state)
            matrix += jacobian.T @ jacobian
            target -= misfits @ jacobian
        matrix = free.T @ matrix @ free + damping * np.eye(free.shape[1])
        return Normal(matrix, target @ free, root, solved[:, :-1], solved[:, -1])

    def _misfits(self, state: State) -> tuple[Array, Array]:
        misfits, slopes = self.problem.constraints.misfits(
            state.mics[None], state.speed_scale[None]
        )
        at = np.full(state.clocks.size, state.mics.size)  # The clocks come before the speed scale.
        return misfits[0], np.insert(slopes[0], at, 0, axis=1)

    # What the Levenberg-Marquardt driver asks of a batch, here of one.

    def take(self, members: Array) -> Bundle:
        return self

    def evaluate(self, unknowns: Parts) -> Parts:
        outcome = self.cost(State(*(part[0] for part in unknowns)))
        return tuple(np.asarray(part)[None] for part in outcome)

    def step(self, unknowns: Parts, evaluated: Parts, damping: Array) -> Step:
        state = State(*(part[0] for part in unknowns))
        normal = self.normal(state, evaluated[1][0], evaluated[2][0], damping[0])
        shared = self.problem.free_map @ np.linalg.solve(normal.matrix, normal.target)
        own = normal.back((normal.own - normal.coupling @ shared)[:, None]).reshape(-1, POINT_TERMS)
        by_mic = shared[:-1].reshape(MIC_TERMS, -1).T
        moves = by_mic[:, :3], by_mic[:, 3:], own[:, :3], own[:, 3], shared[-1]
        return Step(tuple(part + move for part, move in zip(unknowns, moves, strict=True)))


class Fit(NamedTuple):
    """`noise` is the scatter of an arrival of weight 1, in metres."""

    problem: Problem
    state: State
    noise: float

    @property
    def bundle(self) -> Bundle:
        return Bundle(self.problem, self.noise, bounded=True)

    @property
    def used(self) -> Array:
        return self.bundle.cost(self.state)[2] > 0


def settle(problem: Problem, state: State, noise: float, tolerance: float = 0.1) -> Fit:
    """Refine while the noise, starting at this, comes down to what the residuals show."""
    fit = Fit(problem, state, noise)
    for _ in range(8):
        fit = fit._replace(state=fit.bundle.refine(fit.state, 20, tolerance))
        shown = max(_scatter(fit), fit.noise / 2, LEAST_NOISE)
        if abs(shown / fit.noise - 1) < 0.1:
            break
        fit = fit._replace(noise=shown)
    return fit


def ranked(fits: list[Fit]) -> tuple[list[Fit], list[float]]:
    """The best first, with their costs in noise variances, all judged at the lowest noise."""
    noise = min(fit.noise for fit in fits)
    costs = [fit._replace(noise=noise).bundle.cost(fit.state)[0] / noise**2 for fit in fits]
    return [fits[k] for k in np.argsort(costs, kind="stable")], sorted(costs)


def lead(fit: Fit, rival: Fit) -> float:
    """By how much a fit beats a rival, in noise variances of errors that are independent."""
    (best, _), costs = ranked([fit, rival])
    return (costs[1] - costs[0]) * (1 if best is fit else -1) * fit.problem.independence


def _scatter(fit: Fit) -> float:
    """From the median point, whose own unknowns have taken up some of its arrivals."""
    problem, used = fit.problem, fit.used
    redundancy = used.sum(axis=1) - problem.point_unknowns
    squares = np.sum(used * problem.weights * problem.residuals(fit.state) ** 2, axis=1)
    squares, redundancy = squares[redundancy > 0], redundancy[redundancy > 0]
    if not len(squares):
        return fit.noise
    return float(np.sqrt(np.median(squares / chi_squared(redundancy, 0.0))))
