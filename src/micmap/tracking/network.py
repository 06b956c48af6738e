"""The adaptive Douglas-Rachford algorithm on a graph.

R. Mourya, A. Salim, P. Bianchi and C. Richard, "An Adaptive Distributed Asynchronous Algorithm with
Application to Target Localization", section II-C, equations (4) to (6). It minimises (1): a private
cost at each node, which may change from one iteration to the next, plus a penalty on each edge.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from micmap.errors import InputError, require_choice
from micmap.records import Array
from micmap.tracking.coupling import COUPLINGS, average, relax
from micmap.tracking.graph import Schedule, activity, check_edges

Proximal = Callable[[Array, float], Array]
"""`proximal(point, step)` minimises a node's cost plus `|x - point|² / (2 step)`."""


def require_positive(argument: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise InputError(f"{argument} must be a positive number, not {value}")


class Network:
    """Nodes with a row of `starts` each, joined by `edges`, which are pairs of rows.

    `coupling` is the edges' penalty on the difference d of two nodes: "consensus" (d must be 0),
    "laplacian" (`strength * |d|²`) or "total-variation" (`strength * |d|`). It acts on the first
    `shared` coordinates; the others are never sent. `schedule` is "synchronous", "asynchronous"
    (one random pair of neighbours at a time), or the chances with which each node computes and
    each edge is active. `estimates` holds each node's latest answer.
    """

    def __init__(
        self,
        starts: ArrayLike,
        edges: Iterable[Sequence[int]],
        *,
        step: float,
        coupling: str = "consensus",
        strength: float = 1.0,
        shared: int | None = None,
        schedule: Schedule = "synchronous",
        seed: int = 0,
    ) -> None:
        require_choice("coupling", coupling, COUPLINGS)
        require_positive("step", step)
        require_positive("strength", strength)
        self.estimates = np.array(starts, float)
        if self.estimates.ndim != 2 or not self.estimates.size:
            raise InputError(f"starts must be (nodes, coordinates), not {self.estimates.shape}")
        nodes = len(self.estimates)
        self._states = self.estimates.copy()  # The paper's u.
        self._edges = check_edges(edges, [f"node {node}" for node in range(nodes)])
        self._activity = activity(schedule, nodes, self._edges)
        self._steps = step / self._activity.node_chances
        self._edge_weights = step * strength / self._activity.edge_chances
        self._coupling, self._shared = coupling, slice(shared)
        self._flows = np.zeros((len(self._edges), self.estimates[:, self._shared].shape[1]))
        self._rng = np.random.default_rng(seed)

    def iterate(self, proximals: Sequence[Proximal]) -> None:
        """One iteration, in which node v calls `proximals[v]` if it is awake."""
        if len(proximals) != len(self._states):
            raise InputError(f"{len(self._states)} nodes need as many costs, not {len(proximals)}")
        computing, active = self._activity.draw(self._rng)
        local = self._states.copy()
        for node in computing:  # (4)
            local[node] = proximals[node](self._states[node].copy(), self._steps[node])
            self.estimates[node] = local[node]
        joint = 2 * local - self._states
        self._exchange(joint[:, self._shared], list(active))  # (5)
        self._states += joint - local  # (6)

    def _exchange(self, values: Array, active: list[int]) -> None:
        edges = [self._edges[edge] for edge in active]
        if self._coupling == "consensus":
            average(values, edges)
        elif active:
            weights, flows = self._edge_weights[active], self._flows[active]
            self._flows[active] = relax(values, edges, self._coupling, weights, flows)
