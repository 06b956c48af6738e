import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from micmap.tracking.cone import ConeProblem


def lowest_on_cone(matrix, linear):
    """By trying many rays, along each of which the minimum is known."""
    angles = np.linspace(0, 2 * np.pi, 20_000)
    rays = np.column_stack([np.cos(angles), np.sin(angles), np.ones_like(angles)])
    return np.min(-(np.maximum(rays @ linear, 0) ** 2) / np.sum(rays @ matrix * rays, axis=1) / 2)


def check(matrix, linear):
    point = ConeProblem(matrix).solve(linear)
    assert np.hypot(*point[:2]) == pytest.approx(point[2], rel=1e-8, abs=1e-12)
    lowest = lowest_on_cone(matrix, linear)
    assert point @ matrix @ point / 2 - linear @ point <= lowest + 1e-8 * abs(lowest)
    return point


@given(st.integers(0, 10**6), st.floats(-2, 2))
def test_no_point_of_the_cone_is_better(seed, log_spread):
    rng = np.random.default_rng(seed)
    rows = 10**log_spread * rng.normal(size=(2, 3))
    check(rows.T @ rows + np.eye(3), rng.normal(size=3))


@pytest.mark.parametrize("diagonal", [(1, 1, 1), (1, 3, 2), (3, 1, 2)])
@pytest.mark.parametrize("linear", [(0, 0, 1), (0.1, 0, 1), (0, 0.1, 1), (1, 0, 0), (3, 4, 5)])
def test_symmetric_cases_where_minima_tie(diagonal, linear):
    assert check(np.diag(diagonal) * 1.0, np.array(linear, float))[2] > 0


@pytest.mark.parametrize("linear", [(0, 0, 0), (0, 0, -1), (0.5, 0, -1)])
def test_a_range_is_never_negative(linear):
    assert check(np.eye(3), np.array(linear, float)) == pytest.approx(0)
