"""The covariance of a located source, for the method that located it."""

from __future__ import annotations

import numpy as np

from micmap.records import Array
from micmap.sources import toa
from micmap.sources.algebra import (
    TINY,
    apply,
    cholesky,
    dot,
    gram,
    identity,
    solve,
    stacked,
    unstacked,
    whiten,
)
from micmap.sources.batch import Batch, in_chunks
from micmap.sources.iteration import LEAST_DAMPING, Options
from micmap.sources.methods import Method
from micmap.sources.search import Candidates, pick

FOLD_STEPS = np.geomspace(0.5, 16.0, 11)  # How far to look from a fold, in sqrt(noise * radius).
RESPONSE_RIDGE = 1e-12  # Keeps one singular event from stopping the inversion of all.


def least_misfits(batch: Batch, candidates: Candidates, method: Method) -> Array:
    """The misfit that maximum likelihood would leave, to first order.

    Another method's own misfit is larger, and would overstate the noise.
    """
    if method.balance is None:
        return candidates.misfits.min(axis=0)
    positions = pick(candidates.positions, candidates.misfits.argmin(axis=0))

    def work(events: slice) -> tuple[Array]:
        residuals, jacobian = toa.linearise(batch.take(events), positions[:, events])
        removable = whiten(cholesky(gram(jacobian), LEAST_DAMPING), apply(jacobian, residuals))
        return (np.maximum(dot(residuals, residuals) - dot(removable, removable), 0),)

    return in_chunks(work, batch)[0]


def covariances(
    batch: Batch, positions: Array, variances: Array, method: Method, options: Options
) -> Array:
    """`(dims, dims, events)`, given the variance of each event's best arrival."""

    def linear(batch: Batch, positions: Array, variances: Array) -> Array:
        def work(events: slice) -> tuple[Array]:
            return (_per_unit_noise(batch.take(events), positions[:, events], method, options),)

        return variances * in_chunks(work, batch)[0]

    result = linear(batch, positions, variances)
    # In the plane of a flat array the arrivals do not change with height to first order, so the
    # linear covariance is infinite although the height is known to about sqrt(noise * distance).
    # There, use the covariance at the distance from the fold at which it reaches back to it.
    suspects = np.flatnonzero(np.trace(result) > np.sqrt(variances))
    if len(suspects):
        part, centre, noise = batch.take(suspects), positions[:, suspects], variances[suspects]
        best = result[..., suspects]
        spreads, axes = np.linalg.eigh(stacked(best))
        least, axis = spreads[:, -1], unstacked(axes[..., -1])
        for step in FOLD_STEPS[:, None] * noise**0.25:
            ahead, behind = (linear(part, centre + s * step * axis, noise) for s in (1, -1))
            wider = np.where(np.trace(ahead) > np.trace(behind), ahead, behind)
            reach = np.maximum(np.trace(wider), step**2)
            best, least = np.where(reach < least, wider, best), np.minimum(reach, least)
        result[..., suspects] = best
    return result


def _per_unit_noise(batch: Batch, positions: Array, method: Method, options: Options) -> Array:
    if method.balance is None:
        information = gram(toa.linearise(batch, positions)[1])
        return solve(cholesky(information, LEAST_DAMPING), identity(batch.dims))
    # A method that weights otherwise passes on more noise than the Cramér-Rao bound.
    balance = method.balance(batch, positions, options)
    response = np.einsum("imn,jmn->nij", balance, batch.sight_lines(positions)[1])
    inverse = unstacked(np.linalg.inv(response + RESPONSE_RIDGE * np.eye(batch.dims)))
    gains = np.einsum("ijn,jmn->imn", inverse, balance)
    return gram(gains * (batch.heard / (batch.root_weights + TINY)))
