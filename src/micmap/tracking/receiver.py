"""One sonar receiver's private cost, (8) of Mourya et al., and its proximal step (9) or (11).

The paper cites its matrix B and vector g without giving them. With the target at y from the
receiver, at range R, an echo that travelled ρ from a transmitter at t gives
`2 t·y - 2 ρ R = |t|² - ρ²`, and a bearing with direction e gives `y - R e = 0`. Both are linear
in (y, R). The cone `|y| = R` of (10) is what they leave out.
"""

from __future__ import annotations

import numpy as np

from micmap.records import Array
from micmap.tracking.cone import ConeProblem


class Receiver:
    """A node. It is told its own position and its own echoes, and nothing else.

    Its state is the target's x and y, and its range from this receiver.
    """

    def __init__(self, position: Array, *, cone: bool, bearing_weight: float) -> None:
        self._apex = np.append(position, 0.0)
        self._cone, self._bearing_weight = cone, bearing_weight
        self.hear(np.empty((0, 2)), np.empty(0), np.empty(0))

    def hear(self, transmitters: Array, ranges: Array, bearings: Array) -> None:
        """Replace the cost by that of one sample's echoes, in which NaN is a gap."""
        ranged, bearings = np.isfinite(ranges), bearings[np.isfinite(bearings)]
        offsets, paths = transmitters[ranged] - self._apex[:2], ranges[ranged]
        rows = [2 * np.column_stack([offsets, -paths])]
        # The echoes of one sample share a bearing, which counts once however often it is listed.
        weight = self._bearing_weight / np.sqrt(max(len(bearings), 1))
        rows += [weight * np.array([[1, 0, -np.cos(b)], [0, 1, -np.sin(b)]]) for b in bearings]
        matrix = np.concatenate(rows)
        self._normal = matrix.T @ matrix
        self._linear = ((offsets**2).sum(axis=1) - paths**2) @ rows[0]
        self._problems: dict[float, ConeProblem] = {}
        self._fixes = bool(len(paths) and len(bearings))

    def own_fix(self) -> Array | None:
        """The state that its own echoes give, if they hold both a range and a bearing."""
        return self._apex + np.linalg.lstsq(self._normal, self._linear)[0] if self._fixes else None

    def proximal(self, state: Array, step: float) -> Array:
        linear = self._linear + (state - self._apex) / step
        if not self._cone:
            return self._apex + np.linalg.solve(self._normal + np.eye(3) / step, linear)
        if step not in self._problems:
            self._problems[step] = ConeProblem(self._normal + np.eye(3) / step)
        return self._apex + self._problems[step].solve(linear)
