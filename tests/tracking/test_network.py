from functools import partial

import numpy as np
import pytest
from scipy.optimize import minimize

from micmap import InputError
from micmap.tracking import Network
from micmap.tracking.graph import activity

EDGES = [(0, 1), (0, 2), (1, 2), (2, 3), (3, 4)]
TARGETS = np.array([[0, 0], [1, 0.2], [0.3, 1], [4, 3], [4.2, 3.1]])
PENALTIES = {
    "laplacian": lambda gap: gap @ gap,
    "total-variation": lambda gap: np.sqrt(gap @ gap + 1e-12),
}


def toward(target, point, step):
    """The proximal step of half the squared distance to `target`."""
    return (point + step * target) / (1 + step)


def run(iterations, targets=TARGETS, **options):
    network = Network(np.zeros_like(targets), EDGES, **options)
    proximals, history = [partial(toward, target) for target in targets], []
    for _ in range(iterations):
        network.iterate(proximals)
        history.append(network.estimates.copy())
    return np.array(history)


def optimum(coupling, strength):
    if coupling == "consensus":
        return np.tile(TARGETS.mean(axis=0), (5, 1))

    def cost(flat):
        x = flat.reshape(5, 2)
        penalty = sum(PENALTIES[coupling](x[a] - x[b]) for a, b in EDGES)
        return np.sum((x - TARGETS) ** 2) / 2 + strength * penalty

    return minimize(cost, TARGETS.ravel()).x.reshape(5, 2)


@pytest.mark.parametrize("coupling", ["consensus", *PENALTIES])
def test_the_synchronous_network_reaches_the_optimum(coupling):
    found = run(100, step=1.0, coupling=coupling, strength=0.7)[-1]
    assert found == pytest.approx(optimum(coupling, 0.7), abs=3e-3)


@pytest.mark.parametrize("schedule", ["asynchronous", (0.5, 0.3)])
@pytest.mark.parametrize("coupling", ["consensus", *PENALTIES])
def test_random_waking_hovers_around_the_same_optimum(coupling, schedule):
    history = run(6000, step=0.005, coupling=coupling, strength=0.7, schedule=schedule)
    offsets = history[1500:].mean(axis=0) - optimum(coupling, 0.7)
    # A constant step leaves each node a little nearer to its own target, but biases no way.
    assert np.abs(offsets).max() < 0.25 and np.abs(offsets.mean(axis=0)).max() < 0.05


def test_coordinates_that_are_not_shared_stay_private():
    found = run(100, step=1.0, shared=1)[-1]
    assert found[:, 0] == pytest.approx(TARGETS[:, 0].mean())
    assert found[:, 1] == pytest.approx(TARGETS[:, 1])


@pytest.mark.parametrize("coupling", ["consensus", *PENALTIES])
def test_news_travels_only_along_active_edges(coupling):
    changed = TARGETS.copy()
    changed[4] += 1
    options = {"step": 0.1, "coupling": coupling, "strength": 100, "schedule": "asynchronous"}
    differs = (run(60, **options) != run(60, changed, **options)).any(axis=2)
    draw, rng, informed = activity("asynchronous", 5, EDGES).draw, np.random.default_rng(0), {4}
    for row in differs:
        assert set(np.flatnonzero(row)) <= informed
        pair = set(draw(rng)[0])
        informed |= pair if pair & informed else set()
    assert differs[-1].all()


def test_the_stated_chances_are_those_of_the_draws():
    schedule, rng = activity("asynchronous", 5, EDGES), np.random.default_rng(0)
    nodes, edges = zip(*(schedule.draw(rng) for _ in range(5000)), strict=True)
    assert np.bincount(np.ravel(nodes)) / 5000 == pytest.approx(schedule.node_chances, abs=0.02)
    # Node 4 always wakes node 3, and node 3 wakes it half of the time.
    assert np.mean(np.ravel(edges) == 4) == pytest.approx((1 + 0.5) / 5, abs=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": EDGES[:3]}, "no chain of links joins node 3, node 4 to node 0"),
        ({"edges": [(0, 5)]}, "nodes 0 to 4"),
        ({"edges": [(1, 1)]}, "node 1 is linked to itself"),
        ({"step": 0}, "step must be a positive"),
        ({"coupling": "tv"}, "total-variation"),
        ({"schedule": (0, 1)}, "chances"),
        ({"starts": [1, 2]}, r"\(nodes, coordinates\)"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        Network(**{"starts": TARGETS, "edges": EDGES, "step": 1.0, **change})
