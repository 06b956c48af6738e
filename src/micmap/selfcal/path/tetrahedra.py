"""Layouts of four microphones from known emission times, found without placing the path.

Five points in space have a Cayley-Menger determinant of zero, which is one equation between a
point's four ranges and the six edges. It does not ask on which side of the microphones the point
lies, so it is free of the local minima that mirrored stretches of path make.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from micmap.estimation.least_squares import Parts, Step, levenberg_marquardt
from micmap.estimation.loss import Cauchy
from micmap.geometry import distances
from micmap.records import Array
from micmap.selfcal.path.bundle import ROUGH_NOISE
from micmap.selfcal.path.model import Problem, State

FIRST, SECOND = np.triu_indices(4, 1)  # The ends of the edges.


class _Determinants(NamedTuple):
    """The unknowns are the squared edges, then the terms that `basis` adds to the ranges."""

    ranges: Array  # (points, 4)
    weights: Array  # (points,)
    basis: Array  # (points, 4, terms)
    ridge: Array  # (unknowns,), beside the loss's squared scale
    scale: float

    def take(self, members: Array) -> _Determinants:
        return self

    def evaluate(self, unknowns: Parts) -> Parts:
        """Each determinant over its slope by the ranges, which makes it a length (Sampson)."""
        (values,) = unknowns
        bordered = np.tile(1 - np.diag(np.ones(5)), (len(values), 1, 1))
        bordered[:, FIRST, SECOND] = bordered[:, SECOND, FIRST] = values[:, :6]
        inverse = np.linalg.inv(bordered + 1e-9 * np.eye(5))
        paths = self.ranges - np.tensordot(values[:, 6:], self.basis, (1, 2))
        lifted = np.concatenate([paths**2, np.ones_like(paths[..., :1])], axis=2)
        barycentric = lifted @ inverse
        determinants, shares = np.sum(lifted * barycentric, axis=2), barycentric[..., :4]
        slopes = np.linalg.norm(shares * paths, axis=2) + 1e-12
        residuals = determinants / (4 * slopes)
        costs, weights = Cauchy(self.scale).evaluate(residuals, self.weights)
        total = costs.sum(axis=1) + self.scale**2 * values**2 @ self.ridge
        return total, residuals, weights, inverse, paths, shares, slopes

    def step(self, unknowns: Parts, evaluated: Parts, damping: Array) -> Step:
        _, residuals, weights, inverse, paths, shares, slopes = evaluated
        miss, slopes = residuals[..., None], slopes[..., None]
        turning = (shares * paths**2 / slopes) @ inverse[:, :4, :4]
        by_path = paths * (shares - miss * (2 * turning + shares**2 / slopes))
        leaning = miss * turning - shares / 4
        by_edge = (
            leaning[..., FIRST] * shares[..., SECOND] + leaning[..., SECOND] * shares[..., FIRST]
        )
        by_term = -(by_path.swapaxes(0, 1) @ self.basis).swapaxes(0, 1)
        jacobian = np.concatenate([by_edge, by_term], axis=2) / slopes
        weighted, ridge = jacobian.swapaxes(1, 2) * weights[:, None], self.scale**2 * self.ridge
        matrix = weighted @ jacobian + (ridge + damping[:, None])[:, None] * np.eye(len(ridge))
        target = weighted @ miss + (ridge * unknowns[0])[..., None]
        return Step((unknowns[0] - np.linalg.solve(matrix, target)[..., 0],))


def tetrahedra(problem: Problem, mics: Array, starts: list[State]) -> list[State]:
    """Where the starts lead these four microphones, the best first. The path is left as it was."""
    complete = (problem.weights[:, mics] > 0).all(axis=1) & problem.timed
    part = problem.rows(complete)
    members = 1.0 * (part.devices[mics, None] == np.unique(part.devices[mics]))
    walks, devices = np.unique(part.walks), members.shape[1]
    if len(part.times) <= 6 + 2 * devices + len(walks):
        return []
    rates = members if problem.drifting else np.ones((4, 1))
    blocks = [
        np.broadcast_to(members, (len(part.times), 4, devices)),
        part.phases[:, None, None] * rates,
        (part.walks[:, None, None] == walks).repeat(4, axis=1),
    ]
    ridge = np.r_[np.zeros(6 + devices), np.ones(rates.shape[1]), np.zeros(len(walks))]
    firsts = [np.argmax(problem.walks == walk) for walk in walks]
    values = np.array(
        [
            np.r_[
                distances(each.mics[mics], each.mics[mics])[FIRST, SECOND] ** 2,
                each.clocks[mics[members.argmax(axis=0)], 0],
                np.zeros(rates.shape[1]),
                each.emissions[firsts],
            ]
            for each in starts
        ]
    )
    weights = 1 / np.mean(1 / part.weights[:, mics], axis=1)
    basis, ridge = np.concatenate(blocks, axis=2), ridge / (2 * problem.drift_prior) ** 2
    for scale in (5 * ROUGH_NOISE, ROUGH_NOISE / 2):
        model = _Determinants(part.ranges[:, mics], weights, basis, ridge, scale)
        (values,), _ = levenberg_marquardt(
            model, (values,), 40, damping=1e-2, least_damping=1e-9, tolerance=0.01 * scale**2
        )
    costs, *_, paths, _, _ = model.evaluate((values,))

    found, last = [], 0.0
    for k in np.argsort(costs):
        squares, centring = np.zeros((4, 4)), np.eye(4) - 1 / 4
        squares[FIRST, SECOND] = squares[SECOND, FIRST] = values[k, :6]
        extents, axes = np.linalg.eigh(-centring @ squares @ centring / 2)
        if extents[0] < -1e-3 * extents[-1] or paths[k].min() < 0 or costs[k] < 1.02 * last:
            continue  # No layout has such edges or ranges, or this one was found before.
        state, last = starts[k], costs[k]
        offsets, drifts, constants = np.split(values[k, 6:], [devices, devices + rates.shape[1]])
        state.mics[mics] = (axes * np.sqrt(np.abs(extents)))[:, :0:-1]
        state.clocks[mics] = np.c_[members @ offsets, rates @ drifts]
        for walk, constant in zip(walks, constants, strict=True):
            state.emissions[problem.walks == walk] = constant
        found.append(state)
    return found
