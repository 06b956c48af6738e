"""Small vectors and matrices for a whole batch at once, with the batch on the last axis.

NumPy's stacked routines call LAPACK once for each 3 x 3 matrix. Spelling the few steps out over
whole rows of the batch is about ten times faster, and a singular member cannot raise for the rest.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from micmap.records import Array

TINY = 1e-100  # Stands in for zero as a divisor.


def dot(first: Array, second: Array) -> Array:
    """The sum of products over the first axis."""
    return np.einsum("i...,i...->...", first, second)


def length(vectors: Array) -> Array:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Array) -> Array:
    """Vectors scaled to length one; zero stays zero."""
    return vectors / np.maximum(length(vectors), TINY)


def apply(matrices: Array, vectors: Array) -> Array:
    """`(rows, columns, events)` times `(columns, events)`."""
    return np.einsum("ijn,jn->in", matrices, vectors)


def outer(first: Array, second: Array) -> Array:
    return first[:, None] * second[None]


def identity(size: int) -> Array:
    return np.eye(size)[..., None]


def gram(rows: Array) -> Array:
    """`rows @ rows.T` for each event of `(rows, columns, events)`."""
    product = np.empty((len(rows), len(rows), rows.shape[-1]))
    for i, row in enumerate(rows):
        for j in range(i + 1):
            product[i, j] = product[j, i] = dot(row, rows[j])
    return product


def cholesky(matrices: Array, ridge: Array | float) -> Array:
    """The lower factor of `matrices + ridge * I`, for positive semi-definite matrices."""
    lower = np.zeros_like(matrices)
    for j in range(len(matrices)):
        column = matrices[j:, j] - apply(lower[j:, :j], lower[j, :j]) if j else matrices[:, 0]
        lower[j, j] = np.sqrt(np.maximum(column[0], 0) + ridge)
        lower[j + 1 :, j] = column[1:] / lower[j, j]
    return lower


def inverse_cholesky(matrices: Array, ridge: Array | float) -> Array:
    """The inverse of `cholesky`, in one elimination. `ridge` may differ along the diagonal."""
    size = len(matrices)
    work = np.zeros((size, 2 * size, *matrices.shape[2:]))
    work[:, :size] = matrices
    entries = work.reshape(-1, *matrices.shape[2:])
    entries[:: 2 * size + 1] += ridge
    entries[size :: 2 * size + 1] = 1
    floor = 1e-14 * work[size - 1, size - 1] + 1e-30  # Rounding can leave a pivot negative.
    for k in range(size):
        band = work[k:, k : size + k + 1]  # All else is done with, or still zero.
        band[0] /= np.sqrt(np.maximum(band[0, 0], floor))
        band[1:, 1:] -= band[0, 1 : size - k, None] * band[0, 1:]
    return work[:, size:]


def whiten(lower: Array, vectors: Array) -> Array:
    """Solve `lower @ result = vectors`."""
    result = np.empty(np.broadcast_shapes(vectors.shape, lower.shape[-1:]))
    for i in range(len(lower)):
        result[i] = (vectors[i] - sum(lower[i, j] * result[j] for j in range(i))) / lower[i, i]
    return result


def solve(lower: Array, vectors: Array) -> Array:
    """Solve `lower @ lower.T @ result = vectors`."""
    return whiten(lower[::-1, ::-1].swapaxes(0, 1), whiten(lower, vectors)[::-1])[::-1]


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Of plain matrices; SciPy's own would cost every run the import of `scipy.linalg`."""
    rows, columns = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0).T
    result = np.zeros((rows[-1], columns[-1]))
    for k, block in enumerate(blocks):
        result[rows[k] : rows[k + 1], columns[k] : columns[k + 1]] = block
    return result


def inverse_root(matrix: Array, least: float) -> Array:
    """A factor whose products invert one plain matrix, with no eigenvalue taken below `least`."""
    try:
        return _inverse_lower(np.linalg.cholesky(matrix + least * np.eye(len(matrix)))).T
    except np.linalg.LinAlgError:  # Singular, to within rounding. This way costs ten times more.
        values, vectors = np.linalg.eigh(matrix)
        return vectors / np.sqrt(np.maximum(values, least))


def _inverse_lower(lower: Array) -> Array:
    """By halves, as NumPy has no triangular solver."""
    if (half := len(lower) // 2) < 24:
        return np.linalg.inv(lower)
    inverse = np.zeros_like(lower)
    inverse[:half, :half] = upper_left = _inverse_lower(lower[:half, :half])
    inverse[half:, half:] = lower_right = _inverse_lower(lower[half:, half:])
    inverse[half:, :half] = -lower_right @ lower[half:, :half] @ upper_left
    return inverse


def stacked(matrices: Array) -> Array:
    """The events first, as `numpy.linalg` and the results want them."""
    return np.moveaxis(matrices, -1, 0)


def unstacked(matrices: Array) -> Array:
    return np.moveaxis(matrices, 0, -1)


def take(array: Array, events: Array | slice) -> Array:
    """Some events of an array, by index or slice, with the events still adjacent in memory."""
    return array[..., events] if isinstance(events, slice) else array.take(events, axis=-1)
