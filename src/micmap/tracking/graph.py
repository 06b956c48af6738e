"""Who may talk to whom, and who is awake in an iteration."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from micmap.errors import InputError, require_choice
from micmap.records import Array

Edge = tuple[int, int]
Schedule = str | tuple[float, float]
SCHEDULES = ("synchronous", "asynchronous")


def spanning_trees(edges: Iterable[Edge]) -> list[list[Edge]]:
    """For each connected part, (parent, child) pairs in an order that leads away from its root."""
    neighbours: dict[int, list[int]] = {}
    for first, second in edges:
        neighbours.setdefault(first, []).append(second)
        neighbours.setdefault(second, []).append(first)
    trees, seen = [], set()
    for root in sorted(neighbours):
        if root in seen:
            continue
        seen.add(root)
        reached, tree = [root], []
        for parent in reached:
            for child in neighbours[parent]:
                if child not in seen:
                    seen.add(child)
                    reached.append(child)
                    tree.append((parent, child))
        trees.append(tree)
    return trees


def check_edges(edges: Iterable[Sequence[int]], names: Sequence[str]) -> list[Edge]:
    """Each edge once, of a graph that connects all the named nodes."""
    pairs = set()
    for edge in edges:
        if len(edge) != 2 or not all(end in range(len(names)) for end in edge):
            raise InputError(f"a link must join two of the nodes 0 to {len(names) - 1}, not {edge}")
        if edge[0] == edge[1]:
            raise InputError(f"{names[edge[0]]} is linked to itself")
        pairs.add((int(min(edge)), int(max(edge))))
    largest: list[Edge] = max(spanning_trees(sorted(pairs)), key=len, default=[])
    joined = {node for edge in largest for node in edge} or {0}
    if cut_off := [name for node, name in enumerate(names) if node not in joined]:
        raise InputError(f"no chain of links joins {', '.join(cut_off)} to {names[min(joined)]}")
    return sorted(pairs)


class Activity(NamedTuple):
    """`draw` gives an iteration's computing nodes and active edges, by index.

    The chances of each being drawn are the paper's p and q.
    """

    draw: Callable[[np.random.Generator], tuple[Sequence[int], Sequence[int]]]
    node_chances: Array
    edge_chances: Array


def activity(schedule: Schedule, nodes: int, edges: list[Edge]) -> Activity:
    if isinstance(schedule, tuple):
        return _independent(nodes, len(edges), *schedule)
    require_choice("schedule, unless it is a pair of chances,", schedule, SCHEDULES)
    if schedule == "asynchronous" and edges:
        return _one_pair(nodes, edges)
    everyone = range(nodes), range(len(edges))
    return Activity(lambda rng: everyone, np.ones(nodes), np.ones(len(edges)))


def _one_pair(nodes: int, edges: list[Edge]) -> Activity:
    """A random node wakes a random neighbour; both compute, and then they exchange."""
    degrees = np.bincount(np.ravel(edges))
    edge_chances = (1 / degrees[np.array(edges)]).sum(axis=1) / nodes
    thresholds = np.cumsum(edge_chances)[:-1]

    def draw(rng: np.random.Generator) -> tuple[Edge, list[int]]:
        edge = int(thresholds.searchsorted(rng.random()))
        return edges[edge], [edge]

    return Activity(draw, np.bincount(np.ravel(edges), edge_chances.repeat(2)), edge_chances)


def _independent(nodes: int, edges: int, node_chance: float, edge_chance: float) -> Activity:
    if not (0 < node_chance <= 1 and 0 < edge_chance <= 1):
        raise InputError("the chances of a schedule must be above 0 and at most 1")

    def draw(rng: np.random.Generator) -> tuple[list[int], list[int]]:
        awake, active = rng.random(nodes) < node_chance, rng.random(edges) < edge_chance
        return np.flatnonzero(awake).tolist(), np.flatnonzero(active).tolist()

    return Activity(draw, np.full(nodes, node_chance), np.full(edges, edge_chance))
