from dataclasses import replace

import numpy as np
import pytest
from solver_tables import SPEED, make

from micmap.geometry import distances


def with_a_talker_facing_a_wall(seed):
    """The last sound is faint, and all but the two microphones nearest the wall pick its echo."""
    rng = np.random.default_rng(seed)
    image = np.array([[-0.7, 2.5, 1.3]])
    sources = np.r_[rng.uniform([1, 1, 1.0], [6, 4, 1.7], (20, 3)), image]
    table = make(seed, rng.uniform([0.3, 0.3, 0.4], [6.7, 4.7, 1.9], (10, 3)), sources, noise=0.006)
    near = np.argsort(table.mics[:, 0])[:2]
    sooner = distances(image, table.mics[near]) - distances(image * [-1, 1, 1], table.mics[near])
    weights = np.ones(table.times.shape)
    weights[-1] = 0.8
    mixed = table.changed((-1, near), table.times[-1, near] - sooner[0] / SPEED)
    return replace(mixed, weights=weights)


@pytest.mark.parametrize("seed", [3, 19, 37, 39])
def test_one_faint_event_cannot_bend_the_layout(seed):
    table = with_a_talker_facing_a_wall(seed)
    result = table.solve()
    assert table.error(result) < 0.06
    assert np.isfinite(result.source_positions).all()
