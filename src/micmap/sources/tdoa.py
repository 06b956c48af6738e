"""Least squares on time differences, with and without their covariance.

The comparisons in section III of Frisch and Hanebeck 2025. Pairs form a star around the first
microphone that heard the event (29), or join consecutive ones that did (20).
"""

from __future__ import annotations

from functools import partial

import numpy as np

from micmap.records import Array
from micmap.sources.algebra import dot
from micmap.sources.batch import Batch
from micmap.sources.iteration import Options, levenberg_marquardt

PAIRS = ("star", "consecutive")


def _gaps_last(batch: Batch) -> Array:
    return np.argsort(~batch.heard, axis=0, kind="stable")


def _compact(batch: Batch) -> Batch:
    return batch if batch.heard.all() else batch.choose(_gaps_last(batch))


def _differences(batch: Batch, positions: Array, pairs: str) -> Array:
    """The residuals of (15) above the rows of their Jacobian, for a batch whose gaps come last."""
    distances, directions = batch.sight_lines(positions)
    single = np.concatenate([(distances - batch.ranges)[None], directions])
    partners = single[:, :1] if pairs == "star" else single[:, :-1]
    return (single[:, 1:] - partners) * batch.heard[1:]


def whiten(differences: Array, weights: Array, pairs: str) -> Array:
    """Multiply by the inverse Cholesky factor of the covariance (21) or (30), as in (38).

    Both factors have the same diagonal. Below it a column is constant for a star, and has one
    entry for consecutive pairs, so forward substitution needs no matrix.
    """
    mean_variances = 1 / np.cumsum(weights, axis=0)[:-1]
    inverse_diagonal = np.sqrt(weights[1:] / (1 + weights[1:] * mean_variances))
    white = np.empty_like(differences)
    known = np.zeros_like(differences[:, 0])
    for k, scale in enumerate(inverse_diagonal):
        new = differences[:, k] - known
        white[:, k] = new * scale
        explained = mean_variances[k] * scale * white[:, k]
        known = known + explained if pairs == "star" else explained - new
    return white


def linearise(batch: Batch, positions: Array, pairs: str, weighted: bool) -> tuple[Array, Array]:
    rows = _differences(batch, positions, pairs)
    rows = whiten(rows, batch.weights, pairs) if weighted else rows
    return rows[0], rows[1:]


def solve(batch: Batch, start: Array, options: Options, *, weighted: bool) -> tuple[Array, Array]:
    """Minimise (34), with the true covariance or with the identity in its place."""
    model = partial(linearise, pairs=options.pairs, weighted=weighted)
    return levenberg_marquardt(model, _compact(batch), start, options.iterations)


def unweighted_cost(batch: Batch, positions: Array, options: Options) -> Array:
    residuals = _differences(_compact(batch), positions, options.pairs)[0]
    return dot(residuals, residuals)


def unweighted_balance(batch: Batch, positions: Array, options: Options) -> Array:
    """Each pair's row of the Jacobian, handed back to its two microphones."""
    order = _gaps_last(batch)
    jacobian = _differences(batch.choose(order), positions, options.pairs)[1:]
    balance = np.pad(jacobian, ((0, 0), (1, 0), (0, 0)))
    if options.pairs == "star":
        balance[:, 0] -= jacobian.sum(axis=1)
    else:
        balance[:, :-1] -= jacobian
    return np.take_along_axis(balance, order.argsort(axis=0)[None], 1)
