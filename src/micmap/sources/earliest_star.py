"""The cost that T-NAM and the fixed-point method minimise.

Problem (LS) of E. Gur, A. Amar and S. Sabach, "Direct, fast and convergent solvers for the
non-convex and non-smooth TDoA localization problem", Digital Signal Processing, 2023: differences
from each event's earliest microphone, so that none is negative. The paper weights all pairs alike;
here each has its arrival's weight, and their sum takes the place of N - 1.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from micmap.records import Array
from micmap.sources.algebra import dot
from micmap.sources.batch import Batch
from micmap.sources.iteration import Options


def _order(batch: Batch) -> Array:
    return np.argsort(-batch.earliest, axis=0, kind="stable")


def arrange(batch: Batch) -> Batch:
    """With the reference first and weightless, so that `shares` weights the pairs."""
    ordered = batch.choose(_order(batch))
    ordered.weights[0] = 0
    return replace(ordered, ranges=ordered.ranges - ordered.ranges[0])


def pair_residuals(star: Batch, distances: Array) -> Array:
    """The paper's f_i, for an arranged batch."""
    return distances - distances[0] - star.ranges


def cost(batch: Batch, positions: Array, options: Options) -> Array:
    star = arrange(batch)
    residuals = pair_residuals(star, star.distances(positions))
    return dot(star.weights * residuals, residuals)


def balance(batch: Batch, positions: Array, options: Options) -> Array:
    """Each pair's row of the Jacobian, handed back to its microphone and to the reference."""
    _, directions = batch.sight_lines(positions)
    reference = (directions * batch.earliest).sum(axis=1, keepdims=True)
    rows = batch.weights * (directions - reference)
    return rows - batch.earliest * rows.sum(axis=1, keepdims=True)
