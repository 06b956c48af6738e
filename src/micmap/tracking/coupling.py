"""The joint step (5) of the communicating nodes, by messages between neighbours alone.

The paper writes it as one minimisation. For a single edge it has a closed form. For several,
consensus is a sum passed up a spanning tree and a mean passed down, and the other couplings
repeat the single edges' steps until they agree, which is coordinate ascent on the dual.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from micmap.records import Array
from micmap.tracking.graph import Edge, spanning_trees

COUPLINGS = ("consensus", "laplacian", "total-variation")
MOST_SWEEPS = 100  # The flows are kept, so the next iteration goes on where this one stopped.
SWEEP_TOLERANCE = 1e-6  # Change of the flows in a sweep, over their size.


def average(values: Array, edges: Sequence[Edge]) -> None:
    """Give every connected part its mean, in place."""
    counts = np.ones(len(values))
    for tree in spanning_trees(edges):
        for parent, child in reversed(tree):
            values[parent] += values[child]
            counts[parent] += counts[child]
        root = tree[0][0]
        values[root] /= counts[root]
        for parent, child in tree:
            values[child] = values[parent]


def relax(
    values: Array, edges: Sequence[Edge], coupling: str, weights: Array, flows: Array
) -> Array:
    """Minimise the weighted edge penalties plus half the squared change of `values`, in place.

    `flows` is what each edge moved from its first node to its second last time; returns the new.
    """
    flows = flows.copy()
    for (first, second), flow in zip(edges, flows, strict=True):
        values[first] -= flow
        values[second] += flow
    for _ in range(MOST_SWEEPS if len(edges) > 1 else 1):
        before = flows.copy()
        for (first, second), weight, flow in zip(edges, weights, flows, strict=True):
            change = _flow(values[first] - values[second] + 2 * flow, coupling, weight) - flow
            values[first] -= change
            values[second] += change
            flow += change
        if np.abs(flows - before).max() <= SWEEP_TOLERANCE * np.abs(flows).max():
            break
    return flows


def _flow(gap: Array, coupling: str, weight: float) -> Array:
    """How far each of two nodes moves towards the other."""
    if coupling == "laplacian":
        return gap * (2 * weight / (1 + 4 * weight))
    return gap * (weight / max(math.sqrt(gap @ gap), 2 * weight))
