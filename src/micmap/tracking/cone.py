"""The global minimum of a convex quadratic on the cone `|y[:-1]| = y[-1]`.

This is (11) of Mourya et al., a generalised trust-region subproblem. As written there it also
admits the cone's lower half, where the range is negative; that half is left out here.

In coordinates that make the quadratic a distance and keep the cone's axes apart, the minimum is
`w = c / (1 + multiplier * d)`. Among the multipliers that can give a global minimum, the condition
that w lies on the upper half is monotonic, so a bracketing search finds its only root.
"""

from __future__ import annotations

import math

import numpy as np

from micmap.records import Array

BRACKET = 45.0  # Log of the factor on the steepest axis; e⁴⁵ is beyond double precision.
NUDGE = 1e-13  # Relative. On a plane of symmetry two minima tie, and this picks one.


class ConeProblem:
    """Minimise `y @ matrix @ y / 2 - linear @ y` on the cone, for one matrix and many `linear`."""

    def __init__(self, matrix: Array) -> None:
        whitening = np.linalg.inv(np.linalg.cholesky(matrix)).T
        signs = np.append(np.ones(len(matrix) - 1), -1)
        values, vectors = np.linalg.eigh(whitening.T * signs @ whitening)
        self._basis = whitening @ vectors
        self._basis[:, 0] *= np.sign(self._basis[-1, 0])  # The cone's axis, pointing up.
        self._axial: float = -values[0] / values[-1]
        self._across: list[float] = (values[1:] / values[-1]).tolist()

    def solve(self, linear: Array) -> Array:
        from scipy.optimize import brentq

        height, *sideways = (linear @ self._basis).tolist()
        least = NUDGE * math.hypot(height, *sideways)
        sideways[-1] = math.copysign(max(abs(sideways[-1]), least), sideways[-1])

        def scaled(factor: float) -> list[float]:
            pairs = zip(sideways, self._across, strict=True)
            return [c * factor / (factor * (1 - d) + d) for c, d in pairs]

        def cone_height(across: list[float]) -> float:
            pairs = zip(across, self._across, strict=True)
            return math.sqrt(sum(d * w * w for w, d in pairs) / self._axial)

        def excess(log_factor: float) -> float:
            factor = math.exp(log_factor)
            return cone_height(scaled(factor)) * (1 + self._axial * (1 - 1 / factor)) - height

        if excess(-BRACKET) >= 0:
            return np.zeros(len(linear))  # The apex is nearest.
        # The free minimum is usually near the cone already, where the factor is 1.
        low, high = (-0.1, 0.1) if excess(-0.1) < 0 < excess(0.1) else (-BRACKET, BRACKET)
        across = scaled(math.exp(brentq(excess, low, high, xtol=1e-14)))
        return self._basis @ [cone_height(across), *across]
