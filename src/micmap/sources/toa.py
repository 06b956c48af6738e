"""Maximum likelihood on times of arrival, with the emission time eliminated in closed form.

D. Frisch and U. D. Hanebeck, "Why You Shouldn't Use TDOA for Multilateration", 2025, section IV.
Their (44) is already divided by each noise level, so the second weighting in (45) is left out.
"""

from __future__ import annotations

from micmap.records import Array
from micmap.sources.algebra import apply, dot
from micmap.sources.batch import Batch
from micmap.sources.iteration import Options, levenberg_marquardt


def linearise(batch: Batch, positions: Array) -> tuple[Array, Array]:
    """The residuals (44), with the emission time (41), and their Jacobian (49)."""
    distances, jacobian = batch.sight_lines(positions)
    residuals, _ = batch.residuals(distances)
    jacobian -= apply(jacobian, batch.shares)[:, None]
    jacobian *= batch.root_weights
    residuals *= -batch.root_weights
    return residuals, jacobian


def solve(batch: Batch, start: Array, options: Options) -> tuple[Array, Array]:
    return levenberg_marquardt(linearise, batch, start, options.iterations)


def sample_variance(batch: Batch, positions: Array) -> tuple[Array, Array]:
    """The scalar objective (55) and its gradient (57), which is twice a sample covariance."""
    distances, directions = batch.sight_lines(positions)
    residuals, _ = batch.residuals(distances)
    weighted = batch.shares * residuals
    return dot(weighted, residuals), -2 * apply(directions, weighted)
