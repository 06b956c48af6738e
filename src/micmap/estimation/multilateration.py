"""Placing points robustly, each from its ranges to known points, with no start needed.

A point and a constant in its ranges are fixed by four of them, so random sets of four propose
places. The problem is the same for a source among microphones and for a microphone among sources.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from micmap.estimation.least_squares import Parts, Step, levenberg_marquardt
from micmap.estimation.loss import Cauchy, masked_median, with_nearer_choices
from micmap.geometry import principal_axes
from micmap.records import Array

DRAWS = 24  # Sets of four a point; with 30% outliers, one is clean 99% of the time.
REFINED = 2  # The best draws that are refined, beside the present place and its mirror image.
ENOUGH = 64  # Ranges a point; more change no choice among its places.
REFINING_STEPS = 4  # Enough to rank the places.


class Ranges(NamedTuple):
    """`ranges[p, k] = |point[p] - known[k]| + terms[p] · basis[p, :, k]`."""

    known: Array  # (known, 3)
    ranges: Array  # (points, known)
    weights: Array  # (points, known), 0 in gaps
    basis: Array  # (points, terms, known); the first term is ones, or zeros where it is held
    axes: Array  # (3,); 0 for a coordinate held at zero
    prior_radius: float  # From the origin; a point this far out costs one squared loss scale.
    alternatives: Array | None = None  # From each range to its second choice.

    def take(self, points: Any) -> Ranges:
        return self._cut(self.known, points)

    def among(self, known: Array) -> Ranges:
        """With only some of the known points."""
        return self._cut(self.known[known], np.s_[..., known])

    def _cut(self, known: Array, index: Any) -> Ranges:
        parts = self.ranges[index], self.weights[index], self.basis[index]
        others = None if self.alternatives is None else self.alternatives[index]
        return Ranges(known, *parts, self.axes, self.prior_radius, others)

    def paths(self, positions: Array) -> Array:
        """From positions `(..., 3)` to each known point."""
        squares = (positions**2).sum(axis=-1, keepdims=True) + (self.known**2).sum(axis=1)
        return np.sqrt(np.maximum(squares - positions @ (2 * self.known.T), 1e-18))


class Places(NamedTuple):
    """Places for each point, `(points, places, ...)`. The first is the present one, refined."""

    positions: Array
    terms: Array
    costs: Array

    def pick(self, index: Array) -> tuple[Array, Array]:
        rows = np.arange(len(index))
        return self.positions[rows, index], self.terms[rows, index]

    def best(self) -> tuple[Array, Array]:
        return self.pick(self.costs.argmin(axis=1))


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


def multilaterate(
    seen: Ranges, present: Array, loss: Cauchy, rng: np.random.Generator, draws: int = DRAWS
) -> Places:
    """Refined places for every point: from where it is, its mirror image, and random sets."""
    if seen.ranges.shape[1] <= 2 * ENOUGH:
        return _from_sets(seen, present, loss, rng, draws)
    order = rng.permutation(seen.ranges.shape[1])
    heard = seen.weights[:, order] > 0
    some = order[(heard & (heard.cumsum(axis=1) <= ENOUGH)).any(axis=0) | ~heard.any()]
    positions, terms, _ = _from_sets(seen.among(some), present, loss, rng, draws)
    return refine_places(seen, positions, terms, loss, steps=1)


def _from_sets(
    seen: Ranges, present: Array, loss: Cauchy, rng: np.random.Generator, draws: int
) -> Places:
    points, count = seen.ranges.shape
    rows, heard = np.arange(points)[:, None], seen.weights > 0
    keys = rng.random((points, draws, count), np.float32) + ~heard[:, None]
    sets = np.argpartition(keys, min(3, count - 1), axis=-1)[..., np.arange(4) % count]
    solved = from_four(seen.known[sets], seen.ranges[rows[..., None], sets], rng)
    limit = 100 * seen.prior_radius
    solved = np.clip(solved.reshape(points, -1, 4), -limit, limit)
    drawn, constants = solved[..., :3] * seen.axes, solved[..., 3] * seen.basis[:, :1, 0]
    each = seen.take(np.s_[:, None])
    residuals = each.ranges - seen.paths(drawn) - constants[..., None]
    costs = loss.costs(with_nearer_choices(residuals, each.alternatives), each.weights).sum(axis=-1)
    costs += (loss.scale / seen.prior_radius) ** 2 * (drawn**2).sum(axis=-1)
    best = np.argsort(costs, axis=1)[:, :REFINED]

    centre, _, axes = principal_axes(seen.known[heard.any(axis=0) | ~heard.any()])
    mirrored = (present - 2 * np.outer((present - centre) @ axes[2], axes[2])) * seen.axes
    positions = np.concatenate([present[:, None], mirrored[:, None], drawn[rows, best]], axis=1)
    terms = np.zeros((*positions.shape[:2], seen.basis.shape[1]))
    left = seen.ranges - seen.paths(mirrored)
    terms[:, 1, 0] = masked_median(left, heard, axis=1) * seen.basis[:, 0, 0]
    terms[:, 2:, 0] = constants[rows, best]
    return refine_places(seen, positions, terms, loss)


def refine_places(
    seen: Ranges, positions: Array, terms: Array, loss: Cauchy, steps: int = REFINING_STEPS
) -> Places:
    """Descend from `(points, places, ...)` starts, all at once."""
    points, places = positions.shape[:2]
    model = _Places(seen.take(np.repeat(np.arange(points), places)), loss)
    start = np.concatenate([positions, terms], axis=2).reshape(points * places, -1)
    ends, _ = levenberg_marquardt(model, (start,), steps, damping=1e-3, least_damping=1e-9)
    found, costs = ends[0].reshape(points, places, -1), model.evaluate(ends)[0]
    return Places(found[..., :3], found[..., 3:], costs.reshape(points, places))


class _Places(NamedTuple):
    """The model of points whose unknowns are a position and then the terms."""

    seen: Ranges
    loss: Cauchy

    @property
    def pull(self) -> float:
        return float(self.loss.scale / self.seen.prior_radius) ** 2

    def take(self, members: Array) -> _Places:
        return _Places(self.seen.take(members), self.loss)

    def evaluate(self, unknowns: Parts) -> Parts:
        positions, terms = unknowns[0][:, :3], unknowns[0][:, None, 3:]
        paths = self.seen.paths(positions)
        residuals = self.seen.ranges - paths - (terms @ self.seen.basis)[:, 0]
        residuals = with_nearer_choices(residuals, self.seen.alternatives)
        costs, weights = self.loss.evaluate(residuals, self.seen.weights)
        return costs.sum(axis=1) + self.pull * (positions**2).sum(axis=1), paths, residuals, weights

    def step(self, unknowns: Parts, evaluated: Parts, damping: Array) -> Step:
        (here,), (_, paths, residuals, weights), seen = unknowns, evaluated, self.seen
        directions = (here[:, :3, None] - seen.known.T) * seen.axes[:, None] / paths[:, None]
        slopes = np.concatenate([directions, seen.basis], axis=1)
        weighted = slopes * weights[:, None]
        ridge = damping * weights.sum(axis=1) + self.pull + 1e-12
        matrix = weighted @ slopes.swapaxes(1, 2) + ridge[:, None, None] * np.eye(here.shape[1])
        target = weighted @ residuals[..., None]
        target[:, :3, 0] -= self.pull * here[:, :3]
        return Step((here + np.linalg.solve(matrix, target)[..., 0],))
