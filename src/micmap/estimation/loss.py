"""The robust loss, and the noise scale that it is set from."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from micmap.records import Array

CAUCHY_SCALE = 2.4  # Standard deviations; the loss is then 95% efficient on Gaussian noise.
MAD_TO_STD = 1.4826  # For Gaussian noise.
CLEARLY_NEARER = 3.0  # Times; a second choice that fits only a little better does so by chance.
HUBER_CLIP = 1.5  # Standard deviations; Huber's own choice for a scale.


class Cauchy(NamedTuple):
    """`scale² log(1 + weight r² / scale²)` for a residual r, measured minus fitted.

    Echoes and detours come late, so early arrivals may be given a scale `early` times as wide: the
    fit is then slower to give up on them. Both fields broadcast against the residuals.
    """

    scale: float | Array
    early: float | Array = 1.0

    def evaluate(self, residuals: Array, weights: Array | float = 1.0) -> tuple[Array, Array]:
        """Each residual's cost, and its weight in the equivalent least-squares problem."""
        squared_scale, excess = self._excess(residuals, weights)
        return squared_scale * np.log1p(excess), weights / (1 + excess)

    def costs(self, residuals: Array, weights: Array | float = 1.0) -> Array:
        squared_scale, excess = self._excess(residuals, weights)
        return squared_scale * np.log1p(excess)

    def weights(self, residuals: Array, weights: Array | float = 1.0) -> Array:
        return weights / (1 + self._excess(residuals, weights)[1])

    def _excess(self, residuals: Array, weights: Array | float) -> tuple[Array | float, Array]:
        squared_scale = self.scale**2
        if np.any(self.early != 1):  # Not `where`, which stalls on random signs.
            squared_scale = squared_scale * (1 + (self.early**2 - 1) * (residuals < 0))
        return squared_scale, weights * residuals**2 / squared_scale


def with_nearer_choices(residuals: Array, alternatives: Array | None) -> Array:
    """Those of the second choices, which lie `alternatives` later, where they fit far better."""
    if alternatives is None:
        return residuals
    others = residuals + alternatives
    return np.where(CLEARLY_NEARER * np.abs(others) < np.abs(residuals), others, residuals)


def student_density(squares: Array) -> Array:
    """Student's t with four degrees of freedom, at squared deviations."""
    tail = 1 + squares / 4
    return 0.375 / (tail * tail * np.sqrt(tail))


def noise_scale(residuals: Array, counts: Array | None = None) -> float:
    """The standard deviation of whitened residuals, some of which are outliers (Huber's scale).

    `counts` says how much each residual counts, such as one minus its leverage.
    """
    sizes = np.abs(residuals)
    inside = math.erf(HUBER_CLIP / math.sqrt(2))
    density = math.exp(-(HUBER_CLIP**2) / 2) / math.sqrt(2 * math.pi)
    gaussian = inside - 2 * HUBER_CLIP * density + HUBER_CLIP**2 * (1 - inside)
    scale = MAD_TO_STD * float(np.median(sizes))
    for _ in range(20):
        clipped = np.minimum(sizes, HUBER_CLIP * scale)
        scale = math.sqrt(np.average(clipped**2, weights=counts) / gaussian)
    return scale


def masked_quantile(values: Array, mask: Array, quantile: float, axis: int) -> Array:
    """Of the entries of a mask, midway between the two nearest; 0 where there are none."""
    ordered = np.sort(np.where(mask, values, np.inf), axis=axis)
    count = np.broadcast_to(mask, ordered.shape).sum(axis=axis, keepdims=True)
    rank = quantile * np.maximum(count - 1, 0)
    low, high = (
        np.take_along_axis(ordered, k(rank).astype(int), axis) for k in (np.floor, np.ceil)
    )
    return np.where(count > 0, (low + high) / 2, 0.0).squeeze(axis)


def masked_median(values: Array, mask: Array, axis: int) -> Array:
    return masked_quantile(values, mask, 0.5, axis)


def chi_squared(degrees: Array | int, deviations: float) -> Array:
    """The quantile that is as rare as so many normal deviations; at least one degree is taken."""
    from scipy.special import chdtri, ndtr

    distinct, index = np.unique(np.maximum(degrees, 1), return_inverse=True)
    return chdtri(distinct, ndtr(-deviations))[index].reshape(np.shape(degrees))


def fisher_ratio(degrees: int, other_degrees: int, deviations: float) -> float:
    """Likewise for a ratio of two mean squares."""
    from scipy.special import fdtri, ndtr

    return float(1 / fdtri(max(other_degrees, 1), degrees, ndtr(-deviations)))
